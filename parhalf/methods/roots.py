"""A density as a signed sum of squares, rho = sum_c sign_c psi_c^2, and the roots' projections."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from parhalf.case.fields import Analytic, Field, Real
from parhalf.case.model import Case
from parhalf.case.values import log
from parhalf.errors import InputError
from parhalf.spaces.fields.expansion import GriddedExpansion, expand
from parhalf.spaces.fields.series import Series
from parhalf.spaces.fields.survey import NOISE

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_ALIASING = 3.0  # What lies past the grid is lost once, and folds back into the samples besides.
_RANGE = 1e250


class Root:
    """One half-density at the start, to be projected on any cutoff. Collective."""

    def __init__(
        self, field: Field, sign: float, time: float, cutoff: Sequence[int], comm: Intracomm | None
    ) -> None:
        self.sign, self.time = sign, time
        self.expansion = expand(field, comm, time)
        self.expansion.confirm(time, cutoff)
        self._series = self.expansion.series(time, cutoff)

    def series(self, cutoff: Sequence[int]) -> Series:
        self.expansion.confirm(self.time, cutoff)
        if self.expansion.cutoff(cutoff) != self._series.cutoff:
            self._series = self.expansion.series(self.time, cutoff)
        return self._series

    def norm(self) -> float:
        """A large estimate of what is not sampled must not make the errors look small."""
        sampled = self._series.norm()
        return math.hypot(sampled, min(math.hypot(*self._unsampled()) / _ALIASING, sampled / 10))

    def is_seen(self) -> bool:
        """Whether the samples hold nearly all of the norm."""
        return math.hypot(*self._unsampled()) / _ALIASING <= self._series.norm() / 10

    def error(self, cutoff: Sequence[int]) -> Real:
        """||psi - psi_N|| for the projection: in all, then from past each axis's cutoff."""
        series = self.series(cutoff)
        energies, unsampled = series.along_axes(np.abs(series.data) ** 2), self._unsampled()
        past = [energy[k + 1 :].sum() for energy, k in zip(energies, cutoff, strict=True)]
        by_axis = np.sqrt(math.prod(series.lengths) * np.array(past)) + unsampled
        noise = NOISE * series.norm()  # Coefficients below it went unseen.
        return np.append(series.norm(beyond=cutoff) + math.hypot(*unsampled) + noise, by_axis)

    def cutoff_for(self, error: float, cutoff: Sequence[int]) -> tuple[int, ...]:
        """The least to expect for that error. Across a jump it falls only as one over root K."""
        profile, errors = self.expansion.profile, self.error(cutoff)[1:]
        factors = [
            max(e / error, 1) ** 2 if profile.flaw(j) == "jump" else 1 for j, e in enumerate(errors)
        ]
        return tuple(
            int(min(f * max(k, 1), 1e9)) if f > 1 else k
            for f, k in zip(factors, cutoff, strict=True)
        )

    def unseen(self, cutoff: Sequence[int]) -> Real:
        """What a projection misses of the square, over its largest value: at the worst point, and
        as the root mean square on the worst line."""
        profile = self.expansion.profile
        tails = [(profile.tail(j, k), profile.tail_rms(j, k)) for j, k in enumerate(cutoff)]
        return 2 * np.sum(tails, axis=0) / self.expansion.largest

    def _unsampled(self) -> Real:
        """An estimate, by axis, of the norm of what the series misses or aliases."""
        profile, series = self.expansion.profile, self._series
        # A rough spectrum goes on past the survey; its last octaves stand for the rest.
        ends = np.where(profile.rough, np.array(profile.bandwidth) // 4, profile.bandwidth)
        tails = [profile.tail_rms(j, k) for j, k in enumerate(np.minimum(ends, series.cutoff))]
        return _ALIASING * math.sqrt(math.prod(series.lengths)) * np.array(tails)


class _SquareRoot:
    """sqrt(max(sign * rho + shift, 0)), which remembers the range of rho that it has met."""

    def __init__(self, sign: float = 1.0, shift: float = 0.0) -> None:
        self.sign, self.shift = sign, shift
        self.lowest, self.highest = math.inf, -math.inf

    def __call__(self, density: Real) -> Real:
        self.lowest = min(self.lowest, float(density.min(initial=math.inf)))
        self.highest = max(self.highest, float(density.max(initial=-math.inf)))
        return np.sqrt(np.maximum(self.sign * density + self.shift, 0.0))


def roots_of(
    density: Field, signed: str, time: float, cutoff: Sequence[int], comm: Intracomm | None
) -> tuple[list[Root], float]:
    """The roots of a density, and its L1 norm. Collective."""

    def root(take: Callable[[Real], Real], sign: float = 1.0) -> Root:
        return Root(replace(density, pointwise=take), sign, time, cutoff, comm)

    def extremes(take: _SquareRoot) -> tuple[float, float]:
        met = comm.allgather((take.lowest, take.highest)) if comm else [(take.lowest, take.highest)]
        return min(low for low, _ in met), max(high for _, high in met)

    positive = root(plain := _SquareRoot())
    lowest, highest = extremes(plain)
    if lowest == highest == 0:
        raise InputError(f"{density.key}: it is zero everywhere. Give a density with some mass.")
    if lowest >= -_round_off(positive, highest):
        _require_sane(density.key, [positive], highest)
        if lowest < 0:
            log.warning(f"{density.key}: values down to {lowest:.1e} are round-off; set to zero.")
        if positive.is_seen() and _decays_slowly(positive, lowest / highest):
            log.warning(
                f"{density.key}: the spectrum of its square root decays slowly, so the run "
                "converges slowly. If it touches zero, a smooth root that changes sign, given as "
                "initial.half_density, restores the rate. A kink or a jump does the same harm."
            )
        return [positive], positive.norm() ** 2

    log.warning(
        f"{density.key}: it {'takes both signs' if highest > 0 else 'is negative'} "
        f"(down to {lowest:.3g}), so it is carried as a "
        f'difference of two squares (signed = "{signed}"). Its mass is kept, not its L1 norm.'
    )
    negative = root(_SquareRoot(-1.0), -1.0)
    _require_sane(density.key, [positive, negative], max(highest, -lowest))
    size = positive.norm() ** 2 + negative.norm() ** 2
    if signed == "split":
        return [positive, negative], size
    shift = 0.0
    while shift < -1.5 * lowest:  # Again, if the shifted root's own grid finds a deeper trough.
        shift = -2 * lowest
        lifted = root(take := _SquareRoot(shift=shift))
        lowest = min(lowest, extremes(take)[0])
    level = Analytic(density.key, lambda *_: math.sqrt(shift), density.lengths, steady=True)
    return [lifted, Root(level, -1.0, time, cutoff, comm)], size


def given_roots(
    fields: Sequence[Field], time: float, cutoff: Sequence[int], comm: Intracomm | None
) -> tuple[list[Root], float]:
    """Roots as the user gave them, and the mass of the sum of their squares. Collective."""
    roots = [Root(field, 1.0, time, cutoff, comm) for field in fields]
    largest = max(root.expansion.size for root in roots)
    if not largest:
        raise InputError(f"{fields[0].key}: it is zero everywhere. Give a root with some mass.")
    _require_sane(fields[0].key, roots, largest * largest)
    return roots, sum(root.norm() ** 2 for root in roots)


def initial_roots(
    case: Case, cutoff: Sequence[int], comm: Intracomm | None
) -> tuple[list[Root], float]:
    if case.density:
        return roots_of(case.density, case.solver.signed, case.start, cutoff, comm)
    return given_roots(case.half_density, case.start, cutoff, comm)


def _require_sane(key: str, roots: Sequence[Root], peak: float) -> None:
    """Refuse a density whose squared errors would leave floating point. Warn of an unseen one."""
    volume = math.prod(roots[0].expansion.field.lengths)
    if not all(1 / _RANGE < value < _RANGE for value in (peak, peak * volume)):
        raise InputError(
            f"{key}: the density or its mass lies outside {1 / _RANGE:g} to {_RANGE:g}, where its "
            "errors cannot be computed. Scale it by a constant."
        )
    if not sum(root.norm() ** 2 for root in roots) > 1e-30 * peak * volume:
        raise InputError(f"{key}: it is so narrow that no sample meets it. Widen it.")
    if not all(root.is_seen() for root in roots if root.norm()):
        log.warning(
            f"{key}: it has a spike or an edge that is too fine for the grid that samples it, so "
            "its mass may be wrong. Widen the feature, or raise domain.modes."
        )


def _round_off(root: Root, highest: float) -> float:
    if isinstance(root.expansion, GriddedExpansion):
        file = root.expansion.file
        return max(8 * file.epsilon, NOISE) * highest + file.quantum
    return NOISE * highest


def _decays_slowly(root: Root, depth: float) -> bool:
    profile = root.expansion.profile
    if not isinstance(root.expansion, GriddedExpansion):
        return any(profile.rough)
    upper_half = [profile.tail_rms(j, n // 4) for j, n in enumerate(root.expansion.file.points)]
    return depth < 1e-2 and max(upper_half) > 1e-4 * root.expansion.size
