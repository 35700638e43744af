"""Running an engine on a range of replicates, and explaining its faults."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..compiler.memory import aligned, scratch
from ..errors import LeftRest, NegativeRate, RunError, TooManyJumps, Unstable
from ..model.evaluate import Floats
from ..model.initial import Start
from ..model.system import own_reactions
from .batch import STATUS, TALLY, Batch, Fault, Martingales, Monitor, Observed, Schedule
from .engine import Engine
from .events import MOST_AT_ONCE
from .streams import start_uniforms, stream_key

_START, _CLOCKS = 0, 1


class Stopped(Exception):
    """The stop flag ended a batch."""


class Signals(NamedTuple):
    """Shared with the thread that waits."""

    stop: NDArray[np.bool_]
    progress: Floats


class Recording(NamedTuple):
    sample_times: Floats
    variables: int  # so many of the first are sampled
    all_spikes: bool
    first_spikes: int  # how many spike times are kept otherwise


def launch(
    engine: Engine,
    labels: tuple[int, ...],
    replicates: range,
    recording: Recording,
    signals: Signals,
    usual: Mapping[str, float],
    spike_capacity: int = 256,
) -> tuple[Batch, float]:
    """The finished paths and their CPU time. `labels` start with the seed, and select the streams.

    A fault's message gives the parameters of its path that are not the `usual` ones.
    """
    problem = engine.problem
    numerics, rows = problem.numerics, len(replicates) * problem.paths
    starts = [start._replace(populations=()) if engine.draws_start else start for start in problem.starts]
    state = np.stack([_draw(start, labels, replicates) for start in starts], axis=1).reshape(rows, -1)
    tally, phases = scratch(rows, TALLY), len(problem.marks) + 1
    followed = len(problem.averaged) * problem.follows_levels
    tally["threshold"], tally["rearm"] = np.tile(problem.spike_levels, (len(replicates), 1)).T
    batch = Batch(
        key=stream_key(*labels, _CLOCKS),
        first_replicate=replicates.start,
        replicates=len(replicates),
        paths=problem.paths,
        spike_variable=problem.spike_variable,
        realigns=problem.clocks.realigns,
        tolerance=numerics.tolerance,
        schedule=Schedule(
            problem.ends, problem.phases, problem.marks, numerics.burn_in, numerics.early_end, recording.sample_times
        ),
        monitor=Monitor(numerics.max_jumps, *signals, scratch(1, STATUS), scratch(len(replicates), np.int64)),
        state=aligned(state),
        observed=Observed(
            tally=tally,
            integrals=scratch((rows, phases, len(problem.averaged))),
            samples=scratch((rows, len(recording.sample_times), recording.variables)),
            spike_times=scratch((rows, max(spike_capacity * recording.all_spikes, recording.first_spikes))),
            highest=aligned(np.full((rows, phases, followed), -np.inf)),
            first_positive=aligned(np.full((rows, followed), np.nan)),
        ),
        martingales=Martingales(
            problem.controls,
            scratch((rows, problem.controls.size)),
            scratch((problem.paths, problem.controls.table.shape[1])),
        ),
    )
    seconds = engine.simulate(batch)
    if batch.monitor.status[0]["fault"] == Fault.LEFT_REST:
        raise LeftRest
    if batch.monitor.status[0]["fault"] == Fault.STOPPED:
        raise Stopped
    if batch.monitor.status[0]["fault"]:
        raise _error(engine, batch, _explain(engine, batch, labels[0], usual))
    if recording.all_spikes and batch.observed.tally["spikes"].max() > spike_capacity:
        return launch(engine, labels, replicates, recording, signals, usual, int(batch.observed.tally["spikes"].max()))
    return batch, seconds


def _draw(start: Start, labels: tuple[int, ...], replicates: range) -> Floats:
    """Initial states. Multinomials are drawn by inversion, so paths with the same labels start close."""
    state = np.tile(start.mean, (len(replicates), 1))
    if not start.populations:
        return state
    from scipy.stats import binom

    uniforms = start_uniforms(stream_key(*labels, _START), replicates, state.shape[1])
    for first, count, probabilities in start.populations:
        left = np.full(len(replicates), float(count))
        tails = np.cumsum(probabilities[::-1])[::-1]
        for column, share, tail in zip(range(first, state.shape[1]), probabilities, tails, strict=False):
            drawn = binom.ppf(uniforms[:, column], left, share / tail) if share < tail else left.copy()
            state[:, column] = np.where((left > 0) & (share > 0), drawn, 0.0)
            left -= state[:, column]
    return state


def _error(engine: Engine, batch: Batch, message: str) -> RunError:
    """Of a kind that says whether a caller can do anything about it."""
    status = batch.monitor.status[0]
    if status["fault"] == Fault.UNSTABLE:
        return Unstable(message)
    if status["fault"] == Fault.JUMP_LIMIT:
        return TooManyJumps(message)
    if status["fault"] == Fault.PROPENSITY and status["value"] < 0:
        system = engine.place_of(int(status["compartment"]))[0]
        changed = system.reactions[status["index"]].change.keys()
        for channel in (channel for channel in system.channels if changed & set(channel.states)):
            error = NegativeRate(message)
            error.channel, error.rate = channel.name.partition("@")[0], float(status["value"])
            return error
    return RunError(message)


def _explain(engine: Engine, batch: Batch, seed: int, usual: Mapping[str, float]) -> str:
    status = batch.monitor.status[0]
    index, value, limit = int(status["index"]), float(status["value"]), batch.monitor.max_jumps
    system, place = engine.place_of(int(status["compartment"]))
    match Fault(status["fault"]):
        case Fault.PROPENSITY:
            state = f"turned negative ({value:.3g})" if value < 0 else f"became {value}"
            cause = f"the propensity of reaction {system.reactions[index].name!r} {state}"
            cause += "; a signed rate in SBML can run with --split-by-sign" * (
                value < 0 and index < len(own_reactions(system))
            )
        case Fault.NEGATIVE_COUNT:
            cause = (
                f"reaction {system.reactions[index].name!r} would make {system.variables[int(value)]} negative; "
                "its propensity must be 0 when too few are left"
            )
        case Fault.FLOW:
            cause = (
                f"the variable {system.variables[index]} cannot be integrated past {value:.6g}: it blows up, or "
                "its derivative is undefined"
            )
        case Fault.AVERAGE:
            cause = "an averaged expression or a propensity cannot be integrated: it blows up or is undefined"
        case Fault.JUMP_LIMIT:
            cause = (
                f"a path {'passed' if value > limit else 'is on course to pass'} the limit of {limit:,} jumps; "
                "if the model does not explode, raise --max-jumps"
            )
        case Fault.STEP_LIMIT:
            cause = (
                f"a path is on course to need far more than {limit:,} integration steps: the model is very "
                "stiff or chatters at a discontinuity; raise --max-jumps to go on regardless"
            )
        case Fault.ASSIGNMENT:
            event, target = [(event, target) for event in system.events for target in event.assignments][index]
            kind = "a count" if target in system.species else "finite"
            cause = f"event {event.name!r} would set {target} to {value:g}, which is not {kind}"
        case Fault.EVENT_LOOP:
            cause = f"event {system.events[index].name!r} and others fired {MOST_AT_ONCE} times at one instant"
        case _:
            cause = f"the time stepping of {system.variables[index]} became unstable; lower --time-step"
    replicate = batch.first_replicate + int(status["row"]) // batch.paths
    own = engine.problem.parameter_sets[int(status["row"]) % batch.paths]
    changed = "".join(f"{label} = {own[label]:g}, " for label, value in usual.items() if own[label] != value)
    return f"{cause}{place} (at t = {status['time']:.6g}, {changed}replicate {replicate}, seed {seed})"
