"""The benchmark's parts for noise in three dimensions."""

import json
import sys
import time

import numpy as np
from fokker_planck import PEERS_PYTHON, seconds_at
from harness import HERE, PARHALF, fresh_folder, output, run_abc, sets, start, table
from noisy_problems import LINEAR_END, LINEAR_POINTS, linear, relative_error
from ranks import own_work, preload
from threadpoolctl import threadpool_limits

import parhalf

SLOWEST_MODES = """
domain.length = "2*pi"
flow.velocity = ["sqrt(3)*sin(z) + cos(y)", "sqrt(2)*sin(x) + sqrt(3)*cos(z)", "sin(y) + sqrt(2)*cos(x)"]
flow.diffusivity = 0.01
time.end = inf
output = { eigenvalues = 5, points = 16 }
"""  # noqa: E501
IN_ELEMENTS = """
domain = { origin = -4, length = 8, boundary = "absorbing", modes = 65 }
flow = { velocity = ["-x + y", "-y - x + z/2", "-z - y/2"], diffusivity = 0.1 }
initial.density = "exp(-(x - 1)^2 - y^2 - z^2)"
time.end = 1
solver.time_tolerance = 1e-4
output.points = 16
"""


def written(text):
    (path := fresh_folder() / "case.toml").write_text(text)
    return path


def cost_of_diffusion():
    """ABC on 129 modes to t = 4, as whole commands."""
    settings = {"time.end": 4, "output.every": 4}
    without, noisy = (
        min(run_abc(settings | more).seconds for _ in "ab")
        for more in ({}, {"flow.diffusivity": 0.005})
    )
    rows = [[f"{without:.1f}", f"{noisy:.1f}", f"{noisy / without:.2f}"]]
    table("The cost of diffusion", ["seconds without", "with", "ratio"], rows)


def own_curve():
    box, points = parhalf.Box(origin=-3, length=6, boundary=["open"] * 3), []
    flow = parhalf.Flow(box, ["-x + y", "-y - x + z/2", "-z - y/2"], diffusivity=0.5)
    first = "exp(-(x - 1)^2 - y^2 - z^2)/pi^1.5"
    for accuracy in (1e-1, 1e-1, 1e-2, 1e-3):
        begun = time.perf_counter()
        result = flow.solve(first, LINEAR_END, accuracy=accuracy, marginals=["xyz"], points=13)
        values, seconds = result["density_xyz"][-1].ravel(), time.perf_counter() - begun
        points.append((relative_error(values, linear(LINEAR_POINTS, LINEAR_END)), seconds))
    return points


def against_fpcross():
    """Solve against solve, on one core."""
    theirs = json.loads(output(start([PEERS_PYTHON, HERE / "peer_fpcross.py"], 0)))
    ours, rows = [json.loads(output(start([sys.executable, __file__], 0)))], []
    for error in (1e-2, 1e-3, max(min(theirs[0])[0], min(ours[0])[0])):
        mine, peer = seconds_at(ours, error), seconds_at(theirs, error)
        rows.append([f"{error:.1e}", f"{mine:.2g}", f"{peer:.2g}", f"{peer / mine:.2g}"])
    table("fpcross", ["error", "parhalf's seconds", "its own", "ratio"], rows)


def busiest_with_noise():
    """The most work and memory of any rank, the latter above that of a tiny run."""
    sharing, rows = ("--oversubscribe", "--mca", "mpi_yield_when_idle", "1"), []

    def most(ranks, *words):
        command = [*preload(), *PARHALF, "run", *words, "-o", fresh_folder()]
        return own_work(start(command, ranks, *sharing))

    idle = most(2, "circle")[2]
    for name, case in (("ABC's slowest modes", SLOWEST_MODES), ("Elements", IN_ELEMENTS)):
        for ranks in (2, 8):
            seconds, _, memory = most(ranks, written(case))
            rows.append([name, ranks, f"{seconds:.1f}", f"{(memory - idle) / 1e3:.0f}"])
    table("The busiest rank, with noise", ["problem", "ranks", "seconds outside MPI", "MB"], rows)


def noise_by_size():
    rows = []
    for case, key, values in (
        (SLOWEST_MODES, "flow.diffusivity", (0.03, 0.005)),
        (IN_ELEMENTS, "domain.modes", (41, 89)),
    ):
        for value in values:
            run = run_abc({key: value}, case=written(case))
            unknowns = np.prod(run.result["nodes" if "nodes" in run.result else "modes"][-1])
            rows.append([*sets({key: value})[1:], unknowns, f"{run.seconds:.1f}", run.memory / 1e9])
    table("Noise by size", ["setting", "unknowns", "seconds", "peak GB"], rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        print(json.dumps(own_curve()))
