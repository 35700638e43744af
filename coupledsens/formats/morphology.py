"""Morphology files as the sections of a model, cut into compartments."""

from __future__ import annotations

import itertools
import math
import re
import statistics
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import DiagnosticWarning, InputError, at
from ..files import PathLike
from ..model.evaluate import tabulate
from ..model.morphology import MAX_COMPARTMENTS
from ..model.parser import parse
from ..model.schema import Document, as_number
from ..text import read_text
from . import asc, swc
from .branches import Place, length_of

_USUAL_LENGTH = 20.0  # um
_FREQUENCY = 100.0  # Hz
_SOMA_WIDTHS, _BRANCH_WIDTHS = (2.0, 100.0), (0.02, 20.0)  # um; beyond these, other units are likelier
_OPTIONS = ("compartment_length", "d_lambda", "capacitance", "scale")


def _positive(label: str, value: Any) -> float:
    with at(label):
        if as_number(value) <= 0:
            raise InputError("it must be above 0")
    return as_number(value)


def _rule(compartment_length: Any, d_lambda: Any, resistivity: Any, capacitance: Any) -> Callable[[list[Place]], int]:
    """How many compartments a row of points gets."""
    if d_lambda is None:
        if resistivity is not None or capacitance is not None:
            raise InputError(f"{'resistivity' if capacitance is None else 'capacitance'} is only for d_lambda")
        longest = _positive("compartment_length", _USUAL_LENGTH if compartment_length is None else compartment_length)
        return lambda path: math.ceil(length_of(path) / longest)
    if compartment_length is not None:
        raise InputError("give compartment_length or d_lambda, not both")
    if resistivity is None or capacitance is None:
        raise InputError("d_lambda needs a resistivity (ohm cm) and a capacitance (uF/cm^2)")
    share, product = _positive("d_lambda", d_lambda), _positive("resistivity", resistivity)
    product *= _positive("capacitance", capacitance)

    def count(path: list[Place]) -> int:
        # The length constant at a frequency f is 1e5 sqrt(d / (4 pi f R_a C_m)) um, for each cone's mean diameter d.
        reach = sum(length_of([a, b]) / math.sqrt((a[3] + b[3]) / 2) for a, b in itertools.pairwise(path))
        constants = reach * 1e-5 * math.sqrt(4 * math.pi * _FREQUENCY * product)
        return int((constants / share + 0.9) / 2) * 2 + 1

    return count


def _doubt_on_units(sections: list[Document]) -> list[str]:
    somas = [own for own in sections if "soma" in own.get("regions", ["soma"])]
    widths = [point[3] for own in somas or sections for point in own["points"]]
    width, (least, most) = (max(widths), _SOMA_WIDTHS) if somas else (statistics.median(widths), _BRANCH_WIDTHS)
    if least < width < most:
        return []
    guess = "mm, or that the radius is a placeholder" if width <= least else "nm or voxels"
    return [
        f"{'the soma' if somas else 'a typical branch'} is {width:.3g} um wide, which suggests that the file is in "
        f"{guess}; `scale` gives its unit in um"
    ]


def _read(
    path: Path,
    *,
    is_swc: bool = False,
    compartment_length: Any = None,
    d_lambda: Any = None,
    resistivity: Any = None,
    capacitance: Any = None,
    scale: Any = 1.0,
) -> tuple[list[Document], list[str]]:
    """The sections; and notes on what was left out or is in doubt, which have been given as warnings."""
    count, unit = _rule(compartment_length, d_lambda, resistivity, capacitance), _positive("scale", scale)
    notes: list[str] = []
    with at(str(path)):
        text = read_text(path)
        reader = asc if not is_swc and re.match(r"\s*[(;]", text) else swc
        if not (sections := reader.read(text, unit, notes)):
            raise InputError("the file has no soma, and no branch of any length")
        notes += (doubts := _doubt_on_units(sections))
        try:
            for own in sections:
                if "regions" in own or d_lambda is not None or len(own["points"]) > 2:  # a sphere stays whole
                    own["compartments"] = count(own["points"])
        except OverflowError:
            raise InputError(f"the cell would have far more than {MAX_COMPARTMENTS:,} compartments") from None
        if (total := sum(own.get("compartments", 1) for own in sections)) > MAX_COMPARTMENTS:
            size = f"the cell would have {total:,} compartments in {len(sections):,} sections"
            raise InputError("; ".join([size, f"the limit is {MAX_COMPARTMENTS:,}", *doubts]))
    notes = [f"{path.name}: {note}" for note in notes]
    for note in notes:
        warnings.warn(note, DiagnosticWarning, stacklevel=3)
    return sections, notes


def read_morphology(
    path: PathLike,
    *,
    compartment_length: float | None = None,
    d_lambda: float | None = None,
    resistivity: float | None = None,
    capacitance: float | None = None,
    scale: float = 1.0,
) -> list[Document]:
    """Read an SWC or a Neurolucida ASC file, as the `sections` of a model's morphology.

    Whatever is left out, changed or in doubt gives a `DiagnosticWarning`.

    Args:
        path: The file. Its content decides the format; Neurolucida needs the `morphio` extra.
        compartment_length: No compartment is longer than this, in um. The default is 20.
        d_lambda: Or each section gets an odd number of compartments, each about this share of the length constant at
            100 Hz or less. 0.1 is usual.
        resistivity: For `d_lambda`, in ohm cm.
        capacitance: For `d_lambda`, in uF/cm^2.
        scale: The file's unit of length, in um: 0.001 for nm.

    Returns:
        Sections in the regions soma, axon, basal and apical.

    Example:
        >>> sections = cs.read_morphology("cell.asc", d_lambda=0.1, resistivity=100, capacitance=1)
        >>> cs.Model(morphology={"resistivity": 100, "sections": sections}, **membrane)
    """
    rule = {"d_lambda": d_lambda, "resistivity": resistivity, "capacitance": capacitance}
    return _read(Path(path), is_swc=False, compartment_length=compartment_length, scale=scale, **rule)[0]


def read_swc(path: PathLike, *, compartment_length: float = _USUAL_LENGTH) -> list[Document]:
    """Read an SWC morphology, as the `sections` of a model's morphology. `read_morphology` has more options.

    Args:
        path: The file.
        compartment_length: No compartment is longer than this, in um.

    Returns:
        Sections in the regions soma, axon, basal and apical.

    Example:
        >>> cs.Model(morphology={"resistivity": 100, "sections": cs.read_swc("cell.swc")}, **membrane)
    """
    return _read(Path(path), is_swc=True, compartment_length=compartment_length)[0]


def _constant(source: Any, parameters: Any) -> float:
    formula = parse(source)
    for label in sorted(formula.names.difference(parameters if isinstance(parameters, dict) else ())):
        raise InputError(f"for d_lambda it must be a number or a formula of parameters, and {label!r} is not one")
    return float(tabulate([formula], {label: as_number(parameters[label]) for label in formula.names})[0])


def with_morphology_file(document: Document, folder: Path) -> Document:
    """A model file's sections, with the morphology file that they name, and its options, replaced by what it holds."""
    entry = document.get("morphology")
    if not isinstance(entry, dict) or not (keys := entry.keys() & {"file", "swc"}):
        return document
    if len(keys) > 1:
        raise InputError("morphology: give file or swc, not both")
    [key], entry = keys, dict(entry)
    options = {label: entry.pop(label) for label in _OPTIONS if label in entry}
    if "d_lambda" in options:
        options["resistivity"] = entry.get("resistivity")
        for label in ("resistivity", "capacitance"):
            if options.get(label) is not None:
                with at(f"morphology.{label}"):
                    options[label] = _constant(options[label], document.get("parameters", {}))
    with at(f"morphology.{key}"):
        sections, notes = _read(folder / str(entry.pop(key)), is_swc=key == "swc", **options)
    more, earlier = entry.get("sections", []), document.get("notes", [])
    entry["sections"] = sections + more if isinstance(more, list) else more  # the schema says what is wrong with it
    return (
        document | {"morphology": entry} | ({"notes": earlier + notes} if notes and isinstance(earlier, list) else {})
    )
