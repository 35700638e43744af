"""The errors of one estimate. docs/control.md explains them.

A systematic error is measured where it is many times larger, by a small run at a longer step. The change, divided by
that leverage, is the error; and so is the change's own noise, if that is more.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..model.evaluate import Floats

SURE = 2.5  # standard errors: chance passes this about once in a hundred looks
KEPT = 0.25  # of an error that is taken out of an estimate stays in its interval, as the leverage is not exact
DEFAULT_ACCURACY = 5e-3  # of an estimate: without a precision, a time step's error below this is left alone


class Error(NamedTuple):
    value: float
    std_error: float
    doubt: float = 0.0  # how much more it may be, where the check has changed too much for its leverage to hold

    @property
    def size(self) -> float:
        """What an interval allows for. An error too uncertain to see counts as large as its uncertainty."""
        return 0.0 if math.isnan(self.value) else max(abs(self.value), self.std_error) + self.doubt

    @property
    def signed(self) -> float:
        return self.value + math.copysign(self.doubt, self.value)

    @property
    def kept(self) -> Error:
        """What is left of it once it has been taken out."""
        return Error(KEPT * self.value, KEPT * self.std_error, self.doubt)

    def surely(self, errors: float = SURE, factor: float = 1.0) -> float:
        """The part that chance does not explain, at a step where the error is `factor` times as large."""
        excess = self.value**2 - (errors * self.std_error) ** 2
        return factor * (math.sqrt(excess) if excess > 0 else 0.0) + factor**2 * self.doubt


UNMEASURED = Error(math.nan, math.nan)


def doubt_in(change: float, size: float) -> float:
    """A leverage holds while the change is small beside the values' `size`. One as large counts as of first order."""
    return change / 3 * min(change / size, 1.0) ** 3 if size > 0 else 0.0


def has_collapsed(values: Floats, check: Floats) -> bool:
    """Whether the check has lost what makes the values vary, such as rare spikes. Its change can then grow no more.

    The rarer that is, the larger the kurtosis, and the more replicates it takes to be sure of the loss.
    """
    squares = (values - values.mean()) ** 2
    return bool(10 * check.var() < squares.mean() and len(check) * squares.mean() ** 2 > 4 * squares.var())


def leveraged(change: Error, size: float, growth: float) -> Error:
    """The error of an estimate, from its `change` in a check where the error is `growth` times as large."""
    factor = 1 / (growth - 1)
    doubt = doubt_in(change.surely(), size)
    return Error(factor * change.value, abs(factor) * change.std_error, doubt)


def left_by_extrapolation(bias: float, derivative: float) -> float:
    """From the bias that a run at twice the step removed. It is right for an output that goes as 1 / parameter."""
    return 4 * bias**2 / max(abs(derivative), 4 * abs(bias), 1e-300)


class Budget(NamedTuple):
    """What the controller knows of one number. Errors are in its units, and on the scale of standard errors."""

    estimate: float
    total: float  # all that its interval allows for
    step: Error = UNMEASURED  # what it keeps of the bias of a difference whose step we chose
    time_step: Error = UNMEASURED  # likewise
    unseen: float = 0.0  # for jumps that no replicate has met yet; it goes as one over the replicates
    resolution: float = 0.0  # of the integration, which no choice here improves
    bias: Error = UNMEASURED  # of the plain quotient at this step
    usual_bias: float = 0.0  # what that would be for a typical output
    variance_power: float = 1.0  # the variance goes as the step to minus this power
    time_growth: float = 16.0  # of the time step's error, at four times the step
    usual_size: float = 0.0  # of a value that is too small to matter
    undefined: float = 0.0  # the share of paths without a value
    needs_closer_check: bool = False  # a given time step's check has broken down
    is_spoilt: bool = False  # the step spans a stair or a gap, so that no error estimate holds
    is_blank: bool = False  # it is 0 only because nothing has happened yet
