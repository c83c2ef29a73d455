"""What a run asks of a method, whichever it is."""

from __future__ import annotations

from typing import Any, Protocol

from parhalf.parallel.block import Block
from parhalf.sampling.velocity import VelocityField
from parhalf.spaces.protocol import Record


class Method(Protocol):
    """Made from a case, a communicator, a monitor and perhaps a checkpoint. Collective."""

    @property
    def time(self) -> float: ...

    @property
    def velocity(self) -> VelocityField[Any]: ...

    def describe(self) -> str:
        """One line on how the work is done."""

    def advance(self, end: float) -> None: ...

    def error_bound(self) -> float | None: ...

    def frame(self) -> dict[str, Block]:
        """The result's datasets at this time, by name."""

    def save(self) -> tuple[Record, dict[str, Block]]:
        """What a checkpoint must hold for the method to go on from here."""
