"""Pseudo-spectral RK4 with an integrating factor for the diffusion, with mpi4py-fft.

No dealiasing, and measured FFTW plans. Usage: peer_rk4_diffusion.py CASE POINTS STEPS. It prints
the seconds of its time loop, and the result.
"""

import json
import sys
import time

import numpy as np
from flows import DIFFUSIVE, evaluate, shown
from mpi4py import MPI
from mpi4py_fft import PFFT

velocity, density, diffusivity, end = DIFFUSIVE[sys.argv[1]]
points, steps, comm = int(sys.argv[2]), int(sys.argv[3]), MPI.COMM_WORLD
fft, h = PFFT(comm, [points] * 3, dtype=float, grid=(-1,), collapse=True), end / steps
grid = np.ix_(*(np.arange(points)[part] / points for part in fft.local_slice(False)))
k = 2 * np.pi * np.fft.fftfreq(points, 1 / points)
half = np.exp(-diffusivity * h / 2 * sum(np.ix_(*(k[part] ** 2 for part in fft.local_slice(True)))))
k[points // 2] = 0
gradient = np.ix_(*(-1j * h * k[part] for part in fft.local_slice(True)))
speeds = [evaluate(text, *grid) for text in velocity]


def change(state):
    """Return that by advection in a step, at the present rate."""
    values, total = fft.backward(state).copy(), 0
    for speed, slope in zip(speeds, gradient, strict=True):
        np.multiply(values, speed, out=fft.forward.input_array)
        total += slope * fft.forward()
    return total


state = fft.forward(evaluate(density, *grid)).copy()
comm.barrier()
begun = time.perf_counter()
for _ in range(steps):
    first, state = half * change(state), half * state
    second = change(state + first / 2)
    third = change(state + second / 2)
    fourth = change(half * (state + third))
    state = half * (state + (first + 2 * (second + third)) / 6) + fourth / 6
seconds, parts = time.perf_counter() - begun, comm.gather(fft.backward(state))
if comm.rank == 0:
    print(json.dumps([seconds, shown(np.concatenate(parts), 0.0).tolist()]))
