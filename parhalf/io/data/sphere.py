"""Where a file's samples lie on the sphere, or about a region of it."""

from __future__ import annotations

import math

import numpy as np

from parhalf.arrays import Real
from parhalf.io.data.coordinates import AxisSamples, SamplePositions
from parhalf.io.data.roles import Roles

_REACH = 1.05  # Cells between the last latitude and a pole.
_MARGIN = 8  # Samples beyond a region. The spline's ends have little say that far from them.
_COPIES = 0.1  # Of the largest value: how far the two copies of a meridian may differ.


class SphereAxisSamples(AxisSamples):
    """Coordinates are degrees, unless their units say radians."""

    def __init__(self, roles: Roles, axis: int) -> None:
        line = roles.lines[axis]
        units = line.units.lower() if line else ""
        radians = units.startswith("rad")
        if not units and _go_round_in_radians(roles):
            roles.refuse(
                "its coordinates have no units, and its longitudes span 2 pi",
                'Store their units, "radians" or "degrees", or convert them to degrees.',
            )
        if line and units and not (radians or units.startswith("deg") or units == "1"):
            roles.refuse(
                f'its coordinates {line.name} are in "{line.units}", not in degrees',
                "Drop domain.shape, to pose it in a box.",
            )
        super().__init__(roles, axis, 1.0 if radians else math.pi / 180)

    @property
    def is_global(self) -> bool:
        """Whether the samples go round the sphere, or reach toward both poles."""
        if (found := self.found) is None or len(found) < 2:
            return True
        steps, (first, last) = np.diff(found), found[[0, -1]]
        if self.j == 0:
            return bool(last - first + 1.5 * steps.max() >= 2 * math.pi)
        gaps = (math.pi / 2 + first) / steps[0], (math.pi / 2 - last) / steps[-1]
        return bool(max(gaps) <= _REACH)

    def covered(self) -> list[float]:
        """Return the ends, in degrees, of the largest region that the samples serve."""
        assert self.found is not None
        found = [float(f"{x:.7g}") for x in np.degrees(self.found).round(9)]
        if self.j == 0 and self.is_global:
            return [found[0], found[0] + 360]
        inner = [x for x in found if self.j == 0 or abs(x) < 90]
        return [inner[0], inner[-1]]

    def positions(self) -> SamplePositions:
        if (found := self.found) is not None and len(found) > 1:
            if self.j and np.abs(found).max() > math.pi / 2 + self.slack + 1e-6:
                self.roles.refuse(f"{self._span}, past a pole", "Store latitudes from -90 to 90.")
            if not self.axis.uniform:
                return self._about_a_region(found)
            if not self.is_global:
                self.roles.refuse(
                    f"its grid is regional: {self._span}",
                    "Give a region that it covers, in degrees.",
                )
            if self.axis.periodic and np.ptp(np.diff(found)) > 4 * self.slack + 1e-6:
                self.roles.refuse(f"its longitudes are uneven: {self._span}", "Regrid the data.")
        return super().positions() if self.axis.uniform else AxisSamples._between_ends(self)

    @property
    def _span(self) -> str:
        assert self.found is not None
        first, last = np.degrees(self.found[[0, -1]])
        return f"{self.axis.name} runs from {first:g} to {last:g}"

    def _about_a_region(self, found: Real) -> SamplePositions:
        axis, indices = self.axis, np.arange(self.count)
        offsets = self._even_if_near(found, found[0], found[-1]) - axis.origin
        if self.j == 0:  # Its longitudes may count from elsewhere.
            offsets -= 2 * math.pi * round((offsets.mean() - axis.length / 2) / (2 * math.pi))
        if self.j == 0 and self.is_global:
            distinct = indices[offsets < offsets[0] + 2 * math.pi - np.diff(offsets).min() / 2]
            indices = np.tile(distinct, 3)
            offsets = np.add.outer(2 * math.pi * np.arange(-1, 2), offsets[distinct]).ravel()
        if not self._covers(offsets):
            self.roles.refuse(
                f"{self._span}, which does not cover the region to within half a cell",
                "Shrink domain.region, or drop it.",
            )
        first, last = np.searchsorted(offsets, [0.0, axis.length])
        used = slice(max(first - _MARGIN, 0), last + _MARGIN + 1)
        return SamplePositions(offsets[used], indices=indices[used])

    def _jumps_at_seam(self, repeats: bool) -> bool:
        return False  # The sphere has none.

    def _ends_agree(self) -> bool:
        """The ends are one meridian, which a model may have interpolated twice."""
        lines, _ = self._lines
        return bool(self._gap(-1, 0) <= _COPIES * np.abs(lines).max(initial=0))

    def _between_ends(self) -> SamplePositions:
        if self.count < 3:
            self.roles.refuse(f"it has {self.count} latitude(s)", "Store three or more.")
        if self.found is None:
            return super()._between_ends()
        import ducc0

        # Rounded coordinates still mean one of the usual grids.
        offsets, count = self.found + math.pi / 2, self.count
        usual = [ducc0.misc.GL_thetas(count)]
        for south, north in ((0, 0), (0.5, 0.5), (1, 1), (0, 1), (1, 0), (0, 0.5), (0.5, 0)):
            usual.append((np.arange(count) + south) * math.pi / (count - 1 + south + north))
        nearest = min(usual, key=lambda grid: np.abs(grid - offsets).max())
        meant = np.abs(nearest - offsets).max() <= self.slack
        return SamplePositions(nearest if meant else np.clip(offsets, 0, math.pi))


def _go_round_in_radians(roles: Roles) -> bool:
    lon, lat = roles.lines
    if lon is None or lat is None or len(lon.values) < 2:
        return False
    span, count = np.ptp(lon.values), len(lon.values)
    whole = min(abs(length - 2 * math.pi) for length in (span, span * count / (count - 1))) < 1e-3
    return bool(whole and np.abs(lat.values).max() < math.pi / 2 + 1e-3)
