"""Hermite's functions along one axis, by their values at Gauss's nodes times the weights' roots."""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import hermite, legendre

from parhalf.arrays import Real


class HermiteAxis:
    """`count` functions, of which the first is the Gaussian with a `centre` and a `deviation`.

    `analysis` takes nodal values to coefficients, and is orthogonal.
    """

    def __init__(self, centre: float, deviation: float, count: int) -> None:
        self.centre, self.deviation, self.count = centre, deviation, count
        self.nodes = centre + deviation * hermite.hermgauss(count)[0]
        functions = self._functions(self.nodes)
        self.roots = 1 / np.linalg.norm(functions, axis=1)
        self.analysis = (functions * self.roots[:, None]).T
        lowering = np.diag(np.sqrt(np.arange(1, count) / 2), 1) / deviation
        self.derivative = self.analysis.T @ (lowering - lowering.T) @ self.analysis

    def at(self, offsets: Real) -> Real:
        """Return the matrix that evaluates at some offsets."""
        return self._functions(offsets) @ self.analysis

    def rule(self) -> tuple[Real, Real]:
        """Return even points that reach past every function, and `at` there times their spacing."""
        reach = (math.sqrt(2 * self.count) + 6) * self.deviation
        points, spacing = np.linspace(-reach, reach, 3 * self.count + 24, retstep=True)
        return self.centre + points, spacing * self.at(self.centre + points)

    def moment(self, power: int) -> Real:
        """Return the weights of the integral against that power of the offset from the centre."""
        points, matrix = self.rule()
        return np.asarray((points - self.centre) ** power @ matrix)

    def means(self, edges: Real) -> Real:
        """Return the matrix that takes the mean between each edge and the next."""
        widths = np.diff(edges)
        order = 4 + math.ceil(widths.max() / self.deviation * math.sqrt(self.count))
        nodes, weights = legendre.leggauss(min(order, 2000))
        points = edges[:-1, None] + np.outer(widths, (nodes + 1) / 2)
        return np.asarray(weights / 2 @ self.at(points.ravel()).reshape(*points.shape, -1))

    def _functions(self, offsets: Real) -> Real:
        x = ((offsets - self.centre) / self.deviation).clip(-40, 40)
        found = [0 * x, np.exp(-(x**2) / 2) / math.sqrt(math.sqrt(math.pi) * self.deviation)]
        for n in range(1, self.count):
            found.append(math.sqrt(2 / n) * x * found[-1] - math.sqrt(1 - 1 / n) * found[-2])
        return np.transpose(found[1:])
