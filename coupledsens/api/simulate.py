"""`simulate`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import pandas as pd

from ..control.loop import Inquiry, Settlement
from ..control.questions import Estimates
from ..control.targets import each_its_own, over_time
from ..errors import InputError
from ..estimators.stencils import Stencil
from ..files import PathLike
from ..functionals import Output
from ..functionals.custom import Times, sample_times
from ..model.description import Model
from ..model.evaluate import Floats
from ..results.rows import mean_row, trajectories_table
from . import linear
from .differences import check_control_variates
from .multilevel import multilevel
from .options import Options, as_model, whole
from .plan import Plan, plan_of
from .result import Result
from .session import Request, Session
from .verb import verb

_MOST_RECORDED_NUMBERS = 5e8


@verb
def simulate(
    model: Model | PathLike,
    outputs: Output | Sequence[Output] | None = None,
    *,
    record: int | str = 10,
    times: Times = 2001,
    control_variates: bool = False,
    at: str | Sequence[float] | None = None,
    simultaneous: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Means of outputs over independent paths, with confidence intervals.

    Args:
        model: A `Model`, a built-in model's name, or a file.
        outputs: Names such as "firing_rate" or "final(X)", `Functional` objects, or functions of a path.
        record: How many paths, or "all", keep their `trajectories` and `spike_times`. Recording changes no path.
        times: Where trajectories are sampled: a list, or a number of even times from 0 to the end.
        control_variates: Subtract control martingales, for a narrower interval.
        at: Times, as a list or "FROM:TO:POINTS". Each output is given as if the window ended at each of them, all from
            the same paths. The run ends at the last, and a relative `precision` refers to a curve's largest value.
        simultaneous: Widen the intervals so that all of them hold together (Bonferroni).
        {shared}

    Returns:
        A `Result` whose `table` has a row for each output, with its `mean`, `ci_low` and `ci_high`.

    Example:
        >>> result = cs.simulate("morris-lecar", ["firing_rate", "isi_cv"], t_end=2000, seed=1)
        >>> result.plot().savefig("paths.png")
    """
    plan = plan_of("simulate", as_model(model), outputs, options, 100, control_variates, at)
    experiment = plan.experiment
    check_control_variates(experiment, control_variates)
    if experiment.method.levels:
        if record == "all":
            raise InputError("the multilevel method records no paths; use --method exact for them")
        return multilevel(plan, simultaneous)
    recorded = 2**31 if record == "all" else whole("record", record, 0, low=0)
    grid = sample_times(times, 0.0, experiment.numerics.t_end)
    numbers = min(recorded, plan.goal.replicates or 1) * len(grid) * len(experiment.system.variables)
    if numbers > _MOST_RECORDED_NUMBERS:
        raise InputError(f"the trajectories would hold {numbers:.1e} numbers; record fewer paths or times")
    shown = (len(grid) if np.ndim(times) == 0 else grid.tolist()) if recorded else None
    settings = {"control_variates": control_variates, "record": record, "times": shown, "simultaneous": simultaneous}
    if experiment.method.is_linear:
        return linear.simulate(plan, grid if recorded else None, settings)

    def ask(plan: Plan) -> Request:
        own, stencil = plan.experiment, Stencil((), plan.model.parameters)
        question = Estimates(
            own, [stencil], own.single_path, needs_controls=control_variates, recorded=recorded, times=grid
        )
        return Request(Inquiry([question], plan.goal_for(1, simultaneous), over_time(own, each_its_own)), settings)

    session = Session(plan)
    return _result(session, session.settle(ask), grid)


def _result(session: Session, settlement: Settlement, times: Floats) -> Result:
    [[measurement]] = settlement.answers
    session.review([measurement])
    experiment, samples = measurement.experiment, measurement.samples
    table = pd.DataFrame([mean_row(measurement, output) for output in range(len(experiment.outputs))])
    columns = {f.name: reading.paths[:, 0] for f, reading in zip(experiment.outputs, measurement.readings, strict=True)}
    per_path = pd.DataFrame(columns | {"jumps": samples["jumps"][:, 0]}).rename_axis("replicate")
    tables = {}
    if len(samples["trajectories"]):
        spikes = samples["spike_times"]
        tables["trajectories"] = trajectories_table(experiment, samples["trajectories"][:, 0], times)
        tables["spike_times"] = pd.DataFrame({"replicate": spikes[:, 0].astype(int), "t": spikes[:, 2]})
    return session.result(table, per_path, _tables=tables)
