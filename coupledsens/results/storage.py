"""Results on disk: a NumPy .npz archive with a JSON header and an array for each column. No pickle."""

from __future__ import annotations

import io
import json
import zipfile
import zlib
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..errors import InputError
from ..files import PathLike, write_atomically
from ..model.description import Model
from .record import Record

R = TypeVar("R", bound=Record)

FORMAT_VERSION = 1
_PLAIN = ("command", "settings", "seed", "warnings", "notes", "cpu_seconds", "approximate", "partial", "versions")


def save(result: Record, path: PathLike) -> None:
    tables = {"table": result.table, "samples": result.samples, **result._tables}
    header = {
        "format_version": FORMAT_VERSION,
        "model": result.model.to_dict(),
        "command_line": result._command_line,
        "columns": {label: list(table.columns) for label, table in tables.items()},
    } | {key: getattr(result, key) for key in _PLAIN}
    arrays: dict[str, Any] = {"header": json.dumps(header)}
    for label, table in tables.items():
        for position, (_, column) in enumerate(table.items()):
            is_text = not pd.api.types.is_numeric_dtype(column)
            arrays[f"{label}.{position}"] = np.array(column.tolist(), dtype=str) if is_text else column.to_numpy()
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    write_atomically(path, buffer.getvalue())


def load(path: PathLike, kind: type[R]) -> R:
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as stored:
            header = json.loads(str(stored["header"]))
            if header["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has result format {header['format_version']}, from a later release; upgrade coupledsens"
                )
            tables = {
                label: pd.DataFrame({i: stored[f"{label}.{i}"] for i in range(len(columns))}).set_axis(columns, axis=1)
                for label, columns in header["columns"].items()
            }
        return kind(
            model=Model(**header["model"]),
            table=tables.pop("table"),
            samples=tables.pop("samples").rename_axis("replicate"),
            _tables=tables,
            _command_line=header["command_line"],
            **{key: header[key] for key in _PLAIN},
        )
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path} is damaged, or is not a result stored with --save") from None
