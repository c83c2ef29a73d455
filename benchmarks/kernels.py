"""Measurements inside the solver. Each prints one line of JSON. Usage: kernels.py NAME MODES"""

import json
import resource
import sys
import time

import numpy as np
from flows import VELOCITIES

from parhalf.case.fields import FieldReader
from parhalf.case.schedule import Breaks
from parhalf.parallel.world import world

comm = world()

from mpi4py_fft import PFFT  # noqa: E402

from parhalf.spaces.fields.grids import product_points  # noqa: E402
from parhalf.spaces.fields.velocity import Velocity  # noqa: E402
from parhalf.spaces.torus.generator import Generator  # noqa: E402
from parhalf.spaces.torus.mode_box import ModeBox  # noqa: E402
from parhalf.stepping.chebyshev import series_weights  # noqa: E402


def frozen(flow, modes):
    fields = FieldReader((1.0,) * 3, {}).vector("velocity", VELOCITIES[flow])
    space = ModeBox([modes // 2] * 3, (1.0,) * 3, comm)
    generator = Generator(space, Velocity(fields, 0, 1, Breaks(), comm)).freeze([0.0])
    return generator, space.zeros() + np.random.default_rng(0).normal(size=space.box.shape)


def in_turn(rounds, *jobs):
    """Median seconds of each job. Taking turns spreads the machine's noise evenly."""
    times = np.zeros((rounds, len(jobs)))
    for index in np.ndindex(times.shape):
        begun = time.perf_counter()
        jobs[index[1]]()
        times[index] = time.perf_counter() - begun
    return np.median(times, axis=0)


def sweep(modes):
    import numba

    @numba.njit
    def stream(a, b, c):
        for index in range(len(a)):
            a[index] += b[index] * c[index]

    stencil, field = frozen("abc", modes)
    weights, arrays = series_weights(80.0, 0), [np.full(2 * field.size, 0.5) for _ in range(3)]
    stream(*arrays)
    sweeps = weights.shape[1] - 1
    seconds = in_turn(
        3,
        lambda: stencil.recur(field, 0.5, 1.9 / stencil.speed, weights, field, lambda: None),
        lambda: [stream(*arrays) for _ in range(sweeps)],
    )
    return (1e9 * seconds / sweeps / field.size).tolist()


def product(modes):
    skew, field = frozen("broadband", modes)
    points, out = product_points(skew.space.cutoff, skew.reach), np.empty_like(field)
    fft = PFFT(comm, list(points), dtype=float)
    fft.forward.input_array[...] = 1.0
    seconds = in_turn(
        9,
        lambda: skew.apply(field, 0.5, out),
        lambda: [(fft.forward(), fft.backward()) for _ in range(4)],
    )
    return [points[0], *seconds]


def traffic(modes):
    """For the busiest rank: messages and bytes sent for one sweep, and peak memory."""
    stencil, field = frozen("abc", modes)
    stencil.recur(
        field, 0.5, 1.9 / stencil.speed, series_weights(20.0, 2), field.copy(), lambda: None
    )
    depth, sends = stencil.layout.depth, stencil.halo.sends
    memory = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    mine = [len(sends) / depth, sum(buffer.nbytes for _, buffer in sends) / depth, memory]
    return [stencil.space.mesh, depth, *np.max(comm.allgather(mine), axis=0)]


answer = globals()[sys.argv[1]](int(sys.argv[2]))
if comm.rank == 0:
    print(json.dumps(answer))
