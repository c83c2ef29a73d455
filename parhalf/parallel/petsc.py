"""Starting PETSc, which must learn its options before it is imported."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import petsc4py

from parhalf.errors import InputError, RunError

_started: list[Any] = []
_READ_LAST = ("options_", "log_", "malloc_", "memory_", "objects_dump", "citations", "get_total_")


def start_petsc(options: Sequence[str] = ()) -> Any:
    """The module `petsc4py.PETSc`. Only the first call's options count."""
    if not _started:
        try:
            with _lazy_binding():
                petsc4py.init(["parhalf", "-no_signal_handler", *options])  # The run has its own.
        except RuntimeError as error:
            raise InputError(
                f"PETSc did not start ({error}). Check the options after '--'."
            ) from None
        from petsc4py import PETSc

        if PETSc.ScalarType != np.float64:
            raise RunError(
                "PETSc must be built with real scalars in double precision. Rebuild it so."
            )
        _started.append(PETSc)
    return _started[0]


@contextlib.contextmanager
def _lazy_binding() -> Iterator[None]:
    """Link functions on first use, as a C program does. PETSc loads some dozens of libraries."""
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags & ~os.RTLD_NOW | os.RTLD_LAZY)
    try:
        yield
    finally:
        sys.setdlopenflags(flags)


@contextlib.contextmanager
def default_options(prefix: str, defaults: Mapping[str, Any]) -> Iterator[None]:
    """Set the options that the user has not, while PETSc reads them. Refuse any it cannot use."""
    petsc = start_petsc()
    options = petsc.Options(prefix)
    own = [name for name in defaults if not options.hasName(name)]
    for name in own:
        options[name] = defaults[name]
    try:
        yield
    except petsc.Error as error:
        raise InputError(
            f"PETSc options: {last_line(error)} Check the options after '--'."
        ) from None
    finally:
        for name in own:
            del options[name]


def plain_comm(comm: Any) -> Any:
    """Return a communicator in mpi4py's own class, since petsc4py takes no subclass."""
    from mpi4py import MPI

    return MPI.Intracomm(comm)


def longest_vector() -> int:
    """The most numbers that this PETSc can index. Asking starts neither PETSc nor MPI."""
    if _started:
        return int(np.iinfo(_started[0].IntType).max)
    built = petsc4py.get_config()
    header = Path(built["PETSC_DIR"], built["PETSC_ARCH"], "include", "petscconf.h")
    with contextlib.suppress(OSError):  # Without it, the limit is met once PETSc has started.
        if "#define PETSC_USE_64BIT_INDICES" not in header.read_text(errors="replace"):
            return 2**31 - 1
    return 2**63 - 1


def require_length(numbers: int) -> None:
    if numbers > longest_vector():
        raise InputError(
            "domain.modes: the state is too long for this PETSc's 32-bit indices. "
            "Use fewer modes, or a PETSc configured --with-64-bit-indices."
        )


@functools.cache
def _library() -> ctypes.CDLL:
    return ctypes.CDLL(start_petsc().__file__)


def unused_options() -> list[str]:
    """The options that PETSc has not asked for so far, without those that it reads at its end."""
    if not (_started or os.environ.get("PETSC_OPTIONS")):  # None was given.
        return []
    petsc = start_petsc()
    # petsc4py has no call for this in all the versions that are supported.
    ask, used = _library().PetscOptionsUsed, ctypes.c_int()
    unused = []
    for name in petsc.Options().getAll():
        used.value = 0
        ask(None, name.encode(), ctypes.byref(used))
        if not used.value and not name.startswith(_READ_LAST):
            unused.append(f"-{name}")
    return unused


def set_up(ksp: Any) -> None:
    """Do `ksp.setUp()` while other threads run. Collective.

    petsc4py keeps Python's lock, so a long factorisation would silence the progress lines and
    hold up a signal. ctypes lets go of it.
    """
    petsc = start_petsc()
    if code := _library().KSPSetUp(ctypes.c_void_p(ksp.handle)):
        raise petsc.Error(code)


def last_line(error: Exception) -> str:
    """The cause in a PETSc error, without its stack."""
    return str(error).strip().splitlines()[-1].partition("] ")[2].rstrip(".") + "."
