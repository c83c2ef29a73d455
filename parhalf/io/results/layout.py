"""The file result.h5.

One process lays the whole file out before the run. After that only values change, in place, so
HDF5's own structures are never in flux when a kill comes.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parhalf.io.case.case import Case
from parhalf.io.results.opening import opened, require_hdf5
from parhalf.io.results.reader import FORMAT_VERSION, RESULT, ResultFile
from parhalf.io.results.staging import reserve, staged, writing
from parhalf.io.results.variables import Variable
from parhalf.version import __version__

# Attributes that change during a run. Each has a fixed size.
_RUNNING: dict[str, Any] = {
    "status": np.array(b"running", "S8"),
    "method": np.array(b"", "S16"),
    "remedy": np.array(b"", "S200"),
    "ranks": np.int64(0),
    "hdf5_driver": np.array(b"", "S8"),
    "final_error_bound": np.nan,
    "seconds": 0.0,
    "stepping_seconds": 0.0,
    "peak_memory": 0.0,
}


def first_attributes(case: Case, method: str, accuracy: float | None) -> dict[str, Any]:
    """Return the root attributes that stay as they are during a run."""
    return {
        "format_version": FORMAT_VERSION,
        "parhalf_version": __version__,
        "Conventions": "CF-1.10",
        "history": "Written by parhalf, from the case that this file holds.",
        "case": _storable(case.text),
        "title": _storable(case.title),
        "first_method": method,
        "accuracy": accuracy or math.nan,
    }


def result_bytes(variables: Mapping[str, Variable]) -> int:
    return sum(8 * one.values.size + 4096 for one in variables.values()) + (1 << 16)


def create_result(
    folder: Path,
    variables: Mapping[str, Variable],
    attributes: Mapping[str, Any],
    earlier: ResultFile | None = None,
) -> None:
    """Write the file, with the finished frames of an `earlier` one that it extends."""
    require_hdf5()
    variables = {**variables, **_only_in(earlier, variables)} if earlier else variables
    with staged(folder / RESULT) as scratch:
        reserve(scratch, result_bytes(variables) + 4 * len(attributes["case"]))
        with h5py.File(scratch, "w", locking=False) as file:
            file.attrs.update({**_RUNNING, **attributes})
            file.attrs["method"] = np.array(attributes["first_method"], _RUNNING["method"].dtype)
            for name, (dimensions, described, values, blank) in variables.items():
                if blank:
                    dataset = allocate(file, name, values.shape, values.flat[0])
                else:
                    dataset = file.create_dataset(name, data=values)
                for key, entry in described.items():
                    dataset.attrs[key] = _storable(entry) if isinstance(entry, str) else entry
                if dimensions == (name,):
                    dataset.make_scale(name)
                    continue
                for dimension, scale in zip(dataset.dims, dimensions, strict=True):
                    dimension.attach_scale(file[scale])
                if earlier and name in earlier.names:
                    for place, piece in earlier._pieces(name):
                        dataset[place] = piece


def _only_in(earlier: ResultFile, variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """Return the datasets of an earlier release's result that a run no longer writes."""
    found = {}
    for name in set(earlier.names) - variables.keys():
        dimensions = earlier.dimensions(name)
        blank = np.broadcast_to(np.nan, [len(variables[d].values) for d in dimensions])
        found[name] = Variable(dimensions, earlier._described[name], blank, blank=True)
    return found


def allocate(file: h5py.File, name: str, shape: Sequence[int], fill: Any, dtype: Any = None) -> Any:
    """A contiguous dataset that has its place in the file, filled unless `fill` is None."""
    options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    options.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    if fill is not None:
        options.set_fill_value(np.array(fill))
    options.set_fill_time(h5py.h5d.FILL_TIME_NEVER if fill is None else h5py.h5d.FILL_TIME_ALLOC)
    kind = h5py.h5t.py_create(np.dtype(dtype or np.array(fill).dtype), logical=True)
    space = h5py.h5s.create_simple(tuple(shape))
    return h5py.Dataset(h5py.h5d.create(file.id, name.encode(), kind, space, dcpl=options))


def update_result(folder: Path, **attributes: Any) -> None:
    with writing(folder / RESULT), opened(folder / RESULT, "r+") as file:
        # The status vouches for the rest. A file of an earlier format may lack some.
        for name in sorted(attributes.keys() & file.attrs, key=lambda name: name == "status"):
            file.attrs.modify(name, np.array(attributes[name], np.asarray(_RUNNING[name]).dtype))
            file.flush()


def _storable(text: str) -> str:
    return text.replace("\0", "").encode(errors="replace").decode()
