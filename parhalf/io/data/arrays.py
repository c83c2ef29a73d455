"""A stored array with what its file says of it, and its numbers as values.

xarray applies the CF conventions for fill values, packing and `_Unsigned`. It leaves out valid
ranges and NetCDF's default fill values, so those are added here.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parhalf.arrays import Real

_NUMBERS = ("scale_factor", "add_offset", "_FillValue", "missing_value")
LIMITS = ("valid_range", "valid_min", "valid_max")


@dataclass(frozen=True)
class Array:
    """`data` is unread, and takes a tuple of slices. A dimension may have no name.

    `unwritten` stands where nothing was stored. `scales` names each dimension's coordinates, if
    they are attached.
    """

    name: str
    data: Any
    dims: tuple[str, ...] = ()
    attrs: Mapping[str, Any] = field(default_factory=dict)
    unwritten: Any = None
    scales: Mapping[int, str] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape or ())

    @property
    def kind(self) -> str:
        return str(np.dtype(self.data.dtype).kind)

    @property
    def epsilon(self) -> float:
        return float(np.finfo(self.data.dtype if self.kind == "f" else float).eps)

    @property
    def quantum(self) -> float:
        """The step between packed values."""
        return 0.0 if self.kind == "f" else abs(float([*self.numbers("scale_factor"), 0.0][0]))

    def text(self, name: str) -> str:
        value = np.ravel(self.attrs.get(name, ""))
        return text_of(value[0]) if value.size else ""

    @property
    def units(self) -> str:
        """Some archives spell the attribute Unit or UNITS."""
        spellings = (name for name in self.attrs if str(name).lower() in ("unit", "units"))
        return self.text("units") or next(map(self.text, spellings), "")

    def numbers(self, name: str) -> np.ndarray[Any, Any]:
        """An attribute, which may have been stored as text."""
        value = np.ravel(self.attrs.get(name, ()))
        if value.dtype.kind in "fiub":
            return value
        words = " ".join(map(text_of, value)).replace(",", " ").strip("[]").split()
        try:
            return np.array([float(re.sub(r"(?<=[\d.])[fd]$", "", word)) for word in words])
        except ValueError:
            if name in _NUMBERS[:2]:
                raise ValueError(f"{self.name} has a {name} that is no number") from None
            return np.zeros(0)

    def read(self, place: tuple[slice, ...] = ()) -> Real:
        """Return the values in a block, with NaN for those that are missing."""
        stored = np.asarray(self.data[place])
        stored = stored.astype(stored.dtype.newbyteorder("="), copy=False)
        values = self._decoded(stored)
        missing = ~np.isfinite(values)
        if limited := any(name in self.attrs for name in LIMITS):
            missing |= self._invalid(stored, values)
        # xarray gives floats a _FillValue of NaN when it copies them, unwritten ones and all.
        own = "_FillValue" in self.attrs and not np.isnan(self.numbers("_FillValue")).any()
        if self.unwritten is not None and not own:
            unwritten = stored == self.unwritten
            if stored.itemsize > 1:
                missing |= unwritten
            elif not limited and (unwritten & ~missing).any():  # A byte may use its whole range.
                raise ValueError(
                    f"{self.name} holds {self.unwritten}, NetCDF's default fill for a byte: store "
                    "that as its _FillValue if it marks gaps, and else store a valid_range"
                )
        return np.where(missing, np.nan, values) if missing.any() else values

    def _decoded(self, stored: Any) -> Real:
        attrs: dict[str, Any] = {n: v for n in _NUMBERS if (v := self.numbers(n)).size}
        if self.text("_Unsigned") and stored.dtype.kind in "iu":
            attrs["_Unsigned"] = self.text("_Unsigned").lower()
        fills = [*attrs.pop("_FillValue", ()), *attrs.pop("missing_value", ())]
        if fills := [fill for fill in fills if np.isfinite(fill)]:
            # As they compare once the array has its sign.
            attrs["missing_value"] = self._as_stored(np.array(fills), stored.dtype)
        if attrs.keys() <= {"missing_value"}:  # Far quicker than xarray, for the usual case.
            missing = np.isin(stored, attrs.get("missing_value", ()))
            return np.where(missing, np.nan, stored.astype(float))
        import xarray

        # In single precision, as xarray would have it, the offset could swallow digits.
        for name, default in (("scale_factor", 1.0), ("add_offset", 0.0)):
            attrs[name] = np.float64(attrs.get(name, [default])[0])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xarray.SerializationWarning)
            coded = xarray.Dataset({"values": ("n", stored.ravel(), attrs)})
            decoded = xarray.decode_cf(coded, decode_times=False, decode_timedelta=False)
        return np.asarray(decoded["values"], float).reshape(stored.shape)

    def valid_range(self) -> tuple[Any, Any]:
        """Return the least and greatest valid value, to compare with the stored numbers."""
        both, least, most = map(self.numbers, LIMITS)
        ends = []
        for stated, default in (([*least, *both[:1]], -np.inf), ([*most, *both[1:]], np.inf)):
            if not stated or self.limits_are_unpacked():
                ends.append([*stated, default][0])
            else:
                ends.append(self._as_stored(np.array(stated[0]), np.dtype(self.data.dtype)))
        return ends[0], ends[1]

    def _invalid(self, stored: Any, values: Real) -> Any:
        low, high = self.valid_range()
        if self.limits_are_unpacked():
            return (values + self.quantum < low) | (values - self.quantum > high)
        packed = self._as_stored(stored, stored.dtype)
        return (packed < low) | (packed > high)

    def limits_are_unpacked(self) -> bool:
        """Return whether the valid limits are in the values' units, as some archives have them.

        Limits are in packed numbers, unless they are fractions beside packed integers.
        """
        stated = [self.numbers(name) for name in LIMITS if self.numbers(name).size]
        if self.quantum in (0, 1) or not any(limit.dtype.kind == "f" for limit in stated):
            return False
        limits = np.concatenate(stated)
        return bool(np.any(limits % 1) or np.abs(limits).max() < np.iinfo(self.data.dtype).max / 16)

    def _as_stored(self, numbers: Any, dtype: np.dtype[Any]) -> Any:
        if dtype.kind == "f":
            with np.errstate(over="ignore"):
                return numbers.astype(dtype, copy=False)
        sign = {"true": "u", "false": "i"}.get(self.text("_Unsigned").lower(), dtype.kind)
        if sign == dtype.kind or dtype.kind == "b":
            return numbers
        return numbers.astype(np.int64).astype(f"{sign}{dtype.itemsize}")


def text_of(value: Any) -> str:
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
