"""The reference pendulum in py-pde: central differences and RK4, compiled, on both cores.

Usage: peer_pypde.py POINTS. It prints the time loop's seconds and the last frame.
"""

import json
import sys
import time

import numpy as np
import pde
from scipy.interpolate import RectBivariateSpline

points, end = int(sys.argv[1]), 2.0
# The density needs only this much of the case's range of p.
grid = pde.CartesianGrid([(-np.pi, np.pi), (-2.5, 2.5)], points, periodic=[True, False])
rho = pde.ScalarField.from_expression(grid, "exp(8*(cos(x - 1) - 1) - y**2/0.18)")
force = pde.ScalarField.from_expression(grid, "-sin(x) - 0.1*y")
momentum = pde.ScalarField.from_expression(grid, "y")
equation = pde.PDE({"rho": "-d_dx(p*rho) - d_dy(f*rho)"}, consts={"p": momentum, "f": force})
# RK4 is stable on the imaginary axis up to 2.8.
steps = int(np.ceil(end * np.sum(np.divide([2.5, 1.25], grid.discretization)) / 2.8))
stepper = pde.solvers.RungeKuttaSolver(equation, backend="numba").make_stepper(rho, end / steps)
stepper(rho.copy(), 0.0, end / steps)  # It compiles here: not timed.
begun = time.perf_counter()
stepper(rho, 0.0, end)
seconds = time.perf_counter() - begun

q, p = np.arange(32) * np.pi / 16 - np.pi, np.linspace(-4, 4, 32)
wrapped = np.pad(rho.data, [(8, 8), (0, 0)], "wrap")
centres = -np.pi + (np.arange(-8, points + 8) + 0.5) * grid.discretization[0]
values = RectBivariateSpline(centres, grid.axes_coords[1], wrapped, kx=5, ky=5)(q, p)
print(json.dumps([seconds, (values * (np.abs(p) < 2.5)).tolist()]))
