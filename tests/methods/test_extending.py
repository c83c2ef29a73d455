"""Ends, outputs and methods from outside the package, and the refusal of what a method lacks."""

import inspect
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

import parhalf
from parhalf.io.case.load import load_case
from parhalf.methods.auto import choose
from parhalf.methods.method import METHODS, Job, Method
from parhalf.methods.solution import Frame, Solution
from parhalf.outputs.estimated import Estimated
from parhalf.outputs.fields import Function, Marginal, Values
from parhalf.outputs.integrals import PASSAGE, Average, Mass
from parhalf.outputs.output import Output
from parhalf.outputs.spectrum import read_spectrum
from parhalf.outputs.statistics import STATISTICS, Derived, read_statistics
from parhalf.problem.ends import ENDS, End, Open, Periodic, Permeable
from parhalf.problem.terms import TERMS
from parhalf.problem.terms.advection import Advection
from parhalf.problem.terms.decay import Decay
from parhalf.problem.terms.reset import Reset
from parhalf.report.export import export
from parhalf.report.report import info

RING = {
    "domain": {"length": "2*pi"},
    "flow": {"velocity": [2]},
    "initial": {"density": "exp(cos(x))"},
    "time": {"end": 1},
}


@pytest.fixture(autouse=True)
def own_registers():
    before = list(METHODS), list(ENDS), dict(STATISTICS)
    yield
    METHODS[:], ENDS[:] = before[:2]
    for name in STATISTICS.keys() - before[2].keys():
        del STATISTICS[name]


def test_a_new_end():
    class Membrane(Permeable):
        coefficients = ("permeability", "thickness")

        @staticmethod
        def reactivity(coefficients):
            return coefficients["permeability"] / coefficients["thickness"]

    line = parhalf.Box(boundary=[["wall", {"permeability": 0.6, "thickness": 0.2}]])
    flow = parhalf.Flow(line, 0, diffusivity=1)
    result = flow.solve(parhalf.Density(line, point=[0.5]), accuracy=1e-7, eigenvalues=1)
    assert result["residence_time"][-1] == pytest.approx((1 - 0.25) / 2 + 1 / 3, rel=1e-7)
    slowest = brentq(lambda k: k * math.tan(k) - 3, 0.1, 1.5)
    assert result["decay_rate"] == pytest.approx([slowest**2], rel=1e-7)
    assert result["absorbed"][-1, 0] == pytest.approx([0, 1], abs=1e-7)
    with pytest.raises(parhalf.InputError, match=r"does not take an end that is \{ permeability"):
        flow.solve(1, 1, method="modes")


@pytest.mark.parametrize(
    ("method", "diffusivity"),
    [("half-density", 0), ("characteristics", 0), ("modes", 0.1), ("elements", 0.1)],
)
def test_a_new_output(tmp_path, method, diffusivity):
    class Coherence(Derived):
        name, weights = "coherence", ("cos(x)", "sin(x)")

        def value(self, mass, cosine, sine):
            return np.hypot(cosine, sine) / mass

    settings = {"initial.density": "2 + cos(x)", "flow.diffusivity": diffusivity}
    settings |= {"output.statistics": ["coherence"], "solver.method": method}
    result = parhalf.run(RING, tmp_path, settings=settings | {"solver.accuracy": 1e-4})
    exact = np.exp(-diffusivity * result.times) / 4
    assert result["coherence"] == pytest.approx(exact, rel=1e-4)
    assert np.all(result["estimate_coherence"] <= 1e-4 * result["scale_coherence"])
    assert "estimate_coherence" in info(result)
    assert result.plot("statistics").axes[0].get_ylabel() == "coherence"
    assert export(result, tmp_path / "a.csv", "statistics") == ["coherence"]


def test_a_new_method(tmp_path):
    class Translation(Method, Solution):
        """For a constant velocity on a circle."""

        name, takes, time = "translation", (Advection, Periodic, Marginal, Mass), 0.0

        def start(self, plan, monitor, checkpoint):
            solution = Translation()
            solution.problem = plan.problem
            return solution

        def advance(self, end):
            self.time = end

        def frame(self, request):
            problem, (axis,) = self.problem, self.problem.domain.axes
            x = axis.lattice(*request.points)
            values = problem.initial.density([x - self.time * problem.velocity[0]([x], 0.0)], 0.0)
            found = {"density_x": values, "mass": values.mean() * axis.length}
            return Frame.of({n: Estimated(v, 1e-15 * v.max(), v.max()) for n, v in found.items()})

    result = parhalf.run(RING, tmp_path, settings={"solver.method": "translation"})
    assert result.method == "translation" and result["estimate_density_x"].max() < 1e-14
    assert result["density_x"][-1] == pytest.approx(np.exp(np.cos(result["x"] - 2)))
    ring = parhalf.Torus(length="2*pi")
    rho = parhalf.Flow(ring, 2).advect(parhalf.Density(ring, "2 + sin(x)"), 1, method="translation")
    assert rho.marginal("x", 4) == pytest.approx(2 + np.sin(np.arange(4) * np.pi / 2 - 2))
    with pytest.raises(parhalf.InputError, match=r'"translation" does not take flow\.decay'):
        parhalf.Flow(ring, 2, decay=1).solve(1, 1, method="translation")


def with_ends(job, kind):
    domain = job.problem.domain
    ended = replace(domain, axes=(replace(domain.axes[0], ends=(kind, kind)),))
    return replace(job, problem=replace(job.problem, domain=ended))


def posed(job, kind, name):
    """Return the job with ends that a method takes, unless an end is what is tried."""
    only_open = any(m.name == name and Periodic not in m.takes for m in METHODS)
    return with_ends(job, Open) if only_open and kind not in ENDS else job


def jobs_with_one_more_part():
    """Yield each kind of term, end and output, the words for it, and a job that has it."""

    class Jumps(Decay):  # To be solved as its parent would be wrong.
        key = "jumps"

    class Sticky(End):
        word = "sticky"

    class Median(Output):
        name = title = "median"

    case = load_case(RING | {"domain": {"modes": 9}})
    problem, domain, field = case.problem, case.domain, case.problem.initial.density
    job, read = Job(problem, case.solver, case.request, None), parhalf.Torus()._read
    for kind in (*TERMS[1:], Jumps):
        terms = (
            *problem.terms,
            kind.read(kind.key, {"point": [0]} if kind is Reset else 1.0, read),
        )
        yield kind, f"flow.{kind.key}", replace(job, problem=replace(problem, terms=terms))
    for kind in ENDS:
        yield kind, f"an end that is {kind.label()}", with_ends(job, kind)
    outputs = [Function("f"), Values(np.zeros((1, 1))), Average("average_f", "f", field), Median()]
    outputs += [kind() for kind in PASSAGE] + read_spectrum("n", 1, {}, [Marginal(domain, (0,))])
    for output in outputs + read_statistics(
        "s", [*STATISTICS.keys() - {"centre", "coarse_entropy"}], read
    ):
        yield type(output), f"the output {output.name}", job.with_request(outputs=(output,))


def test_every_method_refuses_by_name_what_it_does_not_take():
    unknown = 0
    for kind, words, job in jobs_with_one_more_part():
        takers = set()
        for method in METHODS:
            interfaces = tuple(filter(inspect.isabstract, method.takes))
            if kind in method.takes or issubclass(kind, interfaces):
                takers.add(method.name)
                assert f"does not take {words}" not in method.refusal(job)
            else:
                refusal = method.refusal(posed(job, kind, method.name))
                assert refusal == f'"{method.name}" does not take {words}'
        for name in {"auto" if not takers else "galerkin", *(m.name for m in METHODS)} - takers:
            with pytest.raises(parhalf.InputError) as refused:
                choose(posed(job, kind, name).with_solver(method=name))
            assert words in str(refused.value)
        unknown += not takers
    assert unknown == 3
