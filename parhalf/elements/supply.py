"""The mass that sources and ends give a grid's nodes, whatever the density is."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.form import Form
from parhalf.elements.loads import point_loads
from parhalf.elements.mesh import face
from parhalf.elements.sets.form import CutForm
from parhalf.evaluation.coefficients import Values
from parhalf.evaluation.program import PointField
from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.problem.ends import Absorbing
from parhalf.problem.problem import Problem
from parhalf.problem.terms.source import PointSources


class Gains(NamedTuple):
    """The rates of the `loads` by node, and of the `inflows` by account, which are among those.

    `given` is the density at each node of an end that gives one, and is zero elsewhere.
    """

    loads: Real
    inflows: Real
    given: Real


class Supply:
    """`steady` has the loads of a source that does not change. Every method is collective.

    `signed` says whether anything that it has supplied so far was negative.
    """

    def __init__(
        self, problem: Problem, form: Form, cut: CutForm | None, steady: Real | None, team: Team
    ) -> None:
        self._problem, self._form, self._cut = problem, form, cut
        self._steady, self._team, self.signed = steady, team, False
        self._accounts = form.grid.mesh.open_accounts.size
        sources = problem.term(PointSources)
        self._points = [
            (np.c_[list(point)], PointField.of(rate), point_loads(form.grid, point).values.ravel())
            for point, rate in (zip(sources.points, sources.rates, strict=True) if sources else ())
        ]

    def at(self, time: float) -> Gains:
        count = self._form.grid.size
        with together(self._team.comm):
            own = self._own_part(self._form.values(time), time)
            rates = [float(rate(point, time)[0]) for point, rate, _ in self._points]
        loads, given, areas, rest = np.split(self._team.sum(own), count * np.arange(1, 4))
        if self._steady is not None:
            loads += self._steady.ravel()
        for rate, (_, _, unit) in zip(rates, self._points, strict=True):
            loads += rate * unit
        self.signed |= bool(rest[-1] < 0 or min(rates, default=0.0) < 0)
        return Gains(loads, rest[:-1], given / np.where(areas > 0, areas, 1.0))

    def _own_part(self, values: Values, time: float) -> Real:
        """Return this rank's loads, given densities times areas, areas, inflows and least value."""
        form, count = self._form, self._form.grid.size
        loads, given, areas = np.zeros((3, count))
        inflows, lowest = np.zeros(self._accounts), 0.0
        if values.source is not None and self._steady is None:
            loads += form.summed(form.weights * values.source)
            lowest = float(np.min(values.source * (form.weights > 0), initial=0.0))
        for (j, side), area in form.areas.items() if values.supplied else ():
            nodes = form.index[face(j, side)].ravel()
            supplied = form.on_end(values.supplied.get((j, side), np.zeros(())), j, side) * area
            lowest = min(lowest, float(supplied.min(initial=0.0)))
            if issubclass(form.grid.domain.axes[j].ends[side], Absorbing):
                given += np.bincount(nodes, supplied.ravel(), count)
                areas += np.bincount(nodes, area.ravel(), count)
                speeds = form.on_end(values.velocity.get(j, np.zeros(())), j, side)
                supplied = supplied * np.maximum(-speeds if side else speeds, 0.0)
            loads += np.bincount(nodes, supplied.ravel(), count)
            inflows[2 * j + side] += supplied.sum()
        if self._cut:
            terms = self._cut.at(time)
            loads, inflows = loads + terms.loads, inflows + terms.inflows
            lowest = min(lowest, terms.lowest)
        return np.concatenate([loads, given, areas, inflows, [lowest]])
