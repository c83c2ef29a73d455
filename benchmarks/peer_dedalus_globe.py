"""The case `globe` on Dedalus's sphere: no dealiasing, and RK443.

Usage: peer_dedalus_globe.py LATITUDES STEPS. It prints the loop's seconds and the error at the end.
"""

import json
import logging
import sys

import dedalus.public as d3
import numpy as np
from flows import stepping_seconds
from mpi4py import MPI

latitudes, steps = map(int, sys.argv[1:])
logging.disable(logging.INFO)
coordinates = d3.S2Coordinates("phi", "theta")
distributor = d3.Distributor(coordinates, dtype=np.float64)
basis = d3.SphereBasis(coordinates, (2 * latitudes, latitudes), dtype=np.float64, radius=1)
lon, theta = distributor.local_grids(basis)
across, up = np.sin(theta), np.cos(theta)
rho, t = distributor.Field(bases=basis), distributor.Field()
rho["g"] = hills = 0.95 * sum(
    np.exp(10 * (across * np.cos(lon - n * np.pi / 6) - 1)) for n in (5, 7)
)


def velocity(time):
    """East and south."""
    now = distributor.comm.bcast(time["g"].item() if time["g"].size else None)
    moved, swing = lon - 2 * np.pi * now / 5, 2 * np.cos(np.pi * now / 5)
    east = (2 * swing * np.sin(moved) ** 2 * up + 2 * np.pi / 5) * across
    return np.array([east, -swing * np.sin(2 * moved) * across])


u = d3.GeneralFunction(distributor, rho.domain, (coordinates,), np.float64, "g", velocity, (t,))
problem = d3.IVP([rho], time=t, namespace={"rho": rho, "u": u})
problem.add_equation("dt(rho) = -u@grad(rho)")  # The flow keeps areas.
solver = problem.build_solver(d3.RK443)
seconds = stepping_seconds(solver, 5, steps)
error = distributor.comm.allreduce(np.abs(rho["g"] - hills).max(), op=MPI.MAX)
if distributor.comm.rank == 0:
    print(json.dumps([seconds, error / 0.95]))
