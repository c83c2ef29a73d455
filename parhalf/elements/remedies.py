"""What is done for outputs that miss the accuracy because a tail decides them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from parhalf.arrays import Real
from parhalf.elements import estimates
from parhalf.elements.extent import LONGEST_TAIL
from parhalf.elements.indicators import weighted_errors
from parhalf.elements.loads import Integrand
from parhalf.elements.refinement import Refinement
from parhalf.elements.snapshot import Outputs, Snapshot
from parhalf.outputs.request import Request

MISSED = 'the output points miss the density. Give more of them, or output.sampling = "cells"'
_FAINT = 1e-4  # Of a marginal's peak. No mesh that is affordable gives digits to values below it.
_TAIL = 0.1  # Of the accuracy: the share of an output that may lie past one open end.
_LONG_TAIL = (
    "the density's tail falls so slowly that a statistic or an average may be infinite. Drop "
    "that output, or close the box"
)
_ENDLESS = (
    "the density hardly falls toward an open end, so its mass may be infinite. Give a start that "
    "vanishes far out, or close the box"
)


@dataclass(frozen=True)
class Miss:
    """The `outputs` of a snapshot, with their `depths`. Each remedy changes the `refinement`, and
    returns whether it did. Collective.
    """

    refinement: Refinement
    snapshot: Snapshot
    request: Request
    outputs: Outputs
    depths: Mapping[str, float]
    accuracy: float

    def remedied(self) -> bool:
        """Apply the first remedy that can do anything."""
        if self.snapshot.mesh.domain.dim == 1:  # There a long tail is cheap to follow.
            return self._follow_the_tails() or self._cut_for_averages() or self._deepen()
        return self._cut_for_averages() or self._deepen() or self._follow_the_tails()

    def _cut_for_averages(self) -> bool:
        """Cut the elements whose errors an average magnifies.

        A weight that grows exponentially does so to ripples that lie far below the mesh's depth.
        """
        if self.refinement.depth == 1 or self.snapshot.mesh.cut_out:
            return False

        def excesses() -> list[Real]:
            grid, density = self.snapshot.densities[0]
            found = [np.zeros(line.count) for line in grid.lines]
            for name, field in self.request.averages.items():
                average = self.outputs[name]
                if average.relative > self.accuracy and average.scale:
                    errors = weighted_errors(grid, density, Integrand(field, self.snapshot.phase))
                    allowed = self.accuracy * float(average.scale)
                    found = [np.maximum(a, b / allowed) for a, b in zip(found, errors, strict=True)]
            return found

        factorised = math.isinf(self.snapshot.time)
        return self.refinement.cut(self.refinement.team.on_root(excesses), factorised)

    def _deepen(self) -> bool:
        """Resolve the density down to where the outputs have their weight."""
        missed = {n: d for n, d in self.depths.items() if self.outputs[n].relative > self.accuracy}
        faint = any(missed.get(name, 1.0) < _FAINT for name in self.request.marginals)
        # Such a marginal falls between the points. A density past the box is worth its tail.
        if faint and self.snapshot.mesh.domain.dim > 1:  # noqa: SIM102
            if self.refinement.team.on_root(self._peaks_in_the_box):
                self.refinement.limited = MISSED
        return bool(missed) and self.refinement.deepen(min(missed.values()))

    def _peaks_in_the_box(self) -> bool:
        grid, density = self.snapshot.densities[1]
        peak = np.unravel_index(np.abs(density).argmax(), grid.shape)
        pairs = zip(grid.lines, peak, strict=True)
        return all(0 <= line.points[n] <= line.axis.length for line, n in pairs)

    def _follow_the_tails(self) -> bool:
        """Move out each open end past which too much of an output lies."""
        snapshot, refinement, time = self.snapshot, self.refinement, self.snapshot.phase

        def shares() -> tuple[Real, Real]:
            beyond = estimates.beyond_the_mesh(snapshot.tails, self.outputs, time, self.request)
            return np.max([*beyond.values()], axis=0), beyond["mass"]

        beyond, of_mass = refinement.team.on_root(shares)
        weights = [Integrand(field, time) for field in self.request.averages.values()]
        if refinement.extend(beyond > _TAIL * self.accuracy, math.isinf(snapshot.time), weights):
            return True
        ends = np.argwhere(beyond > self.accuracy)
        if any(snapshot.mesh.reach(*end) >= LONGEST_TAIL for end in ends):
            refinement.limited = _ENDLESS if of_mass.max() > 1 else _LONG_TAIL
        return False
