"""Opening an HDF5 file that something else may hold open, such as a notebook."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

import h5py

from parhalf.errors import RunError

_LOCKING_OPTIONAL = (1, 10, 7), (1, 12, 1)  # The first release of each series that can skip locks.


@contextlib.contextmanager
def opened(path: Path, mode: str = "r") -> Iterator[h5py.File]:
    """HDF5 may refuse a file for a lock, or because this process has it open in another way.

    It knows of neither through a Python file, which is slower.
    """
    require_hdf5()
    with contextlib.ExitStack() as stack:
        try:
            file = h5py.File(path, mode, locking=False)
        except OSError:
            file = h5py.File(stack.enter_context(path.open(mode + "b", buffering=0)), mode)
        yield stack.enter_context(file)


def require_hdf5() -> None:
    version, (older, newer) = tuple(h5py.version.hdf5_version_tuple), _LOCKING_OPTIONAL
    if version < older or (1, 11) <= version < newer:
        raise RunError(
            f"h5py is built on HDF5 {h5py.version.hdf5_version}. parhalf needs 1.10.7, or 1.12.1 "
            "or later. Build h5py against one of those."
        )
