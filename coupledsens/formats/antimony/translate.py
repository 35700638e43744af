"""An Antimony file as SBML, with what its authors leave unsaid filled in, and messages in their terms."""

from __future__ import annotations

import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import libsbml

from ...errors import InputError
from ...model.description import WARNING
from ...model.schema import Document
from ..sbml import translate as sbml
from ..sbml.symbols import Element
from .source import Copies

_LOOSE = "__main"  # the library's name for the lines outside any model
_NO_COMPARTMENT = "default_compartment"


class Conversion(NamedTuple):
    sbml: str
    main: str
    models: list[str]
    warnings: str | None
    has_loose_lines: bool


def converted(text: str, path: Path, packages: Path) -> Conversion:
    """`packages` is the folder that holds the library."""
    with tempfile.TemporaryDirectory() as folder:
        copies, answer = Copies(Path(folder)), Path(folder) / "answer.json"
        script = [sys.executable, "-P", str(Path(__file__).with_name("convert.py"))]
        command = [*script, copies.add(text, path), answer.name, str(packages)]
        process = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, check=False)
        if not answer.exists():
            last = process.stderr.decode(errors="replace").strip().split("\n")[-1]
            raise InputError(f"the Antimony library failed on this file: {last or f'exit code {process.returncode}'}")
        found = json.loads(answer.read_text(encoding="utf-8"))
    if "error" in found:
        raise InputError(_library_error(found["error"] or "", copies, path))
    return Conversion(**found)


def _library_error(message: str, copies: Copies, path: Path) -> str:
    # libSBML judges the whole model, so the line is only that of its end. A finding's last line names the cause.
    if causes := re.findall(r"\nReference:[^\n]*\n(?! Errors that follow)([^\n]+)", message):
        return f"not valid Antimony: {causes[0].strip()}"
    message = " ".join(message.split())[:600]
    found = re.match(r"Error in file '(?:.*[/\\])?(file\d+\.ant)', line (\d+): (.*)", message)
    if not found:
        return f"not valid Antimony: {message}"
    original, text, lines = copies.originals[found[1]]
    line = lines[min(int(found[2]), len(lines)) - 1]
    shown = "".join(f": {own.strip()[:100]!r}" for own in text.split("\n")[line - 1 : line] if own.strip())
    return f"{f'{original}, ' * (original != path)}line {line}: not valid Antimony: {found[3]}{shown}"


def translate(conversion: Conversion, molecules_per_unit: float | None, split_by_sign: bool) -> Document:
    document = libsbml.readSBMLFromString(conversion.sbml)
    model, used = document.getModel(), set(re.findall(r"<ci[^>]*>\s*(\w+)", conversion.sbml))
    notes = _notes_on_models(conversion)
    if not (model.getNumReactions() or model.getNumRules() or model.getNumEvents()):
        raise InputError("; ".join(["the model has no reactions, rules or events", *notes]).replace(WARNING, ""))
    notes += _fill_in(model, used)
    _drop_default_compartment(model, used)
    try:
        sections = sbml.translate(
            libsbml.writeSBMLToString(document), molecules_per_unit, split_by_sign, names_starts=True
        )
    except InputError as error:
        raise InputError(_reader_error(str(error), model)) from None
    names = {reaction["name"] for reaction in sections.get("reactions", ())}
    two_way = [own for own in model.getListOfReactions() if own.getReversible() and f"{own.getId()} (reverse)" in names]
    if two_way:
        notes.append(
            f"`->` is reversible, so these run both ways, each way with its own noise: {_listed(map(_named, two_way))}"
        )
    if conversion.main == _LOOSE:  # so the file names it
        del sections["name"]
    notes += sections.pop("notes", [])
    return sections | ({"notes": notes} if notes else {})


def _listed(labels: Iterable[str]) -> str:
    every = list(labels)
    return ", ".join(every[:5]) + f" and {len(every) - 5} more" * (len(every) > 5)


def _named(reaction: Element) -> str:
    """Most have only the name that the library made up."""
    left, right = (
        " + ".join(f"{own.getStoichiometry():g} {own.getSpecies()}".removeprefix("1 ") for own in side)
        for side in (reaction.getListOfReactants(), reaction.getListOfProducts())
    )
    equation = f"{left} {'->' if reaction.getReversible() else '=>'} {right}".replace("nan ", "")
    return f"{reaction.getId()} ({equation.strip()})"


def _notes_on_models(conversion: Conversion) -> list[str]:
    notes = [f"{WARNING}Antimony says: {' '.join(conversion.warnings.split())}"] if conversion.warnings else []
    main, others = conversion.main, [name for name in conversion.models if name not in (_LOOSE, conversion.main)]
    if others:
        notes.append(
            f"{'the lines outside any model are' if main == _LOOSE else f'the model {main} is'} what is read, and "
            f"{_listed(others)} only where used as a submodule; a star, as in `model *NAME`, chooses the model"
        )
    if main != _LOOSE and conversion.has_loose_lines:
        notes.append(f"{WARNING}the lines outside the model {main} have no effect on it; move them before its `end`")
    return notes


def _fill_in(model: Element, used: set[str]) -> list[str]:
    """A species with no value starts at 0, unless it is a constant that a formula needs. A compartment's size is 1."""

    def has_formula(element: Element) -> bool:
        label = element.getId()
        return (model.getInitialAssignment(label) or model.getAssignmentRule(label)) is not None

    sides = [side for own in model.getListOfReactions() for side in (own.getListOfReactants(), own.getListOfProducts())]
    reacting, empty, sizeless = {reference.getSpecies() for side in sides for reference in side}, [], []
    for species in model.getListOfSpecies():
        label = species.getId()
        is_given = species.isSetInitialAmount() or species.isSetInitialConcentration() or has_formula(species)
        if not is_given and label in reacting and not (species.getBoundaryCondition() and label in used):
            species.setInitialAmount(0.0)
            empty.append(label)
    diluted = [own for own in model.getListOfSpecies() if not own.getHasOnlySubstanceUnits()]
    diluted += [own for own in model.getListOfSpecies() if own.isSetInitialConcentration()]
    needed = used | {species.getCompartment() for species in diluted}
    for compartment in model.getListOfCompartments():
        if compartment.getId() in needed and not (compartment.isSetSize() or has_formula(compartment)):
            compartment.setSize(1.0)
            sizeless.append(compartment.getId())
    found = (empty, "species with no initial value start at 0"), (sizeless, "compartments with no size have size 1")
    return [f"{words}: {_listed(labels)}" for labels, words in found if labels]


def _drop_default_compartment(model: Element, used: set[str]) -> None:
    """Its size of 1 would be a parameter that nobody wrote, and would keep initial counts from being parameters."""
    label, compartment = _NO_COMPARTMENT, model.getCompartment(_NO_COMPARTMENT)
    if compartment is None or label in used or compartment.getSize() != 1 or not compartment.getConstant():
        return
    compartment.unsetSize()
    for species in (own for own in model.getListOfSpecies() if own.getCompartment() == label):
        species.setHasOnlySubstanceUnits(True)
        if species.isSetInitialConcentration():
            species.setInitialAmount(species.getInitialConcentration())


def _reader_error(message: str, model: Element) -> str:
    """The lines that it names are those of SBML that the user never saw."""
    message = re.sub(r" \(line \d+\)|^line \d+: |kineticLaw \(line \d+\): ", "", message)
    for reaction in model.getListOfReactions():
        message = message.replace(f"reaction {reaction.getId()!r}", f"reaction {_named(reaction)}")
    message = message.replace("an irreversible reaction", "an irreversible reaction, with =>")
    message = message.replace("no kinetic law", "no rate; write one after its semicolon")
    message = message.replace("the SBML package 'distrib'", "random functions and uncertainties (SBML's distrib)")
    message = message.replace("; export the model as plain SBML", "")
    return message + "; in Antimony, the time is `time`" * message.startswith("parameter 't':")
