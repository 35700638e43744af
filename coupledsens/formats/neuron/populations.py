"""Recognising populations of channels in a mechanism's currents."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...model.algebra import affine
from ...model.evaluate import Floats
from ...model.expression import ONE, ZERO, Expr, name, number, product, substitute, total
from ...model.schema import Document
from .mechanism import Equations, Mechanism

Monomial = tuple[tuple[str, int], ...]
Probe = Callable[[Sequence[Expr], bool], Floats]  # values by place and formula: at the start, or over all voltages


class NoPopulation(Exception):
    """Why the states stay deterministic."""


class Population(NamedTuple):
    label: str
    entry: Document  # of the model's channels, with formulas still as trees, and no count
    full_current: Expr  # if all were open


class Populations(NamedTuple):
    channels: list[Population]
    written: dict[str, Expr]  # the currents, in terms of the channels
    notes: list[str]


def populations(mechanism: Mechanism, equations: Equations, probe: Probe) -> Populations:
    carried = {*mechanism.currents, *(f"i{ion.name}" for ion in mechanism.ions)}
    if equations.written.keys() - carried:
        raise NoPopulation("it sets a concentration")
    polynomials = {label: _polynomial(current, equations.slopes) for label, current in equations.written.items()}
    if not any(monomial for terms in polynomials.values() for monomial in terms):
        raise NoPopulation("no current depends on them")
    return (_scheme if equations.steps else _gated)(mechanism, equations, polynomials, probe)


def _polynomial(node: Expr, states: Collection[str]) -> dict[Monomial, Expr]:
    """The coefficient of each product of states."""
    if not node.names & {*states}:
        return {(): node}
    if node.name:
        return {((node.name, 1),): ONE}
    left, last = node.args[0], node.args[-1]
    if node.op == "pow" and last.op == "number" and last.value in range(1, 13):
        return _polynomial(product([left] * int(last.value)), states)
    if node.op == "neg" or (node.op == "div" and not last.names & {*states}):
        return {key: -c if node.op == "neg" else c / last for key, c in _polynomial(left, states).items()}
    if node.op not in ("add", "mul"):
        raise NoPopulation("its current is not a sum of products of them")
    first, second = _polynomial(left, states), _polynomial(last, states)
    pairs = [*first.items(), *second.items()]
    if node.op == "mul":
        pairs = [(_times(a, b), c * d) for a, c in first.items() for b, d in second.items()]
    return {key: total(c for own, c in pairs if own == key) for key, _ in pairs}


def _times(first: Monomial, second: Monomial) -> Monomial:
    return tuple(sorted((Counter(dict(first)) + Counter(dict(second))).items()))


def _negated(node: Expr) -> Expr:
    if node.op == "sub":
        return node.args[1] - node.args[0]
    return _negated(node.args[0]) / node.args[1] if node.op == "div" else -node


def _check_rates(rates: Sequence[Expr], states: Collection[str], probe: Probe) -> None:
    if any(rate.names & {*states} for rate in rates):
        raise NoPopulation("a rate depends on a state")
    values = probe(rates, True)
    if (values < -1e-12 * np.nanmax(abs(values), axis=0)).any():
        raise NoPopulation("a rate is negative at some voltage, as when a steady state is above 1")


def _gated(
    mechanism: Mechanism, equations: Equations, polynomials: dict[str, dict[Monomial, Expr]], probe: Probe
) -> Populations:
    """Each product of gates is a channel, with its own copy of any gate that another has too."""
    short, channels = {mechanism.symbol(state): state for state in mechanism.states}, dict[Monomial, Population]()
    terms = [(label, key, c) for label, own in polynomials.items() for key, c in own.items() if key]
    for current, key, coefficient in terms:
        entry: Document = {"gates": {short[state]: _gate(state, power, equations, probe) for state, power in key}}
        starts = {state: mechanism.initial[state] for state, _ in key}
        drifts = [substitute(equations.slopes[state], {state: start}) for state, start in starts.items()]
        scales = [substitute(equations.slopes[state], {state: start + ONE}) for state, start in starts.items()]
        if not (abs(probe(drifts, False)) <= 1e-9 * abs(probe(scales, False))).all():
            entry["initial_shares"] = {short[state]: start for state, start in starts.items()}
        parts = [mechanism.suffix, *[current.removeprefix("i")] * (len({own for _, own, _ in terms}) > 1)]
        parts += ["".join(entry["gates"])] * (sum(label == current for label, _, _ in terms) > 1)
        channels.setdefault(key, Population("_".join(filter(None, parts)), entry, coefficient))
    fractions = {(): ONE} | {key: name(f"{channel.label}_fraction") for key, channel in channels.items()}
    written = {label: total(fractions[key] * c for key, c in own.items()) for label, own in polynomials.items()}
    return Populations(list(channels.values()), written, [])


def _gate(state: str, power: int, equations: Equations, probe: Probe) -> Document:
    slope = equations.slopes[state]
    if affine(slope, [name(state)]) is None:
        raise NoPopulation(f"the slope of {state} is not linear in it")
    opening, closing = substitute(slope, {state: ZERO}), _negated(substitute(slope, {state: ONE}))
    _check_rates([opening, closing], equations.slopes, probe)
    if slope.op == "div" and slope.args[0].op == "sub" and slope.args[0].args[1] is name(state):
        return {"power": power, "steady_state": slope.args[0].args[0], "time_constant": slope.args[1]}
    return {"power": power, "opening": opening, "closing": closing}


def _scheme(
    mechanism: Mechanism, equations: Equations, polynomials: dict[str, dict[Monomial, Expr]], probe: Probe
) -> Populations:
    label, states, steps = mechanism.suffix, mechanism.states, equations.steps
    if any([*side.values()] != [1] or min(side) not in states for step in steps for side in step[:2]):
        raise NoPopulation("a reaction does not turn one state into another")
    _check_rates([rate for step in steps for rate in step[2:]], equations.slopes, probe)
    weights = {key: c for terms in polynomials.values() for key, c in terms.items() if key}
    if any(len(key) > 1 or key[0][1] > 1 for key in weights):
        raise NoPopulation("its current is not linear in them")
    conducting = [state for state in states if ((mechanism.symbol(state), 1),) in weights]
    transitions = [
        {"from": min(s.reactants), "to": min(s.products), "rate": s.forward, "reverse": s.backward} for s in steps
    ]
    entry, notes = {"states": states, "conducting": conducting, "transitions": transitions}, list[str]()
    if not mechanism.is_steady_at_start:
        entry |= _start(mechanism, equations, probe, notes)
    everyone = total(name(f"{label}_{state}") for state in states)
    shares: dict[Monomial, Expr] = {
        ((mechanism.symbol(state), 1),): name(f"{label}_{state}") / everyone for state in states
    }
    shares[()] = ONE
    written = {
        current: name(f"{label}_fraction") * next(iter(terms.values()))
        if terms.keys() == weights.keys() and len({*terms.values()}) == 1
        else total(shares[key] * c for key, c in terms.items())
        for current, terms in polynomials.items()
    }
    return Populations([Population(label, entry, next(iter(weights.values())))], written, notes)


def _start(mechanism: Mechanism, equations: Equations, probe: Probe, notes: list[str]) -> Document:
    if not mechanism.start_equations:
        starts = [mechanism.initial[symbol] for symbol in equations.slopes]
        if abs(probe([total(starts)], False) - 1).max() > 1e-6:
            raise NoPopulation("they do not start as shares of 1")
        return {"initial_shares": dict(zip(mechanism.states, starts, strict=True))}
    shares, slopes = linear_start(mechanism, probe), list(equations.slopes.values())
    drift = probe(
        [substitute(slope, dict(zip(equations.slopes, map(number, shares), strict=True))) for slope in slopes], False
    )
    if abs(drift).max() < 1e-9:
        return {}
    notes.append(
        f"{mechanism.suffix} starts where its LINEAR block says, which is not its equilibrium, whatever the parameters"
        + f"; shares below 0 there, down to {shares.min():.2g}, start at 0" * bool(shares.min() < 0)
    )
    shares = shares.clip(0) / shares.clip(0).sum()
    return {"initial_shares": dict(zip(mechanism.states, map(number, shares), strict=True))}


def linear_start(mechanism: Mechanism, probe: Probe) -> Floats:
    unknowns = [name(symbol) for symbol in mechanism.initial]
    lines = [affine(equation, unknowns) for equation in mechanism.start_equations]
    if len(lines) != len(unknowns) or None in lines:
        raise InputError("its LINEAR block needs one linear equation for each STATE")
    entries = [e for line in lines if line for e in (*(line.slopes.get(x, ZERO) for x in unknowns), -line.constant)]
    table = probe(entries, False).reshape(-1, len(unknowns), len(unknowns) + 1)
    solutions = np.linalg.solve(table[..., :-1], table[..., -1:])[..., 0]
    if np.ptp(solutions, axis=0).max() > 1e-9:
        raise InputError("its LINEAR block gives a different start in each segment; use STEADYSTATE")
    return solutions[0]
