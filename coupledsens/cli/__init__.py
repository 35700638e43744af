"""The command line: exit statuses, signals and messages."""

from __future__ import annotations

import gc
import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

from ..errors import CoupledsensError, DiagnosticWarning, InputError
from .commands import program

BAD_INPUT, FAILED = 2, 1


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"warning: {message}", err=True)


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        click.echo(record.getMessage(), err=True)


def run(arguments: Sequence[str]) -> int:
    """Run one command, and return its exit status. Ctrl-C is left to the caller."""
    with warnings.catch_warnings(action="always", category=DiagnosticWarning):
        warnings.showwarning = _show_warning
        try:
            with program.make_context("coupledsens", list(arguments)) as context:
                program.invoke(context)
        except click.exceptions.Exit as finished:
            return finished.exit_code
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            return BAD_INPUT
        except click.ClickException as error:
            click.echo(f"error: {error.format_message()} See --help.", err=True)
            return BAD_INPUT
        except CoupledsensError as error:
            click.echo(f"error: {error}", err=True)
            return BAD_INPUT if isinstance(error, InputError) else FAILED
        except MemoryError:
            click.echo("error: out of memory; record fewer paths or times, or ask for fewer replicates", err=True)
            return FAILED
    return 0


def main() -> None:
    received = [signal.SIGINT]

    def stop(number: int, _: Any) -> None:
        received[0] = signal.Signals(number)
        raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    # The matrices are small, and idle BLAS threads would spin on the cores that simulate.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and the compiler make objects by the million, and searching them for cycles slows every start.
    gc.set_threshold(200_000)
    logging.getLogger("coupledsens").addHandler(_Messages())
    logging.getLogger("coupledsens").setLevel(logging.INFO)
    try:
        status = run(sys.argv[1:])
        gc.freeze()
        sys.exit(status)
    except BrokenPipeError:
        os._exit(FAILED)
    except KeyboardInterrupt:
        click.echo("Stopped.", err=True)
        sys.stdout.flush()
        os._exit(128 + received[0])  # a thread may be deep in the compiler, which cannot be interrupted
