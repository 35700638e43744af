"""The mean equations of one kind of compartment, with their derivatives, as compiled functions.

A comparison or a rounding of something that moves is a *switch*. The flow reads its value from a flag, which changes
only between steps, so every step is smooth.
"""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..compiler.program import Program
from ..errors import InputError
from ..model.cable import AXIAL
from ..model.calculus import derivative_along, derivatives_along
from ..model.evaluate import evaluate
from ..model.expression import ONE, ZERO, Expr, apply, name, number, replaced, walk
from ..model.system import System
from .sources import adjoint, pairwise

INFLOW = "#inflow"  # the axial current, not yet divided by the area
_SWITCHES = ("lt", "le", "gt", "ge", "floor", "ceil")


def integral(index: int) -> str:
    return f"#integral {index}"


def smooth_counts(system: System) -> dict[Expr, Expr]:
    """A compartment's count of channels is rounded. In a derivative it follows the trend of those stairs."""
    rounded = (own for own in system.channels if own.count is not own.nominal_count)
    return {own.count: apply("max", own.nominal_count, ONE) + name(f"#rounding {own.name}") for own in rounded}


def roundings(system: System, values: Mapping[str, Any]) -> dict[str, Any]:
    """What makes the `smooth_counts` the true ones at these values."""
    gaps = {smooth.args[1].name: count - smooth.args[0] for count, smooth in smooth_counts(system).items()}
    return dict(zip(gaps, evaluate(gaps.values(), values), strict=True))


class Equations:
    """Its functions read the variables, the flags, the inflow, the adjoints and a weight for each switch, in turn."""

    def __init__(
        self, system: System, voltage: str | None, integrands: Iterable[tuple[str, Expr]], noise: Iterable[Expr]
    ) -> None:
        self.system, flows = system, _flows(system) | dict(integrands)
        _refuse_events(system, {label for label, flow in flows.items() if flow is not ZERO})
        triggers = [event.trigger for event in system.events]
        outcomes = _outcomes(system)
        parts = [list(flows.values()), triggers, list(outcomes.values()), list(noise)]
        inflow = {name(AXIAL): name(INFLOW) / name("area")} if voltage else {}
        parts = [replaced(part, smooth_counts(system) | inflow) for part in parts]
        truths = [f"#true {index}" for index in range(len(triggers))]
        changing = {"t", INFLOW, *flows, *truths, *(adjoint(label).name for label in flows)}
        constants = _constants([formula for part in parts for formula in part], changing)
        self.constants = {label.name: formula for formula, label in constants.items()}
        slopes, triggers, news, noise = (replaced(part, constants) for part in parts)
        switches = [node for node in walk([*slopes, *triggers]) if node.op in _SWITCHES and node.names & changing]
        flags = {node: name(f"#flag {index}") for index, node in enumerate(switches)}
        flows = dict(zip(flows, replaced(slopes, flags), strict=True))
        self.gain = derivative_along(flows[voltage], {INFLOW: ONE}) if voltage else ONE
        by_variable = _partials(flows, flows)
        self.variables, self.lines = _eliminated(by_variable, voltage)
        self.flags, self.switches = [*(flag.name for flag in flags.values()), *truths], len(switches)
        self.is_timed = any("t" in flow.names for flow in flows.values())
        self.column = {label: index for index, label in enumerate(self.variables)}
        entries = {(self.column[i], self.column[j]): x for j, own in by_variable.items() for i, x in own.items()}
        self.entries = list(entries)
        after = {label: name(label) for label in self.variables} | dict(zip(outcomes, news, strict=True))
        weights = [name(f"#weight {index}") for index in range(len(switches))]
        pulled = {adjoint(label): new for label, new in after.items()} if switches or triggers else {}
        pulled |= {weight: _margin(node) for weight, node in zip(weights, switches, strict=True)}
        names = [*self.variables, *self.flags, INFLOW, *(adjoint(label).name for label in self.variables)]
        self.program = Program(
            [*names, *(weight.name for weight in weights), "t"],  # so that no edge in time is a constant
            len(names),
            {
                "flow": ([flows[label] for label in self.variables], []),
                "jacobian": (list(entries.values()), []),
                "update": ([*after.values(), *switches, *triggers] * bool(self.flags), []),
                "noise": (replaced(noise, flags), []),
                "gradient": (_pulled_back({adjoint(k): flow for k, flow in flows.items()}, self.constants), []),
                "pull": (
                    _pulled_back(pulled, [*self.variables, "t"], is_guarded=True) * bool(self.flags),
                    _pulled_back(pulled, self.constants, is_guarded=True) * bool(self.flags),
                ),
            },
        )


def _flows(system: System) -> dict[str, Expr]:
    fluxes = defaultdict[str, list[Expr]](list)
    for reaction in system.reactions:
        for label, change in reaction.change.items():
            fluxes[label].append(number(change) * reaction.propensity)
    return system.derivatives | {label: pairwise(fluxes[label]) for label in system.species}


def _refuse_events(system: System, moving: set[str]) -> None:
    for event in system.events:
        nodes = walk([event.trigger], lambda node: node.op in _SWITCHES)
        ties = [arg for node in nodes if node.op in ("eq", "ne") for arg in node.args]
        if any(node.name in {"t", *moving} for node in walk(ties, lambda node: node.op in _SWITCHES)):
            raise InputError(f"the linear-noise method cannot serve the equality in event {event.name!r}; write >=")
        if len(system.events) > 1 and not (event.persistent and event.values_from_trigger):
            raise InputError(
                f"the linear-noise method cannot serve event {event.name!r}, which waits for the outcome of others"
            )


def _outcomes(system: System) -> dict[str, Expr]:
    """Of each variable that events set: its value once those that are due have fired."""
    found: dict[str, Expr] = {}
    for index, event in enumerate(system.events):
        is_due = apply("and", event.trigger, apply("not", name(f"#true {index}")))
        found |= {k: apply("where", is_due, new, found.get(k, name(k))) for k, new in event.assignments.items()}
    return found


def _constants(formulas: Iterable[Expr], changing: set[str]) -> dict[Expr, Expr]:
    """A name for each largest part that only parameters and places decide."""
    nodes = walk(formulas, lambda node: node.names.isdisjoint(changing))
    steady = (node for node in nodes if node.names and node.names.isdisjoint(changing))
    return {node: name(f"#constant {index}") for index, node in enumerate(steady)}


def _margin(switch: Expr) -> Expr:
    """It passes a fixed level where the switch flips."""
    return switch.args[0] - switch.args[1] if len(switch.args) == 2 else switch.args[0]


def _partials(formulas: Mapping[Any, Expr], labels: Iterable[str]) -> dict[str, dict[Any, Expr]]:
    """By name, and by the key of each formula that it moves."""
    readers: dict[str, list[Any]] = {label: [] for label in labels}
    for key, formula in formulas.items():
        for label in formula.names & readers.keys():
            readers[label].append(key)
    found = {label: derivatives_along([formulas[key] for key in own], {label: ONE}) for label, own in readers.items()}
    return {k: {key: x for key, x in zip(readers[k], own, strict=True) if x is not ZERO} for k, own in found.items()}


def _pulled_back(weighted: Mapping[Expr, Expr], labels: Iterable[str], is_guarded: bool = False) -> list[Expr]:
    """The derivatives of the sum of weight times formula. Guarded, a formula may be undefined where its weight is 0."""

    def term(weight: Expr, slope: Expr) -> Expr:
        return apply("where", weight, weight * slope, ZERO) if is_guarded else weight * slope

    return [pairwise([term(*pair) for pair in own.items()]) for own in _partials(weighted, labels).values()]


def _eliminated(readers: Mapping[str, Iterable[str]], last: str | None) -> tuple[list[str], list[Sequence[int]]]:
    """An order of elimination by least degree, and the factors' columns in each row. It suits the transpose too."""
    rank, links = {label: i for i, label in enumerate(readers)}, {label: set[str]() for label in readers}
    for label, other in ((label, other) for label, own in readers.items() for other in own if other != label):
        links[label].add(other)
        links[other].add(label)
    later: dict[str, set[str]] = {}
    waiting = sorted((label == last, len(own), rank[label], label) for label, own in links.items())
    while waiting:
        _, degree, _, label = heapq.heappop(waiting)
        if label not in later and degree == len(links[label]):
            later[label] = links[label]
            for other in later[label]:
                links[other] = (links[other] | later[label]) - {label, other}
                heapq.heappush(waiting, (other == last, len(links[other]), rank[other], other))
    place = {label: index for index, label in enumerate(later)}
    lines = [{place[label], *(place[other] for other in own)} for label, own in later.items()]
    for label, other in ((label, other) for label, own in later.items() for other in own):
        lines[place[other]].add(place[label])
    return list(later), [sorted(line) for line in lines]
