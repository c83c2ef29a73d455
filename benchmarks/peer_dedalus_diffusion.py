"""A diffusive case in Dedalus: real Fourier bases, no dealiasing, and RK443.

Usage: peer_dedalus_diffusion.py CASE POINTS STEPS. It prints seconds and the result.
"""

import json
import logging
import sys

import dedalus.public as d3
import numpy as np
from flows import DIFFUSIVE, evaluate, shown, stepping_seconds

velocity, density, diffusivity, end = DIFFUSIVE[sys.argv[1]]
dim, points, steps = len(velocity), *map(int, sys.argv[2:])
logging.disable(logging.INFO)
coordinates = d3.CartesianCoordinates(*"xyz"[:dim])
distributor = d3.Distributor(coordinates, dtype=np.float64)
bases = [d3.RealFourier(c, points, (0, 1)) for c in coordinates.coords]
grid = distributor.local_grids(*bases)
rho, u = distributor.Field(bases=bases), distributor.VectorField(coordinates, bases=bases)
rho["g"] = evaluate(density, *grid)
for axis, text in enumerate(velocity):
    u["g"][axis] = evaluate(text, *grid)
problem = d3.IVP([rho], namespace={"rho": rho, "u": d3.Grid(u).evaluate(), "D": diffusivity})
problem.add_equation("dt(rho) - D*lap(rho) = -div(rho*u)")
solver = problem.build_solver(d3.RK443)
seconds = stepping_seconds(solver, end, steps)
values = rho.allgather_data("g")
if distributor.comm.rank == 0:
    print(json.dumps([seconds, shown(values, 0.0).tolist()]))
