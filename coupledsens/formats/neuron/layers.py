"""Point processes as parts of a model. A layer holds at most one in each compartment, or several that add up."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from neuron import h

from ...model.algebra import affine
from ...model.evaluate import Floats, Ints
from ...model.expression import ONE, TIME, ZERO, Expr, apply, name, number, substitute, total
from ...model.schema import Document
from ...model.timing import Timing
from .fields import each_formula
from .interpreter import simplified
from .live import Variable
from .mechanism import DT, UNKNOWN
from .points import Points, in_parameters
from .sources import Link

CLOCK = "clock"
_MOST_EDGES = 8  # in time, each of which would end an epoch. With more, a variable keeps the time instead


class Part(NamedTuple):
    variables: dict[str, tuple[Expr, Expr]]
    currents: dict[str, tuple[str, Expr]]  # by the model's name: the name in the text, and the value in nA
    inputs: Document
    synapses: Document
    forced: dict[str, tuple[Variable | None, int, Floats]]  # each noise's variable and index, and its mean and sd


class Layers:
    def __init__(self, points: Points, links: Sequence[Link]) -> None:
        self.points, self._tree, self._fields = points, points.cell.tree, points.cell.fields
        equations, by_target = points.equations, dict[str, list[Link]]()
        for link in links:
            by_target.setdefault(link.target, []).append(link)
        self._links = [by_target.get(point.hname(), []) for point in points.members]
        self._formulas = [*equations.written.values(), *equations.slopes.values()]
        self._is_kicked = np.array([bool(own or points.reception.first_events) for own in self._links])
        self.kept = self._is_kicked | ~self._are_silent()
        self._edges = points.probe(edges)[self.kept] if (edges := self._fixed_edges()) else np.zeros(0)
        self._starts = {label: x for label, x in points.reception.starts.items() if self._explains(label, x)}
        equations.notes.extend(
            f"{label} of {points.label} starts at NEURON's number in each connection, and stays so when a parameter "
            "changes; what only the INITIAL of its NET_RECEIVE reads is no parameter"
            for label in points.reception.starts
            if label not in self._starts and any(self._links)
        )

    def _explains(self, argument: str, start: Expr) -> bool:
        """Whether each connection starts as the formula says."""
        arguments = self.points.reception.arguments
        if start.names & {UNKNOWN.name, DT.name, *arguments}:
            return False
        index, values = arguments.index(argument), self.points.probe([start])[:, 0]
        pairs = [(link.weights[index], x) for x, links in zip(values, self._links, strict=True) for link in links]
        return all(math.isclose(*pair, rel_tol=1e-7) for pair in pairs)

    def _fixed_edges(self) -> list[Expr]:
        return Timing(self._formulas, ["V", *self.points.starts, *self.points.cell.ions.live]).edges

    @property
    def first_action(self) -> float:
        """When one of them first does something."""
        own = self.points.reception.first_events
        times = [*self._edges.ravel(), *(self.points.probe([e["delay"] for e in own]).ravel() if own else ())]
        times += [link.first for links in self._links for link in links]
        return min((time for time in times if time >= 0), default=np.inf)

    @property
    def soonest(self) -> Ints:
        """Their compartments, by when an event first reaches each."""
        firsts = np.array([min((link.first for link in own), default=0.0) for own in self._links])
        return self.points.compartments[[i for i in np.argsort(firsts, kind="stable") if self.kept[i]]]

    def _are_silent(self) -> Any:
        """Whether each passes no current, and stays so until an event reaches it."""
        points, found = self.points, dict[tuple[float, ...], bool]()
        formulas = [substitute(formula, points.starts) for formula in self._formulas]
        read = sorted({key for formula in formulas for key in formula.names if key[0] in "@#"})
        is_played = np.any(
            [np.zeros(len(points.members), bool), *(w for key in read if key[0] == "@" for w, _ in points.plays(key))],
            0,
        )
        rows = [tuple(row) for row in points.probe([ZERO, *map(name, read)])]
        for row in set(rows):
            values = {key: number(x) for key, x in zip(read, row[1:], strict=True) if not self._fields.is_played(key)}
            found[row] = all(simplified(substitute(formula, values)) is ZERO for formula in formulas)
        return np.array([found[row] for row in rows]) & ~is_played & (not points.equations.noises)

    def _slots(self) -> list[dict[int, list[int]]]:
        """For each layer, the point processes in each compartment."""
        points, states = self.points, [name(symbol) for symbol in self.points.equations.states]
        lines = [affine(formula, states) for formula in self._formulas]
        is_linear = all(line and line.constant is ZERO for line in lines) and points.reception.only_adds
        self._adds_up = is_linear and bool(states) and not points.probe([*points.starts.values()]).any()
        read = sorted(
            {key for formula in (*self._formulas, *points.starts.values()) for key in formula.names if key[0] == "@"}
        )
        marks = [*(points.values[key] for key in read), *(where for key in read for where, _ in points.plays(key))]
        layers, depth, slots = list[dict[int, list[int]]](), Counter[int](), dict[object, list[int]]()
        for i in np.flatnonzero(self.kept):
            compartment = 0 if points.equations.noises else int(points.compartments[i])  # a noise needs its own layer
            is_alone = points.equations.noises or (self._is_kicked[i] and not self._adds_up)
            key = i if is_alone else (compartment, *(own[i] for own in marks))
            if key not in slots:
                layers += [{}] * (depth[compartment] == len(layers))
                slots[key] = layers[depth[compartment]][int(points.compartments[i])] = []
                depth[compartment] += 1
            slots[key].append(int(i))
        return layers

    def parts(self) -> list[Part]:
        return [self._part(slots, f"_{index + 1}" * bool(index)) for index, slots in enumerate(self._slots())]

    def _part(self, slots: dict[int, list[int]], suffix: str) -> Part:
        points, equations, size, label = (
            self.points,
            self.points.equations,
            len(self._tree.segments),
            self.points.label + suffix,
        )
        hosts = np.isin(np.arange(size), points.compartments[self.kept])
        chosen, copies = np.full(size, next(iter(slots.values()))[0]), np.zeros(size)
        for compartment, members in slots.items():
            chosen[compartment], copies[compartment] = members[0], 1 if self._adds_up else len(members)
        renamed = {symbol: name(symbol + suffix) for symbol in points.starts}
        renamed |= {TIME.name: name(CLOCK)} if len(np.unique(self._edges)) > _MOST_EDGES else {}

        def by_compartment(what: str, values: Floats) -> Expr:
            return self._fields.numbers(f"{what}_{label}", np.where(hosts, values, np.nan), wanted="")

        def placed(formula: Expr) -> Expr:
            return substitute(points.spread(formula, self.kept, chosen, by_compartment), renamed)

        def only_here(formula: Expr) -> Expr:
            return apply("where", self._tree.place(points.label, hosts), placed(formula), ZERO)

        inputs, forced = {}, {}
        for symbol, noise in equations.noises.items():
            shape = {
                "mean": noise.mean,
                "sd": noise.sd,
                "time_constant": noise.time_constant,
                "initial": points.starts[symbol],
            }
            entry = {
                key: self._fields.at_the_start(points.spread(x, self.kept, chosen[:1], _uniform))
                for key, x in shape.items()
            }
            inputs[symbol + suffix] = {"kind": "ornstein-uhlenbeck", **entry} | (
                {"resolution": h.dt} if noise.time_constant is ZERO else {}
            )
            forced[symbol + suffix] = (
                points.live(noise.variable),
                int(chosen[0]),
                points.probe([noise.mean, noise.sd])[chosen[0]],
            )
        variables = {
            s + suffix: (only_here(points.starts[s]), only_here(slope)) for s, slope in equations.slopes.items()
        }
        variables |= {CLOCK: (ZERO, ONE)} if TIME.name in renamed else {}
        currents = {
            f"{own}_{label}": (own, by_compartment("copies", copies) * only_here(x))
            for own, x in equations.written.items()
        }
        kicked = np.array([i for members in slots.values() for i in members if self._is_kicked[i]], int)
        synapses = {f"{label}_events": self._synapses(kicked, suffix)} if len(kicked) and points.reception.kicks else {}
        return Part(variables, currents, inputs, synapses, forced)

    def _synapses(self, members: Ints, suffix: str) -> Document:
        points, own = self.points, self.points.reception
        links = [(synapse, link) for synapse, i in enumerate(members) for link in self._links[i]]
        by_synapse, by_link = dict[str, Floats](), dict[str, Floats]()

        def namer(table: dict[str, Floats]) -> Callable[[str, Floats], Expr]:
            def numbers(what: str, values: Floats) -> Expr:
                if not len(values) or not np.ptp(values):
                    return number(values[0] if len(values) else 0)
                table[label := f"own_{what}".replace("[", "_").replace("]", "")] = values
                return name(label)

            return numbers

        def of_links(what: str, unit: str, value: Callable[[Link], float]) -> Expr:
            everyone = [link for own in self._links for link in own]
            terms = in_parameters(
                lambda k, x: self._fields.add(k, x, unit), f"{what}_{points.label}", np.array([*map(value, everyone)])
            )
            chosen = _positions(everyone, [link for _, link in links])
            return total(x * namer(by_link)(f"{what}_{i}", shares[chosen]) for i, (x, shares) in enumerate(terms))

        arguments = {
            label: points.spread(self._starts[label], self.kept, members, namer(by_synapse))
            if label in self._starts
            else namer(by_link)(label, np.array([link.weights[index] for _, link in links]))
            if index
            else of_links("weight", "", lambda link: link.weights[0])
            for index, label in enumerate(own.arguments)
        }
        renamed = {symbol: name(symbol + suffix) for symbol in points.starts}
        renamed |= {label: start for label, start in arguments.items() if label not in own.updates}
        entry: Document = {
            "memory": own.memory,
            "connection_memory": {label: start for label, start in arguments.items() if label in own.updates},
            "on_event": own.updates | {symbol + suffix: new for symbol, new in own.kicks.items()},
            "send": own.sends,
            "first_events": own.first_events,
        }
        entry = each_formula(
            entry, lambda x: substitute(points.spread(x, self.kept, members, namer(by_synapse)), renamed)
        )
        entry |= (
            {"delay": of_links("delay", "ms", lambda link: link.delay)} if any(link.delay for _, link in links) else {}
        )
        entry["values"] = {label: values.tolist() for label, values in by_synapse.items()}
        entry["connections"] = [
            {"synapse": synapse, "input": link.input, "train": link.train}
            | ({"values": {label: float(values[i]) for label, values in by_link.items()}} if by_link else {})
            for i, (synapse, link) in enumerate(links)
        ]
        sites = [self._tree.places[points.compartments[i]] for i in members]
        entry |= {"count": len(members)} if self._tree.is_single else {"sites": sites}
        return {key: content for key, content in entry.items() if isinstance(content, Expr) or content}


def _uniform(_: str, values: Floats) -> Expr:
    return number(values[0])


def _positions(everyone: Sequence[Link], some: Sequence[Link]) -> list[int]:
    places = {id(link): index for index, link in enumerate(everyone)}
    return [places[id(link)] for link in some]
