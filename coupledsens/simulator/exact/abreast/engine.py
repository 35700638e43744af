"""Which problems run abreast, and their tables."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from coupledsens.compiler.memory import aligned, lane_array, scratch
from coupledsens.compiler.program import Program
from coupledsens.compiler.values import Fixed
from coupledsens.model.evaluate import Floats
from coupledsens.model.expression import Expr, name

from ...batch import Batch
from ...clocks import Law
from ...engine import Engine, Unsuited
from ...problem import Problem
from ..membrane.analysis import BINS, Analysis, analyse
from ..membrane.cubics import gating_tables
from ..membrane.thinning import enclosure_of
from .block import CHOSEN, CURSOR, HEIGHT, HELD, JUMPS, LEAK, Block, Kinds
from .jumps import run_abreast

LANES = 8
_MOST_REACTIONS = 48  # each is computed at every jump
_MOST_SLACK, _MOST_FOLDS = 1.25, 150  # beyond these, the bound is too loose; the second is over the voltage's range

Formulas = tuple[Expr, ...]


@functools.lru_cache(maxsize=64)
def _program(variables: tuple[str, ...], line: Formulas, rates: Formulas, gatings: Formulas) -> Program:
    return Program(variables, 1, {"rates": (line, rates), "gatings": (gatings, [])})


class Abreast(Engine):
    name, laws, full_batch = "abreast", tuple(Law), LANES

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        system, self._own_clocks = problem.system, problem.clocks._law is Law.REACTION_CLOCKS
        if problem.numerics.is_lone:
            raise Unsuited("one replicate would leave its lanes idle")
        if not 0 < len(system.reactions) <= _MOST_REACTIONS or system.events or problem.follows_levels:
            raise Unsuited("the model has events or many reactions, or an output follows a level")
        self._program, self._gatings, self._slack, self._steepness = problem.code.program, 0, 1.0, 0.0
        self._kinds: Callable[..., Kinds] | None = None
        self._kind_count = 0
        if system.derivatives or problem.code.moves_between_jumps:
            if problem.controls.size or problem.averaged:
                raise Unsuited("it takes no averages or control variates of a membrane")
            (self._thin if problem.clocks._law in (Law.ANY, Law.SPLIT) else self._integrate)(analyse(problem))
        elif problem.spike_variable >= 0:
            raise Unsuited("it finds no spikes of a count")
        self._constants = self._program.constants(problem.parameter_sets, problem.middles)
        each = 0.1 + 0.006 * len(system.reactions) * (1 + self._own_clocks + bool(problem.controls.size))
        self.iteration_cost = problem.paths * (each + 0.04 * (self._gatings + self._kind_count))

    def _integrate(self, analysis: Analysis) -> None:
        gatings, membrane = list(dict.fromkeys(law.gating for law in analysis.laws)), analysis.membrane
        cubics, steepness, longest, short = gating_tables(analysis, gatings, self.problem.numerics.tolerance)
        of = np.array([gatings.index(law.gating) for law in analysis.laws], np.uint32)
        self._kinds = functools.partial(
            Kinds,
            Fixed(len(gatings)),
            of,
            np.argsort(of, kind="stable").astype(np.uint32),
            np.append(0, np.bincount(of).cumsum()).astype(np.uint32),
            aligned(cubics.swapaxes(2, 3).reshape(-1, 4 * len(gatings))),
            membrane.table[:, 0].copy(),
            BINS,
            membrane.lowest,
            membrane.bins_per_unit,
            steepness,
            longest,
            short,
        )
        weights = tuple(law.coefficient * law.amount for law in analysis.laws)
        self._program, self._kind_count = (
            _program(self.problem.system.variables, analysis.line, weights, ()),
            len(gatings),
        )

    def _thin(self, analysis: Analysis) -> None:
        problem = self.problem
        if analysis.curves:
            raise Unsuited(f"the derivative of {analysis.voltage} is not linear in it")
        with np.errstate(all="ignore"):
            low, high = np.log(enclosure_of(analysis)).transpose(2, 0, 1, 3)
            step = abs(np.diff(high, axis=1)).max()
            self._slack = float(np.exp((high - low).max() + step))
        self._steepness = float(step / analysis.membrane.bin_width)
        if not (self._slack < _MOST_SLACK and step * high.shape[1] < _MOST_FOLDS):
            raise Unsuited("a rate reaches 0, or is too steep")
        gatings = {law.gating: name(f"#{i}") for i, law in enumerate(analysis.laws)}
        rates = tuple(law.coefficient * law.amount * gatings[law.gating] for law in analysis.laws)
        variables = (*problem.system.variables, *(own.name for own in gatings.values()))
        self._program, self._gatings = _program(variables, analysis.line, rates, tuple(gatings)), len(gatings)

    def simulate(self, batch: Batch) -> float:
        problem, paths, reactions = self.problem, batch.paths, len(self.problem.system.reactions)
        clocks, averaged = reactions if self._own_clocks else 1, len(problem.averaged)

        def by_path(width: int) -> Floats:
            return lane_array((paths, width), LANES)

        block = Block(
            batch=batch,
            lanes=Fixed(LANES),
            paths=Fixed(paths),
            changed=Fixed(problem.stoichiometry.variable.shape[1]),
            own_clocks=Fixed(self._own_clocks),
            stoichiometry=problem.stoichiometry,
            rates=self._program.address("rates", LANES),
            gatings=self._program.address("gatings", LANES) if self._gatings else 0,
            membrane=Fixed(self._gatings + self._kind_count > 0),
            kinds=self._kinds
            and self._kinds(*(lane_array((self._kind_count, rows), LANES) for rows in (4, CHOSEN + 1))),
            thins=Fixed(self._gatings > 0),
            slack=self._slack,
            steepness=self._steepness,
            table=self._constants,
            cursors=scratch(LANES, CURSOR),
            replicates=scratch(2, np.int64),
            clock=lane_array((HEIGHT + 1,), LANES),
            state=by_path(batch.state.shape[1] + self._gatings),
            constants=by_path(self._constants.shape[2]),
            flow=by_path(max(averaged, LEAK + 1)),
            propensity=by_path(reactions),
            tally=by_path(JUMPS + 1),
            integrals=by_path(averaged),
            pending=by_path(batch.martingales.pending.shape[1]),
            remaining=lane_array((clocks,), LANES),
            counters=lane_array((clocks + 1,), LANES, np.int64),
        )
        block.clock[HELD] = -1
        return run_abreast(block)
