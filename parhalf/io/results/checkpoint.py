"""The file checkpoint-NNNNNN.h5: a JSON record and some arrays, each with a checksum."""

from __future__ import annotations

import copy
import hashlib
import json
import math
import operator
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from parhalf.errors import RunError
from parhalf.io.checksum import checksum
from parhalf.io.results.layout import allocate
from parhalf.io.results.opening import opened
from parhalf.io.results.reader import FORMAT_VERSION, require_known_format
from parhalf.io.results.staging import reserve

_FAULTS = (OSError, KeyError, ValueError, TypeError, RuntimeError)  # What h5py makes of damage.
_SHARED = ("time", "method", "origins", "boundaries")  # Entries that hold for every part.


class DamagedError(RunError):
    """A checkpoint that cannot be trusted."""


class Checkpoint:
    """A checkpoint whose record is intact. Its arrays have yet to be checked against it."""

    def __init__(self, path: Path) -> None:
        self.path, self._prefix = path, ""
        try:
            with opened(path) as file:
                version = int(file.attrs["format_version"])
                digest = bytes(file.attrs["record_sha256"])
                text = file["record"][()].tobytes()
        except _FAULTS as error:
            raise DamagedError(f"{path} is damaged ({error})") from None
        require_known_format(path, version)
        if hashlib.sha256(text).hexdigest().encode() != digest:
            raise DamagedError(f"{path} is damaged (its record fails its checksum)")
        self.record: dict[str, Any] = json.loads(text)
        if self.record.get("method") == "half-density" and "diffusing" in self.record:
            self.record["method"] = "modes"  # Before format 6 one name stood for both.

    def part(self, prefix: str) -> Checkpoint:
        """Return the entries and arrays that have a prefix, as a checkpoint without it."""
        part, record = copy.copy(self), self.record
        part.record = {name: record[name] for name in _SHARED if name in record}
        part.record |= {
            n.removeprefix(prefix): v for n, v in record.items() if n.startswith(prefix)
        }
        part._prefix = prefix
        return part

    def has(self, name: str) -> bool:
        with opened(self.path) as file:
            return self._prefix + name in file

    def shape(self, name: str) -> tuple[int, ...]:
        with opened(self.path) as file:
            return tuple(file[self._prefix + name].shape)

    def read_into(self, out: NDArray[Any], name: str, place: tuple[slice, ...]) -> None:
        """Read a block, and no more: HDF5's sieve would read the gaps between its runs too."""
        try:
            with opened(self.path) as file:
                array = file[self._prefix + name]
                offset, shape = array.id.get_offset(), array.shape
                if offset is None or array.dtype != out.dtype:  # Repacked by another tool.
                    return array.read_direct(out, place)
            first = [part.indices(n)[0] for part, n in zip(place, shape, strict=True)]
            split = max((j for j, n in enumerate(shape) if out.shape[j] != n), default=0)
            strides = out.itemsize * np.cumprod([1, *shape[:0:-1]])[::-1]
            offset += int(strides @ first)
            with self.path.open("rb", buffering=0) as stream:
                for index in np.ndindex(out.shape[:split]):
                    stream.seek(offset + sum(map(operator.mul, index, strides.tolist())))
                    run = out[index].view(np.uint8).data.cast("B")
                    while run:
                        if not (count := stream.readinto(run)):
                            raise OSError("it ends early")
                        run = run[count:]
        except _FAULTS as error:
            raise DamagedError(f"{self.path} cannot be read ({error})") from None

    def partial_checksum(self, name: str, part: int, parts: int) -> int:
        """One of `parts` shares of an array's checksum, from the file."""
        total = 0
        try:
            with opened(self.path) as file:
                array = file[name]
                rows = array.shape[1]
                first, stop = part * rows // parts, (part + 1) * rows // parts
                stride = max((1 << 20) // math.prod(array.shape[2:]), 1)
                for row in range(first, stop, stride):
                    values = array[:, row : min(row + stride, stop)]
                    total += checksum(values, (0, row, *[0] * (array.ndim - 2)), array.shape)
        except _FAULTS as error:
            raise DamagedError(f"{self.path} is damaged ({error})") from None
        return total


def lay_out(
    path: Path, record: Mapping[str, Any], arrays: Mapping[str, tuple[tuple[int, ...], Any]]
) -> None:
    """Write all but the arrays, given by shape and type, and claim the room for those."""
    text = json.dumps(record).encode()
    size = sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in arrays.values())
    reserve(path, size + len(text) + (1 << 16))
    # From this version on, HDF5 checksums its own structures.
    with h5py.File(path, "w", libver=("v108", "v108"), locking=False) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["record_sha256"] = np.bytes_(hashlib.sha256(text).hexdigest())
        file["record"] = np.frombuffer(text, np.uint8)
        for name, (shape, dtype) in arrays.items():
            allocate(file, name, shape, None, dtype)
    reserve(path, path.stat().st_size)


def checkpoint_paths(folder: Path) -> list[Path]:
    """A folder's checkpoints, the newest first."""
    found = [
        p for p in folder.glob("checkpoint-*.h5") if re.fullmatch(r"checkpoint-[0-9]+", p.stem)
    ]
    return sorted(found, key=_number, reverse=True)


def next_path(folder: Path) -> Path:
    return (
        folder / f"checkpoint-{max(map(_number, checkpoint_paths(folder)), default=0) + 1:06d}.h5"
    )


def _number(path: Path) -> int:
    return int(path.stem.partition("-")[2])
