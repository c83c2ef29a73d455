"""A table and a plot of error against resolution, for runs of one case.

    python postprocess/convergence.py runs/ladder/tail-* -o convergence.png

The marginal's error is taken against the finest run, or against a table of reference values at the
times that it has. If the runs hold the full field of a box, and the case has formulas and no
diffusion, the true L1 error is found by characteristics too.
"""

import argparse
import tomllib

import matplotlib.pyplot as plt
import numpy as np

import parhalf

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("runs", nargs="+", metavar="DIR")
parser.add_argument("--samples", type=int, default=65536, help="the most characteristics to follow")
parser.add_argument("--reference", metavar="CSV", help="columns: time, coordinates, density")
parser.add_argument("-o", "--output", default="convergence.png")
arguments = parser.parse_args()


def stored(run, frame=-1):
    """The complex coefficients of one field. An older file has only the modes of its box."""
    if "stored_modes" in run:
        return run["stored_modes"][frame]
    *first, last = run["modes"][frame]
    return np.prod(first) * (last // 2 + 1)


def rung(run, frame=-1):
    tail = tomllib.loads(run.case).get("solver", {}).get("tail")
    return str(tail or run["degree" if "degree" in run else "modes"][frame].max())


runs = sorted(map(parhalf.open_result, arguments.runs), key=stored)
finest, case = runs[-1], tomllib.loads(runs[-1].case)
grids = [finest.dimensions(name)[1:] for name in finest.names if name.startswith("density_")]
axes = max(grids, key=len)
marginal = next(name for name in finest.names if name.startswith("density_"))
for run in runs:
    if run.status != "complete" or not all(
        np.array_equal(run[d], finest[d]) for d in ("time", *axes)
    ):
        parser.error(f"{run.path}: every run must be complete, with the same times and points")

# Thin the longest axis of the grid until few enough points are left.
strides = np.ones(len(axes), int)
while np.prod(counts := [len(finest[axis]) for axis in axes] / strides) > arguments.samples:
    strides[np.argmax(counts)] *= 2
picks = [slice(None, None, stride) for stride in strides]


def exact_density(time):
    domain = case["domain"] | {"modes": [3] * len(axes)}
    domain.pop("shape", None)
    box = parhalf.Box(**domain, **{key: case.get(key) for key in ("parameters", "definitions")})
    breaks = {key: value for key, value in case["time"].items() if key.startswith("break")}
    flow = parhalf.Flow(box, case["flow"]["velocity"], **breaks)
    points = np.ix_(*(finest[axis][pick] for axis, pick in zip(axes, picks, strict=True)))
    start = case["time"].get("start", 0.0)
    return flow.density_at(case["initial"]["density"], *points, start=start, end=time)


def reference_marginal(frame):
    """Where on the marginal's grid it is known, its values there, and their source."""
    rows = table[np.isclose(table[:, 0], finest.times[frame])]
    if not len(rows):
        return ..., finest.read(marginal, frame), finest
    places = []
    for axis, coordinates in zip(finest.dimensions(marginal)[1:], rows.T[1:-1], strict=True):
        matches = np.isclose(coordinates[:, None], finest[axis])
        if not matches.any(axis=1).all():
            parser.error(f"{arguments.reference}: its {axis} values are not on the runs' grid")
        places.append(matches.argmax(axis=1))
    return tuple(places), rows[:, -1], None


table = np.empty((0, 1))
if arguments.reference:
    table = np.loadtxt(arguments.reference, delimiter=",", skiprows=1, ndmin=2)
full = next(name for name in finest.names if finest.dimensions(name) == ("time", *axes))
checkable = len(axes) == len(finest["axis"]) and "density" in case["initial"]
checkable &= "degree" not in finest and not np.any(case["flow"].get("diffusivity"))
figure, panel = plt.subplots(figsize=(7, 4.8), layout="constrained")
print(
    "| t | tail or modes | error bound | true L1 error | marginal's error |\n" + "| --- " * 5 + "|"
)
frames = range(1, len(finest.times))
for frame in frames:
    time, (places, reference, source) = finest.times[frame], reference_marginal(frame)
    exact = exact_density(time) if checkable else None
    rows = []
    for run in runs:
        bound = run["error_bound"][frame] if "error_bound" in run else np.nan
        error = np.nan
        if checkable:
            field = run.read(full, frame, *picks)
            error = np.abs(field - exact).sum() / np.abs(exact).sum()
        gap = np.abs(run.read(marginal, frame)[places] - reference).max() / reference.max()
        rows.append((stored(run, frame), bound, error, np.nan if run is source else gap))
        cells = [f"{time:g}", rung(run, frame), *(f"{value:.1e}" for value in rows[-1][1:])]
        print("| " + " | ".join(cells).replace("nan", "") + " |")
    modes, bounds, errors, gaps = np.transpose(rows)
    if len(runs) > 1 and np.ptp(modes) == 0 and frame != frames[-1]:
        continue  # The runs have not yet parted.
    colour = plt.cm.viridis(0.9 * frame / len(frames))
    panel.semilogy(modes, errors if checkable else gaps, "o-", color=colour, label=f"t = {time:g}")
    panel.semilogy(modes, bounds, ":", color=colour)

print("\n| tail or modes | stored modes | ranks | seconds | of which stepping | peak memory, GB |")
print("| --- " * 6 + "|")
for run in runs:
    cost = run.attributes
    print(
        f"| {rung(run)} | {stored(run):.2g} | {cost['ranks']} | {cost['seconds']:.1f} "
        f"| {cost['stepping_seconds']:.1f} | {cost['peak_memory'] / 1e9:.2f} |"
    )
solid = "true L1 error" if checkable else f"error of {marginal}"
panel.set(xscale="log", xlabel="stored modes", ylabel=f"{solid} (solid) and bound (dotted)")
figure.legend(loc="outside right upper")
figure.savefig(arguments.output, dpi=130)
