"""Importance sampling for sums that a few rare trajectories decide.

A far tail's probability, a narrow weight or a growing exponential has its integral where a draw
from the start has no points, and then every group of that draw agrees on the wrong value. Probes
find such places: far out in the start's tails, and where the features of a weight or of a
coefficient come from. The draw then gets components that are fitted to those integrands.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from parhalf.arrays import Real
from parhalf.evaluation.program import PointField
from parhalf.outputs.request import Request
from parhalf.problem.features import features
from parhalf.problem.fields import Field
from parhalf.problem.problem import Problem
from parhalf.problem.terms.decay import Decay
from parhalf.trajectories.engine import FAR, Bundle, Effort, Engine
from parhalf.trajectories.start import NEGLIGIBLE, InitialSampler
from parhalf.trajectories.sums import nearest_points

Weight = Callable[[Bundle], Real]  # What a trajectory's mass counts for in an output, in size.

_RARE = 100.0  # A probe's term in a sum over the mean term, from which a draw has too few like it.
_UNCOMMON, _TIGHT = 8.0, 5e-4  # The same, and the accuracy from which a fit to that pays.
_UNNOTICED = 1e-8  # The same for a probe that a draw would leave out.
_TYPICAL = 2048  # Points that give the mean term.
_PASSAGES = 12  # Times at which a trajectory may meet a coefficient's feature.
_FURTHER_STEPS = 1000  # That a probe may take, over three times a typical trajectory's.
_MOST_FEATURES = 64  # Of one field.
_NARROW = 1 / 64  # Of an axis: a feature that the first nodes of a line's integral may miss.
_INSIDE = (1e-6, 1e-5, 1e-4)  # Of the box.
_EFFORT = Effort(1e-7)


def sampler_for(
    problem: Problem,
    request: Request,
    engine: Engine,
    sampler: InitialSampler,
    time: float,
    accuracy: float,
) -> InitialSampler:
    """Return the sampler that suits the outputs at a time. For most problems that is `sampler`."""
    weighted = request.averages or request.cells or engine.decays or engine.has_features
    if not (weighted or (request.statistics and _has_outliers(sampler))):
        return sampler

    draw, before = sampler.sobol(0, _TYPICAL, 1), engine.evaluations
    typical = engine.move(draw.points, problem.start, time, _EFFORT)
    # A probe may fall into a pole, or run into ever faster flow.
    steps = (engine.evaluations - before) // (2 * len(draw.weights)) + _FURTHER_STEPS
    effort = replace(_EFFORT, most_steps=steps)

    def move(points: Real, start: float, end: float) -> Bundle:
        return engine.move(points, start, end, effort)

    def importance(weight: Weight, points: Real) -> Real:
        return _counted(weight, move(points, problem.start, time))

    probes = np.hstack([sampler.far_out(), *_sources_of_features(problem, request, move, time)])
    terms = sampler.ratios(probes)
    probes, terms = probes[:, terms > 0], terms[terms > 0]
    # A draw leaves out the points that have next to no mass, so none of those may count.
    rare_from = _RARE if accuracy > _TIGHT else _UNCOMMON
    limits = np.where(terms > 10 * NEGLIGIBLE * sampler.size, rare_from, _UNNOTICED)
    probed, rare = move(probes, problem.start, time), []
    for weight in _weights(problem, request, time, typical, np.abs(draw.weights)):
        mean = np.abs(draw.weights) @ _counted(weight, typical)
        with np.errstate(over="ignore"):
            heavy = terms * _counted(weight, probed) > limits * mean
        if heavy.any():
            rare.append((functools.partial(importance, weight), probes[:, heavy]))
    return sampler.emphasising(rare) if rare else sampler


def _has_outliers(sampler: InitialSampler) -> bool:
    """Return whether a few far points hold much of the start's variance."""
    if not sampler.domain.open_ends.any():
        return False
    draw, probes = sampler.sobol(0, _TYPICAL, 1), sampler.far_out()
    masses = np.abs(draw.weights)
    mean = np.c_[draw.points @ masses / masses.sum()]
    terms = sampler.ratios(probes) * np.nan_to_num(probes - mean) ** 2
    return bool((terms > _RARE * np.c_[(draw.points - mean) ** 2 @ masses]).any())


def lost_tails(
    request: Request, engine: Engine, sampler: InitialSampler, time: float
) -> dict[str, Real | float]:
    """Return what some integrals lack for a long tail whose trajectories leave every bound.

    Such a trajectory counts where it starts, or on the bound if its weight is larger there.
    """
    points, masses = sampler.long_tails
    if not masses.size:
        return {}
    lost = engine.move(points, sampler.time, time, _EFFORT).lost
    points, masses, lengths = points[:, lost], masses[lost], np.c_[list(sampler.domain.lengths)]
    opened = np.c_[sampler.domain.open_ends.any(axis=1)]
    distances = np.abs(opened * points / lengths).max(axis=0, initial=0.0)
    outer = points * np.where(opened, np.maximum(FAR / distances, 1.0), 1.0)
    shares, offsets = masses / sampler.size, np.abs(outer - lengths / 2)
    logarithms = np.abs(
        np.log(np.abs(sampler.density(points, sampler.time)) / sampler.size + 1e-300)
    )
    found = {"mean": offsets @ shares, "covariance": (offsets * shares) @ offsets.T}
    found["entropy"] = logarithms @ shares
    for name, field in request.averages.items():
        values = [np.abs(PointField.of(field)(x, time)) for x in (points, outer)]
        with np.errstate(over="ignore"):
            found[name] = np.nan_to_num(np.fmax(*values)) @ masses
    return found


def _counted(weight: Weight, bundle: Bundle) -> Real:
    """Return what each trajectory counts for. One that is lost is counted in `lost` instead."""
    with np.errstate(all="ignore"):
        values = weight(bundle) * np.exp(np.minimum(bundle.log_mass, 700.0))
    return np.where(np.isfinite(values) & ~bundle.lost & (bundle.exits < 0), values, 0.0)


def _weights(
    problem: Problem, request: Request, time: float, typical: Bundle, masses: Real
) -> Iterator[Weight]:
    """Yield the weights of the mass, the averages, each cell marginal's box and the variances."""
    domain = problem.domain
    yield lambda bundle: np.ones(bundle.state.shape[1])
    for field in map(PointField.of, request.averages.values()):
        yield lambda bundle, field=field: np.abs(field(bundle.points, time))  # type: ignore[misc]
    for kept in (request.marginals[name] for name in sorted(request.cells)):
        yield lambda bundle, kept=kept: nearest_points(  # type: ignore[misc]
            domain, request.points, kept, np.nan_to_num(bundle.points)
        )[1].astype(float)
    if {"mean", "covariance"} & set(request.statistics):
        for j in (j for j, axis in enumerate(domain.axes) if not axis.periodic):
            mean = masses @ np.nan_to_num(typical.points[j]) / masses.sum()
            yield lambda bundle, j=j, mean=mean: (bundle.points[j] - mean) ** 2  # type: ignore[misc]


def _sources_of_features(
    problem: Problem, request: Request, move: Callable[[Real, float, float], Bundle], time: float
) -> Iterator[Real]:
    """Yield the starts of trajectories that end on a weight's features, or pass a coefficient's."""
    start = problem.start
    for field in request.averages.values():
        if (points := _about_features(field, time, time)).size:
            # Well inside it too, since a trajectory does not come back to the very same place.
            ways = np.outer(_INSIDE, [1, -1]).ravel()[:, None, None] * _diagonals(field.lengths)
            inside = points[:, ::3, None] + np.hstack([*ways])[:, None]
            yield move(np.hstack([points, inside.reshape(len(points), -1)]), time, start).points
    # On a line every trajectory that comes by passes a feature, so none is rare for that.
    # Among four axes or more, these few probes would not find the mass.
    if problem.domain.dim not in (2, 3) and not problem.term(Decay):
        return
    for field in problem.coefficients:
        if (points := _about_features(field, start, problem.end)).size:
            for passage in np.linspace(start, time, _PASSAGES).tolist():
                yield move(points, passage, start).points


def traces_of_features(problem: Problem, engine: Engine, time: float) -> Real:
    """Return where trajectories are then that began on a narrow feature, or have passed one.

    They may hold next to none of the mass, and still stand out in a marginal.
    """
    start, found = problem.start, [np.zeros((problem.domain.dim, 0))]
    effort = replace(_EFFORT, most_steps=_FURTHER_STEPS)
    for field in (*problem.initial.fields, *problem.coefficients):
        narrow = features(field, start, time)
        points = narrow.points[:, (narrow.widths < _NARROW * narrow.lengths).any(axis=0)]
        if not points.size:
            continue
        points = points[:, :: points.shape[1] // _MOST_FEATURES + 1]
        initial = any(field is one for one in problem.initial.fields)
        for passage in [start] if initial else np.linspace(time, start, _PASSAGES // 2).tolist():
            moved = engine.move(points, passage, time, effort)
            found.append(moved.points[:, ~moved.lost & (moved.exits < 0)])
    return np.hstack(found)


def _diagonals(lengths: Sequence[float]) -> Real:
    """Return two directions (axis, direction) across the box, which are in line with nothing."""
    shares = np.c_[list(lengths)] / np.sqrt(np.c_[1 : len(lengths) + 1])
    return shares * np.c_[np.ones(len(lengths)), (-1.0) ** np.arange(len(lengths))]


def _about_features(field: Field, start: float, end: float) -> Real:
    """Return points on a field's features, and to either side, since a jump has two."""
    points = features(field, start, end, far=True).beside().reshape(field.domain.dim, 3, -1)
    return points[..., :: points.shape[-1] // _MOST_FEATURES + 1].reshape(len(points), -1)
