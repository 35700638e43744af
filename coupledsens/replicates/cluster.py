"""Running batches on a Dask cluster, whose workers may come and go."""

from __future__ import annotations

import contextlib
import logging
import math
import queue
import re
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, RunError, missing_extra
from ..simulator.launch import Signals
from .job import Job, run_batch
from .samples import Samples

_CONNECT_SECONDS = 5
_WORKER_SECONDS = 60


class Cluster:
    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self.threads, self._counted_at, self._staffed_at = 0, -math.inf, time.monotonic()

    def _count_threads(self) -> None:
        now = time.monotonic()
        if now - self._counted_at < 0.2:
            return
        try:
            threads = sum(self._client.nthreads(callback_timeout=_CONNECT_SECONDS).values())
        except Exception:  # Dask has many errors for a lost connection
            raise RunError(f"the scheduler at {self._address} stopped answering; any checkpoint is intact") from None
        if self.threads and not threads:
            logging.getLogger("coupledsens").warning(
                "The last worker has gone; waiting %d s for another.", _WORKER_SECONDS
            )
        self.threads, self._counted_at, self._staffed_at = threads, now, now if threads else self._staffed_at
        if now - self._staffed_at > _WORKER_SECONDS:
            raise RunError(
                f"the scheduler at {self._address} had no worker for {_WORKER_SECONDS} s; start one with "
                "`dask worker`; any checkpoint is intact"
            )

    def run(self, job: Job, tasks: Iterator[tuple[range, Signals]], stop: NDArray[np.bool_]) -> Iterator[Samples]:
        """Batches as they finish. Two for each thread are kept in flight."""
        pending, finished, more = set[Any](), queue.SimpleQueue[Any](), True
        try:
            while (pending or more) and not stop[0]:
                self._count_threads()
                while more and len(pending) < 2 * max(self.threads, 1):
                    task = next(tasks, None)
                    if more := task is not None:
                        pending.add(future := self._client.submit(run_batch, job, *task, pure=False))
                        future.add_done_callback(finished.put)
                with contextlib.suppress(queue.Empty):
                    pending.remove(future := finished.get(timeout=0.2 if pending else 0))
                    yield self._result(future)
        finally:
            for future in pending:
                future.release()

    def _result(self, future: Any) -> Samples:
        try:
            return future.result()
        except ImportError as error:
            raise RunError(f"a worker cannot load what this run needs ({error}); install coupledsens there") from None
        except Exception as error:
            if type(error).__module__.startswith(("distributed", "concurrent")):
                raise CancelledError(str(error).partition("\n")[0]) from None
            raise


@contextlib.contextmanager
def on_cluster(address: str) -> Iterator[Cluster]:
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("--scheduler", "cluster", '"dask[distributed]"') from None
    if not re.fullmatch(r"(\w+://)?\S+:\d+", address):
        raise InputError(f"the scheduler's address should look like tcp://HOST:8786, not {address!r}")
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError):
        raise RunError(
            f"cannot reach a Dask scheduler at {address} within {_CONNECT_SECONDS} s; check the address, "
            "and that `dask scheduler` is running"
        ) from None
    log = logging.getLogger("distributed")  # it prints tracebacks for losses that are reported here in one line
    level = log.level
    log.setLevel(logging.CRITICAL + 1)
    try:
        try:
            client.run_on_scheduler(lambda: __import__("coupledsens.replicates.job") and None)
        except ImportError as error:
            raise RunError(
                f"the scheduler at {address} cannot import coupledsens ({error}); install it there"
            ) from None
        yield Cluster(client, address)
    finally:
        with contextlib.suppress(TimeoutError, OSError):
            client.close(timeout=1)
        log.setLevel(level)
