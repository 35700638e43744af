"""The public, immutable description of a model."""

from __future__ import annotations

import copy
import functools
import json
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import tomli_w

from ..errors import at, unknown
from .schema import FORMAT_VERSION, Document, checked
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

    __slots__ = ("_document",)

    def __init__(self, /, **sections: Any) -> None:
        self._document = checked({"format_version": FORMAT_VERSION, "name": "model"} | sections)
        system = system_of(self)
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
        changes = {**(values or {}), **more}
        for label in changes:
            if label not in self.parameters:
                raise unknown("parameter", label, self.parameters)
        return Model(**self._document | {"parameters": {**self.parameters, **changes}})

    def with_stochastic(self, *channels: str) -> Model:
        """A copy in which the named channels are stochastic, and all others deterministic."""
        present = self._document.get("channels", {})
        for label in channels:
            if label not in present:
                raise unknown("channel", label, present)
        switched = {label: entry | {"stochastic": label in channels} for label, entry in present.items()}
        return Model(**self._document | {"channels": switched})

    def to_dict(self) -> dict[str, Any]:
        """The model's sections, to change and pass back: `Model(**sections)`."""
        return copy.deepcopy(self._document)

    def to_toml(self) -> str:
        """A model file that gives identical results."""
        return tomli_w.dumps(self._document)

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


def system_of(model: Model, mean_field: bool = False) -> System:
    """The model's equations. Models that differ only in parameter values share one."""
    structure = model._document | {"parameters": dict.fromkeys(model.parameters, 0)}
    return _system(json.dumps(structure), mean_field)


@functools.lru_cache(maxsize=64)
def _system(structure: str, mean_field: bool) -> System:
    return build_system(json.loads(structure), mean_field)
