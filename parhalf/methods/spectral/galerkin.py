"""The standard spectral method for pure transport, which the paper compares with its own."""

from __future__ import annotations

from typing import Any

from parhalf.integrate.state import State
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.messages import log
from parhalf.methods.method import Plan
from parhalf.methods.solution import Monitor
from parhalf.methods.spectral.evolution import Evolution, transport
from parhalf.methods.spectral.run import Origin, SpectralRun
from parhalf.outputs.checks import aliased
from parhalf.outputs.request import Request
from parhalf.parallel.block import Block
from parhalf.spaces.operator import DENSITY, FUNCTION
from parhalf.spaces.space import Record


class GalerkinRun(SpectralRun):
    """The density is the state's first field, and each later one is a function."""

    def __init__(
        self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None, origin: Origin | None
    ) -> None:
        super().__init__(plan, monitor, checkpoint, origin)
        self._functions = [] if self.pullback else [*self.problem.functions.values()]
        thetas = [DENSITY] + [FUNCTION] * len(self._functions)
        self._grid = self.resolution.least(len(thetas))
        self.evolution = Evolution(
            self._stored(checkpoint) if checkpoint else self._initial_state(origin),
            self.generator_on,
            transport(thetas, monitor.poll, bounded=False),
            self._time_tolerance(self.solver.time_error()),
            monitor,
        )

    def error_bound(self) -> None:
        return None

    def frame(self, request: Request) -> dict[str, Any]:
        state = self.state
        if self.pullback:
            functions, _ = self.pullback.at(self.time)
        else:
            functions = self._on_points(state.space, state.rows[1:])
        return self._frame(request, functions, {"mass": self._grid.integral(state.rows[0])})

    def save(self) -> tuple[Record, dict[str, Block]]:
        return self._saved()

    def _initial_state(self, origin: Origin | None) -> State:
        grid, start = self._grid, self.problem.start
        rows = grid.zeros(1 + len(self._functions))
        if origin:
            rows[0] = self._taken_over(origin).rows[0]
        for field in self.problem.initial.summands:
            row, aliasing = self.discretisation.sampled(grid, field, start)
            rows[0] += row
            if aliasing:
                log.warning(aliased(f"the mass of {field.key}", grid.volume * aliasing))
        for index, field in enumerate(self._functions, 1):
            rows[index], _ = self.discretisation.sampled(grid, field, start)
        return State.exact(grid, rows, start)
