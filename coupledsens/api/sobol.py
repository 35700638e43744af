"""`sobol`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ..control.loop import Inquiry
from ..control.questions import FEWEST_FOR_INDICES, SobolIndices
from ..control.targets import of_one
from ..couplers import Coupler
from ..errors import InputError
from ..estimators.diagnostics import FEWEST_FOR_TAIL, HEAVY_TAIL
from ..estimators.goal import Stop
from ..estimators.laws import Range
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
from .ranges import draws_of, extremes_of, groups_of, ranges_of
from .result import Result
from .session import Request, Session
from .verb import verb

_DEFAULT_REPLICATES = 512


@verb
def sobol(
    model: Model | PathLike,
    outputs: Output | Sequence[Output] | None = None,
    ranges: Mapping[str, Any] | None = None,
    *,
    groups: Mapping[str, str | Sequence[str]] | None = None,
    coupler: Coupler | str | None = None,
    **options: Unpack[Options],
) -> Result:
    """Which parameters matter, when each is known only to a range: Sobol indices of the mean outputs.

    The parameters are independent, each with its own law. A first-order index is the share of the
    mean output's variance that a parameter explains alone; a total index adds its interactions. The noise
    of the paths is in neither. Indices are shares, so `precision="2%"` asks for half-widths of 0.02.

    Where an output is undefined, a time that has not come counts as `t_end`, and any other value as the mean of the
    rest. A warning says so.

    Args:
        model: A `Model`, a built-in model's name, or a file.
        outputs: Outputs of one path, or probabilities.
        ranges: For each parameter, a uniform range: (low, high), "LOW:HIGH", or a share of its value to each side,
            such as "20%". Or "LOW:HIGH:log", "normal:MEAN:SD", a SciPy distribution by name with its shapes, loc and
            scale, such as "lognorm:0.5:0:2", or a SciPy distribution itself. Counts are rounded to whole numbers.
        groups: Parameters that get one index together, such as {"gates": ["a", "b"]} or {"gates": "a,b"}.
        coupler: What the paths of a replicate share. The default is aligned for spikes, and otherwise crp.
        {shared}

    Returns:
        A `Result` with a row for each output and parameter or group. It has `first_order`, `total` and `noise_share`,
        each with `_low` and `_high`. A replicate runs two more points than an output has rows, twice.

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
    grouped = groups_of(experiment, checked, groups)
    draws = draws_of(experiment, checked, grouped, 1 if experiment.deterministic or is_linear else 2, count)
    settings: Row = {"ranges": {label: own.setting for label, own in checked.items()}}
    settings |= {"groups": grouped} if grouped else {}
    plan = replace(plan, notes=(*plan.notes, *_notes_on(checked)))
    if is_linear:
        couplers_of(experiment, coupler)
        return _linear(plan, draws, count, settings)

    def ask(plan: Plan) -> Request:
        couplers = couplers_of(plan.experiment, coupler)
        chosen = next((own for own in reversed(couplers) if not own.joint), None)
        if chosen is None:
            raise InputError(f"{couplers[0].name} joins a few nearby paths; over ranges, use crp, crn or aligned")
        question = SobolIndices(
            plan.experiment, draws, chosen, extremes_of(experiment, draws), fewest=FEWEST_FOR_INDICES
        )
        return Request(Inquiry([question], plan.goal, of_one), settings | {"coupling": chosen.name})

    session = Session(replace(plan, goal=replace(plan.goal, replicates=count)))
    settlement = session.settle(ask)
    [search], [indices] = settlement.searches, settlement.answers
    indices.require_values()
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


def _notes_on(ranges: Mapping[str, Range]) -> Iterator[str]:
    for label, own in ranges.items():
        if own.grain and type(own) is not Range:
            yield f"each draw of {label} is rounded to the nearest value at which counts are whole"
        if own.text.startswith("uniform:") and own.low:
            yield f"SciPy's uniform takes a start and a width, so {label} runs from {own.low:g} to {own.high:g}"


def _negative_conductances(indices: Indices) -> Iterator[str]:
    """Paths can run there, and a range with ends says that they should; but a law's tail is easily overlooked."""
    roles, drawn = indices.experiment.roles, indices.draws.values(indices.samples.replicates)
    for (label, own), values in zip(indices.draws.ranges.items(), drawn.T, strict=True):
        if not own.ends and values.min() < 0 < roles.base[label] and roles.is_conductance(label):
            yield (
                f"{label} acts as a conductance or a rate of decay, and its range, {own.text}, is below 0 in "
                f"{(values < 0).sum():,} of {values.size:,} draws; if it cannot be, give a log range or a truncated law"
            )


def _undefined(indices: Indices, output: int) -> str:
    functional, values = indices.experiment.outputs[output], indices.samples[f"output{output}"]
    stand_in = "the end of the window" if functional._is_a_time else "the mean of the rest"
    whether, cause = indices.of_being_defined(), "no parameter clearly decides whether it is defined"
    if whether.varies(output):
        totals = {label: whether.sampled(output, group, TOTAL) for group, label in enumerate(indices.draws.groups)}
        label, total = max(totals.items(), key=lambda pair: pair[1].estimate)
        cause = (
            f"{label} most decides whether it is defined, with a total index of {total.estimate:.2f} "
            f"({total.low:.2f} to {total.high:.2f}) for that"
        )
    return (
        f"it is undefined on {(~np.isfinite(values)).sum():,} of {values.size:,} paths, where it counts as {stand_in}, "
        f"{indices.stand_in(indices.samples, output):.4g}; {cause}; {functional.remedy}"
    )


def _findings(indices: Indices, output: int, stop: Stop) -> dict[str, str]:
    check, count, found = indices.time_check, len(indices.samples), {}
    if not np.isfinite(indices.samples[f"output{output}"]).all():
        found["undefined"] = _undefined(indices, output)
    if count >= FEWEST_FOR_TAIL and (share := indices.tail_share(output)) > HEAVY_TAIL:
        found["heavy tail"] = (
            f"3 of {count} replicates carry {share:.0%} of the scatter, so the intervals may be far too narrow; narrow "
            "the ranges, take the output's logarithm, or raise --replicates"
        )
    elif not indices.varies(output):
        found["no variance"] = "its mean does not clearly vary over these ranges; widen them, or raise --replicates"
    if limit := {Stop.BUDGET: "--budget", Stop.TIME_LIMIT: "--time-limit"}.get(stop):
        found["budget"] = f"the run ended at {count:,} replicates; raise {limit} for narrower intervals"
    if check and check.unresolved:
        found["time step"] = f"{check.unresolved}; give a shorter --time-step, or use --method exact"
    elif any(indices.time_step_matters(output, group) for group in range(len(indices.draws.groups))):
        found["time step"] = "the error from the time step is not small beside the sampling error; lower --time-step"
    return found


def _rows(session: Session, indices: Indices, output: int, stop: Stop, run: Row) -> list[Row]:
    experiment, samples, findings, rows = indices.experiment, indices.samples, _findings(indices, output, stop), []
    functional = experiment.outputs[output]
    for message in findings.values():
        session.warn(f"the indices of {functional.name}: {message}")
    for message in _negative_conductances(indices):
        session.warn(message)
    for group, (label, members) in enumerate(indices.draws.groups.items()):
        error, ranges = indices.time_step_error(output, group, TOTAL), [indices.draws.ranges[own] for own in members]
        bounds = (ranges[0].low, ranges[0].high) if len(members) == 1 else (math.nan, math.nan)
        low, high = (bound if math.isfinite(bound) else math.nan for bound in bounds)
        text = ", ".join(f"{member}={own.text}" for member, own in zip(members, ranges, strict=True))
        row = {"output": functional.name, "parameter": label, "range_low": low, "range_high": high}
        row |= bounded(indices.index(output, group, FIRST_ORDER), "first_order")
        row |= bounded(indices.index(output, group, TOTAL), "total")
        rows.append(
            row
            | bounded(indices.noise_share(output), "noise_share")
            | {
                "mean": float(indices.filled(samples, output).mean()),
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
                "range": ranges[0].text if members == [label] else text,
            }
        )
    return sorted(rows, key=lambda row: -np.nan_to_num(row["total"]))


def _samples(indices: Indices) -> pd.DataFrame:
    """Each replicate's first point, and its outputs there."""
    draws, outputs = indices.draws, indices.experiment.outputs
    table = pd.DataFrame(draws.values(indices.samples.replicates)[:, 0], columns=list(draws.ranges))
    values = {output.name: indices.samples[f"output{i}"][:, 0, 0] for i, output in enumerate(outputs)}
    return table.assign(**values).rename_axis("replicate")
