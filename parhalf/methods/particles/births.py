"""The particles that sources and ends add during a run."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from parhalf.arrays import Real
from parhalf.evaluation.coefficients import Coefficients
from parhalf.evaluation.program import PointField
from parhalf.evaluation.sets import Membership
from parhalf.problem.conditions import Place
from parhalf.problem.fields import Field
from parhalf.problem.problem import Initial, Problem
from parhalf.problem.terms.source import PointSources, Source
from parhalf.trajectories.start import InitialSampler

_TIMES = 512  # At which an unsteady rate is taken, for one block.

Rate = Callable[[Real, float], Real]  # Of offsets (axis, point) and a time.
Draw = Callable[[int, np.random.Generator], tuple[Real, Real]]  # Offsets, and their weights.


class Births:
    """Where particles are born: each origin's `places`, and its rate if the weights lack it."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._sets = problem, Membership(problem.cut_out)
        self._origins: list[tuple[Draw, Rate | None]] = []
        self.places: list[Place | None] = []
        if source := problem.term(Source):
            self._add_a_source(source.rate)
        if sources := problem.term(PointSources):
            for point, rate in zip(sources.points, sources.rates, strict=True):
                self._add(_at(point), PointField.of(rate))
        for place in (place for place, one in problem.conditions.items() if one.supplies):
            self._add_an_end(place)

    def drawn(self, count: int, random: np.random.Generator) -> tuple[Real, Real, Real, Real]:
        """Return offsets, times, weights whose mean is the mass, and the account of each, or -1."""
        problem, span = self._problem, self._problem.end - self._problem.start
        points, (times, weights, accounts) = (
            np.empty((problem.domain.dim, count)),
            np.empty((3, count)),
        )
        shares = np.array_split(random.permutation(count), len(self._origins))
        for (draw, rate), place, own in zip(self._origins, self.places, shares, strict=True):
            times[own] = problem.start + span * (
                np.arange(len(own)) + 1 - random.random(len(own))
            ) / len(own)
            points[:, own], weights[own] = draw(len(own), random)
            weights[own] *= span * count / max(len(own), 1)
            accounts[own] = 2 * place[0] + place[1] if place else -1
            parts = np.array_split(own, min(len(own), 1 if problem.steady else _TIMES) or 1)
            for part in (part for part in parts if rate and part.size):
                time = float(random.choice(times[part]))
                times[part] = times[part] if problem.steady else time
                weights[part] *= rate(points[:, part], time)  # type: ignore[misc]
        return points, times, np.where(self._sets.outside(points), weights, 0.0), accounts

    def _add(self, draw: Draw, rate: Rate | None, place: Place | None = None) -> None:
        self._origins.append((draw, rate))
        self.places.append(place)

    def _add_a_source(self, rate: Field) -> None:
        """An unsteady one is sampled evenly in the box."""
        problem, lengths = self._problem, np.c_[list(self._problem.domain.lengths)]

        def evenly(count: int, random: np.random.Generator) -> tuple[Real, Real]:
            points = random.random((len(lengths), count)) * lengths
            return points, problem.domain.measure(points) * np.full(count, lengths.prod())

        if rate.steady:
            self._add(InitialSampler(replace(problem, initial=Initial(density=rate))).random, None)
        else:
            self._add(evenly, PointField.of(rate))

    def _add_an_end(self, place: Place) -> None:
        (j, side), lengths = place, self._problem.domain.lengths
        coefficients, gives = (
            Coefficients(self._problem),
            "density" in self._problem.conditions[place].fields,
        )

        def evenly(count: int, random: np.random.Generator) -> tuple[Real, Real]:
            points = random.random((len(lengths), count)) * np.c_[list(lengths)]
            points[j] = abs(side - 1e-12) * lengths[j]
            return points, np.full(count, math.prod(lengths) / lengths[j])

        def influx(points: Real, time: float) -> Real:
            values = coefficients.at([*points], time)
            inward = np.maximum(values.velocity.get(j, 0.0) * (1 - 2 * side), 0.0)
            return np.asarray(values.supplied[place] * (inward if gives else 1.0))

        self._add(evenly, influx, place)


def _at(point: tuple[float, ...]) -> Draw:
    return lambda count, _: (np.c_[list(point)].repeat(count, axis=1), np.ones(count))
