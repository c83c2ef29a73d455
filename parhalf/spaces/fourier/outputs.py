"""Marginals, averages and statistics, on a box of modes or a set."""

from __future__ import annotations

import functools
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from parhalf.arrays import Coefficients
from parhalf.parallel.block import Block
from parhalf.problem.domain import Domain
from parhalf.sampling.envelope import MISMATCH, StudiedField
from parhalf.spaces.fourier import folding
from parhalf.spaces.fourier.expansion import Expansion
from parhalf.spaces.fourier.marginal import marginal
from parhalf.spaces.fourier.mode_box import ModeBox
from parhalf.spaces.fourier.mode_set import ModeSet
from parhalf.spaces.fourier.multiplier import GalerkinProduct
from parhalf.spaces.fourier.series import FourierSeries
from parhalf.spaces.space import Signs, Space, expect
from parhalf.spaces.statistics import of_field


class FourierOutputs:
    """The `Outputs` of a periodic box."""

    def __init__(self, domain: Domain) -> None:
        self._domain = domain

    def marginal(
        self,
        space: Space,
        fields: Coefficients,
        signs: Signs,
        kept: Sequence[int],
        points: Sequence[int],
    ) -> Block:
        space, fields = _boxed(space, fields, signs)
        if isinstance(space, ModeBox):
            return marginal(space, fields, signs, kept, points)
        assert isinstance(space, ModeSet) and signs is not None
        return folding.marginal(space, fields, signs, kept, points)

    def average(
        self, space: Space, fields: Coefficients, signs: Signs, function: StudiedField, time: float
    ) -> tuple[float, float]:
        assert isinstance(function, Expansion)
        function.confirm(time, space.cutoff)
        space, fields = _boxed(space, fields, signs)
        needed: Sequence[int] = [2 * k for k in space.cutoff] if signs else space.cutoff
        if isinstance(space, ModeSet):
            needed = folding.affordable(function.envelope.bandwidth, space.cutoff)
        series = function.series(time, needed)
        reach = np.minimum(function.envelope.bandwidth, needed).tolist()
        value = float(np.dot(signs or [1.0], _integrals(space, fields, signs, series, reach)))
        if (uncertainty := function.sampling_error(time, needed)) is None:
            return value, 0.0
        aliasing = abs(sum(_integrals(space, fields, signs, uncertainty, reach)))
        if signs is None:
            mass = expect(ModeBox, space).integral(fields[0])
        else:
            mass = sum(space.inner(field, field) for field in fields)
        return value, aliasing if aliasing > MISMATCH * function.size * abs(mass) else 0.0

    def statistics(
        self, space: Space, fields: Coefficients, signs: Signs, names: Collection[str]
    ) -> dict[str, Any]:
        space, fields = _boxed(space, fields, signs)
        at_nodes = functools.partial(self.marginal, space)
        return of_field(space, fields, signs, self._domain, names, at_nodes)


def _boxed(space: Space, fields: Coefficients, signs: Signs) -> tuple[Space, Coefficients]:
    """Return the density itself on the box around its set. Only squares need more room."""
    if signs is not None or not isinstance(space, ModeSet):
        return space, fields
    box = ModeBox(space.cutoff, space.lengths, space.comm)
    return box, box.adopt(space, fields[:1])[0]


def _integrals(
    space: Space, fields: Coefficients, signs: Signs, series: FourierSeries, reach: Sequence[int]
) -> list[float]:
    """The integral of a series, up to the wavenumbers `reach`, times each part of the density."""
    if isinstance(space, ModeSet):
        return folding.expectations(space, fields, series, reach)
    box = expect(ModeBox, space)
    if signs is None:
        return [box.inner(box.take(series), fields[0])]
    return [*map(box.inner, fields, GalerkinProduct(box, series, reach)(fields))]
