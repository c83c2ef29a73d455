"""The benchmark's parts for the whole Fokker-Planck equation."""

import json
import sys
import time

import noisy_problems as problems
import numpy as np
from harness import HERE, fresh_folder, output, run_abc, start, table
from threadpoolctl import threadpool_limits

import parhalf

PEERS_PYTHON = HERE.parent / ".venv-peers/bin/python"
LIMIT = """
domain = {{ origin = -2.2, length = 4.4, boundary = "open", modes = {nodes} }}
flow = {{ velocity = ["x - y - x*(x^2 + y^2)", "x + y - y*(x^2 + y^2)"], diffusivity = 0.1 }}
time.end = inf
output.points = 41
"""


def trap(accuracy):
    line, x = parhalf.Box(length=10, origin=-5, boundary="wall"), np.linspace(-5, 5, 201)
    first = parhalf.Density(line, "exp(-(x - 1.5)^2/0.08)/sqrt(0.08*pi)")
    rho = parhalf.Flow(line, "-x", noise=1).advect(first, 1.0, accuracy=accuracy)
    return rho.at(x), lambda: problems.trap(x)


def decision(accuracy):
    line = parhalf.Box(length=2, origin=-1, boundary="absorbing")
    flow, rho, rates = parhalf.Flow(line, "1 - x", noise=1), parhalf.Density(line, point=[0]), []
    for end in problems.PASSAGE_TIMES:
        rho = flow.advect(rho, end, accuracy=accuracy)
        rates.append(rho.outflux[0, 1])
    return np.array(rates), problems.decision


def cell(accuracy):
    square, points = parhalf.Box(boundary=["absorbing"] * 2), np.ix_(*[np.linspace(0, 1, 41)] * 2)
    terms = {"diffusivity": problems.CELL_DIFFUSIVITY, "source": problems.CELL_SOURCE}
    rho = parhalf.Flow(square, problems.CELL_VELOCITY, **terms).stationary(accuracy=accuracy)
    return rho.marginal("xy", 41), lambda: problems.cell(*points)


def spiral(accuracy):
    square = parhalf.Box(length=6, origin=-3, boundary=["open"] * 2)
    first = parhalf.Density(square, "exp(-((x - 1)^2 + y^2)/0.12)/(0.12*pi)")
    flow = parhalf.Flow(square, ["-x - 2*y", "2*x - y"], noise=0.5)
    points = np.ix_(*[np.linspace(-3, 3, 61)] * 2)
    return flow.advect(first, 1.0, accuracy=accuracy).marginal("xy", 61), lambda: problems.spiral(
        *points
    )


SOLVES = {"fplanck": trap, "PyDDM": decision, "FiPy": cell, "py-pde": spiral}


def own_curve(solve):
    """Errors and seconds. It starts MPI, and so needs a process of its own."""
    points = []
    for accuracy in (3e-1, 3e-2, 1e-2, 3e-3, 1e-3, 1e-4, 1e-5, 1e-6):
        seconds = []
        for _ in range(5):
            begun = time.perf_counter()
            values, exact = solve(accuracy)
            seconds.append(time.perf_counter() - begun)
        points.append((problems.relative_error(values, exact()), min(seconds)))
    return points


def seconds_at(curves, error):
    """The least time on any curve, between its points in logarithms, or at its coarsest."""
    found = []
    for errors, seconds in map(np.transpose, curves):
        found += seconds[errors <= error].tolist()
        for n in np.flatnonzero((errors[:-1] > error) & (errors[1:] <= error)):
            pair = np.log(errors[[n + 1, n]]), np.log(seconds[[n + 1, n]])
            found.append(np.exp(np.interp(np.log(error), *pair)))
    return min(found)


def fokker_planck():
    """Solve against solve, on one core."""
    rows = []
    for name in SOLVES:
        theirs = json.loads(output(start([PEERS_PYTHON, HERE / "peer_fokker_planck.py", name], 0)))
        ours = [json.loads(output(start([sys.executable, __file__, name], 0)))]
        best = min(error for curve in theirs for error, _ in curve)
        for error in sorted({max(1e-3, best), max(1e-6, best)}, reverse=True):
            mine, peer = seconds_at(ours, error), seconds_at(theirs, error)
            rows.append([name, f"{error:.1e}", f"{mine:.2g}", f"{peer:.2g}", f"{peer / mine:.2g}"])
    table("Fokker-Planck peers", ["peer", "error", "parhalf's seconds", "its own", "ratio"], rows)


def long_run():
    """A long time against a short one, and a limit at two sizes."""
    rows = []
    for end in (5, 5000):
        runs = [
            run_abc({"time.end": end, "output.times": [end]}, case="double-well") for _ in "abc"
        ]
        rows.append([f"double-well to t = {end}", "", *figures(runs)])
    for nodes in (241, 757):
        case = fresh_folder() / "limit.toml"
        case.write_text(LIMIT.format(nodes=nodes))
        runs = [run_abc(case=case) for _ in "abc"]
        rows.append(["limit-cycle's limit", runs[0].result["nodes"][-1].prod(), *figures(runs)])
    table("The long run", ["case", "unknowns", "seconds", "without start-up", "peak GB"], rows)


def figures(runs):
    run = sorted(runs, key=lambda run: run.seconds)[1]
    return (
        f"{run.seconds:.2f}",
        f"{run.result.attributes['seconds']:.2f}",
        f"{run.memory / 1e9:.2f}",
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        print(json.dumps(own_curve(SOLVES[sys.argv[1]])))
