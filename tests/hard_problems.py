"""Random problems with something narrow, far or rare in them, and exact answers.

Each is drawn in units of its own, X, Y and T, and is then stated in other units, about another
origin and in a box that need not hold it. `python tests/hard_problems.py 0 500` tries that many.
"""

import collections
import logging
import math
import signal
import sys
import tempfile
import time
import warnings

import numpy as np
from scipy import special
from support import attempt

import parhalf
from parhalf.report.quality import meets_goal

# A bump of s, as a formula and as a function, with its integral.
BUMPS = {
    "gaussian": ("exp(-({s})^2)", lambda s: np.exp(-(s**2)), math.sqrt(math.pi)),
    "zone": ("(abs({s}) < 1)", lambda s: 1.0 * (abs(s) < 1), 2.0),
    "square zone": ("(({s})^2 < 1)", lambda s: 1.0 * (abs(s) < 1), 2.0),
    "tent": ("max(1 - abs({s}), 0)", lambda s: np.maximum(1 - abs(s), 0), 1.0),
    "sech": ("(1 - tanh({s})^2)", lambda s: 1 - np.tanh(s) ** 2, 2.0),
    "plateau": (
        "(tanh({s} + 1) - tanh({s} - 1))/2",
        lambda s: (np.tanh(s + 1) - np.tanh(s - 1)) / 2,
        2.0,
    ),
    "algebraic": ("1/(1 + ({s})^6)", lambda s: 1 / (1 + s**6), 2 * math.pi / 3),
}


class Hard:
    """A subclass sets the box, the flow, the start, the outputs and the `answers`.

    An answer is a dataset's last value, with the scale of its error.
    """

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.dim, self.end, self.kinds = self.choice(1, 2), math.inf, []
        self.flow, self.initial, self.output, self.answers = {}, {}, {"marginals": []}, {}
        self.accuracy, self.closed = self.choice(1e-3, 1e-3, 1e-4), {}
        self.draw()
        self.case = self.stated()

    def choice(self, *options):
        return options[self.random.integers(len(options))]

    def uniform(self, low, high):
        return float(self.random.uniform(low, high))

    def decades(self, low, high):
        return 10 ** self.uniform(low, high)

    def bump(self, variable, centre, box=10.0):
        """A narrow one with an integral of 1: its formula, its function and its width."""
        name, width = self.choice(*BUMPS), box * self.decades(-4, -2)
        text, function, area = BUMPS[name]
        self.kinds.append(f"narrow {name} {width / box:.0e}")
        formula = text.format(s=f"({variable} - {centre})/{width}")
        return (
            f"({formula}/{area * width})",
            lambda x: function((x - centre) / width) / (area * width),
            width,
        )

    def direction(self):
        """A unit vector, and the coordinate along it."""
        if self.dim == 1:
            return np.ones(1), "X"
        angle = self.choice(0.0, self.uniform(-1, 1))
        return np.array([math.cos(angle), math.sin(angle)]), (
            f"({math.cos(angle)}*X + {math.sin(angle)}*Y)" if angle else "X"
        )

    def stated(self):
        """The case, in the units that it is given in."""
        scaled = self.random.random() < 0.5
        length = self.decades(-30, 30) if scaled else 1.0
        duration = self.decades(-50, 50) if scaled else 1.0
        amount = self.decades(-100, 100) if scaled and "density" in self.initial else 1.0
        shift = length * self.choice(0, 0, 0, self.decades(3, 7)) * (not self.closed)
        self.kinds += ["scaled"] * scaled + ["far origin"] * bool(shift)
        ends = [self.closed.get(j, ((None, "open"), (None, "open"))) for j in range(self.dim)]
        lows = [self.uniform(-6, -3) if low is None else low for (low, _), _ in ends]
        highs = [self.uniform(3, 6) if high is None else high for _, (high, _) in ends]
        definitions = {"T": f"t/{duration}"}
        definitions |= {n.upper(): f"({n} - {shift})/{length}" for n in "xy"[: self.dim]}
        density = amount / length**self.dim
        factors = {"velocity": length / duration, "diffusivity": length**2 / duration}
        factors |= {"decay": 1 / duration, "source": density / duration}
        factors["noise"] = length / math.sqrt(duration)

        def times(factor, value):
            if isinstance(value, list):
                return [times(factor, item) for item in value]
            return f"{factor}*({value})" if isinstance(value, str) else factor * value

        initial = {}
        if "density" in self.initial:
            initial["density"] = times(density, self.initial["density"])
        if "point" in self.initial:
            initial["point"] = [shift + length * x for x in self.initial["point"]]
        for name, (value, scale) in self.answers.items():
            factor = {"mean": length, "residence_time": duration, "decay_rate": 1 / duration}
            factor = factor.get(name, length**2 if name == "covariance" else amount)
            value = np.multiply(value, factor) + shift * (name == "mean")
            self.answers[name] = value, np.multiply(scale, factor)
        case = {
            "domain": {
                "origin": [shift + length * low for low in lows],
                "length": [length * (high - low) for low, high in zip(lows, highs, strict=True)],
                "boundary": [[low, high] for (_, low), (_, high) in ends],
            },
            "definitions": definitions,
            "flow": {key: times(factors[key], value) for key, value in self.flow.items()},
            "time": {"end": duration * self.end},
            "solver": {"accuracy": self.accuracy},
            "output": self.output,
        }
        return case | ({"initial": initial} if initial else {})

    def gaussian_start(self, mean, deviation):
        square = " + ".join(f"({x} - {float(m)})^2" for x, m in zip("XY", mean, strict=False))
        norm = (2 * math.pi * deviation**2) ** (self.dim / 2)
        return f"exp(-({square})/{2 * deviation**2})/{norm}"

    def weigh_a_gaussian(self, mean, deviation, mass=1.0, steepest=math.inf):
        """Ask for an average that a tail or a narrow weight decides, of a round Gaussian."""
        unit, along = self.direction()
        centre, kind = float(unit @ mean), self.choice("tail", "tilt", "narrow")
        if kind == "tail":
            distance = self.uniform(4, 8)
            weight, value = f"{along} > {centre + distance * deviation}", special.ndtr(-distance)
        elif kind == "tilt":
            rate = min(self.uniform(3, 8) / deviation, steepest)
            weight = f"exp({rate}*({along} - {centre}))"
            value = math.exp((rate * deviation) ** 2 / 2)
        else:
            place = centre + deviation * self.uniform(-3, 3)
            weight, function, width = self.bump(along, place)
            x, w = rule(place - 60 * width, place + 60 * width, [place], width)
            value = w @ (function(x) * np.exp(-(((x - centre) / deviation) ** 2) / 2))
            value /= deviation * math.sqrt(2 * math.pi)
        self.kinds.append(f"{kind} weight" + " oblique" * int(unit[0] != 1))
        self.output["averages"] = {"f": weight}
        self.answers["average_f"] = mass * value, mass * value


def rule(low, high, places=(), width=1.0):
    """Gauss's nodes and weights, on pieces that close in on some places."""
    near = np.outer([-1, 1], width * np.append(np.arange(0, 8, 0.25), 8 * 1.3 ** np.arange(40)))
    edges = np.concatenate([np.linspace(low, high, 3000), *(x + near.ravel() for x in places)])
    edges = np.unique(edges.clip(low, high))
    nodes, weights = np.polynomial.legendre.leggauss(ORDER)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


ORDER = 8


def running(values, weights):
    """The integral from the low end to each node of a `rule`."""
    legendre = np.polynomial.legendre
    nodes, own = legendre.leggauss(ORDER)
    series = np.linalg.inv(legendre.legvander(nodes, ORDER - 1))
    partial = legendre.legvander(nodes, ORDER) @ legendre.legint(series, lbnd=-1) / own
    terms = (values * weights).reshape(-1, ORDER)
    before = np.append(0.0, np.cumsum(terms.sum(axis=1))[:-1])
    return (before[:, None] + terms @ partial.T).ravel()


class Crossing(Hard):
    """A Gaussian is carried through a layer that delays it, kicks it sideways or thins it."""

    def draw(self):
        (unit, along), deviation = self.direction(), self.uniform(0.1, 0.25)
        mean, self.end, mass = -2.5 * np.eye(self.dim)[0], self.uniform(7, 12), 1.0
        self.initial["density"] = self.gaussian_start(mean, deviation)
        layer, strength = self.bump(along, self.uniform(0, 1))[0], self.uniform(0.3, 1.5)
        velocity, mean = [1.0, 0.0][: self.dim], mean + self.end * np.eye(self.dim)[0]
        kind = self.choice("delay", "decay", "lens" if self.dim > 1 else "delay")
        if kind == "delay":
            velocity[0] = f"1/(1 + {strength * unit[0]}*{layer})"
            mean[0] -= strength
        elif kind == "decay":
            self.flow["decay"], mass = f"{strength * unit[0]}*{layer}", math.exp(-strength)
        else:  # Along the layer, so that the time in it stays the same.
            kick = strength * np.array([-unit[1], unit[0]])
            velocity = [f"{v} + {k * unit[0]}*{layer}" for v, k in zip(velocity, kick, strict=True)]
            mean += kick
        self.kinds.append(kind + " oblique" * int(unit[0] != 1))
        self.flow["velocity"], self.output["statistics"] = velocity, ["mean"]
        self.answers = {"mean": (mean, deviation), "mass": (mass, 1.0)}
        if self.random.random() < 0.4:
            # A steeper weight would feel the tail that starts past the layer, and is not delayed.
            self.weigh_a_gaussian(mean, deviation, mass, steepest=0.4 / deviation**2)


class Linear(Hard):
    """A round Gaussian stays one: from a point, in the limit, or with a pulse or a swell."""

    def draw(self):
        rate, turning = (
            self.uniform(0.3, 1.5),
            self.choice(0.0, self.uniform(0.5, 2)) * (self.dim - 1),
        )
        noise = self.choice(0.0, self.uniform(0.2, 1), self.uniform(0.2, 1))
        course = self.choice(
            "steady", "pulse", "swell" if noise else "pulse", "limit" if noise else "steady"
        )
        start, deviation = self.random.uniform(-1, 1, self.dim), self.uniform(0.3, 0.7)
        self.end = math.inf if course == "limit" else self.uniform(0.5, 2)
        if noise and self.random.random() < 0.5:
            self.initial["point"], deviation = start.tolist(), 0.0
        else:
            self.initial["density"] = self.gaussian_start(start, deviation)
        velocity = [f"-{rate}*X - {turning}*Y", f"{turning}*X - {rate}*Y"]
        velocity = velocity if self.dim > 1 else [f"-{rate}*X"]
        exponent, place, added = complex(-rate, turning), complex(*start), noise / rate
        if course != "limit":
            place *= np.exp(exponent * self.end)
            t, w = rule(0, self.end)
            strength = noise * (1 + 0.8 * np.sin(5 * t) * (course == "swell"))
            added = w @ (2 * strength * np.exp(-2 * rate * (self.end - t)))
        if course == "pulse":
            when = self.end * self.uniform(0.1, 0.9)
            pulse, function, width = self.bump("T", when, self.end)
            t, w = rule(0, self.end, [when], width)
            velocity[0] += f" + {pulse}"
            place += w @ (function(t) * np.exp(exponent * (self.end - t)))
        mean = np.array([place.real, place.imag])[: self.dim] * (course != "limit")
        deviation = math.sqrt(deviation**2 * math.exp(-2 * rate * self.end) + added)
        self.kinds += [course] + ["noise"] * bool(noise) + ["point"] * ("point" in self.initial)
        self.flow["velocity"], self.output["statistics"] = velocity, ["mean", "covariance"]
        if noise:
            self.flow["diffusivity"] = f"{noise}*(1 + 0.8*sin(5*T))" if course == "swell" else noise
        self.answers = {
            "mean": (mean, deviation),
            "covariance": (deviation**2 * np.eye(self.dim), deviation**2),
        }
        if course in ("steady", "limit") or self.random.random() < 0.3:
            self.weigh_a_gaussian(mean, deviation)


class Wells(Hard):
    """A tilted double well with a high barrier, and perhaps a membrane. It may lie far out."""

    def draw(self):
        self.barrier, tilt = self.uniform(8, 60), self.uniform(-1.5, 1.5)
        self.half = self.choice(1.0, 1.5, self.uniform(4, 12))  # Between the wells.
        self.kinds.append(f"barrier {self.barrier:.0f}" + " far" * (self.half > 2))
        s = f"(X/{self.half} - 1)"
        force = f"({4 * self.barrier}*({s} - {s}^3) - {tilt})/{self.half}"
        self.potential = lambda x: (
            self.barrier * ((x / self.half - 1) ** 2 - 1) ** 2 + tilt * x / self.half
        )
        self.flow = {"velocity": [force, "-2*Y"][: self.dim], "diffusivity": 1.0}
        self.choice(self.shares, self.escape, self.rate)()

    def shares(self):
        x, w = rule(-self.half, 3 * self.half, [self.half])
        masses = w * np.exp(-self.potential(x))
        masses /= masses.sum()
        mean, share = masses @ x, masses @ (x > self.half)
        self.output |= {"statistics": ["mean"], "averages": {"far": f"X > {self.half}"}}
        deviations = [math.sqrt(masses @ (x - mean) ** 2), math.sqrt(0.5)][: self.dim]
        self.answers = {
            "mean": ([mean, 0.0][: self.dim], deviations),
            "average_far": (share, share),
        }
        self.kinds.append("shares")

    def escape(self):
        end, centre, resistance = self.half * self.uniform(1, 1.6), 0.0, lambda x: 1.0
        width = 1.0
        if self.random.random() < 0.5:  # With v / K as it was, so that the potential stays.
            centre = self.half * self.uniform(0.9, 0.99)
            layer, function, width = self.bump("X", centre)
            inverse, resistance = f"(1 + 0.3*{layer})", lambda x: 1 + 0.3 * function(x)
            self.flow["velocity"][0] = f"({self.flow['velocity'][0]})/{inverse}"
            self.flow["diffusivity"] = [f"1/{inverse}", 1.0][: self.dim]
        x, w = rule(-self.half, end, [0.0, centre], width)
        inner = running(np.exp(-self.potential(x)), w)
        duration = w @ ((x > 0) * resistance(x) * np.exp(self.potential(x)) * inner)
        self.closed[0] = (-self.uniform(0.3, 1) * self.half, "open"), (end, "absorbing")
        self.initial["point"] = [0.0] * self.dim
        self.answers = {"residence_time": (duration, duration)}
        self.kinds.append("escape")

    def rate(self):
        """Two states, which is exact but for a share of e^-barrier."""
        if self.barrier < 16:
            return self.shares()
        x, w = rule(-self.half, 3 * self.half, [0.0, self.half, 2 * self.half])
        masses = w * np.exp(-self.potential(x))
        resistance = w @ (np.exp(self.potential(x)) * (abs(x - self.half) < self.half))
        rate = (1 / (masses @ (x < self.half)) + 1 / (masses @ (x > self.half))) / resistance
        self.output["eigenvalues"], self.answers = 2, {"decay_rate": ([0.0, rate], rate)}
        self.kinds.append("rate")


class Ruin(Hard):
    """Against a drift, perhaps through a membrane. The survivors drift off for ever."""

    def draw(self):
        speed, start, centre = self.uniform(0.1, 1.5), self.uniform(0.3, 2), self.uniform(0.2, 9)
        self.flow = {"velocity": [speed, "-Y"][: self.dim], "diffusivity": 1.0}
        resistance, width = lambda x: 1.0, 1.0
        if self.random.random() < 0.6:
            layer, function, width = self.bump("X", centre, 5.0)
            resistance = lambda x: 1 + function(x)  # noqa: E731
            self.flow["diffusivity"] = [f"1/(1 + {layer})", 1.0][: self.dim]
        x, w = rule(0, 400, [start, centre], width)
        slopes = resistance(x) * np.exp(-running(speed * resistance(x) + 0 * x, w))
        chance = w @ (slopes * (x > start)) / (w @ slopes)
        self.closed[0], self.initial["point"] = (
            ((0.0, "absorbing"), (None, "open")),
            [start, 0.0][: self.dim],
        )
        absorbed = np.zeros((self.dim, 2))
        absorbed[0, 0] = chance
        self.answers = {"absorbed": (absorbed, 1.0), "mass": (1 - chance, 1.0)}
        self.kinds.append("ruin")


class AtAWall(Hard):
    """A density that is infinite at a wall, or lies in a thin layer there."""

    def draw(self):
        kind, a, b = (
            self.choice("beta", "gamma", "layer"),
            self.decades(-2.3, 0),
            self.decades(-2.3, 0),
        )
        self.closed[0] = (0.0, "wall"), (1.0, "wall")
        if kind == "beta":
            flow, noise = f"({a}*(1 - X) - {b}*X)/2", "sqrt(abs(X*(1 - X)))"
            mean, variance = a / (a + b), a * b / (a + b) ** 2 / (a + b + 1)
            share = special.betaincc(a, b, 0.4)
        elif kind == "gamma":
            flow, noise, mean, variance = f"({a} - X)/2", "sqrt(abs(X))", a, a
            self.closed[0], share = ((0.0, "wall"), (None, "open")), special.gammaincc(a, 0.4)
        else:
            a = self.decades(-10, -4)
            flow, noise, mean, variance, share = -1.0, math.sqrt(2 * a), a, a**2, None
        self.flow = {"velocity": [flow, "-Y"][: self.dim], "noise": [noise, 1.0][: self.dim]}
        self.output["statistics"] = ["mean"]
        self.answers = {"mean": ([mean, 0.0][: self.dim], [math.sqrt(variance), 0.7][: self.dim])}
        if share:
            self.output["averages"], self.answers["average_f"] = {"f": "X > 0.4"}, (share, share)
        self.kinds.append(f"{kind} {a:.0e}")


class Turning(Hard):
    """The slowest rates of a linear flow that turns fast, or has them repeated."""

    def draw(self):
        self.dim, count, self.accuracy = 2, int(self.random.integers(3, 7)), 1e-3
        turning = self.choice(0.0, self.decades(0, 1.5))
        self.flow = {"velocity": [f"-X - {turning}*Y", f"{turning}*X - Y"], "diffusivity": 0.5}
        # Level n has n + 1 modes. If they turn, each conjugate pair counts once.
        rates = [n for n in range(9) for _ in range(n // 2 + 1 if turning else n + 1)][:count]
        self.output["eigenvalues"], self.answers = count, {"decay_rate": (rates, rates[-1])}
        self.kinds.append(f"{count} modes turning at {turning:.0f}")


class FarMass(Hard):
    """Mass that starts past an open end, is added there, or lies in a heavy tail."""

    def draw(self):
        speed, self.end = self.uniform(-1, 1), self.uniform(0.5, 3)
        noise, kind = (
            self.choice(0.0, self.uniform(0.05, 0.5)),
            self.choice("start", "source", "tail"),
        )
        place, share = self.choice(-1, 1) * self.decades(0.9, 2.5), self.decades(-2, 1)
        across = "*exp(-Y^2)/sqrt(pi)" * (self.dim - 1)
        far = self.choice(f"exp(-(X - {place})^2)/sqrt(pi)", self.bump("X", place)[0])
        narrow = kind != "tail" and not far.endswith("sqrt(pi)")
        self.kinds = [*(self.kinds if narrow else ()), f"far {kind}"]
        self.flow = {"velocity": [speed, 0.0][: self.dim]} | (
            {"diffusivity": noise} if noise else {}
        )
        near, mass, moment = "exp(-X^2)/sqrt(pi)", 1 + share, share * place
        if kind == "source":
            self.flow |= {
                "source": f"{share / self.end}*{far}{across}",
                "diffusivity": noise or 0.1,
            }
            self.initial["density"], moment = near + across, moment - share * speed * self.end / 2
        elif kind == "start":
            self.initial["density"] = f"({near} + {share}*{far}){across}"
        else:
            power = self.uniform(0.8, 2)
            self.initial["density"] = f"(1 + X^2)^(-{power}){across}"
            mass = special.beta(0.5, power - 0.5)
        self.answers = {"mass": (mass, mass)}
        if kind != "tail":
            self.output["statistics"], mean = ["mean"], moment / mass + speed * self.end
            deviations = [abs(place) * math.sqrt(share) / mass, 0.7][: self.dim]
            self.answers["mean"] = [mean, 0.0][: self.dim], deviations
        self.kinds += ["noise"] * ("diffusivity" in self.flow)


FAMILIES = (Crossing, Linear, Wells, Linear, Crossing, Wells, Ruin, AtAWall, Turning, FarMass)


def drawn(seed):
    return FAMILIES[seed % len(FAMILIES)](seed)


def worst_error(problem, result):
    """The largest error of any answer, over the accuracy, with its name."""
    errors = {}
    for name, (value, scale) in problem.answers.items():
        found = result[name] if name == "decay_rate" else result[name][-1]
        errors[name] = np.nan_to_num(np.max(np.abs(found - value) / scale), nan=np.inf)
    name = max(errors, key=errors.get)
    return errors[name] / problem.accuracy, name


def verdict(problem, seconds):
    """One of right, told, refused, WRONG, CRASHED and STALLED, with some detail."""

    def stop(*_):
        raise TimeoutError

    signal.signal(signal.SIGALRM, stop)
    signal.alarm(seconds)
    try:
        with tempfile.TemporaryDirectory() as folder:
            result = attempt(problem.case, f"{folder}/run")
            error, name = worst_error(problem, result)
            word = "told" if not meets_goal(result) else "right" if error <= 1 else "WRONG"
            return word, f"{result.attributes['method']}, {name} {error:.1e}"
    except TimeoutError:
        return "STALLED", ""
    except parhalf.InputError as error:
        return "refused", str(error)
    except Exception as error:
        return "CRASHED", repr(error)
    finally:
        signal.alarm(0)


if __name__ == "__main__":
    logging.getLogger("parhalf").setLevel(logging.ERROR)
    warnings.simplefilter("error", RuntimeWarning)
    first, stop, *limit = map(int, sys.argv[1:])
    words = collections.Counter()
    for seed in range(first, stop):
        problem, begun = drawn(seed), time.perf_counter()
        word, detail = verdict(problem, *limit or [120])
        kinds = f"{type(problem).__name__} {problem.dim}-D: {', '.join(problem.kinds)}"
        print(seed, word, f"{time.perf_counter() - begun:.1f} s", kinds, "|", detail, flush=True)
        words[word] += 1
    print(dict(words))
    sys.exit(any(map(str.isupper, words)) or words["right"] < 0.9 * words.total())
