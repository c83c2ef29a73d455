"""The factors of a system's implicit step, and the search for the wells that they must pin."""

from __future__ import annotations

import weakref
from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Complex, Real
from parhalf.elements.generator import Generator
from parhalf.elements.wells import PinnedFactorisation

_ROUND_OFF = 1e-16  # What each visit to a node adds to a solve's relative error.
_VISITS = 1e7, 1e12  # The range of their limit, before a well is pinned.
_MOST_PINS = {1: 128, 2: 32}  # By dimension. Each takes a factorisation to find.


class Factors:
    """Keeps those of the `latest` step, with the rows of the `outflows` at its time. Collective.

    `pins` has a node in each well that exchanges mass only slowly, as far as they are known.
    `wells` has their offsets (axis, well), by which another mesh finds its own. Both are None if
    pins cannot serve. `barrier` is the density's least level between those wells, over its peak, in
    the longest step so far.
    """

    def __init__(
        self, generator: Generator, wells: Real | None, poles: Sequence[tuple[int, int]]
    ) -> None:
        self._generator, grid = (
            weakref.proxy(generator),
            generator.grid,
        )  # A cycle would outlast the mesh.
        self._most_visits = float(np.clip(generator.tolerance / _ROUND_OFF, *_VISITS))
        self._pinnable = generator.visible.reshape(grid.shape) > 0
        for j, side in poles:  # A pole's element holds no true values.
            np.moveaxis(self._pinnable, j, 0)[grid.lines[j].index[-side]] = False
        self.wells, self.barrier = wells, 1.0
        self.pins: list[int] | None = None if wells is None else self._nearest_nodes(wells)
        self.latest: PinnedFactorisation | None = None
        self._time_and_step = 0.0, 0.0

    @property
    def shapes(self) -> Real:
        """The density [pin, node] that each well keeps up by itself, in the latest step."""
        return self.latest.shapes if self.latest else np.zeros((0, self._generator.grid.size))

    def of(self, time: float, step: float) -> PinnedFactorisation:
        """Return the factors of M / step - A, with a pin in each well that needs one."""
        generator = self._generator
        while self.latest is None or self._time_and_step != (time, step):
            self.release()
            self.outflows: Real = generator.assembled(time)[1]
            sums = (
                generator.volumes / step + generator.decay_loads(time) + self.outflows.sum(axis=0)
            )
            part, pins = generator.shifted(time, 1 / step), self.pins or []
            found = PinnedFactorisation(
                part, sums, pins, generator.visible, generator.comm, generator.order
            )
            self.latest, self._time_and_step = found, (time, step)
            if self.pins is not None and generator.agreed(found.visits.sum() > self._most_visits):
                self._add_a_pin(found.visits)
            elif self.pins and len(found.shapes) > (not generator.problem.loses_mass):
                level = max(self._escape_levels(found).min(), 1e-150)
                self.barrier = float(generator.agreed(min(self.barrier, level)))
        return self.latest

    def pin_wells(self, step: float) -> bool:
        """Pin each well that mass leaves too slowly for that step. Return whether pins serve."""
        if self.pins is not None:
            self.of(0.0, step)
        return self.pins is not None

    def modes_of_wells(self, step: float, tolerance: float) -> tuple[Complex, Complex] | None:
        """Return the slowest mode for each well, if their exchange alone gives them that closely.

        The `step` must be far longer than any escape.
        """
        generator: Generator = self._generator
        conservative = not generator.problem.loses_mass
        if generator.growth or not self.pin_wells(step) or len(self.pins or ()) <= conservative:
            return None
        found = self.of(0.0, step)
        if generator.agreed(self._escape_levels(found).max() > tolerance):
            return None
        return generator.agreed(found.slow_modes(generator.volumes, conservative))

    def release(self) -> None:
        if self.latest:
            self.latest.release()
        self.latest = None

    def _add_a_pin(self, visits: Real) -> None:
        """Pin the node that is visited most. If there is no end to that, do without pins."""
        assert self.pins is not None
        grid, allowed = self._generator.grid, visits * self._pinnable.ravel()
        node, apart = self._generator.agreed(
            [allowed.argmax(), allowed.max() > 1e-3 * visits.max()]
        )
        if len(self.pins) < _MOST_PINS.get(grid.domain.dim, 8) and (apart or not self.pins):
            self.pins.append(int(node))
            indices = zip(grid.lines, np.unravel_index(int(node), grid.shape), strict=True)
            self.wells = np.c_[self.wells, [line.points[n] for line, n in indices]]
        else:
            self.pins = self.wells = None
        self.release()

    def _escape_levels(self, found: PinnedFactorisation) -> Real:
        """Return each well's rate of escape times the time to settle: about its barrier's level."""
        masses = self._generator.masses * self._generator.visible
        rates = found.escapes / (np.abs(found.shapes) @ masses)
        settling = np.delete(np.abs(found.occupation) * masses, self._generator.fixed).sum()
        return np.asarray(rates * settling)

    def _nearest_nodes(self, points: Real) -> list[int]:
        grid = self._generator.grid
        places = [
            np.abs(line.points - x[:, None]).argmin(axis=1)
            for line, x in zip(grid.lines, points, strict=True)
        ]
        nodes = np.ravel_multi_index(places, grid.shape)
        return [*np.setdiff1d(nodes[self._pinnable.ravel()[nodes]], self._generator.fixed).tolist()]
