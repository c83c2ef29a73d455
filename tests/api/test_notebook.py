"""Diffusion and tolerances from Python, arrays as fields, pictures, and a real Jupyter kernel."""

import base64
import re

import numpy as np
import pytest
import xarray
from jupyter_client.manager import start_new_kernel
from support import ENVIRONMENT, ROOT, circle_density, grid, make_case

import parhalf


@pytest.mark.mpi
@pytest.mark.quick_ranks(2)
def test_a_density_is_advected_and_then_diffuses_in_stages():
    torus, (x, y) = parhalf.Torus([41, 3], "2*pi"), grid([8, 8], [2 * np.pi] * 2)
    rho = parhalf.Flow(torus, [1, 0]).advect(parhalf.Density(torus, "2 + sin(x)"), 1)
    flow = parhalf.Flow(torus, ["2*t", 0], diffusivity=[0.5, 0])
    rho = flow.advect(flow.advect(rho, 1.5), 2)
    exact = 2 + np.exp(-0.5) * np.sin(x - 4)
    assert rho.at(x, y) == pytest.approx(exact, abs=1e-8) == rho.marginal("xy", 8)
    assert rho.mass == pytest.approx(8 * np.pi**2) and rho.error_bound < 1e-8


def test_a_flow_with_diffusion_may_cross_a_wall():
    line = parhalf.Box(24, boundary="wall")
    flow = parhalf.Flow(line, [-1], diffusivity=0.25, time_tolerance=1e-5)
    rest = parhalf.Flow(line, [0]).advect(parhalf.Density(line, "1 + x"), 1)
    x = np.linspace(0, 1, 9)
    exact = 6 * np.exp(-4 * x) / -np.expm1(-4)
    assert flow.advect(rest, 9).marginal("x", 9) == pytest.approx(exact, abs=1e-8)


@pytest.mark.mpi
@pytest.mark.parametrize("kind", [parhalf.Density, parhalf.HalfDensity])
def test_the_modes_grow_to_meet_a_tolerance(kind):
    torus, x = parhalf.Torus([5, 5], "2*pi"), np.linspace(0, 6, 50)
    flow = parhalf.Flow(torus, ["-sin(2*x)", "-sin(2*x)"])
    later = flow.advect(flow.advect(kind(torus, 1), 0.3, tolerance=1e-8), 0.6, tolerance=1e-6)
    power = 1 if kind is parhalf.Density else 2
    assert later.at(x, 1.0) ** power == pytest.approx(circle_density(x, 0.6), abs=1e-5)
    assert later.domain.modes[0] > 40 and torus.modes == (5, 5) and later.error_bound < 1e-5
    assert flow.advect(later, 0.0).at(x, 1.0) == pytest.approx(1, abs=1e-5)


def test_a_tail_keeps_a_set_and_a_tolerance_resolves_the_start(caplog):
    torus = parhalf.Torus([5, 5], "2*pi")
    flow, first = parhalf.Flow(torus, [1, 1]), parhalf.Density(torus, "exp(9*cos(x - y))")
    x, later = np.linspace(0, 6, 50), flow.advect(first, 1, tail=1e-8)
    assert later.at(x, 0) == pytest.approx(np.exp(9 * np.cos(x)), abs=1e-3)
    assert later._state.space.stored < np.prod(later.domain.modes) / 4 and not caplog.text
    with pytest.raises(parhalf.AccuracyError, match="was not met") as missed:
        flow.advect(flow.advect(first, 1), 2, tolerance=1e-6)
    assert missed.value.result.time == 2 and missed.value.result.error_bound > 1e-6


@pytest.mark.mpi
def test_arrays_are_fields():
    box = parhalf.Box([33, 24], ["2*pi", 2], origin=[0, -1], boundary=["periodic", "wall"])
    x, y = np.arange(32) * np.pi / 16, np.linspace(-1, 1, 60)
    samples, shear = np.exp(np.cos(x)[:, None] + y), np.outer(1 + 0 * x, y)
    exact = np.exp(np.cos(x[:, None] - 0.5 * y) + y)
    turned = xarray.DataArray(samples.T[::-1], {"y": y[::-1], "x": x})
    times = np.array(["2020-01-01", "2020-01-02"], "datetime64[ns]")
    rising = xarray.DataArray([0 * shear, shear], {"time": times, "x": x, "y": y})
    for density, velocity in [
        (samples, np.array([shear / 2, 0 * shear])),
        (turned, [rising, 0]),
    ]:
        rho = parhalf.Flow(box, velocity).advect(parhalf.Density(box, density), 1)
        assert rho.marginal("xy", [32, 60]) == pytest.approx(exact, abs=1e-6)


def test_an_array_is_copied_and_two_numbers_are_still_a_velocity():
    torus, samples = parhalf.Torus([9, 9]), np.ones((8, 8))
    flow, rho = parhalf.Flow(torus, np.array([1.0, 2.0])), parhalf.Density(torus, samples)
    samples *= 2
    assert flow.advect(rho, 1, tolerance=1e-6).mass == pytest.approx(1)
    line, x = parhalf.Torus(33), np.linspace(0, 1, 33)
    closed = parhalf.Density(line, {"file": 2 + np.sin(2 * np.pi * x), "endpoint": True})
    assert closed.at(0.25) == pytest.approx(3)


TORUS = parhalf.Torus([5, 5])
STILL, NOISY = (parhalf.Flow(TORUS, [1, 1], diffusivity=d) for d in (0, 1))
MISTAKES = {
    "negative": lambda: parhalf.Flow(TORUS, [1, 1], diffusivity=-1),
    "forward only": lambda: NOISY.advect(parhalf.Density(TORUS, 1), -1),
    "Only a Density": lambda: NOISY.advect(parhalf.HalfDensity(TORUS, 1), 1),
    "characteristics": lambda: NOISY.density_at(1, 0, 0, end=1),
    "has no root": lambda: STILL.advect(NOISY.advect(parhalf.Density(TORUS, 1), 1), 2),
    "alternatives": lambda: STILL.advect(parhalf.Density(TORUS, 1), 1, tail=0.1, tolerance=0.1),
    "fixed modes": lambda: STILL.advect(parhalf.Operator(TORUS, 1), 1, tail=0.1),
    r"shape \(4, 4, 4\)": lambda: parhalf.Density(TORUS, np.ones((4, 4, 4))),
    "masked": lambda: parhalf.Density(TORUS, np.ma.masked_equal(np.eye(4), 1)),
    "real numbers": lambda: parhalf.Density(TORUS, np.ones((4, 4), complex)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises(parhalf.InputError, match=message):
        MISTAKES[message]()


def test_every_object_says_what_it_is():
    for kind in parhalf.Density, parhalf.HalfDensity, parhalf.Operator:
        assert re.fullmatch(rf"<{kind.__name__} at t = 0, .*Torus.*>", repr(kind(TORUS, 1)))
    assert "velocity ['sin(2*pi*y)', array(4, 4)], diffusivity [1.0, 1.0]" in repr(
        parhalf.Flow(TORUS, ["sin(2*pi*y)", np.ones((4, 4))], diffusivity=1)
    )


def test_a_result_as_a_dataset_and_as_a_picture(tmp_path):
    time = {"units": "hours since 2020-01-01"}
    case = make_case([1, 0], "2 + sin(x)", 9, 2, time=time, output={"statistics": ["covariance"]})
    result = parhalf.run(case, tmp_path)
    dataset = result.to_xarray()
    assert np.array_equal(dataset.density_xy.sel(time="2020-01-01T02"), result["density_xy"][-1])
    assert dataset.covariance.dims == ("time", "axis", "axis2") and "density_xy" in repr(result)
    assert len(result.plot(times=2).axes) == 2 and len(result.plot("mass").axes[0].lines) == 1
    line = parhalf.Density(parhalf.Torus([9, 9]), "(2 + sin(2*pi*y))^2").plot("y").axes[0].lines[0]
    assert line.get_ydata() == pytest.approx((2 + np.sin(2 * np.pi * line.get_xdata())) ** 2)


def test_five_statements_in_a_jupyter_kernel(tmp_path):
    example = re.search(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S)[1]
    manager, client = start_new_kernel(cwd=tmp_path, env=ENVIRONMENT, startup_timeout=120)
    messages = []
    try:
        for cell in "import parhalf.driver.progress as p; p._DELAY = 0.01", example:
            reply = client.execute_interactive(cell, timeout=200, output_hook=messages.append)
            assert reply["content"]["status"] == "ok", reply["content"]
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    contents = [message["content"] for message in messages]
    (picture,) = (c["data"]["image/png"] for c in contents if "data" in c)
    assert base64.b64decode(picture).startswith(b"\x89PNG")
    assert "%|" in "".join(content.get("text", "") for content in contents)
