"""Running batches on a Dask cluster, through joblib's Dask backend."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator

import joblib

from ..errors import InputError, RunError, missing_extra

_CONNECT_SECONDS = 5
_WORKER_SECONDS = 60


@contextlib.contextmanager
def on_cluster(address: str) -> Iterator[int]:
    """Inside, joblib sends its work to the scheduler. Yields the number of worker threads."""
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
    try:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise RunError(
                f"the scheduler at {address} got no worker in {_WORKER_SECONDS} s; start one with `dask worker`"
            ) from None
        with client.as_current(), joblib.parallel_config(backend="dask", client=client):
            yield sum(client.nthreads().values())
    finally:
        with contextlib.suppress(TimeoutError):
            client.close(timeout=1)
