"""What a parameter can influence, read from the equations."""

from __future__ import annotations

from collections.abc import Iterable

from .system import System


def influenced(system: System, parameters: Iterable[str]) -> set[str]:
    """The parameters themselves, and every variable whose law they can change."""
    if system.places:  # through the geometry, and along the cell
        return {*parameters, *system.variables}
    links = [(formula.names, {label}) for label, formula in (*system.derivatives.items(), *system.initial.items())]
    links += [(reaction.propensity.names, set(reaction.change)) for reaction in system.reactions]
    for event in system.events:
        links += [(event.trigger.names | value.names, {label}) for label, value in event.assignments.items()]
    for channel in system.channels:
        links += [
            (formula.names, set(channel.variables))
            for formula in (channel.count, *channel.shares, *(channel.initial or {}).values())
        ]
    reached = set(parameters)
    while more := {label for causes, effects in links if causes & reached for label in effects} - reached:
        reached |= more
    return reached
