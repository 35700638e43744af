"""`sobol`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..couplers import Coupler
from ..errors import InputError
from ..estimators.sobol import Indices, SobolDesign
from ..estimators.stencils import Stencil
from ..files import PathLike
from ..functionals import Output
from ..model.description import Model
from ..replicates.job import parts_of
from ..results.rows import Row, bounded
from .automatic import planned
from .differences import couplers_of
from .options import Seed, whole
from .plan import Plan
from .ranges import ranges_of
from .result import Result
from .session import Session
from .verb import verb

_DEFAULT_REPLICATES = 512


@verb
def sobol(
    model: Model | PathLike,
    outputs: Output | Sequence[Output] | None = None,
    ranges: Mapping[str, str | tuple[float, float]] | None = None,
    *,
    coupler: Coupler | str | None = None,
    t_end: float | None = None,
    burn_in: float | None = None,
    replicates: int | None = None,
    precision: float | str | None = None,
    budget: float | None = None,
    time_limit: float | str | None = None,
    confidence: float | str | None = None,
    seed: Seed = None,
    method: str | None = None,
    tolerance: float | None = None,
    time_step: float | None = None,
    random_transitions: Sequence[str] | None = None,
    max_jumps: int | None = None,
    fast_paths: bool | None = None,
    spike_variable: str | None = None,
    spike_threshold: float | str | None = None,
    spike_rearm: float | str | None = None,
    jobs: int | None = None,
    batch_size: int | None = None,
    checkpoint: PathLike | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> Result:
    """Which parameters matter, when each is known only to a range: Sobol indices of the mean outputs.

    The parameters are independent, and uniform over their ranges. A first-order index is the share of the
    mean output's variance that a parameter explains alone; a total index adds its interactions. The noise
    of the paths is in neither. Indices are shares, so `precision="2%"` asks for half-widths of 0.02.

    Args:
        model: A `Model`, a built-in model's name, or a file.
        outputs: Outputs of one path, or probabilities.
        ranges: For each parameter, (low, high), "LOW:HIGH", or a share of its value to each side, such as "20%".
        coupler: What the paths of a replicate share. The default is aligned for spikes, and otherwise crp.
        {shared}

    Returns:
        A `Result` with a row for each output and parameter: `first_order`, `total` and `noise_share`, each with
        `_low` and `_high`. A replicate runs two more points than there are parameters, twice.

    Example:
        >>> cs.sobol("morris-lecar", "firing_rate", {"g_K": "20%", "g_Ca": "20%"}, precision="5%", seed=1).table
    """

    def estimates(plan: Plan) -> list[Stencil]:
        return [Stencil((), plan.experiment.model.parameters)] * (2 * len(ranges_of(plan.experiment, ranges)) + 4) * 5

    plan = planned("sobol", locals(), estimates, _DEFAULT_REPLICATES)
    experiment, count = plan.experiment, None if precision else whole("replicates", replicates, _DEFAULT_REPLICATES, 4)
    if experiment.method.levels:
        raise InputError("the multilevel method serves `simulate` alone")
    for output in (output for output in experiment.outputs if output._is_pooled):
        raise InputError(f"{output.name} is pooled over paths, and indices need an output of one path, as isi_mean is")
    checked, couplers = ranges_of(experiment, ranges), couplers_of(experiment, coupler)
    chosen = next((own for own in reversed(couplers) if not own.joint), None)
    if chosen is None:
        raise InputError(f"{couplers[0].name} joins a few nearby paths; over ranges, use crp, crn or aligned")
    settings = {"ranges": {label: list(own[:2]) for label, own in checked.items()}, "coupling": chosen.name}
    session = Session(replace(plan, goal=replace(plan.goal, replicates=count), own_settings=settings))
    with session.running():
        session.keep(session.measure(SobolDesign(experiment, checked, chosen), session.plan.goal))
    if not session.finished:
        raise session.nothing_finished()
    [indices] = session.finished
    rows = [row for output in range(len(experiment.outputs)) for row in _rows(session, indices, output)]
    return session.result(pd.DataFrame(rows), _samples(indices))


def _flags(session: Session, indices: Indices, output: int) -> list[str]:
    functional, terms = indices.design.experiment.outputs[output], indices.terms[output]
    values, found = indices.samples[f"output{output}"], {}
    if undefined := int(np.isnan(values).sum()):
        found["undefined"] = f"it is undefined on {undefined} of {values.size} paths; {functional.remedy}"
    elif not indices.interval(terms.whole).low > 0:
        found["no variance"] = "its mean does not clearly vary over these ranges; widen them, or raise --replicates"
    if indices.out_of_budget or indices.out_of_time:
        limit = "--time-limit" if indices.out_of_time else "--budget"
        found["budget"] = f"the run ended at {len(indices.samples):,} replicates; raise {limit} for narrower intervals"
    parameters = range(len(indices.design.ranges))
    if any(indices.time_step_matters(output, i, 1.5 * indices.indices(output, i)[1].half_width) for i in parameters):
        found["time step"] = "the error from the time step is not small beside the intervals; lower --time-step"
    for message in found.values():
        session.warn(f"the indices of {functional.name}: {message}")
    return list(found)


def _rows(session: Session, indices: Indices, output: int) -> list[Row]:
    design, samples, flags, rows = indices.design, indices.samples, _flags(session, indices, output), []
    functional = design.experiment.outputs[output]
    for parameter, (label, own) in enumerate(design.ranges.items()):
        (first, total), error = indices.indices(output, parameter), indices.time_step_error(output, parameter)
        row = {"output": functional.name, "parameter": label, "range_low": own.low, "range_high": own.high}
        row |= bounded(first, "first_order") | bounded(total, "total")
        rows.append(
            row
            | bounded(indices.noise_share(output), "noise_share")
            | {
                "mean": float(samples[f"output{output}"].mean()),
                "variance": float(indices.terms[output].whole.mean()),
                "unit": functional.unit(design.experiment.model),
                "coupling": design.coupler.name,
                "replicates": len(samples),
                "cpu_seconds": float(samples["cpu_seconds"].sum()),
                "engine": parts_of(design.job)[0].engine.name,
                "time_step": design.experiment.numerics.time_step or math.nan,
                "time_step_error": error.estimate,
                "time_step_std_error": error.std_error,
                "approximate": design.experiment.method.approximate,
                "flags": ", ".join(flags),
            }
        )
    return sorted(rows, key=lambda row: -np.nan_to_num(row["total"]))


def _samples(indices: Indices) -> pd.DataFrame:
    """Each replicate's first point, and its outputs there."""
    draws, outputs = indices.design.draws, indices.design.experiment.outputs
    table = pd.DataFrame([draws.points(replicate)[0] for replicate in indices.samples.replicates])
    values = {output.name: indices.samples[f"output{i}"][:, 0, 0] for i, output in enumerate(outputs)}
    return table.assign(**values).rename_axis("replicate")
