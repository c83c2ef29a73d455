"""What a result says of its coordinates, for programs that read the CF conventions."""

from __future__ import annotations

import h5py
import numpy as np

from parhalf.io.case.case import Case
from parhalf.problem.sphere import Spherical

_ON_THE_SPHERE = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
}
_LONG_NAMES = {
    "axis": "index of an axis",
    "axis2": "index of a second axis",
    "angle": "0 for longitude, and 1 for latitude",
    "end": "0 for an axis's low end, and 1 for its high end",
    "part": "0 for the real part, and 1 for the imaginary",
    "mode": "index of an eigenmode",
    "side": "0 for a cell's low bound, and 1 for its high bound",
}


def describe_coordinates(file: h5py.File, case: Case) -> None:
    """Give them their attributes, and those of cell means their bounds."""
    file.attrs["Conventions"] = "CF-1.10"
    file.attrs["history"] = "Written by parhalf, from the case that this file holds."
    averaged = {j for name in case.output.cells for j in case.output.marginals[name]}
    if averaged:
        file.create_dataset("side", data=np.arange(2)).make_scale("side")
    for name in ("time", *case.domain.names, *_LONG_NAMES.keys() & file.keys()):
        own = name in case.domain.names
        file[name].attrs["long_name"] = name if own else _LONG_NAMES.get(name, name)
    for name, attributes in _ON_THE_SPHERE.items() if isinstance(case.domain, Spherical) else ():
        file[name].attrs.update(attributes)
    if clock := case.clock:
        file["time"].attrs.update(clock.attributes())
        if clock.dated and np.isinf(file["time"][()]).any():  # A limit has no date.
            file["time"].attrs["missing_value"] = np.inf
    for j in averaged:
        axis, points = case.domain.shown[j], file[case.domain.names[j]]
        ends = np.add.outer(
            points[()], np.array([-0.5, 0.5]) * axis.length / axis.cells(len(points))
        )
        ends = ends if axis.periodic else ends.clip(axis.origin, axis.origin + axis.length)
        bounds = file.create_dataset(f"{axis.name}_bounds", data=ends)
        bounds.dims[0].attach_scale(points)
        bounds.dims[1].attach_scale(file["side"])
        points.attrs["bounds"] = f"{axis.name}_bounds"


def units_of(name: str, case: Case) -> dict[str, str]:
    """Return the attribute for a dataset's units, where the case tells them."""
    return {"units": "degree"} if name.removeprefix("estimate_") == "centre" else {}
