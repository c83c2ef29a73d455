"""Transforms between a space and a finer grid, from mpi4py-fft's pencils and ducc0's FFT.

Each axis is padded just before its own transform, so lines of zeros are neither transformed nor
sent. `PFFT(padding=...)` is not used: it damages the top mode of a real field at some sizes.
ducc0 needs no planning, and is twice as fast as FFTW is without any.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from ducc0 import fft
from mpi4py import MPI
from mpi4py_fft.pencil import Transfer
from numpy.typing import NDArray

from parhalf.arrays import Complex
from parhalf.parallel.index_box import IndexBox
from parhalf.parallel.pencils import make_pencil, make_transfer
from parhalf.spaces.fourier.mode_box import ModeBox


class _AxisTransform:
    """Along one whole axis, between the wavenumbers up to `cutoff` and `points` values."""

    def __init__(
        self, shape: Sequence[int], axis: int, cutoff: int, points: int, real: bool
    ) -> None:
        def array(length: int, dtype: type) -> Any:
            return np.empty((*shape[:axis], length, *shape[axis + 1 :]), dtype)

        def cut(start: int, stop: int) -> tuple[slice, ...]:
            return (*[slice(None)] * axis, slice(start, stop))

        if real:
            self._padded, self.values = array(points // 2 + 1, complex), array(points, float)
            self._forward = partial(fft.r2c, self.values, (axis,), out=self._padded)
            self._backward = partial(fft.c2r, self._padded, (axis,), points, out=self.values)
            self._places = [(cut(0, cutoff + 1), cut(0, cutoff + 1))]
            self._gap = cut(cutoff + 1, points)
        else:
            self._padded = self.values = array(points, complex)
            self._forward = self._backward = partial(fft.c2c, self.values, (axis,), out=self.values)
            self._places = [
                (cut(cutoff, 2 * cutoff + 1), cut(0, cutoff + 1)),
                (cut(0, cutoff), cut(points - cutoff, points)),
            ]
            self._gap = cut(cutoff + 1, points - cutoff)
        self._nyquist = cut(cutoff, cutoff + 1) if 2 * cutoff == points else None

    def backward(self, coefficients: Complex) -> None:
        self._padded[self._gap] = 0
        for kept, padded in self._places:
            self._padded[padded] = coefficients[kept]
        self._backward(forward=False)

    def forward(self, coefficients: Complex) -> None:
        self._forward(forward=True)
        if self._nyquist:
            self._padded[self._nyquist] /= 2  # +K and -K share it.
        for kept, padded in self._places:
            coefficients[kept] = self._padded[padded]


class Transform:
    """Between the fields of a space and their `values` on this rank's `box` of a grid.

    The grid needs 2K + 1 points an axis; `forward` also takes 2K. Given `batch`, the last axis
    stays spectral: the transform then takes that many of its planes at a time, and `points`
    leaves it out. Both directions are collective.
    """

    def __init__(self, space: ModeBox, points: Sequence[int], *, batch: int = 0) -> None:
        self.space, self.points = space, tuple(map(int, points))
        self.box = IndexBox.of_shape((0,) * space.dim)
        self.values: NDArray[Any] = np.zeros(self.box.shape)
        self.subcomms: Sequence[MPI.Intracomm] = ()
        self._axes: list[_AxisTransform] = []
        self._transfers: list[tuple[Transfer | None, NDArray[Any]]] = []
        if not space.subcomms:
            return
        shape, subcomms = list(space.whole.shape), list(space.subcomms)
        if batch:
            shape[-1], subcomms[-1] = batch, MPI.COMM_SELF
        pencil = make_pencil(subcomms, shape, 0)
        for axis, count in enumerate(self.points):
            if axis:
                previous, pencil = pencil, pencil.pencil(axis + 1)
                if pencil.subcomm[axis].size == 1:
                    self._transfers.append((None, self.values))
                else:
                    transfer = make_transfer(self, previous, pencil, complex)
                    self._transfers.append((transfer, np.empty(pencil.subshape[1:], complex)))
            real = axis == space.dim - 1
            stage = _AxisTransform(pencil.subshape[1:], axis, space.cutoff[axis], count, real)
            self._axes.append(stage)
            self.values, shape[axis] = stage.values, count
            pencil = make_pencil(pencil.subcomm[1:], shape, axis)
        self.box = IndexBox.of_shape(pencil.subshape[1:], pencil.substart[1:])
        self.subcomms = pencil.subcomm[1:]

    def backward(self, field: Complex) -> NDArray[Any]:
        """Fill `values` from coefficients, and return it. The next call overwrites it."""
        for axis, stage in enumerate(self._axes):
            if axis:
                transfer, field = self._transfers[axis - 1]
                if transfer:
                    transfer.forward(self._axes[axis - 1].values[None], field[None])
            stage.backward(field)
        return self.values

    def forward(self, out: Complex) -> Complex:
        """Put the coefficients of `values` in `out`, and return it. `values` is lost."""
        for axis in range(len(self._axes) - 1, 0, -1):
            transfer, field = self._transfers[axis - 1]
            self._axes[axis].forward(field)
            if transfer:
                transfer.backward(field[None], self._axes[axis - 1].values[None])
        if self._axes:
            self._axes[0].forward(out)
            out *= 1 / np.prod(self.points)
        return out
