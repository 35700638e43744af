"""A cell's compartments, or its regions, as the rows of a table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..model.description import Model, system_of
from ..model.evaluate import Ints


def places_of(model: Model, by: str) -> tuple[Ints, pd.DataFrame]:
    """Each compartment's row, and the rows. Regions may overlap, so a section counts for the smallest that holds it."""
    cable = system_of(model).cable
    morphology, measures = cable.morphology, cable.measures(model.parameters)[0]
    sections, index = morphology.sections, morphology.section_of
    if by == "region":
        sizes = {label: int(inside.sum()) for label, inside in morphology.regions.items()}
        named = [[label for label in own.get("regions", []) if sizes[label] < morphology.size] for own in sections]
        labels = [min(own, key=sizes.__getitem__, default=s["name"]) for own, s in zip(named, sections, strict=True)]
        rows, names = pd.factorize(np.array(labels, object)[index])
        return rows, pd.DataFrame({"place": names, "area": np.bincount(rows, measures["area"])})
    rows = np.arange(morphology.size)
    positions = (rows - np.searchsorted(index, index) + 0.5) / np.bincount(index)[index]
    names = [sections[i]["name"] for i in index]
    table = {"place": [f"{own}:{x:.5g}" for own, x in zip(names, positions, strict=True)], "section": names}
    return rows, pd.DataFrame(table | {"position": positions} | {key: measures[key] for key in ("distance", "area")})
