"""A model's arithmetic as compiled functions. This is the only generated source in the package."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..model.evaluate import Floats, tabulate
from ..model.expression import ONE, Expr, walk
from ..model.operations import OPERATIONS
from ..model.timing import Timing
from . import lane_primitives, primitives
from .exponentials import with_shared_exponentials
from .kernel import address_of, inlined, row

_HEADER = "def function(t, state, constants, first, second):\n"

Outputs = tuple[Sequence[Expr], Sequence[Expr]]


class Program:
    """Functions `f(t, state, constants, first, second)` that each fill two arrays.

    Whatever is steady within an epoch is computed once, by NumPy, and arrives in `constants`. The
    source therefore holds no parameter value and no name of the user's.
    """

    def __init__(self, variables: Sequence[str], flowing: int, functions: Mapping[str, Outputs]) -> None:
        self._variables = {label: index for index, label in enumerate(variables)}
        self._flowing = frozenset(variables[:flowing])
        self._functions = functions
        self._steady = Timing((e for pair in functions.values() for part in pair for e in part), variables).steady
        self._constants: dict[Expr, int] = {}
        self._sources = {label: self._source(outputs) for label, outputs in functions.items()}

    @property
    def steady(self) -> list[Expr]:
        """The formulas of the constants."""
        return list(self._constants)

    def constants(self, parameter_sets: Sequence[Mapping[str, float]], times: Floats) -> Floats:
        """The constants by time and parameter set."""
        return by_epoch(self.steady, parameter_sets, times)

    def address(self, label: str, lanes: int = 0) -> int:
        """Where kernels call the function. With lanes, every argument is a row of lanes, `t` too."""
        return _compile(self._sources[label], lanes)

    def address_if_needed(self, label: str, lanes: int = 0) -> int:
        """The same, but 0 if the function has nothing to compute."""
        return self.address(label, lanes) if any(self._functions[label]) else 0

    def _constant(self, node: Expr) -> str:
        return f"constants[{self._constants.setdefault(node, len(self._constants))}]"

    def _source(self, outputs: Outputs) -> str:
        lines: list[str] = []
        text: dict[Expr, str] = {}
        formulas = with_shared_exponentials([*outputs[0], *outputs[1]], self._steady)
        outputs = formulas[: len(outputs[0])], formulas[len(outputs[0]) :]
        for node in walk(formulas, is_leaf=self._steady.__contains__):
            if node.op == "number":
                text[node] = f"({node.value!r})"
            elif node in self._steady:
                text[node] = self._constant(node)
            elif node.name == "t":
                text[node] = "t"
            else:
                text[node] = f"x{len(lines)}"
                lines.append(f"{text[node]} = {self._operation(node, [text[arg] for arg in node.args])}")
        for target, expressions in zip(("first", "second"), outputs, strict=True):
            lines += [f"{target}[{index}] = {text[node]}" for index, node in enumerate(expressions)]
        return _HEADER + "".join(f"    {line}\n" for line in lines or ["return"])

    def _operation(self, node: Expr, args: list[str]) -> str:
        if node.name:
            return f"state[{self._variables[node.name]}]"
        last = node.args[-1]
        if node.op == "pow" and last.op == "number" and last.value in range(2, 9):
            return " * ".join([args[0]] * int(last.value))
        if node.op == "div" and last in self._steady and node.names & self._flowing:
            # Quotients of counts stay exact; for a voltage, a last-digit difference is worth the speed.
            return f"{args[0]} * {self._constant(ONE / last)}"
        return OPERATIONS[node.op].code.format_map(dict(zip("abc", args, strict=False)))


def by_epoch(expressions: Sequence[Expr], parameter_sets: Sequence[Mapping[str, float]], times: Floats) -> Floats:
    """Steady expressions, as an array by time, parameter set and expression."""
    values = {label: [own[label] for own in parameter_sets] for label in parameter_sets[0]}
    return tabulate(expressions, values | {"t": times[:, None]}, (len(times), len(parameter_sets)))


@functools.cache
def _compile(source: str, lanes: int) -> int:
    names: dict[str, Any] = vars(primitives) | (vars(lane_primitives) if lanes else {}) | {"np": np, "inf": math.inf}
    source = source.replace(_HEADER, _HEADER.replace("(t,", "(times,") + "    t = times[0]\n") if lanes else source
    exec(source, names)
    names["function"].source = source
    return address_of(source, inlined(names["function"]), row(lanes=lanes) if lanes else float, *[row(lanes=lanes)] * 4)
