"""With diffusion or another term, the root's equation is not unitary, so the density is evolved.

The exact equation contracts L1, so the error is at most the initial one plus the integral of the
residual's L1 norm. Setting a negative part to zero, and scaling back to the mass, never raises it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from parhalf.adapt.goal import TIME_SHARE, Goal
from parhalf.integrate.density_steps import DensitySteps
from parhalf.integrate.state import State
from parhalf.integrate.step import Integrator
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.messages import log
from parhalf.methods.method import Plan
from parhalf.methods.solution import Monitor
from parhalf.methods.spectral.evolution import Evolution
from parhalf.methods.spectral.run import Origin, SpectralRun
from parhalf.methods.spectral.scalar import scalar_outputs
from parhalf.methods.spectral.squares import SumOfSquares
from parhalf.methods.spectral.start import planned_start
from parhalf.outputs.request import Request
from parhalf.parallel.block import Block
from parhalf.parallel.world import together
from parhalf.problem.domain import Domain
from parhalf.problem.ends import Open, Wall
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.spaces.discretisation import Discretisation
from parhalf.spaces.generator import Generator
from parhalf.spaces.space import Grid, Record, Space
from parhalf.spaces.terms import DensityEquation, term_operators
from parhalf.trajectories.outflow import WRAPS, box_for_diffusion

_FAINT = 1e-7  # Of a marginal's peak: what may lie at an open end, unless a tolerance allows more.
_BINOMIAL = np.array([1, 4, 6, 4, 1])


class DensityRun(SpectralRun):
    """`size` is the density's L1 norm at the start, and `signed` says that it has both signs.

    As the Galerkin method, it neither clips nor bounds.
    """

    def __init__(
        self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None, origin: Origin | None
    ) -> None:
        super().__init__(plan, monitor, checkpoint, origin)
        self._bounded, self._monitor = plan.method.has_bound, monitor
        self._ends_reached: set[str] = set()
        self._terms = term_operators(self.problem, self.discretisation)
        if earlier := checkpoint or origin:
            state = self._resumed(checkpoint) if checkpoint else self._taken_over(earlier)
            self.size, self.signed = earlier.record["diffusing"]
        else:
            state = self._projected()
        begun = earlier and state.residence != 0
        self._first_mass = (
            earlier.record.get("first_mass", math.nan)
            if earlier and begun
            else state.space.integral(state.rows[0])
        )
        goal = self._goal()
        self.evolution = Evolution(
            state,
            self._rounding_generator,
            self._integrator_for,
            self._time_tolerance(self.solver.time_error(TIME_SHARE * self.solver.target)),
            replace(monitor, observe=self._observe),
            self._refinement(goal, state, checkpoint),
        )

    def error_bound(self) -> float | None:
        return self._sensitivity * float(self.state.errors[0]) if self._bounded else None

    def frame(self, request: Request) -> dict[str, Any]:
        self._look_at_the_ends()
        mass, bound = self.state.space.integral(self.state.rows[0]), self.error_bound()
        numbers = scalar_outputs(self.state.space, self.state.rows[0], self.problem, request)
        numbers["mass"] = mass
        if self.problem.loses_mass:
            massless = abs(self._first_mass) < 1e-12 * self.size
            numbers["residence_time"] = (
                math.nan if massless else self.state.residence / self._first_mass
            )
        if bound is None:
            return self._frame(request, [], numbers)
        frame, shares = self._frame(request, [], numbers | {"error_bound": bound}), [0.0]
        if not self.signed:
            domain = self.problem.domain
            for name, kept in request.marginals.items():
                frame[name], share = clipped(frame[name], domain, kept, mass, self.comm)
                shares.append(share)
            for name in request.samples:
                frame[name] = frame[name].clip(0)
        return frame | {"clipped": max(shares)}

    @property
    def has_both_signs(self) -> bool:
        return bool(self.signed)

    def save(self) -> tuple[Record, dict[str, Block]]:
        record, blocks = self._saved()
        return record | {
            "diffusing": [self.size, self.signed],
            "first_mass": self._first_mass,
        }, blocks

    @property
    def _sensitivity(self) -> float:
        return math.sqrt(self.problem.domain.volume) / float(self.size)

    def l1_norm(self) -> float:
        return float(self.size)

    def _rounding_generator(self, space: Space) -> Generator:
        generator = self.generator_on(space)
        if self.problem.steady and self._bounded:
            self._allow_rounding(generator, 1.0)
        return generator

    def _integrator_for(self, generator: Generator) -> Integrator:
        equation = DensityEquation(self.problem, generator, self._terms)
        return DensitySteps(equation, self.size, self._monitor.poll, self._bounded)

    def _goal(self, fields: int = 1) -> Goal | None:
        if not self.solver.grows:
            return None
        problem, sensitivities = self.problem, np.full(fields, self._sensitivity)
        # A density that starts with a flux through a wall grows a layer there from no width.
        rough = bool(problem.domain.having(Wall))
        return Goal(self.solver.target, sensitivities, problem.start, problem.end, rough)

    def _projected(self) -> State:
        start = self.problem.start
        roots, self.size, summands = planned_start(self.plan)
        self.signed = any(root.sign < 0 for root in roots)
        goal = self._goal(len(summands))
        space, rows, errors = self.resolution.start(summands, goal, self._monitor.poll)
        self.unseen = (np.max([one.unseen(space.cutoff) for one in summands], axis=0) / 2).tolist()
        outside = sum(root.outside**2 for root in roots) / math.sqrt(space.volume)
        error = np.array([errors.sum() + outside])
        return State.projected(space, rows.sum(axis=0, keepdims=True), error, start)

    def _observe(self) -> None:
        self._look_at_the_ends()
        self._monitor.observe()

    def _look_at_the_ends(self) -> None:
        """Warn once for each open end that the density reaches. Ripples at the end do not count."""
        state, solver, outputs = self.state, self.solver, self.discretisation.outputs
        faint = (
            max((solver.tolerance or solver.tail or 0.0) / 100, 1e-13) if solver.grows else _FAINT
        )
        if not self.problem.term(Diffusion):
            return  # The plan has looked ahead.
        for j in self.problem.domain.having(Open):
            axis, points = self.problem.domain.axes[j], [n + 1 for n in state.space.modes]
            line = outputs.marginal(state.space, state.rows, None, [j], points).gathered(self.comm)
            if len(line) < 12 or abs(line[0]) <= faint * np.abs(line).max():
                continue
            # The two ends are one point of the interpolant, so the larger tail tells which it is.
            tails = np.array([line[1:6], line[-2:-7:-1]])
            smooth, ripple = (
                np.abs(tails @ (_BINOMIAL * signs)) for signs in (1, [1, -1, 1, -1, 1])
            )
            side = int(smooth.argmax())
            if (
                smooth[side] > 2 * ripple[side]
                and (place := axis.place(side * axis.length)) not in self._ends_reached
            ):
                self._ends_reached.add(place)
                with together(self.comm):
                    remedy = box_for_diffusion(self.problem)
                log.warning(
                    f"the density reaches the open end {place} by t = {state.time:.6g}. "
                    f"{WRAPS} {remedy}"
                )


def clipped(
    marginal: Block, domain: Domain, kept: Sequence[int], mass: float, comm: MPI.Intracomm
) -> tuple[Block, float]:
    """Return a marginal without its negative part, and that part's share. Collective."""
    negative = np.maximum(-marginal.data, 0.0)
    for cells, index in zip(
        domain.cells(kept, marginal.shape), marginal.box.indices(), strict=True
    ):
        negative = negative * cells[index]
    share = comm.allreduce(float(negative.sum())) / (abs(mass) or 1.0)
    return replace(marginal, data=np.maximum(marginal.data, 0.0) / (1 + share)), share


def squared(state: State, squares: SumOfSquares, discretisation: Discretisation) -> State:
    """Return roots on a grid as their density on that grid, with its error. Collective."""
    space = state.space
    assert isinstance(space, Grid)
    wide = space.with_cutoff([2 * k for k in space.cutoff])
    density = wide.zeros(1)
    for sign, root in zip(squares.signs, wide.adopt(space, state.rows)[0], strict=True):
        density[0] += sign * discretisation.square(wide, root)
    error = squares.error_bound(state) * squares.size / math.sqrt(space.volume)
    return State.projected(wide, density, np.array([error]), state.time).on(space)
