"""Numba's disk cache, made safe against damage, concurrent writers and stale dependencies."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import shutil
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import filelock
import numba
import platformdirs
from llvmlite import binding

T = TypeVar("T")

_PACKAGE = Path(__file__).parents[1]
_SEAL = "sha256"
_one_at_a_time = threading.RLock()  # Numba's settings are global


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


@functools.cache
def _build() -> str:
    """Numba notices edits to a function's own file only, so the key covers every file with compiled code."""
    sources = [
        path.read_bytes() for part in ("compiler", "simulator") for path in sorted((_PACKAGE / part).rglob("*.py"))
    ]
    machine = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    return digest(sources, numba.__version__, sys.version, machine)


def cached(key: str, build: Callable[[Path | None], T]) -> T:
    """Call `build(folder)`, which compiles with `cache=True`, or `build(None)` where there is no cache."""
    root = Path(os.environ.get("COUPLEDSENS_CACHE") or platformdirs.user_cache_dir("coupledsens"))
    # The loops are a few turns long: vectorising them only slows the compiler and the code.
    with _one_at_a_time, _setting("LOOP_VECTORIZE", 0):
        try:
            with _entry(root / _build() / key) as folder:
                return build(folder)
        except OSError:
            return build(None)


@contextlib.contextmanager
def _setting(name: str, value: object) -> Iterator[None]:
    previous = getattr(numba.config, name)
    setattr(numba.config, name, value)
    try:
        yield
    finally:
        setattr(numba.config, name, previous)


@contextlib.contextmanager
def _entry(folder: Path) -> Iterator[Path]:
    folder.parent.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(folder.with_suffix(".lock")):
        seal = folder / _SEAL
        if not seal.is_file() or seal.read_bytes() != _checksum(folder):
            shutil.rmtree(folder, ignore_errors=True)  # damaged machine code would crash, not raise
            folder.mkdir()
        with _setting("CACHE_DIR", str(folder)):
            yield folder
        seal.write_bytes(_checksum(folder))


def _checksum(folder: Path) -> bytes:
    checksum = hashlib.sha256()
    for path in sorted(folder.rglob("*")):
        if path.is_file() and path.name != _SEAL:
            checksum.update(path.read_bytes())
    return checksum.hexdigest().encode()
