"""LLVM code to machine code for this processor. Only llvmlite's documented interface is used."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable
from typing import Any

import llvmlite
from llvmlite import binding, ir

from ..digest import digest
from ..errors import RunError
from . import cache
from .debugging import CHECKED
from .source import SOURCES

_one_at_a_time = threading.RLock()  # LLVM's context is shared
_loaded: dict[object, tuple[int, Any]] = {}  # an address, and the engine that keeps it alive


def _target() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    processor = {"cpu": binding.get_host_cpu_name(), "features": binding.get_host_cpu_features().flatten()}
    return binding.Target.from_default_triple().create_target_machine(**processor, opt=0 if CHECKED else 3, jit=True)


@functools.cache
def _build() -> str:
    """Everything but the key that machine code depends on."""
    if not SOURCES:
        raise RunError("coupledsens compiles its kernels from their source, so it needs its .py files")
    processor = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    return digest(SOURCES, CHECKED, llvmlite.__version__, binding.get_process_triple(), processor)


def _compile(module: ir.Module) -> bytes:
    target = _target()
    module.triple, module.data_layout = target.triple, str(target.target_data)
    parsed = binding.parse_assembly(str(module))
    parsed.verify()
    tuning = binding.create_pipeline_tuning_options(speed_level=0 if CHECKED else 2)
    tuning.loop_vectorization = tuning.loop_interleaving = False  # the loops are a few turns long
    passes = binding.create_pass_builder(target, tuning)
    passes.getModulePassManager().run(parsed, passes)
    return target.emit_object(parsed)


def machine_code(key: object, translate: Callable[[], ir.Module]) -> int:
    """The address of the module's function `entry`. It is translated if the cache lacks the key, or there is none."""
    name = object() if key is None else digest(key)
    with _one_at_a_time:
        if name not in _loaded:
            if not isinstance(name, str):
                code = _compile(translate())
            elif not (code := cache.read(_build(), name)):
                cache.write(_build(), name, code := _compile(translate()))
            engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target())
            engine.add_object_file(binding.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _loaded[name] = engine.get_function_address("entry"), engine
        return _loaded[name][0]
