"""How kernels are compiled. They allocate nothing, count no references and release the GIL."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core.compiler import Compiler

from .cache import cached, digest

F = TypeVar("F", bound=Callable[..., Any])

OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_KERNEL = OPTIONS | {"nogil": True, "fastmath": {"contract"}, "no_cfunc_wrapper": True}


class _PartCompiler(Compiler):  # type: ignore[misc]
    """Leaves the optimisation and the machine code of a part to the kernel that links it.

    Numba would otherwise do both again at every level of calls, which doubles the wait on a first run.
    A Numba release without this hook merely takes that longer wait.
    """

    def compile_extra(self, function: Any) -> Any:
        library = self.state.library = self.state.targetctx.codegen().create_library(function.__qualname__)

        def keep_for_linking() -> None:
            library._finalized = True
            library._get_module_for_linking()
            library._finalized = False
            for definition in library._final_module.functions:
                if not definition.is_declaration:
                    definition.linkage = "available_externally"

        library._optimize_final_module = keep_for_linking
        return super().compile_extra(function)


_PART = _KERNEL | {"no_cpython_wrapper": True, "pipeline_class": _PartCompiler}


def inlined(function: F) -> F:
    """A part of a kernel that is copied into its callers."""
    return numba.njit(**_PART, forceinline=True)(function)


def compiled(function: F) -> F:
    """A part of a kernel that is large or rarely reached."""
    return numba.njit(**_PART)(function)


class Kernel:
    """A compiled function that Python calls. The call returns the CPU seconds that it took."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._variants: dict[Any, Callable[..., None]] = {}
        self._compiling = threading.Lock()

    def __call__(self, *args: Any) -> float:
        signature = tuple(numba.typeof(arg) for arg in args)
        with self._compiling:
            if signature not in self._variants:
                self._variants[signature] = cached(
                    digest(self._function.__module__, self._function.__name__, str(signature)),
                    lambda folder: numba.njit(signature, cache=folder is not None, **_KERNEL)(self._function),
                )
        began = time.thread_time()
        self._variants[signature](*args)
        return time.thread_time() - began
