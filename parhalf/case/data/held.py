"""A NumPy array or a DataArray, standing in for a file that holds it."""

from __future__ import annotations

from typing import Any

import numpy as np

from parhalf.case.data.arrays import Array


def is_array(value: Any) -> bool:
    """Whether it is samples of a field, and no mere number."""
    return (isinstance(value, np.ndarray) or hasattr(value, "coords")) and np.size(value) > 1


class Held:
    """It keeps a copy, as the objects of the API never change. The field's own name is empty."""

    name = stem = "the array"

    def __init__(self, value: Any) -> None:
        if isinstance(value, np.ndarray):
            masked = np.ma.isMaskedArray(value) and value.dtype.kind in "fiu"
            copy = np.ma.filled(value * 1.0, np.nan) if masked else np.array(value)
            self.arrays = {"": Array("", copy)}
            return
        listed = " ".join(map(str, value.coords))
        attributes = value.attrs | {"coordinates": listed}
        self.arrays = {"": Array("", np.array(value), tuple(map(str, value.dims)), attributes)}
        for name, coordinate in value.coords.items():
            line = _as_numbers(coordinate.variable)
            self.arrays[str(name)] = Array(str(name), np.array(line), line.dims, line.attrs)


def _as_numbers(variable: Any) -> Any:
    """Dates go back to the count that their file had, or else to one from the first."""
    from xarray.conventions import encode_cf_variable

    return (
        encode_cf_variable(variable.to_base_variable())
        if variable.dtype.kind in "MmO"
        else variable
    )
