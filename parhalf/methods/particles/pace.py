"""The steps that random paths need to feel a coefficient's narrow features, or else a refusal.

Their steps are of one size, and the spread between groups of particles shows no bias of those.
"""

from __future__ import annotations

import math

import numpy as np

from parhalf.errors import InputError
from parhalf.evaluation.coefficients import Coefficients
from parhalf.evaluation.sets import Membership
from parhalf.problem.features import features
from parhalf.problem.fields import Analytic
from parhalf.problem.problem import Problem
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.problem.terms.source import Source
from parhalf.sampling.envelope import scattered

_NARROW = 0.02  # Of an axis. The paths' own steps suit wider features.
_MOST_STEPS = 20_000
_PROBES = 1 << 14
# Of the rates of diffusion and of drift across a set. Measured on discs, for half the noise.
_BENDING = 50.0, 4.0
_REMEDY = 'Use solver.method = "auto".'


def least_pace(problem: Problem) -> float:
    """Return the steps in a unit of time, of which none passes over a feature."""
    from parhalf.elements.extent import far_mass
    from parhalf.elements.lines import lines_of

    domain, span, pace = problem.domain, problem.end - problem.start, 0.0
    times = (problem.start + span * np.array([0.01, 0.37, 0.71, 0.99])).tolist()
    source, diffusion, coefficients = (
        problem.term(Source),
        problem.term(Diffusion),
        Coefficients(problem),
    )
    if source and not source.rate.steady and domain.open_ends.any():
        points = far_mass(source.rate, times, 1e-4)
        if ((points < 0) | (points > np.c_[list(domain.lengths)])).any():
            raise InputError(
                f"{source.rate.key}: particles are born only in the box, and it reaches past an "
                f"open end. Widen the box. {_REMEDY}"
            )
    for field in (field for field in problem.coefficients if isinstance(field, Analytic)):
        places = features(field, problem.start, problem.end).points
        if not places.size or (source and field is source.rate and field.steady):
            continue
        for j, lines in lines_of(field, times).items():
            if diffusion and field in diffusion.fields and lines.singularities().jumps.any():
                raise InputError(f"{field.key}: it jumps, which particles cannot feel. {_REMEDY}")
            is_a_set = any(field is one.where for one in problem.cut_out)
            if (width := lines.narrowest()) > (1.0 if is_a_set else _NARROW) * domain.lengths[j]:
                continue
            # Half a width at a time, by the drift and by the noise, beside the feature too.
            beside = np.hstack(
                [places + n * width * np.c_[np.eye(domain.dim)[j]] for n in (-9, 0, 9)]
            )
            values = coefficients.at(domain.inside(beside), times[1], finite=False)
            speed = np.nanmax(np.abs(values.velocity.get(j, 0.0)))
            diffusivity = np.nanmax(values.diffusivity.get((j, j), 0.0))
            pace = float(
                max(pace, 2 * speed / width, (16 if is_a_set else 8) * diffusivity / width**2)
            )
            if not math.isfinite(pace) or pace * span > _MOST_STEPS:
                raise InputError(
                    f"{field.key}: it has a feature of width {width:.2g} along {domain.names[j]}, "
                    f"which would take particles over {_MOST_STEPS:,} steps. {_REMEDY}"
                )
    return float(pace)


def rate_at_sets(problem: Problem) -> float:
    """Return the rate at which paths feel the edges bend, which a step takes for planes."""
    domain, rate = problem.domain, 0.0
    if domain.dim == 1 or not problem.cut_out:
        return rate
    points, sets = scattered(_PROBES, domain.lengths), Membership(problem.cut_out)
    holders = sets.holder(points)
    if not (holders < 0).any():
        return rate
    middle = (problem.start + problem.end) / 2
    values = Coefficients(problem).at([*points[:, holders < 0]], middle, finite=False)
    diffusivity, speed = (
        max((float(np.nanmean(np.abs(entry))) for entry in entries.values()), default=0.0)
        for entries in (values.diffusivity, values.velocity)
    )
    for n in range(len(problem.cut_out)):
        share = float(np.mean(holders == n))
        volume = max(min(share, 1 - share), 1 / _PROBES) * math.prod(domain.lengths)
        size = volume ** (1 / domain.dim)
        rate = max(rate, _BENDING[0] * diffusivity / size**2, _BENDING[1] * speed / size)
    return rate
