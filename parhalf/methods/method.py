"""What a run asks of a method, whichever it is, and how it looks on."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from parhalf.parallel.block import Block
from parhalf.spaces.operator import Poll
from parhalf.spaces.space import Record


@dataclass(frozen=True)
class Monitor:
    """`poll` is called often, and may raise. `observe` is called after each step, when the state
    is fit for a checkpoint. Steps on a fixed space should last about `seconds` at most."""

    poll: Poll = lambda: None
    observe: Callable[[], None] = lambda: None
    seconds: float = math.inf


class Method(Protocol):
    """Carries a plan's problem through time. Every method is collective."""

    @property
    def time(self) -> float: ...

    def describe(self) -> str:
        """Return one line on how the work is done."""

    def advance(self, end: float) -> None: ...

    def error_bound(self) -> float | None: ...

    def frame(self) -> dict[str, Block]:
        """Return the result's datasets at this time, by name."""

    def save(self) -> tuple[Record, dict[str, Block]]:
        """Return what a checkpoint must hold for the method to go on from here."""
