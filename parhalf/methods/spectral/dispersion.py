"""The effective drift and diffusivity on a torus, by modes and with no matrix.

With rho the stationary density and J its flux, the drift U is the integral of J. The first moment
g_j of the unwrapped density solves G g_j = U_j rho - J_j + K_j d rho/dx_j, and the diffusivity is
K plus the symmetric part of the integral of X_i g_j. GMRES solves each equation G g = f in the form
(I - exp(T G)) g = -int_0^T exp(t G) f dt, whose spectrum clusters at 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from parhalf.adapt.growth import spectral_decay
from parhalf.adapt.retry import until_accurate
from parhalf.arrays import Coefficients, Real
from parhalf.integrate.faber import Propagator
from parhalf.integrate.state import State, restored, save_states
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.methods.method import Job, Plan
from parhalf.methods.solution import Frame, Monitor, Solution
from parhalf.methods.spectral.batchelor import diffusion_time
from parhalf.methods.spectral.cost import long_run_seconds
from parhalf.methods.spectral.method import Modes
from parhalf.methods.spectral.short_waves import coefficient_waves, require_room
from parhalf.methods.stateless import StatelessSolution
from parhalf.outputs.estimated import Estimated, worst_estimate
from parhalf.outputs.mixing import (
    DISPERSION,
    EffectiveDiffusivity,
    EffectiveDrift,
    dispersion_outputs,
)
from parhalf.outputs.output import Dataset
from parhalf.outputs.request import Request
from parhalf.parallel.block import Block
from parhalf.parallel.gmres import solved
from parhalf.problem.ends import Periodic
from parhalf.problem.problem import Initial
from parhalf.problem.settings import ACCURACY, Solver
from parhalf.problem.terms.advection import Advection
from parhalf.problem.terms.diffusion import Diffusion, Noise
from parhalf.spaces import kinds
from parhalf.spaces.space import Cutoff, Record, Space
from parhalf.spaces.terms import DensityEquation

_FIELDS = "moments"  # In a checkpoint.
_FIRST = 8  # The least cutoff.
_FACTORS = 1.15, 1.5  # The least and the most that an axis grows by at once.
_RESOLVED = (
    0.01  # Of a field's norm: what its highest eighth may hold, for its error to be falling.
)
_FOLDS = 0.1  # The rate at which diffusion damps the longest wave, times T.
_SAFETY = 2.0  # On the gap between two grids.
_SHARE = 0.02  # Of the accuracy, for the residual of a solve.


class DispersionByModes(Modes):
    name, family = "modes", DISPERSION
    takes = (Advection, Diffusion, Noise, Periodic, EffectiveDrift, EffectiveDiffusivity)

    def obstacles(self, job: Job) -> Iterator[str]:
        if cause := job.problem.beyond_a_basis.replace("it starts from a point", ""):
            yield f"no global basis serves, as {cause}"
        elif not (job.problem.steady and min(job.problem.diagonal_diffusivity)):
            yield '"modes" needs a steady flow and diffusion along every axis, for the long run'

    def drawback(self, job: Job) -> str:
        return super().drawback(replace(job, problem=replace(job.problem, initial=Initial())))

    def settled(self, job: Job) -> Job:
        accuracy, most = job.solver.accuracy or ACCURACY, job.solver.max_modes
        solver = Solver(method=job.solver.method, accuracy=accuracy, max_modes=most)
        return super().settled(replace(job, solver=solver))

    def start(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> Solution:
        return _Dispersion(plan, monitor, checkpoint)

    def datasets(self, plan: Plan) -> list[Dataset]:
        return []

    def seconds(self, plan: Plan, team: object) -> float:
        return long_run_seconds(plan)

    def review(self, plan: Plan) -> dict[str, str]:
        return {}


class _Dispersion(StatelessSolution):
    """The journal keeps each grid's numbers. The last grid's fields start the next one's solves."""

    def __init__(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> None:
        super().__init__(plan, monitor, checkpoint)
        self._discretisation = kinds.discretisation(plan.problem.domain, plan.comm)
        self._last: tuple[Space, Coefficients] | None = None
        if checkpoint and _FIELDS in checkpoint.record:
            loaded = self._discretisation.load(checkpoint, _FIELDS)
            state = restored(checkpoint.record[_FIELDS], *loaded)
            self._last = state.space, state.rows

    def save(self) -> tuple[Record, dict[str, Block]]:
        record, blocks = super().save()
        if self._last is None:
            return record, blocks
        more, others = save_states(**{_FIELDS: State.exact(*self._last, self.plan.problem.start)})
        return record | more, blocks | others

    def accept(self) -> None:
        super().accept()
        self._last = None

    def timeless(self, request: Request) -> Frame:
        least, self._step = coefficient_waves(self.plan, self.accuracy)
        require_room(self.plan, least)
        self._levels = [self._level(tuple(least.clip(_FIRST).tolist()))]
        while len(self._levels) < 2 or self._levels[-2][3].max() > _RESOLVED:
            if not self._refine(1e9, False):
                break
        found = until_accurate(
            self._outputs,
            self._error_of,
            self.accuracy,
            self._refine,
            [],
            unresolved=lambda: self._levels[-1][3].max() > self.accuracy,
        )
        return Frame.of(found)

    def _error_of(self, outputs: dict[str, Estimated]) -> float:
        return float(self.plan.comm.bcast(worst_estimate(outputs.values())))

    def _outputs(self) -> dict[str, Estimated]:
        coarse, fine = self._levels[-2:][0], self._levels[-1]
        unsure = 1.0 if coarse is fine or fine[3].max() > _RESOLVED else fine[5]
        return dispersion_outputs(self.plan.problem.domain, coarse[1:3], fine[1:3], _SAFETY, unsure)

    def _refine(self, excess: float, stalled: bool) -> bool:
        cutoff, _, _, tails, decays, _ = self._levels[-1]
        # The error of the finer grid is far below the gap, so a small step will show that.
        factors = np.round(1 + np.log(excess) / 4 / decays, 2) if tails.max() > _RESOLVED else 1.0
        finer = np.ceil(np.clip(factors, *_FACTORS) * np.array(cutoff)).astype(int)
        finer = np.maximum(finer * (tails > 1e-6 * tails.max()), cutoff + self._step.clip(1))
        finer = np.minimum(finer, self.plan.memory.most)
        if np.array_equal(finer, cutoff) or not self.plan.memory.allows(finer.tolist(), 1):
            self.limited = "no finer grid fits in the memory, or within solver.max_modes"
            return False
        self._levels.append(self._level(tuple(finer.tolist())))
        return True

    def _level(self, cutoff: Cutoff) -> tuple[Cutoff, Real, Real, Real, Real, float]:
        """Return a grid's cutoff, drift, diffusivity, tails, their decay, and solves' error."""
        if (found := self.team.recall("dispersion", cutoff)) is None:
            found = cutoff, *self.plan.comm.bcast(self._on_grid(cutoff))
            self.team.note(found, "dispersion", cutoff)
            self.team.pause(progressed=True)
        return found  # type: ignore[no-any-return]

    def _on_grid(self, cutoff: Cutoff) -> tuple[Real, Real, Real, Real, float]:
        problem, discretisation = self.plan.problem, self._discretisation
        space = discretisation.grid([2 * k + 1 for k in cutoff])
        generator, time = discretisation.generator(space, self.plan.velocity), problem.start
        equation, diffusivity = (
            DensityEquation(problem, generator, []),
            problem.diagonal_diffusivity,
        )
        tolerance, span = max(_SHARE * self.accuracy, 1e-13), _FOLDS * diffusion_time(problem)
        propagate, errors = Propagator(equation, time, span, 0.1 * tolerance, self.monitor.poll), []
        fields = space.adopt(*self._last)[0] if self._last else space.zeros(space.dim + 1)

        def as_field(numbers: Real) -> Coefficients:
            field = np.array(numbers).view(complex).reshape(fields[0].shape)
            space.make_real(field)
            return field

        def applied(numbers: Real) -> Real:
            field = as_field(numbers)
            propagate(field, span, image := np.empty_like(field))
            return (field - image).view(float).ravel()

        def solve(right: Coefficients, row: int, size: float) -> None:
            """Set a row to the solution with no mean. Its tolerance is against `size`."""
            right = right - space.constant(space.integral(right) / space.volume)
            if space.norm(right) > 1e-14 * size:
                loads = -propagate.integral(right, span).view(float).ravel()
                numbers, error = solved(
                    applied, loads, fields[row].view(float).ravel(), tolerance, space.comm
                )
                fields[row] = as_field(numbers)
                errors.append(error)

        speeds = [
            discretisation.multiplier(space, one, time) for one in self.plan.velocity.components
        ]
        uniform, fastest = (
            space.constant(1 / space.volume),
            max(one.largest for one in self.plan.velocity.components),
        )
        solve(-equation.change(uniform, time), 0, equation.speed(time) * space.norm(uniform))
        density = uniform + fields[0]
        carried = [speed(density[None])[0] for speed in speeds]
        drift = np.array([*map(space.integral, carried)])
        for j, kappa in enumerate(kinds.wavevector(space)):
            right = drift[j] * density - carried[j] + 2j * diffusivity[j] * kappa * density
            solve(right, j + 1, fastest * space.norm(density))
        spread = np.array([[*map(space.integral, speed(fields[1:]))] for speed in speeds])
        generator.release()
        self._last, shown = (
            (space, fields),
            fields / np.reshape([space.norm(f) or 1.0 for f in fields], (-1, *[1] * space.dim)),
        )
        tails = np.sqrt(
            [
                one[7 * (len(one) - 1) // 8 :].sum() / (one.sum() or 1.0)
                for one in space.spectra(shown)
            ]
        )
        found = np.diag(diffusivity) + (spread + spread.T) / 2
        # The parts may cancel, as they do where barriers hold the density back.
        unsure = (
            max(errors, default=1e-15) * 5 * max(np.abs(spread).max() / np.abs(found).max(), 1.0)
        )
        return drift, found, tails, spectral_decay(space, shown), unsure
