"""Where a file's samples lie on the sphere. They must go round it, and reach toward both poles."""

from __future__ import annotations

import math

import numpy as np

from parhalf.io.data.coordinates import AxisSamples, SamplePositions
from parhalf.io.data.roles import Roles
from parhalf.io.data.source import Source

_REACH = 1.05  # Cells between the last latitude and a pole.


class SphereAxisSamples(AxisSamples):
    """Coordinates are degrees, unless their units or their range say radians."""

    def __init__(self, source: Source, roles: Roles, axis: int) -> None:
        line, length = roles.lines[axis], source.domain.lengths[axis]
        units = line.units.lower() if line else ""
        small = bool(line and 0.7 * length < np.ptp(line.values) <= 1.001 * length)
        radians = units.startswith("rad") or (small and not units.startswith("deg"))
        super().__init__(source, roles, axis, 1.0 if radians else math.pi / 180)

    def positions(self) -> SamplePositions:
        if (found := self.found) is not None and len(found) > 1:
            steps, (first, last) = np.diff(found), found[[0, -1]]
            if self.axis.periodic:
                short = last - first + 1.5 * steps.max() < 2 * math.pi
            else:
                short = (
                    max((math.pi / 2 + first) / steps[0], (math.pi / 2 - last) / steps[-1]) > _REACH
                )
            span = f"{self.axis.name} runs from {math.degrees(first):g} to {math.degrees(last):g}"
            if short:
                self._refuse(
                    f"its grid is regional: {span}",
                    "The sphere needs a global grid. For a region, use a box with open axes.",
                )
            if not self.axis.periodic and max(-first, last) > math.pi / 2 + self.slack + 1e-6:
                self._refuse(f"{span}, past a pole", "Store latitudes from -90 to 90.")
            if self.axis.periodic and np.ptp(steps) > 4 * self.slack + 1e-6:
                self._refuse(f"its longitudes are uneven: {span}", "Regrid the data.")
        return super().positions()

    def _between_ends(self) -> SamplePositions:
        if self.count < 3:
            self._refuse(f"it has {self.count} latitude(s)", "Store three or more.")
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
