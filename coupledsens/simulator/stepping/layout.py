"""A problem as the flat tables that the stepping kernel reads. A model without a morphology is one compartment."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...compiler.program import Program
from ...model.breakpoints import breakpoints
from ...model.evaluate import Floats, Ints, tabulate
from ...model.expression import Expr
from ...model.initial import initial_law
from ..batch import Indices, Records
from ..problem import Problem
from .rest import passive_band
from .scheme import Edge, Scheme

_SMALL = 100  # channels in a population; with more, the skew of their moves is lost in their sum
_schemes = functools.lru_cache(maxsize=64)(Scheme)


class Layout(NamedTuple):
    compartments: Records
    kinds: Records
    edges: Records
    reactions: Records
    terms: Records  # the variables that reactions read and change, and the members of groups
    groups: Records
    populations: Records  # of channels that start in random states
    constants: Floats  # by epoch and path
    is_new: Ints  # by epoch: whether those differ from the last
    start: Floats  # by path and row; a population's rows hold its mean
    visible: Indices  # the row of each of the problem's variables
    kept: Indices  # those, and the rest of a cell that an event may take back in time
    averaged: int  # functions of the whole state, and where their constants begin
    breakpoints: int
    first_watched_constant: int


class Tree(NamedTuple):
    """Empty for a model without a morphology."""

    order: Indices  # of the nodes, parents first
    parents: Indices
    conductance: Floats  # by path and node


def _records(fields: str, rows: Iterable[Sequence[int]]) -> Records:
    kinds = [(field, "i8" if field in ("function", "amount", "backward") else "u4") for field in fields.split()]
    return np.array([tuple(row) for row in rows], np.dtype(kinds, align=True))


class Tables:
    def __init__(self, problem: Problem, lanes: int) -> None:
        self._problem, self._lanes, system = problem, lanes, problem.system
        cable = system.cable
        self.schemes = [_schemes(kind, cable.voltage) for kind in cable.kinds] if cable else [_schemes(system, None)]
        self.kind_of: Ints = cable.kind_of if cable else np.zeros(1, int)
        measured: list[Any] = [cable.measures(values) if cable else ({}, []) for values in problem.parameter_sets]
        self._measures = [measures for measures, _ in measured]
        order, parents = (cable.morphology.order, cable.morphology.parents) if cable else ([], [])
        self.tree = Tree(
            np.array(order, np.uint32),
            np.maximum(parents, 0).astype(np.uint32),
            np.array([links for _, links in measured], float),
        )
        sizes = np.array([(len(scheme.system.variables), scheme.draws) for scheme in self.schemes])
        self._first_row, self._first_move = np.vstack([[0, 0], sizes[self.kind_of].cumsum(axis=0)]).T
        self.rows, self.moves = int(self._first_row[-1]), int(self._first_move[-1])
        self.layout = self._layout()

    def _layout(self) -> Layout:
        problem, lanes = self._problem, self._lanes
        kinds, edges, reactions, terms, groups = (list[Any]() for _ in range(5))
        constants, first_constant, width = [], np.zeros(len(self.kind_of), int), 0
        start = np.array([self._start(path) for path in range(problem.paths)])
        for index, scheme in enumerate(self.schemes):
            steady, spans = scheme.program.steady, [len(edges), len(reactions), len(groups)]
            few = self._in_small_populations(index, start)
            edges += [(*edge, edge.source in few) for edge in scheme.edges]
            for pair in scheme.reactions:
                bounds = len(terms), len(terms) + len(pair.reads), len(terms) + len(pair.reads) + len(pair.change)
                reactions.append(
                    (pair.program.address("pair", lanes), len(steady), *bounds, pair.forward, pair.backward)
                )
                terms += [*((column, 0) for column in pair.reads), *pair.change.items()]
                steady += pair.program.steady
            for i, members in enumerate(scheme.groups):
                groups.append((scheme.program.address(f"group {i}", lanes), len(terms), len(members)))
                terms += [(column, 0) for column in members]
            sizes = [scheme.rates, scheme.random_rates, scheme.random_edges, scheme.draws]
            sizes += [scheme.first_channel_state, len(scheme.system.variables)]
            function = scheme.program.address_if_needed("channels", lanes)
            kinds.append((function, *sizes, *spans, len(scheme.edges), len(scheme.reactions), len(scheme.groups)))
            own = np.flatnonzero(self.kind_of == index)
            distinct, which = self._constants(steady, own)
            first_constant[own] = width + len(steady) * which
            constants.append(distinct)
            width += constants[-1].shape[2]
        rows = {
            label + suffix: self._first_row[i] + column
            for i, suffix in (problem.system.places if problem.system.cable else {0: ""}).items()
            for column, label in enumerate(self.schemes[self.kind_of[i]].system.variables)
        }
        watched, visible = self._watched(rows), np.array([rows[label] for label in problem.system.variables], np.uint32)
        others = np.setdiff1d(np.arange(self.rows * bool(problem.system.events)), visible)
        table = np.concatenate([*constants, watched.constants(problem.parameter_sets, problem.middles)], axis=2)
        return Layout(
            compartments=_records(
                "row move constant kind",
                zip(self._first_row, self._first_move, first_constant, self.kind_of, strict=False),
            ),
            kinds=_records(
                "function rates random_rates random_edges draws first_channel_state variables "
                "first_edge first_reaction first_group edges reactions groups",
                kinds,
            ),
            edges=_records(" ".join([*Edge._fields, "skewed"]), edges),
            reactions=_records("function constant first_read first_change stop forward backward", reactions),
            terms=_records("column amount", terms),
            groups=_records("function first members", groups),
            populations=_records("first stop", self._populations()),
            constants=table,
            is_new=np.append(1, (table[1:] != table[:-1]).any(axis=(1, 2))),
            start=start,
            visible=visible,
            kept=np.append(visible, others).astype(np.uint32),
            averaged=watched.address_if_needed("averaged", lanes),
            breakpoints=watched.address_if_needed("breakpoints", lanes),
            first_watched_constant=width,
        )

    def rows_of(self, label: str, compartments: Ints) -> Ints:
        columns = np.array([scheme.system.variables.index(label) for scheme in self.schemes])
        return self._first_row[compartments] + columns[self.kind_of[compartments]]

    def passive_bands(self, voltage: str) -> Floats:
        """By path: the lowest and the highest voltage of each compartment, by turns."""
        problem, bands = self._problem, np.zeros((self._problem.paths, len(self.kind_of), 2))
        for path, (threshold, _) in enumerate(problem.spike_levels):
            for index, system in enumerate(scheme.system for scheme in self.schemes):
                own = np.flatnonzero(self.kind_of == index)
                state = {
                    label: self.layout.start[path, self._first_row[own] + i] for i, label in enumerate(system.variables)
                }
                start = self._values(path, own) | state | {"t": problem.middles[0]}
                bands[path, own] = passive_band(system, voltage, start, threshold, problem.rest, problem.longest_step)
        return bands.reshape(problem.paths, -1)

    def readers_of(self, label: str) -> Ints:
        """The compartments whose equations read the variable, and those at which outputs may."""
        kinds = [i for i, own in enumerate(self.schemes) if any(label in rate.names for rate in own.system.rates())]
        return np.union1d(np.flatnonzero(np.isin(self.kind_of, kinds)), [*self._problem.system.places] or [0])

    def _in_small_populations(self, kind: int, start: Floats) -> set[int]:
        """The columns of those channels, counted over all compartments of the kind."""
        system, rows, small = self.schemes[kind].system, self._first_row[:-1][self.kind_of == kind], set[int]()
        for channel in (channel for channel in system.channels if channel.stochastic):
            columns = system.variables.index(channel.states[0]) + np.arange(len(channel.states))
            if start[:, rows[:, None] + columns].sum(axis=(1, 2)).min() < _SMALL:
                small.update(columns.tolist())
        return small

    @property
    def most_channels(self) -> float:
        """In any one compartment."""
        ends = zip(self._first_row, self._first_row[1:], self.kind_of, strict=False)
        starts = (self.layout.start[:, row + self.schemes[kind].first_channel_state : stop] for row, stop, kind in ends)
        return max(float(start.sum(axis=1).max()) for start in starts)

    def _watched(self, rows: Mapping[str, int]) -> Program:
        names = [f"#{row}" for row in range(max(rows.values()) + 1)]
        for label, row in rows.items():
            names[row] = label
        code = self._problem.code
        self.marks = breakpoints(code.triggers, code.moves)[0]
        return Program(names, len(names), {"averaged": (self._problem.averaged, []), "breakpoints": (self.marks, [])})

    def _values(self, path: int, compartments: Any) -> dict[str, Any]:
        local = {label: values[compartments] for label, values in self._measures[path].items()}
        return {**self._problem.parameter_sets[path], **local}

    def _constants(self, steady: Sequence[Expr], compartments: Ints) -> tuple[Floats, Ints]:
        """The distinct sets of them, and each compartment's set. Sharing keeps more of a long cable in the cache."""
        times, paths = self._problem.middles[:, None], range(self._problem.paths)
        shape = len(times), len(compartments)
        tables = [tabulate(steady, self._values(path, compartments) | {"t": times}, shape) for path in paths]
        table, firsts = np.stack(tables, axis=1), dict[bytes, int]()
        alike = [firsts.setdefault(table[:, :, i].tobytes(), i) for i in range(len(compartments))]
        kept, which = np.unique(alike, return_inverse=True)
        return table.take(kept, axis=2).reshape(len(times), len(paths), len(kept) * len(steady)), which

    def _populations(self) -> Iterator[tuple[int, int]]:
        for row, kind in zip(self._first_row, self.kind_of, strict=False):
            system = self.schemes[kind].system
            for channel in system.channels:
                if channel.stochastic and channel.initial is None:
                    first = row + system.variables.index(channel.states[0])
                    yield first, first + len(channel.states)

    def _start(self, path: int) -> Floats:
        """Compartments that differ only in their numbers of channels share one equilibrium."""
        start = np.zeros(self.rows)
        for index, system in enumerate(scheme.system for scheme in self.schemes):
            scaled = [
                channel
                for channel in system.channels
                if channel.initial is None and channel.variables == channel.states
            ]
            formulas = [
                *system.initial.values(),
                *(share for channel in system.channels for share in channel.shares),
                *(step.rate for channel in system.channels for step in channel.transitions),
            ]
            formulas += [n for c in system.channels if c.initial is not None for n in (c.count, *c.initial.values())]
            local = [
                values for label, values in self._measures[path].items() if any(label in f.names for f in formulas)
            ]
            alike: dict[tuple[float, ...], list[int]] = defaultdict(list)
            for i in np.flatnonzero(self.kind_of == index).tolist():
                alike[tuple(values[i] for values in local)].append(i)
            for own in alike.values():
                means = np.tile(initial_law(system, self._values(path, own[0])).mean, (len(own), 1))
                counts = tabulate([channel.count for channel in scaled], self._values(path, own), (len(own),))
                for channel, count in zip(scaled, counts.T, strict=True):
                    first = system.variables.index(channel.states[0])
                    means[:, first : first + len(channel.states)] *= (count / count[0])[:, None]
                start[self._first_row[own, None] + np.arange(means.shape[1])] = means
        return start
