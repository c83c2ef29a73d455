"""A diffusive case in py-pde: central differences and RK4, compiled, on both cores.

Usage: peer_pypde_diffusion.py CASE POINTS. It prints the loop's seconds and the result.
"""

import json
import sys
import time

import numpy as np
import pde
from flows import DIFFUSIVE, evaluate, shown

velocity, density, diffusivity, end = DIFFUSIVE[sys.argv[1]]
dim, points = len(velocity), int(sys.argv[2])
grid = pde.CartesianGrid([(0, 1)] * dim, points, periodic=True)
centres, axes = np.meshgrid(*grid.axes_coords, indexing="ij"), "xyz"[:dim]
rho, *speeds = (pde.ScalarField(grid, evaluate(text, *centres)) for text in (density, *velocity))
equation = pde.PDE(
    {"rho": f"{diffusivity}*laplace(rho)" + "".join(f" - d_d{x}(u{x}*rho)" for x in axes)},
    consts={f"u{x}": speed for x, speed in zip(axes, speeds, strict=True)},
)
# RK4 is stable within 2.6 of zero.
advection = points * sum(np.abs(speed.data) for speed in speeds).max()
steps = int(np.ceil(end * max(advection, 4 * dim * diffusivity * points**2) / 2.6))
stepper = pde.solvers.RungeKuttaSolver(equation, backend="numba").make_stepper(rho, end / steps)
stepper(rho.copy(), 0.0, end / steps)  # It compiles here: not timed.
begun = time.perf_counter()
stepper(rho, 0.0, end)
print(json.dumps([time.perf_counter() - begun, shown(rho.data, 0.5).tolist()]))
