"""Recognising a membrane in a model's expressions.

A membrane has one continuous variable with dV/dt = drive - leak * V, where drive and leak are affine in
the counts, and each propensity is a constant times a count times a shape, a function of V alone.
Reactions with one shape form a kind. A "count" may be affine too, as in `alpha * (N - n)`: the kernels
keep a slot for each species, each such form, and the number 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...compiler.program import Program
from ...model.algebra import Affine, affine, factors
from ...model.evaluate import Floats
from ...model.expression import ONE, ZERO, Expr, name, product, walk
from ..problem import Problem, sparse
from ..run import Indices, Stoichiometry
from .shape import Size, size

CELLS = 2048  # of the voltage range
_WIDEST_KIND = 8
_MOST_KINDS = 48
_UNBOUNDED = 1e100


class Membrane(NamedTuple):
    """A membrane as the kernels see it. The sums are each kind's weight, then the drive, then the leak."""

    paths: Size
    kinds: Size
    members: Size
    changed: Size
    reaction: Indices  # by kind and member; short kinds repeat a member with a coefficient of 0
    source: Indices  # the slot that a member's propensity is proportional to
    coefficient: Floats  # by epoch, path, kind and member
    stoichiometry: Stoichiometry  # of the slots
    slot_matrix: Floats  # slots = slot_offset + slot_matrix @ state
    slot_offset: Floats
    sum_matrix: Floats  # sums = sum_matrix @ slots, by epoch and path
    sum_change: Floats  # by epoch, path and reaction
    table: Indices  # by epoch and path: which of the distinct sets of shapes applies
    lowest: float
    cell_width: float
    averaged: int
    constants: Floats


@dataclass(frozen=True)
class Analysis:
    membrane: Membrane
    voltage: str
    shapes: list[Expr]
    program: Program  # computes the shapes from the voltage
    shape_constants: Floats  # by table
    table_values: list[dict[str, float]]  # by table: the parameters and a time

    @property
    def edges(self) -> Floats:
        return self.membrane.lowest + self.membrane.cell_width * np.arange(CELLS + 1)


class _Factored(NamedTuple):
    coefficient: Expr
    count: Expr
    shape: Expr


def _factor(problem: Problem, propensity: Expr, voltage: str) -> _Factored | None:
    species = set(problem.system.species)
    above, below = factors(propensity)
    counts = [factor for factor in above if factor.names & species]
    if len(counts) > 1 or any(factor.names & species for factor in below):
        return None
    if counts and voltage in counts[0].names:
        return None
    above = [factor for factor in above if factor not in counts]

    def part(with_voltage: bool) -> Expr:
        top, bottom = ([f for f in side if (voltage in f.names) == with_voltage] for side in (above, below))
        return product(top) / product(bottom)

    return _Factored(part(False), counts[0] if counts else ONE, part(True))


def analyse(problem: Problem) -> Analysis | None:
    system, timing = problem.system, problem.code.timing
    if len(system.derivatives) != 1 or system.events or not system.reactions or problem.spike_variable > 0:
        return None
    [(label, derivative)] = system.derivatives.items()
    voltage, species = name(label), [name(count) for count in system.species]
    propensities = [reaction.propensity for reaction in system.reactions]
    if any(node in timing.timed for node in (derivative, *propensities, *problem.averaged)):
        return None
    line = affine(derivative, [voltage])
    if line is None or not line.slopes or not all(affine(mean, [voltage]) for mean in problem.averaged):
        return None
    drive, leak = affine(line.constant, species), affine(-line.slopes[voltage], species)
    factored = [law for propensity in propensities if (law := _factor(problem, propensity, label))]
    if drive is None or leak is None or len(factored) < len(propensities):
        return None
    slots = list(dict.fromkeys([voltage, *species, ONE, *(law.count for law in factored)]))
    forms = [form for slot in slots if (form := affine(slot, [voltage, *species]))]
    if len(forms) < len(slots) or any(slope.op != "number" for form in forms for slope in form.slopes.values()):
        return None
    if any(node.name == "t" for node in walk(form.constant for form in forms)):
        return None
    return _assemble(problem, factored, slots, forms, drive, leak)


def _assemble(
    problem: Problem, factored: list[_Factored], slots: list[Expr], forms: list[Affine], drive: Affine, leak: Affine
) -> Analysis | None:
    variables = slots[: len(problem.system.variables)]
    by_shape: dict[Expr, list[int]] = {}
    for k, law in enumerate(factored):
        by_shape.setdefault(law.shape, []).append(k)
    kinds = [list(part) for same in by_shape.values() for part in np.array_split(same, -(-len(same) // _WIDEST_KIND))]
    width = max(map(len, kinds))
    reaction = np.array([kind + kind[:1] * (width - len(kind)) for kind in kinds], np.uint32)
    is_member = np.arange(width) < np.array([len(kind) for kind in kinds])[:, None]
    source = np.array([slots.index(law.count) for law in factored], np.uint32)[reaction]
    coefficient = np.ascontiguousarray(problem.steady([law.coefficient for law in factored])[..., reaction] * is_member)

    sum_matrix = np.zeros((*coefficient.shape[:2], len(kinds) + 2, len(slots)))
    for kind, member in np.argwhere(is_member):
        sum_matrix[..., kind, source[kind, member]] += coefficient[..., kind, member]
    for row, form in ((-2, drive), (-1, leak)):
        terms = [form.constant if slot is ONE else form.slopes.get(slot, ZERO) for slot in slots]
        sum_matrix[..., row, :] = problem.steady(terms)
    slot_matrix = np.array([[form.slopes.get(x, ZERO).value for x in variables] for form in forms])
    slot_offset = np.ascontiguousarray(problem.steady([form.constant for form in forms])[0])
    slot_changes = problem.changes @ slot_matrix.T
    if len(kinds) > _MOST_KINDS or not (np.isfinite(sum_matrix).all() and (coefficient >= 0).all()):
        return None
    if not _stays_whole_and_positive(problem, slot_matrix, slot_offset, slot_changes, [slots.index(f.count) for f in factored]):
        return None
    low, high = _voltage_range(problem, sum_matrix, slot_matrix, slot_offset)
    if not high - low < 1e9:
        return None

    shapes = [factored[kind[0]].shape for kind in kinds]
    program = Program([variables[0].name], 1, {"shapes": (shapes, [])})
    constants = program.constants(problem.parameter_sets, problem.middles)
    flat = constants.reshape(len(problem.middles) * problem.paths, constants.shape[2])
    distinct, examples, table = np.unique(flat, axis=0, return_index=True, return_inverse=True)
    stoichiometry = sparse(slot_changes)
    margin = 0.01 * (high - low) or 1.0
    membrane = Membrane(
        paths=size(problem.paths),
        kinds=size(len(kinds)),
        members=size(width),
        changed=size(stoichiometry.index.shape[1]),
        reaction=reaction,
        source=source,
        coefficient=coefficient,
        stoichiometry=stoichiometry,
        slot_matrix=slot_matrix,
        slot_offset=slot_offset,
        sum_matrix=sum_matrix,
        sum_change=np.ascontiguousarray(np.einsum("epjs,ks->epkj", sum_matrix, slot_changes)),
        table=table.reshape(constants.shape[:2]).astype(np.uint32),
        lowest=low - margin,
        cell_width=(high - low + 2 * margin) / CELLS,
        averaged=problem.code.program.address("averaged"),
        constants=problem.constants,
    )
    values = [
        {**problem.parameter_sets[path], "t": problem.middles[epoch]}
        for epoch, path in (divmod(int(example), problem.paths) for example in examples)
    ]
    return Analysis(membrane, variables[0].name, shapes, program, np.ascontiguousarray(distinct), values)


def _stays_whole_and_positive(
    problem: Problem, slot_matrix: Floats, slot_offset: Floats, slot_changes: Floats, sources: list[int]
) -> bool:
    """True if a reaction lowers no slot but its own source, by 1. Then the kernels need not check."""
    lowered = np.minimum(slot_changes, 0)
    lowered[np.arange(len(sources)), sources] += 1
    start = slot_offset + np.array([start.mean for start in problem.starts]) @ slot_matrix.T
    random = any(start.populations for start in problem.starts)
    plain = len(slot_matrix) == slot_matrix.shape[1] + 1
    whole = not (slot_offset % 1).any() and not (slot_matrix % 1).any()
    return bool((lowered >= 0).all() and whole and (start[:, 1:] >= 0).all() and (plain or not random or _own(problem, slot_matrix)))


def _own(problem: Problem, slot_matrix: Floats) -> bool:
    """Whether the affine slots leave alone the channels that start at random."""
    extra = slot_matrix[slot_matrix.shape[1] :]
    populations = problem.starts[0].populations
    return not any(extra[:, p.first : p.first + len(p.probabilities)].any() for p in populations)


def _voltage_range(problem: Problem, sum_matrix: Floats, slot_matrix: Floats, slot_offset: Floats) -> tuple[float, float]:
    """An interval that V cannot leave: it holds the start and every resting level drive / leak."""
    variables = slot_matrix.shape[1]
    levels = [start.mean[0] for start in problem.starts]
    for path, start in enumerate(problem.starts):
        largest = np.append(_largest_counts(problem, start.mean, slot_matrix, slot_offset[path]), 0.0)
        for drive, leak in np.unique(sum_matrix[:, path, -2:, : variables + 1], axis=0):
            if leak[variables] + np.minimum(leak, 0) @ largest <= 0:
                return -math.inf, math.inf
            for sign in (-1, 1):  # Dinkelbach's iteration finds the extreme of a ratio over a box
                level = drive[variables] / leak[variables]
                for _ in range(2 * variables + 2):
                    counts = np.where(sign * (drive - level * leak) > 0, largest, 0.0)
                    counts[variables] = 1.0
                    level = sign * max(sign * level, sign * (drive @ counts) / (leak @ counts))
                levels.append(level)
    return min(levels), max(levels)


def _largest_counts(problem: Problem, start: Floats, slot_matrix: Floats, slot_offset: Floats) -> Floats:
    """Upper bounds from conserved totals, and from slots like N - n, which never go negative."""
    largest = np.full(len(start), _UNBOUNDED)
    largest[0] = 0.0
    family = np.arange(len(start))
    for change in problem.changes:
        touched = family[change != 0]
        family[np.isin(family, touched)] = touched.min(initial=len(start))
    for label in np.unique(family[1:]):
        if (problem.changes[:, family == label].sum(axis=1) <= 0).all():
            largest[family == label] = start[family == label].sum()
    for slopes, offset in zip(slot_matrix, slot_offset, strict=True):
        if (slopes <= 0).all():
            largest[slopes < 0] = np.minimum(largest[slopes < 0], offset / -slopes[slopes < 0])
    return largest
