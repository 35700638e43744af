"""Marking functions as compiled code, and calling them. They allocate nothing, and run without the GIL."""

from __future__ import annotations

import ctypes
import functools
import logging
import struct
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir

from .debugging import CHECKED, IN_PYTHON, Report, python_address, run_in_python
from .emitter import Emitter, Unit
from .machine import machine_code
from .memory import LaneArray
from .source import SOURCES
from .translator import invoke
from .values import ADDRESS, INT, REAL, Array, Bundle, Element, Fixed, Slot, Value, type_of

F = TypeVar("F", bound=Callable[..., Any])

_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def inlined(function: F) -> F:
    """A part of a kernel that is copied into its callers."""
    function.inline = True  # type: ignore[attr-defined]
    return function


def compiled(function: F) -> F:
    """A part of a kernel that is large or rarely reached."""
    function.inline = False  # type: ignore[attr-defined]
    return function


class _Arguments:
    """Numbers, arrays and named tuples of these, as one block of words. Their types make the signature."""

    def __init__(self, arguments: tuple[Any, ...]) -> None:
        self.report = Report()
        self.words = bytearray(struct.pack("q", ctypes.addressof(self.report)))
        self.signature: list[object] = []
        self._owners: list[np.ndarray[Any, Any]] = []
        self.values = [self._add(argument) for argument in arguments]

    def _word(self, number: float, kind: ir.Type, is_length: bool = False) -> Slot:
        self.words += struct.pack("d" if kind is REAL else "q", number)
        return Slot(len(self.words) // 8 - 1, kind, is_length)

    def _owner(self, root: np.ndarray[Any, Any]) -> int:
        """Arrays that own their memory cannot overlap. Only those that borrow it need a closer look."""
        for owner, other in enumerate(self._owners):
            if other is root or (
                (root.base is not None or other.base is not None) and np.may_share_memory(root, other)
            ):
                return owner
        self._owners.append(root)
        return len(self._owners) - 1

    def _add(self, argument: Any) -> Value:
        if hasattr(argument, "_fields"):
            self.signature.append(type(argument))
            return Bundle(type(argument), {name: self._add(getattr(argument, name)) for name in argument._fields})
        if argument is None or isinstance(argument, Fixed):
            self.signature.append(argument)
            return argument
        if not isinstance(argument, np.ndarray):
            self.signature.append(is_real := type_of(argument) is REAL)
            return self._word(argument, REAL) if is_real else self._word(int(argument), INT)
        if not argument.flags.c_contiguous:
            raise TypeError("a kernel's arrays must be contiguous")
        root = argument
        while isinstance(root.base, np.ndarray):
            root = root.base
        lanes = argument.shape[-1] if isinstance(argument, LaneArray) else 0
        element = Element(argument.dtype, lanes, self._owner(root))
        shape = tuple(
            self._word(length, INT, is_length=True) for length in argument.shape[: argument.ndim - bool(lanes)]
        )
        self.signature.append((len(shape), element))
        return Array(self._word(argument.ctypes.data, ADDRESS), shape, element)


class Kernel:
    """A compiled function that Python calls. The call returns the CPU seconds that it took."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = inlined(function)
        self._variants: dict[tuple[object, ...], Callable[[Any], None]] = {}

    def __call__(self, *arguments: Any) -> float:
        given, function = _Arguments(arguments), self._function
        signature = tuple(given.signature)
        if signature not in self._variants and not IN_PYTHON:
            key = (function.__module__, function.__qualname__, signature) if function.__module__ in SOURCES else None
            self._variants[signature] = _ENTRY(machine_code(key, lambda: self._translate(given)))
        began = time.thread_time()
        if IN_PYTHON:
            run_in_python(function, arguments)
        else:
            self._variants[signature](bytes(given.words))
        given.report.raise_if_failed(function)
        return time.thread_time() - began

    def _translate(self, given: _Arguments) -> ir.Module:
        logging.getLogger("coupledsens").info("Compiling an engine. Later runs will reuse it.")
        unit = Unit()
        entry = ir.Function(unit.module, ir.FunctionType(ir.VoidType(), [ADDRESS]), "entry")
        entry.args[0].add_attribute("noalias")
        entry.args[0].attributes.dereferenceable = len(given.words)
        code = Emitter(unit, entry, entry.args[0])
        invoke(code, self._function, [code.fetch(value) for value in given.values])
        code.builder.ret_void()
        return unit.module


def row(dtype: Any = np.float64, lanes: int = 0) -> Element:
    """The type of an argument that is a bare pointer."""
    return Element(np.dtype(dtype), lanes, 0)


def address_of(key: object, function: Callable[..., None], *kinds: type | Element, bound: Value = None) -> int:
    """Compile a function that kernels reach through `call`. Its arguments are ints, floats and rows.

    What it writes through one row it must not read through another. `bound` is a first argument that is known now.
    """

    if IN_PYTHON:
        return python_address(function if bound is None else functools.partial(function, bound))

    def translate() -> ir.Module:
        unit, rows = Unit(), sum(isinstance(kind, Element) for kind in kinds)
        types = [ADDRESS if isinstance(kind, Element) else REAL if kind is float else INT for kind in kinds]
        entry = ir.Function(
            unit.module, ir.FunctionType(ir.VoidType(), types + [ADDRESS, *[INT] * rows] * CHECKED), "entry"
        )
        extra = iter(entry.args[len(kinds) :])  # in the checked mode: the kernel's arguments, and each row's length
        code = Emitter(unit, entry, next(extra, ADDRESS(None)))
        arguments = [
            Array(given, (next(extra, None),), Element(kind.dtype, kind.lanes, owner))
            if isinstance(kind, Element)
            else given
            for owner, (given, kind) in enumerate(zip(entry.args, kinds, strict=False))
        ]
        invoke(code, function, [bound] * (bound is not None) + arguments)
        code.builder.ret_void()
        return unit.module

    return machine_code(key and (key, kinds), translate)
