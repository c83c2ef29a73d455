"""Random problems that ask for an accuracy, each with every output's exact value and scale.

As a program, `oracles.py FIRST STOP` runs those seeds, and prints each error with its estimate.
"""

import functools
import logging
import math
import sys
import tempfile

import numpy as np
from random_boxes import NAMES, RandomBox
from scipy.linalg import expm
from scipy.stats import multivariate_normal
from support import attempt


class Problem:
    """`case` is the case. `exact(result)` gives each dataset's last frame and its scale."""

    def __init__(self, seed):
        self.random = np.random.default_rng([22, seed])

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def settings(self, names, end, methods):
        self.kept = sorted(self.random.permutation(len(names))[: self.pick(1, 2)].tolist())
        self.points, self.end = int(self.random.integers(6, 14)), end
        sampling = self.pick(None, "points" if len(names) - len(self.kept) < 3 else None, "cells")
        self.accuracy = self.pick(1e-2, 1e-3, 1e-4 if len(names) < 3 else 1e-2)
        output = {"marginals": [[names[j] for j in self.kept]], "points": self.points}
        output |= {"statistics": ["mean", "covariance", "entropy"], "times": [end / 2, end]}
        output |= {"sampling": sampling} if sampling else {}
        method = self.pick(*methods) if sampling or len(names) < 4 else "auto"
        solver = {"accuracy": self.accuracy, "method": method}
        return {"time": {"end": end}, "solver": solver, "output": output}

    def marginal(self, result, density, order):
        """From a function of the kept coordinates, at the points or by Gauss's rule on cells."""
        name = next(name for name in result.names if name.startswith("density_"))
        cells = "cell_methods" in result.to_xarray()[name].attrs
        nodes, weights = np.polynomial.legendre.leggauss(order if cells else 1)
        lines = []
        for j, axis in zip(self.kept, result.dimensions(name)[1:], strict=True):
            x = result[axis]
            low, high = x - (x[1] - x[0]) / 2, x + (x[1] - x[0]) / 2
            if self.boundaries[j] != "periodic":
                low, high = low.clip(x[0], None), high.clip(None, x[-1])
            lines.append(
                low[:, None] + np.outer(high - low, nodes + 1) / 2 if cells else x[:, None]
            )
        values = density(*np.meshgrid(*(line.ravel() for line in lines), indexing="ij"))
        values = values.reshape([n for line in lines for n in line.shape])
        for place in range(len(lines)):
            values = np.tensordot(values, weights / 2, (place + 1, 0))
        return {name: (values, values.max())}

    def of_gaussian(self, result, mean, covariance, mass, first_mass, order):
        """Every output of a Gaussian with that mass. Its average is that of x^2."""
        kept = multivariate_normal(mean[self.kept], covariance[np.ix_(self.kept, self.kept)])
        average = mass * (mean[0] ** 2 + covariance[0, 0])

        def density(*x):
            return mass * kept.pdf(np.stack(x, -1)).reshape(x[0].shape)

        return {
            "mass": (mass, first_mass),
            "average_f": (average, average),
            **moments(mean, covariance, multivariate_normal(mean, covariance).entropy()),
            **self.marginal(result, density, order),
        }


def moments(mean, covariance, entropy):
    deviations = np.sqrt(np.diag(covariance))
    return {
        "mean": (mean, deviations),
        "covariance": (covariance, np.outer(deviations, deviations)),
        "entropy": (entropy, 1.0),
    }


class Linear(Problem):
    """A narrow, tilted Gaussian in a linear flow of up to six dimensions, which stays Gaussian."""

    def __init__(self, seed):
        super().__init__(seed)
        random, dim = self.random, self.pick(1, 2, 2, 3, 3, 4, 5, 6)
        names, self.boundaries = NAMES[:dim], ["open"] * dim
        matrix = random.normal(size=(dim, dim))
        self.matrix = (matrix - 0.7 * matrix.T) / math.sqrt(dim)
        self.mean, self.decay = random.uniform(-0.3, 0.3, dim), self.pick(0.0, 0.0, 0.8)
        self.width = math.exp(random.uniform(math.log(0.03), math.log(0.3)))
        self.whiten = (np.eye(dim) + 0.25 * random.normal(size=(dim, dim))) / self.width
        self.unsteady = self.pick(False, True)

        def row(entries, terms):
            return " + ".join(f"{a}*{term}" for a, term in zip(entries, terms, strict=True))

        offsets = [f"({x} - {m})" for x, m in zip(names, self.mean, strict=True)]
        squares = " + ".join(f"({row(line, offsets)})^2" for line in self.whiten)
        factor = "*(1 + cos(3*t))" * self.unsteady
        self.case = {
            "domain": {"axes": names, "origin": -2, "length": 4, "boundary": "open"},
            "flow": {"velocity": [f"({row(line, names)}){factor}" for line in self.matrix]},
            "initial": {"density": f"exp(-({squares})/2)"},
            **self.settings(names, random.uniform(0.3, 1.5), ["auto", "auto", "characteristics"]),
        }
        self.case["flow"] |= {"decay": self.decay} if self.decay else {}
        self.case["output"]["averages"] = {"f": f"{names[0]}^2"}

    def exact(self, result):
        flow = expm(self.matrix * (self.end + self.unsteady * math.sin(3 * self.end) / 3))
        factor = flow @ np.linalg.inv(self.whiten)
        mean, covariance, dim = flow @ self.mean, factor @ factor.T, len(flow)
        first = (2 * math.pi) ** (dim / 2) / abs(np.linalg.det(self.whiten))
        mass = first * math.exp(-self.decay * self.end)
        return self.of_gaussian(result, mean, covariance, mass, first, 150)


def case_of(box):
    places = zip(box.names, box.origins, box.lengths, strict=True)
    ends = {"origin": box.origins.tolist(), "length": box.lengths.tolist()}
    return {
        "domain": {"axes": box.names, "boundary": box.boundaries, **ends},
        "definitions": {f"u{j}": f"({x} - {o}) / {n}" for j, (x, o, n) in enumerate(places)},
        "flow": {"velocity": box.velocity},
        "initial": {"density": box.density},
    }


class Nonlinear(Problem):
    """Any boundaries in one or two dimensions, against the classical Runge-Kutta rule."""

    def __init__(self, seed):
        super().__init__(seed)
        self.boundaries = [self.pick("periodic", "wall", "open") for _ in range(self.pick(1, 2, 2))]
        self.box = box = RandomBox(seed, self.boundaries, self.pick(False, True))
        self.case = case_of(box)
        methods = ["auto", "auto", "characteristics", "half-density"]
        self.case |= self.settings(box.names, self.random.uniform(0.05, 0.3), methods)
        self.case["output"]["averages"] = {"f": "2 + cos(2*pi*u0)"}
        if "periodic" in self.boundaries:  # A circle's moments have a definition of their own.
            self.case["output"]["statistics"] = ["entropy"]

    def exact(self, result):
        box, rules = self.box, [self.rule(j, 260) for j in range(self.box.dim)]
        grid = np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij")
        values = box.exact(grid, self.end, 24).ravel()
        weights = values * functools.reduce(np.multiply.outer, [w for _, w in rules]).ravel()
        mass, x = weights.sum(), np.reshape(box.places(grid), (box.dim, -1))
        mean = x @ weights / mass
        covariance = (x.T - mean).T * weights @ (x.T - mean) / mass
        entropy = -weights @ np.log(values / mass + 1e-300) / mass
        average = weights @ (2 + np.cos(2 * np.pi * grid[0].ravel()))
        found = {"mass": (mass, mass), "average_f": (average, average)}
        found |= moments(mean, covariance, entropy)
        found |= self.marginal(result, self.density, 20)
        return {name: pair for name, pair in found.items() if name in result}

    def rule(self, j, count):
        nodes, weights = np.polynomial.legendre.leggauss(count)
        reach = 1.6 if self.boundaries[j] == "open" else 1.0
        return 0.5 + reach * nodes / 2, reach * weights / 2 * self.box.lengths[j]

    def density(self, *x):
        box = self.box
        at = [
            (line - box.origins[j]) / box.lengths[j] for j, line in zip(self.kept, x, strict=True)
        ]
        if len(at) == box.dim:
            return box.exact(at, self.end, 24)
        nodes, weights = self.rule(1 - self.kept[0], 260)
        grid = np.meshgrid(at[0], nodes, indexing="ij")
        return box.exact(grid[:: 1 - 2 * self.kept[0]], self.end, 24) @ weights


def drawn(seed):
    return (Linear, Nonlinear)[seed % 2](seed)


def errors_of(problem, result):
    """Each output's true error and its estimate, both over its scale."""
    found = {}
    for name, (exact, scale) in problem.exact(result).items():
        estimate = result[f"estimate_{name}"][-1] / (1 if name.startswith("density_") else scale)
        found[name] = np.max(np.abs(result[name][-1] - exact) / scale), np.max(estimate)
    return found


if __name__ == "__main__":
    from parhalf.report.quality import meets_goal

    logging.getLogger("parhalf").setLevel(logging.ERROR)
    for seed in range(*map(int, sys.argv[1:])):
        with tempfile.TemporaryDirectory() as folder:
            result = attempt((problem := drawn(seed)).case, folder)
            facts = result.attributes["method"], f"{result.attributes['seconds']:.1f}"
            for name, (error, estimate) in errors_of(problem, result).items():
                row = problem.accuracy, meets_goal(result), name, f"{error:.2e} {estimate:.2e}"
                print(seed, *facts, *row, flush=True)
