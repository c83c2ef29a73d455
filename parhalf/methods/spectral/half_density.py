"""The paper's method: the density's square roots are evolved, and their evolution is unitary."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from parhalf.adapt.goal import TIME_SHARE, Goal
from parhalf.integrate.state import State
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.messages import log
from parhalf.methods.method import Plan
from parhalf.methods.solution import Monitor
from parhalf.methods.spectral.evolution import Evolution, transport
from parhalf.methods.spectral.functions import FunctionTransport
from parhalf.methods.spectral.run import Origin, SpectralRun
from parhalf.methods.spectral.squares import SumOfSquares
from parhalf.methods.spectral.start import planned_start
from parhalf.outputs.output import dataset_name
from parhalf.outputs.request import Request
from parhalf.parallel.block import Block
from parhalf.spaces.generator import Generator
from parhalf.spaces.operator import HALF_DENSITY, Poll
from parhalf.spaces.space import Record, Signs, Space


class HalfDensityRun(SpectralRun):
    def __init__(
        self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None, origin: Origin | None
    ) -> None:
        super().__init__(plan, monitor, checkpoint, origin)
        self._functions = FunctionTransport(plan, self.resolution, self.generator_on, monitor)
        if checkpoint:
            self.squares = SumOfSquares(**checkpoint.record["squares"])
            state = self._resumed(checkpoint)
            if "functions" in checkpoint.record:
                stored = self._stored(checkpoint, "functions")
                self._functions.resume(stored, checkpoint.record["returning"])
        elif origin:
            state = self._taken_over(origin)
            self.squares = SumOfSquares(**origin.record["squares"])
            if self.problem.initial.run and self.solver.tolerance:
                bound = self.squares.error_bound(state)
                if bound > self.solver.tolerance:
                    log.warning(
                        f"solver.tolerance cannot be met: initial.run hands on {bound:.2g}."
                    )
        else:
            state = self._projected(monitor.poll)
        goal, self._single = self._goal(), False
        self.evolution = Evolution(
            state,
            self._rounding_generator,
            transport([HALF_DENSITY] * len(state.rows), monitor.poll, bounded=True),
            self._time_tolerance(self._time_error(goal)),
            monitor,
            self._refinement(goal, state, checkpoint),
        )

    def describe(self) -> str:
        view = self.evolution.generator.nodal_view()
        words = super().describe()
        if view is not None and view.generator is not self.evolution.generator:
            words = f"{self.problem.domain.in_words(self.state.space.modes)}, by the nodal form"
        if self._single:
            return f"{words}, in single precision while that suffices"
        return f"{words}, in double precision"

    @property
    def signs(self) -> Signs:
        return self.squares.signs

    def error_bound(self) -> float:
        return self.squares.error_bound(self.state)

    def frame(self, request: Request) -> dict[str, Any]:
        functions, bounds = list[Block](), np.zeros(0)
        numbers = {"mass": self.squares.mass(self.state), "error_bound": self.error_bound()}
        if self.pullback:
            functions, bounds = self.pullback.at(self.time)
        elif self.problem.functions:
            images, bounds = self._functions.at(self.evolution)
            functions = self._on_points(images.space, images.rows)
        for name, bound in zip(self.problem.functions, bounds.tolist(), strict=True):
            numbers[dataset_name("bound_function", name)] = bound
        return self._frame(request, functions, numbers)

    def save(self) -> tuple[Record, dict[str, Block]]:
        record, blocks = self._saved(functions=self._functions.state)
        record |= {"squares": asdict(self.squares), "returning": self._functions.returning}
        return record, blocks

    def _projected(self, poll: Poll) -> State:
        roots, size, _ = planned_start(self.plan)
        self.squares = SumOfSquares.of(roots, size)
        space, rows, errors = self.resolution.start(roots, self._goal(), poll)
        self.unseen = np.max([root.unseen(space.cutoff) for root in roots], axis=0).tolist()
        self.squares = SumOfSquares.of(roots, size)  # A finer sampling knows the norms better.
        return State.projected(space, rows, errors, self.problem.start)

    def _rounding_generator(self, space: Space) -> Generator:
        """Return a generator that may work in single precision, if the run's goal is loose."""
        generator = self.generator_on(space)
        self._single = self._allow_rounding(
            generator, float(self.squares.sensitivities @ self.squares.norms)
        )
        return generator

    def _goal(self) -> Goal | None:
        if not self.solver.grows:
            return None
        problem = self.problem
        return Goal(self.solver.target, self.squares.sensitivities, problem.start, problem.end)

    def _time_error(self, goal: Goal | None) -> float:
        solver = self.solver
        if goal is None:
            return solver.time_error()
        share = TIME_SHARE * goal.tolerance / float(goal.sensitivities @ self.squares.norms)
        if solver.tolerance and not (solver.estimates or self.plan.velocity.steady):
            return solver.time_error(share)
        if solver.accuracy:
            return solver.time_error(min(share, TIME_SHARE * solver.accuracy))
        # Tails and estimates are about marginals, which are far more accurate than the goal.
        return min(solver.time_error(), share)
