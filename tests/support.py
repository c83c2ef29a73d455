"""Cases, launchers and independent answers for the tests."""

import contextlib
import copy
import itertools
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests/data/reference"
TRIALS = int(os.environ.get("PARHALF_TRIALS", 12))
LONG = bool(os.environ.get("PARHALF_LONG"))  # Set by `make test-long`.
PARHALF = [sys.executable, "-m", "parhalf"]
ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
    "OPENBLAS_NUM_THREADS": "1",
    "PARHALF_CHECK_COLLECTIVES": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
}
ABC = [
    "sin(2*pi*z) + 0.2*cos(2*pi*y) + 0.5*cos(2*pi*x)",
    "0.5*sin(2*pi*x) + cos(2*pi*z) + 0.5*cos(2*pi*y)",
    "0.2*sin(2*pi*y) + 0.5*cos(2*pi*x) + 0.5*cos(2*pi*z)",
]
GAUSSIAN = "wrapped_gaussian(x, 0.2, 1) * wrapped_gaussian(y, 0.3, 1) * wrapped_gaussian(z, 0.3, 1)"


def long(*values):
    """Parameters for `make test-long` alone."""
    return [pytest.param(value, marks=pytest.mark.long) for value in values]


def make_case(velocity, density, modes, end, length="2*pi", **tables):
    case = {
        "domain": {"modes": modes, "length": length},
        "flow": {"velocity": velocity},
        "initial": {"density": density},
        "time": {"end": end},
        "output": {"points": 16},
    }
    for name, table in copy.deepcopy(tables).items():
        case[name] = table if name in ("initial", "title") else case.get(name, {}) | table
    return case


def attempt(case, folder, **options):
    """A run's result, whether or not it meets its goal. It must raise just if it does not."""
    import parhalf
    from parhalf.report.quality import meets_goal

    try:
        result = parhalf.run(case, folder, **options)
    except parhalf.AccuracyError as error:
        assert not meets_goal(error.result)
        return error.result
    assert meets_goal(result)
    return result


def parse(key, text, variables, parameters):
    from parhalf.formulas.parser import Scope

    return Scope(parameters, dict.fromkeys(variables[:-1], 0.0)).parse(key, text)


def sets(settings):
    return [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]


def start(command, ranks=0, env=None, **options):
    """A process, under mpirun unless `ranks` is 0."""
    launcher = ["mpirun", "-n", str(ranks)] * bool(ranks)
    return subprocess.Popen(
        [*launcher, *map(str, command)],
        env=ENVIRONMENT | (env or {}),
        **{"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        | options,
        text=True,
        start_new_session=True,
    )


def family(pid):
    """A process and its descendants."""
    children = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with contextlib.suppress(OSError):
            children += listing.read_text().split()
    return [pid, *(member for child in children for member in family(int(child)))]


def kill(process):
    for pid in reversed(family(process.pid)):
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


def finish(process, timeout=240):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        kill(process)
        raise AssertionError(f"{process.args} hung: {process.communicate()}") from None
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def launch(command, ranks=0, status=0, timeout=240, **options):
    done = finish(start(command, ranks, **options), timeout)
    assert done.returncode == status, f"{done.stdout}\n{done.stderr}"
    return done


def wait_for(condition, seconds=120, pause=0.02):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(pause)
    return value


def reference_error(result, name):
    """The largest difference from a reference marginal, relative to its maximum."""
    values = result[next(n for n in result.names if n.startswith("density_"))]
    exact = np.loadtxt(REFERENCE / f"{name}.csv", delimiter=",", skiprows=1)[:, -1]
    return np.abs(values.ravel() - exact).max() / exact.max()


def grid(points, lengths):
    return np.meshgrid(
        *(np.arange(n) * x / n for n, x in zip(points, lengths, strict=True)), indexing="ij"
    )


def circle_density(x, t):
    return 1 / (np.exp(2 * t) * np.sin(x) ** 2 + np.exp(-2 * t) * np.cos(x) ** 2)


def waves(modes, lengths, points):
    """exp(i kappa . x) as [point, mode], and kappa as [mode, axis]."""
    k = np.array([*itertools.product(*(range(-(n // 2), n // 2 + 1) for n in modes))])
    kappa = 2 * np.pi * k / lengths
    return np.exp(1j * np.reshape(grid(points, lengths), (len(modes), -1)).T @ kappa.T), kappa


def dense_product(function, modes, lengths, points):
    """pi f pi, by quadrature."""
    e, _ = waves(modes, lengths, points)
    values = np.broadcast_to(function(*grid(points, lengths), 0.0), points).reshape(-1, 1)
    return e.conj().T @ (values * e) / len(e)


def dense_generator(velocity, modes, lengths, points, theta=0.5):
    """The weak form <e_k, theta X . grad e_l> - (1 - theta) <X . grad e_k, e_l>, by quadrature."""
    _, kappa = waves(modes, lengths, [1] * len(modes))
    return sum(
        dense_product(x, modes, lengths, points) * 1j * (theta * k + (1 - theta) * k[:, None])
        for x, k in zip(velocity, kappa.T, strict=True)
    )


def random_waves(random, lengths, reach, count):
    """A formula, and the same as a function."""
    kappa = 2 * np.pi * random.integers(-reach, reach + 1, (count, len(lengths))) / lengths
    terms = [(random.normal(), k.tolist(), random.uniform(0, 6)) for k in kappa]
    text = " + ".join(
        f"{a}*sin({' + '.join(f'{kj}*{x}' for kj, x in zip(k, 'xyz', strict=False))} + {phase})"
        for a, k, phase in terms
    )
    return text or "0", lambda *at: sum(
        a * np.sin(sum(kj * x for kj, x in zip(k, at, strict=False)) + phase)
        for a, k, phase in terms
    )


class RandomFlow:
    """A few random waves, oblique and of longer range too, with their exact divergence."""

    def __init__(self, seed, lengths, reach=2, count=3, unsteady=False):
        random, dim = np.random.default_rng(seed), len(lengths)
        self.lengths, self.steady = lengths, not unsteady
        self.kappa = 2 * np.pi * random.integers(-reach, reach + 1, (count, dim)) / lengths
        self.amplitudes = (
            random.normal(size=(dim, count)) * np.c_[list(lengths)] / (2 * np.pi * count)
        )
        self.phases = random.uniform(0, 2 * np.pi, (dim, count))
        self.rates = random.normal(size=count) * 3 * unsteady
        self.components = [self._component(axis) for axis in range(dim)]

    def _angles(self, axis, arguments):
        *x, t = arguments
        for kappa, phase, rate in zip(self.kappa, self.phases[axis], self.rates, strict=True):
            yield sum(k * xj for k, xj in zip(kappa, x, strict=True)) + phase + rate * t

    def _component(self, j):
        return lambda *at: sum(
            a * np.sin(v) for a, v in zip(self.amplitudes[j], self._angles(j, at), strict=True)
        )

    def divergence(self, *at):
        return sum(
            a * kappa[j] * np.cos(angle)
            for j in range(len(self.lengths))
            for a, kappa, angle in zip(
                self.amplitudes[j], self.kappa, self._angles(j, at), strict=True
            )
        )


def exact_density(components, divergence, initial, points, end, steps=100):
    """By backward characteristics, with the classical Runge-Kutta rule."""

    def slope(state, t):
        return np.array([f(*state[:-1], t) for f in (*components, divergence)])

    state, h = np.array([*points, 0 * points[0]]), -end / steps
    for t in end + h * np.arange(steps):
        k1 = slope(state, t)
        k2 = slope(state + h / 2 * k1, t + h / 2)
        k3 = slope(state + h / 2 * k2, t + h / 2)
        state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(state + h * k3, t + h))
    return initial(*state[:-1]) * np.exp(state[-1])


def l1_error(values, exact):
    return np.abs(values - exact).sum() / np.abs(exact).sum()
