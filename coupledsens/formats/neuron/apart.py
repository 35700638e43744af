"""Work in a copy of this process, so that nothing it does to NEURON reaches the user's cell."""

from __future__ import annotations

import contextlib
import gc
import os
import pickle
import signal
import sys
import tempfile
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import IO, NoReturn, TypeVar

from neuron import h

from ...errors import CoupledsensError, InputError

T = TypeVar("T")

CAN_COPY = hasattr(os, "fork")


def apart(work: Callable[[], T], purpose: str) -> T:
    """What `work` returns or raises. What it prints is shown only if NEURON fails, after `purpose`."""
    sys.stdout.flush()
    sys.stderr.flush()
    with tempfile.TemporaryFile() as answer, tempfile.TemporaryFile() as printed, _without_threads():
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # the copy uses no other thread
            child = os.fork()
        if not child:
            _answer(work, answer, printed)
        try:
            os.waitpid(child, 0)
        except BaseException:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
            raise
        answer.seek(0)
        printed.seek(0)
        has_worked, outcome = pickle.loads(answer.read() or pickle.dumps((False, None)))
        if has_worked:
            return outcome
        raise outcome or InputError(f"NEURON failed {purpose}: {_complaint(printed.read().decode(errors='replace'))}")


def _complaint(printed: str) -> str:
    start = printed.rfind("NEURON:")
    return " ".join((printed[start + len("NEURON:") :][:300] if start >= 0 else printed[-300:]).split()) or "it crashed"


def _answer(work: Callable[[], object], answer: IO[bytes], printed: IO[bytes]) -> NoReturn:
    try:
        gc.disable()  # a collection would touch every object, and so copy all the memory
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        for stream in (1, 2):
            os.dup2(printed.fileno(), stream)
        sys.stdout = sys.stderr = open(1, "w", buffering=1, closefd=False)  # noqa: SIM115
        try:
            outcome = True, work()
        except Exception as error:
            if not isinstance(error, CoupledsensError):
                error.add_note(traceback.format_exc())
            outcome = False, None if is_from_neuron(error) else error
        answer.write(pickle.dumps(outcome))
        answer.flush()
    finally:
        os._exit(0)


def is_from_neuron(error: Exception) -> bool:
    return type(error) is RuntimeError and "hoc" in str(error).lower()


@contextlib.contextmanager
def _without_threads() -> Iterator[None]:
    """A copy would wait for ever for workers that it does not have."""
    context = h.ParallelContext()
    threads = int(context.nthread()) if context.nworker() else 0
    if threads:
        context.nthread(threads, 0)
    try:
        yield
    finally:
        if threads:
            context.nthread(threads, 1)
