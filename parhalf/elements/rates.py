"""How fast a system's flow and diffusion act on its grid. Steps and searches are chosen by these.

Every function is collective. `samples` are the coefficients at some times.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.generator import Generator
from parhalf.evaluation.coefficients import Values


def typical_rate(generator: Generator) -> float:
    """Return the median over the nodes of the rate at which each loses its mass to the others."""

    def rate(speed: Real, diffusivity: Real, gap: Real) -> Real:
        return speed / gap + diffusivity / gap**2

    rates = _at_nodes(generator, rate, generator.form.samples)
    return float(np.median(rates[rates > 0])) if rates.any() else 0.0


def courant_rate(generator: Generator, samples: Sequence[Values]) -> float:
    """Return how many nodes the flow passes in a unit of time, where it is fastest."""
    return float(
        generator.agreed(_at_nodes(generator, lambda speed, _, gap: speed / gap, samples).max())
    )


def undamped_rate(generator: Generator, samples: Sequence[Values]) -> float:
    """Return the fastest rate of advection that diffusion does not outweigh."""

    def rate(speed: Real, diffusivity: Real, gap: Real) -> Real:
        return speed**2 / (speed * gap + diffusivity + 1e-300)

    return float(generator.agreed(_at_nodes(generator, rate, samples).max()))


def crossing_rate(generator: Generator, density: Real, samples: Sequence[Values]) -> float:
    """Return how many elements the flow crosses in a unit of time, where the density is."""
    rates = _at_nodes(generator, lambda speed, _, gap: speed / gap / generator.grid.degree, samples)
    weights = generator.masses * generator.visible * np.abs(density)
    if generator.has_source:
        source = generator.visible * np.abs(generator.source(generator.problem.start))
        weights = weights / (weights.sum() or 1.0) + source / (source.sum() or 1.0)
    return float(generator.agreed(rates @ weights / (weights.sum() or 1.0)))


def flow_frequency(generator: Generator, slowest: Real, density: Real) -> float:
    """Return the largest ratio of speed to spread along an axis, as root mean squares.

    The speed is that of the `slowest` mode's current, which is zero under detailed balance. Where
    that mode is only a ripple, the drift stands in.
    """
    form, found, time = generator.form, 0.0, generator.problem.start
    weights, currents = form.weights * density.take(form.index), form.currents(slowest, time)
    for j, drift in form.values(time).velocity.items():
        with np.errstate(all="ignore"):
            speeds = np.fmin(np.abs(currents[j] / slowest.take(form.index)), np.abs(drift))
        places = form.points[j] / generator.grid.domain.lengths[j]
        terms = (1.0, places, places**2, (speeds / generator.grid.domain.lengths[j]) ** 2)
        sums = generator.comm.allreduce(np.array([np.sum(weights * term) for term in terms]))
        _, first, second, squared = sums / sums[0]
        found = max(found, math.sqrt(squared / max(second - first**2, 1e-300)))
    return found


def fastest_turning(generator: Generator, rate: float) -> float:
    """Return about the highest frequency of a mode that decays no faster than that.

    To turn at w in a flow of speed v takes a wavenumber w / v, which decays at K (w / v)^2.
    """
    values, found = generator.form.values(generator.problem.start), np.zeros(())
    if any(i != j for i, j in values.diffusivity):
        return math.inf
    for j, speeds in values.velocity.items():
        with np.errstate(all="ignore"):
            found = found + np.where(
                speeds == 0, 0.0, speeds**2 / values.diffusivity.get((j, j), 0.0)
            )
    largest = generator.comm.allreduce(float(found.max(initial=0.0)), op=max)
    return math.sqrt(max(rate, 0.0) * largest) if math.isfinite(largest) else math.inf


def _at_nodes(
    generator: Generator, rate: Callable[[Real, Real, Real], Real], samples: Sequence[Values]
) -> Real:
    """Return the largest sum over the axes of a function of the speed, diffusivity and spacing."""
    form, zero = generator.form, np.zeros(())
    largest = np.zeros(form.weights.shape)
    for values in samples:
        total = sum(
            rate(
                np.abs(values.velocity.get(j, zero)),
                values.diffusivity.get((j, j), zero),
                widths / generator.grid.degree,
            )
            for j, widths in enumerate(form.widths)
        )
        largest = np.maximum(largest, total)
    totals = generator.team.sum(form.summed(largest * form.whole_weights))
    return totals * generator.visible / generator.masses
