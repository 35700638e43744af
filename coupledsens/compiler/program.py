"""A model's arithmetic as compiled functions. This is the only generated source in the package."""

from __future__ import annotations

import functools
import sys
import types
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numba
import numpy as np

from ..model.evaluate import Floats, tabulate
from ..model.expression import ONE, Expr, walk
from ..model.timing import Timing
from .cache import cached, digest
from .jit import OPTIONS

_POINTER = numba.types.CPointer(numba.float64)
_SIGNATURE = numba.void(numba.float64, _POINTER, _POINTER, _POINTER, _POINTER)
_HEADER = """import math
import numpy as np
from coupledsens.compiler.primitives import cosh, exprel, maximum, minimum, tanh

def function(t, state, constants, first, second):
"""
_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**"}
_TESTS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_TEMPLATES = (
    {op: f"{{}} {sign} {{}}" for op, sign in _SIGNS.items()}
    | {op: f"np.float64({{}} {sign} {{}})" for op, sign in _TESTS.items()}
    | {op: f"{op}({{}})" for op in ("abs", "cosh", "exprel", "tanh")}
    | {op: f"np.{op}({{}})" for op in ("floor", "ceil", "log2")}
    | {
        "neg": "-{}",
        "min": "minimum({}, {})",
        "max": "maximum({}, {})",
        "and": "np.float64(({} != 0.0) & ({} != 0.0))",
        "or": "np.float64(({} != 0.0) | ({} != 0.0))",
        "not": "np.float64({} == 0.0)",
        "where": "{1} if {0} != 0.0 else {2}",
        "factorial": "math.gamma({} + 1.0)",
    }
)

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

    def constants(self, parameter_sets: Sequence[Mapping[str, float]], times: Floats) -> Floats:
        """The constants by time and parameter set."""
        return by_epoch(list(self._constants), parameter_sets, times)

    def function(self, label: str) -> Any:
        return _compile(self._sources[label])

    def address(self, label: str) -> int:
        """Where kernels call the function; 0 if it has nothing to compute."""
        return self.function(label).address if any(self._functions[label]) else 0

    def _constant(self, node: Expr) -> str:
        return f"constants[{self._constants.setdefault(node, len(self._constants))}]"

    def _source(self, outputs: Outputs) -> str:
        lines: list[str] = []
        text: dict[Expr, str] = {}
        for node in walk([*outputs[0], *outputs[1]], is_leaf=self._steady.__contains__):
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
        return _HEADER + "".join(f"    {line}\n" for line in lines or ["pass"])

    def _operation(self, node: Expr, args: list[str]) -> str:
        if node.name:
            return f"state[{self._variables[node.name]}]"
        last = node.args[-1]
        if node.op == "pow" and last.op == "number" and last.value in range(2, 9):
            return " * ".join([args[0]] * int(last.value))
        if node.op == "div" and last in self._steady and node.names & self._flowing:
            # Quotients of counts stay exact; for a voltage, a last-digit difference is worth the speed.
            return f"{args[0]} * {self._constant(ONE / last)}"
        return _TEMPLATES.get(node.op, f"math.{node.op}({{}})").format(*args)


def by_epoch(expressions: Sequence[Expr], parameter_sets: Sequence[Mapping[str, float]], times: Floats) -> Floats:
    """Steady expressions, as an array by time, parameter set and expression."""
    tables = [tabulate(expressions, {**values, "t": times}, times.shape) for values in parameter_sets]
    return np.stack(tables, axis=1)


@functools.cache
def _compile(source: str) -> Any:
    key = "model_" + digest(source)

    def build(folder: Path | None) -> Any:
        path = (folder or Path()) / f"{key}.py"
        if folder is not None and not path.exists():
            path.write_text(source)
        module = sys.modules[key] = types.ModuleType(key)  # Numba's cache finds a function's module by name
        exec(compile(source, str(path), "exec"), vars(module))
        return numba.cfunc(_SIGNATURE, cache=folder is not None, **OPTIONS)(module.function)

    return cached(key, build)
