"""Where a file's samples lie along each axis of the box, and which box they suggest."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parhalf.arrays import IntArray, Real
from parhalf.io.data.roles import Roles
from parhalf.io.data.snapshots import read_blocks
from parhalf.io.data.units import in_degrees

_LINES = 64  # Along each other axis, that show what whole planes would.
_SEAM = 8.0  # Times the largest fourth difference inside, that one across the seam may be.
_APART = 1e-3  # Of the values' range: a gap between the end planes that is no repeat.


@dataclass(frozen=True, eq=False)
class SamplePositions:
    """The offsets of the distinct samples. One more may be stored, that `repeats` the first.

    If only some are used, `indices` has the place of each among those that are stored, rising.
    """

    offsets: Real
    repeats: bool = False
    indices: IntArray | None = None


class Extent(NamedTuple):
    """The ends of the box that some coordinates suggest.

    Round a periodic axis they are not `certain` if the last sample may or may not repeat the first.
    """

    low: float
    high: float
    certain: bool = True


class AxisSamples:
    """One axis of one file. `factor` takes its coordinates to the case's units."""

    def __init__(self, roles: Roles, axis: int, factor: float) -> None:
        source, self.roles, self.j = roles.source, roles, axis
        self.axis = source.domain.axes[axis]
        self.count = roles.sizes[axis]
        self.endpoint = None if source.endpoint is None else source.endpoint[axis]
        self.first = None if source.origin is None else source.origin[axis]
        self.found, self.slack = None, 0.0
        if line := roles.lines[axis]:
            steps = np.diff(line.values)
            if line.curved:
                self.roles.refuse(
                    f"its coordinates {line.name} are curvilinear",
                    "Interpolate it to a grid of longitudes and latitudes, or of x and y.",
                )
            if not (np.isfinite(line.values).all() and (all(steps > 0) or all(steps < 0))):
                self.roles.refuse(
                    f"its coordinates {line.name} neither rise nor fall", "Sort them."
                )
            self.found = factor * np.sort(line.values)
            rounding = min(_last_digit(line.values), 0.02 * np.abs(steps).min(initial=np.inf))
            self.slack = factor * max(rounding, 4 * line.epsilon * np.abs(line.values).max())

    def extent(self) -> Extent | None:
        if (found := self.found) is None or len(found) < 2:
            return None
        first, span = _simplest(found[0], self.slack), found[-1] - found[0]
        if not self.axis.periodic:
            return Extent(first, _simplest(found[-1], self.slack))
        lengths = [
            _simplest(x, 2 * self.slack) for x in (span * self.count / (self.count - 1), span)
        ]
        line = self.roles.lines[self.j]
        turn = 360.0 if line and in_degrees(line.units) else 2 * math.pi
        whole = [abs(length - turn) <= 2 * self.slack + 1e-9 for length in lengths]
        repeats = whole[1] if self.endpoint is None else self.endpoint
        lines, noise = self._lines
        differ = self._gap(-1, 0) > noise + _APART * np.ptp(lines, axis=0).max(initial=0)
        certain = self.endpoint is not None or any(whole) or bool(differ)
        return Extent(first, first + lengths[int(repeats)], certain)

    def positions(self) -> SamplePositions:
        axis, found = self.axis, self.found
        self.slack = max(self.slack, 2e-6 * axis.length)
        if found is not None and self.first is not None and abs(self.first - found[0]) > self.slack:
            self.roles.refuse(
                f"origin = {self.first:g} contradicts its coordinates in {axis.name}, which start "
                f"at {found[0]:g}",
                "Drop the option.",
            )
        return self._around() if axis.periodic else self._between_ends()

    def _around(self) -> SamplePositions:
        axis, found, repeats = self.axis, self.found, bool(self.endpoint)
        if found is not None and self.endpoint is None and self.count > 1:
            repeats = abs(found[-1] - found[0] - axis.length) <= 2 * self.slack
        if self.count == repeats:
            self.roles.refuse(f"it has no sample along {axis.name} but the endpoint", "Store more.")
        cell = axis.length / (self.count - repeats)
        first = 0.0 if self.first is None else self.first - axis.origin
        if found is not None:
            if self.first is None:  # Rounded coordinates still mean a node, or a cell's centre.
                first = found[0] - axis.origin
                near = round(2 * (found[0] - axis.origin) / cell) * cell / 2
                first = near if abs(near - first) <= self.slack else first
            wanted = axis.origin + first + cell * np.arange(self.count)
            if np.abs(found - wanted).max() > self.slack:
                self.roles.refuse(
                    f"the file's {self.count} coordinates in {axis.name} run from {found[0]:g} to "
                    f"{found[-1]:g}, but the case puts them evenly from {wanted[0]:g} to "
                    f"{wanted[-1]:g}",
                    "Drop domain.length and endpoint, or make them match. Only an axis with a "
                    'domain.boundary of "wall" or "open" may be uneven.',
                )
        if repeats and not self._ends_agree():
            given = "endpoint = true" if self.endpoint else "its coordinates span a whole period"
            self.roles.refuse(
                f"{given}, but the last plane in {axis.name} differs from the first",
                "Make the data periodic, or change the option or domain.boundary.",
            )
        centred = abs(first / cell % 1 - 0.5) < 1e-3
        if found is None and self.endpoint is None and self._seems_to_repeat(centred):
            self.roles.refuse(
                f"the last plane in {axis.name} equals the first",
                "Add endpoint = true if it repeats it, and else endpoint = false.",
            )
        if self.endpoint is None and self._jumps_at_seam(repeats):
            self.roles.refuse(
                f"it jumps between the ends of {axis.name}, which is periodic",
                'Give that axis the domain.boundary "open" or "wall". If it is periodic all the '
                f"same, add endpoint = {str(repeats).lower()}.",
            )
        return SamplePositions(first + cell * np.arange(self.count - repeats), repeats)

    def _between_ends(self) -> SamplePositions:
        axis, count = self.axis, self.count
        if count < 2:
            self.roles.refuse(f"it has one sample along {axis.name}", "Store two or more.")
        if self.found is not None:
            first, last = (_simplest(x, self.slack) for x in self.found[[0, -1]])
            offsets = self._even_if_near(self.found, first, last) - axis.origin
        else:
            first = 0.0 if self.first is None else self.first - axis.origin
            cells = count - (not first if self.endpoint is None else self.endpoint)
            offsets = first + np.arange(count) * axis.length / cells
        if not self._covers(offsets):
            first, last = axis.origin + offsets[[0, -1]]
            self.roles.refuse(
                f"its coordinates in {axis.name}, from {first:g} to {last:g}, do not cover the "
                f"box from {axis.origin:g} to {axis.origin + axis.length:g} to within half a cell",
                "Change domain.origin and domain.length.",
            )
        return SamplePositions(offsets)

    def _even_if_near(self, found: Real, first: float, last: float) -> Real:
        even = np.linspace(first, last, self.count)
        return even if np.abs(even - found).max() <= self.slack else found

    def _covers(self, offsets: Real) -> bool:
        """Return whether samples reach both ends of the axis, to within half a cell."""
        low, high = 1.5 * offsets[[0, -1]] - 0.5 * offsets[[1, -2]]
        return bool(low <= 2 * self.slack and high >= self.axis.length - 2 * self.slack)

    @functools.cached_property
    def _lines(self) -> tuple[Real, float]:
        """Some lines along the axis, as [sample, line], and the noise in them."""
        sizes = self.roles.sizes
        most = max(round(_LINES ** (1 / max(len(sizes) - 1, 1))), 2)
        block = [
            slice(None, None, 1 if j == self.j else -(-n // most)) for j, n in enumerate(sizes)
        ]
        # From the last snapshot too, since a flow may start at rest.
        blocks = read_blocks(self.roles, sorted({0, self.roles.snapshots - 1}), block)
        lines = np.moveaxis(np.array(blocks), self.j + 1, 0).reshape(self.count, -1)
        lines, header = lines[:, np.isfinite(lines).all(axis=0)], self.roles.header
        return lines, header.quantum + max(4 * header.epsilon, 1e-12) * np.abs(lines).max(initial=0)

    def _gap(self, first: int, second: int) -> float:
        """Return the largest difference between two planes across the axis."""
        lines, _ = self._lines
        return float(np.abs(lines[first] - lines[second]).max(initial=0))

    def _ends_agree(self) -> bool:
        _, noise = self._lines
        return bool(self._gap(-1, 0) <= noise)

    def _seems_to_repeat(self, centred: bool) -> bool:
        if self.count < 5:
            return False
        _, noise = self._lines
        # Samples of an even function at cell centres also end as they begin.
        mirrored = centred and self._gap(-2, 1) <= noise
        return bool(self._gap(-1, 0) <= noise and self._gap(1, 0) > 4 * noise and not mirrored)

    def _jumps_at_seam(self, repeats: bool) -> bool:
        if self.count < 8:
            return False
        lines, noise = self._lines
        lines = lines[: self.count - repeats]
        inside, across = (
            np.abs(np.diff(x, 4, axis=0)).max(initial=0)
            for x in (lines, lines[np.arange(-4, 4) % len(lines)])
        )
        return bool(across > _SEAM * (inside + 16 * noise))


def _last_digit(values: Real) -> float:
    """Return the decimal place to which values may have been rounded."""
    for digits in range(10):
        if np.allclose(values, values.round(digits), rtol=1.2e-7, atol=0):
            return 10.0**-digits
    return 0.0


def _simplest(value: float, slack: float) -> float:
    """Return a short decimal or multiple of pi within `slack` of a value, or else the value."""
    if abs(value) <= slack:
        return 0.0
    for digits in range(1, 8):
        for short, unit in ((value, 1.0), (value / math.pi, math.pi)):
            # Among more digits than the coordinates have to spare, one would fit by chance.
            last = 10.0 ** (math.floor(math.log10(abs(short))) + 1 - digits) * unit
            near = float(f"{short:.{digits}g}") * unit
            if abs(near - value) <= slack and slack < last / 20:
                return near
    return float(value)
