"""Machine code for the kernels: compiled by Numba once, then loaded from a cache without it.

Numba's own cache would cost every run Numba's start-up, and ranks race on it. Here a file appears
whole or not at all, and a folder that cannot be written only means compiling again.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import gc
import hashlib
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

# Lanes in a vector. Twice the register width would run out of registers.
WIDTH = 8 if llvm.get_host_cpu_features().get("avx512f") else 4
_SOURCES = ("kernel.py", "sifting.py", "simd.py", "../torus/cost.py", "native.py")
_ENTRY = "parhalf_kernel"
_engines: list[Any] = []  # The code lives as long as its engine.


def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "parhalf"
    return Path(os.environ.get("PARHALF_CACHE") or default)


def c_arguments(*values: Any) -> list[Any]:
    """Arrays as pointers, floats as doubles and the rest as 64-bit integers."""
    return [
        ctypes.c_void_p(value.ctypes.data)
        if isinstance(value, np.ndarray)
        else (ctypes.c_double if isinstance(value, float) else ctypes.c_int64)(value)
        for value in values
    ]


@functools.cache
def compiled(name: str, *variant: int) -> Callable[..., None]:
    """The function that `<name>(*variant)` of `kernel` or `sifting` defines.

    Call it with `c_arguments`."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    processor = {
        "cpu": llvm.get_host_cpu_name(),
        "features": llvm.get_host_cpu_features().flatten(),
    }
    machine = llvm.Target.from_default_triple().create_target_machine(
        **processor, opt=3, codemodel="jitdefault", jit=True
    )
    key = hashlib.sha256(repr((name, variant, processor, llvmlite.__version__)).encode())
    for source in _SOURCES:
        key.update((Path(__file__).parent / source).read_bytes())
    path = cache_folder() / f"{name}-{key.hexdigest()[:24]}.o"

    code = _read(path)
    if code is None:
        with _compiling():
            code = machine.emit_object(_compile(name, variant))
        _write(path, code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    return ctypes.CFUNCTYPE(None)(engine.get_function_address(_ENTRY))


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is for the user's own code. The kernels cannot run as Python.

    Numba makes millions of small objects, and collecting them on the way only delays the start.
    """
    collecting = gc.isenabled()
    gc.disable()
    from numba import config

    disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0  # type: ignore[attr-defined]
    try:
        yield
    finally:
        config.DISABLE_JIT = disabled  # type: ignore[attr-defined]
        if collecting:
            gc.enable()


def _compile(name: str, variant: tuple[int, ...]) -> Any:
    import numba

    from parhalf.spaces.stencil import kernel, sifting

    function = getattr(kernel if hasattr(kernel, name) else sifting, name)(*variant)
    hints = typing.get_type_hints(function, include_extras=True)
    del hints["return"]
    scalars = {int: numba.int64, float: numba.float64}
    signature = numba.void(*(scalars.get(hint) or hint.__metadata__[0] for hint in hints.values()))
    callback = numba.cfunc(signature, error_model="numpy", fastmath={"contract"})(function)
    # Spilled vectors straddle cache lines unless the stack is aligned.
    text = re.sub(
        r"^attributes #\d+ = \{", r"\g<0> alignstack=64", callback.inspect_llvm(), flags=re.M
    )
    module = llvm.parse_assembly(text)
    module.get_function(callback.native_name).name = _ENTRY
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
