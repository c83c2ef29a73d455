"""Loose runs sweep in single precision, count that in their bound, and keep their mass."""

import logging

import numpy as np
import pytest
from support import ABC, GAUSSIAN, RandomFlow, make_case

import parhalf
from parhalf.api.given import as_field
from parhalf.integrate.chebyshev import Exponential
from parhalf.io.case.field_reader import FieldReader
from parhalf.problem.domain import Domain
from parhalf.problem.schedule import Breaks
from parhalf.spaces.fourier import generator
from parhalf.spaces.fourier.mode_box import ModeBox
from parhalf.spaces.fourier.series import FourierSeries
from parhalf.spaces.fourier.velocity import FourierVelocity


@pytest.mark.mpi
@pytest.mark.parametrize("size", [1e-60, 1.0, 1e60])
@pytest.mark.parametrize("cutoff", [[40], [19, 7], [9, 4, 5], [3, 2, 2, 3]], ids=str)
def test_the_bound_covers_the_gap_to_double_precision(comm, monkeypatch, cutoff, size):
    monkeypatch.setattr(generator, "LARGE", 0)
    lengths = (1.0, 2.5, 0.7, 1.0)[: len(cutoff)]
    space, flow = ModeBox(cutoff, lengths, comm), RandomFlow(0, np.array(lengths), 1, 2)
    fields = FieldReader(Domain.torus(lengths), {}).vector(
        "X", as_field(flow.components, steady=True)
    )
    noise = size * np.random.default_rng(0).normal(size=space.modes)
    field, found = space.take(FourierSeries.of_samples(noise, space.cutoff, lengths)), []
    for budget in (0.0, 1.0):
        made = generator.FourierGenerator(space, FourierVelocity(fields, 0, 1, Breaks(), comm))
        assert made.allow_rounding(budget) == bool(budget)
        out = space.zeros()
        errors = Exponential(space, lambda: None)(made.at([0.0]), 0.5, 2.0, field, out, True)
        found.append((out, errors))
    (double, exact), (single, rounded) = found
    norm = space.norm(field)
    assert 1e-9 * norm < space.norm(single - double) < rounded.time < 1e-3 * norm
    assert space.norm(single) == pytest.approx(norm, rel=1e-14)
    assert rounded.rate == pytest.approx(exact.rate, rel=1e-4)


@pytest.mark.parametrize("phase", ["", " + sin(2*pi*t)"], ids=["steady", "unsteady"])
def test_a_run_says_its_precision_and_loses_nothing_by_it(tmp_path, caplog, phase):
    velocity, results = [x.replace("2*pi*z", f"2*pi*z{phase}") for x in ABC], {}
    for precision, keys in (("single", {}), ("double", {"time_tolerance": 1e-6})):
        case = make_case(velocity, GAUSSIAN, [41] * 3, 0.2, 1, solver={"tail": 1e-2, **keys})
        with caplog.at_level(logging.INFO, "parhalf"):
            results[precision] = parhalf.run(case, tmp_path / precision)
        assert f"in {precision} precision" in caplog.text
        caplog.clear()
    single, double = results.values()
    assert single["mass"] == pytest.approx(single["mass"][0], rel=1e-13)
    assert 1e-10 < np.abs(single["density_xy"] - double["density_xy"]).max() < 2e-5
    assert single["measured_error"][-1] < single["error_bound"][-1]


@pytest.mark.parametrize("solver", [{}, {"tail": 1e-7}, {"tolerance": 1e-4}])
def test_a_tight_run_stays_in_double_precision(tmp_path, caplog, solver):
    with caplog.at_level(logging.INFO, "parhalf"):
        parhalf.run(make_case(ABC, GAUSSIAN, [41] * 3, 0.05, 1, solver=solver), tmp_path)
    assert "in double precision" in caplog.text
