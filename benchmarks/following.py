"""The benchmark's parts for modes that follow the spectrum."""

import sys

import numpy as np
from harness import HERE, inside, run_abc, run_parhalf, table

# A run that leaves in its folder the seconds that rank 0 spent on anything but the series' terms.
TIMED = """if True:
    import sys, time, pathlib, parhalf.cli
    parhalf.run
    from parhalf.methods.spectral.evolution import Evolution
    from parhalf.spaces.fourier.stencil.halo import Halo
    from parhalf.spaces.fourier.stencil.stencil import Stencil
    from parhalf.parallel.world import world
    seconds = {}
    def timed(method):
        def wrapper(*arguments):
            begun, result = time.perf_counter(), method(*arguments)
            seconds[method.__name__] = seconds.get(method.__name__, 0) + time.perf_counter() - begun
            return result
        return wrapper
    Evolution._refine, Halo.fill = timed(Evolution._refine), timed(Halo.fill)
    Stencil.__init__ = timed(Stencil.__init__)
    parhalf.cli.main()
    if world().rank == 0:
        folder = pathlib.Path(sys.argv[sys.argv.index("-o") + 1])
        (folder / "overhead").write_text(str(sum(seconds.values())))
"""


def marginal_errors(result):
    folder = HERE.parent / "tests/data/reference"
    tables = [
        np.loadtxt(folder / f"{n}.csv", delimiter=",", skiprows=1) for n in ("abc", "abc-long")
    ]
    exact, stride = np.vstack(tables)[:, -1].reshape(-1, 16, 16), len(result["x"]) // 16
    gaps = np.abs(result["density_xy"][:, ::stride, ::stride] - exact)
    return gaps.max(axis=(1, 2)) / exact.max(axis=(1, 2))


def resolved():
    """`abc-resolved`, against the box of 257 modes."""
    options = {"case": "abc-resolved", "program": [sys.executable, "-c", TIMED], "keep": True}
    plain = run_abc({"solver.estimate": "false"}, **options)
    estimated, box = run_abc(case="abc-resolved"), run_abc({"domain.modes": 257})
    folder, errors = plain.result.path.parent, marginal_errors(plain.result)
    rows = [
        [
            name,
            f"{marginal_errors(o.result).max():.1e}",
            f"{o.seconds:.0f}",
            f"{o.seconds / plain.seconds:.2f}",
            f"{o.memory / 1e9:.2f}",
        ]
        for name, o in {"no estimate": plain, "estimate": estimated, "box of 257": box}.items()
    ]
    table("The xy marginal to t = 1", ["run", "worst error", "seconds", "ratio", "peak GB"], rows)

    in_set, in_box, evenness = inside("set_sweep", folder, 2)
    overhead = float((folder / "overhead").read_text()) / plain.seconds
    estimates = estimated.result["estimate_density_xy"]
    rows = [
        ["Stored modes at the end", f"{plain.result['stored_modes'][-1]:.2g}"],
        ["The marginal's error, by frame", ", ".join(f"{e:.1e}" for e in errors)],
        ["Its estimate", ", ".join(f"{e:.1e}" for e in estimates)],
        [
            "A stored mode in a sweep: set and box",
            f"{in_set:.2f} and {in_box:.2f} ns: {in_set / in_box:.2f}",
        ],
        ["Choosing sets, laying them out and all exchanges", f"{overhead:.0%}"],
        ["The largest share over the mean, on 2 to 16 ranks", f"{evenness:.3f}"],
    ]
    table("The set", ["measure", "figure"], rows)


def deep():
    """The full density to small errors. It takes half an hour and 20 GB, so it runs on request."""
    rows = []
    for name, end, modes, solver in (
        ("tail 5e-4", 0.8, 33, {"tail": 5e-4}),
        ("box of 513", 0.8, 513, {}),
        ("tail 5e-4", 1.0, 33, {"tail": 5e-4}),
    ):
        o = run_parhalf("abc", modes, end, **solver)
        stored, bound = o.result["stored_modes"][-1], o.result["error_bound"][-1]
        rows.append(
            [
                name,
                end,
                f"{stored:.2g}",
                f"{o.error:.1e}",
                f"{bound:.1e}",
                f"{o.seconds:.0f}",
                f"{o.memory / 1e9:.1f}",
            ]
        )
    table(
        "The full density",
        ["run", "t", "stored modes", "L¹ error", "bound", "seconds", "peak GB"],
        rows,
    )
