"""Random boxes, flows and densities, each as formulas and as NumPy functions with derivatives."""

import math

import numpy as np
from support import exact_density

import parhalf

NAMES = ("a", "b2", "c", "d", "f", "g")


class RandomBox:
    """Each velocity component is a sum of products of one factor for each axis."""

    def __init__(self, seed, boundaries, unsteady=False, leaving=False, sharpest=300):
        self.random = random = np.random.default_rng(seed)
        self.boundaries, self.dim = boundaries, len(boundaries)
        self.origins, self.lengths = random.uniform(-3, 3, self.dim), random.uniform(1, 4, self.dim)
        self.names, self.leaving = NAMES[: self.dim], leaving
        self.rate = random.uniform(1, 5) * unsteady
        self.terms = [
            [
                [self._factor(j, j == c) for j in range(self.dim)]
                for _ in range(random.integers(1, 3))
            ]
            for c in range(self.dim)
        ]
        self.velocity = [
            f"{self.lengths[c]} * ("
            + " + ".join(
                "*".join(text for text, *_ in term) + f"*cos({n * self.rate}*t)" * unsteady
                for n, term in enumerate(terms, 1)
            )
            + ")"
            for c, terms in enumerate(self.terms)
        ]
        least = [120 if b == "open" and not leaving else 1 for b in boundaries]
        self.sharpness = np.exp(random.uniform(np.log(least), np.log(np.maximum(least, sharpest))))
        reach = [0.05 if b == "open" and not leaving else 0.5 for b in boundaries]
        self.centres = 0.5 + random.uniform(-1, 1, self.dim) * reach
        bells = [
            f"{s / 20}*(1 - cos(2*pi*(u{j} - {c})))" if b == "periodic" else f"{s}*(u{j} - {c})^2"
            for j, (b, s, c) in enumerate(
                zip(boundaries, self.sharpness, self.centres, strict=True)
            )
        ]
        self.density = f"exp(-({' + '.join(bells)}))"

    def box(self, modes):
        places = zip(self.names, self.origins, self.lengths, strict=True)
        return parhalf.Box(
            modes,
            self.lengths,
            origin=self.origins,
            boundary=self.boundaries,
            axes=self.names,
            definitions={f"u{j}": f"({x} - {o}) / {n}" for j, (x, o, n) in enumerate(places)},
        )

    def grid(self, points):
        """Cell centres, which go on for half a length past an open end."""
        lines = [
            (np.arange(2 * n) + 0.5) / n - 0.5 if b == "open" else (np.arange(n) + 0.5) / n
            for b, n in zip(self.boundaries, points, strict=True)
        ]
        return np.meshgrid(*lines, indexing="ij")

    def places(self, grid):
        return [o + n * u for o, n, u in zip(self.origins, self.lengths, grid, strict=True)]

    def component(self, c, slope=False):
        """Over its axis's length, or its derivative along that axis, as a function of u and t."""

        def function(*at):
            return sum(
                math.cos(n * self.rate * at[-1])
                * math.prod(f[2 if slope and j == c else 1](at[j]) for j, f in enumerate(term))
                for n, term in enumerate(self.terms[c], 1)
            )

        return function

    def exact(self, grid, end, steps=100):
        def divergence(*at):
            return sum(self.component(c, slope=True)(*at) for c in range(self.dim))

        components = [self.component(c) for c in range(self.dim)]
        with np.errstate(all="ignore"):  # Nothing comes from infinity.
            return np.nan_to_num(
                exact_density(components, divergence, self.initial, grid, end, steps)
            )

    def initial(self, *at):
        return math.prod(
            np.exp(
                -s * ((1 - np.cos(2 * np.pi * (u - c))) / 20 if b == "periodic" else (u - c) ** 2)
            )
            for b, s, c, u in zip(self.boundaries, self.sharpness, self.centres, at, strict=True)
        )

    def _factor(self, j, own):
        """Of u, which runs from 0 to 1: as text, as a function, and its derivative."""
        a, phase = self.random.uniform(-1, 1), self.random.uniform(0, 6)
        boundary, waves = self.boundaries[j], self.random.random() < 0.5
        a *= (1 if self.leaving and boundary == "open" else 0.25) if own else 1.5
        if boundary == "wall" and own and not waves:
            return (
                f"{4 * a}*u{j}*(1 - u{j})",
                lambda u: 4 * a * u * (1 - u),
                lambda u: 4 * a - 8 * a * u,
            )
        k = (
            2 * np.pi * self.random.integers(0, 3)
            if boundary == "periodic"
            else self.random.uniform(1, 6)
        )
        if boundary == "wall" and own:
            k, phase = np.pi * self.random.integers(1, 3), 0.0
        elif boundary != "periodic" and not waves:
            shift = phase / 6
            return (
                f"{2 * a}*(u{j} - {shift})",
                lambda u: 2 * a * (u - shift),
                lambda u: 2 * a + 0 * u,
            )
        return (
            f"{a}*sin({k}*u{j} + {phase})",
            lambda u: a * np.sin(k * u + phase),
            lambda u: a * k * np.cos(k * u + phase),
        )
