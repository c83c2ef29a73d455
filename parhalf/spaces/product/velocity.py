"""A velocity on a product of axes, and how much finer than a space it is."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from parhalf.case.features import suspects
from parhalf.case.fields import Analytic, Field, Real
from parhalf.case.schedule import Breaks
from parhalf.errors import InputError
from parhalf.spaces.fields.motion import Motion
from parhalf.spaces.fields.survey import Surveyed, scattered
from parhalf.spaces.product import cost
from parhalf.spaces.product.bases import nodes_for, wavenumber_for
from parhalf.spaces.torus.cost import Path

_LINES = 16  # Of a survey at a later time, besides those through the features.
_SPELLS = 16  # Of a run. The velocity is surveyed in each, and after each break.
_FINEST = 2  # The most that the leak's grid adds to an axis, over its nodes.


class NodalVelocity(Motion[Surveyed]):
    """The same on every rank, and made without MPI."""

    def __init__(self, fields: Sequence[Field], start: float, end: float, breaks: Breaks) -> None:
        def study(field: Field, time: float, size: float) -> Surveyed:
            assert isinstance(field, Analytic)
            return Surveyed(field, time, size)

        super().__init__(fields, start, end, breaks, study)
        self._end, self._seen = end, set[tuple[int, float]]()

    def study(self, cutoff: Sequence[int]) -> None:
        """Look at times across the run, so that the leak's grids seldom change."""
        for time in self._probes:
            try:
                self._look(time)
            except InputError:
                if time == self.start:
                    raise  # A later fault is the run's to meet, after the frames before it.

    def visit(self, time: float) -> None:
        """Check it at a time at which it is about to be used."""
        self._look(time)
        self.require_tangent(time)

    def path(self, cutoff: Sequence[int]) -> Path:
        varying = [[c.field.varies_along(j) for j in range(len(cutoff))] for c in self.components]
        modes = [2 * k + 1 for k in cutoff]
        return cost.path(self.domain, modes, self.margins(modes), np.array(varying), self.steady)

    def margins(self, modes: Sequence[int]) -> tuple[int, ...]:
        """The further nodes along each axis that show what L makes of a field."""
        bandwidth = np.max([c.profile.bandwidth for c in self.components], axis=0).tolist()
        margins = []
        for axis, count, k in zip(self.domain.axes, modes, bandwidth, strict=True):
            # No polynomial is periodic, so on an open axis it spreads a spectrum a little further.
            more = count // 16 * 2 + 2 if k and axis.boundary == "open" else 0
            margins.append(min(nodes_for(axis, k) + more, _FINEST * count))
        return tuple(margins)

    def dropped(self, modes: Sequence[int]) -> tuple[Real, Real]:
        """Estimates for the part dX of the velocity that even those nodes miss, or alias.

        For each axis that it is too fine along: max |dX| by [axis, component], and max |div dX|.
        """
        axes = self.domain.axes
        sizes, divergence = np.zeros((len(axes), len(axes))), np.zeros(len(axes))
        for c, component in enumerate(self.components):
            profile, power = component.profile, 1 if axes[c].periodic else 2  # By Markov's bound.
            kappa = (2 * np.pi if axes[c].periodic else 2) / axes[c].length
            for j, axis in enumerate(axes):
                seen = wavenumber_for(axis, _FINEST * modes[j])
                sizes[j, c] = 2 * profile.tail(j, seen)
                across = profile.bandwidth[c] ** power * sizes[j, c]
                divergence[j] += kappa * (2 * profile.tail(j, seen, power) if j == c else across)
        return sizes, divergence

    def _look(self, time: float) -> None:
        if self.steady or not self.duration:
            return
        spell = int(_SPELLS * abs(time - self.start) / self.duration)
        if (key := (spell, self.breaks.next_stop(time, self._end))) not in self._seen:
            for component in (c for c in self.components if not c.field.steady):
                features = suspects(component.field, time, time)
                component.look(time, np.hstack([scattered(_LINES, self.lengths), features]))
            self._seen.add(key)
