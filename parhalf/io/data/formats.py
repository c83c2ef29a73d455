"""The arrays of a file, whatever its format. A file stays open only while it is being read."""

from __future__ import annotations

import contextlib
import functools
import math
import mmap
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from parhalf.errors import InputError, ParhalfError, suggest
from parhalf.io.data import hdf5
from parhalf.io.data.arrays import Array
from parhalf.io.data.in_memory import InMemory

_FORMATS = "HDF5, NetCDF, MATLAB, .npy or .npz"
# What the libraries make of a damaged file.
_DAMAGE = (OSError, ValueError, TypeError, KeyError, IndexError, RuntimeError, EOFError)


@dataclass(frozen=True)
class Contents:
    """`names` lists the arrays, and `get` gives one. MATLAB 7.3 stores them `backward`."""

    path: Path | InMemory
    names: Callable[[], list[str]]
    get: Callable[[str], Array | None]
    backward: bool = False

    def require(self, key: str, name: str | None) -> Array:
        if found := self.get(name or ""):
            return found
        cause = f"{self.path.name} has no dataset '{name}'" if name else "missing"
        raise InputError(f"{key}: {cause}. {suggest(name or '', self.names())}")


@contextlib.contextmanager
def opened(key: str, path: Path | InMemory, name: str | None) -> Iterator[Contents]:
    """Open a file for the array of that name. Damage, here or in the block, is an InputError."""
    if isinstance(path, InMemory):
        yield Contents(path, lambda: [*path.arrays], path.arrays.get)
        return
    try:
        with path.open("rb") as stream:
            magic = stream.read(128)
        with contextlib.ExitStack() as stack:
            if magic.startswith(b"CDF"):
                yield _netcdf(path, stack)
            elif magic.startswith(b"\x93NUMPY"):
                array = Array(path.stem, np.load(path, mmap_mode="r"))
                yield Contents(path, list, lambda wanted: array if wanted == (name or "") else None)
            elif magic.startswith(b"PK"):
                yield _npz(path, stack)
            elif h5py.is_hdf5(path):
                if hdf5.is_netcdf(path) and "/" not in (name or ""):
                    yield _netcdf(path, stack, _mapped(path, stack))
                else:
                    file = stack.enter_context(hdf5.open_file(path))
                    get = functools.partial(hdf5.array, file)
                    yield Contents(path, lambda: hdf5.names(file), get, magic.startswith(b"MATLAB"))
            elif magic[126:] in (b"IM", b"MI") and magic.startswith(b"MATLAB"):
                yield _matlab(path)
            else:
                raise ValueError("it is empty" if not magic else "it is none of these formats")
    except ParhalfError:
        raise
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error, struct.error) as error:
        raise InputError(
            f"{key}: cannot read {path} ({error}). Give an intact {_FORMATS} file."
        ) from None


def _mapped(path: Path, stack: contextlib.ExitStack) -> mmap.mmap | None:
    """Return a file as memory, unless a limit on the address space has no room for it.

    Opened by its name, a NetCDF-4 file shares HDF5's state with any other handle in this process,
    and closing it can crash the next use of that one (netcdf-c issue 2510). HDF5 also refuses a
    file that another process is writing. It knows of neither through memory.
    """
    try:
        with path.open("rb") as stream:
            memory = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError:
        return None
    stack.callback(_unmap, memory)
    return memory


def _unmap(memory: mmap.mmap) -> None:
    with contextlib.suppress(BufferError):  # netCDF4 keeps its hold on a file that fails to open.
        memory.close()


def _netcdf(path: Path, stack: contextlib.ExitStack, memory: mmap.mmap | None = None) -> Contents:
    with warnings.catch_warnings():  # Of its build against another NumPy, which does no harm.
        warnings.simplefilter("ignore", RuntimeWarning)
        import netCDF4

    file = stack.enter_context(netCDF4.Dataset(path, memory=memory))
    file.set_auto_maskandscale(False)
    if file.data_model.startswith("NETCDF3"):
        _require_whole(path, file)

    def get(name: str) -> Array | None:
        if (variable := file.variables.get(name)) is None:
            return None
        unwritten = netCDF4.default_fillvals.get(np.dtype(variable.dtype).str[1:])
        return Array(name, variable, variable.dimensions, variable.__dict__, unwritten)

    return Contents(path, lambda: [*file.variables], get)


def _require_whole(path: Path, file: Any) -> None:
    """The NetCDF library reads zeros past the end of a classic file. SciPy's reader objects."""
    from scipy.io import netcdf_file

    whole = path.stat().st_size > sum(v.size * v.dtype.itemsize for v in file.variables.values())
    if whole and file.data_model != "NETCDF3_64BIT_DATA":
        try:
            with warnings.catch_warnings(action="ignore"), netcdf_file(path, mmap=True):
                pass
        except ValueError:
            whole = False
    if not whole:
        raise ValueError("it is truncated")


def _matlab(path: Path) -> Contents:
    from scipy.io import whosmat

    names = [name for name, *_ in whosmat(path)]
    stamp = path.stat().st_size, path.stat().st_mtime_ns

    def get(name: str) -> Array | None:
        return Array(name, _matlab_array(path, name, *stamp)) if name in names else None

    return Contents(path, lambda: names, get)


@functools.lru_cache(8)
def _matlab_array(path: Path, name: str, *stamp: int) -> Any:
    """The format has no way to a part of an array."""
    from scipy.io import loadmat

    return np.asarray(loadmat(path, variable_names=[name])[name])


def _npz(path: Path, stack: contextlib.ExitStack) -> Contents:
    archive = stack.enter_context(zipfile.ZipFile(path))
    members: Mapping[str, str] = {n.removesuffix(".npy"): n for n in archive.namelist()}

    def get(name: str) -> Array | None:
        if name not in members:
            return None
        stream = stack.enter_context(archive.open(info := archive.getinfo(members[name])))
        member = _Member(stream)
        if info.compress_type != zipfile.ZIP_STORED or member.dtype.hasobject or not member.shape:
            return Array(name, member)
        with path.open("rb") as raw:  # Past the member's own header, whose length it gives.
            raw.seek(info.header_offset + 26)
            start = info.header_offset + 30 + sum(struct.unpack("<HH", raw.read(4))) + member.start
        return Array(name, np.memmap(path, member.dtype, "r", start, member.shape, member.order))

    return Contents(path, lambda: [*members], get)


class _Member:
    """A compressed array, unpacked a layer at a time."""

    def __init__(self, stream: IO[bytes]) -> None:
        first = np.lib.format.read_magic(stream) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        self.shape, self._fortran, self.dtype = read(stream)
        self._stream, self.start = stream, stream.tell()
        self.order: Any = "F" if self._fortran else "C"

    def __getitem__(self, place: tuple[slice, ...]) -> Any:
        step = -1 if self._fortran else 1
        place = (*place, *[slice(None)] * len(self.shape))[: len(self.shape)][::step] or (slice(1),)
        count, *shape = self.shape[::step] or (1,)
        size, layers = math.prod(shape) * self.dtype.itemsize, []
        for index in range(count)[place[0]]:
            self._stream.seek(self.start + index * size)
            layer = np.frombuffer(self._stream.read(size), self.dtype).reshape(shape)
            layers.append(layer[place[1:]].copy())
        return np.array(layers).T if self._fortran else np.array(layers)
