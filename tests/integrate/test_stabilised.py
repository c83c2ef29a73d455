"""The stabilised explicit rules: their order, their stable region and their estimate."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from parhalf.integrate.stabilised import longest_for, rule_with, stable_length, stages_for


@pytest.mark.parametrize("stages", [8, 9, 13, 30, 120])
def test_they_are_stable_for_diffusion_beside_a_flow(stages):
    length = stable_length(stages - 4)
    assert stages_for(0.999 * length) == stages < stages_for(1.001 * length)
    decay = length * np.linspace(0, 1, 4001)[1:] ** 2

    def growth(rates):
        return np.abs(rule_with(stages).step(lambda _, y: rates * y, np.ones_like(rates))[0])

    assert growth(-decay)[decay > 3].max() < 0.4
    assert growth(-decay + 1.2j * np.sqrt(decay * (1 - decay / length))).max() <= 1


@pytest.mark.parametrize("stages", [8, 25])
def test_they_have_order_four_and_an_estimate_of_order_three(stages):
    def slope(t, y):
        return np.array([np.cos(3 * t) * y[1] ** 2, -np.exp(t) * y[0] + t**2])

    def errors(step):
        start = np.array([0.7, 1.1])
        exact = solve_ivp(slope, (0, step), start, "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
        y, estimate = rule_with(stages).step(lambda s, y: step * slope(s * step, y), start)
        return np.abs([y - exact, estimate]).max(axis=1)

    assert np.log2(errors(0.02) / errors(0.01)) == pytest.approx([5, 4], abs=0.2)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-8, 1e-12])
def test_round_off_stays_within_the_tolerance_at_the_longest_step(tolerance):
    length, wave = longest_for(tolerance), np.sin(2 * np.pi * np.arange(4096) / 4096) + 2

    def step(y):
        def diffusion(_, y):
            return length / 4 * (np.roll(y, 1) - 2 * y + np.roll(y, -1))

        return rule_with(stages_for(length)).step(diffusion, y)[0]

    assert np.abs(step(wave) - step(wave.astype(np.longdouble))).max() < tolerance
