"""Values at points, from trajectories that are followed back to the start."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from parhalf.arrays import Real
from parhalf.evaluation.program import PointField
from parhalf.outputs.estimated import Estimated
from parhalf.parallel.team import Team
from parhalf.problem.domain import Domain
from parhalf.problem.fields import Field
from parhalf.trajectories.engine import TIGHTEST, Bundle, Effort, Engine
from parhalf.trajectories.start import InitialSampler

_CHUNK = 1 << 13  # Points for one task.
_FINER = 30.0  # The tolerance of a value over that of its check.
_SAFETY = 1.3  # On the gap to that check, which has an error of its own.
_SHARE = 0.5  # Of an accuracy, what a point's gap may be.
_ROUNDING = 1e-10  # Of the box. Feet this close that differ in value lie on either side of a jump.

Value = Callable[[Bundle, Effort], Real]  # From the feet of some points.


@dataclass(eq=False)
class Backward:
    """The solution at one time, at any points. Its `label` tells it from a run's others.

    If it `needs_all` its trajectories, one that is lost makes the error infinite.
    """

    engine: Engine
    start: float
    time: float
    value: Value
    label: str
    needs_all: bool = False

    @staticmethod
    def of_density(engine: Engine, sampler: InitialSampler, time: float) -> Backward:
        """Nothing comes from a pole, from infinity or through an absorbing end."""

        def value(feet: Bundle, effort: Effort) -> Real:
            initial = sampler.density(feet.points, sampler.time, effort.many)
            # Past an open end a start need not have a value, and has no mass where it has none.
            comes = (initial != 0) & ~np.isnan(initial) & ~feet.lost & (feet.exits < 0)
            with np.errstate(all="ignore"):
                root = np.exp((feet.log_volume - feet.log_mass) / 2)  # The whole may overflow.
                return np.where(comes, initial * root * root, 0.0)

        return Backward(engine, sampler.time, time, value, "density")

    @staticmethod
    def of_function(engine: Engine, field: Field, start: float, time: float) -> Backward:
        """A function is constant along a trajectory. It is NaN where that is lost."""
        function = PointField.of(field)

        def value(feet: Bundle, effort: Effort) -> Real:
            return np.where(feet.lost, np.nan, function(feet.points, start))

        return Backward(engine, start, time, value, field.key)

    def __call__(self, points: Real, effort: Effort) -> Real:
        return self.value(self.engine.move(points, self.time, self.start, effort), effort)

    def refined(self, points: Real, accuracy: float, team: Team, many: bool = True) -> Estimated:
        """Return the values, each followed more closely until a check agrees. Collective."""
        effort = Effort(max(1e-3 * accuracy, _FINER * TIGHTEST), many)
        doubtful, gaps = np.arange(points.shape[1]), np.zeros(points.shape[1])
        rough = self._with_feet(points, effort, team)
        values, floor = rough[0].copy(), 1e-15 + 10 * self.engine.rounding
        while True:
            if self.needs_all and np.isnan(rough[1]).any():
                return Estimated(values, np.array(math.inf), np.abs(np.nan_to_num(values)).max())
            effort = effort.finer(_FINER)
            check = self._with_feet(points[:, doubtful], effort, team)
            values[doubtful] = rough[0]
            gaps[doubtful] = np.nan_to_num(np.abs(check[0] - rough[0]))
            scale = np.abs(np.nan_to_num(values)).max()
            # Two values can also agree by chance, or because both have missed a narrow start.
            apart = np.nan_to_num(np.abs(check[1:] - rough[1:])).max(axis=0)
            again = gaps[doubtful] > _SHARE * accuracy * scale
            again |= apart > math.sqrt(accuracy) / 10
            if effort.tolerance <= TIGHTEST or not again.any():
                gaps[doubtful[again & (apart < _ROUNDING) & (gaps[doubtful] > 1e-3 * scale)]] = 0.0
                # Between close snapshots both take the same steps, and so have the same error.
                if self.engine.velocity.knots:
                    floor += effort.tolerance
                return Estimated(values, _SAFETY * gaps.max() + floor * scale, scale)
            doubtful, rough = doubtful[again], check[:, again]

    def on_lattice(
        self, counts: Sequence[int], accuracy: float, team: Team, many: bool = True
    ) -> Estimated:
        """Return the refined values at the output points, in their shape. Collective."""
        points = lattice_points(self.engine.domain, counts, range(len(counts)))
        found = self.refined(points, accuracy, team, many)
        return replace(found, value=found.value.reshape(counts))

    def _with_feet(self, points: Real, effort: Effort, team: Team) -> Real:
        """Return a row of values, and then the feet's coordinates over their ranges."""
        engine = self.engine
        ranges = np.ones(3) if engine.coordinates > len(points) else np.array(engine.domain.lengths)

        def work(part: slice) -> Real:
            feet = engine.move(points[:, part], self.time, self.start, effort)
            return np.vstack(
                [self.value(feet, effort), feet.state[: len(ranges)] / ranges[:, None]]
            )

        # Each task passes through all the snapshots of a stored field, so there are few of those.
        tasks = team.size if engine.slope.has_splines and engine.slope.compilable else 16
        chunk = min(max(-(-points.shape[1] // tasks), 512), _CHUNK)
        key = self.label, self.time, effort, points
        return team.map(work, points.shape[1], chunk, 1 + len(ranges), key)


def lattice_points(domain: Domain, counts: Sequence[int], axes: Sequence[int]) -> Real:
    """Return the output points along some axes, as (axis, point). The other rows are zero."""
    lines = [
        axis.lattice(counts[j]) if j in axes else np.zeros(1) for j, axis in enumerate(domain.axes)
    ]
    return np.array(np.meshgrid(*lines, indexing="ij")).reshape(domain.dim, -1)
