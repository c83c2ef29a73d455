"""The ABC marginal by characteristics in C. Usage: peer_characteristics.py ERROR

RK4 follows points backward from lines along z, and the trapezoid rule sums each line. For each
frame it finds the cheapest counts of points and steps that meet the error on the reference table's
16 x 16 lines. It is charged for the steps alone, on two threads. It prints one line of JSON.
PEER_SOURCE may name another C file with the same `carry`.
"""

import ctypes
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

REFERENCE = Path(__file__).parents[1] / "tests/data/reference"
SOURCE = os.environ.get("PEER_SOURCE", Path(__file__).with_name("peer_lanes.c"))
FLAGS = "-O3 -march=native -fno-math-errno -fno-trapping-math -fopenmp-simd -shared -fPIC"
POINTS, TIMED = 256, 128  # The time for 256 x 256 lines is scaled from that for 128 x 128.

with tempfile.TemporaryDirectory() as folder:
    subprocess.run(["gcc", *FLAGS.split(), SOURCE, "-o", f"{folder}/peer.so"], check=True)
    carry = ctypes.CDLL(f"{folder}/peer.so").carry
carry.argtypes = ctypes.c_void_p, ctypes.c_long, ctypes.c_int, ctypes.c_float


def starts(lines, points):
    x, z = np.arange(lines) / lines, np.arange(points) / points
    return np.array(np.meshgrid(x, x, z, [0], indexing="ij"), np.float32).reshape(4, -1)


def carried(state, steps, end):
    carry(state.ctypes.data, state.shape[1], steps, -end / steps)
    return state


def bump(x, sigma):
    images = np.exp(-0.5 * ((x - np.round(x) + np.c_[-1:2]) / sigma) ** 2)
    return images.sum(axis=0) / (sigma * math.sqrt(2 * math.pi))


def marginal(lines, points, steps, end):
    x, y, z, growth = carried(starts(lines, points), steps, end)
    values = bump(x, 0.2) * bump(y, 0.3) * bump(z, 0.3) * np.exp(growth)
    return values.reshape(lines * lines, -1).mean(axis=1)


def ladder(first, last):
    return np.unique(np.geomspace(first, last, int(5 * math.log2(last / first))).round()).astype(
        int
    )


def cheapest(end, exact, error):
    def meets(points, steps):
        return np.abs(marginal(16, points, steps, end) - exact).max() <= error * exact.max()

    # Only pairs near enough to pass, since trying them all would outlast the benchmark.
    points = next(n for n in ladder(4, 1 << 15) if meets(n, 64))
    steps = next(s for s in ladder(1, 128) if meets(2 * points, s))
    pairs = [
        (n, s) for n in ladder(points / 2, 2 * points) for s in ladder(max(steps / 1.5, 1), 64)
    ]
    return next(
        pair for pair in sorted([*pairs, (2 * points, steps)], key=math.prod) if meets(*pair)
    )


tables = (
    np.loadtxt(REFERENCE / f"{n}.csv", delimiter=",", skiprows=1) for n in ("abc", "abc-long")
)
table, frames = np.vstack(list(tables)), []
for end in np.unique(table[:, 0]):
    points, steps = cheapest(end, table[table[:, 0] == end, -1], float(sys.argv[1]))
    halves = [half.copy() for half in np.hsplit(starts(TIMED, points), 2)]
    begun = time.perf_counter()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(carried, halves, [steps] * 2, [end] * 2))
    seconds = (time.perf_counter() - begun) * (POINTS / TIMED) ** 2
    frames.append([end, int(points), int(steps), seconds])
print(json.dumps(frames))
