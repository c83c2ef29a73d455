"""scikit-fem on the ring of `ring.py`: quadratic elements on a fitted, curved mesh.

Its error is taken at its own nodes, where it is least. It prints errors and seconds.
"""

import json
import sys
import time
from dataclasses import replace

import numpy as np
import skfem
from noisy_problems import INNER, RING_PULL, ring_committor, ring_time
from skfem.helpers import dot, grad


def ring(layers):
    """A mesh of nearly square cells, each cut in two."""
    around = 7 * layers
    r, angle = np.meshgrid(
        np.linspace(INNER, 1, layers + 1), np.arange(around) * 2 * np.pi / around
    )
    here = np.arange(r.size).reshape(r.shape)
    ahead = np.roll(here, -1, axis=0)
    a, b, c, d = (x.ravel() for x in (here[:, :-1], here[:, 1:], ahead[:, :-1], ahead[:, 1:]))
    points = np.array([(r * np.cos(angle)).ravel(), (r * np.sin(angle)).ravel()])
    mesh = skfem.MeshTri2.from_mesh(skfem.MeshTri(points, np.hstack([[a, b, d], [a, d, c]])))
    nodes = mesh.doflocs.copy()
    nodes[:, r.size :] *= r.ravel()[mesh.facets].mean(axis=0) / np.hypot(*nodes[:, r.size :])
    return replace(mesh, doflocs=nodes)


def solve(layers, committor):
    @skfem.BilinearForm
    def form(u, v, w):
        drift = np.array([-w.x[1], w.x[0]]) - committor * RING_PULL * w.x
        return dot(grad(u), grad(v)) - dot(drift, grad(u)) * v

    basis = skfem.Basis(ring(layers), skfem.ElementTriP2())
    r = np.hypot(*basis.doflocs)
    loads = basis.zeros() if committor else skfem.LinearForm(lambda v, _: v).assemble(basis)
    given = committor * (r > 0.7) * 1.0
    return skfem.solve(*skfem.condense(form.assemble(basis), loads, given, D=basis.get_dofs())), r


committor, curve = sys.argv[1] == "committor", []
for layers in (2, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128):
    seconds = []
    for _ in range(3 if layers < 30 else 1):
        begun = time.perf_counter()
        values, r = solve(layers, committor)
        seconds.append(time.perf_counter() - begun)
    exact = (ring_committor if committor else ring_time)(r)
    curve.append((np.abs(values - exact).max() / exact.max(), min(seconds)))
    if curve[-1][0] < 1e-7:
        break
print(json.dumps([curve]))
