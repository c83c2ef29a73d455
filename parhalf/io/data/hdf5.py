"""Arrays in HDF5 files: their dimension scales, and the other files that may hold their values."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parhalf.io.data.arrays import Array

_NO_VALUE = 999  # The least size of a fill value that marks a gap, and is no background.


def open_file(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:  # HDF5 also refuses a file that this process has open with locks.
        return h5py.File(path, "r")


def is_netcdf(path: Path) -> bool:
    """Return whether the NetCDF library wrote a file. A Python file keeps other handles apart."""
    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        return "_NCProperties" in file.attrs


def names(file: h5py.File) -> list[str]:
    found = [name for name in file if isinstance(file.get(name), h5py.Dataset)]
    file.visititems(lambda path, item: found.append(path) if hasattr(item, "shape") else None)
    return [*dict.fromkeys(found)]


def array(file: h5py.File, name: str) -> Array | None:
    link = file.get(name, getlink=True) if name else None
    if isinstance(link, h5py.ExternalLink) and file.get(name) is None:
        raise ValueError(f"'{name}' is a link to {link.filename}, which is gone")
    if not name or not isinstance(dataset := file.get(name), h5py.Dataset):
        return None
    if "not a netCDF variable" in str(dataset.attrs.get("NAME")):
        return None
    dims, scales, stated = [], {}, [*dataset.attrs]
    for axis, dimension in enumerate(dataset.dims if dataset.shape else ()):
        if "DIMENSION_LIST" in stated and len(dimension):
            scales[axis] = dimension[0].name
        label = dimension.label if any(key.startswith("DIMENSION_LABEL") for key in stated) else ""
        dims.append(label or scales.get(axis, "").rpartition("/")[2])
    attrs = {}
    for key in stated:
        with contextlib.suppress(OSError, TypeError):  # Of a type that NumPy lacks.
            attrs[key] = dataset.attrs[key]
    return Array(name, dataset, tuple(dims), attrs, _unwritten(dataset), scales)


def require_whole(dataset: h5py.Dataset) -> None:
    """HDF5 gives its fill value, by default zero, for what was never stored or is gone."""
    name = dataset.name.lstrip("/")
    if not dataset.is_virtual:
        if dataset.size and not (dataset.id.get_storage_size() or dataset.fillvalue):
            raise ValueError(f"the values of '{name}' are missing: none was ever written")
        return
    home, mapped = Path(dataset.file.filename), 0
    for source in dataset.virtual_sources():
        written = Path(source.file_name)
        places = [home] if source.file_name == "." else [written, home.parent / written.name]
        places.insert(written.is_absolute(), home.parent / written)
        path = next((place for place in places if place.is_file()), None)
        try:
            if path is None:
                raise OSError("it is gone")
            with open_file(path) as file:
                part, wanted = file[source.dset_name], source.vspace.get_select_npoints()
                everything = source.src_space.get_select_type() == h5py.h5s.SEL_ALL
                if part.size < wanted or not (
                    everything or np.less(source.src_space.get_select_bounds()[1], part.shape).all()
                ):
                    raise OSError("it is too short")
                require_whole(part)
        except (OSError, KeyError, ValueError) as error:
            raise ValueError(f"'{name}' has a part in {source.file_name}: {error}") from None
        mapped += wanted
    if mapped < dataset.size and not dataset.fillvalue:
        raise ValueError(f"some values of '{name}' are missing: no part holds them")


def _unwritten(dataset: h5py.Dataset) -> Any:
    if dataset.dtype.kind not in "fiu":
        return None
    fill = dataset.fillvalue
    netcdf = "DIMENSION_LIST" in dataset.attrs and fill != 0
    return fill if netcdf or abs(float(fill)) >= _NO_VALUE else None
