"""Random Fokker-Planck problems, each with every output's exact value and scale.

As a program, `noisy_oracles.py FIRST STOP` runs those seeds, and prints each error and estimate.
"""

import logging
import math
import sys
import tempfile

import numpy as np
from numpy.polynomial import legendre
from oracles import Problem, errors_of
from random_boxes import NAMES
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov
from support import attempt


class NoisyLinear(Problem):
    """dx = (A x + b) dt + B dW in up to three dimensions. A Gaussian stays one."""

    def __init__(self, seed, dims=(1, 2, 2, 2, 2, 3)):
        super().__init__(seed)
        random, dim = self.random, self.pick(*dims)
        names, self.boundaries = NAMES[:dim], ["open"] * dim
        skew = random.normal(size=(dim, dim))
        self.matrix = 0.6 * (skew - skew.T) - np.diag(random.uniform(0.5, 1.5, dim))
        self.noise = 0.5 * np.eye(dim, dim + 1) + 0.2 * random.normal(size=(dim, dim + 1))
        if dim == 2 and self.pick(False, False, True):  # Only the turning spreads it along x.
            self.noise[0], self.matrix[0, 1], self.matrix[1, 0] = 0.0, 1.5, -1.5
        limit = self.pick(False, False, False, True)
        self.unsteady = not limit and self.pick(False, True)
        self.decay = 0.0 if limit else self.pick(0.0, 0.0, 0.8)
        self.mean = random.uniform(-0.7, 0.7, dim)
        self.width = self.pick(0.0 if dim < 3 else 0.4, *random.uniform(0.25, 0.5, 2))
        pulse = "*(1 + sin(3*t)/2)" * self.unsteady
        rows = [" + ".join(map("{}*{}".format, row, names)) for row in self.matrix]
        rows[0] += " + cos(2*t)" * self.unsteady
        flow = {"velocity": rows, "decay": self.decay}
        if self.unsteady or self.pick(False, True):
            flow["noise"] = [[f"{b}{pulse}" for b in row] for row in self.noise]
        else:
            flow["diffusivity"] = (self.noise @ self.noise.T / 2).round(17).tolist()
        squares = " + ".join(map("({} - {})^2".format, names, self.mean))
        start = {"density": f"exp(-({squares})/(2*{self.width}^2))"}
        self.case = {
            "domain": {"axes": names, "origin": -3, "length": 6, "boundary": "open"},
            "flow": flow,
            "initial": start if self.width else {"point": self.mean.tolist()},
            **self.settings(names, random.uniform(0.8, 2), ["auto"]),
        }
        self.accuracy = self.pick(*[(1e-3, 1e-6, 1e-8), (1e-2, 1e-3, 1e-5), (1e-2,)][dim - 1])
        self.case["solver"]["accuracy"] = self.accuracy
        self.case["output"]["averages"] = {"f": f"{names[0]}^2"}
        if limit:
            self.case["time"]["end"], self.case["output"]["times"] = math.inf, [self.end]
            self.end = math.inf

    def gaussian(self):
        dim, spread = len(self.mean), self.noise @ self.noise.T
        if math.isinf(self.end):
            return np.zeros(dim), solve_continuous_lyapunov(self.matrix, -spread)

        def slope(time, y):
            drift = self.matrix @ y[dim:].reshape(dim, dim)
            growth = drift + drift.T + spread * (1 + self.unsteady * math.sin(3 * time) / 2) ** 2
            force = np.eye(dim)[0] * self.unsteady * math.cos(2 * time)
            return np.append(self.matrix @ y[:dim] + force, growth)

        y = np.append(self.mean, self.width**2 * np.eye(dim))
        y = solve_ivp(slope, (0, self.end), y, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
        return y[:dim], y[dim:].reshape(dim, dim)

    def first_mass(self):
        return (2 * math.pi * self.width**2) ** (len(self.mean) / 2) or 1.0

    def exact(self, result):
        (mean, covariance), first = self.gaussian(), self.first_mass()
        mass = first * math.exp(-self.decay * self.end if self.decay else 0.0)
        return self.of_gaussian(result, mean, covariance, mass, first, 40)


class NoisyLine(Problem):
    """Every term and end on [0, 1], against a dense Galerkin solve in one global basis."""

    SIZE = 90

    def __init__(self, seed):
        super().__init__(seed)
        random = self.random
        self.ends = self.pick(
            ["periodic"] * 2, *([self.pick("wall", "absorbing") for _ in "ab"] for _ in range(3))
        )
        self.boundaries, self.period = self.ends[:1], 2 * np.pi if "periodic" in self.ends else 4.0
        self.form = self.pick("diffusivity", "ito", "stratonovich")
        self.drift = self.wave(random.uniform(-1, 1), random.uniform(0, 2))
        self.spread = self.wave(size := random.uniform(0.2, 0.6), size * random.uniform(0, 0.5))
        self.decay = self.pick(None, self.wave(0.6, 0.5))
        leaks = self.decay or "absorbing" in self.ends
        limit = self.pick(False, False, True)
        self.source = self.pick(None, self.wave(1.0, 0.8)) if leaks or not limit else None
        self.start = self.pick("smooth", "point", "hat")
        self.place = random.uniform(0.3, 0.7)
        flow = {"velocity": [self.drift.formula]}
        if self.form == "diffusivity":
            flow["diffusivity"] = f"({self.spread.formula})^2/2"
        else:
            flow |= {"noise": self.spread.formula, "calculus": self.form}
        for key, term in (("decay", self.decay), ("source", self.source)):
            flow |= {key: term.formula} if term else {}
        starts = {
            "smooth": {"density": f"exp(3*cos(2*pi*(x - {self.place})))"},
            "point": {"point": [self.place]},
            "hat": {"density": f"{self.place - 0.2} < x < {self.place + 0.1}"},
        }
        self.case = {
            "domain": {"axes": ["x"], "boundary": [self.ends]},
            "flow": flow,
            "initial": starts[self.start],
            **self.settings(["x"], math.exp(random.uniform(-2, 1)), ["auto"]),
        }
        self.accuracy = self.case["solver"]["accuracy"] = self.pick(1e-2, 1e-4, 1e-6, 1e-7)
        self.case["output"] |= {"statistics": [], "eigenvalues": self.pick(0, 3)}
        self.times = [self.end / 2, self.end]
        if limit:
            self.case["time"]["end"], self.end = math.inf, math.inf

    def wave(self, mean, size):
        period, phase = self.period, self.random.uniform(0, 6)

        def values(x, slope=False):
            angle = period * x + phase
            return size * period * np.cos(angle) if slope else mean + size * np.sin(angle)

        values.formula = f"{mean} + {size}*sin({period}*x + {phase})"
        return values

    def basis(self, x):
        """Its values and its slopes, as [point, function]."""
        if "periodic" in self.ends:
            k = 2 * np.pi * np.arange(self.SIZE // 2)
            cos, sin = np.cos(np.outer(x, k)), np.sin(np.outer(x, k))
            return np.c_[cos, sin[:, 1:]], np.c_[-k * sin, (k * cos)[:, 1:]]
        series = (np.eye(self.SIZE) - np.eye(self.SIZE, k=-2))[:, :-2]
        for side, kind in zip((-1, 1), self.ends, strict=True):
            if kind == "wall":
                series = np.c_[series, np.pad([1.0, side], (0, self.SIZE - 2))]
        slopes = 2 * legendre.legval(2 * x - 1, legendre.legder(series))
        return legendre.legval(2 * x - 1, series).T, slopes.T

    def rule(self, low=0.0, high=1.0):
        nodes, weights = legendre.leggauss(3 * self.SIZE)
        return low + (high - low) * (nodes + 1) / 2, (high - low) * weights / 2

    def fluxes(self, x):
        (values, slopes), b = self.basis(x), self.spread(x)
        share = {"diffusivity": 0.0, "ito": 1.0, "stratonovich": 0.5}[self.form]
        drift = self.drift(x) - share * b * self.spread(x, slope=True)
        return drift[:, None] * values - (b**2 / 2)[:, None] * slopes

    def first_loads(self, basis):
        if self.start == "point":
            return basis(np.array([self.place]))[0]
        x, w = self.rule(*(self.place - 0.2, self.place + 0.1) * (self.start == "hat"))
        heights = 1.0 if self.start == "hat" else np.exp(3 * np.cos(2 * np.pi * (x - self.place)))
        return (w * heights) @ basis(x)

    def first_mass(self):
        return self.first_loads(lambda x: np.ones((len(x), 1)))[0]

    def generator(self):
        """Return the rates and modes of the dense equation, and the source's amplitudes."""
        x, w = self.rule()
        values, slopes = self.basis(x)
        gram, decay = values.T * w @ values, self.decay(x) if self.decay else 0 * x
        matrix = slopes.T * w @ self.fluxes(x) - values.T * (w * decay) @ values
        # By the resolvent, so that the slow modes get the most digits.
        inverses, modes = np.linalg.eig(np.linalg.solve(gram - matrix, gram))
        return 1 - 1 / inverses, modes, gram, matrix

    def state(self, time):
        """Return the coefficients, and their integral over time."""
        (x, w), (_, _, gram, matrix) = self.rule(), self.generator()
        first = np.linalg.solve(gram, self.first_loads(lambda x: self.basis(x)[0]))
        source = (w * (self.source(x) if self.source else 0)) @ self.basis(x)[0]
        if math.isinf(time) and (self.decay or "absorbing" in self.ends):
            return -np.linalg.solve(matrix, source), -np.linalg.solve(matrix, gram @ first)
        # Talbot's contour suits a line, where no mode turns fast. A ring is not stiff.
        if "periodic" in self.ends or math.isinf(time):
            if math.isinf(time):
                null = np.linalg.svd(matrix)[2][-1]
                masses = w @ self.basis(x)[0]
                return null * (masses @ first) / (masses @ null), None
            whole = np.pad(np.linalg.solve(gram, np.c_[matrix, source]), ((0, 1), (0, 0)))
            return (expm(time * whole) @ np.append(first, 1))[:-1], None
        count = 40
        angles = np.pi * (2 * np.arange(count) + 1 - count) / count
        z = count / time * (0.5017 * angles / np.tan(0.6407 * angles) - 0.6122 + 0.2645j * angles)
        turn = 0.5017 / np.tan(0.6407 * angles) + 0.2645j
        turn -= 0.5017 * 0.6407 * angles / np.sin(0.6407 * angles) ** 2
        parts = np.array([np.linalg.solve(s * gram - matrix, gram @ first + source / s) for s in z])
        weights = np.exp(z * time) * turn / (1j * time)
        return (weights @ parts).real, (weights / z @ parts).real

    def exact(self, result):
        (x, w), (now, summed) = self.rule(), self.state(self.end)
        masses = w @ self.basis(x)[0]
        first = self.first_mass()
        found = {"mass": (masses @ now, max(first, *result["mass"]))}
        if now.any():
            found |= self.marginal(result, lambda x: self.basis(x)[0] @ now, 40)
        if "absorbing" in self.ends:
            absorbs = np.equal(self.ends, "absorbing") * [-1, 1]
            out = absorbs[:, None] * self.fluxes(np.array([0.0, 1.0]))
            largest = max(np.abs(result["outflux"]).max(), 1e-3 * first / self.times[-1])
            found["outflux"] = (out @ now)[None], largest
            if not (math.isinf(self.end) and self.source):
                found["residence_time"] = (masses @ summed / first,) * 2
                found["absorbed"] = self.absorbed(summed, now)[None], found["mass"][1]
        return found

    def absorbed(self, summed, now):
        """From the balance of mass, weighted by 1 - x and by x, which needs no slope at an end."""
        (x, w), span = self.rule(), 0.0 if math.isinf(self.end) else self.end
        both = self.ends == ["absorbing"] * 2

        def weights(x):
            return np.c_[1 - x, x] if both else np.outer(x**0, np.equal(self.ends, "absorbing"))

        values = self.basis(x)[0]
        gained = span * (self.source(x) if self.source else 0) - values @ now
        gained -= (self.decay(x) if self.decay else 0) * (values @ summed)
        moved = both * (w @ self.fluxes(x) @ summed) * np.array([-1, 1])
        return self.first_loads(weights) + (w * gained) @ weights(x) + moved

    def spectrum(self):
        rates = self.generator()[0]
        rates = rates[(rates.imag > -1e-9) & (abs(rates) < 1e4)]
        return rates[np.argsort(-rates.real)][:3]


def drawn(seed):
    return (NoisyLinear, NoisyLine)[seed % 2](seed)


def all_errors(problem, result):
    """Those of `errors_of`, and the eigenvalues'."""
    found = errors_of(problem, result)
    if "decay_rate" in result:
        rates = problem.spectrum()
        for name, exact in (("decay_rate", -rates.real), ("frequency", abs(rates.imag))):
            scale = exact.max() if exact.max() > 1e-6 else 1.0
            error, estimate = abs(result[name] - exact), result[f"estimate_{name}"]
            found[name] = error.max() / scale, estimate.max() / scale
    return found


def l1_error(problem, result):
    """The last frame's on its output points, which for a marginal is too low, and its bound."""
    name = next(name for name in result.names if name.startswith("density_"))
    exact = problem.exact(result).get(name, [0.0])[0]
    cell = math.prod(np.diff(result[axis])[0] for axis in result.dimensions(name)[1:])
    gaps = np.abs(result[name][-1] - exact)
    for axis in range(gaps.ndim):
        gaps = np.moveaxis(np.moveaxis(gaps, axis, 0)[1:-1], 0, axis)
    return gaps.sum() * cell / problem.first_mass(), result["error_bound"][-1]


if __name__ == "__main__":
    from parhalf.report.quality import meets_goal

    logging.getLogger("parhalf").setLevel(logging.ERROR)
    for seed in range(*map(int, sys.argv[1:])):
        with tempfile.TemporaryDirectory() as folder:
            result = attempt((problem := drawn(seed)).case, folder)
            facts = result.attributes["method"], f"{result.attributes['seconds']:.1f}"
            errors = all_errors(problem, result) | {"bound": l1_error(problem, result)}
            for name, (error, estimate) in errors.items():
                row = problem.accuracy, meets_goal(result), name, f"{error:.2e} {estimate:.2e}"
                print(seed, *facts, *row, flush=True)
