"""Where each number of a cell lies in the kernels' arrays, and what a set of parameters makes of those numbers."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..compiler.memory import lane_array
from ..compiler.values import Fixed
from ..model.cable import AXIAL
from ..model.description import system_of
from ..model.evaluate import Floats, Ints, tabulate
from ..model.expression import Expr
from ..model.magnitudes import magnitudes
from ..simulator.batch import Records
from .algebra import Cell
from .equations import Equations, integral, roundings
from .sources import Sources
from .start import mean_start

_LANES = 8
_FUNCTIONS = ("flow", "jacobian", "update", "noise", "gradient", "pull")
_equations = functools.lru_cache(maxsize=256)(Equations)

Rounding = Sequence[Mapping[str, Any]]  # by kind


def _records(fields: str, rows: Iterable[Sequence[int]]) -> Records:
    kinds = [(field, "i8" if field in _FUNCTIONS else "u4") for field in fields.split()]
    return np.array([tuple(row) for row in rows], np.dtype(kinds, align=True))


class Kind(NamedTuple):
    equations: Equations
    members: Ints  # its compartments
    groups: Records
    numbers: slice  # by member: the constants and then the start

    def split(self, numbers: Floats) -> tuple[Floats, Floats]:
        table = numbers[self.numbers].reshape(len(self.members), -1)
        return table[:, : len(self.equations.constants)], table[:, len(self.equations.constants) :]


class Layout:
    """The parameters decide one vector of *numbers*: each compartment's constants and start, and then the links."""

    def __init__(self, sources: Sources, integrands: Sequence[tuple[int, Expr]]) -> None:
        """Each of the `integrands` is in the names of its compartment."""
        self.sources, self.system = sources, system_of(sources.mean)
        self.cable = cable = self.system.cable
        self.kind_of: Ints = cable.kind_of if cable else np.zeros(1, int)
        self.size, self.lanes = len(self.kind_of), _LANES if cable else 1
        self._integrands = integrands
        everyone = []
        for index, kind in enumerate(cable.kinds if cable else [self.system]):
            own = tuple((integral(i), x) for i, (place, x) in enumerate(integrands) if self.kind_of[place] == index)
            everyone.append(_equations(kind, cable and cable.voltage, own, tuple(sources.variances(kind))))
        self._arrange(everyone)
        self.order = np.array(cable.morphology.order if cable else [0], np.uint32)
        self.parents = np.maximum(cable.morphology.parents if cable else [0], 0).astype(np.uint32)
        nodes = np.arange(len(self.parents))
        owners = [
            np.repeat(own.members, (own.numbers.stop - own.numbers.start) // len(own.members)) for own in self.kinds
        ]
        self.owners: Ints = np.concatenate([*owners, np.where(nodes < self.size, nodes, self.parents)])
        self.visible = {
            label + suffix: int(self.places_of(label, np.array([place]))[0])
            for place, suffix in (self.system.places or {0: ""}).items()
            for label in self.kinds[self.kind_of[place]].equations.system.variables
        } | {integral(i): int(self.places_of(integral(i), np.array([own[0]]))[0]) for i, own in enumerate(integrands)}

    def _arrange(self, everyone: Sequence[Equations]) -> None:
        groups, lines, columns, entries, spans = (list[Any]() for _ in range(5))
        offsets, numbers, self.seats = (
            np.zeros(5, int),
            0,
            _records("group lane voltage inflow", [(0,) * 4] * self.size),
        )
        for index, own in enumerate(everyone):
            members, size = np.flatnonzero(self.kind_of == index), len(own.variables)
            slots = {pair: slot for slot, pair in enumerate((i, j) for i, line in enumerate(own.lines) for j in line)}
            strides = (
                size + len(own.flags) + 1,
                len(own.program.steady),
                len(own.constants),
                len(own.entries),
                len(slots),
            )
            shape = size, len(own.flags), own.switches, *strides[2:], len(lines), len(columns), len(entries)
            functions = [0 if f == "gradient" else own.program.address_if_needed(f, self.lanes) for f in _FUNCTIONS[2:]]
            functions = [*(own.program.address(f, self.lanes) for f in _FUNCTIONS[:2]), *functions]
            first = len(groups)
            for seated in np.split(members, range(self.lanes, len(members), self.lanes)):
                row = offsets[0]
                for lane, compartment in enumerate(seated):
                    self.seats[compartment] = len(groups), lane, row + size - 1, row + strides[0] - 1
                groups.append((len(groups), *offsets, *shape, *functions))
                offsets = offsets + strides
            lines += [(slots[i, line[0]], slots[i, i], slots[i, line[-1]] + 1) for i, line in enumerate(own.lines)]
            columns += [j for _, j in slots]
            entries += [(i, j, slots[i, j], slots[j, i]) for i, j in own.entries]
            stop = numbers + len(members) * (len(own.constants) + size)
            spans.append((own, members, slice(first, len(groups)), slice(numbers, stop)))
            numbers = stop
        fields = "index row constant sum value slot size flags switches constants entries slots line column entry "
        self.groups = _records(fields + " ".join(_FUNCTIONS), groups)
        self.kinds = [Kind(own, members, self.groups[span], part) for own, members, span, part in spans]
        self.rows, self._constants, self.sums, self.values, self.slots = offsets.tolist()
        self._tables = (
            _records("first diagonal stop", lines),
            np.array(columns, np.uint32),
            _records("row column slot mirror", entries),
        )
        self._links = slice(numbers, None)

    @functools.cached_property
    def _groups_with_gradient(self) -> Records:
        groups = self.groups.copy()
        for kind in self.kinds:
            groups["gradient"][kind.groups["index"]] = kind.equations.program.address_if_needed("gradient", self.lanes)
        return groups

    def places_of(self, label: str, compartments: Ints) -> Ints:
        """Of a variable, counted in rows times lanes."""
        columns = np.array([kind.equations.column.get(label, 0) for kind in self.kinds])
        seats = self.seats[compartments]
        rows = self.groups["row"][seats["group"]] + columns[self.kind_of[compartments]]
        return rows * self.lanes + seats["lane"]

    def variable_in(self, row: int) -> str:
        group = int(np.searchsorted(self.groups["row"], row, side="right")) - 1
        own = next(kind.equations for kind in self.kinds if group in kind.groups["index"])
        return [*own.variables, *own.flags, AXIAL][row - self.groups["row"][group]]

    def by_kind(self, parameters: Mapping[str, float]) -> list[dict[str, Any]]:
        """The parameters, and each kind's measures."""
        measures = self.cable.measures(parameters)[0] if self.cable else {}
        return [{**parameters, **{label: own[kind.members] for label, own in measures.items()}} for kind in self.kinds]

    def rounding(self, parameters: Mapping[str, float]) -> Rounding:
        pairs = zip(self.kinds, self.by_kind(parameters), strict=True)
        return [roundings(kind.equations.system, values) for kind, values in pairs]

    def numbers(self, parameters: Mapping[str, float], rounding: Rounding) -> Floats:
        parts = []
        for kind, values, rounded in zip(self.kinds, self.by_kind(parameters), rounding, strict=True):
            own, size = kind.equations, len(kind.members)
            values = mean_start(own.system, values | dict(rounded), size)
            start = np.column_stack([values.get(label, np.zeros(size)) for label in own.variables])
            parts.append(np.hstack([tabulate(own.constants.values(), values, (size,)), start]).ravel())
        return np.concatenate([*parts, self.cable.measures(parameters)[1] if self.cable else [0.0]])

    def in_lanes(self, rows: int, field: str, tables: Iterable[Floats]) -> Floats:
        """Each kind's table, by member and column, from its groups' rows in that field. Spare lanes repeat the last."""
        lanes = lane_array((rows,), self.lanes)
        for kind, table in zip(self.kinds, tables, strict=True):
            padded = table[np.minimum(np.arange(len(kind.groups) * self.lanes), len(table) - 1)]
            places = kind.groups[field][:, None] + np.arange(table.shape[1])
            lanes[places] = padded.reshape(len(kind.groups), self.lanes, table.shape[1]).swapaxes(1, 2)
        return lanes

    def from_lanes(self, lanes: Floats, field: str, kind: Kind, columns: int) -> Floats:
        seats = self.seats[kind.members]
        return np.asarray(lanes)[self.groups[field][seats["group"], None] + np.arange(columns), seats["lane"][:, None]]

    def cell(self, numbers: Floats, with_gradient: bool) -> Cell:
        tables, gains, used = [], np.zeros(self.size), lane_array((len(self.groups),), self.lanes)
        used[self.seats["group"], self.seats["lane"]] = 1.0
        for kind in self.kinds:
            own, shape = kind.equations, kind.members.shape
            values = dict(zip(own.constants, kind.split(numbers)[0].T, strict=True))
            tables.append(tabulate(own.program.steady, values, shape))
            gains[kind.members] = tabulate([own.gain], values, shape)[:, 0]
        groups = self._groups_with_gradient if with_gradient else self.groups
        tree = self.seats, self.order, self.parents
        constants = self.in_lanes(self._constants, "constant", tables)
        return Cell(
            Fixed(self.lanes), groups, *self._tables, *tree, used, constants, numbers[self._links].copy(), gains
        )

    def start(self, numbers: Floats) -> Floats:
        tables = []
        for kind in self.kinds:
            flags = [0.0] * kind.equations.switches + [not event.at_start for event in kind.equations.system.events]
            tables.append(np.hstack([kind.split(numbers)[1], np.tile(flags, (len(kind.members), 1))]))
        return self.in_lanes(self.rows, "row", tables)

    def gradient(self, by_constant: Floats, adjoint: Floats, by_link: Floats) -> Floats:
        """In the order of the numbers."""
        parts = []
        for kind in self.kinds:
            constants = self.from_lanes(by_constant, "sum", kind, len(kind.equations.constants))
            parts.append(np.hstack([constants, self.from_lanes(adjoint, "row", kind, len(kind.equations.variables))]))
        return np.concatenate([*map(np.ravel, parts), by_link])

    def scales(self, parameters: Mapping[str, float], numbers: Floats, times: Floats) -> Floats:
        """How large each variable is likely to get; 0 where nothing tells."""
        tables = []
        for index, (kind, values) in enumerate(zip(self.kinds, self.by_kind(parameters), strict=True)):
            own, system, table = kind.equations, kind.equations.system, abs(kind.split(numbers)[1])
            values = {label: np.ravel(value)[0] for label, value in values.items()} | {AXIAL: 0.0}
            summed = {integral(i): x for i, (place, x) in enumerate(self._integrands) if self.kind_of[place] == index}
            sizes = magnitudes(system, values, times, list(summed.values()))
            sizes[len(system.derivatives) :] *= times.max()
            likely = dict(zip([*system.derivatives, *summed], sizes, strict=True)) | dict.fromkeys(system.species, 1.0)
            likely |= {label: 1.0 for channel in system.channels for label in channel.gates}
            for columns in ([own.column[k] for k in c.states] for c in system.channels if c.variables == c.states):
                table[:, columns] = table[:, columns].sum(axis=1, keepdims=True)
            tables.append(np.maximum(table, [likely[label] for label in own.variables]))
        return self.in_lanes(self.rows, "row", tables)
