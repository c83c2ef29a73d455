"""A density that diffuses. Its root's equation is not linear, so the density itself is evolved.

The exact equation contracts L1, so the error is at most the initial one plus the integral of the
residual's L1 norm. Setting a negative part to zero, and scaling back to the mass, never raises it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from mpi4py import MPI

from parhalf.errors import InputError
from parhalf.integrate.exponential_rk import Diffuser
from parhalf.integrate.petsc_types import chosen_type
from parhalf.integrate.state import State
from parhalf.integrate.step import TimeTolerance
from parhalf.integrate.stepper import Stepper
from parhalf.integrate.stored import save_states
from parhalf.io.case.case import Case
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.messages import log, quiet
from parhalf.methods.evolution import TIME_SHARE, Evolution, Monitor
from parhalf.methods.roots import initial_roots, warn_if_unseen
from parhalf.methods.spectral import InMemoryStart, Spectral
from parhalf.methods.squares import SumOfSquares
from parhalf.parallel.block import Block
from parhalf.problem.domain import Domain
from parhalf.spaces import kinds
from parhalf.spaces.protocol import DENSITY, Goal, Grid, Record
from parhalf.trajectories.outflow import WRAPS

_FAINT = 1e-7  # Of a marginal's peak: what may lie at an open end, unless a tolerance allows more.
_BINOMIAL = np.array([1, 4, 6, 4, 1])


class Diffusing(Evolution):
    """`size` is the density's L1 norm at the start."""

    def __init__(
        self, diffusivity: Sequence[float], size: float, *arguments: Any, **options: Any
    ) -> None:
        super().__init__(*arguments, **options)
        self.diffusivity, self.size = diffusivity, size

    def stepper(self) -> Stepper:
        if chosen_type() != "python":
            raise InputError("-ts_type: with flow.diffusivity only the default applies. Drop it.")
        diffuser = Diffuser(
            self.generator,
            self.diffusivity,
            self.size,
            self.accuracy,
            self._monitor.poll,
            self._bounded,
        )
        return Stepper(diffuser, self.state, self._accept, self._monitor.observe)


class DiffusionMethod(Spectral):
    """See `protocol.Method`. As the Galerkin method, it neither clips nor bounds."""

    def __init__(
        self,
        case: Case,
        comm: MPI.Intracomm,
        monitor: Monitor,
        checkpoint: Checkpoint | None,
        origin: Checkpoint | InMemoryStart | None,
    ) -> None:
        super().__init__(case, comm, monitor)
        self._bounded, self._monitor, self._met = (
            case.solver.method != "galerkin",
            monitor,
            set[str](),
        )
        if earlier := checkpoint or origin:
            state = self._stored(checkpoint) if checkpoint else self._taken_over(earlier)
            self.size, self.signed = earlier.record["diffusing"]
            self.unseen = earlier.record.get("unseen", self.unseen)
        else:
            state = self._initial_state()
        refinement, tolerance = None, case.solver.time_error()
        if goal := self._goal():
            record = checkpoint.record["refinement"] if checkpoint else {}
            refinement = self.spaces.refinement(goal, state.errors, record)
            tolerance = case.solver.time_error(TIME_SHARE * goal.tolerance)
        self.evolution = Diffusing(
            case.diffusivity,
            self.size,
            state.space.generator(self.velocity),
            state,
            [DENSITY],
            TimeTolerance(tolerance, case.start, case.end),
            replace(monitor, observe=self._observe),
            bounded=self._bounded,
            refinement=refinement,
        )

    def error_bound(self) -> float | None:
        return self._sensitivity * float(self.state.errors[0]) if self._bounded else None

    def frame(self) -> dict[str, Block]:
        self._look_at_the_ends()
        mass, bound = cast(Grid, self.state.space).integral(self.state.rows[0]), self.error_bound()
        frame = self._frame(
            None, [], {"mass": mass} | ({} if bound is None else {"error_bound": bound})
        )
        if self._bounded:
            shares = [0.0]
            for name, kept in {}.items() if self.signed else self.case.output.marginals.items():
                frame[name], share = clipped(frame[name], self.case.domain, kept, mass, self.comm)
                shares.append(share)
            frame["clipped"] = Block.on_root(max(shares), self.comm)
        return frame

    def save(self) -> tuple[Record, dict[str, Block]]:
        record, blocks = save_states(coefficients=self.state)
        record |= {"diffusing": [self.size, self.signed], "unseen": self.unseen}
        if refinement := self.evolution.refinement:
            record["refinement"] = refinement.record()
        return record, blocks

    @property
    def _sensitivity(self) -> float:
        return math.sqrt(self.case.domain.volume) / float(self.size)

    def _goal(self) -> Goal | None:
        tolerance = self.case.solver.tolerance or 2 * (self.case.solver.tail or 0.0)
        # A density that starts with a flux through a wall grows a layer there from no width.
        rough = self.case.start if self.case.domain.having("wall") else None
        sensitivities = np.array([self._sensitivity])
        return Goal(tolerance, sensitivities, self.case.end, rough) if tolerance else None

    def _size(self) -> float:
        return float(self.size)

    def _initial_state(self) -> State:
        case, comm = self.case, self.comm
        with quiet():  # What they say of roots does not apply.
            roots, self.size = initial_roots(
                replace(case, solver=replace(case.solver, signed="split")), case.cutoff, comm
            )
        warn_if_unseen((case.density or case.half_density[0]).key, roots, case.domain)
        self.signed = any(root.sign < 0 for root in roots)
        squares = [replace(root, pointwise=lambda psi, _: psi**2) for root in case.half_density]
        terms = [
            kinds.root(f, 1.0, case.start, case.cutoff, comm)
            for f in ([case.density] if case.density else squares)
        ]
        goal = self._goal()
        goal = goal and replace(goal, sensitivities=goal.sensitivities.repeat(len(terms)))
        space, rows, errors = self.spaces.start(terms, goal, self._monitor.poll)
        self.unseen = (
            np.max([t.unseen([n // 2 for n in space.modes]) for t in terms], axis=0) / 2
        ).tolist()
        outside = sum(root.outside**2 for root in roots) / math.sqrt(space.volume)
        return State.projected(
            space, rows.sum(axis=0, keepdims=True), np.array([errors.sum() + outside]), case.start
        )

    def _observe(self) -> None:
        self._look_at_the_ends()
        self._monitor.observe()

    def _look_at_the_ends(self) -> None:
        """Warn once for each open end that the density reaches. Ripples at the end do not count."""
        state, solver = self.state, self.case.solver
        faint = (
            max((solver.tolerance or solver.tail or 0.0) / 100, 1e-13) if solver.grows else _FAINT
        )
        for j in self.case.domain.having("open"):
            axis, points = self.case.domain.axes[j], [n + 1 for n in state.space.modes]
            line = state.space.marginal(state.rows, None, [j], points).gathered(self.comm)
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
                and (place := axis.place(side * axis.length)) not in self._met
            ):
                self._met.add(place)
                origin, length = axis.origin - axis.length / 2 * (not side), 1.5 * axis.length
                log.warning(
                    f"the density reaches the open end {place} by t = {state.time:.6g}. "
                    f"{WRAPS} Along "
                    f"{axis.name}, try an origin of {origin:.6g} and a length of {length:.6g}."
                )


def clipped(
    marginal: Block, domain: Domain, kept: Sequence[int], mass: float, comm: MPI.Intracomm
) -> tuple[Block, float]:
    """Without its negative part, and that part's share of the mass. Collective."""
    negative = np.maximum(-marginal.data, 0.0)
    for cells, index in zip(
        domain.cells(kept, marginal.shape), marginal.box.indices(), strict=True
    ):
        negative = negative * cells[index]
    share = comm.allreduce(float(negative.sum())) / mass
    return replace(marginal, data=np.maximum(marginal.data, 0.0) / (1 + share)), share


def squared(state: State, squares: SumOfSquares) -> State:
    """Roots on a grid as their density on that grid, with its error. Collective."""
    space = cast(Grid, state.space)
    wide = space.with_cutoff([2 * k for k in space.cutoff])
    roots = zip(squares.signs, wide.adopt(space, state.rows)[0], strict=True)
    density = np.sum([sign * wide.square(root) for sign, root in roots], axis=0, keepdims=True)
    error = squares.error_bound(state) * squares.size / math.sqrt(space.volume)
    return State.projected(wide, density, np.array([error]), state.time).on(space)
