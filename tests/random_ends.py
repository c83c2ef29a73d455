"""Random problems with any end on a line, or with a set in a plane, and independent answers.

As a program, `random_ends.py FIRST STOP` prints each seed's true error beside its estimate.
"""

import math
import sys
import tempfile
import time

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import expm
from support import attempt

from parhalf.report.quality import meets_goal, relative_estimates

NODES = 80


def on_a_line(random):
    """Against Chebyshev collocation, with a dense exponential."""
    a, b, c, d, k, s = random.uniform(
        [-1.5, -1.5, 0.1, -0.8, 0, 0], [1.5, 1.5, 0.6, 0.8, 1, 2]
    ).round(3)
    k, s, end = k + 0.05, s * (random.random() < 0.5), random.choice([0.1, 0.7, math.inf])
    x = (1 - np.cos(np.pi * np.arange(NODES + 1) / NODES)) / 2
    series = np.linalg.inv(chebyshev.chebvander(2 * x - 1, NODES))
    slope = 2 * chebyshev.chebvander(2 * x - 1, NODES - 1) @ chebyshev.chebder(series)
    speeds, one = a + b * np.sin(3 * x), np.eye(NODES + 1)
    flux = np.diag(speeds) - np.diag(c * (1 + d * np.cos(2 * x))) @ slope
    ends, rows, given = [], [], []
    for n, sign in ((0, -1), (-1, 1)):
        g, r = random.uniform(0.1, 3, 2).round(2)
        outward = sign * flux[n]
        choices = [
            ("wall", outward, 0),
            ("absorbing", one[n], 0),
            ("outflow", outward - max(sign * speeds[n], 0) * one[n], 0),
            ({"density": g}, one[n], g),
            ({"influx": g}, outward, -g),
            ({"reactivity": r}, outward - r * one[n], 0),
            ({"influx": g, "reactivity": r}, outward - r * one[n], -g),
        ]
        for listed, item in zip((ends, rows, given), choices[random.integers(7)], strict=True):
            listed.append(item)
    # The ends' values follow from the others, and from a last unknown that is 1.
    whole, rows = np.eye(NODES + 1, NODES, -1), np.array(rows)
    whole[[0, -1]] = np.linalg.solve(rows[:, [0, -1]], np.c_[-rows[:, 1:-1], given])
    generator = np.vstack([((-slope @ flux - k * one) @ whole)[1:-1], np.zeros(NODES)])
    generator[:-1, -1] += s * x[1:-1]
    start = np.append(1 + x[1:-1] ** 2, 1)
    if math.isinf(end):
        state = np.append(np.linalg.solve(generator[:-1, :-1], -generator[:-1, -1]), 1)
    else:
        state = expm(end * generator) @ start
    density = whole @ state
    flow = {"velocity": [f"{a} + {b}*sin(3*x)"], "diffusivity": f"{c}*(1 + {d}*cos(2*x))"}
    case = {
        "domain": {"boundary": [ends]},
        "flow": flow | {"decay": k, "source": f"{s}*x" if s else 0},
    }
    case |= {"initial": {"density": "1 + x^2"}, "time": {"end": end}}
    case |= {"solver": {"accuracy": random.choice([1e-3, 1e-5])}}
    case["output"] = {"times": [end], "points": 13, "current": True}
    at_points = chebyshev.chebvander(np.linspace(-1, 1, 13), NODES) @ series
    exact = {"density_x": at_points @ density, "current_x": [at_points @ flux @ density]}
    if ends != ["wall", "wall"]:
        exact["outflux"] = [[-flux[0] @ density, flux[-1] @ density]]
    return case, exact


def in_a_plane(random):
    """Against closed forms, a series and a conformal map."""
    angle, (x0, y0) = random.uniform(0, np.pi), random.uniform(-0.15, 0.15, 2)
    cos, sin = math.cos(angle), math.sin(angle)
    x, y = np.meshgrid(*[np.linspace(-1, 1, 15)] * 2, indexing="ij")
    u, v = cos * (x - x0) + sin * (y - y0), cos * (y - y0) - sin * (x - x0)
    shape = [ellipse, two_discs, rectangle, polygon][random.integers(4)]
    sets, name, exact, inside = shape(random, u, v)
    case = {
        "domain": {
            "origin": -1,
            "length": 2,
            "boundary": random.choice(["wall", "absorbing", "open"]),
        },
        "definitions": {
            "u": f"{cos}*(x - {x0}) + {sin}*(y - {y0})",
            "v": f"{cos}*(y - {y0}) - {sin}*(x - {x0})",
        },
        "sets": sets,
        "flow": {"velocity": [0, 0], "diffusivity": 1},
        "time": {"end": math.inf},
        "solver": {"accuracy": random.choice([1e-3, 1e-5])},
        "output": {"points": 15},
    }
    if name == "density_xy":
        return case, {name: exact * inside}
    case["output"] |= {"marginals": [], "from_start": [name]}
    return case, {f"{name}_from_start": np.where(inside, exact, np.nan)}


def absorbing(where):
    return {"where": where, "boundary": "absorbing"}


def ellipse(random, u, v):
    a, b = random.uniform([0.4, 0.15], 0.8)
    times = (1 - (u / a) ** 2 - (v / b) ** 2) / (2 / a**2 + 2 / b**2)
    return {"rest": absorbing(f"(u/{a})^2 + (v/{b})^2 > 1")}, "residence_time", times, times > 0


def two_discs(random, u, v):
    """A Moebius map makes them concentric."""
    outer, radius = 0.8, 10 ** random.uniform(-2, -0.5)
    centre, z = random.uniform(0.01, 0.9) * (1 - radius), (u + 1j * v) / 0.8
    middle = (1 + centre**2 - radius**2) / (2 * centre)
    pole = middle - math.sqrt(middle**2 - 1)
    mapped, rim = (abs((w - pole) / (1 - pole * w)) for w in (z, centre + radius))
    sets = {"rest": absorbing(f"hypot(u, v) > {outer}")}
    sets["core"] = absorbing(f"hypot(u - {outer * centre}, v) < {outer * radius}")
    return sets, "absorbed_core", np.log(mapped) / np.log(rim), (rim < mapped) & (mapped < 1)


def rectangle(random, u, v):
    a, b = random.uniform(0.2, 0.55, 2)
    n = np.arange(1, 4000, 2)[:, None, None]
    k, height = n * np.pi / (2 * a), np.minimum(abs(v), b)
    decays = (np.exp(k * (height - b)) + np.exp(-k * (height + b))) / (1 + np.exp(-2 * k * b))
    terms = (-1.0) ** (n // 2) * np.cos(k * u) * decays / k**3
    sets = {"rest": absorbing(f"max(abs(u) - {a}, abs(v) - {b}) > 0")}
    inside = (abs(u) < a) & (abs(v) < b)
    return sets, "residence_time", (a**2 - u**2) / 2 - 2 / a * terms.sum(axis=0), inside


def polygon(random, u, v):
    """Its edge has the values of a harmonic function."""
    count = random.integers(3, 7)
    angles = 2 * np.pi * (np.arange(count) + random.uniform(-0.08, 0.08, count)) / count
    sides = np.c_[np.cos(angles), np.sin(angles), random.uniform(0.25, 0.33, count)]
    where = f"max({', '.join(f'{c}*u + {s}*v - {d}' for c, s, d in sides)}) > 0"
    inside = np.all([c * u + s * v < d for c, s, d in sides], axis=0)
    sets = {"rest": {"where": where, "boundary": {"density": "exp(3*u)*cos(3*v)"}}}
    return sets, "density_xy", np.exp(3 * u) * np.cos(3 * v), inside


def solve(seed, folder):
    """Return whether the run met its accuracy, that accuracy, and each error with its estimate."""
    case, exact = (on_a_line, in_a_plane)[seed % 2](np.random.default_rng([35, seed]))
    result, errors = attempt(case, folder), {}
    for name, values in exact.items():
        found, values = result[name][-1], np.array(values)
        assert np.array_equal(np.isnan(found), np.isnan(values))
        scale = result[f"scale_{name}"][-1].max() if name == "outflux" else np.nanmax(abs(values))
        # A limit may be empty, or have no current.
        error = np.nanmax(abs(found - values)) / max(scale, 1e-6)
        errors[name] = error, relative_estimates(result)[name][-1]
    return meets_goal(result), case["solver"]["accuracy"], errors


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        begun = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            met, accuracy, errors = solve(seed, folder)
        verdict = "right" if max(error for error, _ in errors.values()) <= accuracy else "WRONG"
        shown = ", ".join(
            f"{name} {e:.0e} ({estimate:.0e})" for name, (e, estimate) in errors.items()
        )
        print(
            seed,
            verdict if met else "missed",
            f"{time.perf_counter() - begun:.1f} s",
            shown,
            flush=True,
        )
