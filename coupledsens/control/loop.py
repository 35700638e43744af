"""The loop: measure what was chosen for each question, set the targets, and choose again."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import NegativeRate, RunError, Unstable
from ..estimators.budget import Budget
from ..estimators.goal import Ending, Goal, Stop
from ..estimators.readings import MAIN, MIDDLE, Found
from ..estimators.statistics import normal_quantile
from ..replicates.runner import OutOfTime, Runner
from ..replicates.samples import Samples
from .decision import FIRST_LOOK, MOST_GROWTH, MOST_HALVINGS, Choice, Limits, Trial, decide, decide_time_step
from .forecast import Ahead, Forecast
from .questions import Question
from .race import TRIFLE, Racing, race_size
from .targets import Targets

MOST_REPLICATES = 2_000_000


class Inquiry(NamedTuple):
    """Questions whose targets are set together."""

    questions: Sequence[Question]
    goal: Goal
    targets: Targets
    shares_time_step: bool = False  # as couplings must, if their costs are to be compared


@dataclass(frozen=True)
class Search:
    """Where one question stands."""

    question: Question
    choice: Choice  # what is to be measured; a count of 0 stands for the first round
    trials: tuple[Trial, ...] = ()  # one for each rung tried; the present one is last
    targets: tuple[float, ...] = ()
    race: int = 0  # the replicates of a race that is due
    race_note: str = ""

    @property
    def count(self) -> int:
        """The replicates that the chosen rung has so far."""
        return self.trials[-1].count if self.trials and self.trials[-1].rung == self.choice.rung else 0

    @property
    def is_measured(self) -> bool:
        return self.count >= max(self.choice.replicates, 1) and not self.race


class Settlement(NamedTuple):
    searches: list[Search]
    stop: Stop

    def ending(self, search: Search) -> Ending:
        if not search.is_measured or math.isnan(search.choice.shortfall):
            return Ending(self.stop, search.targets)
        return Ending(Stop.BUDGET if search.choice.shortfall > 1 else Stop.DONE, search.targets)

    @property
    def answered(self) -> list[Search]:
        return [search for search in self.searches if search.trials]

    @property
    def answers(self) -> list[Any]:
        return [search.question.ended(search.trials[-1].answer, self.ending(search)) for search in self.answered]


def settle(runner: Runner, inquiry: Inquiry, forecast: Forecast | None = None) -> Settlement:
    """Run until no question calls for more, or until the time limit or Ctrl-C."""
    searches = list[Search]()
    try:
        for searches in rounds(runner, inquiry, forecast):  # noqa: B007
            pass
    except (OutOfTime, KeyboardInterrupt) as cause:
        searches = _with_targets(inquiry, [_so_far(runner, inquiry.goal, search) for search in searches])
        return Settlement(searches, Stop.TIME_LIMIT if isinstance(cause, OutOfTime) else Stop.INTERRUPT)
    return Settlement(searches, Stop.DONE)


def rounds(runner: Runner, inquiry: Inquiry, forecast: Forecast | None = None) -> Iterator[list[Search]]:
    """Every question's state, after each measurement and each set of choices.

    Choices are made only when all have been measured, so they depend on neither the clock nor the workers.
    """
    goal, racing = inquiry.goal, Racing(runner)
    searches = [Search(question, Choice(question.start, 0, 0, math.nan, math.nan)) for question in inquiry.questions]
    yield searches
    while due := [i for i, search in enumerate(searches) if not search.is_measured]:
        waiting = forecast.watching(runner, _ahead(goal, searches)) if forecast else lambda: None
        for i in due:
            searches = [*searches[:i], _measure(runner, goal, searches[i], racing, waiting), *searches[i + 1 :]]
            yield searches
        if all(search.is_measured for search in searches):
            searches = [_choose(goal, search) for search in _with_targets(inquiry, searches)]
            searches = _at_one_time_step(searches) if inquiry.shares_time_step else searches
            yield searches


def _with_targets(inquiry: Inquiry, searches: list[Search]) -> list[Search]:
    precision, begun = inquiry.goal.precision, [search.trials[-1].budgets for search in searches if search.trials]
    if precision is None or not begun:
        return searches
    unmade = [Budget(math.nan, math.nan, undefined=math.nan)] * len(begun[0])
    found = inquiry.targets(precision, [search.trials[-1].budgets if search.trials else unmade for search in searches])
    return [replace(search, targets=tuple(own)) for search, own in zip(searches, found, strict=True)]


def _choose(goal: Goal, search: Search) -> Search:
    question, now = search.question, search.trials[-1]
    fewest, most = goal.replicates or question.fewest, goal.replicates or MOST_REPLICATES
    limits = Limits(fewest, most, goal.budget, question.accuracy, question.doubles)
    if goal.precision:
        targets = np.array(search.targets) / normal_quantile(goal.confidence)
        choice = decide(search.trials, targets, limits, question.allows)
    else:
        choice = decide_time_step(now, limits, question.allows)
    if choice.rung == now.rung and _wants_a_closer_check(question, now):
        choice = choice._replace(rung=now.rung._replace(checks_closely=True))
    is_known = not goal.precision or not math.isnan(choice.shortfall)
    return replace(search, choice=choice, race=race_size(question, goal, now, choice.work) if is_known else 0)


def _wants_a_closer_check(question: Question, now: Trial) -> bool:
    """Half the step shows its error best: even a lost phase cannot hide there. Without noise it may cost little."""
    if question.time_steps is None:
        return False
    allowed = TRIFLE / 10 if question.time_steps.is_ours else TRIFLE  # ours may be checked again at each halving
    is_cheap = question.experiment.deterministic and now.count * now.work < allowed
    return is_cheap or any(budget.needs_closer_check for budget in now.budgets)


def _at_one_time_step(searches: list[Search]) -> list[Search]:
    """The shortest that any has chosen."""
    first, found = max((search.choice for search in searches), key=lambda choice: choice.rung.halvings), []
    for search in searches:
        rung = search.choice.rung._replace(halvings=first.rung.halvings, attempt=search.trials[-1].rung.attempt + 1)
        is_longer = search.choice.rung.halvings < first.rung.halvings
        found.append(replace(search, choice=first._replace(rung=rung)) if is_longer else search)
    return found


def _lanes(search: Search) -> int:
    """The fewest replicates that are worth a round, and that give an interval."""
    return max(2, search.question.runs(search.choice.rung)[MAIN].job.full_batch)


def _first_count(goal: Goal, search: Search) -> int:
    """No more than it takes to learn what the next choice needs."""
    if search.question.stored:
        return min(max(search.question.stored, 2), goal.replicates or MOST_REPLICATES)
    if goal.replicates is None:
        return _lanes(search)
    if search.question.has_rivals:
        return min(_lanes(search), goal.replicates)
    return min(FIRST_LOOK, goal.replicates) if search.question.may_halve else goal.replicates


def _measure(runner: Runner, goal: Goal, search: Search, racing: Racing, waiting: Callable[[], None]) -> Search:
    """The chosen replicates; under a time limit only some more of them, so that every question gets its turn."""
    try:
        search = _raced(goal, search, racing, waiting) if search.race else search
        search = replace(
            search, choice=search.choice._replace(replicates=search.choice.replicates or _first_count(goal, search))
        )
        most = max(_lanes(search), int(MOST_GROWTH * search.count)) if goal.time_limit else search.choice.replicates
        return _read(goal, search, _collect(runner, search, min(search.choice.replicates, most), waiting))
    except RunError as error:
        return _after_failure(search, error)


def _raced(goal: Goal, search: Search, racing: Racing, waiting: Callable[[], None]) -> Search:
    totals, choice = np.array([budget.total for budget in search.trials[-1].budgets]), search.choice
    needs = np.nan_to_num(totals / np.maximum(search.targets, 1e-6 * totals + 1e-300)) ** 2 if search.targets else None
    question, note = racing.winner(search.question, choice.rung, search.race, needs, waiting)
    if question.main_job(choice.rung).key != search.question.main_job(choice.rung).key:  # the replicates start again
        rung = choice.rung._replace(attempt=max(trial.rung.attempt for trial in search.trials) + 1)
        choice = choice._replace(
            rung=rung, replicates=min(choice.replicates, question.fewest) if goal.precision else choice.replicates
        )
    return replace(search, question=question, choice=choice, race=0, race_note=note)


def _collect(runner: Runner, search: Search, count: int, waiting: Callable[[], None]) -> Found:
    """Checks go first, so that a run that is stopped has them; but not before there is anything to show."""
    question, found = search.question, dict[str, Samples | None]()
    runs = question.runs(search.choice.rung)
    for name in reversed(runs) if not search.trials and count <= FIRST_LOOK else runs:
        run, label = runs[name], ", ".join(filter(None, [question.label, name.strip(", ")]))
        try:
            found[name] = runner.collect(run.job, run.count(count), label, waiting)
        except RunError as error:
            if not run.may_fail or _may_be_forgiven(question, error):
                raise
            found[name] = None
    return found


def _may_be_forgiven(question: Question, error: RunError) -> bool:
    return isinstance(error, NegativeRate) and error.channel not in question.experiment.forgiven


def _read(goal: Goal, search: Search, found: Found) -> Search:
    rung, count = search.choice.rung, len(found[MAIN] or ())
    answer, budgets = search.question.read(rung, goal, found)
    work = sum(samples["work"].sum() for name, samples in found.items() if samples and name != MIDDLE)
    earlier = (trial for trial in search.trials if trial.rung._replace(checks_closely=rung.checks_closely) != rung)
    return replace(search, trials=(*earlier, Trial(rung, count, float(work / count), tuple(budgets), answer)))


def _after_failure(search: Search, error: RunError) -> Search:
    """A wider step at which the model breaks is barred, and a time step that blows up is halved."""
    rung = search.choice.rung
    if search.trials and rung.width > (last := search.trials[-1]).rung.width:
        if not _may_be_forgiven(search.question, error):
            barred = replace(last, rung=rung, budgets=tuple(one._replace(is_spoilt=True) for one in last.budgets))
            choice = Choice(last.rung, last.count, 0, 0.0, math.nan)
            return replace(search, trials=(*search.trials[:-1], barred, last), choice=choice, race=0)
    elif isinstance(error, Unstable) and search.question.may_halve and rung.halvings < MOST_HALVINGS:
        return replace(search, choice=search.choice._replace(rung=rung._replace(halvings=rung.halvings + 1)))
    raise error


def _so_far(runner: Runner, goal: Goal, search: Search) -> Search:
    """With the replicates that had finished when the run was stopped, unless those of the rung before say more."""
    question, choice = search.question, search.choice
    if not search.is_measured and len(runner.finished(question.main_job(choice.rung)) or ()) > search.count:
        found = {name: done for name, run in question.runs(choice.rung).items() if (done := runner.finished(run.job))}
        search = replace(_read(goal, search, found), choice=choice._replace(shortfall=math.nan))
    if len(search.trials) > 1:
        before, now = search.trials[-2:]
        is_better = np.nansum([a.total - b.total for a, b in zip(before.budgets, now.budgets, strict=True)]) < 0
        if now.count < min(before.count, question.fewest) and is_better and not before.is_spoilt:
            return replace(search, trials=search.trials[:-1])
    return search


def _ahead(goal: Goal, searches: Sequence[Search]) -> Ahead:
    first, unbegun = searches[0], sum(not search.trials for search in searches)
    runs = [run for name, run in first.question.runs(first.choice.rung).items() if name != MIDDLE]
    first_round = sum(run.job.length * run.count(_lanes(first)) for run in runs)
    breadth, length = first.question.breadth, 0.0
    for search in searches:
        question, choice = search.question, search.choice
        left = (choice.needed or goal.replicates or question.fewest) - search.count
        length += question.main_job(choice.rung).length * breadth * max(left, 0)
    is_known = not goal.precision or all(
        any(trial.count >= min(search.question.fewest, goal.replicates or math.inf) for trial in search.trials)
        for search in searches
    )
    return Ahead(max(length, first_round * unbegun), is_known, len(searches), unbegun, first_round)
