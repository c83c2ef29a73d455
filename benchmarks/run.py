"""The benchmark: `make bench`, or `make bench BENCH="headline kernels"` for some of its parts.

It prints Markdown tables. Run nothing else meanwhile. All of it takes over an hour.
"""

import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from accuracy import forecasts, rival
from diffusion import diffusion, stirred
from domains import boxes, nodal_sizes
from fokker_planck import fokker_planck, long_run
from following import deep, resolved
from harness import (
    PARHALF,
    fresh_folder,
    inside,
    output,
    run_abc,
    run_parhalf,
    run_peer,
    sets,
    start,
    table,
)
from mixing import against_numbacs, busiest_in_mixing
from model import model
from noise import against_fpcross, busiest_with_noise, cost_of_diffusion, noise_by_size
from ranks import busiest, delay, main_job
from regions import against_parcels
from ring import against_skfem, sets_by_size
from speed import against_a_commit, gridded, other_flows, starting
from sphere import globe_by_degree, harmonics, sphere

import parhalf
from parhalf.parallel.network import Network

NAMES = {
    "parhalf": "parhalf",
    "rk4": "mpi4py-fft RK4",
    "dedalus": "Dedalus",
    "scipy": "SciPy sparse",
}


def median(outcomes, what="seconds"):
    return np.median([getattr(outcome, what) for outcome in outcomes])


def headline():
    """At equal resolution. The peers' loops are scaled up from some of their steps."""
    rounds = [
        (run_abc(), run_peer("rk4", "abc", 128, 1, 30), run_peer("dedalus", "abc", 128, 1, 4))
        for _ in range(3)
    ]
    ours = median(round_[0] for round_ in rounds)
    rows = [
        [
            NAMES[o[0].solver],
            o[0].size,
            f"{median(o):.1f}",
            f"{median(o) / ours:.0f}",
            f"{median(o, 'memory') / 1e9:.2f}",
        ]
        for o in zip(*rounds, strict=True)
    ]
    table("The ABC case to t = 1", ["solver", "size", "seconds", "ratio", "peak GB"], rows)


def equal_error():
    """At equal error, for the ABC case at t = 0.4."""
    ours = [run_parhalf("abc", modes, 0.4) for modes in (17, 25, 33, 49, 65, 81, 97, 113, 129, 161)]
    sizes = {"rk4": (32, 64, 96, 128), "dedalus": (32, 48, 64), "scipy": (17, 33, 49, 65)}
    peers = [run_peer(name, "abc", size, 0.4) for name in sizes for size in sizes[name]]
    rows = []
    for o in [*ours[2::2], *peers]:
        match = next(mine for mine in ours if mine.error <= 1.001 * o.error)
        ratios = (
            f"{o.seconds / match.seconds:.1f}, {o.seconds / match.stepping:.0f}"
            if o in peers
            else ""
        )
        rows.append(
            [
                NAMES[o.solver],
                o.size,
                f"{o.error:.1e}",
                f"{o.least:.2g}",
                f"{o.seconds:.1f}",
                f"{o.memory / 1e9:.2f}",
                ratios,
            ]
        )
    header = ["solver", "size", "L¹ error", "least density", "seconds", "peak GB"]
    table(
        "The ABC case to t = 0.4",
        [*header, "ratio at equal error: to the command, to its loop"],
        rows,
    )

    figure, axes = plt.subplots(layout="constrained")
    for name, label in NAMES.items():
        points = [(o.seconds, o.error) for o in (*ours, *peers) if o.solver == name]
        axes.loglog(
            *np.transpose(points),
            "o-",
            label=f"{label}, {'whole command' if name == 'parhalf' else 'time loop'}",
        )
    axes.loglog(
        [o.stepping for o in ours], [o.error for o in ours], "C0.:", label="parhalf, time loop"
    )
    axes.set(xlabel="seconds", ylabel="relative L¹ error of the ABC case at t = 0.4")
    axes.legend()
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/error-against-time.png", dpi=110)


def kernels():
    swept, streamed = inside("sweep", 257)
    points, product, transforms = inside("product", 65, 2)
    helps = []
    for _ in range(9):
        begun = time.perf_counter()
        output(start([*PARHALF, "--help"], 0))
        helps.append(time.perf_counter() - begun)
    rows = [
        [
            "A sweep at 257 modes, against streaming three arrays",
            f"{swept:.2f} and {streamed:.2f} ns a mode: {swept / streamed:.2f}",
        ],
        [
            f"A broadband product at 65 modes, against 8 transforms of {points}³",
            f"{1e3 * product:.0f} and {1e3 * transforms:.0f} ms: {product / transforms:.2f}",
        ],
        ["`parhalf --help`", f"{np.median(helps):.2f} s"],
    ]
    table("Kernels", ["measure", "figure"], rows)


def error_control():
    unbounded = """if True:
        import sys, parhalf.cli
        parhalf.run
        from parhalf.integrate.chebyshev import Exponential
        series = Exponential._series
        Exponential._series = lambda *arguments: series(*arguments[:-1], False)
        sys.exit(parhalf.cli.main())
    """
    pairs = [(run_abc(), run_abc(program=[sys.executable, "-c", unbounded])) for _ in range(25)]
    added = np.median([a.seconds / b.seconds for a, b in pairs]) - 1
    growing, fixed = [], []
    for _ in range(5):
        growing.append(run_abc({"domain.modes": 17, "solver.tolerance": 1e-5, "time.end": 0.4}))
        modes = growing[-1].result["modes"][-1].tolist()
        fixed.append(run_abc({"domain.modes": modes, "time.end": 0.4}))
    steps = median(growing, "stepping"), median(fixed, "stepping")
    bound = growing[-1].result["error_bound"][-1]
    rows = [
        ["Time that the error bound adds to `parhalf run abc`", f"{added:.0%}"],
        [
            f"Growing from 17 to {modes} modes (bound {bound:.1e}), against a fixed run",
            f"{steps[0]:.2f} and {steps[1]:.2f} s of stepping: {steps[0] / steps[1]:.2f}",
        ],
    ]
    table("Error control", ["measure", "figure"], rows)


def two_ranks():
    rows = []
    for modes, end in ((129, 0.6), (257, 0.08)):
        settings, shares = {"domain.modes": modes, "time.end": end}, []
        for _ in range(9):
            folders = [fresh_folder(), fresh_folder()]
            commands = [
                [*PARHALF, "run", "abc", "-o", folder, *sets(settings)] for folder in folders
            ]
            for process in [start(command, 1, "--bind-to", "none") for command in commands]:
                output(process)
            joint = sum(1 / parhalf.open_result(f).attributes["stepping_seconds"] for f in folders)
            shares.append(1 / run_abc(settings).stepping / joint)
        rows.append([modes, f"{np.median(shares):.0%}"])
    table(
        "Two ranks, against two one-rank runs at once",
        ["modes", "share of their stepping throughput"],
        rows,
    )


def sizes():
    idle, rows = run_abc({"domain.modes": 9}).memory, []
    for modes in (201, 257, 449, 513):
        # The same number of sweeps at each size, but the whole case at 257 modes.
        end = 1.0 if modes == 257 else 30 / modes
        outcomes = [run_abc({"domain.modes": modes, "time.end": end}) for _ in range(3)]
        o, stored = sorted(outcomes, key=lambda o: o.stepping)[1], modes**2 * (modes // 2 + 1)
        rows.append(
            [
                modes,
                f"{end:.3g}",
                f"{1e9 * o.stepping / stored / (modes * end):.1f}",
                f"{(o.memory - idle) / stored:.0f}",
                f"{o.memory / 1e9:.2f}",
                f"{1 - o.stepping / o.seconds:.0%}",
            ]
        )
    header = [
        "modes N",
        "end t",
        "ns a stored mode, over N t",
        f"bytes a stored mode, past {idle / 1e9:.2f} GB",
    ]
    table("Time and memory by size", [*header, "peak GB", "set-up and output"], rows)


def traffic():
    rows = []
    for modes, ranks in ((257, 4), (257, 8), (257, 16), (1025, 1024)):
        sources, network = {}, ()
        if ranks <= 16:
            sources["counted"], network = inside("traffic", modes, ranks)
        sources["model"] = model(modes, ranks, Network(*network))[:-1]
        for source, (mesh, depth, messages, sent, memory) in sources.items():
            rows.append(
                [
                    modes,
                    " x ".join(map(str, mesh)),
                    source,
                    depth,
                    f"{messages:.2f}",
                    f"{sent / 1e6:.2f}",
                    f"{memory / 1e6:.0f}",
                ]
            )
    header = [
        "modes",
        "mesh",
        "source",
        "sweeps an exchange",
        "messages a sweep",
        "MB a sweep",
        "MB of memory",
    ]
    table("The busiest rank", header, rows)


PARTS = [headline, equal_error, other_flows, kernels, error_control, two_ranks, sizes, traffic]
PARTS += [rival, forecasts, resolved, boxes, nodal_sizes, diffusion, gridded, starting]
PARTS += [sphere, harmonics, globe_by_degree, fokker_planck, long_run, against_parcels]
PARTS += [delay, against_skfem, sets_by_size, against_numbacs]
PARTS += [stirred, cost_of_diffusion, against_fpcross, noise_by_size]
ON_REQUEST = [deep, against_a_commit, main_job, busiest, busiest_in_mixing, busiest_with_noise]

if __name__ == "__main__":
    parts = {part.__name__: part for part in PARTS + ON_REQUEST}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"no such part: {', '.join(unknown)}. Choose from {', '.join(parts)}.")
    run_abc({"time.end": 0.01})  # Warm the kernel cache.
    for name in sys.argv[1:] or [part.__name__ for part in PARTS]:
        parts[name]()
