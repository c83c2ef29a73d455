"""The benchmark's parts for sets: against scikit-fem, and at ten times the unknowns."""

import json
import sys
import time

import numpy as np
from fokker_planck import PEERS_PYTHON, figures, seconds_at
from harness import HERE, fresh_folder, output, run_abc, start, table
from noisy_problems import INNER, RING_PULL, ring_committor, ring_time
from threadpoolctl import threadpool_limits

import parhalf

INSIDE, OUTSIDE = f"hypot(x, y) < {INNER}", "hypot(x, y) > 1"
RING = f"""
domain = {{ origin = -1.1, length = 2.2, boundary = "wall", modes = NODES }}
sets.core = {{ where = "{INSIDE}", boundary = "absorbing" }}
sets.rim = {{ where = "{OUTSIDE}", boundary = "absorbing" }}
flow = {{ velocity = ["-y", "x"], diffusivity = 1, source = 1 }}
time.end = inf
output.points = 41
"""


def solve(committor, accuracy):
    box = parhalf.Box(length=[2.2, 2.2], origin=-1.1, boundary="wall")
    keys = {"marginals": [], "points": 40, "accuracy": accuracy}
    if committor:
        velocity = [f"-y - {RING_PULL}*x", f"x - {RING_PULL}*y"]
        sets = {"core": {"where": INSIDE}, "rim": {"where": OUTSIDE}}
        flow = parhalf.Flow(box, velocity, diffusivity=1, sets=sets)
        return flow.solve(transition=["core", "rim"], **keys), "committor"
    sets = {"rest": {"where": f"max({INSIDE}, {OUTSIDE})", "boundary": "absorbing"}}
    flow = parhalf.Flow(box, ["-y", "x"], diffusivity=1, sets=sets)
    return flow.solve(from_start=["residence_time"], **keys), "residence_time_from_start"


def own_curve(committor):
    points = []
    for accuracy in (1e-1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7):
        begun = time.perf_counter()
        result, name = solve(committor, accuracy)
        seconds = time.perf_counter() - begun
        exact = (ring_committor if committor else ring_time)(
            np.hypot(*np.ix_(result["x"], result["y"]))
        )
        points.append((np.nanmax(np.abs(result[name] - exact)) / exact.max(), seconds))
        if points[-1][0] < 1e-7:
            break
    return points


def against_skfem():
    """Solve against solve, on one core."""
    rows = []
    for name in ("exit time", "committor"):
        theirs = json.loads(output(start([PEERS_PYTHON, HERE / "peer_skfem.py", name], 0)))
        ours = [json.loads(output(start([sys.executable, __file__, name], 0)))]
        for error in (1e-3, max(1e-7, theirs[0][-1][0], ours[0][-1][0])):
            mine, peer = seconds_at(ours, error), seconds_at(theirs, error)
            rows.append([name, f"{error:.1e}", f"{mine:.2g}", f"{peer:.2g}", f"{peer / mine:.2g}"])
    table("scikit-fem", ["problem", "error", "parhalf's seconds", "its own", "ratio"], rows)


def sets_by_size():
    rows = []
    for nodes in (161, 511):
        case = fresh_folder() / "ring.toml"
        case.write_text(RING.replace("NODES", str(nodes)))
        runs = [run_abc(case=case) for _ in "abc"]
        rows.append([runs[0].result["nodes"][-1].prod(), *figures(runs)])
    table("A ring by size", ["unknowns", "seconds", "without start-up", "peak GB"], rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        print(json.dumps(own_curve(sys.argv[1] == "committor")))
