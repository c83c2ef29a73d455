"""The generator L_N(t) of a velocity on a space, by whichever path costs less."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from parhalf.arrays import Coefficients
from parhalf.kernels.arena import Arena
from parhalf.spaces.fourier.cost import MAX_POINTS
from parhalf.spaces.fourier.mode_box import ModeBox
from parhalf.spaces.fourier.row_space import RowSpace
from parhalf.spaces.fourier.series import FourierSeries
from parhalf.spaces.fourier.skew import SkewForm
from parhalf.spaces.fourier.stencil.stencil import LARGE, Stencil
from parhalf.spaces.fourier.velocity import FourierVelocity
from parhalf.spaces.generator import DiagonalDiffusion, Generator, TooManyModesError
from parhalf.spaces.operator import SINGLE_ROUNDING, LinearOperator
from parhalf.spaces.space import expect
from parhalf.spaces.velocity import Dropped

if TYPE_CHECKING:
    from parhalf.spaces.fourier.collocation import Collocation


class FourierGenerator(Generator):
    space: RowSpace
    velocity: FourierVelocity

    def __init__(self, space: RowSpace, velocity: FourierVelocity) -> None:
        self.space, self.velocity = space, velocity
        velocity.study(space.cutoff)
        self._operator: SkewForm | Stencil | None = None
        self._arena = Arena()
        self._built_for: object = None
        self._loaded: object = None
        self._collocates = self._single = False
        self._collocation: Collocation | None = None

    def allow_aliasing(self) -> None:
        space = self.space
        self._collocates = isinstance(space, ModeBox) and self.velocity.collocates(space.cutoff)

    def allow_rounding(self, budget: float) -> bool:
        space, velocity = self.space, self.velocity
        kappa = 2 * np.pi * np.divide(space.cutoff, space.lengths)
        speeds = [each.largest if each.size else 0.0 for each in velocity.components]
        suffices = SINGLE_ROUNDING * velocity.duration * float(kappa @ speeds) <= budget
        self._single = suffices and space.stored >= LARGE
        by_stencil = not isinstance(space, ModeBox) or self._path() == "stencil"
        return suffices and by_stencil

    def nodal_view(self) -> Collocation | None:
        if self._collocates and self._collocation is None:
            from parhalf.spaces.fourier.collocation import Collocation

            self._collocation = Collocation(expect(ModeBox, self.space), self.velocity)
        return self._collocation

    def at(self, times: Sequence[float], weights: Sequence[float] = (1.0,)) -> LinearOperator:
        if collocation := self.nodal_view():
            return collocation.at(times, weights)
        mixture = "steady" if self.velocity.steady else (tuple(times), tuple(weights))
        if self._operator is not None and mixture == self._loaded:
            return self._operator
        self._loaded = None
        samples = [self.velocity.at(time, self.space.cutoff) for time in times]
        operator = self._build(samples)
        operator.load([_blend(component, weights) for component in zip(*samples, strict=True)])
        self._loaded = mixture
        return operator

    def with_diffusion(self, diffusivity: Sequence[float]) -> DiagonalDiffusion:
        rates = np.zeros(())
        for value, kappa in zip(diffusivity, self.space.wavevector(), strict=True):
            if value:
                rates = rates - value * kappa**2
        return DiagonalDiffusion(self, rates)

    def release(self) -> None:
        self._operator = self._collocation = None
        self._arena = Arena()

    def replace(self, previous: Generator) -> None:
        self._arena = expect(FourierGenerator, previous)._arena
        previous.release()

    def seconds(self) -> float:
        space = expect(ModeBox, self.space)
        path = self.velocity.nodal_apply_cost if self._collocates else self.velocity.apply_cost
        return 1e-9 * path(space.cutoff).nanoseconds / math.prod(space.mesh)

    def samples(self, time: float) -> Sequence[Coefficients]:
        if collocation := self.nodal_view():
            return collocation.generator.samples(time)
        return [series.data for series in self.velocity.at(time, self.space.cutoff)]

    def dropped(self) -> Dropped:
        return self.velocity.dropped(self.space.cutoff)

    def wavenumber(self) -> float:
        reach = self.velocity.reach(self.space.cutoff)
        return float(2 * np.pi * np.divide(reach, self.space.lengths).sum())

    def _path(self) -> str:
        return self.velocity.apply_cost(self.space.cutoff).name

    def _build(self, samples: Sequence[Sequence[FourierSeries]]) -> SkewForm | Stencil:
        """The cheaper path for the modes seen so far. It is kept until the velocity gains more."""
        cutoff = self.space.cutoff
        modes, reach = self.velocity.modes(cutoff), self.velocity.reach(cutoff)
        if not isinstance(self.space, ModeBox):
            if modes is None or len(modes) > MAX_POINTS:
                raise TooManyModesError
        elif self._path() != "stencil":
            modes = None
        structure = reach if modes is None else modes.tobytes()
        if self._operator is None or structure != self._built_for:
            self._operator = None  # Free its arrays first.
            if modes is None:
                self._operator = SkewForm(expect(ModeBox, self.space), reach)
            else:
                typical = self.velocity.typical or samples
                self._operator = Stencil(self.space, modes, typical, self._single, self._arena)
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
