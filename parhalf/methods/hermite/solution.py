"""A limit and a spectrum from ever more Hermite functions, for as long as that converges."""

from __future__ import annotations

import functools
import math

import numpy as np

from parhalf.errors import RunError
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.methods.hermite.generator import Generator, Level, tails
from parhalf.methods.hermite.outputs import Outputs, limit_outputs, spectrum_outputs
from parhalf.methods.method import Plan
from parhalf.methods.solution import Frame, HopelessError, Monitor
from parhalf.methods.stateless import StatelessSolution
from parhalf.outputs.estimated import worst_estimate
from parhalf.outputs.request import Request
from parhalf.parallel.eigen import start_slepc
from parhalf.parallel.team import Pause
from parhalf.trajectories.start import InitialSampler

_FIRST = 14  # Functions along each axis.
_GROWTH = 1.3
_MOST_NODES, _MOST_ALONG = 300_000, 120
_RESOLVED = 0.03  # Of the modes' norm: what the last fifth of the functions may hold.
_SEARCH_SHARE = 1e-3  # Of the accuracy, for the tolerance of a search.
_SLOW = "Hermite functions converge too slowly for this density"


class HermiteSolution(StatelessSolution):
    def __init__(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> None:
        super().__init__(plan, monitor, checkpoint, (Level,))
        self._found: Outputs = {}
        start_slepc()

    def advance(self, end: float) -> None:
        if math.isinf(end) and not self._found:
            self._found = self._converged()
            if self.limited and self.plan.fallback:
                raise HopelessError(self.limited)
        self.time = end

    def frame(self, request: Request) -> Frame:
        return Frame.of({one.name: self._found[one.name] for one in request.computed if one.timed})

    def timeless(self, request: Request) -> Frame:
        names = (one.name for one in request.computed if not one.timed)
        return Frame.of({name: self._found[name] for name in names})

    def _converged(self) -> Outputs:
        count, dim = max(self.plan.request.eigenvalues, 1), self.plan.problem.domain.dim
        counts = np.full(dim, _FIRST + 2 * int(math.log2(count)))
        levels = [self._level(counts.tolist(), count, None)]
        while True:
            shares = self.plan.comm.bcast(tails(self.plan.study, levels[-1].modes[:count]))
            growth = np.where(shares >= 0.1 * shares.max(), _GROWTH, 1.1)
            counts = np.ceil(growth * counts).astype(int)
            levels = [levels[-1], self._level(counts.tolist(), count, levels[-1])]
            found = self.team.on_root(functools.partial(self._outputs, levels, count))
            if worst_estimate(found.values()) <= self.accuracy:
                return found
            if counts.prod() * _GROWTH**dim > _MOST_NODES or counts.max() > _MOST_ALONG:
                self.limited = _SLOW
                return found

    def _level(self, counts: list[int], count: int, before: Level | None) -> Level:
        def search(pause: Pause) -> Level:
            generator = Generator(self.plan.problem, self.plan.study, counts)
            tolerance = max(_SEARCH_SHARE * self.accuracy, 1e-13) if before else 1e-4
            return generator.slowest(count, before, tolerance, lambda: pause(False))

        if (found := self.team.recall("hermite", counts)) is None:
            found = self.team.led(search)
            if len(found.values) < count:
                if self.plan.fallback:
                    raise HopelessError(_SLOW)
                raise RunError(f'{_SLOW}. Use solver.method = "elements".')
            self.team.note(found, "hermite", counts)
            self.team.pause(progressed=True)
        return found

    def _outputs(self, levels: list[Level], count: int) -> Outputs:
        problem, gaussian, request = self.plan.problem, self.plan.study, self.plan.request
        mass, size, error = self._masses
        found = limit_outputs(problem.domain, gaussian, levels, mass, request)
        for name in {"mass", *request.marginals, *request.averages} & found.keys():
            found[name] = found[name].worse_by(error / (abs(mass) or size) * found[name].scale)
        if request.eigenvalues:
            found |= spectrum_outputs(problem.domain, gaussian, levels, request)
        # The first eigenvalue should be zero, and the modes within the functions' reach.
        unsure = abs(levels[1].values[0]) / gaussian.rate + 10 * _SEARCH_SHARE * self.accuracy
        unsure += tails(gaussian, levels[1].modes[:count]).max() > _RESOLVED
        return {name: one.worse_by(unsure * one.scale) for name, one in found.items()}

    @functools.cached_property
    def _masses(self) -> tuple[float, float, float]:
        """The start's mass, its L1 norm, and their error."""
        if not self.plan.problem.initial.fields:
            return 1.0, 1.0, 0.0
        return InitialSampler(self.plan.problem).masses(0.1 * self.accuracy)
