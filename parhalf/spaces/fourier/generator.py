"""The generator L_N(t) of a velocity on a space, by whichever path costs less."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from parhalf.arrays import Complex, Real
from parhalf.spaces.diagonal import DiagonalDiffusion
from parhalf.spaces.fourier.cost import MAX_POINTS
from parhalf.spaces.fourier.mode_box import ModeBox
from parhalf.spaces.fourier.series import FourierSeries
from parhalf.spaces.fourier.skew import SkewForm
from parhalf.spaces.fourier.stencil.stencil import RowSpace, Stencil
from parhalf.spaces.fourier.velocity import FourierVelocity
from parhalf.spaces.multiples import multiples
from parhalf.spaces.protocol import LinearOperator, TooManyModesError

if TYPE_CHECKING:
    from parhalf.spaces.fourier.collocation import Collocation


class FourierGenerator:
    """See `protocol.FourierGenerator`."""

    def __init__(self, space: RowSpace, velocity: FourierVelocity) -> None:
        self.space, self.velocity = space, velocity
        velocity.study(space.cutoff)
        self._operator: SkewForm | Stencil | None = None
        self._built_for: object = None
        self._loaded: object = None
        self._collocates = False
        self._collocation: Collocation | None = None

    def allow_aliasing(self) -> None:
        space = self.space
        self._collocates = isinstance(space, ModeBox) and self.velocity.collocates(space.cutoff)

    def nodal_view(self) -> Collocation | None:
        if self._collocates and self._collocation is None:
            from parhalf.spaces.fourier.collocation import Collocation

            assert isinstance(self.space, ModeBox)
            self._collocation = Collocation(self.space, self.velocity)
        return self._collocation

    def at(self, times: Sequence[float], weights: Sequence[float] = (1.0,)) -> LinearOperator:
        """The operator sum_i weights[i] L_N(times[i]), valid until the next call."""
        if collocation := self.nodal_view():
            return collocation.at(times, weights)
        mixture = "steady" if self.velocity.steady else (tuple(times), tuple(weights))
        if self._operator is not None and mixture == self._loaded:
            return self._operator
        self._loaded = None
        samples = self._samples(times)
        operator = self._build(samples)
        operator.load([_blend(component, weights) for component in zip(*samples, strict=True)])
        self._loaded = mixture
        return operator

    def diffusion(self, diffusivity: Sequence[float]) -> DiagonalDiffusion:
        assert isinstance(self.space, ModeBox)
        terms = zip(diffusivity, self.space.wavevector(), strict=True)
        rates = -np.asarray(sum(d * kappa**2 for d, kappa in terms if d))
        return DiagonalDiffusion(self, self.space, rates)

    def release(self) -> None:
        self._operator = self._collocation = None

    def seconds(self) -> float:
        space = self.space
        assert isinstance(space, ModeBox)
        path = self.velocity.nodal_apply_cost if self._collocates else self.velocity.apply_cost
        return 1e-9 * path(space.cutoff).nanoseconds / math.prod(space.mesh)

    def is_constant(self, times: Sequence[float]) -> bool:
        """Whether the velocity is the same at all these times, to the last bit."""
        if collocation := self.nodal_view():
            return collocation.generator.is_constant(times)
        first, *rest = self._samples(times)
        pairs = [pair for other in rest for pair in zip(first, other, strict=True)]
        return not self.space.sum(sum(not np.array_equal(a.data, b.data) for a, b in pairs))

    def multiples(self, times: Sequence[float]) -> tuple[float, Real] | None:
        if collocation := self.nodal_view():
            return collocation.generator.multiples(times)
        first = self.velocity.at(times[0], self.space.cutoff)

        def sample(time: float) -> list[Complex] | None:
            series = self.velocity.at(time, self.space.cutoff)
            alike = [s.cutoff for s in series] == [s.cutoff for s in first]
            return [s.data for s in series] if alike else None

        return multiples(times, sample, self.space.sum)

    def jitter(self, field: Complex) -> float:
        """How fast the rounding of t adds error to `field`."""
        space, reach = self.space, self.velocity.reach(self.space.cutoff)
        if self.velocity.jitter <= 4e-15 * max(c.size for c in self.velocity.components):
            return 0.0
        slope = sum(space.norm(kappa * field) for kappa in space.wavevector())
        bend = np.pi * np.divide(reach, space.lengths).sum() * space.norm(field)
        return self.velocity.jitter * (slope + bend)

    def defect(self, field: Complex) -> Real:
        """How fast the velocity's dropped modes add error to `field`: in all, then by axis."""
        sizes, divergence = self.velocity.dropped(self.space.cutoff)
        if not sizes.any():
            return np.zeros(self.space.dim + 1)
        slopes = [self.space.norm(kappa * field) for kappa in self.space.wavevector()]
        rates = sizes @ slopes + divergence / 2 * self.space.norm(field)
        return np.append(rates.sum(), rates)

    def _samples(self, times: Sequence[float]) -> list[list[FourierSeries]]:
        return [self.velocity.at(time, self.space.cutoff) for time in times]

    def _build(self, samples: Sequence[Sequence[FourierSeries]]) -> SkewForm | Stencil:
        """The cheaper path for the modes seen so far. It is kept until the velocity gains more."""
        cutoff = self.space.cutoff
        modes, reach = self.velocity.modes(cutoff), self.velocity.reach(cutoff)
        if not isinstance(self.space, ModeBox):
            if modes is None or len(modes) > MAX_POINTS:
                raise TooManyModesError
        elif self.velocity.apply_cost(cutoff).name != "stencil":
            modes = None
        structure = reach if modes is None else modes.tobytes()
        if self._operator is None or structure != self._built_for:
            self._operator = None  # Free its arrays first.
            if modes is None:
                assert isinstance(self.space, ModeBox)
                self._operator = SkewForm(self.space, reach)
            else:
                self._operator = Stencil(self.space, modes, self.velocity.typical or samples)
            self._built_for = structure
        return self._operator


def _blend(samples: Sequence[FourierSeries], weights: Sequence[float]) -> FourierSeries:
    if len(samples) == 1 and weights[0] == 1:
        return samples[0]
    if len({series.cutoff for series in samples}) > 1:  # The velocity gained modes in between.
        cutoff = np.max([series.cutoff for series in samples], axis=0).tolist()
        comm = next((series.comm for series in samples if series.comm), None)
        if comm is None:
            samples = [series.gathered(cutoff) for series in samples]
        else:
            space = ModeBox(cutoff, samples[0].lengths, comm)
            samples = [space.series(space.take(series)) for series in samples]
    data = sum(weight * series.data for weight, series in zip(weights, samples, strict=True))
    return replace(samples[0], data=np.asarray(data))
