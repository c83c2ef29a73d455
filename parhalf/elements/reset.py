"""A system whose lost mass starts again, which adds a matrix of rank one."""

from __future__ import annotations

import functools

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.loads import Integrand, point_loads
from parhalf.elements.system import System
from parhalf.errors import InputError
from parhalf.problem.terms.reset import Reset


class ResetSystem(System):
    """What is absorbed still counts in the accounts. What passes an open end is not reset."""

    _response: tuple[object, Real] | None = None

    def packed(self, density: Real) -> Real:
        y = super().packed(density)
        return y + self._absorbed(y) * self._unit

    def rates(self, time: float, y: Real) -> Real:
        rates = super().rates(time, y)
        lost = self._absorbed(rates) + self.decay_loads(time) @ y[: self.grid.size]
        return rates + lost * self._loads

    def outfluxes(self, rows: Real) -> Real:
        return np.array([self.rates(0.0, y)[self.grid.size : -2] for y in rows])

    def resolve(self, time: float, step: float, right: Real) -> Real:
        """By Sherman and Morrison's formula, with its denominator from the balance of mass."""
        count, y = self.grid.size, super().resolve(time, step, right)
        if self._response is None or self._response[0] is not self.factors.latest:
            self._response = self.factors.latest, super().resolve(time, step, self._unit)
        response = self._response[1]
        lost = self._absorbed(y - right) + step * self.decay_loads(time) @ y[:count]
        kept = self.volumes @ response[:count] + response[count:-2] @ self._open
        return np.asarray(y + lost / kept * response)

    @functools.cached_property
    def _open(self) -> Real:
        return self.grid.mesh.open_accounts.ravel().astype(float)

    def _absorbed(self, y: Real) -> float:
        return float(y[self.grid.size : -2] @ (1 - self._open))

    @functools.cached_property
    def _loads(self) -> Real:
        """The rates by which a unit of mass starts again, on the nodes that are not fixed."""
        reset, start = self.problem.term(Reset), self.problem.start
        assert reset is not None
        if reset.density:
            loads = Integrand(reset.density, start).loads(self.grid, self.tolerance)
        else:
            loads = point_loads(self.grid, reset.point or ())
        rates = self.with_accounts(loads.values.ravel())
        staying = rates[: self.grid.size].sum()
        if loads.signed or self.growth or not staying > 1e-9 * loads.size:
            raise InputError(
                "flow.reset: it needs a point within the domain, or a density with some mass and "
                "no negative part, and a decay that is not negative. Give those."
            )
        return np.asarray(rates / staying)

    @functools.cached_property
    def _unit(self) -> Real:
        """The same as a y."""
        count = self.grid.size
        return np.append(self.unweighted(self._loads[:count]), self._loads[count:])
