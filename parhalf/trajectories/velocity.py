"""A velocity as trajectories need it: with its breaks and its walls, and no spectrum."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.formulas.formula import Formula
from parhalf.problem.domain import Domain
from parhalf.problem.fields import Analytic, Combined, Field, Gridded
from parhalf.problem.problem import Problem
from parhalf.problem.sphere import SphereDomain
from parhalf.problem.terms.advection import Advection
from parhalf.sampling.envelope import Envelope, scattered
from parhalf.sampling.timeline import with_events
from parhalf.spaces import kinds
from parhalf.spaces.space import expect
from parhalf.spaces.velocity import ApplyCost, VelocityField


def at_rest(domain: Domain) -> Advection:
    return Advection((Analytic("velocity", Formula((0.0,)), domain, steady=True),) * domain.dim)


def for_trajectories(problem: Problem) -> VelocityField:
    """Return a problem's velocity. A formula in a box may have poles, which a survey refuses."""
    fields, slip = problem.velocity, problem.slip_walls
    walled = any(isinstance(fields[j], Gridded) for j in slip)  # It says what crosses them.
    combined = [field for field in fields if isinstance(field, Combined)]
    if combined and (walled or any(isinstance(fields[j], Combined) for j in slip)):
        raise InputError(
            f"{combined[0].key}: a formula of files is not made tangent to a wall. Store the whole "
            'velocity in files, or give that axis a diffusivity or the domain.boundary "open".'
        )
    if not combined and (isinstance(problem.domain, SphereDomain) or walled):
        return kinds.velocity(problem, None)

    def study(time: float, sizes: Sequence[float]) -> list[_Unsurveyed]:
        return [_Unsurveyed(f, time, size) for f, size in zip(fields, sizes, strict=True)]

    start, end = problem.start, problem.end
    breaks = with_events(problem.breaks, [*combined, *problem.further_fields], start, end)
    return _PlainVelocity(fields, start, end, breaks, study, slip)


class _Unsurveyed:
    """A `StudiedField` with an empty envelope."""

    def __init__(self, field: Field, time: float, size: float) -> None:
        self.envelope, self.knots = Envelope((np.zeros(1),) * field.domain.dim), tuple[float, ...]()
        if isinstance(field, Gridded):
            grid = field.source.grid
            self.knots = () if grid.times is None else tuple(grid.times.tolist())
            size = float(np.abs(grid.read(grid.bracket(time)[0], [slice(None)] * grid.dim)).max())
        elif not size and isinstance(field, Analytic):
            size = float(np.abs(field(list(scattered(1024, field.lengths)), time)).max())
        self.field, self.size, self.largest = field, size, size or 1.0

    def at(self, points: Iterable[Real], time: float) -> Real:
        return expect(Analytic, self.field)(list(points), time)


class _PlainVelocity(VelocityField):
    def apply_cost(self, cutoff: Sequence[int]) -> ApplyCost:
        return ApplyCost("none", "no operator", 0.0, 0.0)
