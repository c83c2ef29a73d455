"""The periodic box and the modes kept on it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parhalf.case import values
from parhalf.case.fields import FieldReader, Real
from parhalf.case.formula import AXES
from parhalf.case.model import default_points
from parhalf.errors import InputError
from parhalf.parallel.world import world
from parhalf.spaces.fields.series import Complex
from parhalf.spaces.torus.cost import state_bytes
from parhalf.spaces.torus.marginal import marginal
from parhalf.spaces.torus.memory import node_bytes
from parhalf.spaces.torus.mode_box import ModeBox

FieldLike = str | float | Callable[..., Any] | Mapping[str, Any]
Points = int | Sequence[int] | None


class Torus:
    """A periodic box that starts at 0, with `modes[j]` Fourier modes along axis j.

    The longer of `modes` and `length` fixes the dimension. `parameters` are constants for the
    formulas of everything on this torus. Under `mpirun` every rank must make every call of the API.
    """

    def __init__(
        self,
        modes: int | Sequence[int],
        length: float | str | Sequence[float | str] = 1.0,
        *,
        parameters: Mapping[str, float | str] | None = None,
    ) -> None:
        dim = max(len(values.as_list(modes)), len(values.as_list(length)))
        if not 1 <= dim <= 3:
            raise InputError(f"modes: {dim} dimensions. Give a count for each of 1, 2 or 3 axes.")
        named = values.parameters(parameters or {})
        self.modes = values.modes("modes", modes, dim, named)
        self.length = values.lengths("length", length, dim, named)
        cutoff, comm = [count // 2 for count in self.modes], world()
        if 5 * state_bytes(cutoff) > comm.size * comm.allreduce(node_bytes(1), op=min):
            raise InputError("modes: too many for this memory. Use fewer, or more nodes.")
        self._space = ModeBox(cutoff, self.length, comm)
        self._read = FieldReader(self.length, named)

    def __repr__(self) -> str:
        return f"Torus(modes={list(self.modes)}, length={list(self.length)})"

    def _require_same(self, other: Torus) -> None:
        if (self.modes, self.length) != (other.modes, other.length):
            raise InputError(f"{self} and {other} differ. Build both objects on one torus.")

    def _marginal(
        self, rows: Complex, signs: Sequence[float] | None, axes: str | None, points: Points
    ) -> Real:
        dim = len(self.modes)
        names = AXES[:dim] if axes is None else values.axes("axes", axes, dim)
        kept = sorted(map(AXES.index, names))
        given = default_points(self.modes, len(kept)) if points is None else points
        counts = values.per_axis("points", given, dim, values.integer)
        return marginal(self._space, rows, signs, kept, counts).gathered(self._space.comm)

    def _points(self, coordinates: Sequence[ArrayLike]) -> tuple[Real, tuple[int, ...]]:
        """Coordinates as an array (axis, point), and the shape that they broadcast to."""
        if len(coordinates) != len(self.modes):
            raise InputError(f"{len(coordinates)} coordinate(s) on {self}. Give one for each axis.")
        grid = np.array(np.broadcast_arrays(*coordinates), dtype=float)
        if not np.isfinite(grid).all():
            raise InputError("a coordinate is not finite. Give points of the box.")
        return grid.reshape(len(grid), -1), grid.shape[1:]
