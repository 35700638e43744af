"""LLVM code to machine code for this processor. Only llvmlite's documented interface is used."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding, ir

from ..digest import digest
from . import cache

_PACKAGE = Path(__file__).parents[1]
_WITH_KERNELS = ("compiler", "simulator", "couplers")
_one_at_a_time = threading.RLock()  # LLVM's context is shared
_loaded: dict[str, tuple[int, Any]] = {}  # an address, and the engine that keeps it alive


def _target() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    processor = {"cpu": binding.get_host_cpu_name(), "features": binding.get_host_cpu_features().flatten()}
    return binding.Target.from_default_triple().create_target_machine(**processor, opt=3, jit=True)


@functools.cache
def _build() -> str:
    """Everything but the key that machine code depends on."""
    sources = [path.read_bytes() for part in _WITH_KERNELS for path in sorted((_PACKAGE / part).rglob("*.py"))]
    processor = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    return digest(sources, llvmlite.__version__, binding.get_process_triple(), processor)


def _compile(module: ir.Module) -> bytes:
    target = _target()
    module.triple, module.data_layout = target.triple, str(target.target_data)
    parsed = binding.parse_assembly(str(module))
    parsed.verify()
    tuning = binding.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.loop_interleaving = False  # the loops are a few turns long
    passes = binding.create_pass_builder(target, tuning)
    passes.getModulePassManager().run(parsed, passes)
    return target.emit_object(parsed)


def machine_code(key: object, translate: Callable[[], ir.Module]) -> int:
    """The address of the module's function `entry`. It is translated only if the cache lacks the key."""
    name = digest(key)
    with _one_at_a_time:
        if name not in _loaded:
            code = cache.read(_build(), name)
            if code is None:
                cache.write(_build(), name, code := _compile(translate()))
            engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target())
            engine.add_object_file(binding.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _loaded[name] = engine.get_function_address("entry"), engine
        return _loaded[name][0]
