"""A name that is both a site and a region: the site in a product that divides by `area`, and the region elsewhere.

A formula is read as a sum of terms, one for each power of `area`. So the rule reaches through brackets and named
expressions, and an `area` that cancels, as in `g * soma * area / area`, makes no point current.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .channels import Channel
from .expression import ZERO, Expr, apply, fold, name, total
from .parser import parse
from .printer import unparse
from .schema import Document
from .scope import in_dependency_order


class _Term(NamedTuple):
    at_region: Expr
    at_site: Expr


_Terms = dict[float, _Term]  # by power of the area
_NOTHING = _Term(ZERO, ZERO)
_SITE = " (the site)"


def as_site(label: str) -> str:
    return label + _SITE


def _meant(power: float, term: _Term) -> Expr:
    return term.at_site if power <= -1 else term.at_region


def _settled(node: Expr, terms: _Terms) -> Expr:
    """The node itself if nothing in it means a site."""
    if len(terms) > 1 and not any(_SITE in label for p, term in terms.items() for label in _meant(p, term).names):
        return node
    return total(_meant(power, term) for power, term in terms.items())


def _applied(op: str, *terms: _Term) -> _Term:
    return _Term(*(apply(op, *args) for args in zip(*terms, strict=True)))


def _collected(terms: Iterable[tuple[float, _Term]]) -> _Terms:
    found: _Terms = {}
    for power, term in terms:
        found[power] = _applied("add", found.get(power, _NOTHING), term)
    return {power: term for power, term in found.items() if term != _NOTHING} or {0: _NOTHING}


def _whole(node: Expr, terms: _Terms) -> _Term:
    """As the argument of a function, which cannot be taken term by term."""
    return _Term(_settled(node, terms), total(term.at_site for term in terms.values()))


def _combined(node: Expr, args: list[_Terms]) -> _Terms:
    first, last = args[0], args[-1]
    if node.op == "add":
        return _collected([*first.items(), *last.items()])
    if node.op == "sub":
        return {p: _applied("sub", first.get(p, _NOTHING), last.get(p, _NOTHING)) for p in first | last}
    if node.op == "neg":
        return {p: _applied("neg", term) for p, term in first.items()}
    if node.op == "mul":
        return _collected((p + q, _applied("mul", a, b)) for p, a in first.items() for q, b in last.items())
    if node.op == "div":  # a divisor, such as a capacitance by region, does not say where a current enters
        below, q = _settled(node.args[1], last), next(iter(last)) if len(last) == 1 else 0
        return {p - q: _applied("div", term, _Term(below, below)) for p, term in first.items()}
    if node.op == "where":
        condition, found = _whole(node.args[0], first), []
        for p in args[1] | last:
            branches = args[1].get(p, _NOTHING), last.get(p, _NOTHING)
            # Nor does a choice between two values.
            own = condition if _NOTHING in branches else _Term(condition.at_region, condition.at_region)
            found.append((p, _applied("where", own, *branches)))
        return _collected(found)
    power = next(iter(first)) * node.args[1].value if node.op == "pow" and len(first) == 1 else 0
    return {power: _applied(node.op, *map(_whole, node.args, args))}


def with_point_currents(document: Document, shared: Iterable[str], channels: Sequence[Channel]) -> Document:
    """A copy of a valid document in which the `shared` names are spelt `as_site` wherever they mean the site."""
    known: dict[str, _Terms] = {label: {0: _Term(name(label), name(as_site(label)))} for label in shared}
    # A number of channels that grows with the area cancels it: `K_open / area` is a density.
    counts = [label for c in channels if "area" in c.nominal_count.names for label in (*c.states, f"{c.name}_open")]
    known |= {label: {1: _Term(name(label), name(label))} for label in ("area", *counts)}

    def combine(node: Expr, args: list[_Terms]) -> _Terms:
        return _combined(node, args) if args else known.get(node.name, {0: _Term(node, node)})

    def rewrite(table: Document, key: str) -> _Terms:
        formula = parse(table[key])
        [terms] = fold([formula], combine)
        if (meant := _settled(formula, terms)) is not formula:
            table[key] = unparse(meant)
        return terms

    document = {key: own if key == "morphology" else copy.deepcopy(own) for key, own in document.items()}
    named = document.get("expressions", {})
    for label in in_dependency_order({label: parse(source) for label, source in named.items()}, "expressions"):
        known[label] = {p: _Term(_meant(p, t), t.at_site) for p, t in rewrite(named, label).items()}
        if len(known[label]) == 1:  # its name can stand for it, which keeps formulas short
            [(power, term)] = known[label].items()
            known[label] = {power: _Term(name(label), name(label) if term.at_site is term.at_region else term.at_site)}
    for entry in (*document.get("continuous", {}).values(), *document.get("reactions", [])):
        for key in entry.keys() & {"initial", "derivative", "propensity", "rate_constant"}:
            rewrite(entry, key)
    return document
