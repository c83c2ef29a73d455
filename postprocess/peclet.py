"""Draw a study of mixing: runs of the case abc-mixing at several diffusivities.

python postprocess/peclet.py runs/peclet/diffusivity-* -o peclet.png
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import parhalf

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("runs", nargs="+", metavar="DIR")
parser.add_argument("-o", "--output", default="peclet.png")
arguments = parser.parse_args()

study = parhalf.open_results(arguments.runs)
if "flow.diffusivity" not in study.coords:
    parser.error("give runs at two diffusivities or more")
needed = [
    "scalar_variance",
    "power_spectrum",
    "decay_rate",
    "effective_diffusivity",
    "slice_xy",
    "ftle",
]
if missing := [name for name in needed if name not in study]:
    parser.error(f"the runs lack {', '.join(missing)}. The case abc-mixing has them")
study = study.assign_coords(peclet=1 / study["flow.diffusivity"]).sortby("peclet")
last = study.isel(time=-1)
figure, panels = plt.subplots(2, 3, figsize=(13, 7.6), layout="constrained")
variance, spectra, section, rates, spreading, exponents = panels.ravel()

for n, peclet in enumerate(study["peclet"].values):
    run, label = study.isel(run=n), f"Pe = {peclet:.4g}"
    bars = run["estimate_scalar_variance"]
    variance.errorbar(run["time"], run["scalar_variance"], bars, fmt=".-", label=label)
    shells = last["power_spectrum"][n]
    error = float(last["estimate_power_spectrum"][n] * shells.max())
    shown = shells[1:].where(shells[1:] > 1e-3 * error, drop=True)
    spectra.plot(shown["wavenumber"], shown, ".-", label=label)
    spectra.axhline(error, color=f"C{n}", linestyle=":", linewidth=1)
variance.set(xlabel="t", ylabel="scalar variance", yscale="log")
variance.legend()
spectra.set(xlabel="wavenumber", ylabel="variance in a shell", xscale="log", yscale="log")
spectra.set_title(f"t = {float(last['time']):g}; dotted: the estimated error")

for panel, name, place in (
    (rates, "decay_rate", {"mode": 1}),
    (spreading, "effective_diffusivity", {"axis": 0, "axis2": 0}),
):
    values, bars = study[name].isel(place), study[f"estimate_{name}"].isel(place)
    panel.errorbar(study["peclet"], values, bars, fmt="o-")
    panel.set(xlabel="Péclet number", xscale="log", yscale="log")
rates.set_ylabel("slowest rate of decay")
spreading.set_ylabel("effective diffusivity along x")

for panel, name, colours in ((section, "slice_xy", "magma"), (exponents, "ftle", "viridis")):
    field = last[name][-1]
    image = panel.pcolormesh(field["x"], field["y"], field.T, cmap=colours, rasterized=True)
    figure.colorbar(image, label=field.attrs["long_name"])
    error = float(last[f"estimate_{name}"][-1])
    panel.set(xlabel="x", ylabel="y", aspect=1, title=f"estimated error {error:.1g}")
section.set_title(f"{label}, {section.get_title()}")
figure.savefig(arguments.output, dpi=110)

print("| Pe | Variance at the end | Slowest rate | Effective diffusivity |\n" + "| --- " * 4 + "|")
columns = [(last["scalar_variance"], last["estimate_scalar_variance"])]
columns += [(study["decay_rate"][:, 1], study["estimate_decay_rate"][:, 1])]
columns += [
    (study["effective_diffusivity"][:, 0, 0], study["estimate_effective_diffusivity"][:, 0, 0])
]
for n, peclet in enumerate(np.asarray(study["peclet"])):
    cells = (f"{float(values[n]):.5g} ± {float(errors[n]):.0e}" for values, errors in columns)
    print(f"| {peclet:.4g} | {' | '.join(cells)} |")
