"""The Fourier series of a real field, whole on each rank or shared among them."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from parhalf.arrays import Complex, IntArray, Real
from parhalf.parallel.index_box import IndexBox

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_DIRECT = 1 << 18  # Modes times points on an axis, up to which direct sums beat a transform.


def multiplicity(k_last: IntArray) -> Real:
    """How many modes a stored one stands for: its mirror image too, unless that is stored."""
    return np.where(k_last == 0, 1.0, 2.0)


@dataclass(frozen=True)
class FourierSeries:
    """Coefficients on `box` of the half spectrum. Without `comm`, the box is all of it.

    With `comm`, every method is collective.
    """

    cutoff: tuple[int, ...]
    lengths: tuple[float, ...]
    box: IndexBox
    data: Complex
    comm: Intracomm | None = None

    @staticmethod
    def of_samples(
        samples: Real, cutoff: tuple[int, ...], lengths: tuple[float, ...]
    ) -> FourierSeries:
        """The trigonometric interpolant of a whole grid, cut off."""
        box = IndexBox.half_spectrum(cutoff)
        data = np.fft.rfftn(samples, norm="forward")[box.indices()]
        for k, points in zip(box.indices(), samples.shape, strict=True):
            data *= np.where(2 * np.abs(k) == points, 0.5, 1.0)  # +K and -K share a Nyquist mode.
        return FourierSeries(cutoff, lengths, box, data)

    def _sum(self, local: Any) -> Any:
        return self.comm.allreduce(local) if self.comm else local

    def _multiplicity(self) -> Real:
        return multiplicity(self.box.indices()[-1])

    def mean(self) -> float:
        origin = IndexBox.of_shape((1,) * len(self.cutoff)) & self.box
        return float(self._sum(self.data[origin.slices(self.box)].real.sum()))

    def norm(self, beyond: Sequence[int] | None = None) -> float:
        """The L2 norm, or that of the modes outside the cutoff `beyond`."""
        if beyond is not None and all(np.greater_equal(beyond, self.cutoff)):
            return 0.0
        energy = np.abs(self.data) ** 2 * self._multiplicity()
        if beyond is not None:
            energy[(IndexBox.spectrum(beyond) & self.box).slices(self.box)] = 0
        return math.sqrt(math.prod(self.lengths) * self._sum(energy.sum()))

    def along_axes(self, values: Real) -> list[Real]:
        """For each axis and each |k| on it, the sum of `values` over all modes with that |k|."""
        weighted, sums = values * self._multiplicity(), []
        for axis, k in enumerate(self.box.indices()):
            others = tuple(j for j in range(values.ndim) if j != axis)
            local = np.bincount(np.abs(k.ravel()), weighted.sum(others), self.cutoff[axis] + 1)
            sums.append(self._sum(local))
        return sums

    def shifted(self, origin: Iterable[float]) -> FourierSeries:
        """The series of f(x - origin)."""
        data = self.data
        for k, offset, length in zip(self.box.indices(), origin, self.lengths, strict=True):
            if offset:
                data = data * np.exp(-2j * np.pi * k * offset / length)
        return replace(self, data=data)

    def modes_above(self, floor: float, most: int) -> IntArray | None:
        """The stored modes with coefficients above `floor`, or None if there are over `most`."""
        large = np.abs(self.data) > floor
        if self._sum(np.count_nonzero(large)) > most:
            return None
        modes = np.argwhere(large) + self.box.start
        return np.concatenate(self.comm.allgather(modes)) if self.comm else modes

    def pick(self, modes: IntArray) -> Complex:
        """The coefficients of any modes, given as an array (mode, axis)."""
        mirrored = modes[:, -1] < 0
        index = np.where(mirrored[:, None], -modes, modes) - self.box.start
        here = np.all((index >= 0) & (index < self.box.shape), axis=1)
        values = np.zeros(len(modes), complex)
        values[here] = self.data[tuple(index[here].T)]
        return np.asarray(self._sum(np.where(mirrored, values.conj(), values)))

    def gathered(self, cutoff: Sequence[int]) -> FourierSeries:
        """The modes up to `cutoff`, whole on every rank."""
        kept = tuple(map(int, cutoff))
        whole = IndexBox.half_spectrum(kept)
        data, mine = np.zeros(whole.shape, complex), whole & self.box
        if mine.size:
            data[mine.slices(whole)] = self.data[mine.slices(self.box)]
        return FourierSeries(kept, self.lengths, whole, self._sum(data))

    def full_spectrum(self) -> Complex:
        """All coefficients, from -K to K along each axis, whole on every rank."""
        half = self.gathered(self.cutoff).data
        return np.concatenate([np.flip(half[..., 1:]).conj(), half], axis=-1)

    def on_grid(self, coordinates: Sequence[Real]) -> Real:
        """This box's share of the values on a product of coordinates, by direct sums. Local."""
        waves = [
            np.exp(2j * np.pi * np.outer(k, x) / length)
            for k, x, length in zip(self.box.indices(), coordinates, self.lengths, strict=True)
        ]
        waves[-1] *= self._multiplicity().reshape(-1, 1)
        # The axes that shrink the array most go first, and the last needs only its real part.
        *early, last = np.argsort([-len(wave) / wave.shape[1] for wave in waves], kind="stable")
        partial = self.data
        for axis in early:
            partial = np.moveaxis(np.tensordot(partial, waves[axis], (axis, 0)), -1, axis)
        parts = np.concatenate([partial.real, -partial.imag], axis=last)
        values = np.tensordot(
            parts, np.concatenate([waves[last].real, waves[last].imag]), (last, 0)
        )
        return np.moveaxis(values, -1, last)

    def on_lattice(self, points: Sequence[int], origin: Sequence[float]) -> Real:
        """This box's share of the values at origin + j * length / points, by any count. Local."""
        if max(map(operator.mul, self.box.shape, points)) <= _DIRECT:
            axes = zip(origin, self.lengths, points, strict=True)
            return self.on_grid([x + np.arange(n) * (length / n) for x, length, n in axes])
        folded = np.zeros(points, complex)
        aliases = tuple(k % n for k, n in zip(self.box.indices(), points, strict=True))
        np.add.at(folded, aliases, self.shifted(np.negative(origin)).data * self._multiplicity())
        return np.fft.ifftn(folded, norm="forward").real

    def at(self, points: Real) -> Real:
        """The values at points, given as an array (axis, point)."""
        values = np.zeros(points.shape[1])
        if self.box.size:
            # Half of the axes go into one product, so that its matrices are about square.
            half, indices = max(self.data.ndim // 2, 1), self.box.indices()
            matrix = self.data.reshape(math.prod(self.box.shape[:half]), -1)
            chunk = max((1 << 20) // max(matrix.shape), 1)
            for first in range(0, len(values), chunk):
                turns = points[:, first : first + chunk].T / self.lengths
                waves = [_waves(turns[:, j], k.ravel()) for j, k in enumerate(indices)]
                waves[-1] *= np.ravel(self._multiplicity())
                products = waves[0]
                for wave in waves[1:half]:
                    products = (products[:, :, None] * wave[:, None]).reshape(len(turns), -1)
                partial = products @ matrix
                for wave in waves[half:]:
                    partial = (wave[:, None] @ partial.reshape(*wave.shape, -1))[:, 0]
                values[first : first + chunk] = partial[:, 0].real
        return np.asarray(self._sum(values))


def _waves(turns: Real, k: IntArray) -> Complex:
    """Return exp(2 pi i k x) as [point, k], for consecutive k, from two short tables of them."""
    stride = math.isqrt(len(k))
    coarse, fine = (np.exp(2j * np.pi * np.outer(turns, n)) for n in (k[::stride], range(stride)))
    return np.asarray(coarse[:, :, None] * fine[:, None]).reshape(len(turns), -1)[:, : len(k)]
