"""numbacs on the double gyre, with its auxiliary grid. It prints errors and seconds."""

import itertools
import json
import sys
import time

import numpy as np
from numbacs.diagnostics import C_eig_aux_2D, ftle_from_eig
from numbacs.flows import get_predefined_flow
from numbacs.integration import flowmap_aux_grid_2D

reference, end = np.load(sys.argv[1]), float(sys.argv[2])
flow, parameters, _ = get_predefined_flow("double_gyre", int_direction=1.0)


def exponents(shape, tolerance, offset):
    x, y = np.linspace(0, 2, shape[0]), np.linspace(0, 1, shape[1])
    options = {"h": offset, "eig_main": False, "rtol": tolerance, "atol": tolerance / 100}
    ends = flowmap_aux_grid_2D(flow, 0.0, end, x, y, parameters, **options)
    values, _ = C_eig_aux_2D(ends, x[1], y[1], h=offset, eig_main=False)
    return ftle_from_eig(values[:, :, 1], end)


exponents((5, 5), 1e-3, 1e-5)  # To compile.
curves = {1e-5: [], 1e-7: []}  # By the offset of the auxiliary grid.
for (offset, curve), tolerance in itertools.product(curves.items(), (1e-6, 1e-8, 1e-10)):
    begun = time.perf_counter()
    found = exponents(reference.shape, tolerance, offset)
    seconds = time.perf_counter() - begun
    errors = (found - reference)[1:-1, 1:-1] / reference.max()
    curve.append((np.abs(errors).max(), np.sqrt(np.mean(errors**2)), seconds))
print(json.dumps([*curves.values()]))
