"""The long run of a periodic equation, from the map over one period.

Its eigenvalues are Floquet's multipliers, and its fixed point is the periodic state.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from parhalf.arrays import Complex, Real
from parhalf.elements.arnoldi import Arnoldi
from parhalf.elements.indicators import Indicators
from parhalf.elements.limit import GROWS
from parhalf.elements.propagator import Propagator
from parhalf.elements.span import SpanEvolution
from parhalf.elements.spectrum import Spectrum, normalised
from parhalf.elements.state import Needs, State
from parhalf.errors import InputError

_SPARE = 2  # Modes besides those that are wanted, which a finer mesh may put ahead of them.
_ROUGHLY = 1e-2  # The relative residual of a mode that need only be known to exist.
_ROUND_OFF = 1e-14  # Of the largest multiplier.
_TOO_RARE = (
    "in a period, some part of the box exchanges too little mass with the rest for floating point. "
    "Give a finite time.end and an initial density, or more noise."
)
_LASTING = 1e-2  # The share that a mode loses in a period, below which the periods' errors add up.
_RARE = 1e-4  # The slowest rate over those within a well, from which a barrier must be resolved.


@dataclass(frozen=True)
class Multipliers:
    """By falling size, with their `modes` [node, mode], and the relative `error` of the search."""

    values: Complex
    modes: Complex
    error: float


class FloquetEvolution(SpanEvolution):
    @functools.cached_property
    def period_map(self) -> Propagator:
        return self.propagator()

    def after_a_period(self, densities: Real) -> Real:
        return self.period_map(self.padded(densities))[: self.grid.size]

    def spectrum(
        self, count: int, searches: Real | None, widen: bool, balanced: bool, edge: float
    ) -> tuple[Spectrum, Needs]:
        self.period_map.fit(self.padded(self.first_columns("modes", count + 1)), self.rates_gap)
        found, indicators = self._multipliers(count), self._indicators()
        sizes = np.abs(found.values)
        if len(sizes) < count or sizes[count - 1] < 10 * _ROUND_OFF * sizes[0]:
            raise InputError(
                f"output.eigenvalues: only {np.sum(sizes >= 10 * _ROUND_OFF * sizes[0])} modes "
                "keep any digits through a period. Ask for no more."
            )
        parts = self.padded(_real_parts(found.values[:count], found.modes[:, :count]))
        watch = self.watcher(indicators, parts, True)
        watch(parts, self.problem.start)
        self.period_map(parts, observe=watch)
        values = np.log(found.values + 1e-300) / (self.end - self.problem.start)
        values.imag = np.abs(values.imag)
        complete = found.error <= 10 * self.tolerance
        spectrum = Spectrum(values, normalised(self.whole, found.modes.T), np.zeros(0), complete)
        return spectrum, self._needs(indicators)

    def periodic_density(self) -> tuple[Real, float, str]:
        """Return that of mass 1, if mass is kept, with its relative error and any refusal."""
        self.period_map.fit(self.padded(self.first_columns("modes", 2)), self.density_gap)
        found = self._multipliers(1)
        mode, (hidden, refusal) = found.modes[:, 0], self._hidden(found.values[1:])
        return (mode / (self.whole.volumes @ mode)).real, found.error + hidden, refusal

    def limit(self) -> tuple[State, Needs]:
        """Return the periodic state at the start's phase, with the accounts of all periods."""
        system, count, indicators = self.whole, self.grid.size, self._indicators()
        state = self.projected(False)
        y = system.packed(state.density)
        if self.problem.keeps_mass:
            density, unsure, refusal = self.periodic_density()
            y[:count], shape = (system.volumes @ y[:count]) * density, self.padded(np.c_[density])
            self.period_map(shape, observe=self.watcher(indicators, shape, False))
        else:
            y, unsure, refusal = self._summed(y, indicators, state.signed)
        flows = y[count:-2].reshape(-1, 2).copy()
        if system.has_source:
            y[count:-1], state = 0.0, replace(state, added=math.inf)
        state = replace(state, error=math.inf, outlying=0.0)
        state, needs = self._finished(state, y, self.end, indicators)
        if system.has_source:
            # What crosses an end as much one way as the other has no limit.
            flowing = np.abs(flows) > self.tolerance * np.abs(flows).max()
            left = np.where(flowing, np.copysign(math.inf, flows), np.nan)
            left[(flows == 0) | self._open] = 0.0
            state = replace(state, residence=math.inf, left=left)
        elif not self.problem.keeps_mass:
            state = replace(state, escaped=float(state.left[self._open].sum()))
        state = replace(state, uncertainty=min(state.uncertainty + unsure, 1.0))
        return state, replace(needs, refusal=refusal)

    def _multipliers(self, count: int) -> Multipliers:
        """Return that many and a few more, if there are so many."""
        start = self.first_columns("modes", 2 * ((count + _SPARE + 2) // 2))
        search = Arnoldi(self.after_a_period, self.weights, start, self.notes, "multipliers")

        def error() -> float:
            values, mixtures = search.eigenpairs()
            if len(values) <= count:
                return math.inf
            sizes = np.abs(values[: count + 1]) + 1e-300
            residuals = search.residuals(mixtures[:, : count + 1]) - _ROUND_OFF * sizes[0]
            spread = min(math.log(sizes[0] / sizes[max(count - 1, 1)]), 1.0) + _ROUND_OFF
            errors = residuals.clip(0) / sizes / spread
            return float(max(errors[:count].max(), errors[count] * self.tolerance / _ROUGHLY))

        unsure = min(search.until(error, self.tolerance), 1.0) + self.period_map.error
        values, mixtures = self.notes.agreed(search.eigenpairs())
        self._note_the_barrier(values[: 2 * (count + _SPARE)])
        values, modes = values[: count + _SPARE], search.basis @ mixtures[:, : count + _SPARE]
        self.earlier["modes"] = self.grid, _real_parts(values, modes)
        return Multipliers(values, modes, unsure)

    def _summed(self, y: Real, indicators: Indicators, signed: bool) -> tuple[Real, float, str]:
        """Return the limit of a state that loses mass, its relative error, and any refusal.

        With a source it is the sum over all periods of what one supplies, and has the accounts of
        one period. Otherwise the sum of the densities after each period gives all the accounts.
        """
        count, supplied, first = self.grid.size, self.whole.has_source, y[:, None].copy()
        if supplied:
            first[:-1] = 0.0
        flows = supplied and self.problem.absorbs
        least = 1e-3 * math.sqrt(self.weights @ first[:count, 0] ** 2)

        def accounts(states: Real) -> list[Real]:
            found = [states[-2:-1], states[count:-2]][: 1 + self.problem.absorbs]
            return [*found, self.whole.outflux(self.end, states[:, 0])] if flows else found

        def distance(coarse: Real, fine: Real) -> float:
            pairs = zip(accounts(coarse), accounts(fine), strict=True)
            gaps = [np.abs(a - b).max() / (np.abs(b).max() or 1.0) for a, b in pairs]
            return max(self.density_gap(coarse, fine, least), *gaps)

        self.period_map.fit(first, distance)
        watch = self.watcher(indicators, first, signed)
        after = self.period_map(first, observe=None if supplied else watch)
        right, start = after[:count], np.c_[after[:count], self.first_columns("modes", 3)]
        search = Arnoldi(self.after_a_period, self.weights, start, self.notes, "sum")
        error = search.until(lambda: search.solution(right)[1], self.tolerance)
        values = self.notes.agreed(search.eigenpairs()[0])
        self._note_the_barrier(values[:6])
        total = self.padded(search.basis @ search.solution(right)[0])
        total[-1] = supplied

        def observe(states: Real, time: float) -> None:
            watch(self.whole.densities(states[:count].T, np.array([time])).T, time)

        last = self.period_map(total, observe=observe)[:, 0]
        if np.abs(1 - values).min() < _LASTING:
            error += self._drift(total, last) / (
                self.whole.l1_norm(right.reshape(self.grid.shape)) or 1.0
            )
        if not supplied:
            last[:count], last[count:] = 0.0, last[count:] + after[count:, 0]
        hidden, refusal = self._hidden(values)
        grows = self.whole.growth and abs(values[0]) >= 1
        return last, error + hidden + self.period_map.error, GROWS if grows else refusal

    def _drift(self, states: Real, image: Real) -> float:
        """Return the error in the mass that a state loses in a period. It may be all round-off."""
        finer = self.period_map.finer()
        images = np.hstack([finer(states), finer.finer()(states)])
        drifts = self.whole.volumes @ (images - np.c_[image])[: self.grid.size]
        return float(self.notes.agreed(3 * np.abs(drifts).max()))

    def _hidden(self, multipliers: Complex) -> tuple[float, str]:
        """Return the error from round-off in the one that is nearest to 1, and any refusal."""
        error = _ROUND_OFF / max(np.abs(1 - multipliers).min(initial=1.0), _ROUND_OFF)
        return error, _TOO_RARE if error > min(100 * self.tolerance, 0.1) else ""

    def _note_the_barrier(self, multipliers: Complex) -> None:
        """A rate far below the next ones is that of a rare exchange, and tells its level."""
        rates = -np.log(np.abs(multipliers[self.problem.keeps_mass :]).clip(_ROUND_OFF))
        if rates.size and abs(rates[0]) < _RARE * rates[-1]:
            self.system.factors.barrier = max(abs(rates[0]) / rates[-1], _ROUND_OFF)


def _real_parts(values: Complex, modes: Complex) -> Real:
    """Return real columns that span some modes and their conjugates."""
    parts = []
    for value, mode in zip(values, modes.T, strict=True):
        parts += [mode.real, mode.imag] if value.imag > 0 else [mode.real]
    return np.transpose(parts)
