"""Each channel's share of a variance, from runs in which only some channels are random."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from .assessment import budget_of
from .budget import UNMEASURED, Budget, Error
from .goal import Goal
from .measurement import Measurement
from .statistics import Interval, interval, normal_quantile, widened

Channels = tuple[str, ...]


def without(channels: Channels, channel: str) -> Channels:
    return tuple(other for other in channels if other != channel)


def subsets_of(channels: Channels) -> list[Channels]:
    """The channels that stay random in each run: all, each alone, and all but each."""
    return list(dict.fromkeys([channels, *((one,) for one in channels), *(without(channels, c) for c in channels)]))


@dataclass(frozen=True, eq=False)
class Shares:
    channels: Channels  # all that are random
    goal: Goal
    runs: Mapping[Channels, Measurement]

    def _time_step_error(self, subset: Channels, output: int, share: float) -> Error:
        """An error that scales the part and the whole alike cancels."""
        whole, check = self.runs[self.channels], self.runs[self.channels].design.time_check
        if not (check and check.is_ours):
            return UNMEASURED
        own, common = self.runs[subset].time_step_error(output), whole.time_step_error(output)
        change, noise = own.value - share * common.value, math.hypot(own.std_error, share * common.std_error)
        error = change, noise, own.doubt + share * common.doubt
        return Error(*(part / whole.sampled(output).estimate for part in error))

    def kept(self, subset: Channels, output: int) -> Interval:
        """The share of the variance that is left if only these channels are random."""
        whole = self.runs[self.channels].readings[output].quotient
        if subset not in self.runs or not whole.mean() > 0:
            return Interval(*[math.nan] * 4)
        part = self.runs[subset].readings[output].quotient / whole.mean()
        found = interval([part, part.mean() * (1 - whole / whole.mean())], self.goal.confidence)
        return widened(found, self._time_step_error(subset, output, found.estimate).size, self.goal.confidence)

    def budgets(self) -> list[Budget]:
        whole, budgets = self.runs[self.channels], []
        for subset in subsets_of(self.channels)[1:]:
            for output in range(len(whole.readings)):
                found, growth = self.kept(subset, output), budget_of(whole, output).time_growth
                error = (
                    UNMEASURED if math.isnan(found.estimate) else self._time_step_error(subset, output, found.estimate)
                )
                total = found.half_width / normal_quantile(self.goal.confidence)
                budgets.append(Budget(found.estimate, total, time_step=error, time_growth=growth))
        return budgets
