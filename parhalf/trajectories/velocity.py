"""A velocity as trajectories need it: with its breaks and its walls, and no spectrum."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from parhalf.arrays import Real
from parhalf.formulas.formula import Formula
from parhalf.problem.domain import Domain
from parhalf.problem.fields import Analytic
from parhalf.problem.problem import Problem
from parhalf.problem.sphere import SphereDomain
from parhalf.problem.terms.advection import Advection
from parhalf.sampling.envelope import Envelope, scattered
from parhalf.sampling.timeline import with_events
from parhalf.spaces import kinds
from parhalf.spaces.velocity import ApplyCost, VelocityField


def at_rest(domain: Domain) -> Advection:
    return Advection((Analytic("velocity", Formula((0.0,)), domain, steady=True),) * domain.dim)


def for_trajectories(problem: Problem, surveyed: bool = False) -> VelocityField:
    """Return a problem's velocity. A formula in a box may have poles, which a survey refuses."""
    formulas = [field for field in problem.velocity if isinstance(field, Analytic)]
    sphere = isinstance(problem.domain, SphereDomain)
    if sphere or len(formulas) < len(problem.velocity) or surveyed:
        return kinds.velocity(problem, None)

    def study(time: float, sizes: Sequence[float]) -> list[_Unsurveyed]:
        return [_Unsurveyed(f, time, size) for f, size in zip(formulas, sizes, strict=True)]

    start, end = problem.start, problem.end
    others = [field for term in problem.further_terms for field in term.fields]
    breaks = with_events(problem.breaks, others, start, end)
    return _PlainVelocity(formulas, start, end, breaks, study, problem.slip_walls)


class _Unsurveyed:
    """A `StudiedField` with an empty envelope."""

    knots: tuple[float, ...] = ()

    def __init__(self, field: Analytic, time: float, size: float) -> None:
        self.field, self.envelope = field, Envelope((np.zeros(1),) * field.domain.dim)
        self.size = size or float(np.abs(field(list(scattered(1024, field.lengths)), time)).max())
        self.largest = self.size or 1.0

    def at(self, points: Iterable[Real], time: float) -> Real:
        return self.field(list(points), time)


class _PlainVelocity(VelocityField):
    def apply_cost(self, cutoff: Sequence[int]) -> ApplyCost:
        return ApplyCost("none", "no operator", 0.0, 0.0)
