"""From a user's field to its Fourier series, on the coarsest grid that resolves it.

Without a communicator everything is computed in this process, and MPI is not started.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from cachetools import LRUCache

from parhalf.arrays import Real
from parhalf.formulas.formula import Formula
from parhalf.parallel.index_box import IndexBox
from parhalf.parallel.world import together
from parhalf.problem.features import feature_points, sampling_error
from parhalf.problem.fields import Analytic, Field, Gridded
from parhalf.sampling.envelope import MISMATCH, NOISE, AnalysedField, Envelope, scattered
from parhalf.spaces.fourier.grids import fast_size, sampling_points
from parhalf.spaces.fourier.series import FourierSeries
from parhalf.spaces.space import expect

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_SMALL = 1 << 15  # Grid points that each rank would rather sample alone than share.
_SPARE = 1 << 22  # Grid points worth spending, beyond those needed, to keep aliasing low.
_CHUNK = 1 << 18  # Points for one evaluation, which bounds a formula's temporaries.


def _interpolate(
    read: Callable[[IndexBox], Real],
    points: Sequence[int],
    cutoff: tuple[int, ...],
    lengths: tuple[float, ...],
    comm: Intracomm | None,
) -> FourierSeries:
    """The series through a grid of samples, of which each rank reads only its own box."""
    if comm is None:
        return FourierSeries.of_samples(read(IndexBox.of_shape(points)), cutoff, lengths)
    from parhalf.spaces.fourier.mode_box import ModeBox
    from parhalf.spaces.fourier.transform import Transform

    space = ModeBox(cutoff, lengths, comm)
    transform = Transform(space, points)
    box = transform.box
    rows = max(_CHUNK // max(math.prod(box.shape[1:]), 1), 1)
    with together(comm):
        for first in range(box.start[0], box.stop[0], rows):
            part = box & box.along(0, first, first + rows)
            transform.values[part.slices(box)] = read(part)
    return space.series(transform.forward(space.zeros()))


def _envelope_of(series: FourierSeries, size: float) -> Envelope:
    """Sums of moduli, which no line's amplitudes exceed."""
    moduli = np.abs(series.data)
    moduli[moduli <= NOISE * size] = 0
    return Envelope.above(0.0, series.along_axes(moduli))


class AnalyticExpansion(AnalysedField):
    """The series of a formula or callable."""

    def __init__(self, field: Analytic, comm: Intracomm | None, time: float, size: float) -> None:
        super().__init__(field, time, size)
        self.comm, self._confirmed = comm, 0
        self._kept: FourierSeries | None = None
        self._plain = (time, time)
        self._sampling_error: FourierSeries | None = None

    def require(self, start: float, end: float) -> None:
        """Note if the field has no feature between two times, so that none is sought there."""
        if not (self.field.steady or feature_points(self.field, start, end).size):
            self._plain = min(start, end), max(start, end)

    def series(self, time: float, needed: Sequence[int]) -> FourierSeries:
        """A series with the field's modes up to `needed` at least. Collective."""
        series = self._sample(time, needed)
        if time != self._surveyed and not self.field.steady and self._misses(series, time):
            self.look(time)
            series = self._sample(time, needed)
        if not self.field.steady and any(np.greater(series.cutoff, needed)):
            # Modes that are known, but out of reach, may have grown since they were surveyed.
            self.envelope |= _envelope_of(series, self.size)
        return series

    def confirm(self, time: float, cutoff: Sequence[int]) -> None:
        """Look for features that a space of that cutoff resolves, but no line met. Collective."""
        points = [2 * k + 1 for k in cutoff]
        if isinstance(self.field.function, Formula):  # Its features are found without a grid.
            while math.prod(points) > _SPARE:
                points[np.argmax(points)] = max(points) * 7 // 8
        if math.prod(points) < 3 * self._confirmed or self.comm is None:
            return
        self._confirmed = math.prod(points)
        for _ in range(4):
            series = self.series(time, cutoff)
            if IndexBox.spectrum(series.cutoff).size > _SPARE:
                return  # Sampled about as finely already.
            error, place = self._worst_point(series.gathered(series.cutoff), time, points)
            if error <= self._expected_error(series):
                return
            self.look(time, np.c_[place])

    def cutoff(self, needed: Sequence[int]) -> tuple[int, ...]:
        """All of the field's modes if that is cheap, or else as many as is."""
        least = np.minimum(self.envelope.bandwidth, needed)
        rough = self.envelope.rough
        plenty = int((_CHUNK if self.field.steady else _SMALL / 8) ** (1 / max(sum(rough), 1)) / 2)
        most = np.where(rough, 16 * least + plenty, self.envelope.bandwidth)
        most = np.minimum(most, self.envelope.bandwidth)
        while math.prod(2.0 * most + 1) > _SPARE and any(most > least):
            widest = np.argmax(np.where(most > least, most, 0))
            most[widest] = max(most[widest] * 7 // 8, least[widest])
        return tuple(most.tolist())

    def sampling_error(self, time: float, needed: Sequence[int]) -> FourierSeries | None:
        """How far off each sample behind `series` may be, unless they resolve it. Collective."""
        cutoff, lengths = self.cutoff(needed), self.field.lengths
        if cutoff == self.envelope.bandwidth and not any(self.envelope.rough):
            return None
        known = self._sampling_error
        if not (self.field.steady and known and known.cutoff == cutoff):
            sides = np.divide(lengths, sampling_points(cutoff)).tolist()

            def capped(centres: Sequence[Real], time: float) -> Real:
                values = np.minimum(sampling_error(self.field, centres, sides, time), 2 * self.size)
                return np.broadcast_to(values, np.broadcast_shapes(*map(np.shape, centres)))

            self._sampling_error = self._series_of(capped, time, cutoff)
        return self._sampling_error

    def _sample(self, time: float, needed: Sequence[int]) -> FourierSeries:
        cutoff = self.cutoff(needed)
        if self._kept and self._kept.cutoff == cutoff:
            return self._kept
        series = self._series_of(self.field, time, cutoff)
        small = math.prod(sampling_points(cutoff)) <= _SMALL
        self._kept = series if self.field.steady and small else None
        return series

    def _series_of(
        self,
        function: Callable[[Sequence[Real], float], Real],
        time: float,
        cutoff: tuple[int, ...],
    ) -> FourierSeries:
        points, lengths = sampling_points(cutoff), self.field.lengths

        def read(box: IndexBox) -> Real:
            grid = zip(box.indices(), lengths, points, strict=True)
            return function([index * (length / n) for index, length, n in grid], time)

        comm = self.comm if math.prod(points) > _SMALL else None
        return _interpolate(read, points, cutoff, lengths, comm)

    def _misses(self, series: FourierSeries, time: float) -> bool:
        """Whether the field has gained modes since it was surveyed."""
        count = min(max((1 << 20) // IndexBox.half_spectrum(series.cutoff).size, 16), 128)
        points = scattered(count, series.lengths)
        if not self._plain[0] < time < self._plain[1]:
            features = feature_points(self.field, time, time)
            points = np.hstack([points, features[:, :: features.shape[1] // count + 1]])
        exact = self.field(list(points), time)
        self.size = max(self.size, float(np.abs(exact).max()))
        return bool(np.abs(series.at(points) - exact).max() > self._expected_error(series))

    def _expected_error(self, series: FourierSeries) -> float:
        known = sum(self.envelope.tail(axis, k) for axis, k in enumerate(series.cutoff))
        return MISMATCH * self.size + 2 * known

    def _worst_point(
        self, series: FourierSeries, time: float, points: Sequence[int]
    ) -> tuple[float, list[float]]:
        """The series' largest error on a grid that the ranks share, and where it is."""
        assert self.comm is not None
        # Interleaved slabs, so that each is a uniform grid.
        slabs = min(-(-4 * math.prod(points) // _CHUNK), points[0])
        counts, lengths = [fast_size(-(-points[0] // slabs)), *points[1:]], series.lengths
        worst: tuple[float, list[float]] = (0.0, [])
        with together(self.comm):
            for slab in range(self.comm.rank, slabs, self.comm.size):
                grid = [np.arange(n) * (x / n) for n, x in zip(counts, lengths, strict=True)]
                grid[0] += slab / slabs * lengths[0] / counts[0]
                errors = series.on_lattice(counts, [x[0] for x in grid])
                errors -= self.field(np.ix_(*grid), time)
                index = np.unravel_index(np.abs(errors, out=errors).argmax(), errors.shape)
                place = [float(x[i]) for x, i in zip(grid, index, strict=True)]
                worst = max(worst, (float(errors[index]), place))
        return max(self.comm.allgather(worst))


class GriddedExpansion:
    """The series of a file's samples: trigonometric in space, and linear between the `knots`."""

    def __init__(self, field: Gridded, comm: Intracomm | None, time: float) -> None:
        self.field, self.comm = field, comm
        with together(comm):
            self.file = field.source.grid
        self.knots = () if self.file.times is None else tuple(self.file.times.tolist())
        self.envelope, self.size = Envelope((np.zeros(1),) * self.file.dim), 0.0
        self._snapshots = LRUCache[int, FourierSeries](3)
        self._seen: set[int] = set()
        self.require(time, time)

    @property
    def largest(self) -> float:
        """The sum of the amplitudes, which max |f| cannot exceed, or 1 if it vanishes."""
        return self.envelope.tail(0, -1) or 1.0

    def require(self, start: float, end: float) -> None:
        """Check every snapshot that a run will read, and learn its modes. Collective."""
        for index in self.file.in_use(start, end):
            self.snapshot(index)

    def confirm(self, time: float, cutoff: Sequence[int]) -> None:
        """The samples are the whole field, so nothing can have been missed."""

    def sampling_error(self, time: float, needed: Sequence[int]) -> None:
        """A file's samples are taken as exact."""

    def cutoff(self, needed: Sequence[int]) -> tuple[int, ...]:
        return tuple(count // 2 for count in self.file.points)

    def series(self, time: float, needed: Sequence[int]) -> FourierSeries:
        """The series at a time, with all of the file's modes. Collective."""
        index, weight = self.file.bracket(time)
        if not weight:
            return self.snapshot(index)
        before, after = self.snapshot(index), self.snapshot(index + 1)
        return replace(before, data=(1 - weight) * before.data + weight * after.data)

    def at(self, points: Iterable[Real], time: float) -> Real:
        """The values at offsets that broadcast together. Only without a communicator."""
        grid = np.array(np.broadcast_arrays(*points))
        series = self.series(time, ()).gathered(self.envelope.bandwidth)
        return series.at(grid.reshape(len(grid), -1)).reshape(grid.shape[1:])

    def snapshot(self, index: int) -> FourierSeries:
        if index not in self._snapshots:
            field = self.field

            def read(box: IndexBox) -> Real:
                samples = self.file.read(index, box.slices())
                return field.pointwise(samples, ()) if field.pointwise else samples

            series = _interpolate(read, self.file.points, self.cutoff(()), field.lengths, self.comm)
            if index not in self._seen:
                self.size = max(self.size, series.norm() / math.sqrt(math.prod(field.lengths)))
                self.envelope |= _envelope_of(series, self.size)
                self._seen.add(index)
            self._snapshots[index] = series.shifted(x[0] for x in self.file.offsets)
        return self._snapshots[index]


Expansion = AnalyticExpansion | GriddedExpansion


def expand(field: Field, comm: Intracomm | None, time: float, size: float = 0.0) -> Expansion:
    """Study a field at `time`. Round-off is judged against `size`, if it is larger. Collective."""
    if isinstance(field, Analytic):
        return AnalyticExpansion(field, comm, time, size)
    return GriddedExpansion(expect(Gridded, field), comm, time)
