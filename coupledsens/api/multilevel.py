"""`simulate` by the multilevel method."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..control.multilevel import choose_levels, sample_levels, targets_of
from ..control.time_step import stable_time_step
from ..errors import InputError
from ..estimators.goal import Goal, Stop
from ..estimators.multilevel import diagnose_levels, level_terms
from ..estimators.statistics import interval, variance
from ..replicates.job import Job
from ..replicates.runner import OutOfTime
from ..replicates.samples import Samples
from ..results.rows import estimate_columns, output_columns
from ..simulator.stepping.last_level import LastLevel
from ..simulator.stepping.leaping import REFINEMENT
from .plan import Plan
from .result import Result
from .session import Session


def multilevel(plan: Plan, simultaneous: bool) -> Result:
    if plan.goal.precision is None:
        raise InputError("the multilevel method allots its own replicates; give --precision")
    if plan.experiment.deterministic:
        raise InputError("the multilevel method needs a model with jumps")
    step = plan.experiment.numerics.time_step or plan.stored.get("time_step") or stable_time_step(plan.experiment, {})
    experiment = plan.experiment.with_numerics(time_step=step)
    session, jobs = Session(replace(plan, experiment=experiment)), []
    session.settings["simultaneous"], goal = simultaneous, plan.goal_for(1, simultaneous)
    with session.running() as runner:
        try:
            jobs = choose_levels(runner, experiment)
            levels = sample_levels(runner, experiment, goal, jobs)
        except (OutOfTime, KeyboardInterrupt) as cause:
            session.stop = Stop.TIME_LIMIT if isinstance(cause, OutOfTime) else Stop.INTERRUPT
            levels = [samples for job in jobs if (samples := runner.finished(job))]
    if not jobs or len(levels) < len(jobs):
        raise session.nothing_finished()
    return _result(session, goal, jobs, levels)


def _result(session: Session, goal: Goal, jobs: Sequence[Job], levels: Sequence[Samples]) -> Result:
    experiment = session.plan.experiment
    rows, by_level, samples = [], [], {}
    by_output = [level_terms(experiment.outputs, levels, output) for output in range(len(experiment.outputs))]
    targets = targets_of(experiment, goal, by_output)
    for output, functional in enumerate(experiment.outputs):
        terms, exact = by_output[output], levels[-1][f"output{output}"][:, 0]
        findings = list(diagnose_levels(functional, goal, targets[output], exact, terms))
        for finding in findings:
            session.warn(finding.message)
        rows.append(
            {
                **output_columns(functional),
                **estimate_columns(interval(terms, goal.confidence), "mean"),
                "variance": variance(exact[np.isfinite(exact)]) if exact.shape[1] == 1 else math.nan,
                "unit": functional.unit(experiment.model),
                "replicates": sum(map(len, levels)),
                "jumps": int(levels[-1]["jumps"][:, 0].sum()),
                "cpu_seconds": float(sum(level["cpu_seconds"].sum() for level in levels)),
                "engine": LastLevel.name,
                **dict.fromkeys(("time_step", "time_step_error", "time_step_std_error"), math.nan),
                "undefined": int((~np.isfinite(exact).all(axis=1)).sum()),
                "approximate": False,
                "flags": ", ".join(finding.flag for finding in findings),
                "method": experiment.method.name,
            }
        )
        for index, (job, level, term) in enumerate(zip(jobs, levels, terms, strict=True)):
            samples[f"{functional.name} level {index}"] = pd.Series(term)
            by_level.append(
                {
                    "output": functional.name,
                    "level": index,
                    "paths": "exact - leap" if job is jobs[-1] else "leap - coarser leap" if index else "leap",
                    "time_step": (job.numerics.time_step or 0) / REFINEMENT**job.numerics.refinements,
                    "mean": term.mean(),
                    "variance": variance(term),
                    "replicates": len(level),
                    "work_per_replicate": level["work"].mean(),
                    "cpu_seconds": level["cpu_seconds"].sum(),
                }
            )
    per_replicate = pd.DataFrame(samples).rename_axis("replicate")
    return session.result(pd.DataFrame(rows), per_replicate, _tables={"levels": pd.DataFrame(by_level)})
