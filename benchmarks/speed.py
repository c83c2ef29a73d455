"""The benchmark's parts for unsteady, broadband and gridded velocities, and for starting up."""

import json
import os
import time
from functools import partial

import h5py
import numpy as np
from domains import compare, peer
from flows import DIFFUSIVE, SHOWN, VELOCITIES
from harness import (
    PARHALF,
    checked_out,
    fresh_folder,
    output,
    run_abc,
    run_parhalf,
    run_peer,
    sets,
    start,
    table,
)


def medians(jobs, rounds=3):
    """Each job's row of median time. Taking turns spreads the machine's noise evenly."""
    rows = zip(*([job() for job in jobs] for _ in range(rounds)), strict=True)
    return [sorted(each, key=lambda row: row[2])[rounds // 2] for each in rows]


def other_flows():
    def ours(flow, modes, **solver):
        o = run_parhalf(flow, modes, 0.3, **solver)
        return o.size, o.error, o.seconds, o.stepping

    def theirs(flow, points):
        o = run_peer("rk4", flow, points, 0.3)
        return points, o.error, o.seconds, o.seconds

    def fixed(flow, sizes, tolerance):
        jobs = [partial(ours, flow, n, time_tolerance=tolerance) for n in sizes]
        return {f"time_tolerance {tolerance:g}": jobs}

    def growing(flow, tolerances):
        return {"tolerance": [partial(ours, flow, 33, tolerance=e) for e in tolerances]}

    settings = {
        "unsteady": fixed("unsteady", (73, 75), 1e-6) | fixed("unsteady", (73, 75), 1e-4),
        "broadband": fixed("broadband", (63, 75), 1e-6) | growing("broadband", (1e-4, 1e-5)),
    }
    for flow, ways in settings.items():
        jobs = [job for pair in ways.values() for job in pair]
        medians(jobs, 1)  # They may have kernels to compile.
        rows = medians([*jobs, *(partial(theirs, flow, n) for n in (72, 80))])
        for n, way in enumerate(ways):
            curves = {"parhalf": rows[2 * n : 2 * n + 2], "mpi4py-fft RK4": rows[-2:]}
            compare(f"The {flow} flow, by {way}", curves, [1e-6])


def eddies(path, end, points=512):
    """Random eddies of every size, whose phases turn: 100 snapshots in a unit of time."""
    random, k = np.random.default_rng(0), np.fft.fftfreq(points, 1 / points)
    kx, ky = k[:, None], np.abs(k[: points // 2 + 1])
    size = np.hypot(kx, ky)
    stream = np.exp(2j * np.pi * random.random(size.shape) - size / 12) / (2 + size**2) ** 1.75
    rates = random.normal(size=size.shape) * np.sqrt(size)
    with h5py.File(path, "w") as file:
        file["time"] = times = np.linspace(0, end, round(100 * end))
        for name, slope in (("u", 1j * ky), ("v", -1j * kx)):
            waves = (0.4 * slope * stream * np.exp(1j * rates * t) for t in times)
            file[name] = np.array([np.fft.irfft2(w, norm="forward") for w in waves], np.float32)
    return path


def gridded():
    """Both sides are charged for reading. The peer converges to our answer, which checks it."""
    end, points = 3, 4 * SHOWN
    path = eddies(fresh_folder() / "eddies.h5", end)

    def ours(accuracy, finer=1):
        velocity = f'{{file = "{path}", dataset = ["u", "v"], times = "time"}}'
        settings = {
            "flow.velocity": velocity,
            "initial.density": DIFFUSIVE["plane"][1],
            "time.end": end,
        }
        settings |= {"domain.modes": 9, "solver.accuracy": accuracy, "output.sampling": "points"}
        settings |= {"output.times": [end], "output.marginals": "xy"}
        o = run_abc(settings | {"output.points": finer * points})
        return o.result["density_xy"][-1, ::finer, ::finer], o.seconds

    def row(name, values, seconds):
        return name, f"{np.abs(values - exact).sum() / exact.sum():.1e}", round(seconds, 1)

    def theirs(size):
        begun, (_, values) = time.perf_counter(), peer("rk4_gridded", size, path, ranks=2)
        return row(f"mpi4py-fft RK4 on {size}² points", values, time.perf_counter() - begun)

    exact = ours(1e-7)[0]
    jobs = [lambda n=n: row(f"parhalf, to {n * points}² points", *ours(1e-3, n)) for n in (1, 2)]
    rows = medians([*jobs, *(partial(theirs, size) for size in (448, 512))], 3)
    table("A gridded velocity", ["solver", "L¹ error", "seconds"], rows)


def starting():
    """With an empty cache of kernels, until PETSc reports a first, short step."""

    def seconds(flow):
        settings = {"time.end": 1e-4, "flow.velocity": json.dumps(VELOCITIES[flow])}
        command = ["env", f"PARHALF_CACHE={fresh_folder()}", *PARHALF, "run", "abc"]
        command += [*sets(settings), "-o", fresh_folder(), "--", "-ts_monitor"]
        begun, process = time.perf_counter(), start(command)
        next(line for line in process.stdout if line.startswith("1 TS"))
        ended = time.perf_counter()
        output(process)
        return ended - begun

    rows = [[flow, f"{np.median([seconds(flow) for _ in range(5)]):.1f}"] for flow in VELOCITIES]
    table("From launch, at 129 modes", ["flow", "seconds"], rows)


def against_a_commit():
    """Every built-in case that the commit named by BASE has, there and here, taking turns."""
    base, rows = os.environ.get("BASE", "HEAD"), []
    folder, earlier = checked_out(base)
    for path in sorted(folder.rglob("*.toml")):
        seconds, results = [[], []], [None, None]
        # The first round may have to compile, and short runs are the noisiest.
        while len(seconds[0]) < 3 or np.sum(seconds) < 25:
            for side, program in enumerate((earlier, PARHALF)):
                outcome = run_abc(program=program, case=path)
                seconds[side].append(outcome.seconds)
                results[side] = outcome.result
        old, new = results
        names = [name for name in old.names if name.startswith(("density_", "average_"))]
        gap = max(np.abs(old[n] - new[n]).max() / np.abs(old[n]).max() for n in names)
        bounds = [f"{result['error_bound'][-1]:.2e}" for result in results]
        before, now = map(min, seconds)
        rows.append([path.stem, f"{gap:.0e}", *bounds, f"{before:.1f}", f"{now / before:.2f}"])
    header = ["case", "difference", "its bound", "ours", "its seconds", "share of its time"]
    table(f"The built-in cases against {base}", header, rows)
