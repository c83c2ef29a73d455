"""A velocity on a product of axes, and how much finer than a space it is."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.messages import log
from parhalf.problem.fields import Analytic, Field
from parhalf.problem.schedule import Breaks
from parhalf.sampling.envelope import AnalysedField
from parhalf.sampling.velocity import VelocityField
from parhalf.spaces.bases import nodes_for, quick_count, wavenumber_for
from parhalf.spaces.fourier.cost import ApplyCost
from parhalf.spaces.nodal import cost

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_FINEST = 2  # The most that the residual's grid adds to an axis, over its nodes.
_ROUND_OFF, _MOST_CROSSING = 1e-12, 0.3  # A file's speed through a wall, over its largest.


def studied(
    field: Field, comm: Intracomm | None, start: float, end: float, size: float = 0.0
) -> AnalysedField:
    """A field that is wanted between two times. Collective."""
    if isinstance(field, Analytic):
        return AnalysedField(field, start, size)
    from parhalf.spaces.nodal.splined import SplinedField

    return SplinedField(field, comm, start, end)


class NodalVelocity(VelocityField[AnalysedField]):
    """The same on every rank. Only the constructor is collective."""

    def __init__(
        self,
        fields: Sequence[Field],
        start: float,
        end: float,
        breaks: Breaks,
        comm: Intracomm | None,
    ) -> None:
        def components(time: float, sizes: Sequence[float]) -> list[AnalysedField]:
            return [
                studied(f, comm, time, end, size) for f, size in zip(fields, sizes, strict=True)
            ]

        super().__init__(fields, start, end, breaks, components)
        self.removed = np.array([component.crossing for component in self.components])
        self._report_removed()

    def apply_cost(self, cutoff: Sequence[int]) -> ApplyCost:
        varying = [[c.field.varies_along(j) for j in range(len(cutoff))] for c in self.components]
        modes = [2 * k + 1 for k in cutoff]
        return cost.apply_cost(
            self.domain, modes, self.margins(modes), np.array(varying), self.steady
        )

    def margins(self, modes: Sequence[int]) -> tuple[int, ...]:
        """The further nodes along each axis that show what L makes of a field."""
        bandwidth = np.max([c.envelope.bandwidth for c in self.components], axis=0).tolist()
        margins = []
        for axis, count, k in zip(self.domain.axes, modes, bandwidth, strict=True):
            # No polynomial is periodic, so on an open axis it spreads a spectrum a little further.
            more = count // 16 * 2 + 2 if k and axis.boundary == "open" else 0
            margin = min(nodes_for(axis, k) + more, _FINEST * count)
            margins.append(margin and quick_count(axis, count + margin) - count)
        return tuple(margins)

    def dropped(self, modes: Sequence[int]) -> tuple[Real, Real]:
        """Estimates for the part dX of the velocity that even those nodes miss, or alias.

        For each axis that it is too fine along: max |dX| by [axis, component], and max |div dX|.
        """
        dim = self.domain.dim
        sizes, divergence = np.zeros((dim, dim)), np.zeros(dim)
        for j, axis in enumerate(self.domain.axes):
            seen = wavenumber_for(axis, _FINEST * modes[j])
            sizes[j] = [2 * component.envelope.tail(j, seen) for component in self.components]
            divergence[j] = sum(2 * x.tail_slope(j, seen, c) for c, x in enumerate(self.components))
        return sizes, divergence

    def _report_removed(self) -> None:
        """`removed` has each component's largest speed through its walls, from files."""
        fastest = max(component.size for component in self.components)
        for c in np.flatnonzero(self.removed > _ROUND_OFF * fastest):
            key, name, share = self.fields[c].key, self.domain.names[c], self.removed[c] / fastest
            what = (
                f"{key}: it crosses the walls of {name} with a speed of up to {self.removed[c]:.3g}"
            )
            if share > _MOST_CROSSING:
                raise InputError(
                    f'{what}, which is no noise. Give {name} the domain.boundary "open".'
                )
            log.warning(
                f"{what}, or {share:.2g} of the largest. That is removed, and counts in the "
                "error bound."
            )
