"""What a file's units say about its time, and about how many molecules one unit of amount is."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import libsbml

from ...model.schema import SECONDS
from ..constants import AVOGADRO


def time_unit(model: Any) -> str | None:
    label = model.getTimeUnits() if model.getLevel() > 2 else "time"
    definition = model.getUnitDefinition(label)
    if definition is None:
        return "s" if label in ("second", "time") else None
    units = list(definition.getListOfUnits())
    if len(units) != 1 or not units[0].isSecond():
        return None
    seconds = units[0].getMultiplier() * 10.0 ** units[0].getScale()
    return next((unit for unit, size in SECONDS.items() if math.isclose(size, seconds)), None)


def molecules_in_unit(species: Any) -> float | None:
    """Of the species' amount; None unless it is a multiple of the mole."""
    definition = species.getDerivedUnitDefinition()
    for unit in definition.getListOfUnits() if definition else ():
        if unit.getKind() == libsbml.UNIT_KIND_MOLE:
            return AVOGADRO * unit.getMultiplier() * 10.0 ** unit.getScale()
    return None


def scaling_advice(implied: float | None, amounts: Sequence[float]) -> str:
    """For amounts that are not whole."""
    largest = max(amounts)
    modest = f"{10.0 ** round(4 - math.log10(largest)):g} gives the largest about 10,000 molecules"
    if implied is None:
        choice = f"the file's units imply no value; {modest}"
    elif implied * largest > 1e15:
        choice = f"the file's units imply {implied:.4g}, too many molecules to count or to show any noise; {modest}"
    else:
        choice = f"the file's units imply --molecules-per-unit {implied:.4g}"
    return (
        f"some amounts are not whole numbers: say how many molecules one unit is with --molecules-per-unit ({choice})"
    )
