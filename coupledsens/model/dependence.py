"""What can influence what, read from the equations."""

from __future__ import annotations

from collections.abc import Iterable, Set

from .system import System

Links = list[tuple[Set[str], Set[str]]]  # causes and their effects


def influenced(system: System, names: Iterable[str]) -> set[str]:
    """The names themselves, and every variable whose law they can change."""
    if system.places:  # through the geometry, and along the cell
        return {*names, *system.variables}
    return _reached(_links(system), names)


def influencing(system: System, names: Iterable[str]) -> set[str]:
    """The names themselves, and all that can change their law."""
    return _reached([(effects, causes) for causes, effects in _links(system)], names)


def _links(system: System) -> Links:
    links: Links = [
        (formula.names, {label}) for label, formula in (*system.derivatives.items(), *system.initial.items())
    ]
    links += [(reaction.propensity.names, set(reaction.change)) for reaction in system.reactions]
    links += system.inputs.links()
    for event in system.events:
        links += [(event.trigger.names | value.names, {label}) for label, value in event.assignments.items()]
    for channel in system.channels:
        links += [
            (formula.names, set(channel.variables))
            for formula in (channel.count, *channel.shares, *(channel.initial or {}).values())
        ]
    return links


def _reached(links: Links, names: Iterable[str]) -> set[str]:
    reached = set(names)
    while more := {label for causes, effects in links if causes & reached for label in effects} - reached:
        reached |= more
    return reached
