"""The benchmark's part for diffusion."""

import json

import numpy as np
from domains import compare, peer
from flows import DIFFUSIVE, SHOWN
from harness import run_abc


def ours(dim, modes, tolerance):
    velocity, density, diffusivity, end = DIFFUSIVE[dim]
    settings = {"flow.velocity": json.dumps(velocity), "flow.diffusivity": diffusivity}
    settings |= {"initial.density": density, "domain.modes": modes, "time.end": end}
    settings |= {"output.times": [end], "output.points": SHOWN, "solver.time_tolerance": tolerance}
    outcome = run_abc(settings | {"output.marginals": "xyz"[:dim]})
    return outcome.result[f"density_{'xyz'[:dim]}"][-1], outcome.seconds, outcome.stepping


def one_case(dim, finest, sizes, dedalus, pypde):
    """The answer is that of a far finer run. The peers converge to it, which checks it."""
    exact = ours(dim, finest, 1e-8)[0]

    def row(size, values, seconds, loop=None):
        return size, np.abs(values - exact).max() / exact.max(), seconds, loop or seconds

    def theirs(script, *arguments, ranks=0):
        seconds, values = peer(script, dim, *arguments, ranks=ranks)
        return row(", ".join(map(str, arguments)), np.array(values), seconds)

    mine = [row(f"{n}, {e:g}", *ours(dim, n, e)) for n, e in sizes]
    curve = [theirs("dedalus_diffusion", *arguments, ranks=2) for arguments in dedalus]
    compare(f"Diffusion in {dim}-D", {"parhalf": mine, "Dedalus": curve}, [1e-6])
    curve = [theirs("pypde_diffusion", n) for n in pypde]
    compare(f"Diffusion in {dim}-D", {"parhalf": mine, "py-pde": curve}, [curve[-1][1]])


def diffusion():
    sizes = [(33, 1e-2), (65, 1e-2), (97, 1e-3), (129, 1e-3)]
    one_case(2, 193, sizes, [(96, 450), (112, 600)], [256, 512])
    sizes = [(9, 1e-2), (17, 1e-2), (29, 1e-3), (33, 1e-3)]
    one_case(3, 49, sizes, [(32, 150), (36, 220)], [64])
