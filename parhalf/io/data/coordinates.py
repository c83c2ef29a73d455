"""Where a file's samples lie along each axis of the box, and which box they suggest."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np

from parhalf.arrays import IntArray, Real
from parhalf.io.data.roles import Roles
from parhalf.io.data.snapshots import read_blocks
from parhalf.io.data.source import Source

_LINES = 64  # Along each other axis, that show what whole planes would.
_SEAM = 8.0  # Times the largest fourth difference inside, that one across the seam may be.
_SMOOTHER = 10.0  # The ratio of two spectra's tops from which the lower shows the true period.


@dataclass(frozen=True, eq=False)
class SamplePositions:
    """The offsets of the distinct samples. One more may be stored, that `repeats` the first.

    If only some are used, `indices` has the place of each among those that are stored, rising.
    """

    offsets: Real
    repeats: bool = False
    notice: str = ""
    indices: IntArray | None = None


class Extent(NamedTuple):
    """The ends of the box that some coordinates suggest.

    `certainty` is 0 for a guess from the coordinates, 1 for one from the values, and 2 for a fact.
    """

    low: float
    high: float
    certainty: int


class AxisSamples:
    """One axis of one file. `factor` takes its coordinates to the case's units."""

    def __init__(self, source: Source, roles: Roles, axis: int, factor: float) -> None:
        self.source, self.roles, self.j = source, roles, axis
        self.axis = source.domain.axes[axis]
        self.count = roles.header.dims[roles.axes[axis]].size
        self.endpoint = None if source.endpoint is None else source.endpoint[axis]
        self.first = None if source.origin is None else source.origin[axis]
        self.found, self.slack = None, 0.0
        if line := roles.lines[axis]:
            steps = np.diff(line.values)
            if line.curved:
                self._refuse(
                    f"its coordinates {line.name} are curvilinear",
                    "Interpolate it to a grid of longitudes and latitudes, or of x and y.",
                )
            if not (np.isfinite(line.values).all() and (all(steps > 0) or all(steps < 0))):
                self._refuse(f"its coordinates {line.name} neither rise nor fall", "Sort them.")
            self.found = factor * np.sort(line.values)
            rounding = min(_last_digit(line.values), 0.02 * np.abs(steps).min(initial=np.inf))
            self.slack = factor * max(rounding, 4 * line.epsilon * np.abs(line.values).max())

    def extent(self) -> Extent | None:
        if (found := self.found) is None or len(found) < 2:
            return None
        first, span = _simplest(found[0], self.slack), found[-1] - found[0]
        if not self.axis.periodic:
            return Extent(first, _simplest(found[-1], self.slack), 2)
        lengths = [
            _simplest(x, 2 * self.slack) for x in (span * self.count / (self.count - 1), span)
        ]
        lines, noise = self._lines
        if self.endpoint is not None or not self._ends_agree():
            repeats, certainty = bool(self.endpoint), 2
        elif np.ptp(lines, axis=0).max(initial=0) > noise:
            smoother = self._smoother_with_a_repeat()
            repeats, certainty = self._seems_to_repeat() if smoother is None else smoother, 1
        else:  # It is constant along the axis, so take the rounder length.
            digits = [
                min(len(f"{x / unit:.9g}".strip("0.")) for unit in (1, np.pi)) for x in lengths
            ]
            repeats, certainty = digits[1] < digits[0], 0
        return Extent(first, first + lengths[int(repeats)], certainty)

    def positions(self) -> SamplePositions:
        axis, found = self.axis, self.found
        self.slack = max(self.slack, 2e-6 * axis.length)
        if found is not None and self.first is not None and abs(self.first - found[0]) > self.slack:
            self._refuse(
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
            self._refuse(f"it has no sample along {axis.name} but the endpoint", "Store more.")
        cell = axis.length / (self.count - repeats)
        first = 0.0 if self.first is None else self.first - axis.origin
        if found is not None:
            if self.first is None:  # Rounded coordinates still mean a node, or a cell's centre.
                first = found[0] - axis.origin
                near = round(2 * (found[0] - axis.origin) / cell) * cell / 2
                first = near if abs(near - first) <= self.slack else first
            wanted = axis.origin + first + cell * np.arange(self.count)
            if np.abs(found - wanted).max() > self.slack:
                self._refuse(
                    f"the file's {self.count} coordinates in {axis.name} run from {found[0]:g} to "
                    f"{found[-1]:g}, but the case puts them evenly from {wanted[0]:g} to "
                    f"{wanted[-1]:g}",
                    "Drop domain.length and endpoint, or make them match. Only an axis with a "
                    'domain.boundary of "wall" or "open" may be uneven.',
                )
        if repeats and not self._ends_agree():
            given = "endpoint = true" if self.endpoint else "its coordinates span a whole period"
            self._refuse(
                f"{given}, but the last plane in {axis.name} differs from the first",
                "Make the data periodic, or change the option or domain.boundary.",
            )
        centred = abs(first / cell % 1 - 0.5) < 1e-3
        if found is None and not repeats and self._seems_to_repeat(centred):
            self._refuse(
                f"the last plane in {axis.name} repeats the first",
                "Add endpoint = true. If it is no repeat, store coordinates in the file.",
            )
        return SamplePositions(
            first + cell * np.arange(self.count - repeats), repeats, self._seam(repeats)
        )

    def _between_ends(self) -> SamplePositions:
        axis, count = self.axis, self.count
        if count < 2:
            self._refuse(f"it has one sample along {axis.name}", "Store two or more.")
        if self.found is not None:
            offsets = self.found - axis.origin
            even = np.linspace(
                _simplest(self.found[0], self.slack), _simplest(self.found[-1], self.slack), count
            )
            offsets = (
                even - axis.origin if np.abs(even - self.found).max() <= self.slack else offsets
            )
        else:
            first = 0.0 if self.first is None else self.first - axis.origin
            cells = count - (not first if self.endpoint is None else self.endpoint)
            offsets = first + np.arange(count) * axis.length / cells
        low, high = 1.5 * offsets[[0, -1]] - 0.5 * offsets[[1, -2]]
        if low > 2 * self.slack or high < axis.length - 2 * self.slack:
            first, last = axis.origin + offsets[[0, -1]]
            self._refuse(
                f"its coordinates in {axis.name}, from {first:g} to {last:g}, do not cover the "
                f"box from {axis.origin:g} to {axis.origin + axis.length:g} to within half a cell",
                "Change domain.origin and domain.length.",
            )
        return SamplePositions(offsets)

    @functools.cached_property
    def _lines(self) -> tuple[Real, float]:
        """Some lines along the axis, as [sample, line], and the noise in them."""
        sizes = [self.roles.header.dims[d].size for d in self.roles.axes]
        most = max(round(_LINES ** (1 / max(len(sizes) - 1, 1))), 2)
        block = [
            slice(None, None, 1 if j == self.j else -(-n // most)) for j, n in enumerate(sizes)
        ]
        # From the last snapshot too, since a flow may start at rest.
        last = 0 if self.roles.time is None else self.roles.header.dims[self.roles.time].size - 1
        blocks = read_blocks(self.source, self.roles, sorted({0, last}), block)
        lines = np.moveaxis(np.array(blocks), self.j + 1, 0).reshape(self.count, -1)
        lines, header = lines[:, np.isfinite(lines).all(axis=0)], self.roles.header
        return lines, header.quantum + max(4 * header.epsilon, 1e-12) * np.abs(lines).max(initial=0)

    def _ends_agree(self) -> bool:
        lines, noise = self._lines
        return bool(np.abs(lines[-1] - lines[0]).max(initial=0) <= noise)

    def _seems_to_repeat(self, centred: bool | None = None) -> bool:
        if self.count < 5:
            return False
        lines, noise = self._lines
        ends, step, mirror = (
            np.abs(lines[a] - lines[b]).max(initial=0) for a, b in ((-1, 0), (1, 0), (-2, 1))
        )
        if centred is None and self.found is not None:
            centred = abs(self.found[0] / (self.found[1] - self.found[0]) % 1 - 0.5) < 1e-2
        # Samples of an even function at cell centres also end as they begin.
        return bool(ends <= noise < step / 4 and not (centred and mirror <= noise))

    def _smoother_with_a_repeat(self) -> bool | None:
        """Return whether the last plane repeats the first, if the spectrum's top shows it.

        Equal ends do not: an even function has them either way, and an extremum has equal steps.
        """
        if self.count < 5:
            return None
        lines, noise = self._lines
        dropped, kept = (
            np.abs(np.fft.rfft(x, axis=0, norm="forward")[-(len(x) // 8 + 1) :]).max()
            for x in (lines[:-1], lines)
        )
        if max(dropped, kept) > max(_SMOOTHER * min(dropped, kept), noise):
            return bool(dropped < kept)
        return None

    def _seam(self, repeats: bool) -> str:
        if self.count < 8:
            return ""
        lines, noise = self._lines
        lines = lines[: self.count - repeats]
        inside, across = (
            np.abs(np.diff(x, 4, axis=0)).max(initial=0)
            for x in (lines, lines[np.arange(-4, 4) % len(lines)])
        )
        if across <= _SEAM * (inside + 16 * noise):
            return ""
        return (
            f"it does not look periodic along {self.axis.name}, so its interpolant will ring. If "
            'the ends differ, give that axis the domain.boundary "open" or "wall".'
        )

    def _refuse(self, cause: str, remedy: str) -> NoReturn:
        self.source.refuse(self.roles.header.path, cause, remedy)


def _last_digit(values: Real) -> float:
    """The decimal place to which they may have been rounded."""
    for digits in range(10):
        if np.allclose(values, values.round(digits), rtol=1.2e-7, atol=0):
            return 10.0**-digits
    return 0.0


def _simplest(value: float, slack: float) -> float:
    """A short decimal or a fraction of pi that is as near as that, or else the value."""
    if abs(value) <= slack:
        return 0.0
    for digits in range(1, 8):
        for short, unit in ((value, 1.0), (value / math.pi, math.pi)):
            # Among more digits than the coordinates have to spare, one would fit by chance.
            last = 10.0 ** (math.floor(math.log10(abs(short))) + 1 - digits) * unit
            if abs((near := float(f"{short:.{digits}g}") * unit) - value) <= slack < last / 20:
                return near
    return float(value)
