"""What is done for outputs that miss the accuracy because a tail decides them."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.deepening import TailModel
from parhalf.elements.extent import LONGEST_TAIL
from parhalf.elements.fast_zones import FAST_ZONE
from parhalf.elements.indicators import weighted_errors
from parhalf.elements.loads import Integrand
from parhalf.elements.refinement import Refinement
from parhalf.elements.snapshot import Outputs, Snapshot
from parhalf.outputs.request import Request
from parhalf.problem.terms.diffusion import Diffusion

MISSED = 'the output points miss the density. Give more of them, or output.sampling = "cells"'
_FAINT = 1e-4  # Of a marginal's peak. No mesh that is affordable gives digits to values below it.
_FAR_OFF = 0.3  # An average's relative error, from which ripples decide its depth.
_AT_THE_END = 1e-4  # Of the tolerance at a depth: the level to which a mesh is meant to reach.
_LOOSER = 20.0  # An element's top coefficient over the tolerance. Its error is far below that.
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
        on_root = self.refinement.team.on_root
        unseen = on_root(lambda: self.snapshot.errors_from_fast_zones(self.request))
        if max(unseen.values(), default=0.0) > self.accuracy:
            self.refinement.limited = FAST_ZONE
            return False
        if self.snapshot.mesh.domain.dim == 1:  # There a long tail is cheap to follow.
            return self._follow_the_tails() or self._cut_for_averages() or self._deepen()
        far = self._foreseen()
        if far and self._deepened(far):
            return True
        return self._cut_for_averages() or self._deepen() or self._follow_the_tails()

    def _foreseen(self) -> float | None:
        """Return the least depth of the averages that are too far off to tell their own."""

        def depths() -> list[float | None]:
            weights = [
                Integrand(field, self.snapshot.phase)
                for name, field in self.request.averages.items()
                if self.outputs[name].relative > max(_FAR_OFF, self.accuracy)
            ]
            return [self._model.depth(weight) for weight in weights]

        found = self.refinement.team.on_root(depths) if self._has_smooth_tails else []
        return min((depth for depth in found if depth and depth < _FAINT), default=None)

    @property
    def _has_smooth_tails(self) -> bool:
        snapshot, problem = self.snapshot, self.snapshot.layout.coefficients.problem
        plain = snapshot.mesh.domain.dim > 1 and not snapshot.mesh.cut_out
        return bool(plain and problem.term(Diffusion) and snapshot.states[1].density.any())

    @functools.cached_property
    def _model(self) -> TailModel:
        return TailModel(*self.snapshot.densities[1], self.snapshot.tails)

    def _deepened(self, depth: float) -> bool:
        """Resolve the density down to a depth, from the mesh that its tails are likely to need."""
        refinement = self.refinement
        if not refinement.deepen(depth):
            return False
        if self._has_smooth_tails:
            edges, pinned = refinement.team.on_root(self._foreseen_edges)
            mesh = replace(refinement.mesh, edges=edges, pinned=pinned)
            refinement.adopt(mesh, math.isinf(self.snapshot.time))
        return True

    def _foreseen_edges(self) -> tuple[tuple[Real, ...], tuple[Real, ...]]:
        refinement, tolerance = self.refinement, self.refinement.tolerance
        level = _AT_THE_END * tolerance * refinement.depth
        mesh = self._model.mesh(refinement.layout, refinement.mesh, level, _LOOSER * tolerance)
        return mesh.edges, mesh.pinned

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
        return bool(missed) and self._deepened(min(missed.values()))

    def _peaks_in_the_box(self) -> bool:
        grid, density = self.snapshot.densities[1]
        peak = np.unravel_index(np.abs(density).argmax(), grid.shape)
        pairs = zip(grid.lines, peak, strict=True)
        return all(0 <= line.points[n] <= line.axis.length for line, n in pairs)

    def _follow_the_tails(self) -> bool:
        """Move out each open end past which too much of an output lies."""
        snapshot, refinement, time = self.snapshot, self.refinement, self.snapshot.phase

        def shares() -> tuple[Real, Real]:
            beyond = snapshot.beyond_the_mesh(self.outputs, self.request)
            return np.max([*beyond.values()], axis=0), beyond["mass"]

        beyond, of_mass = refinement.team.on_root(shares)
        weights = [Integrand(field, time) for field in self.request.averages.values()]
        if refinement.extend(beyond > _TAIL * self.accuracy, math.isinf(snapshot.time), weights):
            return True
        ends = np.argwhere(beyond > self.accuracy)
        if any(snapshot.mesh.reach(*end) >= LONGEST_TAIL for end in ends):
            refinement.limited = _ENDLESS if of_mass.max() > 1 else _LONG_TAIL
        return False
