"""An estimate of each output's own error, from the difference to a coarser companion run.

If the run's error is q times the companion's, the difference gives both. The two error bounds
suggest q: it is their ratio for the full density, and a higher power of it for an integral.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from parhalf.arrays import Real
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.messages import quiet
from parhalf.methods.method import Plan
from parhalf.methods.solution import Frame, Monitor
from parhalf.methods.spectral.run import InMemoryStart, Origin, SpectralRun
from parhalf.outputs.checks import checked
from parhalf.outputs.estimated import Estimated, mean_gap
from parhalf.outputs.fields import NODAL_PLANE, Slice, Values
from parhalf.outputs.mixing import Dissipation, OfAScalar, PowerSpectrum
from parhalf.outputs.request import Request
from parhalf.parallel.block import Block
from parhalf.problem.fields import Field
from parhalf.sampling.envelope import StudiedField
from parhalf.spaces import kinds
from parhalf.spaces.space import Record

_PREFIX = "companion_"
_SAFETY = 3.0  # On a gap. With it, the study in docs/abc-study.md found few estimates too low.
_INTEGRATED = 1.2  # The power of the bounds' ratio, for an output that integrates over an axis.
# A run that misses this share of what its companion misses has not begun to converge.
_BOTH_MISS = 0.6
_AGAINST_THEMSELVES = {"mix_norm", "residence_time"}
_ALIKE = 0.97  # A ratio from which the companion tells nothing, and the bound has to stand in.


class Companion:
    """The companion of one `run`, from that run's own checkpoint and origin. Collective."""

    def __init__(
        self,
        run: SpectralRun,
        monitor: Monitor,
        checkpoint: Checkpoint | None,
        origin: Origin | None,
    ) -> None:
        self.run, self.comm = run, run.comm
        self._studied: dict[int, list[StudiedField]] = {}
        # From a state with no companion, both start alike, and its error is added to their gaps.
        earlier = checkpoint or origin
        self._inherited: float = earlier.record.get("inherited", 0.0) if earlier else 0.0
        if earlier and _PREFIX + "coefficients" not in earlier.record:
            self._inherited = earlier.record.get("measured_error") or self.run.error_bound() or 0.0
        else:
            checkpoint = checkpoint.part(_PREFIX) if checkpoint else None
            origin = origin.part(_PREFIX) if origin else None
        with quiet():  # It would repeat the run's notices.
            self._coarse = type(run)(_coarser(run.plan), monitor, checkpoint, origin)

    def handed_on(self) -> InMemoryStart:
        self.catch_up()
        return InMemoryStart(self._coarse.state, self._coarse.save()[0])

    def catch_up(self) -> None:
        """Advance to the run's time. The two take turns with their work arrays."""
        self.run.evolution.generator.release()
        with quiet():
            self._coarse.evolution.advance(self.run.time)
        self._coarse.evolution.generator.release()

    def estimates(self, frame: Frame, request: Request) -> dict[str, Estimated]:
        """Return the errors of the density's outputs in one of the run's frames."""
        run, coarse, domain = self.run, self._coarse.frame(request), self.run.problem.domain
        fields, numbers = {}, {}
        for name, kept in request.marginals.items():
            size = _largest(frame.values[name], self.comm) or 1.0
            gap = _largest(frame.values[name].minus(coarse[name], self.comm), self.comm) / size
            whole = len(kept) == domain.dim
            error = self._error(gap, 1.0, whole)
            # A narrow feature that both runs miss from the start leaves no gap.
            ours, theirs = run.unseen[not whole], self._coarse.unseen[not whole]
            error = max(error, ours) if ours > _BOTH_MISS * theirs else error
            fields[name] = Estimated(np.zeros(()), np.array(error + self._inherited), np.ones(()))
        for name, scale in self._scales(frame, request).items():
            value, other = np.asarray(frame.values[name]), np.asarray(coarse[name])
            gaps = mean_gap(domain, value, other) if name == "mean" else np.abs(value - other)
            errors = _SAFETY * gaps + 1e-15 * scale  # One number's gap can be small by chance.
            if name in request.samples:  # Both runs may have clipped a faint value to zero.
                errors = errors + 1e-15 * run.l1_norm() / domain.volume
            if name in request.averages:
                bound = run.scale(request.averages[name])
                errors = np.maximum(errors, self._error(float(gaps), bound, False))
            errors = errors + np.abs(frame.values.get(f"aliasing_{name}", 0.0)).max()
            numbers[name] = Estimated(value, errors + self._inherited * scale, scale)
        # Its state may dip below zero, so only what holds for either sign is checked.
        return fields | checked(numbers, domain, request, run.time, signed=True)

    def _scales(self, frame: Frame, request: Request) -> dict[str, Real]:
        """Return what each number's error is measured against."""
        run, values = self.run, frame.values
        space, rows, outputs = run.state.space, run.state.rows, run.discretisation.outputs
        scales = {"mass": np.array(run.l1_norm()), "entropy": np.ones(())}
        for name, field in request.averages.items():
            # By Hoelder's inequality the integral of |f| rho is at least this, which stays smooth.
            second, fourth = (
                abs(outputs.average(space, rows, run.signs, power, run.time)[0])
                for power in self._powers(field)
            )
            least = math.sqrt(second**3 / fourth) if fourth else 0.0
            scales[name] = np.maximum(least, np.abs(values[name]))
        if {"mean", "covariance"} & {*request.statistics}:
            moments = outputs.statistics(space, rows, run.signs, ["covariance"])
            scales["mean"] = np.sqrt(np.abs(np.diag(moments["covariance"])))
            scales["covariance"] = np.outer(scales["mean"], scales["mean"])
        for name in values.keys() & _AGAINST_THEMSELVES:
            scales[name] = np.abs(values[name]).max()
        for output in (*request.of(OfAScalar), *request.of(PowerSpectrum)):
            # A uniform density has only the variance of its round-off.
            rate = np.max(
                np.divide(run.problem.diagonal_diffusivity, np.square(run.problem.domain.lengths))
            )
            floor = (1e-10 * run.l1_norm() / space.volume) ** 2 * (
                rate if isinstance(output, Dissipation) else 1
            )
            scales[output.name] = np.maximum(np.abs(values[output.name]).max(), floor)
        level = run.l1_norm() / run.problem.domain.volume
        for one in request.of(Values):
            scales[one.name] = np.abs(values[one.name]).max(initial=level)
        for plane in request.of(Slice):
            own = np.abs(values[plane.name]).max()
            cancels = run.has_both_signs and own < 1e-12 * level
            scales[plane.name] = np.array(NODAL_PLANE * level if cancels else own)
        return {name: scale for name, scale in scales.items() if name in values}

    def _powers(self, field: Field) -> list[StudiedField]:
        if id(field) not in self._studied:
            powers = (replace(field, pointwise=lambda v, _, n=n: v**n) for n in (2, 4))  # type: ignore[misc]
            start = self.run.problem.start
            self._studied[id(field)] = [kinds.study(power, self.comm, start) for power in powers]
        return self._studied[id(field)]

    def _error(self, gap: float, scale: float, whole: bool) -> float:
        """Return an output's error from its gap. The bound holds it to `scale` times itself."""
        bound = self.run.error_bound()
        if bound is None:
            return _SAFETY * gap
        ratio = self.run.state.errors.sum() / (self._coarse.state.errors.sum() or 1e-300)
        if ratio > _ALIKE:
            return max(_SAFETY * gap, scale * bound)
        # The two errors have one shape in the full density, and are unrelated in an integral.
        factor = ratio / (1 - ratio) if whole else ratio**_INTEGRATED / (1 - ratio**2) ** 0.5
        return float(_SAFETY * gap * factor)

    def save(self) -> tuple[Record, dict[str, Block]]:
        record, blocks = self._coarse.save()
        record = {_PREFIX + name: value for name, value in record.items()}
        arrays = {_PREFIX + name: block for name, block in blocks.items()}
        return record | {"inherited": self._inherited}, arrays


def _coarser(plan: Plan) -> Plan:
    """Return the companion's plan: under half of the work, and no functions."""
    problem, solver = plan.problem, plan.solver

    def fewer(modes: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(2 * (count // 2 * 3 // 4) + 1 for count in modes)

    def looser(error: float | None) -> float | None:
        """Return four times a small error or more, since modes go as its logarithm."""
        if error is None:
            return None
        return float(np.clip(4 * error, error**0.75, error**0.4))

    solver = replace(
        solver,
        modes=fewer(solver.modes),
        tail=looser(solver.tail),
        tolerance=looser(solver.tolerance),
        max_modes=solver.max_modes and fewer(solver.max_modes),
        time_tolerance=solver.time_tolerance
        if problem.further_terms or solver.accuracy
        else solver.time_error(),
        estimate=False,
        accuracy=None,
        memory_share=0.4,
    )
    job = replace(plan.job, problem=replace(problem, functions={}), solver=solver, velocity=None)
    return plan.method.plan(job)


def _largest(block: Block, comm: MPI.Intracomm) -> float:
    return float(comm.allreduce(np.abs(block.data).max(initial=0.0), op=max))
