"""A solution by modes that has a limit or a spectrum, besides any frames at finite times."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from parhalf.adapt.retry import until_accurate
from parhalf.arrays import Coefficients, Complex, Real
from parhalf.integrate.state import State
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.methods.method import BOUND, Plan
from parhalf.methods.solution import Frame, Monitor, Solution
from parhalf.methods.spectral.cells import marginal_of
from parhalf.methods.spectral.cost import until
from parhalf.methods.spectral.density import DensityRun
from parhalf.methods.spectral.run import InMemoryStart
from parhalf.methods.spectral.slow_modes import Level, SlowModes
from parhalf.methods.spectral.solution import SpectralSolution
from parhalf.outputs.estimated import Estimated, worst_estimate
from parhalf.outputs.request import Request
from parhalf.outputs.spectrum import Eigenmode, eigenvalue_outputs, gaps_between, phase_weight
from parhalf.parallel.block import Block
from parhalf.problem.fields import Analytic
from parhalf.problem.problem import Initial
from parhalf.spaces.space import Record

_SAFETY = 3.0  # On a gap between two grids.
_ALIKE = 1e-2  # Of the spectrum's extent: a gap within which two modes may have mixed.
_FULL = "no finer grid fits in the memory, or within solver.max_modes"


class LongRun(Solution):
    time = 0.0

    def __init__(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> None:
        problem, self._plan, self._monitor = plan.problem, plan, monitor
        self.time = checkpoint.record["time"] if checkpoint else problem.start
        self._slow, self._count = (
            SlowModes(plan, monitor, checkpoint),
            max(plan.request.eigenvalues, 1),
        )
        finite = [t for t in (problem.start, *plan.request.times, problem.end) if math.isfinite(t)]
        self._transient = None
        if problem.initial.fields or plan.job.handed_on:
            stepping = replace(monitor, observe=self._observe)
            self._transient = SpectralSolution(
                DensityRun, until(plan, finite[-1]), stepping, checkpoint
            )

    def describe(self) -> str:
        return f"to an accuracy of {self._plan.solver.accuracy:g} on {self._plan.comm.size} rank(s)"

    def advance(self, end: float) -> None:
        if self._transient and math.isfinite(end):
            self._transient.advance(end)
        self.time = end

    def frame(self, request: Request) -> Frame:
        if self._transient and math.isfinite(self.time):
            return self._transient.frame(request)
        self._slow.resolve(self._count)
        coarse, fine = map(self._limit, self._slow.levels)
        origin = replace(
            fine, record=fine.record | {"companion_coefficients": {}}, companion=coarse
        )
        problem = replace(self._plan.problem, initial=Initial(), end=fine.state.time)
        plan = replace(self._plan, job=replace(self._plan.job, problem=problem, origin=origin))
        frame, error = (
            SpectralSolution(DensityRun, plan, Monitor(), None).frame(request),
            self._slow.levels[1].error,
        )
        estimates = {n: one.worse_by(error * one.scale) for n, one in frame.estimates.items()}
        return Frame(frame.values | {BOUND.name: math.nan}, estimates)

    def timeless(self, request: Request) -> Frame:
        if not request.eigenvalues:
            return Frame()
        self._count = max(self._count, request.eigenvalues)
        self._slow.resolve(self._count)
        accuracy = self._plan.solver.accuracy or math.inf
        found = until_accurate(
            lambda: self._spectrum(request),
            lambda outputs: self._plan.comm.bcast(worst_estimate(outputs.values())),
            accuracy,
            lambda excess, _: self._finer(excess),
            [],
            unresolved=lambda: self._slow.levels[-1].tails(self._count).max() > accuracy,
        )
        return Frame.of(found)

    def refine(self, excess: float, stalled: bool) -> bool:
        return math.isinf(self.time) and self._finer(excess)

    def error_bound(self) -> float | None:
        finite = self._transient and math.isfinite(self.time)
        return self._transient.error_bound() if self._transient and finite else None

    def memory(self) -> float:
        grids = (self._plan.memory.needed(level.space.cutoff) for level in self._slow.levels)
        return max([self._transient.memory() if self._transient else 0.0, *grids])

    def save(self) -> tuple[Record, dict[str, Block]]:
        record, blocks = self._transient.save() if self._transient else ({}, {})
        more, others = self._slow.save()
        return record | more, blocks | others

    def _observe(self) -> None:
        assert self._transient is not None
        self.time = self._transient.time
        self._monitor.observe()

    def _finer(self, excess: float) -> bool:
        if not self._slow.refine(self._count, excess):
            self.limited = _FULL
        return not self.limited

    def _limit(self, level: Level) -> InMemoryStart:
        """Return a grid's first mode, with the start's mass."""
        mass, size, signed, row = 1.0, 1.0, False, self._normalised(level, 1)[0, 0]
        if self._transient and isinstance(run := self._transient.run, DensityRun):
            mass, size, signed = run.state.space.integral(run.state.rows[0]), run.size, run.signed
        errors = level.state.errors[:2].sum(keepdims=True) * abs(mass) * level.space.norm(row)
        state = State.projected(level.space, mass * row[None], errors, level.state.time)
        return InMemoryStart(state, {"diffusing": (size, signed)})

    def _spectrum(self, request: Request) -> dict[str, Estimated]:
        (coarse, fine), count, problem = self._slow.levels, request.eigenvalues, self._plan.problem
        space, values = fine.space, fine.values[:count].copy()
        extent = np.abs(fine.values).max()
        ratio = fine.state.errors[: 2 * count].sum() / (
            coarse.state.errors[: 2 * count].sum() or 1.0
        )
        factor = _SAFETY * min(ratio / max(1 - ratio, 1e-9), 1.0) if ratio else _SAFETY
        errors = factor * gaps_between(values, coarse.values) + fine.error * np.abs(values)
        if problem.keeps_mass:
            values[0], errors[0] = 0.0, 0.0
        found = eigenvalue_outputs(values, errors)
        if not request.of(Eigenmode):
            return found
        modes = self._normalised(fine, count)
        theirs = space.adopt(coarse.space, coarse.state.rows)[0].reshape(-1, *modes.shape[1:])
        changes = []
        for mode, value in zip(modes, values, strict=True):
            distances = np.abs(value - coarse.values)
            near = theirs[distances <= distances.min() + _ALIKE * extent]
            changes.append(mode - self._projection(fine, mode, near))
        for output in request.of(Eigenmode):
            shown, gaps = (
                self._marginals(fine, np.array(each), output, request) for each in (modes, changes)
            )
            scale = np.abs(shown).max()
            error = factor * np.abs(gaps).reshape(count, -1).max(axis=1) + fine.error * scale
            found[output.name] = Estimated(shown, error, scale)
        return found

    def _marginals(
        self, level: Level, modes: Coefficients, output: Eigenmode, request: Request
    ) -> Real:
        outputs, name = self._slow.discretisation.outputs, output.marginal.name
        domain, comm = self._plan.problem.domain, self._plan.comm

        def of(part: Coefficients) -> Real:
            return marginal_of(
                outputs, domain, level.space, part[None], None, request, name
            ).gathered(comm)

        return np.array([[*map(of, mode)] for mode in modes])

    def _normalised(self, level: Level, count: int) -> Coefficients:
        """Return some modes as [mode, part], with the first of mass 1 and the rest of its norm."""
        space, domain = level.space, self._plan.problem.domain
        ramp = Analytic("a mode's phase", lambda *x: phase_weight(domain, x[:-1]), domain, True)
        weight = (
            self._slow.discretisation.sampled(space, ramp, 0.0)[0]
            if count > 1
            else space.constant(1.0)
        )
        modes = level.state.rows[: 2 * count].reshape(count, 2, *level.state.rows.shape[1:])
        phases = [complex(*(space.inner(weight, part) for part in mode)) for mode in modes]
        modes = np.array([*map(_times, np.exp(-1j * np.angle(phases)), modes)])
        return modes / (space.integral(modes[0, 0]) or 1.0)

    @staticmethod
    def _projection(level: Level, mode: Coefficients, others: Coefficients) -> Coefficients:
        """Return the complex combination of some modes that is nearest to one."""

        def inner(a: Coefficients, b: Coefficients) -> complex:
            dot = level.space.inner
            return complex(dot(a[0], b[0]) + dot(a[1], b[1]), dot(a[0], b[1]) - dot(a[1], b[0]))

        gram: Complex = np.array([[inner(a, b) for b in others] for a in others])
        weights = np.linalg.lstsq(gram, [inner(a, mode) for a in others], None)[0]
        return np.asarray(sum(map(_times, weights, others)))


def _times(factor: complex, mode: Coefficients) -> Coefficients:
    """Return a complex number times a mode, whose parts are real fields."""
    return factor.real * mode + factor.imag * np.array([-mode[1], mode[0]])
