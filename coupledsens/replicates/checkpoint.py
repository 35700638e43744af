"""Finished batches on disk. docs/long-runs.md describes the format."""

from __future__ import annotations

import contextlib
import errno
import io
import json
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np

from ..errors import InputError, RunError
from ..files import PARTIAL, PathLike, write_atomically
from ..version import __version__
from .job import Job
from .samples import Samples

FORMAT_VERSION = 1
_MANIFEST, _LOCK = "run.json", "lock"
_CORRECTED = ("model.notes", "model.spikes", "spike_rearm")  # release 0.1.0 read the same NeuroML files otherwise


def read_manifest(folder: PathLike) -> dict[str, Any] | None:
    """What the checkpoint is of; None if there is no checkpoint yet."""
    path = Path(folder) / _MANIFEST
    try:
        manifest = json.loads(path.read_bytes())
        version, _ = int(manifest["format_version"]), manifest["run"]["seed"]
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged or is not a checkpoint; use another folder") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{folder} has checkpoint format {version}, from a later release; upgrade coupledsens")
    return manifest


def _differences(stored: Any, asked: Any, place: str = "") -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(asked, dict):
        for key in stored | asked:
            yield from _differences(stored.get(key), asked.get(key), f"{place}.{key}".lstrip("."))
        if stored == asked and list(stored) != list(asked) and place.startswith("model."):
            yield f"{place} is in another order"
    elif isinstance(stored, list) and isinstance(asked, list) and len(stored) == len(asked):
        for position, pair in enumerate(zip(stored, asked, strict=True), start=1):
            yield from _differences(*pair, f"{place}[{position}]")
    elif stored != asked:
        yield f"{place} is {str(stored)[:60]} there and {str(asked)[:60]} here"


class StoredJob(NamedTuple):
    key: str
    coupling: str
    paths: list[dict[str, float]]
    labels: list[int]
    replicates: int


class Checkpoint:
    """One run's hold on a checkpoint folder."""

    def __init__(self, folder: PathLike, run: dict[str, Any], warn: Callable[[str], None]) -> None:
        self._folder, self._warn = Path(folder), warn
        run = json.loads(json.dumps(run))
        self._first_version = __version__
        self.older: dict[str, list[str]] = {}  # the batches read that other releases wrote, by release
        self._check(run)  # before the lock, so that a refused folder is left as it was
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._lock = filelock.FileLock(self._folder / _LOCK, thread_local=False)
            self._hold()
        except filelock.Timeout:
            raise InputError(
                f"another run is using the checkpoint {folder}; wait for it, or use another folder"
            ) from None
        except OSError as error:
            raise InputError(f"cannot use {folder} as a checkpoint: {error.strerror}") from None
        try:
            if not self._check(run):
                manifest = {"format_version": FORMAT_VERSION, "version": __version__, "run": run}
                write_atomically(self._folder / _MANIFEST, json.dumps(manifest, indent=1).encode())
        except BaseException:
            self.close()
            raise

    def _hold(self) -> None:
        try:
            self._lock.acquire(timeout=0)
        except (OSError, NotImplementedError) as error:
            if getattr(error, "errno", errno.ENOSYS) not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise
            self._warn(f"the file system of {self._folder} has no locks; do not start a second run on that folder")

    def _check(self, run: dict[str, Any]) -> bool:
        manifest = read_manifest(self._folder)
        if manifest is None:
            held = [path for path in self._folder.glob("*") if path.name != _LOCK and path.suffix != PARTIAL]
            if held:
                raise InputError(f"{self._folder} holds other files and no checkpoint; use a new or empty folder")
            return False
        self._first_version = manifest.get("version", "0.1.0")
        record, asked = manifest["run"].get("record"), run.get("record")
        if record is not None and str(record) == str(asked):  # the command line gives it as text
            run = run | {"record": (asked := record)}
        found = list(_differences(manifest["run"], run))
        if found := [text for text in found if not (self._first_version == "0.1.0" and text.startswith(_CORRECTED))]:
            more = f"; and {len(found) - 3} more" if len(found) > 3 else ""
            if record != asked and None not in (record, asked):
                more += (
                    ". --save, --report and --figure set `record` to 10, and --trajectories and --spike-times to all; "
                    f"to go on, give --record {record} (in Python, record={record!r})"
                )
            raise InputError(f"the checkpoint {self._folder} is of another run: {'; '.join(found[:3])}{more}")
        return True

    def close(self) -> None:
        self._lock.release()

    def inherited(self) -> list[StoredJob]:
        """The jobs that release 0.2.0 or 0.1.0 began. Those wrote no version beside them."""
        found = []
        for path in sorted(self._folder.glob("*/job.json")):
            with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # its batches may still serve
                entry, spans = json.loads(path.read_bytes()), path.parent.glob("*-*.npz")
                if "version" not in entry:
                    count = max(int(span.stem.split("-")[1]) for span in spans)
                    found.append(
                        StoredJob(path.parent.name, entry["coupling"], entry["paths"], entry["streams"], count)
                    )
        return found

    def load(self, job: Job) -> list[Samples]:
        batches = []
        for path in sorted((self._folder / job.key).glob("*")):
            if path.suffix == PARTIAL:
                path.unlink()
            elif re.fullmatch(r"\d+-\d+\.npz", path.name):
                try:
                    batch, version = _read_batch(path, job.key)
                    batches.append(batch)
                    if (version := version or self._first_version) != __version__:
                        self.older.setdefault(version, []).append(f"{job.key}/{path.stem}")
                except Exception:  # damage shows as any of a dozen errors from zipfile and NumPy
                    self._warn(f"the stored batch {path} is damaged, so it is computed again")
                    path.unlink()
        return batches

    def store(self, job: Job, batch: Samples) -> None:
        folder, span, buffer = self._folder / job.key, batch.replicates, io.BytesIO()
        np.savez(
            buffer, replicate=np.array(span), job=job.key, version=__version__, names=list(batch.arrays), **batch.arrays
        )
        try:
            if not (folder / "job.json").exists():
                folder.mkdir(exist_ok=True)
                description = {
                    "coupling": job.coupler.name,
                    "paths": [dict(point) for point in job.points],
                    "outputs": [output.name for output in job.functionals],
                    "streams": job.labels,
                    "version": __version__,
                }
                write_atomically(folder / "job.json", json.dumps(description, indent=1).encode())
            write_atomically(folder / f"{span.start:09}-{span.stop:09}.npz", buffer.getvalue())
        except (OSError, RunError) as error:
            raise RunError(f"{error}. The stored batches are safe: make room, and run the same command again") from None


def _read_batch(path: Path, key: str) -> tuple[Samples, str]:
    span = range(*map(int, path.stem.split("-")))
    with zipfile.ZipFile(path) as archive:
        if archive.testzip() is not None:
            raise ValueError("a checksum is wrong")
    with np.load(path, allow_pickle=False) as stored:
        if stored["job"] != key or not np.array_equal(stored["replicate"], span):
            raise ValueError("the file belongs elsewhere")
        return Samples(span, {str(label): stored[label] for label in stored["names"]}), str(stored.get("version", ""))
