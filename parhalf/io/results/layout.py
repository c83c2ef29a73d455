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
from numpy.typing import NDArray

from parhalf.errors import InputError
from parhalf.io.case.case import Case
from parhalf.io.results.conventions import describe_coordinates, units_of
from parhalf.io.results.opening import opened, require_hdf5
from parhalf.io.results.reader import FORMAT_VERSION, RESULT, ResultFile
from parhalf.io.results.staging import reserve, staged, writing
from parhalf.problem.domain import Domain
from parhalf.problem.settings import dataset_name, mode_name
from parhalf.problem.sphere import SphereDomain, Spherical
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.version import __version__

# Attributes that change during a run. Each has a fixed size.
_RUNNING: dict[str, Any] = {
    "status": np.array(b"running", "S8"),
    "method": np.array(b"", "S16"),
    "ranks": np.int64(0),
    "hdf5_driver": np.array(b"", "S8"),
    "final_error_bound": np.nan,
    "seconds": 0.0,
    "stepping_seconds": 0.0,
    "peak_memory": 0.0,
}
_COUNTS = ("modes", "degree", "stored_modes", "nodes")
_MOMENTS = {"mean": ("axis",), "covariance": ("axis", "axis2")}


def datasets(case: Case) -> dict[str, tuple[str, tuple[str, ...]]]:
    """The long name of each dataset, and its dimensions."""
    timed = {name: (words, ("time", *dims)) for name, (words, dims) in _in_frames(case).items()}
    if case.problem.has_land and case.domain.dim == 2:
        timed["land"] = ("1 on land, and 0 at sea", case.domain.names)
    return timed | (_of_modes(case) if case.output.eigenvalues else {})


def _of_modes(case: Case) -> dict[str, tuple[str, tuple[str, ...]]]:
    found: dict[str, tuple[str, tuple[str, ...]]] = {
        "decay_rate": ("rate of decay", ("mode",)),
        "frequency": ("angular frequency", ("mode",)),
    }
    for name, kept in case.output.marginals.items():
        words = marginal_title(case.domain, kept).replace("density", "eigenmode")
        found[mode_name(name)] = words, ("mode", "part", *(case.domain.names[j] for j in kept))
    for name, (words, _) in [*found.items()]:
        found[f"estimate_{name}"] = f"estimated error of {words}", ("mode",)
        found[f"scale_{name}"] = f"scale for the error of {words}", ("mode",)
    return found


def _in_frames(case: Case) -> dict[str, tuple[str, tuple[str, ...]]]:
    """The same for those that have a frame for each time, without that dimension."""
    method, axes = case.solver.method, case.domain.names
    found = {
        name: (marginal_title(case.domain, kept), tuple(axes[j] for j in kept))
        for name, kept in case.output.marginals.items()
    }
    found |= {dataset_name("function", n): (n, axes) for n in case.problem.functions}
    found |= {dataset_name("average", n): (n, ()) for n in case.output.averages}
    for name in case.output.statistics:
        found[name] = (name.replace("_", " "), _MOMENTS.get(name, ()))
    each = "angle" if isinstance(case.domain, Spherical) else "axis"  # Its `axis` is a vector's.
    if case.output.centre:
        found["centre"] = ("centre, in degrees", (each,))
    if case.domain.absorbs:
        found["absorbed"] = ("absorbed mass", (each, "end"))
        found["outflux"] = ("outflux", (each, "end"))
        found["residence_time"] = ("residence time", ())
    found["mass"] = ("mass", ())
    for name, (words, dims) in [*found.items()] if case.solver.estimates else ():
        dims = () if name.startswith(("density_", "function_")) else dims
        found[f"estimate_{name}"] = (f"estimated error of {words}", dims)
        if not name.startswith("density_"):
            found[f"scale_{name}"] = (f"scale for the error of {words}", dims)
    if method == "elements":
        found["error_bound"] = ("bound on the relative L1 error", ())
        return found | {"nodes": ("nodes of the mesh", (each,))}
    for name in set(case.output.statistics) - {"mean"} if method != "characteristics" else ():
        found[f"aliasing_{name}"] = (f"sampling error of the {found[name][0]}", ())
    if not case.solver.spectral or case.solver.accuracy:
        found["lost"] = ("share of the mass whose trajectories have no end", ())
    if method == "half-density":
        found["error_bound"] = ("bound on the relative L1 error", ())
        found |= (
            {"clipped": ("negative share set to zero", ())} if case.problem.further_terms else {}
        )
        for name in case.problem.functions:
            found[dataset_name("bound_function", name)] = (f"relative error bound of {name}", ())
    if case.solver.spectral:
        if not case.problem.term(Diffusion):
            found["measured_error"] = ("relative L1 error, by trajectories", ())
        sphere, nodal = isinstance(case.domain, SphereDomain), not case.domain.periodic
        if sphere:
            found["degree"] = ("highest degree", ())
        else:
            found["modes"] = ("nodes" if nodal else "Fourier modes", ("axis",))
        held = "nodes" if nodal and not sphere else "complex coefficients"
        found["stored_modes"] = (f"{held} of one field", ())
        for name in case.output.averages:
            found[dataset_name("aliasing_average", name)] = (f"sampling error of {name}", ())
    return found


def marginal_title(domain: Domain, kept: Sequence[int]) -> str:
    if isinstance(domain, Spherical):
        return "density" if len(kept) > 1 else f"{('meridional', 'zonal')[kept[0]]} mean density"
    label = domain.label(kept)
    return f"density in {', '.join(domain.names[j] for j in kept) if '_' in label else label}"


def _coordinates(case: Case, times: Sequence[float]) -> dict[str, NDArray[Any]]:
    directions = len(case.domain.directions)
    used = {d for _, dims in datasets(case).values() for d in dims}
    counts = {"axis2": directions, "angle": 2, "end": 2, "part": 2, "mode": case.output.eigenvalues}
    found = {"time": np.array(times), "axis": np.arange(directions)}
    found |= {name: np.arange(count) for name, count in counts.items() if name in used}
    for axis, points in zip(case.domain.shown, case.output.points, strict=True):
        found[axis.name] = axis.origin + axis.lattice(points)
    return found


def require_distinct_names(case: Case) -> None:
    """Refuse an axis whose name another dataset of this result has."""
    taken = {*datasets(case), *["end"] * case.domain.absorbs}
    taken |= (
        {"side", *(f"{name}_bounds" for name in case.domain.names)} if case.output.cells else set()
    )
    taken |= {"mode", "part"} if case.output.eigenvalues else set()
    for name in sorted(taken.intersection(case.domain.names)):
        raise InputError(
            f"domain.axes: '{name}' is the name of a dataset in the result. Rename it."
        )


def result_bytes(case: Case, frames: int) -> int:
    sizes = {name: len(line) for name, line in _coordinates(case, ()).items()} | {"time": frames}
    numbers = sum(math.prod(sizes[d] for d in dims) for _, dims in datasets(case).values())
    return 8 * (numbers + 3 * sum(sizes.values())) + 4096 * (24 + len(datasets(case)))


def create_result(
    folder: Path,
    case: Case,
    times: Sequence[float],
    attributes: Mapping[str, Any],
    earlier: ResultFile | None = None,
) -> None:
    """Write the file, with the finished frames of an `earlier` one that it extends."""
    require_hdf5()
    coordinates = _coordinates(case, times)
    with staged(folder / RESULT) as scratch:
        reserve(scratch, result_bytes(case, len(times)) + 4 * len(case.text))
        with h5py.File(scratch, "w", locking=False) as file:
            texts = {"case": case.text, "title": case.title, "parhalf_version": __version__}
            file.attrs.update({name: _storable(text) for name, text in texts.items()})
            file.attrs.update({**_RUNNING, **attributes, "format_version": FORMAT_VERSION})
            file.attrs["method"] = np.array(case.solver.method_name, _RUNNING["method"].dtype)
            for name, values in coordinates.items():
                file.create_dataset(name, data=values).make_scale(name)
            describe_coordinates(file, case)
            for name, (long_name, dims) in datasets(case).items():
                shape = [len(coordinates[d]) for d in dims]
                dataset = allocate(file, name, shape, np.int64(0) if name in _COUNTS else np.nan)
                dataset.attrs["long_name"] = _storable(long_name)
                dataset.attrs.update(units_of(name, case))
                if name in case.output.cells:
                    dataset.attrs["cell_methods"] = f"{': '.join(dims[1:])}: mean"
                for dimension, scale in zip(dataset.dims, dims, strict=True):
                    dimension.attach_scale(file[scale])
                for place, values in earlier._pieces(name) if earlier and name in earlier else ():
                    dataset[place] = values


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
