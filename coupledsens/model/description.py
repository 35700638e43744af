"""The public, immutable description of a model."""

from __future__ import annotations

import functools
import json
import re
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import tomli_w

from ..errors import InputError, at, unknown
from .cable import Cable
from .schema import FORMAT_VERSION, Document, checked
from .series import as_reference, from_reference, with_lists
from .system import System, build_system


class Model:
    """A hybrid model or reaction network. The keywords are the sections of a model file.

    >>> model = Model(
    ...     parameters={"birth": 10, "death": 0.1},
    ...     species={"X": 0},
    ...     reactions=[
    ...         {"equation": "-> X", "rate_constant": "birth"},
    ...         {"equation": "X ->", "rate_constant": "death"},
    ...     ],
    ... )
    >>> model.with_parameters(birth=12).parameters["birth"]
    12.0
    """

    __slots__ = ("_document", "_systems")

    def __init__(self, /, **sections: Any) -> None:
        self._document = checked({"format_version": FORMAT_VERSION, "name": "model"} | sections)
        self._systems: dict[tuple[bool, bool], System] = {}
        system = system_of(self)
        system.inputs.check(self.parameters)
        system.complete(self.parameters)
        for key, level in self._document.get("spikes", {}).items():
            with at(f"spikes.{key}"):
                if key != "variable" and not system.resolve(level).names <= set(self.parameters):
                    raise InputError("it may depend only on parameters")
        named = {
            "units": (self._document.get("units", {}), system.scope.places),
            "defaults.parameters": (self._document.get("defaults", {}).get("parameters", []), self.parameters),
        }
        if "variable" in self._document.get("spikes", {}):
            named["spikes.variable"] = [self._document["spikes"]["variable"]], system.scope.places
        for place, (labels, known) in named.items():
            for label in labels:
                if label not in known:
                    with at(place):
                        raise unknown("name", label, known)

    @property
    def name(self) -> str:
        return self._document["name"]

    @property
    def description(self) -> str:
        return self._document.get("description", "")

    @property
    def time_unit(self) -> str | None:
        return self._document.get("time_unit")

    @property
    def parameters(self) -> Mapping[str, float]:
        return MappingProxyType(self._document.get("parameters", {}))

    def with_parameters(self, values: Mapping[str, float] | None = None, /, **more: float) -> Model:
        """A copy with other parameter values. Names that are not identifiers go in the mapping."""
        changes = {**({} if values is None else values), **more}
        for label in changes:
            if label not in self.parameters:
                raise unknown("parameter", label, self.parameters)
        return Model(**self._document | {"parameters": {**self.parameters, **changes}})

    def with_stochastic(self, *channels: str, regions: Sequence[str] | None = None) -> Model:
        """A copy in which the named channels are stochastic, and all others deterministic.

        In a cell with a morphology, `regions` limits the noise to those regions or sections.
        """
        present = self._document.get("channels", {})
        for label in channels:
            if not isinstance(label, str):
                raise InputError(f"give each channel's name as an argument of its own, not as {label!r}")
            if label not in present:
                raise unknown("channel", label, present)
        switched = {label: entry | {"stochastic": label in channels} for label, entry in present.items()}
        model = Model(**self._document | {"channels": switched})
        if regions is None:
            return model
        return model._with_morphology(stochastic_regions=[regions] if isinstance(regions, str) else list(regions))

    def _with_noise_in(self, sources: Sequence[str]) -> Model:
        """Channels, inputs and synapses. An input that has no mean is frozen, and one that is frozen stays so."""
        document, inputs = dict(self._document), system_of(self).inputs
        quiet: Document = {label: {"stochastic": False} for label in inputs.fresh if label not in sources}
        for own in (own for own in system_of(self, mean_field=True).inputs.synapses if own.has_no_mean):
            quiet |= {label: {"frozen": 0} for label in (own.name, *own.inputs) if label in quiet}
        quiet |= {label: {"stochastic": label in sources} for label in document.get("channels", {})}
        for key in document.keys() & {"channels", "inputs", "synapses"}:
            document[key] = {label: entry | quiet.get(label, {}) for label, entry in document[key].items()}
        return Model(**document)

    def with_sites(self, **sites: tuple[str, float]) -> Model:
        """A copy of a cell with further sites: after `tip=("axon", 1.0)`, `V@tip` is the voltage at the axon's end."""
        added = {label: {"section": section, "position": position} for label, (section, position) in sites.items()}
        return self._with_morphology(sites=section(self, "morphology").get("sites", {}) | added)

    def _with_morphology(self, **changes: Any) -> Model:
        if "morphology" not in self._document:
            raise InputError("the model has no morphology, and so no regions or sites")
        return Model(**self._document | {"morphology": self._document["morphology"] | changes})

    def to_dict(self) -> dict[str, Any]:
        """The model's sections, to change and pass back: `Model(**sections)`."""
        return with_lists(self._document)

    def to_toml(self) -> str:
        """A model file that gives identical results."""
        return tomli_w.dumps(self.to_dict())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._document == other._document

    def __hash__(self) -> int:
        return hash((self.name, frozenset(self.parameters.items())))

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(Model, **self._document), ()

    def __repr__(self) -> str:
        return f"<Model {self.name!r} with {len(self.parameters)} parameters>"


def section(model: Model, key: str) -> Document:
    """One table of the model's document, to be read and not changed."""
    return model._document.get(key, {})


def system_of(model: Model, mean_field: bool = False, expanded: bool = False) -> System:
    """The model's equations. Models that differ only in parameter values share one.

    A cell with a morphology gives those at its sites, or those of every compartment if it is `expanded`.
    """
    key = mean_field, expanded and "morphology" in model._document
    if key not in model._systems:
        structure = model._document | {"parameters": dict.fromkeys(model.parameters, 0)}
        model._systems[key] = _system(json.dumps(structure, default=as_reference), *key)
    return model._systems[key]


@functools.lru_cache(maxsize=64)
def _system(structure: str, mean_field: bool, expanded: bool) -> System:
    document = json.loads(structure, object_hook=from_reference)
    if "morphology" in document:
        return Cable(document, mean_field).system(expanded)
    return build_system(document, mean_field)


PLACEHOLDER = "{} = {:.10g} is a placeholder: "
WARNING = "warning: "  # a note that starts so is a warning of every result


def notes_of(model: Model) -> list[str]:
    """Those that are not warnings."""
    notes = model._document.get("notes", [])
    return [note for note in notes if not re.match(rf"\w+ = \S+ is a placeholder: |{WARNING}", note)]


def warnings_of(model: Model, is_random: bool) -> list[str]:
    """A placeholder sets only the size of the noise, and stops being one when it is changed."""
    notes = model._document.get("notes", [])
    standing = tuple(PLACEHOLDER.format(*item) for item in model.parameters.items() if is_random)
    return [note.removeprefix(WARNING) for note in notes if note.startswith((*standing, WARNING))]
