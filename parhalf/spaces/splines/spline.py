"""A stored field as a quintic B-spline, which a kernel can evaluate anywhere.

That is exactly the field's interpolant along an axis with two ends. It stands in for the
interpolant, on a finer grid, along a periodic axis and on the sphere. Where a large grid has very
many samples round an axis, the spline through them serves.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from cachetools import LRUCache, cachedmethod

from parhalf.arrays import Real, along
from parhalf.problem.domain import Axis
from parhalf.problem.fields import Gridded
from parhalf.problem.sphere import SphereDomain
from parhalf.spaces.splines.knots import DEGREE, Knots, made_tangent, spline_through
from parhalf.spaces.splines.store import SnapshotStore, read_samples

if TYPE_CHECKING:
    from parhalf.spaces.sphere.snapshots import Snapshots

# For each axis: its first knot, its cells in a unit, its last cell, its stride, and where in the
# header its table starts, if it is uneven.
HEADER = 5
_SPARE = 1 << 20  # Coefficients worth spending on a finer grid.
_KEPT = 1 << 21  # Values on products of coordinates, which time steps ask for again and again.
_MOST_FINER = 16
_DENSE = 2500  # Samples along an axis, up to which a dense product is quicker than a fit.
_FINE = 512  # Samples round an axis, from which the spline through them is the interpolant.


class Spline:
    """One field, of which whole snapshots are read when they are first wanted.

    A velocity's component can be made `tangent` to its walls. On the sphere it comes with the
    other component of its `wind`.
    """

    def __init__(self, field: Gridded, tangent: bool = False, wind: Sequence[Gridded] = ()) -> None:
        self._field, self._grid, self._tangent = field, field.source.grid, tangent
        chart = field.source.chart
        self._wind, self._domain = wind, chart.domain if chart else field.domain
        self._store = SnapshotStore()
        room = (_SPARE / math.prod(self._grid.points)) ** (1 / self._grid.dim)
        self._finer = int(np.clip(room, 2, _MOST_FINER))
        self._knots = [Knots(0.0, 1.0)] * self._grid.dim
        self._products = LRUCache[Hashable, Real](_KEPT, getsizeof=lambda part: part.size + 4096)
        self._matrices: dict[int, Real] = {}

    def arrays(self, start: float, end: float) -> list[Real]:
        """Return the header and the two snapshots for a span that lies between two snapshots."""
        index, weight = self._grid.bracket((start + end) / 2)
        before, times = self._snapshot(index), self._grid.times
        after, header = before, [0.0, 0.0]
        if weight and times is not None:
            after = self._snapshot(index + 1)
            header = [times[index], 1 / (times[index + 1] - times[index])]
        tables, size = [], 2 + HEADER * before.ndim
        for axis, knots in enumerate(self._knots):
            last, stride = before.shape[axis] - DEGREE - 1, before.strides[axis] // before.itemsize
            table = 0 if knots.table is None else size
            header += [knots.first, 1 / knots.spacing, last, stride, table]
            if knots.table is not None:
                tables.append(knots.table.ravel())
                size += knots.table.size
        return [np.concatenate([header, *tables]), before, after]

    def at(self, points: Sequence[Real], times: Real | float) -> Real:
        """Return the spline's values without a kernel. The times lie between two snapshots."""
        header, before, after = self.arrays(float(np.min(times)), float(np.max(times)))
        points = [np.nan_to_num(x) for x in np.broadcast_arrays(*points)]
        early = self._sum(before, points)
        late = early if after is before else self._sum(after, points)
        return early + (times - header[0]) * header[1] * (late - early)

    def of_snapshot(self, index: int, points: Sequence[Real]) -> Real:
        """Return one snapshot's values, at offsets that broadcast together. It is read whole."""
        points = np.broadcast_arrays(*points)
        values = self._sum(self._snapshot(index), [np.ravel(x) for x in points])
        return values.reshape(points[0].shape)

    def _sum(self, coefficients: Real, points: Sequence[Real]) -> Real:
        from scipy.interpolate import NdBSpline
        from scipy.ndimage import map_coordinates

        if any(knots.table is not None for knots in self._knots):
            listed = tuple(map(Knots.all_of, self._knots, coefficients.shape))
            return np.asarray(NdBSpline(listed, coefficients, DEGREE)(np.stack(points, axis=-1)))
        pairs = zip(points, self._knots, strict=True)
        places = [(x - knots.first) / knots.spacing + DEGREE // 2 for x, knots in pairs]
        return np.asarray(
            map_coordinates(coefficients, places, order=DEGREE, prefilter=False, mode="nearest")
        )

    def on_product(self, lines: Sequence[Real], time: float, slope: int | None) -> Real:
        """Return the spline's values, or its slope along an axis, on a product of coordinates."""
        index, weight = self._grid.bracket(time)
        key = tuple(x.astype(float).tobytes() for x in lines)
        values = self._on_product(self._grid.original(index), key, slope)
        if weight and (later := self._grid.original(index + 1)) != self._grid.original(index):
            return values + weight * (self._on_product(later, key, slope) - values)
        return values

    @cachedmethod(lambda self: self._products)
    def _on_product(self, snapshot: int, key: tuple[bytes, ...], slope: int | None) -> Real:
        from scipy.sparse import csr_array

        values = self._snapshot(snapshot)
        for j, (x, knots) in enumerate(zip(map(np.frombuffer, key), self._knots, strict=True)):
            cells, weights = knots.weights(x, values.shape[j], j == slope)
            columns = np.add.outer(cells, np.arange(DEGREE + 1))
            starts = np.arange(len(x) + 1) * (DEGREE + 1)
            entries = weights.ravel(), columns.ravel(), starts
            values = along(csr_array(entries, (len(x), values.shape[j])), values, j)
        return values

    def _snapshot(self, index: int) -> Real:
        index, domain = self._grid.original(index), self._domain
        if (known := self._store.get(index)) is not None:
            return known
        if isinstance(domain, SphereDomain):
            values, axes, offsets = self._round_the_poles(index)
        else:
            values = read_samples(self._field, index)
            axes, offsets = [*domain.axes], self._grid.offsets
        for j, axis in reversed([*enumerate(axes)]):
            values = self._fitted(values, j, axis, offsets[j])
            if j == 1 and isinstance(domain, SphereDomain):  # No point lies past a pole.
                values = values[:, : (values.shape[1] - DEGREE) // 2 + DEGREE + 1]
        return self._store.add(index, values)

    def _fitted(self, values: Real, j: int, axis: Axis, offsets: Real) -> Real:
        """Return the coefficients along an axis. Few samples keep the fit as a matrix."""
        if axis.periodic:
            return self._periodic(values, j, axis, offsets)
        if len(offsets) > _DENSE:
            return self._with_ends(values, j, axis, offsets)
        if j not in self._matrices:
            units = np.eye(len(offsets)).reshape(*[1] * j, len(offsets), -1)
            self._matrices[j] = self._with_ends(units, j, axis, offsets).reshape(-1, len(offsets))
        return np.moveaxis(np.tensordot(self._matrices[j], values, (1, j)), 0, j)

    def _periodic(self, values: Real, j: int, axis: Axis, offsets: Real) -> Real:
        import ducc0

        count = len(offsets) * (1 if self._is_fine(len(offsets)) else self._finer)
        waves = ducc0.fft.r2c(values, axes=[j], inorm=2)
        angles = 2 * np.pi * np.arange(waves.shape[j]) / count
        factors = 120 / (66 + 52 * np.cos(angles) + 2 * np.cos(2 * angles))  # The spline's symbol.
        spacing = axis.length / count
        # The knots lie on the samples, from the last one at or before the start of the axis.
        before = math.ceil(offsets[0] / spacing - 1e-9)
        self._knots[j] = Knots(offsets[0] - before * spacing, spacing)
        if count > len(offsets) and len(offsets) % 2 == 0:
            factors[-1] /= 2  # +K and -K share a Nyquist mode.
        waves *= factors.reshape(-1, *[1] * (values.ndim - 1 - j))
        if count > len(offsets):
            padding = [(0, 0)] * values.ndim
            padding[j] = 0, count // 2 + 1 - len(factors)
            waves = np.pad(waves, padding)
        coefficients = ducc0.fft.c2r(waves, axes=[j], lastsize=count, forward=False)
        return coefficients.take((np.arange(-2, count + 4) - before) % count, j)

    def _is_fine(self, count: int) -> bool:
        """Return whether a finer grid would be dear, along a periodic axis with those samples."""
        return count >= _FINE and self._finer == 2

    def _with_ends(self, values: Real, j: int, axis: Axis, offsets: Real) -> Real:
        from scipy.interpolate import BSpline
        from scipy.sparse.linalg import splu

        if self._tangent and j == self._field.source.direction:
            values = made_tangent(offsets, axis.length, values, j)
        spline, steps = spline_through(offsets, values, j), np.diff(offsets)
        spacing = float(steps.mean())
        if np.ptp(steps) > 1e-9 * spacing and len(offsets) > DEGREE + 1:  # Fewer make one piece.
            self._knots[j] = Knots.uneven(spline.t)
            return np.moveaxis(spline.c, 0, j)
        first = offsets[0] - spacing * math.ceil(offsets[0] / spacing - 1e-9)
        cells = math.ceil((axis.length - first) / spacing - 1e-9)
        self._knots[j] = Knots(first, spacing)
        knots = self._knots[j].all_of(cells + DEGREE)
        places = np.linspace(knots[DEGREE], knots[-DEGREE - 1], 2 * cells + 2 * DEGREE)
        # By the normal equations. `make_lsq_spline` takes ten times as long from SciPy 1.15 on.
        design, samples = (
            BSpline.design_matrix(places, knots, DEGREE),
            np.moveaxis(spline(places), j, 0),
        )
        fitted = splu((design.T @ design).tocsc(), "NATURAL").solve(
            design.T @ samples.reshape(len(places), -1)
        )
        return np.moveaxis(fitted.reshape(-1, *samples.shape[1:]), 0, j)

    def _round_the_poles(self, index: int) -> tuple[Real, list[Axis], list[Real]]:
        """Return samples along whole meridians, which go on past a pole and so are periodic."""
        from parhalf.spaces.sphere.rings import lattice

        lon, lat = self._grid.offsets
        step = lat[1] - lat[0]
        with_poles = abs(lat[0]) + abs(lat[-1] - np.pi) < 1e-9
        between = abs(lat[0] - step / 2) + abs(lat[-1] + step / 2 - np.pi) < 1e-9
        even = len(lon) % 2 == 0 and np.ptp(np.diff(lat)) < 1e-9 and (with_poles or between)
        if even and self._is_fine(len(lon)):
            values = read_samples(self._field, index)
        else:
            count, with_poles = 2 * self._harmonics.degree + 2, True
            time = 0.0 if self._grid.times is None else float(self._grid.times[index])
            components = self._harmonics.on(lattice(count, count // 2 + 1), time)
            own = [part.source is self._field.source for part in self._wind]
            values = components[own.index(True) if own else 0].T
            lon = lat = np.arange(count) * 2 * np.pi / count
        beyond = np.roll(values[:, -2:0:-1] if with_poles else values[:, ::-1], len(lon) // 2, 0)
        whole = np.hstack([values, -beyond if self._wind else beyond])
        meridian = lat[0] + np.arange(whole.shape[1]) * 2 * np.pi / whole.shape[1]
        return whole, [Axis("", 2 * np.pi)] * 2, [lon, meridian]

    @functools.cached_property
    def _harmonics(self) -> Snapshots:
        from parhalf.spaces.sphere.snapshots import Snapshots

        return Snapshots(self._wind or [self._field])
