"""A velocity's Fourier series through time, and the modes that it has shown so far."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from cachetools import LRUCache

from parhalf.arrays import IntArray
from parhalf.errors import InputError
from parhalf.parallel.index_box import IndexBox
from parhalf.problem.fields import Field
from parhalf.problem.schedule import Breaks
from parhalf.sampling.envelope import NOISE
from parhalf.spaces.bases import quick_count
from parhalf.spaces.fourier import cost
from parhalf.spaces.fourier.expansion import Expansion, expand
from parhalf.spaces.fourier.series import FourierSeries
from parhalf.spaces.nodal import cost as nodal_cost
from parhalf.spaces.space import Cutoff
from parhalf.spaces.velocity import ApplyCost, Dropped, VelocityField

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_LARGE = 10_000  # Modes below which the exact product is quick enough.
_FEW = 1 << 17  # Coefficients that are worth keeping for each of several times.
_RECENT = 7  # Times whose series are kept: the nodes of a Magnus step.


class FourierVelocity(VelocityField):
    """On a periodic box. Every method is collective, unless it has no communicator."""

    components: Sequence[Expansion]

    def __init__(
        self,
        fields: Sequence[Field],
        start: float,
        end: float,
        breaks: Breaks,
        comm: Intracomm | None,
    ) -> None:
        def components(time: float, sizes: Sequence[float]) -> list[Expansion]:
            return [expand(f, comm, time, size) for f, size in zip(fields, sizes, strict=True)]

        super().__init__(fields, start, end, breaks, components)
        for component in self.components:
            component.require(start, end)
        self.typical: list[
            list[FourierSeries]
        ] = []  # At times across the run, if it has few modes.
        self._modes: set[tuple[int, ...]] | None = set()
        self._recent = LRUCache[tuple[float, Cutoff], list[FourierSeries]](_RECENT)

    def study(self, cutoff: Sequence[int]) -> None:
        """Look at times across the run, so that the generator seldom has to be rebuilt."""
        for component in self.components:
            component.confirm(self.start, cutoff)
        self._recent.clear()  # Confirming may have found more modes.
        self.typical = []
        for time in self._probes:
            if self._modes is None and not self._timelines:
                break  # Files have been read through already.
            try:
                series = self.at(time, cutoff)
                if sum(s.data.size for s in series) <= _FEW:
                    self.typical.append(series)
            except InputError:
                if time == self.start:
                    raise  # A later fault is the run's to meet, after the frames before it.

    def at(self, time: float, cutoff: Sequence[int]) -> list[FourierSeries]:
        """Each component with the modes that act on a space of that cutoff."""
        time = self.start if self.steady else time
        if (time, tuple(cutoff)) in self._recent:
            return self._recent[time, tuple(cutoff)]
        needed = [2 * k for k in cutoff]
        series = [component.series(time, needed) for component in self.components]
        for component, one in zip(self.components, series, strict=True):
            if self._modes is not None:
                found = one.modes_above(NOISE * component.size, cost.MAX_POINTS)
                self._modes = (
                    None if found is None else self._modes | set(map(tuple, found.tolist()))
                )
        self._recent[time, tuple(cutoff)] = series
        return series

    def reach(self, cutoff: Sequence[int]) -> tuple[int, ...]:
        """The highest wavenumbers in use. None past 2K links two kept modes."""
        bandwidth = np.max([c.envelope.bandwidth for c in self.components], axis=0)
        return tuple(np.minimum(bandwidth, np.multiply(cutoff, 2)).tolist())

    def modes(self, cutoff: Sequence[int]) -> IntArray | None:
        """The modes within reach and their opposites, unless they are too many for a stencil."""
        if self._modes is None:
            return None
        near = [
            m for m in self._modes if all(abs(a) <= 2 * k for a, k in zip(m, cutoff, strict=True))
        ]
        both = {*near, *(tuple(-a for a in m) for m in near)}
        return np.array(sorted(both) or [(0,) * len(cutoff)], dtype=np.int64)

    def apply_cost(self, cutoff: Sequence[int]) -> ApplyCost:
        modes = self.modes(cutoff)
        return cost.cheaper_cost(cutoff, self.reach(cutoff), None if modes is None else len(modes))

    def margins(self, modes: Sequence[int]) -> tuple[int, ...]:
        """For the nodal form: the further nodes along each axis that show its residual."""
        reach = self.reach([count // 2 for count in modes])
        axes = zip(self.domain.axes, modes, reach, strict=True)
        return tuple(quick_count(axis, n + 2 * m) - n if m else 0 for axis, n, m in axes)

    def collocates(self, cutoff: Sequence[int]) -> bool:
        """Whether the nodal form is worth its aliasing."""
        return (
            self.apply_cost(cutoff).name != "stencil" and IndexBox.spectrum(cutoff).size >= _LARGE
        )

    def unitary_cost(self, cutoff: Sequence[int]) -> ApplyCost:
        return self.nodal_apply_cost(cutoff) if self.collocates(cutoff) else self.apply_cost(cutoff)

    def nodal_apply_cost(self, cutoff: Sequence[int]) -> ApplyCost:
        modes, varying = [2 * k + 1 for k in cutoff], np.ones((len(cutoff),) * 2, bool)
        return nodal_cost.apply_cost(self.domain, modes, self.margins(modes), varying, self.steady)

    def dropped(self, cutoff: Sequence[int]) -> Dropped:
        """Return estimates for the part that is out of reach, or aliased."""
        dim, needed = len(cutoff), [2 * k for k in cutoff]
        kappa = 2 * np.pi / np.array(self.lengths)
        sizes, divergence = np.zeros((dim, dim)), np.zeros(dim)
        for c, component in enumerate(self.components):
            envelope, sampled = component.envelope, component.cutoff(needed)
            for axis in range(dim):
                ends = (needed[axis], sampled[axis])
                sizes[axis, c] = sum(envelope.tail(axis, end) for end in ends)
                if axis == c:
                    divergence[axis] += kappa[c] * sum(envelope.tail(c, end, 1) for end in ends)
                else:
                    divergence[axis] += kappa[c] * envelope.bandwidth[c] * sizes[axis, c]
        return Dropped(sizes, divergence, np.zeros(dim))
