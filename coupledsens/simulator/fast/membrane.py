"""Recognising a membrane in a model's expressions.

A membrane has one continuous variable with dV/dt = drive - leak * V, where drive and leak are affine in
the counts, and each propensity is a constant times a count times a shape, a function of V alone.
Reactions with one shape form a kind. A "count" may be affine too, as in `alpha * (N - n)`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...compiler.memory import aligned
from ...compiler.program import Program
from ...model.algebra import affine, factors
from ...model.evaluate import Floats
from ...model.expression import ONE, ZERO, Expr, name, product
from ..problem import Problem, sparse
from ..run import Indices, Stoichiometry
from .limits import stays_countable, voltage_range
from .shape import Size, size

CELLS = 2048  # of the voltage range
DRIVE, LEAK, WEIGHTS = 0, 1, 4  # places among the sums; the counts follow the weights
_LANES = 4
_WIDEST_KIND = 8
_MOST_KINDS = 32


class Membrane(NamedTuple):
    """A membrane as the kernels see it. Kinds and members are padded to fill SIMD registers.

    The kernels keep a vector of sums that are affine in the state, and add a row of changes at each jump:
    the drive and the leak, each kind's weight (its propensity over its shape), and each member's count.
    """

    paths: Size
    kinds: Size
    members: Size
    sums: Size
    changed: Size
    reaction: Indices  # by kind and member; padding repeats a reaction with a coefficient of 0
    coefficient: Floats  # by epoch, path, kind and member
    stoichiometry: Stoichiometry
    sum_offset: Floats  # by epoch and path, like the next two
    sum_matrix: Floats
    sum_change: Floats
    table: Indices  # by epoch and path: which of the distinct sets of shapes applies
    lowest: float
    cell_width: float
    cells_per_unit: float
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
        return self.membrane.lowest + self.membrane.cell_width * np.arange(CELLS + 1, dtype=np.float64)


class _Factored(NamedTuple):
    coefficient: Expr
    amount: Expr  # the count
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


def analyse(problem: Problem, by_member: bool = False) -> Analysis | None:
    """The problem as a membrane, if it is one. `by_member` swaps the kind and member axes of its tables."""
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
    factored = [law for propensity in propensities if (law := _factor(problem, propensity, label))]
    wanted = [line.constant, -line.slopes[voltage], *(law.amount for law in factored)]
    forms = [form for expression in wanted if (form := affine(expression, species))]
    if len(forms) < 2 + len(propensities):
        return None
    # By epoch, path and form: the slope in each variable, then the constant.
    terms = [[*(form.slopes.get(x, ZERO) for x in (voltage, *species)), form.constant] for form in forms]
    linear = np.stack([problem.steady(row) for row in terms], axis=2)
    flow, counts = linear[:, :, :2], linear[:, :, 2:]
    coefficients = problem.steady([law.coefficient for law in factored])
    if not (np.isfinite(linear).all() and np.isfinite(coefficients).all() and (coefficients >= 0).all()):
        return None
    if not stays_countable(problem, counts):
        return None
    low, high = voltage_range(problem, flow, counts)
    shapes, reaction, is_member = _kinds([law.shape for law in factored], by_member)
    if not high - low < 1e9 or len(shapes) > _MOST_KINDS:
        return None

    coefficient = abs(coefficients[..., reaction]) * is_member
    counts = counts + 0.0  # turns -0 into 0: the kernels divide by these
    weights = (coefficient[..., None] * counts[:, :, reaction]).sum(axis=2 if by_member else 3)
    sums = np.concatenate([flow, 0 * flow, weights, counts[:, :, reaction.ravel()]], axis=2)
    program = Program([label], 1, {"shapes": (shapes, [])})
    constants = program.constants(problem.parameter_sets, problem.middles)
    flat = constants.reshape(len(problem.middles) * problem.paths, constants.shape[2])
    distinct, examples, table = np.unique(flat, axis=0, return_index=True, return_inverse=True)
    stoichiometry = sparse(problem.changes)
    margin = 0.01 * (high - low) or 1.0
    membrane = Membrane(
        paths=size(problem.paths),
        kinds=size(len(shapes)),
        members=size(reaction.size // len(shapes)),
        sums=size(sums.shape[2]),
        changed=size(stoichiometry.variable.shape[1]),
        reaction=reaction,
        coefficient=aligned(coefficient),
        stoichiometry=stoichiometry,
        sum_offset=sums[..., -1].copy(),
        sum_matrix=sums[..., :-1].copy(),
        sum_change=aligned(np.einsum("epjs,ks->epkj", sums[..., :-1], problem.changes)),
        table=table.reshape(constants.shape[:2]).astype(np.uint32),
        lowest=low - margin,
        cell_width=(high - low + 2 * margin) / CELLS,
        cells_per_unit=CELLS / (high - low + 2 * margin),
        averaged=problem.code.program.address("averaged"),
        constants=problem.constants,
    )
    values = [
        {**problem.parameter_sets[path], "t": problem.middles[epoch]}
        for epoch, path in (divmod(int(example), problem.paths) for example in examples)
    ]
    return Analysis(membrane, label, shapes, program, np.ascontiguousarray(distinct), values)


def _kinds(shapes: list[Expr], by_member: bool) -> tuple[list[Expr], Indices, NDArray[np.bool_]]:
    """Each kind's shape, its reactions, and which of those are not padding."""
    by_shape: dict[Expr, list[int]] = {}
    for k, shape in enumerate(shapes):
        by_shape.setdefault(shape, []).append(k)
    kinds = [list(part) for same in by_shape.values() for part in np.array_split(same, -(-len(same) // _WIDEST_KIND))]
    kinds += [[]] * (-len(kinds) % _LANES)
    width = max(map(len, kinds))
    width += 0 if by_member or width == 1 else -width % _LANES
    reaction = np.array([kind + [0] * (width - len(kind)) for kind in kinds], np.uint32)
    is_member = np.arange(width) < np.array([len(kind) for kind in kinds])[:, None]
    first = [shapes[kind[0]] if kind else ONE for kind in kinds]
    return (first, reaction.T.copy(), is_member.T) if by_member else (first, reaction, is_member)
