"""`scan`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Unpack

import pandas as pd

from ..control.loop import Inquiry, Settlement
from ..control.questions import Estimates
from ..control.start import derivative_question
from ..control.targets import OfLargest
from ..couplers import Coupler
from ..errors import InputError, at
from ..estimators.goal import Amount
from ..estimators.stencils import Stencil
from ..files import PathLike
from ..functionals import Output
from ..model.description import Model
from ..model.roles import Point
from ..results.rows import Row, derivative_row, mean_row
from . import linear
from .derivatives import Step
from .differences import Differences, couplers_of, differences_of, stencils_of
from .options import Options, as_model
from .plan import Plan, plan_of
from .ranges import grid_of, points_of, words_for
from .result import Result
from .session import Request, Session
from .verb import verb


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
    spread: Step = None,
    **options: Unpack[Options],
) -> Result:
    """Outputs, or their derivatives, along a curve or over a grid. The points share noise, so the curve is smooth.

    Each interval is for its own point. A relative `precision` refers to the largest value on the curve.

    Args:
        model: A `Model`, a built-in model's name, or a file.
        outputs: Names such as "firing_rate" or "final(X)", `Functional` objects, or functions of a path.
        vary: One or two parameters, each with its values: a list, "FROM:TO:POINTS" or "FROM:TO:POINTS:log".
        parameters: With these, the rows are derivatives with respect to them.
        coupler: As for `sensitivity`. "independent" gives each point its own noise.
        step, scheme, spread: As for `sensitivity`.
        {shared}

    Returns:
        A `Result` with the rows of `simulate`, or of `sensitivity`, and a column for each varied parameter.

    Example:
        >>> cs.scan("morris-lecar", "firing_rate", {"I_app": "60:120:13"}, seed=1).plot().savefig("curve.png")
    """
    plan = plan_of("scan", as_model(model, parameters), outputs, options, 1000 if parameters else 100)
    if plan.experiment.method.levels:
        raise InputError("the multilevel method serves `simulate` alone")
    if not parameters and any(given is not None for given in (step, scheme, spread)):
        raise InputError("a step, a scheme or a spread needs a --parameter to differentiate by")
    grid, wanted = (
        grid_of(plan.experiment, vary),
        differences_of(plan, parameters, step, scheme, spread) if parameters else None,
    )
    points = points_of(grid)
    settings = {"vary": grid} | {key: own for key, own in (wanted.settings if wanted else {}).items() if key != "order"}
    if plan.experiment.method.is_linear:
        couplers_of(plan.experiment, coupler)
        run, rows, places = linear.scan(plan, points, wanted)
        return run.result(_table(rows, places), settings, {})

    def ask(plan: Plan) -> Request:
        experiment, couplers, messages = plan.experiment, couplers_of(plan.experiment, coupler), list[str]()
        coupling = {"coupling": "auto" if coupler in (None, "auto") else couplers[0].name}
        sharing = [own for own in couplers if own.common] or couplers  # or the curve would not be smooth
        if wanted is None:
            stencils = [Stencil((), {**experiment.model.parameters, **point}) for point in points]
            alone = next((own for own in reversed(sharing) if not own.joint), sharing[0])
            questions = [Estimates(experiment, stencils, alone, points=points)]
        else:
            by_derivative, messages = _stencils(plan, wanted, points)
            questions = [
                derivative_question(experiment, stencils, sharing, is_free, points)
                for stencils, is_free in by_derivative
            ]
        return Request(Inquiry(questions, plan.goal, OfLargest(len(experiment.outputs))), settings | coupling, messages)

    session = Session(plan)
    return _result(session, session.settle(ask), points, wanted.spreads if wanted else {})


def _stencils(
    plan: Plan, wanted: Differences, points: Sequence[Point]
) -> tuple[list[tuple[list[Stencil], bool]], list[str]]:
    """By derivative: the stencil at each point, and whether its step is ours to choose. And warnings."""
    found, messages = [], []
    for point in points:
        with at(f"at {words_for(point)}"):
            own = replace(plan, experiment=plan.experiment.at(point))
            stencils, notes = stencils_of(own, replace(wanted, everything=False), automatic=bool(plan.goal.precision))
        found.append(stencils)
        messages += [f"at {words_for(point)}, {note}" for note in notes]
    by_derivative = zip(*found, strict=True)
    return [([stencil for stencil, _ in own], all(free for _, free in own)) for own in by_derivative], messages


def _result(session: Session, settlement: Settlement, points: Sequence[Point], spreads: Mapping[str, Amount]) -> Result:
    rows, places, columns, curves = [], [], {}, settlement.answers
    for members in curves:
        session.review(members, [f"at {words_for(point)}" for point in points])
    for output, functional in enumerate(session.plan.experiment.outputs):
        for point, member in (pair for members in curves for pair in zip(points, members, strict=True)):
            stencil = member.design.stencil
            coupling = {"coupling": member.design.coupler.name}
            rows.append(
                derivative_row(member, output, spreads) if stencil.differences else mean_row(member, output) | coupling
            )
            places.append(point)
            symbol = stencil.symbol(functional.name) if stencil.differences else functional.name
            reading, where = member.readings[output], ", ".join(f"{k}={v:.12g}" for k, v in point.items())
            columns[f"{symbol} at {where}"] = pd.Series(
                reading.quotient if stencil.differences else reading.paths[:, 0]
            )
    return session.result(_table(rows, places), pd.DataFrame(columns).rename_axis("replicate"))


def _table(rows: Sequence[Row], places: Sequence[Point]) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    varied = pd.DataFrame(list(places))
    return varied.rename(columns=lambda label: f"{label} (varied)" if label in table else label).join(table)
