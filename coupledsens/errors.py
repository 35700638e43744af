"""What the package raises and warns about."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class CoupledsensError(Exception):
    """The root of every error that this package raises on purpose."""


class InputError(CoupledsensError, ValueError):
    """A model, option or file cannot be used. The message names the cause and the place."""


class RunError(CoupledsensError, RuntimeError):
    """A run started and could not finish."""


class Unstable(RunError):
    """Time steps blew up, as shorter ones may not."""


class TooManyJumps(RunError):
    """A path met the limit on its jumps."""


class NegativeRate(RunError):
    """A rate of this channel fell to this value."""

    channel, rate = "", 0.0


class LeftRest(Exception):
    """A path stirred where its steps were long, so the run starts again with short ones. Users never see this."""


class Interrupted(KeyboardInterrupt):
    """A run was stopped. `result` holds the estimate so far, or None if there is none yet."""

    def __init__(self, result: Any = None) -> None:
        super().__init__("interrupted")
        self.result = result


class DiagnosticWarning(UserWarning):
    """A result may mislead. The message says what to change."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest valid one."""
    choices = {choice.casefold(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name).casefold(), choices, n=1, cutoff=0.5)
    if nearest:
        return InputError(f"unknown {kind} {name!r}; did you mean {choices[nearest[0]]!r}?")
    if not choices:
        return InputError(f"unknown {kind} {name!r}; there are none")
    listed = ", ".join(list(choices.values())[:16]) + (", ..." if len(choices) > 16 else "")
    return InputError(f"unknown {kind} {name!r}; choose from {listed}")


@contextmanager
def at(place: str) -> Iterator[None]:
    """Put `place` in front of any input error raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def missing_extra(purpose: str, extra: str, package: str) -> InputError:
    return InputError(f"{purpose} needs the '{extra}' extra; install it with: python -m pip install {package}")
