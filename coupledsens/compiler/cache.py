"""Machine code on disk. A file appears whole or not at all, so processes share the cache without locks."""

from __future__ import annotations

import contextlib
import hashlib
import os
from pathlib import Path

import platformdirs

from ..errors import RunError
from ..files import write_atomically


def _folder(build: str) -> Path:
    return Path(os.environ.get("COUPLEDSENS_CACHE") or platformdirs.user_cache_dir("coupledsens")) / build


def _sealed(code: bytes) -> bytes:
    return hashlib.sha256(code).digest() + code


def read(build: str, name: str) -> bytes:
    """Empty if it is missing or damaged: damaged machine code would crash, not raise."""
    try:
        stored = (_folder(build) / name).read_bytes()
    except OSError:
        return b""
    return stored[32:] if stored == _sealed(stored[32:]) else b""


def write(build: str, name: str, code: bytes) -> None:
    with contextlib.suppress(OSError, RunError):  # the next run compiles again
        _folder(build).mkdir(parents=True, exist_ok=True)
        write_atomically(_folder(build) / name, _sealed(code))
