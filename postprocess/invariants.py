"""Draw the mass drift, the error bound and the averages of some runs against time.

python postprocess/invariants.py runs/abc runs/other -o invariants.png
"""

import argparse

import matplotlib.pyplot as plt

import parhalf

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("runs", nargs="+", metavar="DIR")
parser.add_argument("-o", "--output", default="invariants.png")
arguments = parser.parse_args()

runs = [parhalf.open_result(folder) for folder in arguments.runs]
names = sorted({n for run in runs for n in run.names if run.dimensions(n) == ("time",)})[::-1]
names = [name for name in names if name != "time" and not name.startswith("aliasing_")]
rows, columns = -(-len(names) // 4), min(len(names), 4)
figure = plt.figure(figsize=(4.2 * columns, 3.4 * rows), layout="constrained")
for place, name in enumerate(names, 1):
    panel = figure.add_subplot(rows, columns, place)
    for number, run in enumerate(runs):
        if name in run:
            values = run[name] - run[name][0] if name == "mass" else run[name]
            label = run.path.parent.name.replace("$", r"\$")
            panel.plot(run.times, values, ".-", color=f"C{number}", label=label)
    panel.set(xlabel="t", ylabel="change in mass" if name == "mass" else name)
    panel.set_yscale("log" if name == "error_bound" else "linear")
    panel.legend(fontsize=8)
figure.savefig(arguments.output, dpi=130)
