"""The errors of one estimate. docs/control.md explains them.

A systematic error is measured where it is many times larger, by a small run at a longer step. The change, divided by
that leverage, is the error; and so is the change's own noise, if that is more.
"""

from __future__ import annotations

import math
from typing import NamedTuple

SURE = 2.5  # standard errors: chance passes this about once in a hundred looks
DEFAULT_ACCURACY = 2e-3  # of an estimate: without a precision, a time step's error below this is left alone


class Error(NamedTuple):
    value: float
    std_error: float

    @property
    def size(self) -> float:
        """What an interval allows for. An error too uncertain to see counts as large as its uncertainty."""
        return max(abs(self.value), self.std_error) if not math.isnan(self.value) else 0.0

    def surely(self, errors: float = SURE) -> float:
        """The part of it that chance does not explain."""
        excess = self.value**2 - (errors * self.std_error) ** 2
        return math.sqrt(excess) if excess > 0 else 0.0


UNMEASURED = Error(math.nan, math.nan)


def leveraged(change: Error, size: float, growth: float) -> Error:
    """The error of an estimate, from its `change` in a check where the error is `growth` times as large.

    That holds while the change is small beside the `size` of the two values. One as large as they are counts in full.
    """
    doubt = min(change.surely() / size, 1.0) ** 3 if size > 0 else 0.0
    factor = 1 / (growth - 1)
    factor += doubt * math.copysign(max(1 - abs(factor), 0.0), factor)
    return Error(factor * change.value, abs(factor) * change.std_error)


class Budget(NamedTuple):
    """What the controller knows of one number. Errors are in its units, and on the scale of standard errors."""

    estimate: float
    total: float  # all that its interval allows for
    step: Error = UNMEASURED  # what it keeps of the bias of a difference whose step we chose
    time_step: Error = UNMEASURED  # likewise
    resolution: float = 0.0  # of the integration, which no choice here improves
    bias: Error = UNMEASURED  # of the plain quotient at this step
    usual_bias: float = 0.0  # what that would be for a typical output
    variance_power: float = 1.0  # the variance goes as the step to minus this power
    time_growth: float = 16.0  # of the time step's error, at four times the step
    usual_size: float = 0.0  # of a derivative that is too small to matter
    undefined: float = 0.0  # the share of paths without a value
    needs_closer_check: bool = False  # a given time step's check has broken down
    is_spoilt: bool = False  # the step spans a stair or a gap, so that no error estimate holds
    is_blank: bool = False  # it is 0 only because nothing has happened yet
