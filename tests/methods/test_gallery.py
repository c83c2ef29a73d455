"""The gallery's standard problems, each against what is known of it exactly."""

import numpy as np
import pytest

import parhalf
from parhalf.report import advice, report


def solved(name, folder, **output):
    settings = {f"output.{key}": value for key, value in output.items()}
    result = parhalf.run(name, folder, settings=settings)
    assert not advice.warnings(result)
    return result


@pytest.mark.parametrize(("name", "accuracy"), [("swirl", 1e-4), ("bells", 1e-3)])
def test_a_flow_that_reverses_brings_the_density_back(name, accuracy, tmp_path):
    result = solved(name, tmp_path, points=40)
    first, middle, last = result[report.default_dataset(result)]
    assert np.abs(last - first).max() < accuracy < 0.5 < np.abs(middle - first).max()


def test_the_rotation_keeps_its_jumps(tmp_path):
    result = solved("rotation", tmp_path, points=49, sampling="points")
    place = (result["x"][:, None] - 0.5 + 1j * (result["y"] - 0.5)) * np.exp(-7j)
    hump = (1 + np.cos(np.pi * np.minimum(abs(place + 0.25) / 0.15, 1))) / 4
    cone = np.maximum(1 - abs(place + 0.25j) / 0.15, 0)
    cylinder = (abs(place - 0.25j) < 0.15) & ((abs(place.real) > 0.025) | (place.imag > 0.35))
    assert np.abs(result["density_xy"][-1] - hump - cone - cylinder).max() < 1e-2


def test_the_sine_flow_is_its_map(tmp_path):
    result = solved("stirring", tmp_path, points=48)
    x, y = np.meshgrid(result["x"], result["y"], indexing="ij")
    for _ in range(3):
        y = y - np.sin(2 * np.pi * x) / 2
        x = x - np.sin(2 * np.pi * y) / 2
    assert np.abs(result["density_xy"][-1] - np.sin(2 * np.pi * x)).max() < 1e-3


@pytest.mark.parametrize(
    ("name", "invariant", "accuracy"),
    [("kepler", "energy", 1e-2), ("predator-prey", "invariant", 1e-4)],
)
def test_an_invariant_keeps_its_average(name, invariant, accuracy, tmp_path):
    result = solved(name, tmp_path, points=13, times=[0, 3, 6])
    average = result[f"average_{invariant}"]
    assert np.ptp(average) < accuracy * abs(average[0]) and np.ptp(result["mean"][:, 0]) > 1


def test_the_entropy_of_the_lorenz_system_falls_at_its_divergence(tmp_path):
    result = solved("lorenz-forecast", tmp_path, points=13, statistics=["entropy"])
    exact = 1.5 * np.log(2 * np.pi * np.e) - 6 * result.times
    assert result["entropy"] == pytest.approx(exact, abs=1e-2)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "output"), [("bickley", {"sampling": "cells"}), ("van-der-pol-narrow", {})]
)
def test_cells_hold_the_mass_of_a_filament(name, output, tmp_path):
    """Points miss only 0.3% of the jet's mass, so a run would not choose cells there."""
    result = solved(name, tmp_path, **output)
    cell = np.diff(result["x"])[0] * np.diff(result["y"])[0]
    assert result["density_xy"][-1].sum() * cell == pytest.approx(result["mass"][0], rel=1e-3)
