"""`noise`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import pandas as pd

from ..control.loop import Inquiry
from ..control.questions import NoiseShares
from ..control.targets import of_one
from ..errors import InputError
from ..estimators.goal import Stop
from ..estimators.shares import Shares, without
from ..estimators.statistics import Interval
from ..files import PathLike
from ..functionals import Functional, Output, as_functional
from ..functionals.stationary import Stationary, StationaryISIVariance
from ..functionals.trials import Spread
from ..model.description import Model, section, system_of
from ..results.rows import Row, bounded, mean_row
from . import linear
from .options import Options, as_list, as_model, place_of
from .plan import Plan, plan_of
from .result import Result
from .session import Request, Session
from .verb import verb

_VARIANCES = {
    f"{kind}isi_{statistic}": f"{kind}isi_variance" for kind in ("", "stationary_") for statistic in ("variance", "cv")
}


@verb
def noise(
    model: Model | PathLike,
    outputs: Output | Sequence[Output] | None = None,
    *,
    by: str | None = None,
    **options: Unpack[Options],
) -> Result:
    """Where the noise comes from: each channel's and each random input's share of a variance.

    The cell runs with every channel random, with each alone, and with all but each; the rest follow their
    means. Shares are of 1, so `precision="2%"` asks for half-widths of 0.02.

    Args:
        model: A `Model`, a built-in model's name, or a file, with two or more random channels or inputs.
        outputs: "isi_variance" (the default) or "stationary_isi_variance"; or any output of one path, whose
            variance over trials is then shared out. So "first_spike_time" asks where the jitter comes from.
        by: "channel" (the default), "region" or "compartment". The last two take the linear-noise method, under
            which each reaction is a source too, and the rows add up to 1.
        {shared}

    Returns:
        A `Result` with a row for each output and channel. `share` is the variance with that channel alone over
        the whole, and `removed` is the part that goes if it alone is deterministic. Each has `_low` and `_high`.

    Example:
        >>> cs.noise("hodgkin-huxley", method="stepped", seed=1).plot().savefig("shares.png")
    """
    model, variances = as_model(model), list(map(_variance, as_list(outputs)))
    options = place_of(model, by, ("channel", "region", "compartment"), options)
    if options.get("method") == "linear-noise":
        return _linear(plan_of("noise", model, variances or None, options), by or "channel", bool(variances))
    entries = section(model, "channels")
    channels = tuple(label for label, entry in entries.items() if entry.get("stochastic", True))
    channels += tuple(system_of(model).inputs.fresh)
    if len(channels) < 2:
        raise InputError(f"shares need two or more random channels or inputs, and the model has {len(channels)}")
    plan = plan_of("noise", model, variances or "isi_variance", options, 400)
    if plan.experiment.deterministic or plan.experiment.method.levels:
        raise InputError(f"the {plan.experiment.method.name} method gives no shares; use exact or stepped")
    session = Session(plan)
    for own in (own for own in system_of(model, mean_field=True).inputs.synapses if own.has_no_mean):
        session.warn(
            f"the events of {own.name} have no mean to follow, so they are frozen where they are not random; the "
            "shares then hold for that one train"
        )
    settlement = session.settle(lambda own: Request(Inquiry([NoiseShares(own.experiment, channels)], own.goal, of_one)))
    [shares], stop = settlement.answers, settlement.ending(settlement.searches[0]).stop
    members, places = list(shares.runs.values()), [f"with noise in {', '.join(subset)}" for subset in shares.runs]
    session.review(members, places)
    if limit := {Stop.BUDGET: "--budget", Stop.TIME_LIMIT: "--time-limit"}.get(stop):
        session.warn(f"the run ended at {len(members[0].samples):,} replicates; raise {limit} for narrower intervals")
    rows = [
        row for output in range(len(plan.experiment.outputs)) for row in _rows(session, shares, output, bool(limit))
    ]
    samples = {
        f"{functional.name} {place}": pd.Series(reading.paths[:, 0])
        for place, member in zip(places, members, strict=True)
        for functional, reading in zip(plan.experiment.outputs, member.readings, strict=True)
    }
    return session.result(pd.DataFrame(rows), pd.DataFrame(samples).rename_axis("replicate"))


def _linear(plan: Plan, by: str, has_outputs: bool) -> Result:
    """Without outputs, it takes the variances of the model's own."""
    if plan.experiment.deterministic:
        raise InputError("the model has no noise to share out")
    if not has_outputs:
        usual = [
            StationaryISIVariance() if isinstance(f, Stationary) else _variance(f) for f in plan.experiment.outputs
        ]
        outputs = tuple({functional.name: functional for functional in usual}.values())
        plan = replace(plan, experiment=replace(plan.experiment, outputs=outputs))
    return linear.noise(plan, by)


def _variance(output: Output) -> Functional:
    functional = as_functional(output)
    if functional.name in _VARIANCES:
        return as_functional(_VARIANCES[functional.name])
    return Spread("variance", functional.output if isinstance(functional, Spread) else functional)


def _rows(session: Session, shares: Shares, output: int, fell_short: bool) -> list[Row]:
    channels, rows = shares.channels, list[Row]()
    whole = mean_row(shares.runs[channels], output)
    for channel in channels:
        left = shares.kept(without(channels, channel), output)
        removed = Interval(1 - left.estimate, left.std_error, 1 - left.high, 1 - left.low)
        runs = [shares.runs.get(subset) for subset in (channels, (channel,), without(channels, channel))]
        flags = {flag: None for run in runs if run for flag in mean_row(run, output)["flags"].split(", ") if flag}
        row = {"output": whole["output"], "channel": channel} | bounded(shares.kept((channel,), output), "share")
        row |= bounded(removed, "removed") | {"variance": whole["mean"]}
        row |= {key: whole[key] for key in ("unit", "replicates", "engine", "time_step", "approximate")}
        rows.append(row | {"flags": ", ".join([*flags, *["budget"] * fell_short])})
    total = sum(row["share"] for row in rows)
    if abs(total - 1) > 0.1 + sum(row["share_high"] - row["share"] for row in rows):
        session.notes.append(
            f"the shares of {whole['output']} add up to {total:.2g}, so the channels' noises interact or there is "
            "other noise; go by `removed` to choose which may be deterministic"
        )
    return sorted(rows, key=lambda row: -row["share"])
