"""Algorithm 3 in a run: H(t) 1 = U H U^+ 1 for each function, with H = pi f pi.

The exact U is unitary, so the L2 error is at most max |f| times that of going back, plus that of
the product, plus that of going forward.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from parhalf.case.fields import Real
from parhalf.case.model import Case
from parhalf.generators.generator import Generator
from parhalf.generators.protocol import HALF_DENSITY
from parhalf.methods.evolution import Evolution, Watch
from parhalf.methods.growth import TIME_SHARE, Cutoff, Growth
from parhalf.methods.multiplier import Multiplier
from parhalf.space.expansion import AnalyticExpansion, Expansion
from parhalf.space.series import Series
from parhalf.stepping.propagator import Accuracy
from parhalf.stepping.state import State

_BACK_SHARE, _PRODUCT_SHARE = 0.4, 0.1  # Of a tolerance, over all functions.
_ALIASING = 3.0  # As for a root.


class FunctionTransport:
    """With a tolerance the functions have modes of their own, which grow as `allows` lets them.

    Each frame goes back to the start and forward again, which can outlast a job. So `state` and
    `returning` say how far it has come, for a checkpoint to keep. Collective.
    """

    def __init__(
        self,
        case: Case,
        functions: list[Expansion],
        watch: Watch,
        allows: Callable[[Cutoff], bool],
    ) -> None:
        self._case, self._functions, self._watch, self._allows = case, functions, watch, allows
        self._waiting: State | None = None
        self._evolution: Evolution | None = None
        self.returning = False

    @property
    def state(self) -> State | None:
        return self._evolution.state if self._evolution else self._waiting

    def resume(self, state: State, returning: bool) -> None:
        self._waiting, self.returning = state, returning

    def at(self, time: float, generator: Generator) -> tuple[State, Real]:
        """H(time) 1 for each function, and bounds on their root mean square errors over max |f|."""
        case, space = self._case, generator.space
        unit = math.sqrt(space.volume)
        if self._waiting is None:
            space = space.with_cutoff(case.cutoff) if case.solver.tolerance else space
            self.resume(State.exact(space, space.constant(1.0)[None], time), False)
        if not self.returning:
            share = _BACK_SHARE / len(self._functions)
            pulled = self._carry(generator, time, case.start, share, np.array([1 / unit]))
            self.resume(self._products(pulled), True)
        sensitivities = 1 / (unit * np.array([_largest(f) for f in self._functions]))
        state = self._carry(generator, case.start, time, 1.0, sensitivities)
        return state, sensitivities * (state.space_errors + state.time_errors)

    def _carry(
        self, generator: Generator, start: float, end: float, share: float, sensitivities: Real
    ) -> State:
        state, solver, growth = self._waiting, self._case.solver, None
        assert state is not None
        time_tolerance = solver.time_tolerance
        if solver.tolerance:
            growth = Growth(share * solver.tolerance, sensitivities, self._allows)
            generator = Generator(state.space, generator.velocity)
            time_tolerance = min(time_tolerance, TIME_SHARE * growth.tolerance / len(state.rows))
        thetas, accuracy = [HALF_DENSITY] * len(state.rows), Accuracy(time_tolerance, start, end)
        self._evolution = Evolution(
            generator, state, thetas, accuracy, self._watch, bounded=True, growth=growth
        )
        self._waiting = None
        state, self._evolution = self._evolution.advance(end), None
        return state

    def _products(self, pulled: State) -> State:
        """Each function times the one field of `pulled`, with the errors so far."""
        start = self._case.start
        if self._case.solver.tolerance:
            pulled = pulled.on(pulled.space.with_cutoff(self._cutoff_for_products(pulled)))
        space, before = pulled.space, float(pulled.space_errors[0] + pulled.time_errors[0])
        rows = np.concatenate(
            [Multiplier.of(space, f, start)(pulled.rows) for f in self._functions]
        )
        series = space.series(pulled.rows[0])
        errors = [
            _largest(f) * before + _spill(f, series, space.cutoff).sum() for f in self._functions
        ]
        return replace(State.exact(space, rows, start), space_errors=np.array(errors))

    def _cutoff_for_products(self, pulled: State) -> Cutoff:
        space, tolerance = pulled.space, self._case.solver.tolerance or 0.0
        series, cutoff = space.series(pulled.rows[0]), space.cutoff
        allowed = _PRODUCT_SHARE * tolerance * math.sqrt(space.volume) / space.dim
        while True:
            for function in self._functions:
                function.confirm(self._case.start, cutoff)
            spills = sum(_spill(f, series, cutoff) / _largest(f) for f in self._functions)
            before = cutoff
            for axis in np.flatnonzero(spills > allowed):
                for k in range(cutoff[axis] * 9 // 8 + 1, cutoff[axis], -1):
                    if self._allows(trial := (*cutoff[:axis], k, *cutoff[axis + 1 :])):
                        cutoff = trial
                        break
            if cutoff == before:
                return cutoff


def _largest(function: Expansion) -> float:
    """max |f|, or for a gridded function the sum of its amplitudes."""
    analytic = isinstance(function, AnalyticExpansion)
    return (function.size if analytic else function.profile.tail(0, -1)) or 1.0


def _spill(function: Expansion, field: Series, cutoff: Cutoff) -> Real:
    """By axis, a bound on the norm of the part of f psi that lies past the cutoff K.

    For any m it comes from the modes of f past m, or from those of psi past K - m.
    """
    volume, spills = math.prod(field.lengths), []
    peak = field.along_axes(np.abs(field.data))[0].sum()
    energies = field.along_axes(np.abs(field.data) ** 2)
    for k, energy, amplitudes in zip(cutoff, energies, function.profile.amplitudes, strict=True):
        by_peak = _ALIASING * peak * np.sqrt(volume * _past(amplitudes**2, k) / 2)
        by_norm = 2 * _past(amplitudes, k) * math.sqrt(volume * energy.sum())
        of_field = _largest(function) * np.sqrt(volume * _past(energy, k))[::-1]
        spills.append((np.minimum(by_peak, by_norm) + of_field).min())
    return np.array(spills)


def _past(values: Real, last: int) -> Real:
    """For each m up to `last`, the sum of the values after the m-th."""
    padded = np.pad(values, (0, last + 2))
    return np.cumsum(padded[::-1])[::-1][1 : last + 2]
