"""Machine code for the kernels: compiled once, then loaded from a cache.

A file appears whole or not at all, so ranks may race. A folder that cannot be written only means
compiling again.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
import importlib
import os
import uuid
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import llvmlite
import numpy as np
from numpy.typing import NDArray

from parhalf.kernels.target import ENTRY, LOADED_SOURCE, source_digest

_LINE = 8  # Doubles in a cache line.
_engines: list[Any] = []  # The code lives as long as its engine.


def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "parhalf"
    return Path(os.environ.get("PARHALF_CACHE") or default)


def aligned(size: int) -> NDArray[np.float64]:
    """Zeros that start on a cache line."""
    memory = np.empty(size + _LINE)  # Unlike `zeros`, it asks for huge pages.
    memory[:] = 0
    first = -memory.ctypes.data // 8 % _LINE
    return memory[first : first + size]


def c_arguments(*values: Any) -> list[Any]:
    """Arrays as pointers, floats as doubles and the rest as 64-bit integers."""
    return [
        ctypes.c_void_p(value.ctypes.data)
        if isinstance(value, np.ndarray)
        else (ctypes.c_double if isinstance(value, float) else ctypes.c_int64)(value)
        for value in values
    ]


@functools.cache
def compiled(name: str, *variant: Hashable) -> Any:
    """Return a kernel, named as in "spaces.nodal.kernel.skew_lines". Pass it `c_arguments`."""
    import llvmlite.binding as llvm

    module, _, function = name.rpartition(".")
    processor = _processor()
    key = hashlib.sha256(
        repr((name, variant, processor, llvmlite.__version__, LOADED_SOURCE)).encode()
    )
    path = cache_folder() / f"{function}-{key.hexdigest()[:24]}.o"
    machine = llvm.Target.from_default_triple().create_target_machine(
        **processor, opt=3, codemodel="jitdefault", jit=True
    )
    if (code := _read(path)) is None:
        kernel = getattr(importlib.import_module(f"parhalf.{module}"), function)
        code = _compile(kernel, variant, machine)
        # After an upgrade, the code in memory may be of either version.
        if source_digest() == LOADED_SOURCE:
            _write(path, code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    return ctypes.CFUNCTYPE(None)(engine.get_function_address(ENTRY))


@functools.cache
def _processor() -> dict[str, str]:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return {"cpu": llvm.get_host_cpu_name(), "features": llvm.get_host_cpu_features().flatten()}


def _compile(kernel: Callable[..., None], variant: tuple[Hashable, ...], machine: Any) -> bytes:
    import llvmlite.binding as llvm

    from parhalf.kernels.trace import trace

    module = llvm.parse_assembly(trace(kernel, *variant))
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    options = llvm.create_pipeline_tuning_options(speed_level=3)
    options.loop_unrolling = False  # Tracing has unrolled the loops that gain by it.
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return bytes(machine.emit_object(module))


def _read(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    return None


def _write(path: Path, code: bytes) -> None:
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = path.with_suffix(f".{uuid.uuid4().hex}")
        scratch.write_bytes(hashlib.sha256(code).digest() + code)
        scratch.replace(path)
