"""An estimate of each output's own error, from the difference to a coarser companion run.

If the run's error is q times the companion's, the difference gives both. The two error bounds
suggest q: it is their ratio for the full density, and a higher power of it for an integral.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from parhalf.errors import InputError
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.messages import quiet
from parhalf.methods.method import Monitor
from parhalf.methods.plan import Plan, make_plan
from parhalf.methods.spectral import SpectralMethod
from parhalf.parallel.block import Block
from parhalf.spaces.space import Record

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
        if origin and _PREFIX + "coefficients" not in origin.record:
            raise InputError(
                "solver.estimate: initial.run has no companion, so the error that it hands on is "
                "unknown. Make that run with an estimate too, or drop this one."
            )
        self.run = kind(plan, monitor, checkpoint, origin)
        self.plan, self.comm = plan, self.run.comm
        saved = (each and each.part(_PREFIX) for each in (checkpoint, origin))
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
        for name in [name for name in frame if name.startswith(("density_", "average_"))]:
            gap = _largest(frame[name].minus(coarse[name], self.comm), self.comm)
            if name.startswith("density_"):
                size = _largest(frame[name], self.comm) or 1.0
                whole = len(frame[name].shape) == self.plan.problem.domain.dim
                error = self._error(gap / size, 1.0, whole)
                # A narrow feature that both runs miss from the start leaves no gap.
                ours, theirs = run.unseen[not whole], companion.unseen[not whole]
                error = max(error, ours) if ours > _BOTH_MISS * theirs else error
            else:
                error = self._error(gap, run.scale(name), False)
                error = max(error, _SAFETY * gap)  # One number's gap can be small by chance.
                error += _largest(frame[f"aliasing_{name}"], self.comm)
            frame[f"estimate_{name}"] = Block.on_root(error, self.comm)
        for name in self.plan.output.statistics:
            frame[f"estimate_{name}"] = self._of_statistic(name, frame, coarse)
        return frame

    def _of_statistic(self, name: str, frame: dict[str, Block], coarse: dict[str, Block]) -> Block:
        """Return the estimate of each entry."""
        domain = self.plan.problem.domain
        gap = frame[name].gathered(self.comm) - coarse[name].gathered(self.comm)
        if name == "mean" and domain.directions == domain.names:
            periods = np.array([axis.length * axis.periodic for axis in domain.axes])
            gap = np.minimum(np.abs(gap), np.abs(periods - np.abs(gap)))
        error = _SAFETY * np.abs(gap)
        if f"aliasing_{name}" in frame:
            error = error + _largest(frame[f"aliasing_{name}"], self.comm)
        return Block.on_root(error, self.comm)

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
            record | {_PREFIX + name: value for name, value in more.items()},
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
        time_tolerance=solver.time_tolerance if problem.further_terms else solver.time_error(),
        estimate=False,
        memory_share=0.4,
    )
    return make_plan(replace(problem, functions={}), solver, plan.output, plan.comm)


def _largest(block: Block, comm: MPI.Intracomm) -> float:
    return float(comm.allreduce(np.abs(block.data).max(initial=0.0), op=max))
