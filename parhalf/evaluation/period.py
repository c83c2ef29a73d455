"""The check of `time.period`. No MPI is needed."""

from __future__ import annotations

import math

import numpy as np

from parhalf.errors import InputError
from parhalf.evaluation.program import PointField
from parhalf.problem.features import features
from parhalf.problem.fields import stored_in
from parhalf.problem.problem import Problem
from parhalf.sampling.envelope import scattered

_TIMES, _POINTS = 24, 64
_PERIODS = 64  # Over which a coefficient is looked at, if the run has no end.
_MOST_SNAPSHOTS = 400
_ROUNDED = 100.0  # On a file's precision, which its times have too.
_MISMATCH = 1e-9  # Of a coefficient's size.


def require_its_period(problem: Problem) -> None:
    """Refuse a period that a coefficient does not have."""
    if not (period := problem.period):
        return
    start, lengths = problem.start, problem.domain.lengths
    for field in (field for field in problem.coefficients if not field.steady):
        grids = [part.source.grid for part in stored_in([field]) if not part.steady]
        span = max(
            problem.end - start if math.isfinite(problem.end) else 0,
            (2 if grids else _PERIODS) * period,
        )
        seen = features(field, start, start + span)
        points = np.hstack([scattered(_POINTS, lengths), seen.points])
        # Beside a feature, since rounding moves a jump.
        beside = np.add.outer(
            seen.times[:: len(seen.times) // _TIMES + 1], [-1e-7 * period, 1e-7 * period]
        )
        times = np.append(start + scattered(_TIMES, [span])[0], beside).tolist()
        for grid in grids:  # A file's last snapshot may stand a period after its first.
            assert grid.times is not None
            ends = grid.times[(start + period <= grid.times) & (grid.times <= start + 2 * period)]
            times += ends[:: len(ends) // _MOST_SNAPSHOTS + 1].tolist()
        at = PointField.of(field)
        values, firsts = np.transpose(
            [[at(points, t), at(points, start + (t - start) % period)] for t in times], (1, 0, 2)
        )
        gaps = np.nan_to_num(np.abs(values - firsts)).max(axis=1)
        mismatch = max([_MISMATCH, *(_ROUNDED * grid.epsilon for grid in grids)])
        if gaps.max() > mismatch * np.nan_to_num(np.abs(values)).max():
            raise InputError(
                f"time.period: {field.key} does not repeat after {period:.12g}, as at t = "
                f'{times[gaps.argmax()]:.6g}. Give its period in full, such as "2*pi/3".'
            )
