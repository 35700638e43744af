"""Signs that an interval may mislead, each with what to change."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..functionals import FiringRate, SpikeCount
from ..functionals.state import Average
from ..functionals.stationary import Stationary
from ..functionals.trials import Spread
from ..model.expression import walk
from ..model.operations import COMPARISONS
from ..replicates.job import followed_by
from ..simulator.problem import EARLY_SHARE
from .budget import DEFAULT_ACCURACY
from .goal import Stop
from .measurement import Measurement
from .readings import OTHER_TIME_STEP
from .smoothness import FEW_DIFFERENCES, can_jump, fades, reads_first_spikes, reads_spike_count, spans_a_stair
from .statistics import tail_share

HEAVY_TAIL, FEWEST_FOR_TAIL = 0.6, 100  # the share of the variance in three replicates; and among how many
_COARSE = 0.05  # of a variance
_DEFICIT = 0.005  # of a channel population


class Finding(NamedTuple):
    flag: str  # for the table
    message: str


def diagnose(measurement: Measurement, output: int) -> list[Finding]:
    checks = [_undefined, _spike_detection, _budget, _bias, _time_step, _staircase, _fixed_threshold, _coarse]
    if not measurement.experiment.deterministic:
        checks += [_few_differences, _heavy_tail, _burn_in, _small_counts]
    return [finding for check in checks for finding in check(measurement, output)]


def _subject(measurement: Measurement, output: int) -> str:
    name, design = measurement.experiment.outputs[output].name, measurement.design
    return f"{design.stencil.symbol(name)} by {design.coupler.name}" if design.stencil.differences else name


def _undefined(measurement: Measurement, output: int) -> Iterator[Finding]:
    reading, functional = measurement.readings[output], measurement.experiment.outputs[output]
    if reading.undefined or np.isnan(reading.plain).any():
        count, paths = reading.undefined or reading.size, reading.size
        outcome = (
            "there is no estimate"
            if np.isnan(reading.plain).any()
            else "the estimate holds only for paths where it is defined"
        )
        message = f"{_subject(measurement, output)}: the output is undefined on {count} of {paths} paths, so {outcome}"
        remedy = (
            "its window has no length"
            if functional._until == measurement.experiment.numerics.burn_in
            else functional.remedy
        )
        yield Finding("undefined", f"{message}; {remedy}")


def _spike_detection(measurement: Measurement, output: int) -> Iterator[Finding]:
    numerics, (threshold, rearm) = measurement.experiment.numerics, measurement.experiment.spike_levels
    if measurement.experiment.outputs[output].uses_spikes and measurement.samples["stuck"].mean() > 0.5:
        yield Finding(
            "not re-armed",
            f"{numerics.spike_variable} rises through {threshold:g} again without having fallen below "
            f"the re-arm level, {rearm:g}, so most paths leave such rises uncounted; raise --spike-rearm",
        )


def _target(measurement: Measurement, output: int) -> float:
    """0 without a precision."""
    return measurement.ending.targets[output] if measurement.ending.targets else 0.0


def _is_precise(measurement: Measurement, output: int) -> bool:
    return bool(measurement.ending.targets) and measurement.estimate(output).half_width <= _target(measurement, output)


def _budget(measurement: Measurement, output: int) -> Iterator[Finding]:
    precision, stop, found = measurement.goal.precision, measurement.ending.stop, measurement.estimate(output)
    if _is_precise(measurement, output):
        return
    if stop is Stop.TIME_LIMIT:
        ended = f"the time limit ended the run at {len(measurement.samples):,} replicates"
        yield Finding("budget", f"{_subject(measurement, output)}: {ended}; raise --time-limit for a narrower interval")
    elif stop is Stop.BUDGET and precision and found.half_width > 0 and not measurement.experiment.deterministic:
        advice = "raise --budget, which counts jumps and not seconds, set a --time-limit, or ask for less"
        if found.low <= 0 <= found.high and precision.relative:
            advice = "the value may be 0, so ask for an absolute precision (a number without %), or raise --budget"
        yield Finding(
            "budget",
            f"{_subject(measurement, output)}: the budget ended the run at {len(measurement.samples):,} "
            f"replicates, with a half-width of {found.half_width:.2g} and not {precision}; {advice}",
        )


def _bias(measurement: Measurement, output: int) -> Iterator[Finding]:
    design, subject = measurement.design, _subject(measurement, output)
    if not design.stencil.differences:
        return
    found, left = measurement.estimate(output), measurement.step_error(output)
    if design.chose_step:
        on_stairs = spans_a_stair(measurement.experiment.outputs[output], measurement.samples)
        too_large = not _is_precise(measurement, output) and left.surely() > found.half_width / 3
        if too_large or (measurement.is_spoilt(output) and not on_stairs):
            yield Finding(
                "bias",
                f"{subject}: the output does not look smooth over the narrowest step tried, so the interval may miss "
                "the derivative; look at a `scan` of the parameter, or give a --step for a plain quotient",
            )
        return
    bias, width = measurement.bias(output), measurement.sampled(output).half_width
    width = 0.01 * abs(found.estimate) if measurement.experiment.deterministic else width
    if abs(bias.value) > 3.3 * bias.std_error and abs(left.value) > max(0.5 * width, measurement.rounding(output)) > 0:
        advice = "lower --step, or leave it out and ask for a --precision"
        yield Finding(
            "bias",
            f"{subject}: the finite-difference bias, about {abs(left.value):.2g}, rivals the interval's half-width, "
            f"{found.half_width:.2g}, so the interval may miss the derivative; "
            + ("give a smaller --step with --extrapolate" if design.with_double else advice),
        )


def _time_step(measurement: Measurement, output: int) -> Iterator[Finding]:
    check, subject = measurement.design.time_check, _subject(measurement, output)
    if check is None:
        return
    found, error = measurement.sampled(output), measurement.time_step_error(output)
    weight = abs(measurement.design.stencil.weights).max()
    allowed = max(found.half_width, _target(measurement, output)) / 2, 1e-7 * abs(measurement.level(output)) * weight
    accuracy = DEFAULT_ACCURACY * measurement.sizes[output] * (check.is_ours or measurement.experiment.deterministic)
    if check.unresolved:
        problem = f"{check.unresolved}, so the error may be of any size"
    elif OTHER_TIME_STEP not in measurement.runs:
        problem = "the run ended before the time step was checked"
    elif (measurement.allowances[output].time_step if check.is_ours else error).surely() > max(
        *allowed, accuracy, measurement.stairs(output)
    ):
        problem = f"the error from the time step, about {error.signed:.2g}, is not small beside the sampling error"
        problem += ", and no affordable step is short enough; the interval allows for it" * check.is_ours
    else:
        return
    advice = "give a shorter --time-step" if check.is_ours else "lower --time-step, or leave it out"
    yield Finding("time step", f"{subject}: {problem}; {advice}" + ", or use --method exact" * bool(check.unresolved))


def _fixed_threshold(measurement: Measurement, output: int) -> Iterator[Finding]:
    """An event that resets the spike variable at a level that moves, while spikes are read at one that does not."""
    experiment, varied = measurement.experiment, set(measurement.design.stencil.parameters)
    system, level = experiment.system, experiment.numerics.spike_threshold
    if not experiment.outputs[output].uses_spikes or system.resolve(level).names & varied:
        return
    variable = experiment.numerics.spike_variable
    for event in system.events:
        for node in walk([event.trigger]) if variable in event.assignments else ():
            if node.op in COMPARISONS and variable in node.names and node.names & varied:
                label = min(node.names & varied)
                yield Finding(
                    "fixed threshold",
                    f"{_subject(measurement, output)}: event {event.name!r} moves with {label}, but the spike "
                    f"threshold stays at {experiment.spike_levels[0]:g}, so spikes may be missed; write it as an "
                    f"expression, as in --spike-threshold {label}",
                )
                return


def _staircase(measurement: Measurement, output: int) -> Iterator[Finding]:
    experiment = measurement.experiment
    if not measurement.design.stencil.differences:
        return
    if isinstance(experiment.outputs[output], FiringRate | SpikeCount):
        counts = measurement.samples["spikes"]
        if experiment.deterministic or (len(counts) >= 20 and counts.mean() > 2 and counts.var(axis=0).max() < 0.1):
            yield Finding(
                "whole spikes",
                f"{_subject(measurement, output)}: with so little noise the spike count moves in whole steps, so its "
                "difference is not a derivative; use --output stationary_firing_rate or isi_mean, with a burn-in",
            )
    elif spans_a_stair(experiment.outputs[output], measurement.samples):
        yield Finding(
            "whole spikes",
            f"{_subject(measurement, output)}: one more spike enters the window within the step, so this is a trend "
            "over a stair, and the slope at the point may differ; lower --step, or use isi(K) or a stationary output",
        )


def _few_differences(measurement: Measurement, output: int) -> Iterator[Finding]:
    """Paths that never part miss the rare, large differences that carry much of a derivative."""
    experiment, stencil, samples = measurement.experiment, measurement.design.stencil, measurement.samples
    functional, coupler, plain = (
        experiment.outputs[output],
        measurement.design.coupler,
        measurement.readings[output].plain,
    )
    if not stencil.differences or np.isnan(plain).any() or not can_jump(experiment, stencil, functional):
        return
    if _is_precise(measurement, output) and measurement.estimate(output).half_width > 0:
        return  # its interval allows for them
    counts = {"": int(np.count_nonzero(plain))}
    if reads_spike_count(functional, coupler) and np.ptp(samples["spikes"]) > 0:
        counts[" in their spike counts"] = int(np.ptp(samples["spikes"], axis=1).astype(bool).sum())
    elif np.median(samples["jumps"]) > 0 and not fades(functional, coupler):
        counts[" in their jumps"] = int(np.ptp(samples["jumps"], axis=1).astype(bool).sum())
    how, count = min(counts.items(), key=lambda item: item[1])
    if count < min(FEW_DIFFERENCES, len(samples) / 2):
        yield Finding(
            "few pairs differ",
            f"{_subject(measurement, output)}: only {count} of {len(samples)} pairs differ{how}, so the interval "
            "cannot be trusted; raise --step or --replicates, or leave both out and ask for a --precision",
        )


def _heavy_tail(measurement: Measurement, output: int) -> Iterator[Finding]:
    values = measurement.readings[output].quotient
    if measurement.experiment.outputs[output]._is_yes_or_no and not measurement.design.stencil.differences:
        return  # its interval allows for rare outcomes
    if measurement.experiment.outputs[output]._until is not None and _is_precise(measurement, output):
        return  # early in a course, where little has happened yet
    if len(values) >= FEWEST_FOR_TAIL and (share := tail_share(values)) > HEAVY_TAIL:
        what = "groups of replicates" if measurement.samples.is_pooled else "replicates"
        step = " or --step" if measurement.design.stencil.differences else ""
        yield Finding(
            "heavy tail",
            f"{_subject(measurement, output)}: 3 of {len(values)} {what} carry {share:.0%} of the variance, so the "
            f"interval may be too narrow; raise --replicates{step}",
        )


def _burn_in(measurement: Measurement, output: int) -> Iterator[Finding]:
    experiment, samples = measurement.experiment, measurement.samples
    functional = experiment.outputs[output]
    stationary = isinstance(functional, Stationary)
    if stationary and (share := samples["first_ever"].mean()) > 0.01:
        yield Finding(
            "burn-in",
            f"{functional.name}: the burn-in looks too short: {share:.0%} of the paths have no spike in it, so an "
            "interval is missing from their windows; raise --burn-in to several intervals",
        )
        return
    # Without a burn-in, the user has asked for the transient.
    if not (stationary or experiment.numerics.burn_in > 0) or reads_first_spikes(functional) or len(samples) < 10:
        return
    if functional._until not in (None, experiment.numerics.t_end):
        return
    if isinstance(functional, Average):
        column = followed_by(experiment.outputs, experiment.system).index(
            experiment.system.resolve(functional.expression)
        )
    elif functional.uses_spikes:
        column = -1
    else:
        return
    early, late = (samples[phase][..., column].mean(axis=1, dtype=float) for phase in ("early", "late"))
    drift = early - late
    # Regular paths stay in phase, so whether one more spike falls in the first eighth is the same for all.
    one_spike = (
        1 / EARLY_SHARE if column == -1 and (samples["early"][..., -1] * EARLY_SHARE).var(axis=0).mean() < 0.3 else 0
    )
    if abs(drift.mean()) - one_spike > max(4.5 * drift.std(ddof=1) / len(drift) ** 0.5, 1e-3 * abs(late.mean())):
        what = "the firing rate" if functional.uses_spikes else "its value"
        yield Finding(
            "burn-in",
            f"{functional.name}: the burn-in looks too short: in the first eighth of the window, {what} differs from "
            f"the rest by {abs(drift.mean()) / max(abs(late.mean()), abs(early.mean())):.1%}; raise "
            "--burn-in, unless a stimulus explains it",
        )


def _coarse(measurement: Measurement, output: int) -> Iterator[Finding]:
    """An output's own grid adds to its spread over trials."""
    functional, experiment = measurement.experiment.outputs[output], measurement.experiment
    if isinstance(functional, Spread) and not experiment.deterministic:
        sums = measurement.samples[f"output{output}"][:, 0]
        mean, square = np.nansum(sums, axis=0) / (
            len(measurement.samples) if measurement.samples.is_pooled else max(np.isfinite(sums[:, 0]).sum(), 1)
        )
        if (added := functional.output._resolution(experiment, mean) ** 2) > _COARSE * (square - mean**2) and added:
            yield Finding(
                "coarse trace",
                f"{functional.name}: the grid of its trace may make up over {_COARSE:.0%} of the variance; give a "
                "finer one, as in efel(FEATURE, interp_step=0.0001)",
            )


def _small_counts(measurement: Measurement, output: int) -> Iterator[Finding]:
    deficit = measurement.samples.arrays.get("deficit")
    if deficit is not None and (deficit > _DEFICIT).mean() > 0.05:
        yield Finding(
            "small counts",
            "counts are too small for the Langevin approximation: they went well below 0 on more than 5% of the "
            "paths; use --method exact, or more channels",
        )
