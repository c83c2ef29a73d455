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
from parhalf.methods.estimates import partners
from parhalf.methods.method import Monitor
from parhalf.methods.plan import Plan, make_plan
from parhalf.methods.spectral import SpectralMethod
from parhalf.parallel.block import Block
from parhalf.problem.fields import Field
from parhalf.problem.settings import dataset_name
from parhalf.sampling.envelope import StudiedField
from parhalf.spaces import kinds
from parhalf.spaces.space import Record
from parhalf.trajectories.checks import checked
from parhalf.trajectories.sums import Estimated, mean_gap

_PREFIX = "companion_"
_SAFETY = 3.0  # On a gap. With it, the study in docs/abc-study.md found few estimates too low.
_INTEGRATED = 1.2  # The power of the bounds' ratio, for an output that integrates over an axis.
# A run that misses this share of what its companion misses has not begun to converge.
_BOTH_MISS = 0.6
_ALIKE = 0.97  # A ratio from which the companion tells nothing, and the bound has to stand in.


class WithCompanion:
    """A `Method`: a spectral one, with its companion."""

    def __init__(
        self,
        kind: type[SpectralMethod],
        plan: Plan,
        monitor: Monitor,
        checkpoint: Checkpoint | None,
        origin: Checkpoint | None,
    ) -> None:
        self.run = kind(plan, monitor, checkpoint, origin)
        self.plan, self.comm = plan, self.run.comm
        self._studied: dict[str, list[StudiedField]] = {}
        # From a state with no companion, both start alike, and its error is added to their gaps.
        self._inherited: float = checkpoint.record.get("inherited", 0.0) if checkpoint else 0.0
        if (earlier := checkpoint or origin) and _PREFIX + "coefficients" not in earlier.record:
            self._inherited = earlier.record.get("measured_error") or self.run.error_bound() or 0.0
            saved = [checkpoint, origin]
        else:
            saved = [each and each.part(_PREFIX) for each in (checkpoint, origin)]
        with quiet():  # It would repeat the run's notices.
            self._companion = kind(_coarser(plan), monitor, *saved)

    @property
    def time(self) -> float:
        return self.run.time

    def describe(self) -> str:
        return f"{self.run.describe()}, with a companion for the estimate"

    def advance(self, end: float) -> None:
        self.run.advance(end)

    def error_bound(self) -> float | None:
        return self.run.error_bound()

    def frame(self) -> dict[str, Block]:
        run, companion = self.run, self._companion
        run.evolution.generator.release()
        with quiet():
            companion.advance(run.time)
        companion.evolution.generator.release()
        frame, coarse = run.frame(), companion.frame()
        for name in self.plan.output.marginals:
            size = _largest(frame[name], self.comm) or 1.0
            gap = _largest(frame[name].minus(coarse[name], self.comm), self.comm) / size
            whole = len(frame[name].shape) == self.plan.problem.domain.dim
            error = self._error(gap, 1.0, whole)
            # A narrow feature that both runs miss from the start leaves no gap.
            ours, theirs = run.unseen[not whole], companion.unseen[not whole]
            error = max(error, ours) if ours > _BOTH_MISS * theirs else error
            frame[f"estimate_{name}"] = Block.on_root(error + self._inherited, self.comm)
        averages = [dataset_name("average", name) for name in self.plan.output.averages]
        numbers = {}
        for name, scale in self._scales(frame, averages).items():
            value, other = (each[name].gathered(self.comm) for each in (frame, coarse))
            gaps = (
                mean_gap(run.problem.domain, value, other) if name == "mean" else abs(value - other)
            )
            errors = _SAFETY * gaps + 1e-15 * scale  # One number's gap can be small by chance.
            if name in averages:
                errors = np.maximum(errors, self._error(float(gaps), run.scale(name), False))
            if f"aliasing_{name}" in frame:
                errors = errors + _largest(frame[f"aliasing_{name}"], self.comm)
            numbers[name] = Estimated(value, errors + self._inherited * scale, scale)
        # Its state may dip below zero, so only what holds for either sign is checked.
        for name, number in checked(
            numbers, run.problem.domain, self.plan.output, run.time, signed=True
        ).items():
            frame |= partners(name, number, self.comm)
        return frame

    def _scales(self, frame: dict[str, Block], averages: list[str]) -> dict[str, Real]:
        """Return what each number's error is measured against."""
        run, statistics = self.run, self.plan.output.statistics
        space, rows, outputs = run.state.space, run.state.rows, run.discretisation.outputs
        scales = {"mass": np.array(run.l1_norm()), "entropy": np.ones(())}
        for name, field in zip(averages, self.plan.output.averages.values(), strict=True):
            # By Hoelder's inequality the integral of |f| rho is at least this, which stays smooth.
            second, fourth = (
                abs(outputs.average(space, rows, run.signs, power, run.time)[0])
                for power in self._powers(name, field)
            )
            least = math.sqrt(second**3 / fourth) if fourth else 0.0
            scales[name] = np.maximum(least, np.abs(frame[name].gathered(self.comm)))
        if {"mean", "covariance"} & {*statistics}:
            moments = outputs.statistics(space, rows, run.signs, ["covariance"])
            scales["mean"] = np.sqrt(np.abs(np.diag(moments["covariance"])))
            scales["covariance"] = np.outer(scales["mean"], scales["mean"])
        if "mix_norm" in frame:
            scales["mix_norm"] = frame["mix_norm"].gathered(self.comm)
        return {name: scale for name, scale in scales.items() if name in frame}

    def _powers(self, name: str, field: Field) -> list[StudiedField]:
        if name not in self._studied:
            powers = (replace(field, pointwise=lambda v, _, n=n: v**n) for n in (2, 4))  # type: ignore[misc]
            self._studied[name] = [
                kinds.study(f, self.comm, self.plan.problem.start) for f in powers
            ]
        return self._studied[name]

    def _error(self, gap: float, scale: float, whole: bool) -> float:
        """From the gap to the companion, for an output that the bound holds to `scale` times it."""
        bound = self.run.error_bound()
        if bound is None:
            return _SAFETY * gap
        ratio = self.run.state.errors.sum() / (self._companion.state.errors.sum() or 1e-300)
        if ratio > _ALIKE:
            return max(_SAFETY * gap, scale * bound)
        # The two errors have one shape in the full density, and are unrelated in an integral.
        factor = ratio / (1 - ratio) if whole else ratio**_INTEGRATED / (1 - ratio**2) ** 0.5
        return float(_SAFETY * gap * factor)

    def save(self) -> tuple[Record, dict[str, Block]]:
        (record, blocks), (more, others) = self.run.save(), self._companion.save()
        return (
            record | {"inherited": self._inherited} | {_PREFIX + n: v for n, v in more.items()},
            blocks | {_PREFIX + name: block for name, block in others.items()},
        )


def _coarser(plan: Plan) -> Plan:
    """Return the companion's plan: under half of the work, and no functions."""
    problem, solver = plan.problem, plan.solver

    def fewer(modes: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(2 * (count // 2 * 3 // 4) + 1 for count in modes)

    def looser(error: float | None) -> float | None:
        # Modes go as the logarithm of a small error.
        return error and max(min(4 * error, error**0.4), error**0.75)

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
    return make_plan(replace(problem, functions={}), solver, plan.output, plan.comm)


def _largest(block: Block, comm: MPI.Intracomm) -> float:
    return float(comm.allreduce(np.abs(block.data).max(initial=0.0), op=max))
