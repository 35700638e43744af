"""What a parameter can influence, read from the equations."""

from __future__ import annotations

from collections.abc import Iterable

from .algebra import factors
from .expression import Expr, walk
from .system import System


def count_formulas(system: System) -> list[Expr]:
    """The expressions that must come out as whole numbers."""
    formulas = [system.initial[label] for label in system.species if label in system.initial]
    formulas += [
        value for event in system.events for label, value in event.assignments.items() if label in system.species
    ]
    for channel in system.channels:
        if channel.stochastic:
            formulas += [channel.count, *(channel.initial or {}).values()]
    return formulas


def divisors(system: System) -> set[str]:
    """The names that some rate is divided by."""
    rates = [*system.derivatives.values(), *(reaction.propensity for reaction in system.reactions)]
    return {factor.name for node in walk(rates) if node.op == "div" for factor in factors(node.args[1])[0]}


def influenced(system: System, parameters: Iterable[str]) -> set[str]:
    """The parameters themselves, and every variable whose law they can change."""
    links = [(formula.names, {label}) for label, formula in (*system.derivatives.items(), *system.initial.items())]
    links += [(reaction.propensity.names, set(reaction.change)) for reaction in system.reactions]
    for event in system.events:
        links += [(event.trigger.names | value.names, {label}) for label, value in event.assignments.items()]
    for channel in system.channels:
        links += [
            (formula.names, set(channel.variables)) for formula in (channel.count, *(channel.initial or {}).values())
        ]
    reached = set(parameters)
    while more := {label for causes, effects in links if causes & reached for label in effects} - reached:
        reached |= more
    return reached


def shifts(system: System) -> set[str]:
    """The names that are added to something, like a reversal potential. Their size says nothing of their scale."""
    rates = [*system.derivatives.values(), *(reaction.propensity for reaction in system.reactions)]
    return {arg.name for node in walk(rates) if node.op in ("add", "sub") for arg in node.args}
