"""Which wavenumbers a field has along each axis, found on lines through the box.

Lines are cheap enough to refine far past any grid, and the same on every rank. Along an axis with
two ends, a wavenumber is the degree of a Chebyshev polynomial.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from parhalf.arrays import Real, real_dot
from parhalf.errors import InputError
from parhalf.problem.ends import Periodic
from parhalf.problem.features import feature_points
from parhalf.problem.fields import Analytic, Field

NOISE = 1e-13  # A coefficient this small against the field's size is round-off.
MISMATCH = 1e-10  # A series this close to the field, off its grid, has missed nothing.
ALIASING = 3.0  # What lies past a grid is lost once, and folds back into the samples besides.
_LINES, _FEWEST_LINES = 512, 8
_POINTS, _MOST_POINTS = 64, 1 << 16
# The roots of x^(d + 1) = x + 1.
_GOLDEN = (
    *(1.618033988749895, 1.324717957244746, 1.2207440846057596),
    *(1.1673039782614187, 1.1347241384015194, 1.1127756842787055),
)


@dataclass(frozen=True)
class Envelope:
    """`amplitudes[j][k]` is the largest amplitude of wavenumber k on any line along axis j."""

    amplitudes: tuple[Real, ...]

    @staticmethod
    def above(floor: float, amplitudes: Sequence[Real]) -> Envelope:
        ends = [1 + int(np.flatnonzero(a > floor).max(initial=0)) for a in amplitudes]
        return Envelope(tuple(a[:end] for a, end in zip(amplitudes, ends, strict=True)))

    @property
    def bandwidth(self) -> tuple[int, ...]:
        return tuple(len(a) - 1 for a in self.amplitudes)

    @property
    def rough(self) -> tuple[bool, ...]:
        """Whether the spectrum goes on past the finest line, as after a kink or a jump."""
        return tuple(4 * k > _MOST_POINTS for k in self.bandwidth)

    def __or__(self, other: Envelope) -> Envelope:
        def larger(a: Real, b: Real) -> Real:
            size = max(len(a), len(b))
            return np.maximum(np.pad(a, (0, size - len(a))), np.pad(b, (0, size - len(b))))

        return Envelope(tuple(map(larger, self.amplitudes, other.amplitudes)))

    def tail(self, axis: int, cutoff: int, derivative: int = 0) -> float:
        """The most that the wavenumbers past `cutoff` add, each weighted by k^derivative."""
        beyond = self.amplitudes[axis][cutoff + 1 :]
        return float(beyond @ np.arange(cutoff + 1.0, cutoff + 1 + len(beyond)) ** derivative)

    def discontinuity(self, axis: int) -> str:
        """Names a jump or a kink, if the spectrum ends like 1/k or 1/k^2 and well above noise."""
        amplitudes = self.amplitudes[axis]
        coarse, fine = (
            amplitudes[k : 2 * k].sum() for k in (_MOST_POINTS // 32, _MOST_POINTS // 8)
        )
        if fine > 0.7 * coarse:
            return "jump" if fine > 1e-4 * amplitudes.max() else ""
        return "kink" if fine > max(0.18 * coarse, 1e-8 * amplitudes.max()) else ""

    def cutoff_for(self, excess: Real, cutoff: Sequence[int]) -> tuple[int, ...]:
        """Return the least cutoff at which each axis's error may have fallen by its `excess`.

        Across a jump the error falls only as one over root K.
        """
        factors = [
            max(e, 1) ** 2 if self.discontinuity(j) == "jump" else 1 for j, e in enumerate(excess)
        ]
        return tuple(
            int(min(f * max(k, 1), 1e9)) if f > 1 else k
            for f, k in zip(factors, cutoff, strict=True)
        )

    def wavenumbers_for(self, share: float) -> Real:
        """Return, by axis, the wavenumber past which lies that share of a line's norm."""
        wavenumbers = []
        for amplitudes in self.amplitudes:
            tails = np.cumsum(amplitudes[::-1] ** 2)[::-1]
            wavenumbers.append(max(np.count_nonzero(tails > share**2 * tails[0]) - 1, 0))
        return np.array(wavenumbers)

    def tail_rms(self, axis: int, cutoff: int) -> float:
        """The root mean square of the field's part in the wavenumbers past `cutoff`."""
        return float(np.sqrt(np.sum(self.amplitudes[axis][cutoff + 1 :] ** 2) / 2))


class StudiedField(Protocol):
    """Any field, with its spectral envelope and its `size` over the times seen so far.

    `knots` are the times of its snapshots, if it has any.
    """

    envelope: Envelope
    size: float
    knots: tuple[float, ...]

    @property
    def field(self) -> Field: ...

    @property
    def largest(self) -> float:
        """max |f| or a little more, or 1 if it vanishes."""

    def at(self, points: Iterable[Real], time: float) -> Real:
        """Return the field's values at offsets that broadcast together."""


class AnalysedField:
    """A formula or callable, whose `envelope` and `size` cover every time seen so far."""

    knots: tuple[float, ...] = ()
    crossing = 0.0  # A formula that crosses a wall is refused, not mended.

    def __init__(self, field: Analytic, time: float, size: float = 0.0) -> None:
        self.field = field
        self.envelope, self.size = survey(field, time, size)
        self._surveyed = time

    @property
    def largest(self) -> float:
        """max |f|, or 1 if it vanishes."""
        return self.size or 1.0

    def look(self, time: float, through: Real | None = None) -> None:
        """Survey the field again: at another time, or `through` other points."""
        envelope, self.size = survey(self.field, time, self.size, through)
        self.envelope, self._surveyed = self.envelope | envelope, time

    def tail_slope(self, axis: int, cutoff: int, along: int) -> float:
        """The most that wavenumbers past a cutoff on `axis` add to the slope `along` an axis."""
        line, envelope = self.field.domain.axes[along], self.envelope
        power, kappa = (1, 2 * np.pi) if line.periodic else (2, 2.0)  # By Markov's inequality.
        across = envelope.bandwidth[along] ** power * envelope.tail(axis, cutoff)
        tail = envelope.tail(axis, cutoff, power) if axis == along else across
        return kappa / line.length * tail

    def under_tail(self, axis: int, cutoff: int, values: Real, offsets: Sequence[Real]) -> float:
        """Return the sum of the squares of values at a product of offsets. Collective.

        Each value is weighted by the size of the tail there, over its largest, if that is known.
        """
        return real_dot(values, values)

    def at(self, points: Iterable[Real], time: float) -> Real:
        """Return the field's values at offsets, which may have gone round a periodic axis."""
        return self.field(self.field.domain.inside(points), time)


def scattered(count: int, lengths: Sequence[float] | Real) -> Real:
    """Points (axis, point) that fill the box evenly and lie on no grid: a Kronecker sequence."""
    strides = _GOLDEN[len(lengths) - 1] ** -np.arange(1.0, len(lengths) + 1)
    return np.asarray(np.outer(strides, np.arange(1, count + 1)) % 1 * np.c_[list(lengths)])


def survey(
    field: Analytic, time: float, size: float = 0.0, through: Real | None = None
) -> tuple[Envelope, float]:
    """The field's envelope, and the larger of `size` and its largest value.

    The lines pass `through` points (axis, point), or else all over the box and its features.
    """
    bases = through
    if bases is None:
        bases = np.hstack([scattered(_LINES, field.lengths), feature_points(field, time, time)])
    amplitudes = []
    for axis in range(len(field.lengths)):
        along, size = survey_axis(field, time, axis, size, bases[:, :, None])
        amplitudes.append(along)
    return Envelope.above(NOISE * _rounding(field) * size, amplitudes), size


def _rounding(field: Analytic) -> float:
    """Return the factor by which a far origin raises the round-off in a field's values."""
    return max(1.0, *(abs(axis.origin) / (10 * axis.length) for axis in field.domain.axes))


def survey_axis(
    field: Analytic, time: float, axis: int, size: float, bases: Real
) -> tuple[Real, float]:
    """The largest amplitudes on the lines along an axis through `bases`, and the size again."""
    settled = Envelope((np.zeros(1),))

    def on_lines(turns: Real) -> Real:
        coordinates = list(bases)
        coordinates[axis] = field.domain.axes[axis].around(bases[axis], turns)
        return field(coordinates, time)

    for points in (_POINTS << n for n in itertools.count()):
        samples = on_lines(np.arange(points) / points)
        size = max(size, float(np.abs(samples).max()))
        spectra = np.fft.rfft(samples, norm="forward")
        spectra[:, 1:] *= 2
        # A high wavenumber can alias to a low one, so confirm each line off its grid.
        turns = scattered(2, [1.0])[0]
        waves = np.exp(2j * np.pi * np.outer(np.arange(spectra.shape[1]), turns))
        mismatch = np.abs((spectra @ waves).real - on_lines(turns)).max(axis=1)
        top = np.abs(spectra[:, 3 * points // 8 :]).max(axis=1)
        uncertainty = np.maximum(top / NOISE, mismatch / MISMATCH)
        done = (uncertainty <= _rounding(field) * size) | (points == _MOST_POINTS)
        settled |= Envelope((np.abs(spectra[done]).max(axis=0, initial=0.0),))
        if done.all():
            break
        worst = np.argsort(-uncertainty)[: max(_LINES * _POINTS // (2 * points), _FEWEST_LINES)]
        bases = bases[:, worst[~done[worst]]]
    return settled.amplitudes[0], size


def require_periodic(field: Analytic, time: float, size: float) -> None:
    """Refuse a field that neither repeats with the box nor joins up smoothly across its faces."""
    points = scattered(64, field.lengths)
    for axis in field.domain.having(Periodic):
        length = field.lengths[axis]

        def at(position: float | Real, axis: int = axis) -> Real:
            coordinates = points.copy()
            coordinates[axis] = position
            return field(list(coordinates), time)

        try:
            if np.abs(at(points[axis] + length) - at(points[axis])).max() <= 1e-9 * size:
                continue
        except InputError:
            pass  # A field need not be defined outside the box.
        step = 1e-6 * length
        jump = np.abs(at(length) - at(0.0)).max()
        kink = np.abs(at(length) - at(length - step) - at(step) + at(0.0)).max() * 1e6
        if jump > 1e-8 * size or kink > 1e-2 * size:
            line, what = field.domain.axes[axis], "value" if jump > 1e-8 * size else "slope"
            message = (
                f"{field.key}: not periodic along {line.name}: its {what} differs between "
                f"{line.place(0.0, 9)} and {line.place(length, 9)}. Set domain.length to its "
                f'period, or give {line.name} another domain.boundary: "open" for an unbounded '
                'axis, "wall" for ends that nothing crosses. If a formula is meant to repeat from '
                f"there, write ({line.origin!r} + mod({line.name} - {line.origin!r}, {length!r})) "
                f"for {line.name}."
            )
            if abs(time) > 1e6:
                message += (
                    " Or its time is so large that it rounds the place: "
                    "count it from near the start."
                )
            raise InputError(message)
