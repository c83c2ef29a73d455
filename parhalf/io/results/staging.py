"""Files that appear whole or not at all, whenever the process dies."""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

from parhalf.errors import RunError

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
SCRATCH = ".*.partial"


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure of the file system into a message about `path`."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        if error.errno in _FULL or _no_room(path):
            raise RunError(
                f"cannot write {path}: the disk or quota is full ({cause}). Earlier files are "
                "intact: make room, and repeat the command to go on."
            ) from None
        raise RunError(f"cannot write {path}: {cause}. Check the folder and its rights.") from None


def scratch_name(path: Path) -> Path:
    return path.with_name(SCRATCH.replace("*", f"{path.name[:100]}.{uuid.uuid4().hex[:8]}"))


def reserve(path: Path, size: int) -> None:
    """Claim a file's blocks now. HDF5 and MPI-IO do not cope with a disk that fills under them."""
    # Where glibc stands in for the file system, it must read the file, and cannot append to it.
    with open(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b") as file:
        if hasattr(os, "posix_fallocate"):
            try:
                os.posix_fallocate(file.fileno(), 0, size)
            except OSError as error:
                if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                    raise


def publish(scratch: Path, path: Path) -> None:
    """Give a finished file its name, so that both survive a loss of power."""
    _sync(scratch)
    scratch.replace(path)
    with contextlib.suppress(OSError):  # Not every file system can sync a folder.
        _sync(path.parent)


@contextlib.contextmanager
def staged(path: Path) -> Iterator[Path]:
    """A name to write to. The file becomes `path` if the body succeeds."""
    scratch = scratch_name(path)
    try:
        with writing(path):
            yield scratch
            publish(scratch, path)
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def _no_room(path: Path) -> bool:
    """MPI-IO does not say why it failed."""
    try:
        return shutil.disk_usage(path.parent).free < 1 << 16
    except OSError:
        return False


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
