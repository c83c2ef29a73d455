"""The RK4 peer in two dimensions, for snapshots of a velocity in a file.

The ranks take turns to read the snapshots and cut them to its modes, which its clock counts.
Usage: peer_rk4_gridded.py POINTS FILE. It prints its seconds and the result.
"""

import json
import sys
import time

import h5py
import numpy as np
from flows import DIFFUSIVE, SHOWN, evaluate, shown
from mpi4py import MPI
from mpi4py_fft import PFFT
from scipy.fft import irfft2, rfft2

points, comm = int(sys.argv[1]), MPI.COMM_WORLD
fft = PFFT(comm, [points] * 2, dtype=float)
own, k = fft.local_slice(False), np.fft.fftfreq(points, 1 / points).astype(int)
kept, k[points // 2] = np.ix_(k.copy(), range(points // 2 + 1)), 0
gradient = np.ix_(*(-2j * np.pi * k[part] for part in fft.local_slice(True)))
begun, slabs = time.perf_counter(), comm.allgather(own)
with h5py.File(sys.argv[2]) as file:
    times, velocity = file["time"][()], []
    for first in range(0, len(times), comm.size):
        n = min(first + comm.rank, len(times) - 1)
        series = [rfft2(file[c][n], norm="forward")[kept] for c in "uv"]
        pair = irfft2(series, norm="forward").astype(float)
        velocity += comm.alltoall([pair[:, *slab] for slab in slabs])


def slope(state, t):
    index = min(np.searchsorted(times, t, "right"), len(times) - 1)
    weight = (t - times[index - 1]) / (times[index] - times[index - 1])
    density[...], total = fft.backward(state), 0
    for before, after, factor in zip(velocity[index - 1], velocity[index], gradient, strict=True):
        np.multiply(density, before + weight * (after - before), out=fft.forward.input_array)
        total = total + factor * fft.forward()
    return total


density = evaluate(
    DIFFUSIVE["plane"][1], *np.ix_(*(np.arange(points)[part] / points for part in own))
)
state, fastest = fft.forward(density).copy(), max(abs(x).sum(axis=0).max() for x in velocity)
steps = int(np.ceil(times[-1] * np.pi * points * comm.allreduce(fastest, op=max) / 8**0.5))
h = times[-1] / steps
# Hou and Li's filter. Without one, aliasing makes a long run blow up.
smooth = np.exp(-36 * sum(np.abs(g / (np.pi * points)) ** 36 for g in gradient))
for t in h * np.arange(steps):
    k1 = slope(state, t)
    k2 = slope(state + h / 2 * k1, t + h / 2)
    k3 = slope(state + h / 2 * k2, t + h / 2)
    state += h / 6 * (k1 + 2 * (k2 + k3) + slope(state + h * k3, t + h))
    state *= smooth
seconds, parts = time.perf_counter() - begun, comm.gather(fft.backward(state))
if comm.rank == 0:
    print(json.dumps([seconds, shown(np.vstack(parts), 0.0, 4 * SHOWN).tolist()]))
