"""Samples in HDF5, NetCDF-4 and .npy files, checked and read block by block."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import h5py
import numpy as np

from parhalf.case.fields import Gridded, Real
from parhalf.errors import InputError, suggest

# What NetCDF leaves in values that were never written, when no _FillValue says otherwise.
_NETCDF_FILL = {"i2": -32767, "i4": -2147483647, "u2": 65535, "f4": 9.969209968386869e36}
_NETCDF_FILL["f8"] = _NETCDF_FILL["f4"]


@contextlib.contextmanager
def open_array(source: Gridded) -> Iterator[Any]:
    """The stored array, unread: an h5py dataset or a memory map."""
    key, path = source.key, source.file
    if not path.is_file():
        raise InputError(f"{key}: no file {path}. Give its path relative to the case file.")
    try:
        with path.open("rb") as stream:
            magic = stream.read(6)
        if magic.startswith(b"CDF"):
            raise InputError(f"{key}: {path} is NetCDF-3. Convert it with nccopy -k nc4.")
        if magic == b"\x93NUMPY":
            yield np.load(path, mmap_mode="r")
        else:
            with h5py.File(path, "r", locking=False) as file:
                yield _dataset(file, f"{key}.dataset", source.dataset)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(
            f"{key}: cannot read {path} ({error}). Give an intact HDF5, NetCDF-4 or .npy file."
        ) from None


def _dataset(file: h5py.File, key: str, name: str | None) -> h5py.Dataset:
    if name and isinstance(file.get(name), h5py.Dataset):
        return file[name]
    names: list[str] = []
    file.visititems(lambda path, item: names.append(path) if hasattr(item, "shape") else None)
    cause = f"{file.filename} has no dataset '{name}'" if name else "missing"
    raise InputError(f"{key}: {cause}. {suggest(name or '', names)}")


def _attribute(array: Any, name: str, default: Any = ()) -> Any:
    return np.ravel(getattr(array, "attrs", {}).get(name, default))


def _unpack(key: str, array: Any, stored: Any) -> Real:
    """Stored numbers as values, by NetCDF's conventions for packing and masking."""
    fills = [*_attribute(array, "_FillValue"), *_attribute(array, "missing_value")]
    kind = stored.dtype.str[1:]
    if not fills and kind in _NETCDF_FILL and "DIMENSION_LIST" in getattr(array, "attrs", {}):
        fills = [_NETCDF_FILL[kind]]
    masked = ~np.isfinite(stored) | np.isin(stored, np.array(fills).astype(stored.dtype))
    if kind[0] == "i" and list(_attribute(array, "_Unsigned")) in ([b"true"], ["true"]):
        stored = stored.view(stored.dtype.str.replace("i", "u"))
    low, high = _attribute(array, "valid_range", (-np.inf, np.inf))
    masked |= stored < _attribute(array, "valid_min", low)[0]
    masked |= stored > _attribute(array, "valid_max", high)[0]
    if masked.any():
        raise InputError(f"{key}: the data has NaN or masked values. Fill them in first.")
    scale, offset = _attribute(array, "scale_factor", 1.0), _attribute(array, "add_offset", 0.0)
    return np.asarray(stored, dtype=float) * float(scale[0]) + float(offset[0])


class GridFile:
    """A gridded field whose layout has been checked against the case.

    `points` counts distinct samples along each axis. Rounding in the file moves a value by up to
    `quantum` plus `epsilon` times its size.
    """

    def __init__(self, source: Gridded) -> None:
        self.source = source
        self.dim = len(source.lengths)
        with open_array(source) as array:
            if array.dtype.kind not in "fiub":
                self._refuse(f"the data has type {array.dtype}", "Store real numbers.")
            floating = array.dtype.kind == "f"
            self.epsilon = float(np.finfo(array.dtype if floating else float).eps)
            self.quantum = 0.0 if floating else abs(float(_attribute(array, "scale_factor", 0)[0]))
            self.times = self._read_times(array)
            self._component = self._component_index(array.shape)
            stored = dict(zip(source.axes, array.shape[-self.dim :], strict=True))
            self.points = tuple(stored[axis] - source.endpoint for axis in range(self.dim))
            if min(self.points) < 1:
                self._refuse(f"shape {array.shape} has an empty axis", "Store some samples.")
            for axis in range(self.dim):
                self._check_endpoint(array, axis, self._check_coordinates(array, axis))

    def read(self, snapshot: int, block: Sequence[slice]) -> Real:
        """One block of one snapshot, with its axes in the domain's order."""
        with open_array(self.source) as array:
            return self._read(array, snapshot, block)

    def require_times(self, start: float, end: float) -> None:
        if self.times is None:
            return
        first, last = self.times.min(), self.times.max()
        slack = self._time_epsilon * max(abs(first), abs(last))
        if min(start, end) < first - slack or max(start, end) > last + slack:
            self._refuse(
                f"the snapshots from t = {first:g} to {last:g} do not cover the run "
                f"from {start:g} to {end:g}",
                "Add snapshots, or change time.start and time.end.",
            )

    def _read(self, array: Any, snapshot: int, block: Sequence[slice]) -> Real:
        axes = self.source.axes
        leading = ((snapshot,) if self.times is not None else ()) + self._component
        stored = np.asarray(array[(*leading, *(block[axis] for axis in axes))])
        order = [axes.index(axis) for axis in range(self.dim)]
        return _unpack(self.source.key, array, stored).transpose(order)

    def _read_times(self, array: Any) -> Real | None:
        given, key = self.source.times, f"{self.source.key}.times"
        if given is None:
            return None
        times, self._time_epsilon = np.array(given), 1e-14
        if isinstance(given, str):
            if not isinstance(array, h5py.Dataset):
                raise InputError(f"{key}: a .npy file holds no times. List them: times = [0, 1].")
            stored = _dataset(array.file, key, given)
            times = _unpack(key, stored, np.asarray(stored[()]))
            self._time_epsilon = 2e-7 if stored.dtype.itemsize == 4 else 1e-14
        steps = np.diff(times.ravel())
        if times.shape != array.shape[:1] or not (np.all(steps > 0) or np.all(steps < 0)):
            raise InputError(
                f"{key}: {times.size} time(s) for data of shape {array.shape}. "
                "Give one distinct time for each snapshot of the leading axis, in order."
            )
        return times

    def _component_index(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        source = self.source
        rest = shape[self.times is not None :]
        if len(rest) == self.dim and (source.component is None or self.dim == 1):
            return ()
        if source.component is not None and len(rest) == self.dim + 1 and rest[0] == self.dim:
            return (source.component,)
        layout = ["time"] * (self.times is not None)
        layout += [f"{self.dim} components"] * (source.component is not None)
        layout += [source.domain.names[j] for j in source.axes]
        self._refuse(
            f"shape {shape} is not ({', '.join(layout)})",
            "Store it so, or set 'times' for a leading axis of snapshots.",
        )

    def _check_coordinates(self, array: Any, axis: int) -> bool:
        """Refuse coordinates that disagree with the case. Says whether the file has any."""
        if not isinstance(array, h5py.Dataset):
            return False
        source, names = self.source, self.source.domain.names
        name = names[axis]
        dimension = array.dims[array.ndim - self.dim + source.axes.index(axis)]
        scale = dimension[0] if len(dimension) else array.parent.get(name)
        label = (scale.name.rpartition("/")[2] if len(dimension) else dimension.label).lower()
        if label in map(str.lower, names) and label != name.lower():
            self._refuse(
                f"the file has axis {label} where the case expects {name}",
                'Give the storage order, such as axes = "zyx".',
            )
        if not isinstance(scale, h5py.Dataset) or scale.ndim != 1 or scale.dtype.kind not in "fiu":
            return False
        if "not a netCDF variable" in str(scale.attrs.get("NAME")):
            return False
        found, length = _unpack(source.key, scale, scale[()]), source.lengths[axis]
        count = self.points[axis] + source.endpoint
        first = source.origin[axis] + source.domain.origins[axis]
        wanted = first + np.arange(count) * length / self.points[axis]
        slack = 2e-6 * (length + abs(first))
        if len(found) != count or np.abs(found - wanted).max() > slack:
            remedy = "Set domain.length, origin, endpoint and axes to match a uniform, rising grid."
            if not source.endpoint and abs(found[-1] - found[0] - length) <= slack:
                remedy = "The grid repeats its endpoint: add endpoint = true."
            self._refuse(
                f"the file's {len(found)} coordinates in {name} run from {found[0]:g} to "
                f"{found[-1]:g}, but the case puts {count} from {wanted[0]:g} to {wanted[-1]:g}",
                remedy,
            )
        return True

    def _check_endpoint(self, array: Any, axis: int, has_coordinates: bool) -> None:
        count, name = self.points[axis] + self.source.endpoint, self.source.domain.names[axis]
        if not self.source.endpoint and (has_coordinates or count < 5):
            return
        # Coarse slices of the planes tell as much as whole ones, which one rank should not read.
        block = [slice(0, n, -(-n // 64)) for n in self.points]

        def plane(index: int) -> Real:
            block[axis] = slice(index % count, index % count + 1)
            return self._read(array, 0, block)

        first, second, before_last, last = map(plane, (0, 1, -2, -1))
        size = max(np.abs(values).max() for values in (first, second, plane(count // 3)))
        noise = self.quantum + max(4 * self.epsilon, 1e-12) * size
        repeats = np.abs(last - first).max() <= noise
        if self.source.endpoint:
            if not repeats:
                self._refuse(
                    f"endpoint = true, but the last plane in {name} differs from the first",
                    "Drop the option, or make the data periodic.",
                )
        elif repeats and np.abs(second - first).max() > 4 * noise:
            # Samples of an even function at cell centres also end as they begin.
            cells = self.source.origin[axis] * count / self.source.lengths[axis]
            if abs(cells % 1 - 0.5) > 1e-3 or np.abs(before_last - second).max() > noise:
                self._refuse(
                    f"the last plane in {name} repeats the first",
                    "Add endpoint = true. If it is no repeat, store coordinates in the file.",
                )

    def _refuse(self, cause: str, remedy: str) -> NoReturn:
        raise InputError(f"{self.source.key}: {cause} (in {self.source.file.name}). {remedy}")
