"""An evolution that works with the propagator over a whole span, on many columns at once."""

from __future__ import annotations

import functools
import math

import numpy as np
from mpi4py import MPI

from parhalf.arrays import Real
from parhalf.elements.arnoldi import smooth_columns
from parhalf.elements.evolution import Evolution
from parhalf.elements.indicators import Indicators
from parhalf.elements.pieces import Piece, pieces_of
from parhalf.elements.propagator import Observe, Propagator
from parhalf.elements.system import System
from parhalf.parallel.team import Team
from parhalf.sampling.timeline import with_events

_STEPS = 3.0  # On the tolerance, which is meant for one step, for the error of all.
_LOST = 1e-10  # Of the first column's size: a direction that round-off would hide.
_FADED = 1e-4  # Of a column's first size: where the errors of slower modes begin to hide it.


class SpanEvolution(Evolution):
    """An evolution over one period, or else over the whole run. Its states are y, as columns."""

    shared_from = 400

    @property
    def end(self) -> float:
        assert self.problem.period
        return self.problem.start + self.problem.period

    @functools.cached_property
    def whole(self) -> System:
        """The system with all its elements on this rank."""
        return self.system if self._comm.size == 1 else self._system_on(MPI.COMM_SELF)

    @functools.cached_property
    def weights(self) -> Real:
        """Those of the norm of a density."""
        weights = self.whole.masses * self.whole.visible
        weights[self.whole.fixed] = 0.0
        return weights

    @functools.cached_property
    def pieces(self) -> list[Piece]:
        """Those of the first period stand for the later ones too."""
        problem, start = self.problem, self.problem.start

        def until(end: float) -> list[Piece]:
            breaks = with_events(problem.breaks, problem.coefficients, start, end)
            return pieces_of(self.whole, start, end, breaks, self.tolerance)

        def found() -> list[Piece]:
            if problem.steady or not problem.period:
                return until(self.end)
            periods = math.floor((self.end - start) / problem.period + 1e-12)
            rest = self.end - start - periods * problem.period
            last = until(start + rest) if rest > 1e-12 * problem.period else []
            return until(start + problem.period) * periods + last

        return Team(self._comm).on_root(found)

    def propagator(self) -> Propagator:
        team = Team(self._comm, lambda: self.notes.poll())
        return Propagator(self.whole, self.pieces, _STEPS * self.tolerance, team)

    def padded(self, densities: Real) -> Real:
        """Return the states of some columns, with empty accounts and no source."""
        states = np.pad(densities, ((0, self.whole.size - self.grid.size), (0, 0)))
        states[self.whole.fixed] = 0.0
        return states

    def first_columns(self, name: str, count: int, envelope: bool = True) -> Real:
        """Return the start of a search: what one on an earlier grid has found, or else waves."""
        columns = smooth_columns(self.grid, count, envelope)
        if name in self.earlier:
            grid, found = self.earlier[name]
            for n, column in enumerate(found.T[:count]):
                adopted = self.grid.adopted(grid, column.reshape(grid.shape)).ravel()
                # The waves may hold what that grid has missed.
                columns[:, n] = adopted / (np.abs(adopted).max() or 1.0) + (
                    100 * self.tolerance * columns[:, n]
                )
        return self.padded(self.notes.agreed(columns))[: self.grid.size]

    def watcher(self, indicators: Indicators, first: Real, signed: bool) -> Observe:
        """Return the function that shows the indicators what some `first` columns have become."""
        floors = _FADED * self.weights @ np.abs(first[: self.grid.size])

        def observe(states: Real, time: float) -> None:
            densities = states[: self.grid.size, : len(floors)].T
            if (densities := densities[np.abs(densities) @ self.weights > floors]).size:
                indicators.observe(np.zeros(len(densities)), densities, signed, self._level)

        return observe

    def density_gap(self, first: Real, second: Real, least: float = 0.0) -> float:
        """Return the distance between two blocks' densities, over their norm or a `least` one."""
        roots, size = np.sqrt(self.weights)[:, None], self.grid.size
        gap, norm = (np.linalg.norm(roots * x[:size]) for x in (first - second, second))
        return float(gap / (max(float(norm), least) or 1.0))

    def rates_gap(self, first: Real, second: Real) -> float:
        """Return that, or the gap in the rates at which the blocks' directions have shrunk."""
        roots, size = np.sqrt(self.weights)[:, None], self.grid.size
        coarse, fine = (
            np.abs(np.diag(np.linalg.qr(roots * x[:size], "r"))) + 1e-300 for x in (first, second)
        )
        shifts = np.abs(np.log(coarse / fine)) / np.maximum(np.abs(np.log(fine / fine[0])), 1.0)
        return max(self.density_gap(first, second), shifts[fine > _LOST * fine[0]].max())
