"""An estimate of each output's own error, from the difference to a coarser companion run.

If the run's error is q times the companion's, the difference gives both. The two error bounds
suggest q: it is their ratio for the full density, and a higher power of it for an integral.
"""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from parhalf.errors import InputError
from parhalf.io.case.case import Case, coarser
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.messages import quiet
from parhalf.methods.density import DiffusionMethod
from parhalf.methods.evolution import Monitor
from parhalf.methods.spectral import GalerkinMethod, HalfDensityMethod
from parhalf.parallel.block import Block
from parhalf.spaces.protocol import Record

_PREFIX = "companion_"
_SAFETY = 3.0
_INTEGRATED = 1.2  # The power of the bounds' ratio, for an output that integrates over an axis.
_BOTH_MISS = 0.6
_ALIKE = 0.97  # A ratio from which the companion tells nothing, and the bound has to stand in.


class Estimated:
    """A spectral method with its companion. See `protocol.Method`."""

    def __init__(
        self,
        kind: type[HalfDensityMethod] | type[GalerkinMethod] | type[DiffusionMethod],
        case: Case,
        comm: MPI.Intracomm,
        monitor: Monitor,
        checkpoint: Checkpoint | None,
        origin: Checkpoint | None,
    ) -> None:
        if origin and _PREFIX + "coefficients" not in origin.record:
            raise InputError(
                "solver.estimate: initial.run has no companion, so the error that it hands on is "
                "unknown. Make that run with an estimate too, or drop this one."
            )
        self.case, self.comm = case, comm
        self._run = kind(case, comm, monitor, checkpoint, origin)
        saved = (each and each.part(_PREFIX) for each in (checkpoint, origin))
        with quiet():  # It would repeat the run's notices.
            self._companion = kind(coarser(case), comm, monitor, *saved)
        self.evolution, self.velocity = self._run.evolution, self._run.velocity

    @property
    def time(self) -> float:
        return self._run.time

    def describe(self) -> str:
        return f"{self._run.describe()}, with a companion for the estimate"

    def advance(self, end: float) -> None:
        self._run.advance(end)

    def error_bound(self) -> float | None:
        return self._run.error_bound()

    def frame(self) -> dict[str, Block]:
        run, companion = self._run, self._companion
        run.evolution.generator.release()
        with quiet():
            companion.advance(run.time)
        companion.evolution.generator.release()
        frame, coarse = run.frame(), companion.frame()
        for name in [name for name in frame if name.startswith(("density_", "average_"))]:
            gap = _largest(frame[name].minus(coarse[name], self.comm), self.comm)
            if name.startswith("density_"):
                size = _largest(frame[name], self.comm) or 1.0
                whole = len(frame[name].shape) == self.case.dim
                error = self._error(gap / size, 1.0, whole)
                # A narrow feature that both runs miss from the start leaves no gap.
                ours, theirs = run.unseen[not whole], companion.unseen[not whole]
                error = max(error, ours) if ours > _BOTH_MISS * theirs else error
            else:
                error = self._error(gap, run.scale(name), False)
                error = max(error, _SAFETY * gap)  # One number's gap can be small by chance.
                error += _largest(frame[f"aliasing_{name}"], self.comm)
            frame[f"estimate_{name}"] = Block.on_root(error, self.comm)
        for name in self.case.output.statistics:
            frame[f"estimate_{name}"] = self._of_statistic(name, frame, coarse)
        return frame

    def _of_statistic(self, name: str, frame: dict[str, Block], coarse: dict[str, Block]) -> Block:
        """Return the estimate of each entry."""
        domain = self.case.domain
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
        bound = self._run.error_bound()
        if bound is None:
            return _SAFETY * gap
        ratio = self._run.state.errors.sum() / (self._companion.state.errors.sum() or 1e-300)
        if ratio > _ALIKE:
            return max(_SAFETY * gap, scale * bound)
        # The two errors have one shape in the full density, and are unrelated in an integral.
        factor = ratio / (1 - ratio) if whole else ratio**_INTEGRATED / (1 - ratio**2) ** 0.5
        return float(_SAFETY * gap * factor)

    def save(self) -> tuple[Record, dict[str, Block]]:
        (record, blocks), (more, others) = self._run.save(), self._companion.save()
        return (
            record | {_PREFIX + name: value for name, value in more.items()},
            blocks | {_PREFIX + name: block for name, block in others.items()},
        )


def _largest(block: Block, comm: MPI.Intracomm) -> float:
    return float(comm.allreduce(np.abs(block.data).max(initial=0.0), op=max))
