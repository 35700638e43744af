"""A ranking by `--method auto`: the linear-noise method screens every parameter, and sampling confirms the leaders."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from ..errors import InputError, RunError
from ..results.linear import pictures
from ..results.record import by_effect
from ..results.rows import ranked
from ..simulator.methods import METHODS
from .differences import Differences
from .linear import derivatives
from .linear_run import LinearRun
from .result import Result
from .session import Session

FEWEST_LEADERS, MOST_LEADERS = 3, 5  # for each output
LEADING = 1 / 3  # of the largest effect
_AGREEMENT = 0.1  # of an estimate, beyond its interval


class Screen(NamedTuple):
    table: pd.DataFrame
    leaders: tuple[str, ...]
    pictures: dict[str, pd.DataFrame]

    def confirmed_by(self, sampled: pd.DataFrame, session: Session) -> pd.DataFrame:
        """With the sampled rows in the place of their screened ones."""
        keys = [key for key in ("output", "parameter", "at") if key in sampled]
        table, sampled = self.table.set_index(keys), sampled.set_index(keys)
        screened, slack = table.loc[sampled.index], 1.5 * (sampled["ci_high"] - sampled["ci_low"]) / 2
        differs = abs(screened["estimate"] - sampled["estimate"]) > slack + _AGREEMENT * abs(sampled["estimate"])
        for output, parameter, *_ in sampled.index[differs & (screened["flags"] == "")]:
            session.warn(
                f"sampling does not bear out the screen's d({output})/d({parameter}), so the other screened rows of "
                f"{output} may be off too; use --method stepped for all"
            )
            table.loc[table.index.get_level_values(0) == output, "flags"] = "nonlinear"
        checks = [label for label in table if label not in sampled]
        rows = pd.concat([sampled.join(screened[checks]), table.drop(sampled.index)])
        return rows.loc[table.index].reset_index()

    def alone(self, session: Session, wanted: Differences) -> Result:
        """For a run that ended before any sampling did."""
        session.warn("no leader was sampled before the run ended, so every row is from the screen; raise --time-limit")
        session.settings |= wanted.settings | {"method": "linear-noise", "time_step": None, "chose_time_step": False}
        table = ranked(self.table, reorder=True)
        return session.result(table, pd.DataFrame().rename_axis("replicate"), _tables=self.pictures)


def screen(session: Session, wanted: Differences) -> Screen | None:
    """None if there is nothing to gain, or if the screen cannot be trusted; a note then says why."""
    plan = session.plan
    is_resumed_whole = bool(plan.stored) and not plan.stored.get("confirmed")
    if not wanted.everything or wanted.order > 1 or wanted.steps or len(wanted.parameters) <= MOST_LEADERS + 1:
        return None
    if plan.experiment.deterministic or is_resumed_whole:
        return None
    experiment = replace(plan.stepped or plan.experiment, method=METHODS["linear-noise"])
    try:
        run = LinearRun(replace(plan, experiment=experiment, goal=replace(plan.goal, replicates=None)), session)
        found = run.base(with_gradient=True)
        judged = run.check(found)
        problems = [own.problem for own in found.findings.values()] + [own.words for own in judged.values() if own.flag]
        if not any(problems):
            table = derivatives(run, found, judged, wanted)[0]
    except (InputError, RunError) as error:
        problems = [str(error)]
    if any(problems):
        session.notes.append(
            f"every parameter is sampled, with no screen: {next(filter(None, problems)).split('; ')[0]}"
        )
        return None
    leaders = _leaders(table)
    session.notes += [*run.notes, f"linear noise screened every parameter, and {', '.join(leaders)} were then sampled"]
    return Screen(table, leaders, pictures(run.analysis, found))


def _leaders(table: pd.DataFrame) -> tuple[str, ...]:
    """The model's largest effects on each output, and whatever the screen could not tell."""
    found = list[str]()
    for _, rows in by_effect(table).groupby("output", sort=False):
        doubtful, rows = rows["parameter"][rows["flags"] != ""], rows.drop_duplicates("parameter")
        sizes = rows["effect"].abs().to_numpy()[:MOST_LEADERS]
        count = max(FEWEST_LEADERS, int((sizes >= LEADING * sizes[0]).sum()))
        found += [*rows["parameter"][:count], *doubtful]
    return tuple(dict.fromkeys(found))
