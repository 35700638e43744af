"""`sobol`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd

from ..control.loop import Inquiry
from ..control.questions import FEWEST_FOR_INDICES, SobolIndices
from ..control.targets import of_one
from ..couplers import Coupler
from ..errors import InputError
from ..estimators.diagnostics import FEWEST_FOR_TAIL, HEAVY_TAIL
from ..estimators.goal import Stop
from ..estimators.sobol import FIRST_ORDER, TOTAL, Indices, SobolDraws
from ..files import PathLike
from ..functionals import Output
from ..model.description import Model
from ..replicates.job import parts_of
from ..results.rows import Row, bounded
from .differences import couplers_of
from .linear_indices import linear_indices
from .linear_run import LinearRun
from .options import Options, as_model, whole
from .plan import Plan, plan_of
from .ranges import corners_of, ranges_of
from .result import Result
from .session import Request, Session
from .verb import verb

_DEFAULT_REPLICATES = 512


@verb
def sobol(
    model: Model | PathLike,
    outputs: Output | Sequence[Output] | None = None,
    ranges: Mapping[str, str | tuple[float, float]] | None = None,
    *,
    coupler: Coupler | str | None = None,
    **options: Unpack[Options],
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
        A `Result` with a row for each output and parameter. It has `first_order`, `total` and `noise_share`, each with
        `_low` and `_high`. A replicate runs two more points than there are parameters, twice.

    Example:
        >>> cs.sobol("morris-lecar", "firing_rate", {"g_K": "20%", "g_Ca": "20%"}, precision="5%", seed=1).table
    """
    plan = plan_of("sobol", as_model(model), outputs, options, _DEFAULT_REPLICATES)
    is_linear = plan.experiment.method.is_linear
    experiment, count = (
        plan.experiment,
        None if plan.goal.precision else whole("replicates", options.get("replicates"), _DEFAULT_REPLICATES, 4),
    )
    if experiment.method.levels:
        raise InputError("the multilevel method serves `simulate` alone")
    for output in (output for output in experiment.outputs if output._is_pooled and not is_linear):
        raise InputError(f"{output.name} is pooled over paths, and indices need an output of one path, as isi_mean is")
    checked = ranges_of(experiment, ranges)
    draws = SobolDraws(checked, experiment.seed, 1 if experiment.deterministic or is_linear else 2)
    settings = {"ranges": {label: list(own[:2]) for label, own in checked.items()}}
    if is_linear:
        couplers_of(experiment, coupler)
        return _linear(plan, draws, count, settings)

    def ask(plan: Plan) -> Request:
        couplers = couplers_of(plan.experiment, coupler)
        chosen = next((own for own in reversed(couplers) if not own.joint), None)
        if chosen is None:
            raise InputError(f"{couplers[0].name} joins a few nearby paths; over ranges, use crp, crn or aligned")
        question = SobolIndices(plan.experiment, draws, chosen, corners_of(checked), fewest=FEWEST_FOR_INDICES)
        return Request(Inquiry([question], plan.goal, of_one), settings | {"coupling": chosen.name})

    session = Session(replace(plan, goal=replace(plan.goal, replicates=count)))
    settlement = session.settle(ask)
    [search], [indices] = settlement.searches, settlement.answers
    job, stop = search.question.main_job(search.trials[-1].rung), settlement.ending(search).stop
    run = {"coupling": job.coupler.name, "engine": parts_of(job)[0].engine.name}
    rows = [row for output in range(len(experiment.outputs)) for row in _rows(session, indices, output, stop, run)]
    return session.result(pd.DataFrame(rows), _samples(indices))


def _linear(plan: Plan, draws: SobolDraws, count: int | None, settings: Row) -> Result:
    """The replicates are draws of the parameters, and the check takes its usual size."""
    run = LinearRun(replace(plan, goal=replace(plan.goal, replicates=None)))
    indices, stop, flags = linear_indices(run, draws, count)
    columns = {"coupling": "none", "engine": "linear noise"}
    rows = [
        row | {"flags": ", ".join(filter(None, [row["flags"], flag]))}
        for output, flag in enumerate(flags)
        for row in _rows(run.session, indices, output, stop, columns)
    ]
    return replace(run.result(pd.DataFrame(rows), settings | {"replicates": count}, {}), samples=_samples(indices))


def _findings(indices: Indices, output: int, stop: Stop) -> dict[str, str]:
    functional, check, count = indices.experiment.outputs[output], indices.time_check, len(indices.samples)
    values, found = indices.samples[f"output{output}"], {}
    if undefined := int(np.isnan(values).sum()):
        found["undefined"] = f"it is undefined on {undefined} of {values.size} paths; {functional.remedy}"
    elif count >= FEWEST_FOR_TAIL and (share := indices.tail_share(output)) > HEAVY_TAIL:
        found["heavy tail"] = (
            f"3 of {count} replicates carry {share:.0%} of the scatter, so the intervals may be far too narrow; narrow "
            "the ranges, take the output's logarithm, or raise --replicates"
        )
    elif not indices.interval(indices.terms[output].whole).low > 0:
        found["no variance"] = "its mean does not clearly vary over these ranges; widen them, or raise --replicates"
    if limit := {Stop.BUDGET: "--budget", Stop.TIME_LIMIT: "--time-limit"}.get(stop):
        found["budget"] = f"the run ended at {count:,} replicates; raise {limit} for narrower intervals"
    if check and check.unresolved:
        found["time step"] = f"{check.unresolved}; give a shorter --time-step, or use --method exact"
    elif any(indices.time_step_matters(output, parameter) for parameter in range(len(indices.draws.ranges))):
        found["time step"] = "the error from the time step is not small beside the sampling error; lower --time-step"
    return found


def _rows(session: Session, indices: Indices, output: int, stop: Stop, run: Row) -> list[Row]:
    experiment, samples, findings, rows = indices.experiment, indices.samples, _findings(indices, output, stop), []
    functional = experiment.outputs[output]
    for message in findings.values():
        session.warn(f"the indices of {functional.name}: {message}")
    for parameter, (label, own) in enumerate(indices.draws.ranges.items()):
        error = indices.time_step_error(output, parameter, TOTAL)
        row = {"output": functional.name, "parameter": label, "range_low": own.low, "range_high": own.high}
        row |= bounded(indices.index(output, parameter, FIRST_ORDER), "first_order")
        row |= bounded(indices.index(output, parameter, TOTAL), "total")
        rows.append(
            row
            | bounded(indices.noise_share(output), "noise_share")
            | {
                "mean": float(samples[f"output{output}"].mean()),
                "variance": float(indices.terms[output].whole.mean()),
                "unit": functional.unit(experiment.model),
                "coupling": run["coupling"],
                "replicates": len(samples),
                "cpu_seconds": float(samples["cpu_seconds"].sum()),
                "engine": run["engine"],
                "time_step": experiment.numerics.time_step or math.nan,
                "time_step_error": error.signed,
                "time_step_std_error": error.std_error,
                "approximate": experiment.method.approximate,
                "flags": ", ".join(findings),
            }
        )
    return sorted(rows, key=lambda row: -np.nan_to_num(row["total"]))


def _samples(indices: Indices) -> pd.DataFrame:
    """Each replicate's first point, and its outputs there."""
    draws, outputs = indices.draws, indices.experiment.outputs
    table = pd.DataFrame([draws.points(replicate)[0] for replicate in indices.samples.replicates])
    values = {output.name: indices.samples[f"output{i}"][:, 0, 0] for i, output in enumerate(outputs)}
    return table.assign(**values).rename_axis("replicate")
