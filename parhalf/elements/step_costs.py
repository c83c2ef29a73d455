"""The choice among the schemes that advance a system, by what each would cost."""

from __future__ import annotations

import functools
import math

from parhalf.arrays import Real
from parhalf.elements.petsc_stepper import PetscStepper
from parhalf.elements.rates import courant_rate, crossing_rate, undamped_rate
from parhalf.elements.slabs import part_of
from parhalf.elements.stabilised import StabilisedStepper
from parhalf.elements.stepping import Stepper, noise_on, spectral_radius
from parhalf.elements.system import System
from parhalf.integrate.stabilised import longest_for, stages_for

_CALL_SECONDS, _NODE_SECONDS = 4e-5, 9e-9  # Of a slope: for Python, and for each node and axis.
_SETTING_UP = 1e-3  # Python's seconds about a factorisation.
_SOLVES = 10.0  # What a span by Krylov spaces costs, over one factorisation.
_SOLVES_A_DECADE = 6.0  # More, for each by which a tail lies below the peak.
_DEEP = 1e-4  # The depth from which steps may be cheaper than that in a plane.
_LONG = 100.0  # Lengths past an open end: a long tail's reach.
_WORTH_IT = 0.5  # The seconds that steps may take for its sake.
_STAGES, _STABLE = 6, 3.3  # Of Dormand and Prince's rule, and its longest step times the radius.
_IMPLICIT = 150.0  # What an implicit step costs, in slopes.
_A_NODE = 18.0  # What its iterations cost for each node that the flow passes, likewise.
_FACTORED = 6.0  # What an implicit step costs with factors, over one without.
_GMRES_FLOOR = 1e-18  # Of the peak: the least error that a dense eigenbasis allows.
_FEW_STEPS = 12  # Those that any span takes.
# The further ones of a rule of order p, times the tolerance's p-th root: for each element that the
# flow crosses, and for each decade by which a tail lies below the peak.
_A_CROSSING, _A_DECADE = 0.12, 0.5


def cheapest(
    system: System,
    y: Real,
    start: float,
    end: float,
    tolerance: float,
    depth: float,
    factor_seconds: float,
) -> Stepper | None:
    """Return the stepper for a span, or None if Krylov spaces are cheaper. Collective.

    `factor_seconds` is the time of one factorisation, and infinite if the memory has no room.
    """
    grid, factorise = system.grid, math.isfinite(factor_seconds)
    small_factors = grid.domain.dim == 1 or (grid.domain.dim == 2 and depth > _DEEP)
    # A Krylov space's error falls as a power of the distance, and may outweigh a long tail.
    long_tail = grid.mesh.farthest > _LONG and grid.domain.dim == 1
    if system.problem.steady and factorise and ((small_factors and not long_tail) or grid.cut):
        return None
    if grid.cut:  # A sliver would hold explicit steps back without limit.
        return PetscStepper(system, start, end, implicit=True, factorise=True)
    work = _Work(system, y, start, end, tolerance, depth)
    factored = grid.domain.dim > 1 and factorise and tolerance * depth < _GMRES_FLOOR
    explicit, stabilised, implicit = work.explicit(), work.stabilised(), work.implicit(factored)
    least = min(explicit, stabilised, implicit)
    seconds = least * (_CALL_SECONDS + _NODE_SECONDS * grid.size * grid.domain.dim)
    solves = _SOLVES - _SOLVES_A_DECADE * math.log10(depth)
    by_factors = max(solves * (factor_seconds + _SETTING_UP), _WORTH_IT * long_tail)
    if seconds > by_factors and system.is_steady_between(start, end):
        return None
    if least == stabilised:
        return StabilisedStepper(system, part_of(system), start, end)
    return PetscStepper(system, start, end, least == implicit, factorise, diagonalise=not factored)


class _Work:
    """What each scheme would cost over a span, in slopes."""

    def __init__(
        self, system: System, y: Real, start: float, end: float, tolerance: float, depth: float
    ) -> None:
        self._system, self._span = system, end - start
        self._tolerance, self._depth = tolerance, depth
        shares = [0.5] if system.problem.steady else [0.12, 0.38, 0.62, 0.88]
        self._times = [start + share * self._span for share in shares]
        self._samples = [*map(system.values, self._times)]
        self._crossings = crossing_rate(system, y[: system.grid.size], self._samples) * self._span

    def explicit(self) -> float:
        return _STAGES * max(self._stiffness / _STABLE, self._accurate_steps(5))

    def stabilised(self) -> float:
        # Its stable region is narrow where the flow outweighs the diffusion.
        steps = (
            self._accurate_steps(4) + 0.6 * undamped_rate(self._system, self._samples) * self._span
        )
        steps = max(steps, self._stiffness / longest_for(self._tolerance))
        return steps * (1 + stages_for(self._stiffness / steps))

    def implicit(self, factored: bool) -> float:
        cost = _IMPLICIT * self._accurate_steps(5) * (_FACTORED if factored else 1)
        if self._system.grid.domain.dim > 2:  # Without factors, GMRES must follow the flow.
            cost += _A_NODE * courant_rate(self._system, self._samples) * self._span
        return cost

    def _accurate_steps(self, order: int) -> float:
        further = _A_CROSSING * self._crossings - _A_DECADE * math.log10(self._depth)
        return float(_FEW_STEPS + (further + 0.5) / self._tolerance ** (1 / order))

    @functools.cached_property
    def _stiffness(self) -> float:
        """The spectral radius times the span."""
        # A tail's solve is dear, and so is worth a closer look at an unsteady diffusivity.
        part, times = part_of(self._system), self._times[:: 1 if self._depth < 1 else 2]
        noise = part.of(noise_on(self._system))
        radii = [spectral_radius(part, time, noise, 8)[0] for time in times]
        return self._span * sum(radii) / len(radii)
