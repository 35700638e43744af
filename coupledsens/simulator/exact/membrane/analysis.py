"""Recognising a membrane in a model's expressions.

A membrane has one continuous variable with dV/dt = drive - leak * V + a sum of strength * curve(V), where
drive, leak and the strengths are affine in the counts. Most have no curves; an instantaneous gate makes one.
Each propensity is a constant times a count times a gating, a function of V alone. Reactions with one gating
form a kind. A "count" may be affine too, as in `alpha * (N - n)`.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coupledsens.compiler.memory import aligned
from coupledsens.compiler.program import Program
from coupledsens.compiler.values import Fixed
from coupledsens.model.algebra import affine, factors
from coupledsens.model.evaluate import Floats, tabulate
from coupledsens.model.expression import ONE, ZERO, Expr, name, product, total

from ...batch import Indices, Stoichiometry
from ...engine import Unsuited
from ...problem import Problem
from .guarantees import barriers, stays_countable, voltage_range
from .sums import LANES, packed

BINS = 2048  # of the voltage range
_WIDEST_KIND = 8
_MOST_KINDS, _MOST_CURVES, _MOST_CURVED_TABLES = 32, 8, 64


class Membrane(NamedTuple):
    """A membrane as the kernels see it. Kinds and members are padded to fill SIMD registers.

    The kernels keep a vector of sums that are affine in the state, and add a row of changes at each jump.
    `sums.py` names its parts.
    """

    paths: Fixed
    kinds: Fixed
    members: Fixed
    curves: Fixed
    sums: Fixed
    changed: Fixed
    reaction: Indices  # by kind and member; padding repeats a reaction with a coefficient of 0
    coefficient: Floats  # by epoch, path, kind and member
    stoichiometry: Stoichiometry
    sum_offset: Floats  # by epoch and path, like the next two
    sum_matrix: Floats
    sum_change: Floats
    table: Indices  # by epoch and path: which of the distinct sets of gatings and curves applies
    lowest: float
    bin_width: float
    bins_per_unit: float
    averaged: int
    constants: Floats


@dataclass(frozen=True)
class Analysis:
    membrane: Membrane
    voltage: str
    line: tuple[Expr, ...]  # the drive and the leak
    laws: list[_Factored]  # by reaction
    gatings: list[Expr]
    curves: list[Expr]
    program: Program  # computes the gatings from the voltage
    gating_constants: Floats  # by table
    table_values: list[dict[str, float]]  # by table: the parameters and a time

    @property
    def edges(self) -> Floats:
        return self.membrane.lowest + self.membrane.bin_width * np.arange(BINS + 1, dtype=np.float64)


class _Factored(NamedTuple):
    coefficient: Expr
    amount: Expr  # the count
    gating: Expr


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


def _split_flow(derivative: Expr, voltage: Expr, species: list[Expr]) -> tuple[list[Expr], list[Expr]] | None:
    """The drive, the leak and the strengths; and the curves."""
    strengths: dict[Expr, Expr] = {}
    line = affine(derivative, [voltage])
    if line is None and (form := affine(derivative, species)):
        for amount, term in [(ONE, form.constant), *form.slopes.items()]:
            strengths[term] = strengths.get(term, ZERO) + amount
        straight = [strengths.pop(term) * term for term in list(strengths) if affine(term, [voltage])]
        line = affine(total(straight), [voltage])
    if line is None or not (line.slopes or strengths) or len(strengths) > _MOST_CURVES:
        return None
    return [line.constant, -line.slopes.get(voltage, ZERO), *strengths.values()], list(strengths)


@functools.lru_cache(maxsize=2)  # one engine after another may ask
def analyse(problem: Problem, by_member: bool = False) -> Analysis:
    """The problem as a membrane. `by_member` swaps the kind and member axes of its tables."""
    system, timing = problem.system, problem.code.timing
    if len(system.derivatives) != 1 or system.events or not system.reactions or problem.spike_variable > 0:
        raise Unsuited("the model is not one spiking variable with jumps and no events")
    [(label, derivative)] = system.derivatives.items()
    voltage, species = name(label), [name(count) for count in system.species]
    propensities = [reaction.propensity for reaction in system.reactions]
    if any(node in timing.timed for node in (derivative, *propensities, *problem.averaged)):
        raise Unsuited("an input varies smoothly with time")
    split = _split_flow(derivative, voltage, species)
    if split is None or not all(affine(mean, [voltage]) for mean in problem.averaged):
        raise Unsuited(f"the derivative of {label}, or an averaged expression, is too far from linear")
    pulls, curves = split
    factored = [law for propensity in propensities if (law := _factor(problem, propensity, label))]
    wanted = [*pulls, *(law.amount for law in factored)]
    forms = [form for expression in wanted if (form := affine(expression, species))]
    if len(forms) < len(pulls) + len(propensities):
        raise Unsuited(f"a propensity is not a count times a function of {label}")
    # By epoch, path and form: the slope in each variable, then the constant.
    terms = [[*(form.slopes.get(x, ZERO) for x in (voltage, *species)), form.constant] for form in forms]
    linear = np.stack([problem.steady(row) for row in terms], axis=2)
    flow, counts = np.split(linear, [len(pulls)], axis=2)
    coefficients = problem.steady([law.coefficient for law in factored])
    if not (np.isfinite(linear).all() and np.isfinite(coefficients).all() and (coefficients >= 0).all()):
        raise Unsuited("a rate constant is negative or not finite")
    if not stays_countable(problem, counts):
        raise Unsuited("a count might turn negative")
    gatings, reaction, is_member = _kinds([law.gating for law in factored], by_member)
    program = Program([label], 1, {"gatings": (gatings, []), "curves": (curves, [])})
    constants, table, values = _tables(problem, program)
    if len(gatings) > _MOST_KINDS or (curves and len(values) > _MOST_CURVED_TABLES):
        raise Unsuited("the model has too many distinct rate functions")

    def pulled_by(own: int, voltages: Floats) -> Floats:
        return tabulate([ONE, -voltage, *curves], values[own] | {label: voltages}, voltages.shape)

    low, high = barriers(problem, flow, counts, table, pulled_by) if curves else voltage_range(problem, flow, counts)
    if not 0 < high - low < 1e7 * problem.magnitudes[0]:
        raise Unsuited(f"{label} has no provable bounds")

    coefficient = abs(coefficients[..., reaction]) * is_member
    counts = counts + 0.0  # turns -0 into 0: the kernels divide by these
    weights = (coefficient[..., None] * counts[:, :, reaction]).sum(axis=2 if by_member else 3)
    sums = packed(flow[:, :, :2], weights, counts[:, :, reaction.ravel()], flow[:, :, 2:])
    stoichiometry = problem.stoichiometry
    margin = 0.01 * (high - low)
    membrane = Membrane(
        paths=Fixed(problem.paths),
        kinds=Fixed(len(gatings)),
        members=Fixed(reaction.size // len(gatings)),
        curves=Fixed(len(curves)),
        sums=Fixed(sums.shape[2]),
        changed=Fixed(stoichiometry.variable.shape[1]),
        reaction=reaction,
        coefficient=aligned(coefficient),
        stoichiometry=stoichiometry,
        sum_offset=sums[..., -1].copy(),
        sum_matrix=sums[..., :-1].copy(),
        sum_change=aligned(np.einsum("epjs,ks->epkj", sums[..., :-1], problem.changes)),
        table=table,
        lowest=low - margin,
        bin_width=(high - low + 2 * margin) / BINS,
        bins_per_unit=BINS / (high - low + 2 * margin),
        averaged=problem.code.program.address_if_needed("averaged"),
        constants=problem.constants,
    )
    return Analysis(membrane, label, tuple(pulls[:2]), factored, gatings, curves, program, constants, values)


def _tables(problem: Problem, program: Program) -> tuple[Floats, Indices, list[dict[str, float]]]:
    """The program's distinct sets of constants, the one for each epoch and path, and values that give each."""
    constants = program.constants(problem.parameter_sets, problem.middles)
    flat = constants.reshape(len(problem.middles) * problem.paths, constants.shape[2])
    distinct, examples, table = np.unique(flat, axis=0, return_index=True, return_inverse=True)
    values = [
        {**problem.parameter_sets[path], "t": problem.middles[epoch]}
        for epoch, path in (divmod(int(example), problem.paths) for example in examples)
    ]
    return np.ascontiguousarray(distinct), table.reshape(constants.shape[:2]).astype(np.uint32), values


def _kinds(gatings: list[Expr], by_member: bool) -> tuple[list[Expr], Indices, NDArray[np.bool_]]:
    """Each kind's gating, its reactions, and which of those are not padding."""
    by_gating: dict[Expr, list[int]] = {}
    for k, gating in enumerate(gatings):
        by_gating.setdefault(gating, []).append(k)
    kinds = [list(part) for same in by_gating.values() for part in np.array_split(same, -(-len(same) // _WIDEST_KIND))]
    kinds += [[]] * (-len(kinds) % LANES)
    width = max(map(len, kinds))
    width += 0 if by_member or width == 1 else -width % LANES
    reaction = np.array([kind + [0] * (width - len(kind)) for kind in kinds], np.uint32)
    is_member = np.arange(width) < np.array([len(kind) for kind in kinds])[:, None]
    first = [gatings[kind[0]] if kind else ONE for kind in kinds]
    return (first, reaction.T.copy(), is_member.T) if by_member else (first, reaction, is_member)
