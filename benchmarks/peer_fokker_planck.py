"""`peer_fokker_planck.py NAME` prints a peer's errors and seconds as its resolution rises.

Each time is the least of several solves in one process, so that nothing is imported or compiled.
"""

import json
import sys
import time

import noisy_problems as problems
import numpy as np

PATIENCE = 12.0  # Seconds, after which no finer solve is begun.


def by_fplanck(level, dense):
    import fplanck
    from scipy.constants import Boltzmann

    np.product = np.prod  # It predates NumPy 2.
    solver = fplanck.fokker_planck(
        temperature=0.5 / Boltzmann,
        drag=1,
        extent=10,
        resolution=10 / round(100 * level),
        potential=lambda x: x**2 / 2,
    )
    masses = solver.propagate(lambda x: problems.trap(x, 0.0), 1.0, dense=dense)
    return masses / solver.resolution[0], lambda: problems.trap(solver.grid[0])


def by_pyddm(level, method):
    import pyddm

    pyddm.set_log_level("ERROR")
    dx = 1 / round(25 * level)
    dt = 1 / round(25 * level) / 4 if method == "cn" else 1 / round(100 * level**2) / 4
    drift = pyddm.DriftLinear(drift=1, x=-1, t=0)
    overlay = pyddm.OverlayNone()
    model = pyddm.Model(drift=drift, overlay=overlay, dx=dx, dt=dt, T_dur=2.0)
    solution = model.solve_numerical_cn() if method == "cn" else model.solve()
    return solution.pdf("correct")[np.rint(problems.PASSAGE_TIMES / dt).astype(int)], (
        problems.decision
    )


def by_fipy(level, _):
    import fipy

    count = round(16 * level)
    mesh = fipy.Grid2D(nx=count, ny=count, dx=1 / count, dy=1 / count)
    density = fipy.CellVariable(mesh)
    density.constrain(0.0, mesh.exteriorFaces)

    def evaluated(formula, centres):
        return eval(formula, vars(np) | dict(zip("xy", centres.value, strict=True)))

    velocity = [evaluated(formula, mesh.faceCenters) for formula in problems.CELL_VELOCITY]
    source = fipy.CellVariable(mesh, value=evaluated(problems.CELL_SOURCE, mesh.cellCenters))
    convection = fipy.CentralDifferenceConvectionTerm(fipy.FaceVariable(mesh, value=velocity))
    equation = convection == fipy.DiffusionTerm(problems.CELL_DIFFUSIVITY) + source
    equation.solve(density, solver=fipy.LinearLUSolver(tolerance=1e-12))
    return density.value, lambda: problems.cell(*mesh.cellCenters.value)


_STEPPERS = {}


def by_pde(level, _):
    import pde

    count = round(32 * level)
    if count not in _STEPPERS:
        grid = pde.CartesianGrid([[-3, 3]] * 2, count, periodic=True)  # Its quickest ends.
        x, y = np.moveaxis(grid.cell_coords, -1, 0)
        speeds = {"u": pde.ScalarField(grid, -x - 2 * y), "v": pde.ScalarField(grid, 2 * x - y)}
        formula = "laplace(c)/8 - d_dx(u*c) - d_dy(v*c)"
        equation = pde.PDE({"c": formula}, consts=speeds)
        solver = pde.solvers.RungeKuttaSolver(equation, backend="numba")
        steps = np.ceil(max((count / 6) ** 2, 18 * count / 6) / 2.6)  # The fewest that are stable.
        _STEPPERS[count] = grid, solver.make_stepper(pde.ScalarField(grid), 1 / steps)
    grid, stepper = _STEPPERS[count]
    x, y = np.moveaxis(grid.cell_coords, -1, 0)
    field = pde.ScalarField(grid, problems.spiral(x, y, 0.0))
    stepper(field, 0.0, 1.0)
    return field.data, lambda: problems.spiral(x, y)


PEERS = {
    "fplanck": (by_fplanck, [False, True]),
    "PyDDM": (by_pyddm, ["default", "cn"]),
    "FiPy": (by_fipy, [None]),
    "py-pde": (by_pde, [None]),
}


def curve(solve, variant):
    level, points = 1.0, []
    while not points or (points[-1][0] > 1e-6 and points[-1][1] < PATIENCE / 4):
        seconds = []
        while len(seconds) < 2 or (len(seconds) < 7 and min(seconds) < 0.2):
            begun = time.perf_counter()
            values, exact = solve(level, variant)
            seconds.append(time.perf_counter() - begun)
        points.append((problems.relative_error(values, exact()), min(seconds)))
        level *= 2
    return points


if __name__ == "__main__":
    solve, variants = PEERS[sys.argv[1]]
    print(json.dumps([curve(solve, variant) for variant in variants]))
