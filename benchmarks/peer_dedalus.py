"""The same density equation in Dedalus: real Fourier bases, 3/2 dealiasing and RK443.

Usage: peer_dedalus.py FLOW POINTS END OUTPUT [TIMED_STEPS]; 0 steps runs to the end.
"""

import logging
import sys

import dedalus.public as d3
import numpy as np
from flows import DENSITY, VELOCITIES, evaluate, report, spectral_radius, stepping_seconds

flow, points, end, path = sys.argv[1], int(sys.argv[2]), float(sys.argv[3]), sys.argv[4]
timed = int(sys.argv[5]) if len(sys.argv) > 5 else 0
logging.disable(logging.INFO)
coordinates = d3.CartesianCoordinates("x", "y", "z")
distributor = d3.Distributor(coordinates, dtype=np.float64)
bases = [d3.RealFourier(c, points, (0, 1), dealias=3 / 2) for c in coordinates.coords]
grid = distributor.local_grids(*bases)
rho, u = distributor.Field(bases=bases), distributor.VectorField(coordinates, bases=bases)
rho["g"] = evaluate(DENSITY, *grid)
for axis, text in enumerate(VELOCITIES[flow]):
    u["g"][axis] = evaluate(text, *grid)
u = d3.Grid(u).evaluate()  # A fixed field should be transformed once, not in every stage.
problem = d3.IVP([rho], namespace={"rho": rho, "u": u})
problem.add_equation("dt(rho) = -div(rho*u)")
solver = problem.build_solver(d3.RK443)

# The explicit part of RK443 is stable on the imaginary axis up to 1.57.
steps = int(np.ceil(end * spectral_radius(flow, points) / 1.57))
seconds = stepping_seconds(solver, end, steps, timed)
rho.change_scales(1)
slices = distributor.grid_layout.slices(rho.domain, scales=1)
report(distributor.comm, seconds, rho["g"], slices, points, path)
