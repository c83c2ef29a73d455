"""Small cases with every option drawn at random. A new option belongs here.

As a program, `random_cases.py FOLDER SEED...` runs those seeds, each into FOLDER/SEED.
"""

import contextlib
import logging
import math
import sys
from pathlib import Path

import numpy as np
from random_boxes import RandomBox

import parhalf
from parhalf.elements.evolution import Evolution
from parhalf.parallel.world import world

STATISTICS = ["mean", "covariance", "entropy", "mix_norm"]


class RandomCase:
    """`case` is the case, and `stops` says whether the run is stopped once on the way."""

    def __init__(self, seed, folder):
        self.random = random = np.random.default_rng([20, seed])
        self.seed, self.folder = seed, folder
        self.unsteady = self.chance(0.5)
        self.case = self._sphere() if self.chance(0.15) else self._box()
        self.case["time"] = {"end": round(random.uniform(0.03, 0.15), 3)}
        self._terms()
        self._solver()
        self._outputs()
        if self.case["solver"]["method"] == "half-density" and not self.transport:
            self.case["solver"]["method"] = "modes"
        self.stops = self.chance(0.25)
        if len(self.names) < 3 and self.chance(0.3):
            self._whole_equation()
        elif "shape" in self.case["domain"] and self.chance(0.5):
            self._region()
        elif seed % 5 == 2 and len(self.names) < 4 and "shape" not in self.case["domain"]:
            self._mixing()

    def chance(self, probability):
        return bool(self.random.random() < probability)

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def _box(self):
        dim = self.pick(1, 1, 2, 2, 2, 2, 3, 3, 4)
        kinds = ["periodic"] if self.chance(0.3) else ["periodic", "wall", "open"]
        boundaries = [self.pick(*kinds) for _ in range(dim)]
        box = RandomBox(self.seed, boundaries, self.unsteady, self.chance(0.3), sharpest=30)
        self.names, most = list(box.names), {1: 16, 2: 9, 3: 5, 4: 3}[dim]
        places = zip(box.names, box.origins, box.lengths, strict=True)
        case = {
            "domain": {
                "axes": self.names,
                "origin": box.origins.tolist(),
                "length": box.lengths.tolist(),
                "boundary": boundaries,
                "modes": (2 * self.random.integers(1, most + 1, dim) + 1).tolist(),
            },
            "definitions": {f"u{j}": f"({x} - {o}) / {n}" for j, (x, o, n) in enumerate(places)},
            "flow": {"velocity": box.velocity},
            "initial": {"density": box.density},
        }
        self.wave, self.most = "cos(2*pi*u0)", 2 * most + 7
        if dim < 4 and self.chance(0.25):
            case["flow"]["velocity"] = self._velocity_file(box)
        if self.chance(0.15):
            case["initial"] = {"density": f"({box.density}) * (0.5 + {self.wave})"}
        elif self.chance(0.15):
            case["initial"] = {"half_density": [box.density, f"({box.density}) * {self.wave}"]}
        return case

    def _velocity_file(self, box):
        lines = [np.linspace(0, 1, 12, endpoint=b != "periodic") for b in box.boundaries]
        grid, times = np.meshgrid(*lines, indexing="ij"), [0.0, 0.05, 0.2]
        samples = [
            [box.lengths[c] * box.component(c)(*grid, time) for c in range(box.dim)]
            for time in times
        ]
        samples = np.squeeze(samples, 1) if box.dim == 1 else np.array(samples)
        path = self.folder / f"velocity-{self.seed}.npy"
        if world().rank == 0:
            np.save(path, samples if self.unsteady else samples[0])
        world().Barrier()
        table = {"file": str(path), **({"times": times} if self.unsteady else {})}
        table |= {"gaps": "interpolate"} if self.seed % 2 else {}
        return [table] if box.dim == 1 else table

    def _sphere(self):
        a, b, c = self.random.uniform(-1, 1, 3).round(3)
        self.names, self.wave, self.most = ["lon", "lat"], "x*z", 12
        factor = "cos(5*t)" if self.unsteady else "1"
        return {
            "domain": {"shape": "sphere", "degree": int(self.random.integers(2, 10))},
            "flow": {"velocity": [f"cos(lat)*({a} + {b}*z*{factor})", f"{c}*cos(lat)*x"]},
            "initial": {"density": f"exp(2*x + {a}*y*z)"},
        }

    def _terms(self):
        flow = self.case["flow"]
        if self.chance(0.3):
            each = [self.pick(0.0, 0.01, 0.1) for _ in self.names]
            flow["diffusivity"] = 0.05 if "shape" in self.case["domain"] else each
        if self.chance(0.2):
            flow["decay"] = self.pick(0.7, f"1 + {self.wave}", f"3*{self.wave}*cos(9*t)")
        self.transport = not (np.any(flow.get("diffusivity", 0.0)) or "decay" in flow)
        if self.transport and self.chance(0.2):
            self.case["time"] = {"start": self.case["time"]["end"], "end": 0.0}

    def _solver(self):
        method = self.pick(*["half-density"] * 4, "galerkin", "particles")
        self.case["solver"] = solver = {"method": method, "time_tolerance": 1e-6}
        solver["signed"] = self.pick("shift", "split")
        if self.chance(0.25):
            diffuses = np.any(self.case["flow"].get("diffusivity", 0.0))
            solver["method"] = self.pick(
                "auto", "half-density", "auto" if diffuses else "characteristics"
            )
            solver |= {"accuracy": 0.05, "max_modes": self.most, "particles": 1 << 16}
            if self.transport and len(self.names) < 3 and self.chance(0.2):
                self.case["functions"] = {"f": self.wave}
            return
        if method == "particles":
            solver["particles"] = int(self.random.integers(50, 1500))
            return
        if method == "half-density" and self.chance(0.4):
            solver |= {self.pick("tolerance", "tail"): self.pick(1e-2, 1e-4)}
            solver["max_modes"] = self.most
        solver["estimate"] = self.chance(0.3)
        if self.transport and len(self.names) < 3 and self.chance(0.2):
            self.case["functions"] = {"f": self.wave}

    def _whole_equation(self):
        """Any noise, source, end and start, and the long run."""
        case, dim, sphere = self.case, len(self.names), "shape" in self.case["domain"]
        flow, domain, span = case["flow"], case["domain"], case["output"]["every"]
        case["time"], self.unsteady = {"end": span}, self.unsteady or "t)" in str(flow.get("decay"))
        case.pop("functions", None)
        flow.pop("diffusivity", None)
        varying = f"0.3 + 0.1*{self.wave}" + "*cos(t)" * self.unsteady
        if sphere or self.chance(0.4):
            flow["diffusivity"] = f"({varying})/9"
        else:
            flow["noise"] = [[varying, 0.1], [0.1, 0.3]][:dim]
            flow["calculus"] = self.pick("ito", "stratonovich")
        if not sphere:
            ends = ("wall", "absorbing", ["wall", "absorbing"], ["absorbing", "wall"])
            domain["boundary"] = [
                kind if kind == "periodic" else self.pick(*ends) for kind in domain["boundary"]
            ]
        else:
            case["output"]["statistics"] = STATISTICS[: self.pick(0, 3)]
        if self.chance(0.3):
            middle = (
                [20, 30] if sphere else np.add(domain["origin"], np.divide(domain["length"], 3))
            )
            case["initial"] = {"point": np.array(middle).tolist()}
        if self.chance(0.3):
            flow |= {"source": f"1 + {self.wave}", "decay": 0.5}
        case["solver"] = self.pick({"accuracy": 0.03}, {"accuracy": 0.03, "method": "elements"}, {})
        if self.chance(0.2):
            case["solver"] = {"method": "particles", "particles": 300}
            return
        if not sphere and self.seed % 3 == 0 and domain["boundary"][0] != "periodic":
            domain["boundary"][0] = ["wall", {"reactivity": f"2 + {self.wave}"}]
        if not sphere and self.seed % 4 == 1:
            self._sets_and_supplies()
        if not self.unsteady:
            case["output"]["eigenvalues"] = self.pick(0, 2) * bool(case["solver"])
            if self.chance(0.5):
                case["time"]["end"], case["output"]["times"] = (
                    math.inf,
                    [case["output"].pop("every")],
                )

    def _sets_and_supplies(self):
        """A set, an end that supplies mass, and the outputs that go with them."""
        case, domain = self.case, self.case["domain"]
        squares = " + ".join(f"(u{j} - 0.7)^2" for j in range(len(self.names)))
        edge = self.pick("absorbing", "wall", {"reactivity": 2})
        case["sets"] = {"hole": {"where": f"{squares} < 0.04", "boundary": edge}}
        case["sets"]["zone"] = {"where": "u0 < 0.4"}
        if domain["boundary"][0] != "periodic":
            domain["boundary"][0] = [self.pick({"influx": 1}, {"density": 1}), "outflow"]
        case["output"] |= self.pick({"from_start": ["mass_zone"]}, {"current": True})
        case["output"]["statistics"] = self.pick([], ["scalar_variance"])
        case["solver"] = {"accuracy": 0.03}

    def _mixing(self):
        """What is asked of a stirred scalar, at a time or in the long run."""
        case, dim = self.case, len(self.names)
        case.pop("functions", None)
        kind = self.pick("exponents", "scalar", "dispersion", "periodic", "coherent")
        case["time"], case["solver"] = {"end": case["output"]["every"]}, {"accuracy": 0.03}
        case["flow"] = {"velocity": case["flow"]["velocity"]}
        output = case["output"] = {"marginals": [], "points": case["output"]["points"]}
        if dim > 1 and self.chance(0.5):
            middle = case["domain"]["origin"][-1] + 0.4 * case["domain"]["length"][-1]
            output["slice"] = {self.names[-1]: middle}
        if kind == "exponents":
            output["ftle"] = True
            return
        case["domain"]["boundary"], case["flow"]["diffusivity"] = "periodic", self.pick(0.1, 0.3)
        case["initial"] = {"density": f"2 + {self.wave}"}
        swing = "*cos(7*t)" if kind == "periodic" else ""
        case["flow"]["velocity"] = [
            f"{self.random.uniform(0.3, 1):.2f}*sin(2*pi*u{(j + 1) % dim}){swing} + 0.2"
            for j in range(dim)
        ]
        if kind == "scalar":
            output |= {"statistics": ["dissipation", "coarse_entropy"], "power_spectrum": True}
        elif kind == "coherent":
            output["coherent_sets"] = 3
        else:
            case["time"] = {"end": math.inf} | ({"period": "2*pi/7"} if swing else {})
            output |= {"effective_diffusivity": True, "eigenvalues": self.pick(0, 2)}

    def _region(self):
        """With edges that absorb, and perhaps with currents about an island."""
        case, west = self.case, self.pick(-40, 170)
        case["domain"]["region"] = {"lon": [west, west + self.pick(70, 360)], "lat": [-30, 50]}
        case["time"] = {"end": case["output"]["every"]}
        case.pop("functions", None)
        case["output"]["statistics"] = self.pick([], ["centre"], ["centre", "covariance"])
        case["solver"] = self.pick(
            {"accuracy": 0.05},
            {},
            {"method": "half-density" if self.transport else "elements"},
            {"method": "particles", "particles": 300},
        )
        if self.chance(0.3):
            case["initial"] = {"density": f"exp(-(distance({west + 30}, 10)/0.4)^2)"}
        if self.chance(0.5):
            wind = self.random.uniform(0.5, 1) + self.random.uniform(0, 0.05, (2, 8, 7))
            wind[:, 3, 4], path = np.nan, self.folder / f"wind-{self.seed}.npy"
            if world().rank == 0:
                np.save(path, wind)
            world().Barrier()
            case["flow"]["velocity"] = {"file": str(path), "missing": "land"}
            if self.chance(0.5):
                case["domain"]["radius"] = 1
                case["flow"]["velocity"]["units"] = self.pick("m s-1", "km h-1")

    def _outputs(self):
        subsets = [[name for name in self.names if self.chance(0.6)] for _ in range(2)]
        span = abs(self.case["time"]["end"] - self.case["time"].get("start", 0.0))
        self.case["output"] = {
            "marginals": [subset for subset in subsets if subset],
            "points": self.random.integers(2, 9, len(self.names)).tolist(),
            "statistics": [name for name in STATISTICS if self.chance(0.25)],
            "averages": {"f": self.wave} if self.chance(0.3) else {},
            "every": span / self.pick(1, 2),
        }
        if self.chance(0.25) or (self.case["solver"].get("accuracy") and len(self.names) > 3):
            self.case["output"]["sampling"] = "cells"


def run(seed, folder):
    drawn = RandomCase(seed, folder)
    if drawn.stops:
        with contextlib.suppress(parhalf.Stopped, parhalf.AccuracyError):
            parhalf.run(drawn.case, folder / str(seed), wall_time="0s")
    with contextlib.suppress(parhalf.AccuracyError):  # Results are compared, met or not.
        parhalf.run(drawn.case, folder / str(seed))


if __name__ == "__main__":
    logging.getLogger("parhalf").setLevel(logging.ERROR)
    for word in sys.argv[2:]:
        # Half of the time, ranks share a mesh that the first would solve alone.
        Evolution.shared_from = (0, math.inf)[int(word) // 4 % 2]
        if world().rank == 0:
            print("seed", word, flush=True)
        run(int(word), Path(sys.argv[1]))
