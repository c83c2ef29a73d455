"""fpcross on a linear system with three open axes. It prints errors and seconds."""

import json
import time

import numpy as np
from fpcross import Equation, FPCross
from noisy_problems import COUPLING, LINEAR_END, LINEAR_POINTS, linear, relative_error


class Linear(Equation):
    def f(self, x, t):
        return x @ COUPLING.T

    def f1(self, x, t):
        return np.tile(np.diag(COUPLING), (len(x), 1))

    def r0(self, x):
        return linear(x, 0.0)


curve = []
for nodes, steps, tolerance in ((22, 6, 1e-2), (28, 12, 1e-3), (34, 24, 1e-4), (42, 64, 1e-5)):
    equation = Linear(3, tolerance)
    equation.set_grid(nodes, -5.0, 5.0)
    equation.set_grid_time(steps, LINEAR_END)
    equation.init()
    begun, solver = time.perf_counter(), FPCross(equation, with_log=False)
    solver.solve()
    values, seconds = solver.get(LINEAR_POINTS), time.perf_counter() - begun
    curve.append((relative_error(values, linear(LINEAR_POINTS, LINEAR_END)), seconds))
print(json.dumps([curve]))
