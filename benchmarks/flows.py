"""The benchmark's problems on the unit cube, for parhalf and for its peers. NumPy only."""

import json
import resource
import time

import numpy as np

DENSITY = "wrapped_gaussian(x, 0.2, 1) * wrapped_gaussian(y, 0.3, 1) * wrapped_gaussian(z, 0.3, 1)"
_ABC = [
    "sin(2*pi*z{0}) + 0.2*cos(2*pi*y) + 0.5*cos(2*pi*x)",
    "0.5*sin(2*pi*x) + cos(2*pi*z{0}) + 0.5*cos(2*pi*y)",
    "0.2*sin(2*pi*y) + 0.5*cos(2*pi*x) + 0.5*cos(2*pi*z)",
]
VELOCITIES = {
    "abc": [text.format("") for text in _ABC],
    "unsteady": [text.format(" + sin(2*pi*t)") for text in _ABC],
    "broadband": [f"2*tanh(({text.format('')})/2)" for text in _ABC],
}
# The velocity, the density, the diffusivity and the end.
DIFFUSIVE = {
    "plane": (
        ["sin(2*pi*y) + 0.2*cos(2*pi*x)", "0.5*sin(2*pi*x) + 0.2*cos(2*pi*y)"],
        DENSITY.rpartition(" * ")[0],
        1e-3,
        1.0,
    ),
    "cube": (VELOCITIES["abc"], DENSITY, 0.02, 0.4),
    "stirred": (
        ["sin(2*pi*z) + cos(2*pi*y)", "sin(2*pi*x) + cos(2*pi*z)", "sin(2*pi*y) + cos(2*pi*x)"],
        DENSITY,
        2e-3,
        1.0,
    ),
}
SHOWN = 15  # Points an axis at which those are compared.


def shown(samples, shift, points=SHOWN):
    """Periodic samples that start `shift` cells in, at those points."""
    for axis, count in enumerate(samples.shape):
        k = np.fft.fftfreq(count, 1 / count)
        waves = np.exp(2j * np.pi * np.outer(np.arange(points) / points - shift / count, k)) / count
        samples = np.moveaxis(
            np.tensordot(waves, np.fft.fft(samples, axis=axis), (1, axis)), 0, axis
        )
    return samples.real


def wrapped_gaussian(x, sigma, period):
    images = sum(np.exp(-0.5 * ((x + n * period) / sigma) ** 2) for n in range(-4, 4))
    return images / (sigma * np.sqrt(2 * np.pi))


def evaluate(text, x, y, z=0.0, t=0.0):
    """One of the formulas above."""
    return eval(
        text, vars(np) | {"wrapped_gaussian": wrapped_gaussian}, {"x": x, "y": y, "z": z, "t": t}
    )


def spectral_radius(flow, points):
    """Of advection on that many points an axis: the largest sum of kappa |X|."""
    grid = np.ix_(*[np.arange(48) / 48] * 3)
    times = np.linspace(0, 0.3, 7) if flow == "unsteady" else [0.0]
    speeds = [sum(np.abs(evaluate(text, *grid, t)) for text in VELOCITIES[flow]) for t in times]
    return np.pi * points * np.max(speeds)


def stepping_seconds(solver, end, steps, timed=0):
    """Step a Dedalus solver to `end`, or only `timed` steps on, and return the time for all."""
    solver.step(end / steps)  # The first step plans transforms and factors matrices: not timed.
    taken = timed or steps - 1
    begun = time.perf_counter()
    for _ in range(taken):
        solver.step(end / steps)
    return (time.perf_counter() - begun) * steps / taken


def report(comm, seconds, density, slices, points, path):
    """Save a peer's density and print its costs, for harness.py to read."""
    memory = comm.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    parts = comm.gather((slices, density))
    if comm.rank == 0:
        whole = np.zeros([points] * 3)
        for place, part in parts:
            whole[place] = part
        np.save(path, whole)
        print(json.dumps({"seconds": seconds, "memory": memory}))
