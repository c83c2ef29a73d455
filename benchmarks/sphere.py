"""The benchmark's parts for the sphere."""

import numpy as np
from domains import compare, peer
from harness import inside, run_abc, table


def globe(degree, tolerance, divergent=0):
    """The largest error once the hills have come back, over their height."""
    settings = {"domain.degree": degree, "solver.time_tolerance": tolerance, "output.every": 5}
    o = run_abc(settings | {"parameters.divergent": divergent}, case="globe")
    lon, lat = np.radians(o.result["lon"])[:, None], np.radians(o.result["lat"])
    hills = sum(np.exp(10 * (np.cos(lat) * np.cos(lon - n * np.pi / 6) - 1)) for n in (5, 7))
    error = np.abs(o.result["density_lon_lat"][-1] / 0.95 - hills).max()
    return degree, error, o.seconds, o.stepping, o.result["error_bound"][-1]


def globe_by_degree():
    rows = []
    for degree, tolerance in ((32, 1e-4), (64, 1e-4), (96, 1e-5), (128, 1e-6), (192, 1e-7)):
        runs = [globe(degree, tolerance, divergent) for divergent in (0, 1)]
        rows.append([degree, *(f"{run[n]:.2g}" for run in runs for n in (1, 4, 2))])
    table("globe, then divergent", ["degree", *["error", "bound", "seconds"] * 2], rows)


def sphere():
    def theirs(latitudes, steps):
        seconds, error = peer("dedalus_globe", latitudes, steps, ranks=2)
        return f"{latitudes}, {steps} steps", error, seconds, seconds

    curves = {
        "parhalf": [globe(degree, 1e-3)[:4] for degree in (48, 64, 96)],
        "Dedalus": [theirs(64, 800), theirs(96, 1600)],
    }
    compare("globe", curves, [1e-3, 1e-4])
    rounds = [[inside("harmonics", 512, ranks) for ranks in (1, 2)] for _ in range(3)]
    (product, spun, scalar), (shared, *_) = np.median(rounds, axis=0)
    rows = [
        ["ducc0's synthesis, DERIV1 and their adjoints", f"{product / spun:.2f}"],
        ["The four scalar transforms that it is made of", f"{product / scalar:.2f}"],
        ["Itself on two ranks", f"{product / shared:.2f}"],
    ]
    table(f"A product at degree 512, {1e3 * product:.0f} ms", ["against", "ratio"], rows)
