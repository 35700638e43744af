"""`scan`."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from ..couplers import Coupler
from ..errors import InputError, at
from ..estimators.bias import is_too_wide
from ..estimators.curve import Curve, Measurements, Point
from ..estimators.experiment import Experiment
from ..estimators.measurement import Design
from ..estimators.pilot import Pilot
from ..estimators.stencils import Stencil, narrower
from ..files import PathLike
from ..functionals import Output
from ..model.description import Model
from ..replicates.runner import OutOfTime
from ..results.rows import derivative_row, mean_row
from ..simulator.batch import NO_CONTROLS
from .automatic import planned
from .derivatives import Step
from .differences import couplers_of, differences_of, has_double, stencils_of
from .options import Arguments, Seed
from .plan import Plan
from .ranges import grid_of, points_of, words_for
from .result import Result
from .session import Session
from .verb import verb

_MOST_NARROWINGS = 3


@verb
def scan(
    model: Model | PathLike,
    outputs: Output | Sequence[Output] | None = None,
    vary: Mapping[str, str | Sequence[float]] | None = None,
    *,
    parameters: str | Sequence[str] | None = None,
    coupler: Coupler | str | None = None,
    step: Step = None,
    scheme: str | None = None,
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
    """Outputs, or their derivatives, along a curve or over a grid. The points share noise, so the curve is smooth.

    Each interval is for its own point. A relative `precision` refers to the largest value on the curve.

    Args:
        model: A `Model`, a built-in model's name, or a file.
        outputs: Names such as "firing_rate" or "final(X)", `Functional`s, or functions of a path.
        vary: One or two parameters, each with its values: a list, "FROM:TO:POINTS" or "FROM:TO:POINTS:log".
        parameters: With these, the rows are derivatives with respect to them.
        coupler, step, scheme: As for `sensitivity`. "independent" gives each point its own noise.
        {shared}

    Returns:
        A `Result` with the rows of `simulate`, or of `sensitivity`, and a column for each varied parameter.

    Example:
        >>> cs.scan("morris-lecar", "firing_rate", {"I_app": "60:120:13"}, seed=1).plot().savefig("curve.png")
    """
    arguments = {**locals(), "order": 1}

    def estimates(plan: Plan) -> list[Stencil]:
        points = points_of(grid_of(plan.experiment, vary))
        return [stencil for own in _stencils(plan, arguments, points)[0] for stencil in own]

    plan = planned("scan", arguments, estimates, 1000 if parameters else 100)
    if plan.experiment.method.levels:
        raise InputError("the multilevel method serves `simulate` alone")
    grid = grid_of(plan.experiment, vary)
    points, couplers = points_of(grid), couplers_of(plan.experiment, coupler)
    by_derivative, messages = _stencils(plan, arguments, points)
    settings = {"vary": grid, "coupling": "auto" if coupler in (None, "auto") else couplers[0].name}
    if parameters:
        settings |= {k: v for k, v in differences_of(plan, arguments).settings.items() if k != "order"}
    session = Session(replace(plan, own_settings=settings))
    for message in messages:
        session.warn(message)
    with session.running(len(by_derivative)):
        for stencils in by_derivative:
            session.keep(_measure(session, points, stencils, couplers, automatic=precision is not None and not step))
    return _result(session, points)


def _stencils(plan: Plan, arguments: Arguments, points: Sequence[Point]) -> tuple[list[list[Stencil]], list[str]]:
    """By derivative and point; and warnings."""
    if not arguments["parameters"]:
        if arguments["step"] is not None or arguments["scheme"] is not None:
            raise InputError("a step or a scheme needs a --parameter to differentiate by")
        return [[Stencil((), {**plan.experiment.model.parameters, **point}) for point in points]], []
    wanted, found, messages = replace(differences_of(plan, arguments), everything=False), [], []
    for point in points:
        with at(f"at {words_for(point)}"):
            own = replace(plan, experiment=plan.experiment.at(point))
            stencils, notes = stencils_of(own, wanted, automatic=plan.goal.precision is not None)
        found.append([stencil for stencil, _ in stencils])
        messages += [f"at {words_for(point)}, {note}" for note in notes]
    return [list(own) for own in zip(*found, strict=True)], messages


def _coupler(session: Session, middle: Experiment, stencil: Stencil, couplers: Sequence[Coupler]) -> Coupler:
    """For a derivative, the winner of a race at the middle of the curve. Points must share streams."""
    sharing = [coupler for coupler in couplers if coupler.common] or couplers
    if stencil.differences:
        with contextlib.suppress(OutOfTime), session.share_of_time(0.2):
            design, reason = Pilot(session.runner, middle, session.plan.goal, sharing, [NO_CONTROLS]).race(stencil)
            session.notes += [f"{stencil.parameters[0]}: at the middle point, {reason}"] * bool(reason)
            return design.coupler
    return next((coupler for coupler in reversed(sharing) if not coupler.joint), sharing[0])


def _measure(
    session: Session, points: Sequence[Point], stencils: list[Stencil], couplers: Sequence[Coupler], automatic: bool
) -> Measurements:
    experiment, middle = session.plan.experiment, len(points) // 2
    own = [experiment.at(point) for point in points] if stencils[0].differences else []
    coupler = _coupler(session, experiment.at(points[middle]), stencils[middle], couplers)
    checks = bool(own) and all(map(has_double, own, stencils))
    pattern = Design(experiment, stencils[middle], coupler, checks_bias=checks, extrapolates=checks and automatic)
    for attempt in range(_MOST_NARROWINGS + 1):
        curve = Curve(experiment, replace(pattern, attempt=attempt), points, stencils)
        outcome = session.measure(curve, session.plan.goal)
        if not pattern.extrapolates or outcome.out_of_time:
            break
        stencils = [
            (is_too_wide(member) and narrower(there.roles, stencil)) or stencil
            for member, there, stencil in zip(outcome.members, own, stencils, strict=True)
        ]
        if stencils == curve.stencils:
            break
    return outcome


def _result(session: Session, points: Sequence[Point]) -> Result:
    if not session.finished:
        raise session.nothing_finished()
    rows, places, columns = [], [], {}
    for outcome in session.finished:
        session.review(outcome.members, [f"at {words_for(point)}" for point in points])
    for output, functional in enumerate(session.plan.experiment.outputs):
        for point, member in (pair for own in session.finished for pair in zip(points, own.members, strict=True)):
            stencil = member.design.stencil
            coupling = {"coupling": member.design.coupler.name}
            rows.append(derivative_row(member, output) if stencil.differences else mean_row(member, output) | coupling)
            places.append(point)
            symbol = stencil.symbol(functional.name) if stencil.differences else functional.name
            reading, where = member.readings[output], ", ".join(f"{k}={v:.12g}" for k, v in point.items())
            columns[f"{symbol} at {where}"] = pd.Series(
                reading.quotient if stencil.differences else reading.paths[:, 0]
            )
    table = pd.DataFrame(rows)
    varied = pd.DataFrame(places).rename(columns=lambda label: f"{label} (varied)" if label in table else label)
    return session.result(varied.join(table), pd.DataFrame(columns).rename_axis("replicate"))
