"""The reference double gyre in Dedalus: two Chebyshev axes and RK443, on one rank.

Usage: peer_dedalus_gyre.py POINTS STEPS. It prints the time loop's seconds and the last frame.
Dedalus cannot share two Chebyshev axes among ranks. Dealiasing would only cost it time here.
"""

import json
import logging
import sys

import dedalus.public as d3
import numpy as np
from flows import stepping_seconds
from numpy.polynomial import chebyshev

points, steps = map(int, sys.argv[1:])
logging.disable(logging.INFO)
coordinates = d3.CartesianCoordinates("x", "y")
distributor = d3.Distributor(coordinates, dtype=np.float64)
sizes, lengths = (points, points // 2), (2, 1)
bases = [
    d3.ChebyshevT(c, n, (0, b)) for c, n, b in zip(coordinates.coords, sizes, lengths, strict=True)
]
x, y = distributor.local_grids(*bases)
rho, t = distributor.Field(bases=bases), distributor.Field()
rho["g"] = np.exp(-((x - 0.7) ** 2 + (y - 0.4) ** 2) / 0.18)


def velocity(time):
    a = 0.25 * np.sin(np.pi * time["g"].item() / 5)
    f = np.pi * (a * x**2 + (1 - 2 * a) * x)
    slope = 2 * a * x + 1 - 2 * a
    return (
        0.1
        * np.pi
        * np.array([-np.sin(f) * np.cos(np.pi * y), np.cos(f) * slope * np.sin(np.pi * y)])
    )


u = d3.GeneralFunction(distributor, rho.domain, (coordinates,), np.float64, "g", velocity, (t,))
problem = d3.IVP([rho], time=t, namespace={"rho": rho, "u": u})
problem.add_equation("dt(rho) = -u@grad(rho)")  # The flow keeps areas.
solver = problem.build_solver(d3.RK443)
seconds = stepping_seconds(solver, 2.5, steps)

lines = [
    chebyshev.chebvander(np.linspace(-1, 1, 17), n - 1)
    @ np.linalg.inv(chebyshev.chebvander(2 * nodes.ravel() / b - 1, n - 1))
    for nodes, n, b in zip((x, y), sizes, lengths, strict=True)
]
print(json.dumps([seconds, (lines[0] @ rho["g"] @ lines[1].T).tolist()]))
