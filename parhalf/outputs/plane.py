"""The output points on a plane through the domain, or in all of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.outputs.output import Output
from parhalf.problem import values
from parhalf.problem.domain import Domain, Kept


@dataclass(frozen=True)
class Plane:
    """`offsets` has one for each axis that is held, and None for each that is free."""

    domain: Domain
    offsets: tuple[float | None, ...]

    @staticmethod
    def read(key: str, given: Any, domain: Domain, parameters: values.Parameters) -> Plane:
        """Return the plane that a table gives, or without one the whole domain."""
        if given is None:
            return Plane(domain, (None,) * domain.dim)
        if not isinstance(given, Mapping) or not 0 < len(given) < domain.dim:
            raise InputError(
                f"{key}: it needs a value for some axes, and must leave one free. Write "
                f"{{ {domain.names[-1]} = 0.5 }}, or drop it."
            )
        held = {domain.pick(key, [name])[0]: value for name, value in given.items()}
        point = [held.get(j, axis.origin) for j, axis in enumerate(domain.shown)]
        offsets = enumerate(domain.point(key, point, parameters))
        return Plane(domain, tuple(x if j in held else None for j, x in offsets))

    def __str__(self) -> str:
        parts = zip(self.domain.axes, self.domain.shown, self.offsets, strict=True)
        return ", ".join(b.place(x * b.length / a.length) for a, b, x in parts if x is not None)

    @property
    def free(self) -> Kept:
        return tuple(j for j, x in enumerate(self.offsets) if x is None)

    def shape(self, counts: Sequence[int]) -> tuple[int, ...]:
        return tuple(counts[j] for j in self.free)

    def lines(self, counts: Sequence[int]) -> list[Real]:
        """Return the points' offsets along each axis, for those counts of output points."""
        parts = zip(self.domain.axes, self.offsets, counts, strict=True)
        return [axis.lattice(n) if x is None else np.array([x]) for axis, x, n in parts]

    def points(self, counts: Sequence[int]) -> Real:
        """Return the same as (axis, point)."""
        return np.array(np.meshgrid(*self.lines(counts), indexing="ij")).reshape(len(counts), -1)


class OnPlane(Output):
    """A field at the output points of a `plane`. Its estimate is one relative number."""

    relative = True
    plane: Plane

    def dimensions(self, domain: Domain) -> tuple[str, ...]:
        return tuple(domain.names[j] for j in self.plane.free)

    def error_dimensions(self, domain: Domain) -> tuple[str, ...]:
        return ()
