"""Machine code for the kernels: compiled once, then loaded from a cache.

Numba's own cache would cost every run Numba's start-up, and ranks race on it. Here a file appears
whole or not at all, and a folder that cannot be written only means compiling again.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import gc
import hashlib
import importlib
import os
import re
import typing
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np
from numpy.typing import NDArray

# Lanes in a vector. Twice the register width would run out of registers.
WIDTH = 8 if llvm.get_host_cpu_features().get("avx512f") else 4
_SPACES = Path(__file__).parents[1]
# What a kernel's code depends on, besides its own file.
_SOURCES = ("native/cache", "native/simd", "native/trace", "torus/cost", "product/lines")
_LINE = 8  # Doubles in a cache line.
ENTRY = "parhalf_kernel"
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
def compiled(name: str, *variant: int) -> Any:
    """The kernel that `name(*variant)` gives, for a name such as "stencil.kernel.pack".

    That is a function for Numba, or the code from `trace.py`. Call it with `c_arguments`.
    """
    module, _, function = name.rpartition(".")
    processor = _processor()
    key = hashlib.sha256(repr((name, variant, processor, llvmlite.__version__)).encode())
    for source in (module.replace(".", "/"), *_SOURCES):
        key.update((_SPACES / f"{source}.py").read_bytes())
    path = cache_folder() / f"{function}-{key.hexdigest()[:24]}.o"
    machine = llvm.Target.from_default_triple().create_target_machine(
        **processor, opt=3, codemodel="jitdefault", jit=True
    )
    if (code := _read(path)) is None:
        with _uncollected():
            kernel = getattr(importlib.import_module(f"parhalf.spaces.{module}"), function)(
                *variant
            )
            parsed = llvm.parse_assembly(kernel) if isinstance(kernel, str) else _by_numba(kernel)
            code = machine.emit_object(parsed)
        _write(path, code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    return ctypes.CFUNCTYPE(None)(engine.get_function_address(ENTRY))


@functools.cache
def _processor() -> dict[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return {"cpu": llvm.get_host_cpu_name(), "features": llvm.get_host_cpu_features().flatten()}


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Numba makes millions of small objects, and collecting them only delays the start."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def _by_numba(function: Callable[..., None]) -> Any:
    import numba

    hints = typing.get_type_hints(function, include_extras=True)
    del hints["return"]
    scalars = {int: numba.int64, float: numba.float64}
    signature = numba.void(*(scalars.get(hint) or hint.__metadata__[0] for hint in hints.values()))
    # NUMBA_DISABLE_JIT is for the user's own code. The kernels cannot run as Python.
    disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0  # type: ignore[attr-defined]
    try:
        callback = numba.cfunc(signature, error_model="numpy", fastmath={"contract"})(function)
    finally:
        numba.config.DISABLE_JIT = disabled  # type: ignore[attr-defined]
    # Spilled vectors straddle cache lines unless the stack is aligned.
    text = re.sub(
        r"^attributes #\d+ = \{", r"\g<0> alignstack=64", callback.inspect_llvm(), flags=re.M
    )
    module = llvm.parse_assembly(text)
    module.get_function(callback.native_name).name = ENTRY
    # Numba's wrapper would report an exception through a runtime that later processes do not
    # load. The kernels raise none, so traps stand in for it.
    stubs = ["declare void @llvm.trap()"]
    for item in module.functions:
        if item.is_declaration and not item.name.startswith("llvm."):
            stubs.append(f'define void @"{item.name}"() {{ call void @llvm.trap() unreachable }}')
    stubs += [f'@"{v.name}" = global i8 0' for v in module.global_variables if v.is_declaration]
    module.link_in(llvm.parse_assembly("\n".join(stubs)))
    return module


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
