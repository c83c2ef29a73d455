"""The arrays of a result, with their dimensions and the attributes of the CF conventions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from parhalf.errors import InputError
from parhalf.io.data.clock import Clock
from parhalf.outputs.mixing import PowerSpectrum, SingularValue
from parhalf.outputs.output import Dataset
from parhalf.outputs.request import Request
from parhalf.problem.domain import Axis, Domain
from parhalf.problem.sphere import Spherical

_ON_THE_SPHERE = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
}
_INDICES = {
    "axis": "index of an axis",
    "axis2": "index of a second axis",
    "angle": "0 for longitude, and 1 for latitude",
    "end": "0 for an axis's low end, and 1 for its high end",
    "component": "index of a vector's component",
    "wavenumber": "a shell's wavenumber, over the least",
    "part": "0 for the real part, and 1 for the imaginary",
    "mode": "index of an eigenmode, or of a singular function",
    "singular_mode": "index of a singular function",
    "side": "0 for a cell's low bound, and 1 for its high bound",
}


class Variable(NamedTuple):
    """A coordinate or a dataset. If it is `blank`, its `values` are a view of one number."""

    dimensions: tuple[str, ...]
    attributes: dict[str, Any]
    values: NDArray[Any]
    blank: bool = False


def variables(
    domain: Domain, clock: Clock | None, request: Request, datasets: Sequence[Dataset]
) -> dict[str, Variable]:
    """Return those of a result with some datasets, the coordinates first."""
    averaged = {j for name in request.cells for j in request.marginals[name]}
    used = {"axis", *(name for dataset in datasets for name in dataset.dimensions)}
    counts = dict.fromkeys(_INDICES, 2) | {"mode": request.eigenvalues, "component": domain.dim}
    counts |= {o.dimension: o.count for o in request.outputs if isinstance(o, SingularValue)}
    counts["wavenumber"] = PowerSpectrum.shells
    counts["axis"] = counts["axis2"] = len(domain.directions)
    found = {"time": _time(request.times, clock)}
    for name, title in _INDICES.items():
        if (name in used and name not in domain.names) or (name == "side" and averaged):
            found[name] = Variable((name,), {"long_name": title}, np.arange(counts[name]))
    indices = {n for one in datasets for n in one.dimensions if one.dimensions.count(n) > 1}
    taken = {*found, *indices, *(dataset.name for dataset in datasets)}
    taken |= {"end"} if domain.absorbs else set()
    taken |= {"mode", "part"} if request.eigenvalues else set()
    taken |= {one.dimension for one in request.outputs if isinstance(one, SingularValue)}
    taken |= {f"{domain.names[j]}_bounds" for j in averaged}
    if clashes := sorted(taken.intersection(domain.names)):
        raise InputError(
            f"domain.axes: '{clashes[0]}' is the name of a dataset in the result. Rename it."
        )
    for axis, count in zip(domain.shown, request.points, strict=True):
        attributes = _ON_THE_SPHERE[axis.name] if isinstance(domain, Spherical) else {}
        points = axis.origin + axis.lattice(count)
        found[axis.name] = Variable((axis.name,), {"long_name": axis.name, **attributes}, points)
    for axis in (domain.shown[j] for j in averaged):
        bounds = found[axis.name].attributes["bounds"] = f"{axis.name}_bounds"
        found[bounds] = Variable((axis.name, "side"), {}, _bounds(axis, found[axis.name].values))
    for dataset in datasets:
        attributes = {"long_name": dataset.title, **dataset.attributes}
        if dataset.name in request.cells:
            attributes["cell_methods"] = f"{': '.join(dataset.dimensions[1:])}: mean"
        shape = [len(found[name].values) for name in dataset.dimensions]
        values = np.broadcast_to(np.int64(0) if dataset.counts else np.nan, shape)
        found[dataset.name] = Variable(dataset.dimensions, attributes, values, blank=True)
    return found


def _time(times: Sequence[float], clock: Clock | None) -> Variable:
    attributes: dict[str, Any] = {"long_name": "time", **(clock.attributes() if clock else {})}
    if clock and clock.dated and np.isinf(times).any():  # A limit has no date.
        attributes["missing_value"] = np.inf
    return Variable(("time",), attributes, np.array(times))


def _bounds(axis: Axis, points: NDArray[Any]) -> NDArray[Any]:
    ends = np.add.outer(points, np.array([-0.5, 0.5]) * axis.length / axis.cells(len(points)))
    return ends if axis.periodic else ends.clip(axis.origin, axis.origin + axis.length)
