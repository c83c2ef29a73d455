"""A velocity's Fourier series through time, and the modes that it has shown so far."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from cachetools import LRUCache

from parhalf.arrays import IntArray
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
from parhalf.spaces.velocity import ApplyCost, BoxVelocity, Dropped

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_LARGE = 10_000  # Modes below which the exact product is quick enough.
_FEW = 1 << 17  # Coefficients that are worth keeping for each of several times.
_RECENT = 7  # Times whose series are kept: the nodes of a Magnus step.


class FourierVelocity(BoxVelocity):
    """A velocity on a periodic box. Every method is collective, unless it has no communicator."""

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
        # The series at times across the run, if they have few modes.
        self.typical: list[list[FourierSeries]] = []
        self._modes: set[tuple[int, ...]] | None = set()
        self._recent = LRUCache[tuple[float, Cutoff], list[FourierSeries]](_RECENT)

    def study(self, cutoff: Sequence[int]) -> None:
        for component in self.components:
            component.confirm(self.start, cutoff)
        self._recent.clear()  # Confirming may have found more modes.
        self.typical = []
        super().study(cutoff)

    def _probe(self, time: float, cutoff: Sequence[int]) -> None:
        if self._modes is None and not self._timelines:
            return  # Files have been read through already.
        series = self.at(time, cutoff)
        if sum(s.data.size for s in series) <= _FEW:
            self.typical.append(series)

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
                self._modes = None if found is None else {*self._modes, *map(tuple, found.tolist())}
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
        modes, reach = self.modes(cutoff), self.reach(cutoff)
        paths = [cost.transform_cost(cutoff, reach)]
        if modes is not None and len(modes) <= cost.MAX_POINTS:
            paths.append(cost.stencil_cost(cutoff, reach, len(modes)))
        return min(paths, key=lambda path: path.nanoseconds)

    def margins(self, modes: Sequence[int]) -> tuple[int, ...]:
        reach = self.reach([count // 2 for count in modes])
        axes = zip(self.domain.axes, modes, reach, strict=True)
        return tuple(quick_count(axis, n + 2 * m) - n if m else 0 for axis, n, m in axes)

    def collocates(self, cutoff: Sequence[int]) -> bool:
        """Whether the nodal form is worth its aliasing."""
        large = IndexBox.spectrum(cutoff).size >= _LARGE
        return large and self.apply_cost(cutoff).name != "stencil"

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
