"""A problem for each Fokker-Planck peer, of the kind that it is made for, with its answer."""

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import expm
from scipy.special import expi

PASSAGE_TIMES = np.arange(1, 9) / 4
INNER = 0.4  # A ring's inner radius.
RING_PULL = 6.0  # The drift toward its centre, for the committor.


def gaussian(x, mean, variance):
    return np.exp(-((x - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)


def trap(x, time=1.0):
    """dx = -x dt + dW on [-5, 5], from a Gaussian."""
    return gaussian(x, 1.5 * np.exp(-time), 0.5 - 0.46 * np.exp(-2 * time))


def decision():
    """The density of first passage to 1 of dx = (1 - x) dt + dW on [-1, 1], from 0.

    It is the rate of the backward equation's solution, by dense collocation.
    """
    x = np.cos(np.pi * np.arange(41) / 40)
    values = chebyshev.chebvander(x, 40)
    slope = chebyshev.chebvander(x, 39) @ chebyshev.chebder(np.eye(41)) @ np.linalg.inv(values)
    generator = (1 - x)[:, None] * slope + slope @ slope / 2
    inner, entering = generator[1:-1, 1:-1], generator[1:-1, 0]
    return np.array([(expm(time * inner) @ entering)[19] for time in PASSAGE_TIMES])


def cell(x, y):
    """The steady density between absorbing sides of the unit square, in one convection cell."""
    return np.sin(np.pi * x) * np.sin(np.pi * y) * np.exp(2 * x)


CELL_VELOCITY = ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"]
CELL_DIFFUSIVITY = 0.05
CELL_SOURCE = (
    "exp(2*x)*sin(pi*y)*(2*sin(pi*x)**2*cos(pi*y)"
    " - 0.05*((4 - 2*pi**2)*sin(pi*x) + 4*pi*cos(pi*x)))"
)


def spiral(x, y, time=1.0):
    """dz = (2i - 1) z dt + dW / 2 on the square [-3, 3]^2, from a Gaussian."""
    mean, variance = np.exp((2j - 1) * time), 0.125 - 0.065 * np.exp(-2 * time)
    return gaussian(x, mean.real, variance) * gaussian(y, mean.imag, variance)


def relative_error(values, exact):
    return float(np.abs(values - exact).max() / np.abs(exact).max())


def ring_time(r):
    return (1 - r**2 - (1 - INNER**2) * np.log(r) / np.log(INNER)) / 4


def ring_committor(r):
    low, high, here = (expi(RING_PULL * x**2 / 2) for x in (INNER, 1.0, np.clip(r, INNER, 1)))
    return (here - low) / (high - low)


COUPLING, LINEAR_END = np.array([[-1, 1, 0], [-1, -1, 0.5], [0, -0.5, -1]]), 1.0
LINEAR_POINTS = np.stack(np.meshgrid(*[np.linspace(-3, 3, 13)] * 3, indexing="ij"), -1).reshape(
    -1, 3
)


def linear(points, time):
    """The density under that drift and a diffusivity of 1/2, which keep its variance at 1/2."""
    centre = expm(time * COUPLING) @ [1, 0, 0]
    return np.exp(-np.sum((points - centre) ** 2, axis=1)) / np.pi**1.5
