"""What a run asks of a solution, whichever method has started it."""

from __future__ import annotations

import abc
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from parhalf.arrays import Real
from parhalf.outputs.estimated import Estimated
from parhalf.outputs.request import Request
from parhalf.outputs.statistics import Derived
from parhalf.parallel.block import Block
from parhalf.spaces.operator import Poll
from parhalf.spaces.space import Record

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


@dataclass(frozen=True)
class Monitor:
    """How a run looks on.

    `poll` is called often, and may raise. `observe` is called after each step, when the state is
    fit for a checkpoint. Steps on a fixed space should last about `seconds` at most.
    """

    poll: Poll = lambda: None
    observe: Callable[[], None] = lambda: None
    seconds: float = math.inf


@dataclass
class Frame:
    """The `values` of some datasets by name, and the outputs' `estimates`.

    A value is the same on every rank, or is a `Block`. If the frame stands for a `count` of times
    above 1, each array has a leading axis for those.
    """

    values: dict[str, Any] = dataclasses.field(default_factory=dict)
    estimates: dict[str, Estimated] = dataclasses.field(default_factory=dict)
    count: int = 1

    @staticmethod
    def of(outputs: Mapping[str, Estimated], **further: Any) -> Frame:
        return Frame({name: one.value for name, one in outputs.items()} | further, dict(outputs))

    def whole(self, name: str, comm: Intracomm) -> Real:
        """Return all of one value. Collective."""
        value = self.values[name]
        return value.gathered(comm) if isinstance(value, Block) else np.asarray(value)

    def with_derived(self, request: Request, comm: Intracomm) -> Frame:
        """Return the frame with a request's derived outputs. Collective."""
        values, estimates = dict(self.values), dict(self.estimates)
        for output in (one for one in request.outputs if isinstance(one, Derived)):
            inputs = {one.name: self.whole(one.name, comm) for one in output.inputs}
            with np.errstate(all="ignore"):
                values[output.name] = output.value(*inputs.values())
                if estimates:
                    known = [replace(estimates[n], value=value) for n, value in inputs.items()]
                    estimates[output.name] = output.estimated(*known)
        return Frame(values, estimates)


class HopelessError(Exception):
    """The method has proved far worse than its plan's fallback. The message says how."""


class Solution(abc.ABC):
    """A problem on its way through time. Every method is collective.

    `limited` says why no further refinement would help, once that is so. `warning` is one that
    the result should keep.
    """

    limited = ""
    warning = ""

    @property
    @abc.abstractmethod
    def time(self) -> float: ...

    @abc.abstractmethod
    def advance(self, end: float) -> None: ...

    @abc.abstractmethod
    def frame(self, request: Request) -> Frame:
        """Return the outputs at this time."""

    def has_series(self, times: Sequence[float]) -> bool:
        """Return whether it is cheaper to find the frames at the first of some times together."""
        return False

    def series(self, times: Sequence[float], request: Request) -> list[Frame]:
        """Return frames for the first of some times, or none if they miss the accuracy.

        The solution is then at the last of them.
        """
        return []

    def timeless(self, request: Request) -> Frame:
        """Return the outputs that do not depend on the time."""
        return Frame()

    def refine(self, excess: float, stalled: bool) -> bool:
        """Make the next frame that many times better without a new start, and return if it can."""
        return False

    def accept(self) -> None:  # noqa: B027
        """Forget the work on the last frame, which now stands."""

    def describe(self) -> str:
        """Return a few words on how the work is done."""
        return ""

    def error_bound(self) -> float | None:
        return None

    def save(self) -> tuple[Record, dict[str, Block]]:
        """Return what a checkpoint must hold for the solution to go on from here."""
        return {}, {}

    def memory(self) -> float | None:
        """Return the memory that it has come to need over all ranks, if that is not its plan's."""
        return None

    def go_on_from(self, earlier: Solution) -> None:  # noqa: B027
        """Take over the work of a solution of the same problem to an earlier end, if that helps."""

    def evaluator(self) -> Callable[[Real], Real] | None:
        """Return the density as a function of offsets that one rank may call alone, if it can."""
        return None

    def handed_on(self) -> Any:
        """Return its coefficients as another job's `origin`, or None if it has no basis."""
        return None

    def release(self) -> None:  # noqa: B027
        """Free what must be freed on all ranks at once. The solution stays usable."""
