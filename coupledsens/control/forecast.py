"""How long a run is likely to take, and what its time limit will buy, so that no long wait is silent."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable
from typing import NamedTuple

from ..replicates.runner import Runner

LONG = 60.0  # seconds: a wait worth a word
SETTLED = 1.5  # seconds of simulation before its speed is believed
OVER = 0.25  # of a time limit: a run that needs no more than this beyond it ends near enough to its target
NEWS = 3.0  # a forecast is given again if it has grown by this factor


def duration(seconds: float) -> str:
    for size, unit in ((86400 * 365, "years"), (86400, "days"), (3600, "hours"), (60, "minutes")):
        if seconds >= 1.5 * size:
            return f"{float(f'{seconds / size:.2g}'):,g} {unit}"
    return f"{float(f'{seconds:.2g}'):g} s"


class Ahead(NamedTuple):
    """What is left to simulate, in the units of `Job.length`."""

    length: float
    is_known: bool  # if not, the scatter has yet to show the need, and the length is the least
    estimates: int
    unbegun: int
    first_round: float  # of one estimate, which one worker runs


def limit_buys(ahead: Ahead, pace: float, workers: int, spent: float, left: float, has_precision: bool) -> str:
    """`pace` is in seconds for a unit of length; `spent` and `left` are seconds of the limit."""
    begun = ahead.estimates - ahead.unbegun + int(left / (ahead.first_round * pace))
    if begun < ahead.estimates:
        some = f"a first, rough value of about {begun} of the {ahead.estimates} estimates, and none of the others"
        return some if begun else "no estimate at all"
    share = (spent + left) / (spent + ahead.length * pace / workers)
    if has_precision and not ahead.is_known:
        return f"only a rough value of each estimate, from about {100 * share:.2g}% of the fewest replicates"
    if not has_precision:
        return f"about {100 * share:.2g}% of the replicates"
    return f"intervals about {share**-0.5:.2g} times as wide as asked"


class Forecast:
    def __init__(self, advice: str, has_precision: bool, limit: float | None, deadline: float) -> None:
        self._advice, self._has_precision, self._limit, self._deadline = advice, has_precision, limit, deadline
        self._said = 0.0

    def watching(self, runner: Runner, ahead: Ahead) -> Callable[[], None]:
        """What the runner is to call while it works on that."""
        begins = runner.pace.length

        def review() -> None:
            pace, done = runner.pace, runner.pace.length - begins
            if pace.seconds >= SETTLED and pace.length > 0:
                unbegun = max(ahead.unbegun - int(done / ahead.first_round), 0)
                self._review(ahead._replace(length=ahead.length - done, unbegun=unbegun), runner)

        return review

    def _review(self, ahead: Ahead, runner: Runner) -> None:
        pace, left = runner.pace.seconds / runner.pace.length, self._deadline - time.monotonic()
        expected = max(ahead.length * pace / runner.workers, ahead.unbegun * ahead.first_round * pace)
        wait = f"{'about' if ahead.is_known else 'at least'} {duration(expected)}"
        if self._limit and expected > max(left + OVER * self._limit, NEWS * self._said) and left > SETTLED:
            buys = limit_buys(ahead, pace, runner.workers, self._limit - left, left, self._has_precision)
            words = f"This needs {wait} more. The time limit of {duration(self._limit)} will buy {buys}."
        elif left > expected > max(LONG, NEWS * self._said):
            words = f"This will take {wait}."
        else:
            return
        self._said = expected
        ends_early = "; --time-limit ends it early" * math.isinf(self._deadline)
        logging.getLogger("coupledsens").warning("%s %s%s.", words, self._advice, ends_early)
