"""Functions times a field on a box of modes, with a bound on what falls outside it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from parhalf.adapt.growth import Cutoff, Growth
from parhalf.arrays import Complex, Real
from parhalf.sampling.envelope import ALIASING
from parhalf.spaces.fourier.expansion import Expansion
from parhalf.spaces.fourier.mode_box import ModeBox
from parhalf.spaces.fourier.multiplier import Multiplier
from parhalf.spaces.fourier.series import FourierSeries


def multiplied(
    space: ModeBox,
    field: Complex,
    functions: Sequence[Expansion],
    time: float,
    growth: Growth | None,
) -> tuple[ModeBox, Complex, Real]:
    """The products' space, wider if there is a `growth`; they; and their errors. Collective."""
    if growth:
        series = space.series(field)
        space = space.with_cutoff(_cutoff(series, functions, time, growth))
        field = space.take(series)
    rows = np.concatenate([Multiplier.of(space, f, time)(field[None]) for f in functions])
    spills = [_spill(f, space.series(field), space.cutoff).sum() for f in functions]
    return space, rows, np.array(spills)


def _cutoff(
    field: FourierSeries, functions: Sequence[Expansion], time: float, growth: Growth
) -> Cutoff:
    """The first from that of the field up at which the products meet the goal, if allowed."""
    cutoff, goal = field.cutoff, growth.goal
    while True:
        for function in functions:
            function.confirm(time, cutoff)
        spills, before = goal.sensitivities @ [_spill(f, field, cutoff) for f in functions], cutoff
        for axis in np.flatnonzero(spills > goal.tolerance / len(cutoff)):
            for k in range(cutoff[axis] * 9 // 8 + 1, cutoff[axis], -1):
                if growth.allows(trial := (*cutoff[:axis], k, *cutoff[axis + 1 :])):
                    cutoff = trial
                    break
        if cutoff == before:
            return cutoff


def _spill(function: Expansion, field: FourierSeries, cutoff: Cutoff) -> Real:
    """By axis, a bound on the norm of the part of f psi that lies past the cutoff K.

    For any m it comes from the modes of f past m, or from those of psi past K - m.
    """
    volume, spills = math.prod(field.lengths), []
    peak = field.along_axes(np.abs(field.data))[0].sum()
    energies = field.along_axes(np.abs(field.data) ** 2)
    for k, energy, amplitudes in zip(cutoff, energies, function.envelope.amplitudes, strict=True):
        by_peak = ALIASING * peak * np.sqrt(volume * _past(amplitudes**2, k) / 2)
        by_norm = 2 * _past(amplitudes, k) * math.sqrt(volume * energy.sum())
        of_field = function.largest * np.sqrt(volume * _past(energy, k))[::-1]
        spills.append((np.minimum(by_peak, by_norm) + of_field).min())
    return np.array(spills)


def _past(values: Real, last: int) -> Real:
    """For each m up to `last`, the sum of the values after the m-th."""
    padded = np.pad(values, (0, last + 2))
    return np.cumsum(padded[::-1])[::-1][1 : last + 2]
