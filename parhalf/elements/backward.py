"""Kolmogorov's backward equation, as the transpose of the density's system.

Its solution at a point is exactly what the density's system would give from a start there. So it
keeps the digits of rare events, and every condition at an end or an edge.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array, csr_array

from parhalf.arrays import Real
from parhalf.elements.evolution import Evolution
from parhalf.elements.indicators import Indicators
from parhalf.elements.limit import GROWS, long_steps
from parhalf.elements.limit_state import grows
from parhalf.elements.loads import Integrand
from parhalf.elements.notes import Stride
from parhalf.elements.state import Needs
from parhalf.elements.system import System
from parhalf.evaluation.coefficients import Values
from parhalf.problem.fields import Field
from parhalf.problem.schedule import Breaks

_SETTLED = 1e-8  # A relative change in one step.
ENDLESS = 1e115  # Times the system's own time: a mean time that only the step's length has ended.


@dataclass(frozen=True)
class Target:
    """A number that a run gives: the sum of some `accounts`, and of these if they are wanted.

    Attributes:
        mass: The mass at the end.
        residence: The integral of the mass over time.
        weight: The integral of the density at the end, times that field.
    """

    name: str
    accounts: tuple[int, ...] = ()
    mass: bool = False
    residence: bool = False
    weight: Field | None = None


class BackwardSystem(System):
    """du/ds = G* u + b, where s runs back from a `mirror` image of the time."""

    mirror = 0.0
    _transposed: tuple[coo_array, csr_array] | None = None

    def aim_at(self, target: Target) -> None:
        self._weights, self._residence = np.zeros(len(self.shares)), target.residence
        self._weights[[*target.accounts]] = 1.0
        self.has_source = bool(target.accounts or target.residence)
        self._held = np.zeros(self.grid.size)  # A start on a fixed node is absorbed at once.
        self._held[self.fixed] = self._weights @ self.shares

    def packed(self, density: Real) -> Real:
        y = np.zeros(self.size)
        y[: self.grid.size], y[-1] = density.ravel(), self.has_source
        y[self.fixed] = 0.0
        return y

    def densities(self, values: Real, times: Real | None = None) -> Real:
        return values + self._held

    def values(self, time: float) -> Values:
        return super().values(self.mirror - time)

    def source(self, time: float) -> Real:
        outflows = self.assembled(self.mirror - time)[1]
        loads = self._weights @ outflows + self._residence * self.volumes
        loads[self.fixed] = 0.0
        return np.asarray(loads)

    def gain(self, time: float, span: float) -> Real:
        most = span if self._residence else 1.0  # A time, or a chance.
        return np.minimum(span * np.abs(self.source(time)) / self.masses, most) * self.visible

    def rates(self, time: float, y: Real) -> Real:
        count, rates = self.grid.size, np.zeros(self.size)
        rates[:count] = self.team.sum(self._transposed_at(time) @ y[:count])
        rates[:count] += y[-1] * self.source(time) if y[-1] else 0.0
        return rates

    def _transposed_at(self, time: float) -> csr_array:
        matrix = self.assembled(self.mirror - time)[0]
        if self._transposed is None or self._transposed[0] is not matrix:
            self._transposed = matrix, matrix.T.tocsr()
        return self._transposed[1]

    def resolve(self, time: float, step: float, right: Real) -> Real:
        count, y = self.grid.size, right.copy()
        factors = self.factors.of(0.0 if self.problem.steady else self.mirror - time, step)
        loads = self.weighted(right[:count]) / step
        loads += right[-1] * self.source(time) if right[-1] else 0.0
        loads[self.fixed] = 0.0
        y[:count] = factors.solve_transposed(loads)
        return y


class BackwardEvolution(Evolution):
    """The functions of the start on one grid. See `Evolution`."""

    system_type = BackwardSystem
    system: BackwardSystem

    def of_the_start(
        self, targets: Sequence[Target], end: float, breaks: Breaks, factorise: bool
    ) -> tuple[tuple[Real, float], Needs]:
        """Return each target's values [target, node], and the error that no gap would show.

        A mean time that has no end is a number above `ENDLESS` times the system's own time.
        """
        system, start, found, unsure = self.system, self.problem.start, [], self._unsure_of_sets()
        indicators = self._indicators((start, end) if math.isfinite(end) else (0.0, 0.0), True)
        for target in targets:
            system.aim_at(target)
            final = np.full(self.grid.size, float(target.mass))
            if target.weight:
                weight = Integrand(target.weight, end)
                loads = weight.loads(self.grid, 0.1 * self.tolerance)
                final = system.unweighted(loads.values.ravel())
                unsure = max(unsure, loads.uncertainty)
                if math.isfinite(end):
                    sampled = weight.at(self.grid.points)
                    indicators.observe_ripples(
                        *np.broadcast_arrays(final.reshape(self.grid.shape), sampled)
                    )
            self._growing = self._depth_of_the_box(final)
            if not target.name:  # No noise passes an open end, so what comes near one counts too.
                final = self._beside_the_open_ends()
            if math.isinf(end):
                y, settled = self._settled(system.packed(final))
                unsure = unsure if settled else 1.0
                if target.residence and math.isinf(self._layout.time_after_escape):
                    y = system.packed(np.full(self.grid.size, 2 * self.endless))
                shown = np.where(np.abs(y) > self.endless, 0.0, y)[None, : self.grid.size]
                indicators.observe(np.zeros(1), system.densities(shown), True, self.depth)
            else:
                watched = indicators if target.name else None
                y = self._carried(system.packed(final), end, breaks, factorise, watched)
            found.append(system.densities(y[: self.grid.size]))
        self._observe_wells(indicators)
        refusal = GROWS if math.isinf(end) and grows(self.system) else ""
        # The values at an open end tell nothing of how far out that must lie.
        needs = replace(self._needs(indicators), at_ends=0 * indicators.at_ends, refusal=refusal)
        values = np.array(found)
        values[np.abs(values) > self.endless] = math.inf if math.isinf(end) else np.nan
        return (values, unsure), needs

    @property
    def endless(self) -> float:
        return ENDLESS / (self.system.stiffness or 1.0)

    def _beside_the_open_ends(self) -> Real:
        """Return values that rise from 0 to 1 across the last element before each open end."""
        found = np.zeros(self.grid.shape)
        nodes = self.grid.points
        for j, side in np.argwhere(self.grid.domain.open_ends):
            end, inner = self.grid.lines[j].edges[[-1, -2] if side else [0, 1]]
            found = np.maximum(found, ((nodes[j] - inner) / (end - inner)).clip(0) ** 3)
        return found.ravel()

    def _depth_of_the_box(self, values: Real) -> float:
        """Return the share of their peak that values have in the box, if they grow far past it."""
        lines, sizes = (
            self.grid.lines,
            np.abs(values * self.system.visible).reshape(self.grid.shape),
        )
        inside = sizes[
            np.ix_(*((x.points >= 0) & (x.points <= x.axis.length) for x in lines))
        ].max()
        return float(
            self.system.agreed(inside / sizes.max() if 0 < inside < 0.1 * sizes.max() else 1.0)
        )

    def _settled(self, y: Real) -> tuple[Real, bool]:
        """Return the limit, and whether it has been reached."""
        system, count = self.system, self.grid.size
        may_vanish = self.problem.loses_mass
        for iteration, step in enumerate(long_steps(system)):
            before, y = y, system.resolve(0.0, step, y)
            counted = (np.abs(y[:count]) < self.endless) & (system.visible > 0)
            now, then, change = (
                np.abs(x[:count][counted]).max(initial=0.0) for x in (y, before, y - before)
            )
            if iteration >= 2 and may_vanish and system.agreed(now < 1e-6 * then):  # It falls on.
                return 0 * y, True
            if iteration and system.agreed(change <= _SETTLED * now):
                return y, True
        return y, False

    def _carried(
        self, y: Real, end: float, breaks: Breaks, factorise: bool, indicators: Indicators | None
    ) -> Real:
        """Return y at the start, from that at the end."""
        system, stops = self.system, [self.problem.start]
        while stops[-1] < end:
            stops.append(end if self.problem.steady else breaks.next_stop(stops[-1], end))

        def observe(times: Real, states: Real, _: Stride) -> None:
            if indicators:
                values = system.densities(states[:, : self.grid.size])
                indicators.observe(end - last + times, values, True, min(self.depth, self._growing))
            self.notes.poll()

        for first, last in zip(stops[-2::-1], stops[:0:-1], strict=True):
            system.mirror = first + last
            y = self._stepped(Stride(y), first, last, factorise, observe).y
        return y
