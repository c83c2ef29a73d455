"""The benchmark's parts for unsteady, broadband and gridded velocities, and for starting up."""

import os
import subprocess
import sys
import time

import h5py
import numpy as np
from domains import compare, peer
from flows import DIFFUSIVE, SHOWN
from harness import (
    HERE,
    PARHALF,
    fresh_folder,
    output,
    run_abc,
    run_parhalf,
    run_peer,
    start,
    table,
)


def middle(run, rounds=3):
    return sorted((run() for _ in range(rounds)), key=lambda row: row[2])[rounds // 2]


def other_flows():
    def ours(flow, modes):
        o = run_parhalf(flow, modes, 0.3, time_tolerance=1e-6)
        return modes, o.error, o.seconds, o.stepping

    def theirs(flow, points):
        o = run_peer("rk4", flow, points, 0.3)
        return points, o.error, o.seconds, o.seconds

    for flow, sizes in (("unsteady", (73, 81)), ("broadband", (63, 75))):
        run_parhalf(flow, 65, 0.001)  # It may have a kernel to compile.
        curves = {
            "parhalf": [middle(lambda: ours(flow, n)) for n in sizes],  # noqa: B023
            "mpi4py-fft RK4": [middle(lambda: theirs(flow, n)) for n in (72, 80)],  # noqa: B023
        }
        compare(f"The {flow} flow", curves, [1e-6])


def eddies(path, points=512, snapshots=100):
    """Random eddies of every size, whose phases turn, in single precision."""
    random, k = np.random.default_rng(0), np.fft.fftfreq(points, 1 / points)
    kx, ky = k[:, None], np.abs(k[: points // 2 + 1])
    size = np.hypot(kx, ky)
    stream = np.exp(2j * np.pi * random.random(size.shape) - size / 12) / (2 + size**2) ** 1.75
    rates = random.normal(size=size.shape) * np.sqrt(size)
    with h5py.File(path, "w") as file:
        file["time"] = times = np.linspace(0, 1, snapshots)
        for name, slope in (("u", 1j * ky), ("v", -1j * kx)):
            waves = (0.4 * slope * stream * np.exp(1j * rates * t) for t in times)
            file[name] = np.array([np.fft.irfft2(w, norm="forward") for w in waves], np.float32)
    return path


def gridded():
    """The answer is that of a finer run. The peer converges to it, which checks it."""
    path = eddies(fresh_folder() / "eddies.h5")

    def ours(modes, tolerance):
        velocity = f'{{file = "{path}", dataset = ["u", "v"], times = "time"}}'
        settings = {"flow.velocity": velocity, "initial.density": DIFFUSIVE[2][1]}
        settings |= {"domain.modes": modes, "solver.time_tolerance": tolerance}
        settings |= {"output.times": [1], "output.points": 4 * SHOWN, "output.marginals": "xy"}
        o = run_abc(settings)
        return o.result["density_xy"][-1], o.seconds, o.stepping

    def row(size, values, seconds, loop=None):
        return size, np.abs(values - exact).sum() / exact.sum(), seconds, loop or seconds

    exact = ours(525, 1e-5)[0]
    curves = {
        "parhalf": [row(n, *ours(n, 1e-4)) for n in (135, 165, 225)],
        "mpi4py-fft RK4": [
            row(n, *peer("rk4_gridded", n, path, ranks=2)[::-1]) for n in (160, 224, 320)
        ],
    }
    compare("A gridded velocity", curves, [1e-4])


def starting():
    """With an empty cache of kernels, until PETSc reports a first, short step."""
    seconds = []
    for _ in range(5):
        command = ["env", f"PARHALF_CACHE={fresh_folder()}", *PARHALF, "run", "abc"]
        command += ["--set", "time.end=1e-4", "-o", fresh_folder(), "--", "-ts_monitor"]
        begun, process = time.perf_counter(), start(command)
        next(line for line in process.stdout if line.startswith("1 TS"))
        seconds.append(time.perf_counter() - begun)
        output(process)
    table("From launch", ["cache", "seconds"], [["cold", f"{np.median(seconds):.1f}"]])


def against_a_commit():
    """`parhalf run abc`, here and at the commit that BASE names."""
    folder, base = fresh_folder(), os.environ.get("BASE", "HEAD")
    archive = subprocess.check_output(["git", "archive", base, "parhalf"], cwd=HERE.parent)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    earlier = ["env", "-C", folder, sys.executable, "-m", "parhalf"]
    run_abc({"time.end": 0.01}, program=earlier)
    ratios = [run_abc().seconds / run_abc(program=earlier).seconds for _ in range(5)]
    table("The ABC case", ["against", "share of its time"], [[base, f"{np.median(ratios):.2f}"]])
