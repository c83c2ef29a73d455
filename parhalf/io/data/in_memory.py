"""A NumPy array or a DataArray, standing in for a file that holds it."""

from __future__ import annotations

from typing import Any

import numpy as np

from parhalf.io.data.arrays import LIMITS, Array


def is_array(value: Any) -> bool:
    """Return whether a value is samples of a field, and no mere number."""
    return (isinstance(value, np.ndarray) or hasattr(value, "coords")) and np.size(value) > 1


class InMemory:
    """A copy of an array, as the objects of the API never change. The field's own name is empty."""

    name = stem = "the array"

    def __init__(self, value: Any) -> None:
        if isinstance(value, np.ndarray):
            masked = np.ma.isMaskedArray(value) and value.dtype.kind in "fiu"
            copy = np.ma.filled(value * 1.0, np.nan) if masked else np.array(value)
            self.arrays = {"": Array("", copy)}
            return
        listed = " ".join(map(str, value.coords))
        attributes = _unpacked_attributes(value) | {"coordinates": listed}
        self.arrays = {"": Array("", np.array(value), tuple(map(str, value.dims)), attributes)}
        for name, coordinate in value.coords.items():
            line = _as_numbers(coordinate.variable)
            self.arrays[str(name)] = Array(str(name), np.array(line), line.dims, line.attrs)


def _unpacked_attributes(value: Any) -> dict[str, Any]:
    """Return a DataArray's attributes, with its valid range in the units of its values.

    xarray unpacks the values, but leaves the range in packed numbers.
    """
    attributes, encoding = dict(value.attrs), value.encoding
    scale, offset = encoding.get("scale_factor", 1.0), encoding.get("add_offset", 0.0)
    stored = np.dtype(encoding.get("dtype", value.dtype))
    packing = {**attributes, "scale_factor": scale, "_Unsigned": encoding.get("_Unsigned", "")}
    original = Array("", np.zeros(0, stored), attrs=packing)
    limits = {name: original.numbers(name) for name in LIMITS if name in attributes}
    if not limits or value.dtype.kind != "f" or original.limits_are_unpacked():
        return attributes
    for name in limits:
        del attributes[name]
    if not encoding and any(limit.dtype.kind in "iu" for limit in limits.values()):
        return attributes  # Arithmetic has dropped the packing, so nothing tells what they mean.
    low, high = original.valid_range()
    slack = 0.0 if stored.kind == "f" else 0.5  # Unpacking rounds the values.
    ends = np.array([low - slack, high + slack], float) * scale + offset
    return attributes | {"valid_range": np.sort(ends)}


def _as_numbers(variable: Any) -> Any:
    """Dates go back to the count that their file had, or else to one from the first."""
    from xarray.conventions import encode_cf_variable

    if variable.dtype.kind in "MmO":
        return encode_cf_variable(variable.to_base_variable())
    return variable
