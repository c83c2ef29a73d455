"""The benchmark's parts for the sphere."""

import functools
import tomllib

import numpy as np
from domains import compare, peer
from harness import HERE, inside, run_abc, table

import parhalf

CASE = tomllib.loads((HERE.parent / "parhalf/io/case/builtin/globe.toml").read_text())
POINTS = [128, 65]


@functools.cache
def exact(divergent):
    """Halfway by characteristics, and at the end, when the hills have come back."""
    parameters = CASE["parameters"] | {"divergent": divergent}
    sphere = parhalf.Sphere(1, parameters=parameters, definitions=CASE["definitions"])
    lon, lat = np.arange(POINTS[0]) * 2 * np.pi / POINTS[0], np.linspace(-90, 90, POINTS[1])
    flow, points = parhalf.Flow(sphere, CASE["flow"]["velocity"]), np.ix_(lon, np.radians(lat))
    return np.array([flow.density_at(CASE["initial"]["density"], *points, end=t) for t in (2.5, 0)])


def globe(degree, tolerance, divergent=0):
    """The largest errors at those two times, each over its maximum, and the run."""
    settings = {"domain.degree": degree, "solver.time_tolerance": tolerance, "output.every": 2.5}
    settings |= {"parameters.divergent": divergent, "output.points": POINTS}
    outcome, truth = run_abc(settings, case="globe"), exact(divergent)
    errors = np.abs(outcome.result["density_lon_lat"][1:] - truth).max(axis=(1, 2))
    return *errors / truth.max(axis=(1, 2)), outcome


def globe_by_degree():
    for divergent in 0, 1:
        rows = []
        for degree, tolerance in ((32, 1e-4), (64, 1e-4), (96, 1e-5), (128, 1e-6), (192, 1e-7)):
            *errors, o = globe(degree, tolerance, divergent)
            errors = [f"{error:.1e}" for error in (tolerance, *errors, o.result["error_bound"][-1])]
            rows.append([degree, *errors, f"{o.seconds:.1f}"])
        header = ["degree", "time tolerance", "halfway", "end", "bound", "seconds"]
        table(f"globe, with divergent = {divergent}", header, rows)


def sphere():
    def ours(degree, tolerance):
        _, error, outcome = globe(degree, tolerance)
        return degree, error, outcome.seconds, outcome.stepping

    def theirs(latitudes, steps):
        seconds, error = peer("dedalus_globe", latitudes, steps, ranks=2)
        return f"{latitudes}, {steps} steps", error, seconds, seconds

    curves = {
        "parhalf": [ours(32, 3e-2), ours(32, 3e-3), ours(48, 1e-3)],
        "Dedalus": [theirs(32, 1500), theirs(32, 3500)],
    }
    compare("globe", curves, [1e-3, 1e-4])


def harmonics():
    rounds = [[inside("harmonics", 512, ranks) for ranks in (1, 2)] for _ in range(9)]
    (product, spun, scalar), (shared, *_) = np.transpose(rounds, (1, 2, 0))
    rows = [
        ["ducc0's synthesis, DERIV1 and their adjoints", f"{np.median(product / spun):.2f}"],
        ["The four scalar transforms that it is made of", f"{np.median(product / scalar):.2f}"],
        ["Itself on two ranks", f"{np.median(product / shared):.2f}"],
    ]
    table(f"A product at degree 512, {1e3 * np.median(product):.0f} ms", ["against", "ratio"], rows)
