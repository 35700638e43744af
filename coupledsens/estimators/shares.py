"""Each channel's share of a variance, from runs in which only some channels are random."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..replicates.samples import Samples
from .curve import Measurements
from .experiment import Goal
from .measurement import Design, Measurement
from .rounds import Jobs, Question
from .statistics import Interval, interval
from .stencils import Stencil

Channels = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class ShareDesign(Question["Shares"]):
    channels: Channels  # all that are random

    @property
    def label(self) -> str:
        return "paths"

    def without(self, channel: str) -> Channels:
        return tuple(other for other in self.channels if other != channel)

    @functools.cached_property
    def designs(self) -> dict[Channels, Design]:
        """By the channels that stay random. The first has them all, and alone checks the time step."""
        subsets = [self.channels, *((channel,) for channel in self.channels), *map(self.without, self.channels)]
        designs = {}
        for index, subset in enumerate(dict.fromkeys(subsets)):
            own = replace(self.experiment, model=self.experiment.model.with_stochastic(*subset))
            stencil = Stencil((), own.model.parameters)
            designs[subset] = Design(own, stencil, own.single_path, attempt=index)
        return designs

    def jobs(self, count: int) -> Jobs:
        first, *others = self.designs
        return self.designs[first].jobs(count) | {_name(own): (self.designs[own].job, count) for own in others}

    def outcome(self, goal: Goal, found: Mapping[str, Samples]) -> Shares:
        first, *others = self.designs
        runs = {first: Measurement(self.designs[first], goal, found)}
        for own in (own for own in others if _name(own) in found):
            runs[own] = Measurement(self.designs[own], goal, {"": found[_name(own)]})
        return Shares(self, goal, found, runs)


def _name(subset: Channels) -> str:
    return f"noise of {', '.join(subset)}"


class Shares(Measurements):
    def __init__(
        self, design: ShareDesign, goal: Goal, found: Mapping[str, Samples], runs: Mapping[Channels, Measurement]
    ) -> None:
        super().__init__(goal, found, list(runs.values()))
        self.design, self.runs = design, runs

    def kept(self, subset: Channels, output: int) -> Interval:
        """The share of the variance that is left if only these channels are random."""
        whole = self.runs[self.design.channels].readings[output].quotient
        if subset not in self.runs or not whole.mean() > 0:
            return Interval(*[math.nan] * 4)
        part = self.runs[subset].readings[output].quotient / whole.mean()
        return interval([part, part.mean() * (1 - whole / whole.mean())], self.goal.confidence)

    def shortfall(self) -> float:
        """A precision of 2% means 0.02."""
        assert self.goal.precision is not None
        outputs, (_, *others) = range(len(self.design.experiment.outputs)), self.runs
        widths = [self.kept(subset, output).half_width for subset in others for output in outputs]
        return float(np.nan_to_num(widths).max(initial=0.0) / self.goal.precision.value) ** 2

    def is_precise(self) -> bool:
        return self.shortfall() <= 1

    def needs_shorter_time_step(self) -> bool:
        return self.runs[self.design.channels].needs_shorter_time_step()
