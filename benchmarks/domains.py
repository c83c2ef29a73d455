"""The benchmark's parts for walls and open axes."""

import json
import sys

import numpy as np
from harness import HERE, PYTHONS, inside, output, run_abc, start, table

REFERENCE = HERE.parent / "tests/data/reference"


def error_of(name, values):
    """In the last frame, over its maximum."""
    exact = np.loadtxt(REFERENCE / f"{name}.csv", delimiter=",", skiprows=1)[-np.size(values) :, -1]
    return np.abs(np.ravel(values) - exact).max() / exact.max()


def ours(name, modes, settings=()):
    outcome = run_abc({"domain.modes": modes, **dict(settings)}, case=REFERENCE / f"{name}.toml")
    values = outcome.result[next(n for n in outcome.result.names if n.startswith("density_"))][-1]
    return modes, error_of(name, values), outcome.seconds, outcome.stepping


def peer(script, *arguments, ranks=0):
    """The seconds of its time loop, and its values."""
    # Unless malloc keeps their large temporaries, py-pde spends three quarters of its time on them.
    command = ["env", *["-u", "OMP_NUM_THREADS"] * script.startswith("pypde")]
    command += ["MALLOC_MMAP_THRESHOLD_=1000000000", "MALLOC_TRIM_THRESHOLD_=4000000000"]
    command += [sys.executable if script.startswith("rk4") else PYTHONS["dedalus"]]
    command += [HERE / f"peer_{script}.py", *arguments]
    return json.loads(output(start(command, ranks)).splitlines()[-1])


def theirs(name, script, *arguments):
    seconds, values = peer(script, *arguments)
    return arguments[0], error_of(name, values), seconds, seconds


def compare(title, curves, errors):
    """Times at equal errors are read off each solver's own curve."""
    rows = [
        [solver, size, f"{error:.1e}", f"{whole:.2f}", f"{loop:.2f}"]
        for solver, curve in curves.items()
        for size, error, whole, loop in curve
    ]
    table(title, ["solver", "size", "error", "seconds", "time loop"], rows)
    logs = [np.log(sorted(row[1:] for row in curve)).T for curve in curves.values()]
    for error in errors:
        if not all(log[0, 0] <= np.log(error) <= log[0, -1] for log in logs):
            print(f"{error:g} is off a curve.")
            continue
        (whole, loop), (other, _) = (
            [np.exp(np.interp(np.log(error), log[0], row)) for row in log[1:]] for log in logs
        )
        print(
            f"At {error:g}: {other / whole:.3g}x for the command, {other / loop:.3g}x for the loop."
        )


def boxes():
    def dedalus(points):
        # The fewest steps that are stable, and that add little to the error.
        runs = [theirs("gyre", "dedalus_gyre", points, points * n // 10) for n in (3, 4, 5, 6, 8)]
        return next(run for run in runs if run[1] <= 1.2 * runs[-1][1])

    tolerances = {128: 1e-3, 192: 1e-4, 256: 1e-5}
    curves = {
        "parhalf": [
            ours("gyre", [n, n // 2], {"solver.time_tolerance": e}) for n, e in tolerances.items()
        ],
        "Dedalus": [*map(dedalus, (128, 192, 256, 288))],
    }
    compare("The double gyre", curves, [1e-4, 1e-5])
    curves = {
        "parhalf": [ours("pendulum", [n, n * 6 // 5 | 1]) for n in (21, 31, 41, 61, 121)],
        "py-pde": [theirs("pendulum", "pypde", n) for n in (256, 512, 1024)],
    }
    compare("The pendulum", curves, [1e-3, 5e-4])


def nodal_sizes():
    rows = []
    for boundary, dim, counts in (
        ("wall", 2, (256, 810)),
        ("open", 2, (315, 1001)),
        ("open", 4, (27, 49)),
        ("periodic", 4, (33, 59)),
        ("wall", 6, (10, 15)),
    ):
        for count in counts:
            nanoseconds, memory = inside("any_box", json.dumps([boundary, dim, count]), 2)
            rows.append([boundary, f"{count}^{dim}", f"{nanoseconds:.1f}", f"{memory:.0f}"])
    table("Each unknown", ["axes", "unknowns", "ns in a product", "bytes"], rows)
