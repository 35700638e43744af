"""The two modes for debugging kernels, which the environment variable COUPLEDSENS_KERNELS selects.

`checked` compiles a test before each access to memory. `python` compiles nothing: the kernels run as they are written,
with the functions below in the place of the intrinsics.
"""

from __future__ import annotations

import ctypes
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import RunError, unknown

_MODES = ("", "checked", "python")
if (_MODE := os.environ.get("COUPLEDSENS_KERNELS", "")) not in _MODES:
    raise unknown("value of COUPLEDSENS_KERNELS", _MODE, _MODES[1:])
CHECKED, IN_PYTHON = _MODE == "checked", _MODE == "python"


class Report(ctypes.Structure):
    """What a failed check leaves. Each function of the kernel returns at once when it finds a message here."""

    _fields_ = (("message", ctypes.c_char_p), ("number", ctypes.c_int64), ("limit", ctypes.c_int64))

    def raise_if_failed(self, kernel: Callable[..., None]) -> None:
        if self.message:
            problem = self.message.decode().replace("{number}", str(self.number)).replace("{limit}", str(self.limit))
            raise IndexError(f"in the kernel {kernel.__module__}.{kernel.__qualname__}: {problem}")


_functions: list[Callable[..., None]] = []


def python_address(function: Callable[..., None]) -> int:
    _functions.append(function)
    return len(_functions)


def run_in_python(function: Callable[..., None], arguments: tuple[Any, ...]) -> None:
    with np.errstate(all="ignore"):
        function(*map(_for_python, arguments))


def _for_python(argument: Any) -> Any:
    """Records get their fields as attributes, and reals divide by 0 as the machine's do."""
    if isinstance(argument, tuple):
        return type(argument)(*map(_for_python, argument))
    if isinstance(argument, np.ndarray) and argument.dtype.fields:
        return argument.view(np.recarray)
    return np.float64(argument) if isinstance(argument, float) else argument


def _at(array: Any, *indices: int) -> Any:
    return array.reshape(-1)[sum(int(i) * int(np.prod(array.shape[axis + 1 :])) for axis, i in enumerate(indices)) :]


_INTRINSICS: dict[str, Callable[..., Any]] = {
    "as_index": int,
    "at": _at,
    "call": lambda address, *arguments: _functions[address - 1](*arguments),
    "matrix": lambda row, *shape: row[: np.prod(shape)].reshape(shape),
    "select": lambda condition, yes, no: yes if condition else no,
}


def in_python(intrinsic: str) -> Callable[..., Any]:
    def refuse(*_: Any) -> None:
        raise RunError(
            "this engine works in vector lanes, and cannot run as Python; use --method exact --no-fast-paths"
        )

    return _INTRINSICS.get(intrinsic, refuse)
