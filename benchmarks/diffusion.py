"""The benchmark's part for diffusion."""

import json

import numpy as np
from domains import compare, peer
from flows import DIFFUSIVE, SHOWN
from harness import run_abc


def ours(case, modes, tolerance):
    velocity, density, diffusivity, end = DIFFUSIVE[case]
    dim = len(velocity)
    settings = {"flow.velocity": json.dumps(velocity), "flow.diffusivity": diffusivity}
    settings |= {"initial.density": density, "domain.modes": modes, "time.end": end}
    settings |= {"output.times": [end], "output.points": SHOWN, "solver.time_tolerance": tolerance}
    outcome = run_abc(settings | {"output.marginals": "xyz"[:dim]})
    return outcome.result[f"density_{'xyz'[:dim]}"][-1], outcome.seconds, outcome.stepping


def one_case(case, finest, sizes, peers):
    """The answer is that of a far finer run. The peers converge to it, which checks it."""
    exact = ours(case, finest, 1e-8)[0]

    def row(size, values, seconds, loop=None):
        return size, np.abs(values - exact).max() / exact.max(), seconds, loop or seconds

    def theirs(name, *arguments):
        seconds, values = peer(f"{name}_diffusion", case, *arguments, ranks=2 * (name != "pypde"))
        return row(", ".join(map(str, arguments)), np.array(values), seconds)

    mine = [row(f"{n}, {e:g}", *ours(case, n, e)) for n, e in sizes]
    for name, settings in peers.items():
        curve = [theirs(name, *arguments) for arguments in settings]
        compare(f"Diffusion: {case}", {"parhalf": mine, name: curve}, [max(curve[-1][1], 1e-6)])


def diffusion():
    sizes = [(33, 1e-2), (65, 1e-2), (97, 1e-3), (129, 1e-3)]
    one_case("plane", 193, sizes, {"dedalus": [(96, 450), (112, 600)], "pypde": [[256], [512]]})
    sizes = [(9, 1e-2), (17, 1e-2), (29, 1e-3), (33, 1e-3)]
    one_case("cube", 49, sizes, {"dedalus": [(32, 150), (36, 220)], "pypde": [[64]]})


def stirred():
    """A blob in the classical ABC flow, at a Peclet number of 500. Steps are about the fewest."""
    sizes = [(25, 1e-2), (33, 1e-2), (49, 1e-3), (65, 1e-3)]
    peers = {"rk4": [(32, 130), (48, 210)], "dedalus": [(32, 200), (48, 320)]}
    one_case("stirred", 97, sizes, peers)
