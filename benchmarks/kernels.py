"""Measurements inside the solver. Each prints one line of JSON. Usage: kernels.py NAME ARGUMENT"""

import json
import resource
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from flows import VELOCITIES

from parhalf.io.case.field_reader import FieldReader
from parhalf.parallel.network import network_of
from parhalf.parallel.world import world
from parhalf.problem.domain import Domain
from parhalf.problem.schedule import Breaks

comm = world()

from mpi4py_fft import PFFT  # noqa: E402

from parhalf.integrate.chebyshev import series_weights  # noqa: E402
from parhalf.io.results.checkpoint import Checkpoint, checkpoint_paths  # noqa: E402
from parhalf.spaces.fourier.generator import FourierGenerator  # noqa: E402
from parhalf.spaces.fourier.grids import product_points  # noqa: E402
from parhalf.spaces.fourier.mode_box import ModeBox  # noqa: E402
from parhalf.spaces.fourier.mode_set import ModeSet  # noqa: E402
from parhalf.spaces.fourier.stencil.shares import Shares  # noqa: E402
from parhalf.spaces.fourier.stencil.support import lengths_of  # noqa: E402
from parhalf.spaces.fourier.velocity import FourierVelocity  # noqa: E402
from parhalf.spaces.sphere.generator import SphereGenerator  # noqa: E402
from parhalf.spaces.sphere.velocity import SphereVelocity  # noqa: E402


def frozen(flow, modes):
    fields = FieldReader(Domain.torus((1.0,) * 3), {}).vector("velocity", VELOCITIES[flow])
    space = ModeBox([modes // 2] * 3, (1.0,) * 3, comm)
    generator = FourierGenerator(space, FourierVelocity(fields, 0, 1, Breaks(), comm)).at([0.0])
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


def harmonics(degree):
    """Seconds for a product on the sphere, and for two ways to do its transforms on one rank."""
    from ducc0 import sht

    import parhalf

    sphere = parhalf.Sphere(degree)
    fields, space = sphere._read.vector("X", ["-z*x - y", "x - z*y", "1 - z^2"]), sphere._space
    form = SphereGenerator(space, SphereVelocity(fields, 0, 1, Breaks())).at([0.0])
    field, image, rings = space.generic(), space.zeros(), form._product.transform.rings
    series, plain = np.ones((1, space.stored), complex), {"theta": rings.theta, "lmax": degree}

    def transforms(*kinds):
        for kind in kinds if comm.size == 1 else ():
            values = sht.synthesis(alm=series, **kind, **plain, **rings.layout)
            sht.adjoint_synthesis(map=values, **kind, **plain, **rings.layout)

    return in_turn(
        15,
        lambda: form.apply(field, 0.5, image),
        lambda: transforms({"spin": 0}, {"spin": 1, "mode": "DERIV1"}),
        lambda: transforms({"spin": 0}, {"spin": 0}),
    ).tolist()


def set_sweep(folder):
    """Nanoseconds a stored mode: in the set of a run's checkpoint, and in the box of 257 modes."""
    path = checkpoint_paths(Path(folder))[0]
    space, (field,) = ModeSet.load(Checkpoint(path), "coefficients", comm)
    box, noise = frozen("abc", 257)
    fields = FieldReader(Domain.torus((1.0,) * 3), {}).vector("velocity", VELOCITIES["abc"])
    cone = FourierGenerator(space, FourierVelocity(fields, 0, 1, Breaks(), comm)).at([0.0])
    weights = series_weights(80.0, 0)
    seconds = in_turn(
        3,
        lambda: cone.recur(field, 0.5, 1.9 / cone.speed, weights, field, lambda: None),
        lambda: box.recur(noise, 0.5, 1.9 / box.speed, weights, noise, lambda: None),
    )
    counts, evenness = lengths_of(space.shares.support.low, space.shares.support.high), []
    for ranks in range(2, 17):
        boxes = Shares.even(space.shares.support, SimpleNamespace(size=ranks)).boxes
        sizes = [counts[part.slices(space.shares.support.box)].sum() for part in boxes]
        evenness.append(max(sizes) / np.mean(sizes))
    each = 1e9 * seconds * comm.size / (weights.shape[1] - 1) / [space.stored, box.space.stored]
    return [*each, max(evenness)]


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
    """For the busiest rank: messages and bytes sent for one sweep, and peak memory. Then the
    network that they were chosen for."""
    stencil, field = frozen("abc", modes)
    stencil.recur(
        field, 0.5, 1.9 / stencil.speed, series_weights(20.0, 2), field.copy(), lambda: None
    )
    depth, sends = stencil.layout.depth, stencil.halos[0].sends
    memory = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    mine = [len(sends) / depth, sum(rows.size for _, rows in sends) / depth, memory]
    network = network_of(stencil.space.comm)
    counts = [stencil.space.mesh, depth, *np.max(comm.allgather(mine), axis=0)]
    return [counts, [network.latency, network.per_byte]]


def any_box(argument):
    """Nanoseconds in a product and peak bytes, for each unknown of a box with coupled axes."""
    import parhalf

    boundary, dim, count = json.loads(argument)
    names = [f"x{j}" for j in range(dim)]
    pairs = zip(names, names[1:] + names[:1], strict=True)
    velocity = [f"sin(2*pi*{x}) * cos(2*pi*({x} + {y}))" for x, y in pairs]

    def peak(count):
        box = parhalf.Box(count, boundary=boundary, axes=names)
        flow = parhalf.Flow(box, velocity)
        psi = parhalf.HalfDensity(box, " * ".join(f"sin(pi*{x})^8" for x in names))
        flow.advect(psi, 1e-9)
        generator, field = flow._generator.at([0.0]), psi._state.rows[0]
        weights, out = series_weights(generator.span, generator.nodes(generator.span)), field.copy()
        series = (field, 0.5, 1.5 / generator.speed, weights, out, lambda: None)
        seconds = in_turn(2, lambda: generator.recur(*series))[0] / weights.shape[1]
        return seconds, comm.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)

    (_, idle), (seconds, memory) = peak(5), peak(count)
    return [1e9 * seconds / count**dim, (memory - idle) / count**dim]


answer = globals()[sys.argv[1]](int(sys.argv[2]) if sys.argv[2].isdigit() else sys.argv[2])
if comm.rank == 0:
    print(json.dumps(answer))
