"""Where a field in files is finer than a space, so that this counts only where the density is.

A local high-pass filter shows it in the samples, whose largest response is kept for each tile of
the grid. The filter is (1 - G)^3, with G the mean over a wavelength. It passes at least 0.47 of any
shorter wave. Of a longer one it passes the sixth power of their ratio, which is also what a quintic
spline adds between the samples.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy
from mpi4py import MPI

from parhalf.arrays import Real, along
from parhalf.parallel.index_box import share_of
from parhalf.parallel.world import together
from parhalf.problem.fields import Gridded
from parhalf.spaces.splines.store import read_samples

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_TILES = 4096  # In all.
_SAFETY = 4 / 0.47  # On the response, of which samples and a spline's overshoot may each hide half.
_RINGING = 0.5  # From one sample to the next. A quintic spline's falls by 0.43.


class Roughness:
    """The size of a stored field's short waves, in each tile of its grid."""

    def __init__(self, field: Gridded, comm: Intracomm | None) -> None:
        axes, offsets = field.domain.axes, field.source.grid.offsets
        self._field, self._axes, self._offsets, self._comm = field, axes, offsets, comm
        self._points, most = [*map(len, offsets)], round(_TILES ** (1 / len(axes)))
        # Along a periodic axis the interpolant rings everywhere, so one tile spans it.
        self._strides = [
            count if axis.periodic else math.ceil(count / most)
            for axis, count in zip(axes, self._points, strict=True)
        ]
        self._shape = [math.ceil(n / s) for n, s in zip(self._points, self._strides, strict=True)]
        self._found: dict[tuple[int, int, int], Real] = {}

    def by_tile(self, axis: int, wavelength: float, snapshots: Collection[int]) -> Real:
        """Return the largest size of the waves along an axis that are shorter. Collective."""
        cell = np.diff(self._offsets[axis]).min(initial=self._axes[axis].length)
        # Rounded up, so that a space that grows seldom has the snapshots read again.
        width = 2 ** math.ceil(math.log2(max(wavelength / cell, 2))) + 1
        key = axis, width, len(snapshots)
        if key not in self._found:
            self._found[key] = _SAFETY * self._spread(self._responses(axis, width, snapshots))
        return self._found[key]

    def summed(self, values: Real, offsets: Sequence[Real]) -> Real:
        """Return the sum in each tile, of values at a product of offsets."""
        for j, x in enumerate(offsets):
            samples = np.searchsorted(self._offsets[j], x.ravel()).clip(0, self._points[j] - 1)
            inside = np.equal.outer(np.arange(self._shape[j]), samples // self._strides[j])
            values = along(inside.astype(float), values, j)
        return values

    def _responses(self, axis: int, width: int, snapshots: Collection[int]) -> Real:
        comm, others = self._comm, set(range(len(self._axes))) - {axis}
        box = share_of(self._points, others, *((comm.rank, comm.size) if comm else (0, 1)))
        mode = "wrap" if self._axes[axis].periodic else "mirror"
        largest, found = np.zeros(box.shape), np.zeros(self._shape)
        with together(comm):
            if box.size:
                for snapshot in sorted(snapshots):
                    values = read_samples(self._field, snapshot, box.slices())
                    for _ in range(3):
                        values = values - scipy.ndimage.uniform_filter1d(
                            values, width, axis, mode=mode
                        )
                    np.maximum(largest, np.abs(values), out=largest)
        tiles = [index // s for index, s in zip(box.indices(), self._strides, strict=True)]
        np.maximum.at(found, tuple(tiles), largest)
        if comm:
            comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
        return found

    def _spread(self, sizes: Real) -> Real:
        """Return sizes by tile with the spline's ringing, which reaches into the tiles around."""
        for j, (count, stride) in enumerate(zip(self._shape, self._strides, strict=True)):
            between = np.abs(np.subtract.outer(np.arange(count), np.arange(count))) - 1
            lines = np.moveaxis(sizes, j, -1)
            spread = [(lines * row).max(axis=-1) for row in _RINGING ** (stride * between.clip(0))]
            sizes = np.stack(spread, axis=j)
        return sizes
