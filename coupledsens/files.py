"""Writing files so that a reader finds the whole new content or none of it."""

from __future__ import annotations

import os
import uuid
from pathlib import Path

from .errors import InputError, RunError

PathLike = str | os.PathLike[str]
PARTIAL = ".partial"


def _beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")


def _is_device(path: Path) -> bool:
    return path.exists() and not path.is_file() and not path.is_dir()  # /dev/stdout, or a pipe


def check_writable(target: PathLike) -> None:
    """Fail now, and not after the run."""
    path = Path(target)
    try:
        if path.is_dir():
            raise InputError(f"cannot write {target}: it is a folder")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"cannot write {target}: it is read-only")
        if not _is_device(path):
            probe = _beside(path.resolve())
            probe.touch()
            probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}") from None


def write_atomically(target: PathLike, content: bytes) -> None:
    path = Path(target).resolve()
    temporary = _beside(path)
    try:
        if _is_device(Path(target)):
            Path(target).write_bytes(content)
            return
        try:
            with temporary.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise RunError(f"cannot write {target}: {error.strerror}") from None
