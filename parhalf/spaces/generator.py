"""A velocity's operator through time, L_N(t), and what its errors come to."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from parhalf.arrays import Coefficients, Real
from parhalf.spaces.operator import DENSITY, LinearOperator
from parhalf.spaces.space import Space
from parhalf.spaces.velocity import Dropped, VelocityField

_PARALLEL = 1e-14  # An angle between two velocities that is round-off.
_QUIET = 4e-15  # Noise in a velocity, over its size, that is plain round-off.

Samples = Sequence[Coefficients]  # This rank's part of each component of a velocity.


class TooManyModesError(Exception):
    """The velocity has gained modes that a space cannot take. Its refinement has another."""


class Generator(abc.ABC):
    """The generator of the flow on one space. Every method is collective."""

    space: Space
    velocity: VelocityField

    @abc.abstractmethod
    def at(self, times: Sequence[float], weights: Sequence[float] = (1.0,)) -> LinearOperator:
        """Return the operator sum_i weights[i] L_N(times[i]). It is valid until the next call."""

    @abc.abstractmethod
    def with_diffusion(self, diffusivity: Sequence[float]) -> AdvectionDiffusion: ...

    @abc.abstractmethod
    def release(self) -> None:
        """Free the work arrays until they are next needed."""

    @abc.abstractmethod
    def seconds(self) -> float:
        """Return the rough time to apply an operator once."""

    @abc.abstractmethod
    def samples(self, time: float) -> Samples:
        """Return the velocity in whatever form this space uses, to compare with other times."""

    @abc.abstractmethod
    def dropped(self) -> Dropped:
        """Return the size of the part of the velocity that the operator leaves out."""

    @abc.abstractmethod
    def wavenumber(self) -> float:
        """Return the sum over the axes of the velocity's largest wavenumber."""

    def replace(self, previous: Generator) -> None:
        """Release the generator of the space before, and keep what serves again."""
        previous.release()

    def allow_aliasing(self) -> None:  # noqa: B027
        """From now on only half-densities are carried, and their residual may include aliasing."""

    def allow_rounding(self, budget: float) -> bool:
        """Let rounding add that much relative error to the run's bound, if it is quicker so.

        Return whether single precision may then serve.
        """
        return False

    def nodal_view(self) -> NodalView | None:
        """Return where to take Runge-Kutta steps, if an operator costs far more than a sum."""
        return NodalView(self)

    def is_constant(self, times: Sequence[float]) -> bool:
        """Return whether the velocity is the same at all these times, to the last bit."""
        first = self.samples(times[0])
        for time in times[1:]:
            same = all(map(np.array_equal, first, self.samples(time)))
            if self.space.sum(int(not same)):
                return False
        return True

    def multiples(self, times: Sequence[float]) -> tuple[float, Real] | None:
        """Return one of the times, and factors g with X(times) = g X(that time), if any exist."""
        moment, reference, factors = times[0], self.samples(times[0]), [1.0]
        for time in times[1:]:
            other = self.samples(time)
            alike = [x.shape for x in other] == [x.shape for x in reference]
            if self.space.sum(int(not alike)):
                return None
            local = [_dot(reference, reference), _dot(other, other), _dot(reference, other)]
            *squares, product = self.space.sum(local)
            swap = squares[1] > squares[0]  # Divide by the larger, since either may vanish.
            larger, smaller = (other, reference) if swap else (reference, other)
            factor = float(product / (max(squares) or 1.0))
            rest = [y - factor * x for x, y in zip(larger, smaller, strict=True)]
            if self.space.sum(_dot(rest, rest)) > _PARALLEL**2 * max(squares):
                return None
            if swap:
                moment, reference, factors = time, other, [*np.multiply(factors, factor), 1.0]
            else:
                factors.append(factor)
        return moment, np.array(factors)

    def rounding_rate(self, field: Coefficients) -> float:
        """Return how fast the rounding of t, as noise in the velocity, adds error to a field."""
        velocity, space = self.velocity, self.space
        if velocity.noise <= _QUIET * velocity.size:
            return 0.0
        slope = space.gradient_norms(field).sum()
        return float(velocity.noise * (slope + self.wavenumber() / 2 * space.norm(field)))

    def dropped_rate(self, field: Coefficients) -> Real:
        """Return how fast the velocity's dropped part dX adds error: in all, then by axis.

        That is at most ||dX . grad psi|| + ||psi div dX|| / 2.
        """
        dropped, space = self.dropped(), self.space
        rates, walls = np.zeros(space.dim), 0.0
        if dropped.sizes.any():
            rates = self._dropped_by_axis(field, dropped)
        if dropped.at_walls.any():
            divergences = space.norm(field) / np.array(self.velocity.lengths[: space.dim])
            walls = dropped.at_walls @ (space.gradient_norms(field) + divergences)
        return np.append(rates.sum() + walls, rates)

    def _dropped_by_axis(self, field: Coefficients, dropped: Dropped) -> Real:
        """Return `dropped_rate` by axis, as if the dropped part were at its largest all over."""
        slopes, norm = self.space.gradient_norms(field), self.space.norm(field)
        return np.asarray(dropped.sizes @ slopes + dropped.divergence / 2 * norm)


class AdvectionDiffusion(Protocol):
    """The two terms for a density, on a grid. Every method is collective."""

    rates: Real
    """The eigenvalues of diffusion, which broadcast over a field in its eigenbasis."""

    def forward(self, field: Coefficients) -> Coefficients:
        """Return a field in the eigenbasis, with its inner products. It may be the same array."""

    def backward(self, field: Coefficients) -> Coefficients: ...

    def advection(self, field: Coefficients, time: float) -> Coefficients:
        """Return -div(X rho), with no flux through a wall."""

    def change(self, field: Coefficients, time: float) -> Coefficients:
        """Return the sum of advection and diffusion."""

    def residual(self, field: Coefficients, time: float) -> Real:
        """Bound the residual's L1 norm, over the root of the volume: in all, then by axis."""


class DiagonalDiffusion:
    """`AdvectionDiffusion` in a basis of its eigenfunctions, where diffusion has no residual."""

    def __init__(self, generator: Generator, rates: Real) -> None:
        self._generator, self.rates = generator, rates

    def forward(self, field: Coefficients) -> Coefficients:
        return field

    def backward(self, field: Coefficients) -> Coefficients:
        return field

    def advection(self, field: Coefficients, time: float) -> Coefficients:
        self._generator.at([time]).apply(field, DENSITY, image := np.empty_like(field))
        return np.negative(image, out=image)

    def change(self, field: Coefficients, time: float) -> Coefficients:
        return self.advection(field, time) + self.rates * field

    def residual(self, field: Coefficients, time: float) -> Real:
        return self._generator.at([time]).residual(field, DENSITY)


class NodalView:
    """A generator, and the maps of a stack of fields to its space and back, which keep norms.

    By default the fields are in that space already.
    """

    def __init__(self, generator: Generator) -> None:
        self.generator = generator

    def enter(self, fields: Coefficients) -> Coefficients:
        return fields

    def leave(self, fields: Coefficients) -> Coefficients:
        return fields


def _dot(a: Samples, b: Samples) -> float:
    return float(sum(np.vdot(x, y).real for x, y in zip(a, b, strict=True)))
