"""Reading a run's result, without MPI and without loading more than is asked for."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import h5py
import numpy as np
from numpy.typing import NDArray

from parhalf.errors import InputError, suggest
from parhalf.io.results.opening import opened
from parhalf.io.results.variables import Variable

if TYPE_CHECKING:
    import xarray

RESULT = "result.h5"
FORMAT_VERSION = 6
_DESCRIBING = {"long_name", "standard_name", "units", "calendar", "cell_methods", "scale_factor"}
_PIECE = 1 << 21  # Numbers to read at a time.


class UnreadableError(InputError):
    """The system refuses a file, which says nothing of what it holds."""


class ResultFile:
    """A result file as it was when opened, or the same in memory. No file stays open.

    `attributes` holds the root attributes, `names` the datasets, and `times` the output times, of
    which the first `finished` have been computed.
    """

    path: Path | None = None
    """The file, or None for a result in memory."""
    _arrays: Mapping[str, NDArray[Any]] = {}

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        path = Path(directory)
        self.path = path if path.is_file() else path / RESULT
        if not self.path.is_file():
            raise InputError(f"{directory}: no {RESULT} there. Give the folder of a run.")
        with self._open() as file:
            require_known_format(self.path, int(file.attrs["format_version"]))
            self.attributes: dict[str, Any] = {k: _plain(v) for k, v in file.attrs.items()}
            self._take(file, {name: _described(dataset) for name, dataset in file.items()})

    @classmethod
    def _in_memory(cls, variables: Mapping[str, Variable], attributes: Mapping[str, Any]) -> Self:
        result = cls.__new__(cls)
        result.attributes = dict(attributes)
        result._arrays = {name: one.values for name, one in variables.items()}
        result._take(result._arrays, dict(sorted(variables.items())))
        return result

    def _take(self, arrays: Mapping[str, Any], variables: Mapping[str, Variable]) -> None:
        self.times: NDArray[np.float64] = arrays["time"][()].copy()
        self.finished = int(np.cumprod(~np.isnan(arrays["mass"][()])).sum())
        self._dims = {name: one.dimensions for name, one in variables.items()}
        self._described = {name: one.attributes for name, one in variables.items()}
        bounds = {one.attributes.get("bounds") for one in variables.values()}
        self.names = tuple(n for n, d in self._dims.items() if d != (n,) and n not in bounds)
        self._cells = frozenset(n for n in self.names if "cell_methods" in self._described[n])

    def __str__(self) -> str:
        return str(self.path or "the result")

    def __repr__(self) -> str:
        return (
            f"<Result {self.path or 'in memory'}: {self.status}, {self.finished} of "
            f"{len(self.times)} frames of {', '.join(self.names)}>"
        )

    @property
    def folder(self) -> Path:
        """The run's folder."""
        if self.path is None:
            raise InputError("this result is in memory. For files, give Flow.solve a folder.")
        return self.path.parent

    @property
    def status(self) -> str:
        """One of "running", "stopped", "failed" and "complete"."""
        return str(self.attributes["status"])

    @property
    def case(self) -> str:
        """The case as TOML, with its overrides applied."""
        return str(self.attributes["case"])

    def __contains__(self, name: str) -> bool:
        return name in self._dims

    def __iter__(self) -> Iterator[str]:
        """The names of the datasets."""
        return iter(self.names)

    def __getitem__(self, name: str) -> NDArray[Any]:
        """A whole dataset or coordinate."""
        return self.read(name)

    def read(self, name: str, *index: int | slice) -> NDArray[Any]:
        """A part of a dataset: `read("density_xy", -1)` is its last frame."""
        self._require(name)
        with self._open() as file:
            values = np.asarray(file[name][index])
        return values if self.path else values.copy()

    def dimensions(self, name: str) -> tuple[str, ...]:
        """The coordinates along a dataset's axes, such as ("time", "x", "y")."""
        self._require(name)
        return self._dims[name]

    def to_xarray(self) -> xarray.Dataset:
        """The finished frames, read into memory. Times with a calendar become dates."""
        import xarray

        from parhalf.io.data.clock import Clock

        def variable(name: str) -> tuple[Any, ...]:
            dims = self.dimensions(name)
            values = self._so_far(name) if self._is_timed(name) else self.read(name)
            texts = {k: v for k, v in self._described[name].items() if k in _DESCRIBING}
            if name == "time" and " since " in texts.get("units", "").lower():
                # Earlier formats have the case's own units, which xarray may not know.
                texts |= Clock(texts["units"], texts.get("calendar", "standard")).attributes()
                values = np.where(np.isinf(values), np.nan, values)  # A limit has no date.
            return dims, values, texts

        coordinates = {dim: variable(dim) for name in self.names for dim in self.dimensions(name)}
        attributes = {key: self.attributes[key] for key in ("title", "case", "status")}
        dataset = xarray.Dataset({n: variable(n) for n in self.names}, coordinates, attributes)
        return xarray.decode_cf(dataset, decode_timedelta=False)

    def _is_timed(self, name: str) -> bool:
        return "time" in self.dimensions(name)

    def _finished_of(self, name: str) -> int:
        """Return how far a dataset's first axis is filled. One with no time comes at the end."""
        if self._is_timed(name):
            return self.finished
        filled = self.finished == len(self.times) or name == "land"
        return (*self._shape(name), 1)[0] * filled

    def _so_far(self, name: str) -> NDArray[Any]:
        """Return a dataset's finished frames. One with no time counts as one frame."""
        if self._is_timed(name):
            return self.read(name, slice(self.finished))
        return self.read(name)[None][: min(self._finished_of(name), 1)]

    def _shape(self, name: str) -> tuple[int, ...]:
        with self._open() as file:
            return tuple(file[name].shape)

    def _pieces(
        self, name: str, frame: int | None = None
    ) -> Iterator[tuple[tuple[slice, ...], NDArray[Any]]]:
        """One frame, or the finished ones, in storage order: small pieces, each with its place."""
        first, stop = (0, self._finished_of(name)) if frame is None else (frame, frame + 1)
        with self._open() as file:
            shape = file[name].shape
            if stop and not shape:
                yield (), file[name][()]
                return
            frames = max(_PIECE // math.prod(shape[1:]), 1)
            rows = max(_PIECE // math.prod(shape[2:]), 1)
            for time in range(first, stop, frames):
                for row in range(0, shape[1], rows) if shape[1:] else [0]:
                    place = (slice(time, min(time + frames, stop)), slice(row, row + rows))[
                        : len(shape)
                    ]
                    yield place, file[name][place]

    def _require(self, name: str) -> None:
        if name not in self._dims:
            raise InputError(f"{self} has no dataset '{name}'. {suggest(name, self._dims)}")

    @contextlib.contextmanager
    def _open(self) -> Iterator[Any]:
        """Yield the arrays by name."""
        if self.path is None:
            yield self._arrays
            return
        try:
            with opened(self.path) as file:
                yield file
        except (OSError, KeyError, RuntimeError) as error:
            if code := getattr(error, "errno", None):
                raise UnreadableError(
                    f"{self.path}: cannot be opened just now ({os.strerror(code)}). It may well "
                    "be intact: check its rights and the file system, and try again."
                ) from None
            raise InputError(
                f"{self.path}: cannot be read as a parhalf result ({error}). "
                "Restore it from a copy, or run the case again with --overwrite."
            ) from None


def _described(dataset: h5py.Dataset) -> Variable:
    """Return a dataset's dimensions and attributes, without its values."""
    attributes = {
        key: _plain(dataset.attrs[key]) for key in {"bounds", *_DESCRIBING} & {*dataset.attrs}
    }
    attached = "DIMENSION_LIST" in dataset.attrs
    scales = [dimension[0] for dimension in dataset.dims] if attached else [dataset] * dataset.ndim
    return Variable(tuple(scale.name[1:] for scale in scales), attributes, np.zeros(0))


def require_known_format(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: it has format {version}, from a later parhalf. Upgrade parhalf.")


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value.decode() if isinstance(value, bytes) else value
