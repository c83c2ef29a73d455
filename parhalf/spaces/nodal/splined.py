"""A field in files, on a product of axes.

Its interpolant is trigonometric along a periodic axis, a quintic spline along any other, and linear
in time. On a product of coordinates it reads only the samples that matter there.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from cachetools import LRUCache, cachedmethod

from parhalf.arrays import Real, along
from parhalf.parallel.index_box import IndexBox, share_of
from parhalf.parallel.world import together
from parhalf.problem.domain import MOST_AXES
from parhalf.problem.ends import Open
from parhalf.problem.fields import Analytic, Gridded
from parhalf.sampling.envelope import NOISE, AnalysedField, Envelope
from parhalf.spaces.nodal.roughness import Roughness
from parhalf.spaces.splines.knots import DEGREE, made_tangent, spline_through
from parhalf.spaces.splines.spline import Spline
from parhalf.spaces.splines.store import read_samples

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_NEGLIGIBLE = 1e-17  # A sample's weight in a spline, some 45 cells away.
_KEPT, _KEPT_VALUES = 16, 1 << 21  # Snapshots on grids, and the most values in one.
_LINES = 64  # Along each axis, whose spectra stand for all.
_SAMPLED = 16  # Snapshots.
_RIM = 0.01  # Of an axis: how far past an open end a scalar keeps its last value.


class _Line(NamedTuple):
    """A line of samples. The roughest sorts first, then by place, so that all ranks agree."""

    smoothness: float = math.inf
    place: Sequence[int] = ()
    samples: Sequence[float] = ()


class Interpolant:
    """A callable of the offsets and the time. A velocity loses its part through the walls, by a
    term that is linear between them. Past an open end it keeps its last value."""

    def __init__(self, field: Gridded, tangent: bool) -> None:
        self.field, self.grid, chart = field, field.source.grid, field.source.chart
        self.axes = (chart.domain if chart else field.domain).axes
        self.wall = field.source.direction if tangent else None
        self._on_grids = LRUCache[tuple[int, tuple[bytes, ...]], Real](_KEPT)
        self._spline = Spline(field, tangent)
        self._matrices = LRUCache[tuple[int, bytes], tuple[Real, slice]](_KEPT + MOST_AXES)

    def __call__(self, *arguments: Any) -> Real:
        *points, time = arguments
        inside = [
            a.inside(x) if a.periodic else np.clip(x, 0, a.length)
            for a, x in zip(self.axes, points, strict=True)
        ]
        product = len(points) > 1 and all(
            np.ndim(x) == len(points) and x.size == x.shape[j] for j, x in enumerate(inside)
        )
        evaluate = self._on_grid if product else self._spline.of_snapshot
        index, weight = self.grid.bracket(time)
        values = evaluate(index, inside)
        if weight:
            values = values + weight * (evaluate(index + 1, inside) - values)
        if self.field.source.direction is None:
            for j in self.field.domain.having(Open):
                if np.any(beyond := np.abs(points[j] - inside[j]) > _RIM * self.axes[j].length):
                    values = np.where(beyond, np.nan, values)
        return values

    @cachedmethod(lambda self: self._matrices)
    def _weights(self, j: int, targets: bytes) -> tuple[Real, slice]:
        """From the samples along an axis to some offsets: the matrix, and the samples it needs."""
        x, offsets = np.frombuffer(targets), self.grid.offsets[j]
        if self.axes[j].periodic:
            turns, count = np.subtract.outer(x, offsets) / self.axes[j].length, len(offsets)
            turns -= np.round(turns)
            kernel = np.sinc(count * turns) / np.sinc(turns)
            return kernel * (1 if count % 2 else np.cos(np.pi * turns)), slice(None)
        units = np.eye(len(offsets))
        if j == self.wall:
            units = made_tangent(offsets, self.axes[j].length, units, 0)
        matrix = spline_through(offsets, units)(x)
        needed = np.flatnonzero(np.abs(matrix).max(axis=0) > _NEGLIGIBLE)
        part = slice(int(needed[0]), int(needed[-1]) + 1) if needed.size else slice(1)
        return matrix[:, part].copy(), part

    def _on_grid(self, snapshot: int, points: Sequence[Real]) -> Real:
        key = snapshot, tuple(np.asarray(x, float).tobytes() for x in points)
        if key in self._on_grids:
            return self._on_grids[key]
        weights = [self._weights(j, targets) for j, targets in enumerate(key[1])]
        matrices, block = zip(*weights, strict=True)
        values = read_samples(self.field, snapshot, block)
        for j in np.argsort([len(m) / m.shape[1] for m in matrices], kind="stable").tolist():
            values = along(matrices[j], values, j)
        if values.size <= _KEPT_VALUES:
            self._on_grids[key] = values
        return values


class SplinedField(AnalysedField):
    """A field in files, checked at every snapshot between two times, or at some without `comm`.

    `crossing` is their largest speed through a wall. Making one is collective, as `look` is.
    """

    def __init__(
        self, field: Gridded, comm: Intracomm | None, start: float, end: float, tangent: bool
    ) -> None:
        self._comm, self._seen = comm, set[int]()
        with together(comm):
            self._interpolant, self.grid = Interpolant(field, tangent), field.source.grid
        self.field = Analytic(field.key, self._interpolant, field.domain, field.steady)
        self.knots = () if self.grid.times is None else tuple(self.grid.times.tolist())
        self.envelope, self.size, self.crossing = Envelope((np.zeros(1),) * self.grid.dim), 0.0, 0.0
        self._roughness = Roughness(field, comm)
        used = self.grid.in_use(start, end)
        self._scan(used if comm else used[:: len(used) // _SAMPLED + 1])

    def look(self, time: float, through: Real | None = None) -> None:
        self._scan(self.grid.in_use(time, time))

    def at(self, points: Iterable[Real], time: float) -> Real:
        axes = zip(self.field.domain.axes, points, strict=True)
        return self.field([x if a.periodic else np.clip(x, 0, a.length) for a, x in axes], time)

    def tail_slope(self, axis: int, cutoff: int, along: int) -> float:
        """No wave in the interpolant is much shorter than two of its cells."""
        cell = np.diff(self.grid.offsets[along]).min(initial=self.field.lengths[along])
        return np.pi / cell * self.envelope.tail(axis, cutoff)

    def under_tail(self, axis: int, cutoff: int, values: Real, offsets: Sequence[Real]) -> float:
        line = self.field.domain.axes[axis]
        # A Chebyshev polynomial's waves are longest in the middle.
        wavelength = line.length / cutoff * (1.0 if line.periodic else np.pi)
        sizes = self._roughness.by_tile(axis, wavelength, self._seen)
        weights = np.minimum(sizes / (2 * self.envelope.tail(axis, cutoff)), 1.0)
        return float(np.sum(weights**2 * self._roughness.summed(values**2, offsets)))

    def _scan(self, snapshots: range) -> None:
        comm, interpolant, axes = self._comm, self._interpolant, range(self.grid.dim)
        ranks = (comm.rank, comm.size) if comm else (0, 1)
        shares = [share_of(self.grid.points, set(axes) - {j}, *ranks) for j in axes]
        envelope, size, crossing = self.envelope, self.size, self.crossing
        # A small island may lie between the lines that stand for all, so the roughest joins them.
        roughest = [_Line() for _ in axes]
        with together(comm):
            for snapshot in sorted(set(snapshots) - self._seen):
                amplitudes = []
                for j, share in enumerate(shares):
                    if j == 0 or share != shares[j - 1]:
                        values = read_samples(interpolant.field, snapshot, share.slices())
                        size = max(size, np.abs(values).max(initial=0.0))
                    if j == interpolant.wall and values.size:
                        spline = spline_through(self.grid.offsets[j], values, j)
                        at_walls = spline([0, interpolant.axes[j].length])
                        crossing = max(crossing, np.abs(at_walls).max())
                    amplitudes.append(self._amplitudes(values[self._lines(snapshot, j, share)], j))
                    roughest[j] = min(roughest[j], _roughest_line(values, j, share))
                envelope |= Envelope(tuple(amplitudes))
        self._seen.update(snapshots)
        found = [(envelope, size, crossing, roughest)]
        found = comm.allgather(*found) if comm else found
        envelopes, sizes, crossings, candidates = zip(*found, strict=True)
        lines = [np.array(min(each[j] for each in candidates).samples) for j in axes]
        lines = [np.expand_dims(line, tuple(range(j))) for j, line in enumerate(lines)]
        envelope = Envelope(tuple(map(self._amplitudes, lines, axes)))
        envelope = functools.reduce(Envelope.__or__, envelopes, envelope)
        self.size, self.crossing = float(max(sizes)), float(max(crossings))
        self.envelope = Envelope.above(NOISE * self.size, envelope.amplitudes)

    def _lines(self, snapshot: int, axis: int, share: IndexBox) -> tuple[slice, ...]:
        """Return the lines along an axis that stand for all, as an index into this rank's share."""
        most, index = max(round(_LINES ** (1 / max(self.grid.dim - 1, 1))), 2), []
        for j, (count, start) in enumerate(zip(self.grid.points, share.start, strict=True)):
            stride = 1 if j == axis else -(-count // most)
            index.append(slice((snapshot - start) % stride, None, stride))
        return tuple(index)

    def _amplitudes(self, values: Real, axis: int) -> Real:
        """Return the largest amplitudes on some whole lines along an axis, by wavenumber."""
        if not values.size:
            return np.zeros(1)
        line = self.field.domain.axes[axis]
        lines = np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)
        if not line.periodic:
            half = line.around(np.zeros(()), np.linspace(0, 0.5, 4 * len(lines) + 1))
            lines = spline_through(self.grid.offsets[axis], lines)(half)
            lines = np.concatenate([lines, lines[-2:0:-1]])
        return 2 * np.abs(np.fft.rfft(lines, axis=0, norm="forward")).max(axis=1)


def _roughest_line(values: Real, axis: int, share: IndexBox) -> _Line:
    """Return the line along an axis with the largest sixth difference, in part of a snapshot."""
    if not values.size:
        return _Line()
    scores = np.abs(np.diff(values, DEGREE + 1, axis)).max(axis, keepdims=True, initial=0.0)
    index = np.unravel_index(scores.argmax(), scores.shape)
    line = values[(*index[:axis], slice(None), *index[axis + 1 :])]
    return _Line(-float(scores.max()), np.add(index, share.start).tolist(), line.tolist())
