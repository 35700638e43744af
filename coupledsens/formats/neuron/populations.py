"""Recognising populations of channels in a mechanism's currents."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from ...model.algebra import affine
from ...model.channels import NEGLIGIBLE_DIP
from ...model.evaluate import Floats
from ...model.expression import ONE, ZERO, Expr, name, product, substitute, total
from ...model.schema import Document
from .mechanism import Equations

Monomial = tuple[tuple[str, int], ...]

_AT_REST = 1e-9  # a drift, against the rates. NEURON finds a STEADYSTATE by steps of 1e9 ms, so it is no closer


class Setting(NamedTuple):
    """What is known of the mechanism in its cell."""

    label: str
    probe: Callable[[Sequence[Expr], bool], Floats]  # values by place and formula: at the start, or over all voltages
    start: Callable[[str], Expr]  # of a state
    numbers: Callable[[str, Floats], Expr]  # a name for values by place


class NoPopulation(Exception):
    """Why the states stay deterministic."""


class Population(NamedTuple):
    label: str
    entry: Document  # of the model's channels, with formulas still as trees, and no count
    full_currents: list[Expr]  # if all were open
    shares: dict[str, Expr]  # of the channels or gates, in terms of the mechanism's states; by the model's variable


class Populations(NamedTuple):
    channels: list[Population]
    written: dict[str, Expr]  # the currents, in terms of the channels
    notes: list[str]


def populations(equations: Equations, setting: Setting) -> Populations:
    polynomials = {label: _polynomial(current, equations.slopes) for label, current in equations.written.items()}
    if not any(monomial for terms in polynomials.values() for monomial in terms):
        raise NoPopulation("no current depends on them")
    return (_scheme if equations.steps else _gated)(equations, polynomials, setting)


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


def _check_rates(rates: Sequence[Expr], states: Collection[str], setting: Setting) -> None:
    if any(rate.names & {*states} for rate in rates):
        raise NoPopulation("a rate depends on a state")
    pairs = setting.probe(rates, True).reshape(-1, 2)  # each with its opposite; a run forgives a slight dip
    if (pairs.min(axis=1) < -NEGLIGIBLE_DIP * abs(pairs).max(axis=1) - 1e-15).any():
        raise NoPopulation("a rate is negative at some voltage, as beside a pole, or where a steady state is above 1")


def _gated(equations: Equations, polynomials: dict[str, dict[Monomial, Expr]], setting: Setting) -> Populations:
    """Each product of gates is a channel, with its own copy of any gate that another has too."""
    short = {symbol: state.replace("[", "").replace("]", "") for symbol, state in equations.states.items()}
    channels = dict[Monomial, Population]()
    terms = [(label, key, c) for label, own in polynomials.items() for key, c in own.items() if key]
    for current, key, _ in terms:
        if key in channels:
            continue
        entry: Document = {"gates": {short[state]: _gate(state, power, equations, setting) for state, power in key}}
        states = [state for state, _ in key]
        if not _are_gates_at_rest(states, equations, setting):
            if not ((found := setting.probe([*map(name, states)], False)) >= 0).all() or (found > 1).any():
                raise NoPopulation("a gate does not start between 0 and 1")
            entry["initial_shares"] = {short[state]: setting.start(state) for state in states}
        parts = [setting.label, *[current.removeprefix("i")] * (len({own for _, own, _ in terms}) > 1)]
        parts += ["".join(entry["gates"])] * (sum(label == current for label, _, _ in terms) > 1)
        label = "_".join(filter(None, parts))
        label += "".join(str(power) for _, power in key) * any(own.label == label for own in channels.values())
        shares = {f"{label}_{short[state]}": name(state) for state in states}
        channels[key] = Population(label, entry, [c for _, own, c in terms if own == key], shares)
    fractions = {(): ONE} | {key: name(f"{channel.label}_fraction") for key, channel in channels.items()}
    written = {label: total(fractions[key] * c for key, c in own.items()) for label, own in polynomials.items()}
    return Populations(list(channels.values()), written, [])


def _are_gates_at_rest(states: list[str], equations: Equations, setting: Setting) -> bool:
    slopes = [equations.slopes[state] for state in states]
    pulls = [substitute(slope, {state: name(state) + ONE}) for state, slope in zip(states, slopes, strict=True)]
    return bool((abs(setting.probe(slopes, False)) < _AT_REST * abs(setting.probe(pulls, False))).all())


def _gate(state: str, power: int, equations: Equations, setting: Setting) -> Document:
    slope = equations.slopes[state]
    if affine(slope, [name(state)]) is None:
        raise NoPopulation(f"the slope of {state} is not linear in it")
    opening, closing = substitute(slope, {state: ZERO}), _negated(substitute(slope, {state: ONE}))
    _check_rates([opening, closing], equations.slopes, setting)
    if slope.op == "div" and slope.args[0].op == "sub" and slope.args[0].args[1] is name(state):
        return {"power": power, "steady_state": slope.args[0].args[0], "time_constant": slope.args[1]}
    return {"power": power, "opening": opening, "closing": closing}


def _scheme(equations: Equations, polynomials: dict[str, dict[Monomial, Expr]], setting: Setting) -> Populations:
    """A state's share of the channels is its amount, which is its value times its volume, over the total."""
    label, steps, volumes = setting.label, equations.steps, equations.volumes
    symbols = {state: symbol for symbol, state in equations.states.items()}
    if any([*side.values()] != [1] or min(side) not in symbols for step in steps for side in step[:2]):
        raise NoPopulation("a reaction does not turn one state into another")
    if not _are_linked(symbols, [(min(step.reactants), min(step.products)) for step in steps]):
        raise NoPopulation("they are not the states of one molecule")
    _check_rates([rate for step in steps for rate in step[2:]], equations.slopes, setting)
    weights = {key: c for terms in polynomials.values() for key, c in terms.items() if key}
    if any(len(key) > 1 or key[0][1] > 1 for key in weights):
        raise NoPopulation("its current is not linear in them")
    amounts = {state: name(symbol) * volumes[state] for state, symbol in symbols.items()}
    whole = _total(equations, total(amounts.values()), setting)
    transitions = [
        {"from": a, "to": b, "rate": step.forward / volumes[a], "reverse": step.backward / volumes[b]}
        for step in steps
        for a, b in [(min(step.reactants), min(step.products))]
    ]
    conducting, notes = [state for state, symbol in symbols.items() if ((symbol, 1),) in weights], list[str]()
    shares = {state: amount / whole for state, amount in amounts.items()}
    entry = {"states": list(symbols), "conducting": conducting, "transitions": transitions}
    entry |= _start(equations, shares, setting, notes)
    counts = {state: name(f"{label}_{state}") for state in symbols}
    values: dict[Monomial, Expr] = {
        ((symbol, 1),): whole / volumes[state] * counts[state] / total(counts.values())
        for state, symbol in symbols.items()
    }
    values[()] = ONE
    full = {key: whole / volumes[equations.states[key[0][0]]] for key in weights}
    written = {
        current: name(f"{label}_fraction") * min(open_currents, key=id)
        if terms.keys() == weights.keys() and len(open_currents := {full[key] * c for key, c in terms.items()}) == 1
        else total(values[key] * c for key, c in terms.items())
        for current, terms in polynomials.items()
    }
    first = next(iter(weights))
    currents = [full[first] * terms[first] for terms in polynomials.values() if first in terms]
    return Populations(
        [Population(label, entry, currents, {counts[s].name: shares[s] for s in shares})], written, notes
    )


def _are_linked(states: Collection[str], links: list[tuple[str, str]]) -> bool:
    reached = {min(states)}
    for _ in states:
        reached |= {state for link in links if reached & {*link} for state in link}
    return len(reached) == len(states)


def _total(equations: Equations, amount: Expr, setting: Setting) -> Expr:
    found = setting.probe([amount], False)[:, 0]
    if not (found > 0).all():
        raise NoPopulation("they all start at 0")
    at_start = substitute(amount, {symbol: setting.start(symbol) for symbol in equations.states})
    for formula in (*equations.conserved, ONE, at_start):
        if np.allclose(setting.probe([formula], False)[:, 0], found, rtol=1e-6, atol=0):
            return formula
    return setting.numbers("total", found)


def _start(equations: Equations, shares: dict[str, Expr], setting: Setting, notes: list[str]) -> Document:
    starts = {symbol: setting.start(symbol) for symbol in equations.states}
    found = setting.probe(list(shares.values()), False)
    fluxes = [step.forward * shares[min(step.reactants)] for step in equations.steps]
    drifts = abs(setting.probe(list(equations.slopes.values()), False)).max(axis=1)
    is_at_rest = (drifts < _AT_REST * (2 + 100 * setting.probe(fluxes, False).max(axis=1))).all()
    if is_at_rest and any(start.names for start in starts.values()):
        return {}
    if found.min() >= 0:
        return {"initial_shares": {state: substitute(share, starts) for state, share in shares.items()}}
    if found.min() < -1e-6:
        notes.append(f"NEURON starts {setting.label} with shares below 0, down to {found.min():.2g}; they start at 0")
    found = found.clip(0) / found.clip(0).sum(axis=1, keepdims=True)
    return {"initial_shares": {state: setting.numbers(state, own) for state, own in zip(shares, found.T, strict=True)}}
