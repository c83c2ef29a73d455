"""A velocity on a product of axes, and how much finer than a space it is."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from parhalf.errors import InputError
from parhalf.messages import log
from parhalf.problem.ends import Open
from parhalf.problem.fields import Analytic, Field, Gridded
from parhalf.problem.schedule import Breaks
from parhalf.sampling.envelope import AnalysedField
from parhalf.spaces.bases import nodes_for, quick_count, wavenumber_for
from parhalf.spaces.nodal import cost
from parhalf.spaces.space import expect
from parhalf.spaces.velocity import ApplyCost, BoxVelocity, Dropped

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_FINEST = 2  # The most that the residual's grid adds to an axis, over its nodes.
_ROUND_OFF, _MOST_CROSSING = 1e-12, 0.3  # A file's speed through a wall, over its largest.


def studied(
    field: Field,
    comm: Intracomm | None,
    start: float,
    end: float,
    size: float = 0.0,
    tangent: bool = False,
) -> AnalysedField:
    """Return a field that is wanted between two times. Collective.

    A velocity's component from a file can be made `tangent` to its walls.
    """
    if isinstance(field, Analytic):
        return AnalysedField(field, start, size)
    from parhalf.spaces.nodal.splined import SplinedField

    return SplinedField(expect(Gridded, field), comm, start, end, tangent)


class NodalVelocity(BoxVelocity):
    """A velocity at nodes, the same on every rank. Only the constructor is collective."""

    components: Sequence[AnalysedField]

    def __init__(
        self,
        fields: Sequence[Field],
        start: float,
        end: float,
        breaks: Breaks,
        comm: Intracomm | None,
        slip_walls: Sequence[int],
    ) -> None:
        def components(time: float, sizes: Sequence[float]) -> list[AnalysedField]:
            return [
                studied(field, comm, time, end, sizes[j], tangent=j in slip_walls)
                for j, field in enumerate(fields)
            ]

        super().__init__(fields, start, end, breaks, components, slip_walls)
        self.removed = np.array([component.crossing for component in self.components])
        self._report_removed()

    def apply_cost(self, cutoff: Sequence[int]) -> ApplyCost:
        axes, modes = range(len(cutoff)), [2 * k + 1 for k in cutoff]
        varying = np.array([[c.field.varies_along(j) for j in axes] for c in self.components])
        return cost.apply_cost(self.domain, modes, self.margins(modes), varying, self.steady)

    def margins(self, modes: Sequence[int]) -> tuple[int, ...]:
        bandwidth = np.max([c.envelope.bandwidth for c in self.components], axis=0).tolist()
        margins = []
        for axis, count, k in zip(self.domain.axes, modes, bandwidth, strict=True):
            # No polynomial is periodic, so on an open axis it spreads a spectrum a little further.
            more = count // 16 * 2 + 2 if k and axis.boundary is Open else 0
            margin = min(nodes_for(axis, k) + more, _FINEST * count)
            margins.append(quick_count(axis, count + margin) - count if margin else 0)
        return tuple(margins)

    def seen(self, modes: Sequence[int]) -> list[int]:
        """Return the wavenumbers past which even the finest margins miss or alias a velocity."""
        pairs = zip(self.domain.axes, modes, strict=True)
        return [wavenumber_for(axis, _FINEST * count) for axis, count in pairs]

    def dropped(self, modes: Sequence[int]) -> Dropped:
        """Return estimates for the part that is not seen."""
        dim = self.domain.dim
        sizes, divergence = np.zeros((dim, dim)), np.zeros(dim)
        for j, seen in enumerate(self.seen(modes)):
            sizes[j] = [2 * component.envelope.tail(j, seen) for component in self.components]
            divergence[j] = sum(2 * x.tail_slope(j, seen, c) for c, x in enumerate(self.components))
        return Dropped(sizes, divergence, self.removed)

    def _report_removed(self) -> None:
        """`removed` has each component's largest speed through its walls, from files."""
        for c in np.flatnonzero(self.removed > _ROUND_OFF * self.size):
            key, name, speed = self.fields[c].key, self.domain.names[c], self.removed[c]
            share = speed / self.size
            what = f"{key}: it crosses the walls of {name} with a speed of up to {speed:.3g}"
            if share > _MOST_CROSSING:
                raise InputError(
                    f'{what}, which is no noise. Give {name} the domain.boundary "open".'
                )
            log.warning(
                f"{what}, or {share:.2g} of the largest. That is removed, and counts in the "
                "error bound."
            )
