"""The benchmark's parts for mixing: Lyapunov exponents against numbacs, and each rank's share."""

import json
import sys
import time

import numpy as np
from fokker_planck import PEERS_PYTHON, seconds_at
from harness import HERE, PARHALF, fresh_folder, output, sets, start, table
from ranks import own_work, preload
from threadpoolctl import threadpool_limits

import parhalf

END = 16.0
SWAY = "0.25*sin(pi*t/5)"
PHASE = f"pi*({SWAY}*x^2 + (1 - 2*{SWAY})*x)"
GYRE = [
    f"-0.1*pi*sin({PHASE})*cos(pi*y)",
    f"0.1*pi*cos({PHASE})*sin(pi*y)*(2*{SWAY}*x + 1 - 2*{SWAY})",
]


def exponents(accuracy):
    flow = parhalf.Flow(parhalf.Box(length=[2, 1], boundary="wall"), GYRE)
    keys = {"ftle": True, "marginals": [], "times": [END], "points": [401, 201]}
    return flow.solve(None, END, accuracy=accuracy, **keys)["ftle"][0]


def own_curve(path):
    np.save(path, reference := exponents(1e-8))
    points = []
    for accuracy in (1e-1, 1e-2, 1e-3, 1e-4, 1e-5):
        begun = time.perf_counter()
        errors = (exponents(accuracy) - reference)[1:-1, 1:-1] / reference.max()
        seconds = time.perf_counter() - begun
        points.append((np.abs(errors).max(), np.sqrt(np.mean(errors**2)), seconds))
    return points


def against_numbacs():
    """Solve against solve, on one core, at the least error off the walls that both reach."""
    path, rows = fresh_folder() / "reference.npy", []
    ours = np.array([json.loads(output(start([sys.executable, __file__, path], 0)))])
    peer = ["env", "NUMBA_NUM_THREADS=1", PEERS_PYTHON, HERE / "peer_numbacs.py", path, END]
    theirs = np.array(json.loads(output(start(peer, 0))))
    for n, norm in enumerate(("largest", "root mean square")):
        error = max(ours[..., n].min(), theirs[..., n].min())
        mine, other = (seconds_at(curves[..., [n, 2]].tolist(), error) for curves in (ours, theirs))
        rows.append([norm, f"{error:.1e}", f"{mine:.2g}", f"{other:.2g}", f"{other / mine:.2g}"])
    table("numbacs", ["norm", "error", "parhalf's seconds", "its own", "ratio"], rows)


def busiest_in_mixing():
    """The case `abc-mixing`, which has every output of a steady flow."""
    rows, sharing = [], ("--oversubscribe", "--mca", "mpi_yield_when_idle", "1")
    fine = {"flow.diffusivity": 0.02, "solver.accuracy": 1e-8, "output.points": 768}
    for name, settings in (("Slow diffusion", {"flow.diffusivity": 0.003}), ("Fine", fine)):
        words = [*preload(), *PARHALF, "run", "abc-mixing", *sets(settings), "-o"]
        few, many = (own_work(start([*words, fresh_folder()], n, *sharing))[0] for n in (2, 8))
        rows.append([name, f"{few:.1f}", f"{many:.1f}", f"{many / few:.2f}"])
    header = ["run", "seconds outside MPI on 2 ranks", "on 8", "ratio"]
    table("The busiest rank, in a study of mixing", header, rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        print(json.dumps(own_curve(sys.argv[1])))
