"""The map that takes many states at once from one time to another, and its transpose.

Its steps are fixed, so that it is linear. The ranks share the columns.
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import block_diag, csr_array, diags_array, eye_array

from parhalf.arrays import Real
from parhalf.elements.diagonalisation import Diagonalisation
from parhalf.elements.pieces import Matrix, Piece
from parhalf.elements.schemes import Exponential, Extrapolated, Radau, Scheme
from parhalf.elements.system import System
from parhalf.parallel.team import Team
from parhalf.problem.terms.diffusion import Diffusion

# What a step with factors costs over an exponential one, by dimension. Beyond those it is 100.
_IMPLICIT = {1: 0.0, 2: 10.0}
_FINER = 1.5  # The steps of a check, over those that it checks.
_LASTING = 30.0  # E-folds, after which a mode has no digits.
_MOST_STEPS = 100_000
_BETWEEN_POLLS = 16  # Steps.

Observe = Callable[[Real, float], None]  # Of some columns, and their time.


class Propagator:
    """For a `system` on one rank, over some `pieces`. Every method is collective over the team.

    `error` is its relative error, if `fit` has not brought that within the tolerance.
    """

    def __init__(
        self, system: System, pieces: Sequence[Piece], tolerance: float, team: Team
    ) -> None:
        self._pieces, self._tolerance, self._team = pieces, tolerance, team
        grid, span = system.grid, sum(piece.length for piece in pieces)
        self.error = sum(piece.error * piece.length for piece in pieces) / span
        own = grid.cut.mass if grid.cut else diags_array(system.masses)
        mass = csr_array(block_diag([own, eye_array(system.size - grid.size)]))
        shares = np.array([piece.length / span + 1 / len(pieces) for piece in pieces])
        diffusion, problem = system.problem.term(Diffusion), system.problem
        varies = problem.has_supplying_ends or (
            diffusion and not all(f.steady for f in diffusion.fields)
        )
        coupled = grid.domain.dim == 1 or varies
        self._scheme: Scheme = (Radau if coupled else Extrapolated)(system.matrix, mass)
        # Each tolerance has its own steps, so that the gap between two shows their error.
        self._steps = np.maximum(0.25 * shares * tolerance ** (-1 / self._scheme.order), 1.0)
        self._steps = np.maximum(self._steps, _undamping_steps(system, pieces))
        if not grid.cut and (cost := _IMPLICIT.get(grid.domain.dim, 100.0)):
            eigenbasis = Diagonalisation(system, pieces[len(pieces) // 3].nodes(2)[0])
            scheme = Exponential(system.matrix, mass, eigenbasis)
            steps_of = functools.cache(scheme.stable_steps)
            stable = np.array(team.on_root(lambda: [*map(steps_of, pieces)]))
            if stable.sum() < 5 * cost * self._steps.sum():
                self._scheme, self._steps = scheme, np.maximum(stable, 2 * self._steps)

    def with_its_steps(self, matrix: Matrix, mass: csr_array) -> Propagator:
        """Return the map of a system with further densities after the first, and then sums."""
        other = copy.copy(self)
        other._scheme = self._scheme.for_system(matrix, mass)
        return other

    def finer(self) -> Propagator:
        """Return the same map with more steps."""
        other = copy.copy(self)
        other._steps = _FINER * np.ceil(self._steps)
        return other

    def fit(self, probes: Real, distance: Callable[[Real, Real], float]) -> Real:
        """Take steps that carry some columns to the tolerance, and return their images.

        The `distance` is that between two sets of images.
        """
        noise = np.random.default_rng(0).standard_normal(len(probes))
        probes = probes.copy()
        probes[:, -1] *= 1 + self._tolerance * noise  # It shows an instability.
        coarse, before = self(probes), math.inf
        while True:
            self._steps *= _FINER
            fine = self(probes)
            finite = np.abs([coarse, fine]).max() < 1e150
            gap = self._agreed(distance(coarse, fine) if finite else 1e9)
            if gap <= self._tolerance:
                self._steps /= _FINER
                return coarse
            error = gap / (_FINER**self._scheme.order - 1)
            if error <= self._tolerance:
                return fine
            if before / 1.5 < gap < 1e-6 or self._steps.sum() > _MOST_STEPS:
                self.error += min(gap, 1.0)
                return fine
            factor, before, coarse = (
                (error / self._tolerance) ** (1 / self._scheme.order),
                gap,
                fine,
            )
            if factor > _FINER:
                self._steps *= min(factor / 1.2, 3.0)
                coarse = self(probes)

    def __call__(
        self, block: Real, transposed: bool = False, observe: Observe | None = None
    ) -> Real:
        """Return the images of some columns. `observe` is shown them now and then on the way."""
        team, scheme, count = self._team, self._scheme, block.shape[1]
        each = -(-count // team.size)
        y = np.pad(block, ((0, 0), (0, each * team.size - count)))
        y = scheme.enter(y[:, each * team.rank : each * (team.rank + 1)].copy())

        def whole() -> Real:
            own = scheme.leave(y)
            return np.hstack(team.comm.allgather(own) if team.comm else [own])[:, :count]

        counts, way = np.ceil(self._steps).astype(int).tolist(), -1 if transposed else 1
        stride, done = max(sum(counts) // max(16, len(counts)), 1), 0
        for piece, steps in [*zip(self._pieces, counts, strict=True)][::way]:
            size = piece.length / steps
            for time in np.linspace(piece.start, piece.end, steps + 1)[::way][:-1].tolist():
                with np.errstate(all="ignore"):
                    y, done = scheme.step(piece, y, time, way * size), done + 1
                if observe and done % stride == 0:
                    observe(whole(), time + way * size)
                if done % _BETWEEN_POLLS == 0:
                    team.poll()
        with np.errstate(all="ignore"):
            return whole()

    def _agreed(self, value: float) -> float:
        return self._team.on_root(lambda: value)


def _undamping_steps(system: System, pieces: Sequence[Piece]) -> Real:
    """Return the fewest for each piece that leave something of a mode that turns with the flow.

    With fewer, implicit steps would damp it to nothing, and a check by a few more would agree.
    """
    domain, turns, folds = system.grid.domain, np.zeros(len(pieces)), 0.0
    if domain.dim == 1 and not domain.periodic:
        return turns
    wavenumbers = 2 * np.pi / np.array(domain.lengths)
    for n, piece in enumerate(pieces):
        values = system.form.values((piece.start + piece.end) / 2)
        turning = sum(np.abs(v).mean() * wavenumbers[j] for j, v in values.velocity.items())
        decay = min(
            np.mean(values.diffusivity.get((j, j), 0.0)) * k**2 for j, k in enumerate(wavenumbers)
        )
        turns[n], folds = turning * piece.length, folds + decay * piece.length
    turns *= min(1.0, _LASTING / (folds or _LASTING))
    # A step of y radians takes about y^6 / 7200 of a mode, and the speed may vary in a piece.
    return np.asarray(turns * (turns.sum() / 1000) ** 0.2)
