"""What a standard error does not show: jumps that no replicate has met yet, and stairs or gaps within a step."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..couplers import Coupler
from ..functionals import ISICV, Functional, ISIMean, ISIVariance
from ..functionals.spikes import FirstSpikeTime
from ..functionals.stationary import Stationary
from ..model.dependence import influenced
from ..model.system import System
from ..replicates.experiment import Experiment
from ..replicates.samples import Samples
from .readings import Reading
from .statistics import interval
from .stencils import Stencil

FEW_DIFFERENCES = 10  # replicates; with fewer, their scatter is no guide to the next
_FEW_WITH_CONTROLS = 30  # control variates are fitted to the same few, and can match them by chance
_UNSEEN_JUMPS = 1.5  # as a standard error, so that a 95% interval has room for three
_MOST_SPIKES_IN_STAIRS = 30  # with more, one interval hardly moves a path's statistics
_BLURRED = 0.3  # from this variance of the spike count on, the noise has smoothed the stairs away


def reads_first_spikes(functional: Functional) -> bool:
    return all(isinstance(part, FirstSpikeTime) or part._first_spikes for part in functional._parts)


def fades(functional: Functional, coupler: Coupler) -> bool:
    """Whether the output weighs a spike in smoothly as it enters the window."""
    return coupler.realigns and isinstance(functional, Stationary)


def reads_spike_count(functional: Functional, coupler: Coupler) -> bool:
    """Whether the output jumps when a spike enters the window."""
    return functional.uses_spikes and not reads_first_spikes(functional) and not fades(functional, coupler)


def names_read(experiment: Experiment, functional: Functional) -> set[str]:
    spiking = {str(experiment.numerics.spike_variable)} if functional.uses_spikes else set()
    return functional._reads(experiment.system) | spiking


@functools.lru_cache(maxsize=1024)
def _reached_through_jumps(system: System, parameters: tuple[str, ...]) -> set[str]:
    is_driven = bool(system.inputs.fresh)
    driven = [label for _, effects in system.inputs.links() for label in effects] * is_driven
    reached = influenced(system, parameters or [*system.species, *driven])
    moves_jumps = (
        system.places or is_driven or any(reaction.propensity.names & reached for reaction in system.reactions)
    )
    return reached if moves_jumps or not parameters else set()


def can_jump(experiment: Experiment, stencil: Stencil, functional: Functional) -> bool:
    """Whether a rare jump could change a replicate's value. If not, it is smooth in the step, or exactly 0."""
    reached = _reached_through_jumps(experiment.system, stencil.parameters)
    has_begun = functional._until != 0 or bool(experiment.system.channels)
    return has_begun and not experiment.deterministic and bool(names_read(experiment, functional) & reached)


def differing(reading: Reading) -> int:
    """How many replicates differ from the most usual value."""
    return int((abs(reading.plain - np.median(reading.plain)) > 1e-9 * abs(reading.plain).max()).sum())


def unseen(functional: Functional, stencil: Stencil, coupler: Coupler, samples: Samples, reading: Reading) -> float:
    """While hardly any replicate differs: the error if a few more did, by as much as any two paths do."""
    if np.isnan(reading.plain).any() or (functional._is_yes_or_no and not stencil.differences):
        return 0.0
    count, jump = differing(reading), float(np.nanmax(reading.paths) - np.nanmin(reading.paths))
    if not stencil.differences:
        jump = jump or abs(float(reading.plain.mean()))
    elif reads_spike_count(functional, coupler) and np.ptp(samples["spikes"]) > 0:
        count = min(count, int(np.count_nonzero(np.ptp(samples["spikes"], axis=1))))
    few = _FEW_WITH_CONTROLS if samples["controls"].size else FEW_DIFFERENCES
    return _UNSEEN_JUMPS * jump * abs(stencil.weights).max() / len(reading.plain) if count < few else 0.0


def spans_a_stair(functional: Functional, samples: Samples) -> bool:
    """A statistic of a path's few intervals jumps when one more spike enters the window.

    Differences across such stairs agree with each other at every wide step, and all give the trend, not the slope.
    """
    if not isinstance(functional, ISIMean | ISIVariance | ISICV):
        return False
    counts = samples["spikes"].astype(float)
    scatter, shift = counts.var(axis=0).mean(), np.ptp(counts.mean(axis=0))
    chance = 2 * math.sqrt((counts[:, -1] - counts[:, 0]).var() / len(counts))
    return bool(scatter < _BLURRED and counts.mean() < _MOST_SPIKES_IN_STAIRS and shift > 0.9 * scatter**0.5 + chance)


def misses_the_middle(middle: Reading, ends: Sequence[tuple[float, Reading]], change: float, is_exact: bool) -> bool:
    """Whether the output at the model's own parameters is not what the stencil's weighted `ends` imply.

    Two flat ends do not show a flat middle; nor do ends at which an output is often undefined show anything.
    """
    if np.isnan(middle.plain).any() or middle.undefined > middle.size / 2:
        return False
    main, undefined = ends[0][1], middle.undefined / middle.size
    if main.undefined / main.size > 0.15 + 2 * undefined:
        return True
    gap = interval([-middle.level, *(weight * reading.level for weight, reading in ends)], 0.999)
    chance = (
        0.0 if is_exact else max(gap.half_width, 3.3 * main.level.std() * math.sqrt(main.group / middle.replicates))
    )
    bend = abs(main.level.mean() - middle.level.mean())
    return not abs(gap.estimate) - chance <= 0.1 * max(change, bend) + 1e-6 * abs(middle.level.mean())
