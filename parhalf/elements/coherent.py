"""Coherent sets: the leading singular functions of transport, between spaces with weights.

A function f of the start becomes g = P(rho f) / P(rho) at the end, and the backward equation is
that map's adjoint (Froyland, 2013). Arnoldi's method runs on their product.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from parhalf.adapt.retry import until_accurate
from parhalf.arrays import Real
from parhalf.elements.arnoldi import Arnoldi
from parhalf.elements.estimates import SAFETY
from parhalf.elements.evolution import Evolution
from parhalf.elements.indicators import Indicators
from parhalf.elements.layout import Layout
from parhalf.elements.lines import is_rough
from parhalf.elements.loads import Integrand
from parhalf.elements.mesh import Grid
from parhalf.elements.refinement import Refinement, Work
from parhalf.elements.snapshot import Outputs
from parhalf.elements.span import SpanEvolution
from parhalf.elements.state import Needs
from parhalf.errors import InputError
from parhalf.outputs.estimated import Estimated, worst_estimate
from parhalf.outputs.mixing import CoherentEnd, CoherentStart, SingularValue
from parhalf.outputs.request import Request
from parhalf.outputs.spectrum import phase_weight
from parhalf.parallel.team import Team
from parhalf.problem.problem import Problem

_SPARE = 2  # Functions besides those that are wanted, with which the last may have mixed.
_ALIKE = 1e-2  # Of the singular values' range: a gap within which two functions may mix.
_SHOWN = 1e-3  # Of the density's peak: the level below which a function is left out.
_LEAST = 1e-6  # A singular value whose square is lost in round-off.
_FAINT = 1e-6  # Of the start's peak: a level that the mesh's ripples may reach.
_HOPEFUL = 2.5  # The first tolerance over the accuracy.
_COARSE = 50.0  # Of the steps' tolerance: an element's error that is sure to have it cut.


@dataclass(frozen=True)
class Singular:
    """`functions` are [start or end, node, mode], and `densities` are [start or end, node].

    `uncertainty` is the relative error that no gap between degrees would show, and `roughness` the
    largest error that an element shows.
    """

    values: Real
    functions: Real
    densities: Real
    uncertainty: float
    roughness: float


class CoherentEvolution(SpanEvolution):
    @property
    def end(self) -> float:
        return self.problem.end

    def singular(self, count: int) -> tuple[Singular, Needs]:
        """Return that many singular values and a few more, with their functions."""
        state, size, indicators = self.projected(False), self.grid.size, self._indicators()
        if state.signed:
            raise InputError("output.coherent_sets: the start is its weight. Keep that positive.")
        _require_no_faint_peak(self.grid, self.problem)
        first = state.density.reshape(-1, 1).clip(0) / state.mass
        start = self.first_columns("functions", count + 1, envelope=False)
        propagator, weights = self.propagator(), self.weights * first[:, 0]
        probes = self.padded(first * np.c_[np.ones(size), start[:, 1:].sum(axis=1)])
        last = propagator.fit(probes, self.density_gap)[:size, :1]
        if self._open.any():  # It may come nearer to an end on the way.
            propagator(probes[:, :1], observe=self.watcher(indicators, probes[:, :1], False))
        # Where the density is no more than its ripples, a quotient has no meaning.
        floor = max(1e-4 * self.tolerance * last.max(), -10 * last.min())
        inverse = last / (last**2 + floor**2)

        def there_and_back(functions: Real) -> Real:
            """The second half of each image, which has no weight, is the function at the end."""
            ends = inverse * propagator(self.padded(first * functions[:size]))[:size]
            return np.r_[propagator(self.padded(ends), transposed=True)[:size], ends]

        def functions_of(mixtures: Real, values: Real) -> Real:
            images = (search.images @ mixtures).reshape(2, size, -1)
            return images / np.array([values**2, values])[:, None]

        def observed(indicators: Indicators, functions: Real) -> Needs:
            densities = np.array([first, last]) * functions[..., :count]
            shown = np.hstack([*densities[rough:]]).T
            indicators.observe(np.zeros(len(shown)), shown, True, self._level)
            return self._needs(indicators)

        def error() -> float:
            """A mesh that the functions show to be far too coarse needs only rough ones."""
            values, mixtures = _singular(search)
            errors = observed(
                self._indicators(), functions_of(mixtures[:, :count], values[:count])
            ).errors
            worst, found = max(each.max() for each in errors), _error(search, count)
            return 0.0 if may_refine and worst > max(found, _COARSE * self.tolerance) else found

        may_refine = self.grid.degree == self._layout.degrees[0]
        rough = is_rough(self.problem.initial.summands, self.problem.start)
        start, weights = np.r_[start, 0 * start], np.r_[weights, 0 * weights]
        start[:, 0] = np.r_[np.ones(size), np.zeros(size)]
        search = Arnoldi(there_and_back, weights, start[:, 1:], self.notes, "singular")
        search.add_known(start[:, 0], np.ones(2 * size))  # A constant stays as it is.
        search.until(error, 20 * self.tolerance)
        values, mixtures = self.notes.agreed(_singular(search))
        values, mixtures = values[: count + _SPARE], mixtures[:, : count + _SPARE]
        if len(values) < count or values[count - 1] < _LEAST:
            raise InputError(
                f"output.coherent_sets: only {np.sum(values >= _LEAST)} singular values are above "
                f"{_LEAST:g}. Ask for no more, or end sooner."
            )
        functions = functions_of(mixtures, values)
        ramp = phase_weight(self.grid.domain, self.grid.points)
        functions *= np.where((weights[:size] * ramp.ravel()) @ functions[0] < 0, -1, 1)
        self.earlier["functions"] = self.grid, functions[0]
        unsure = state.uncertainty + _error(search, count) + propagator.error
        needs = observed(indicators, functions)
        worst, densities = max(each.max() for each in needs.errors), np.c_[first, last].T
        return Singular(values, functions, densities, min(unsure, 1.0), float(worst)), needs


def _require_no_faint_peak(grid: Grid, problem: Problem) -> None:
    """Refuse a start with a peak that could be a coherent set, but lies among the ripples."""
    starts = [Integrand(field, problem.start) for field in problem.initial.summands]

    def start_at(points: Sequence[Real]) -> Real:
        return sum((one.at(tuple(points)) for one in starts), np.zeros(()))

    lines = [line.points for line in grid.lines]
    values = np.broadcast_to(start_at(np.ix_(*lines)), grid.shape)
    faint = (values > 1e-30 * values.max()) & (values < _FAINT * values.max())
    peaks = np.nonzero(faint & (values == scipy.ndimage.maximum_filter(values, 3)))
    highest = np.unravel_index(values.argmax(), grid.shape)
    ways = [
        np.linspace(line[own], line[top], 64, axis=1)
        for line, own, top in zip(lines, peaks, highest, strict=True)
    ]
    # The nodes also show peaks along an oblique ridge, but no valley.
    if peaks[0].size and (start_at(ways).min(axis=1) < 1e-2 * values[peaks]).any():
        raise InputError(
            f"output.coherent_sets: the start has a separate peak below {_FAINT:g} of its highest, "
            "which is too faint to weigh. Drop that peak, or raise it."
        )


def _singular(search: Arnoldi) -> tuple[Real, Real]:
    projected = search.coordinates(search.images)
    squares, mixtures = np.linalg.eigh((projected + projected.T) / 2)
    return np.sqrt(squares[::-1].clip(1e-300)), mixtures[:, ::-1]


def _error(search: Arnoldi, count: int) -> float:
    """Return the worst function's, as its residual over the gap to those that it is not like."""
    values, mixtures = _singular(search)
    if len(values) <= count:
        return math.inf
    gaps = np.abs(values[:count, None] ** 2 - np.append(values, 0.0) ** 2)
    gaps[:, :-1][_alike(values, values, count)] = math.inf
    residuals = search.residuals(mixtures[:, :count]) - 1e-14
    return float((residuals.clip(0) / gaps.min(axis=1)).max())


def _alike(values: Real, others: Real, count: int) -> Real:
    """Return, for each of the first values, which of the others are nearest or nearly so."""
    gaps = np.abs(values[:count, None] - others)
    reach = _ALIKE * np.minimum(values[0] - values[: count + 1][-1], values[:count])
    return np.asarray(gaps <= (gaps.min(axis=1) + reach)[:, None])


def coherent_sets_of(
    layout: Layout, request: Request, accuracy: float, team: Team, memory: float
) -> Outputs:
    """Return the singular values and their functions. Collective."""
    wanted, levels = request.of(CoherentStart)[0], []
    refinement = Refinement(layout.for_tails(), min(_HOPEFUL * accuracy, 1e-2), team, memory, None)
    refinement.slack = 1.0
    refinement.require_factors("output.coherent_sets")

    def run(evolution: Evolution) -> tuple[Singular, Needs]:
        assert isinstance(evolution, CoherentEvolution)
        return evolution.singular(wanted.count)

    def attempt() -> Outputs:
        work = Work(("coherent sets",), run, CoherentEvolution)
        lower = refinement.refined(work, nested=False, factorised=True)
        higher = refinement.checked(work)
        both = lower, replace(higher, uncertainty=higher.uncertainty + refinement.missed_at_cusps)
        grids = [*map(refinement.mesh.grid, refinement.degrees)]
        levels.append(float((both[1].densities.min(1) / both[1].densities.max(1)).min()))
        return team.on_root(lambda: _outputs(grids, both, wanted, request))

    def refine(excess: float, stalled: bool) -> bool:
        deeper = levels[-1] < 0.1 and refinement.deepen(max(levels[-1], 0.1 * _SHOWN))
        return deeper or refinement.tighten(excess, stalled, factorised=True)

    try:
        return until_accurate(
            attempt, lambda found: worst_estimate(found.values()), accuracy, refine, []
        )
    finally:
        refinement.release()


def _outputs(
    grids: list[Grid], both: tuple[Singular, Singular], wanted: CoherentStart, request: Request
) -> Outputs:
    (coarse, fine), count = both, wanted.count
    values, points = fine.values[:count].copy(), np.ix_(*wanted.plane.lines(request.points))
    errors = SAFETY * np.abs(values - coarse.values[:count]) + fine.uncertainty * values
    values[0], errors[0] = 1.0, 0.0
    found = {SingularValue.name: Estimated(values, errors, np.ones(()))}

    def sampled(grid: Grid, columns: Real, places: tuple[Real, ...]) -> Real:
        return np.array([grid.sampled(x.reshape(grid.shape), places).ravel() for x in columns.T])

    # Each function is compared with the nearest mixture of the lower degree's that are like it.
    nodes = tuple(line.points for line in grids[1].lines)
    weighted = grids[1].masses.ravel() * fine.densities[0] * fine.functions[0].T[:count]
    mixtures = weighted @ sampled(grids[0], coarse.functions[0], nodes).T
    mixtures *= _alike(fine.values, coarse.values, count)
    # That gap is the lower degree's error. The elements show how much less the higher's is.
    factor = SAFETY * np.clip(SAFETY * fine.roughness / (coarse.roughness or 1e-300), 0.3, 1.0)
    for side, kind in enumerate((CoherentStart, CoherentEnd)):
        density = sampled(grids[1], fine.densities[side, :, None], points)[0]
        shown = density > _SHOWN * fine.densities[side].max()
        functions = sampled(grids[1], fine.functions[side, :, :count], points)
        gaps = functions - mixtures @ sampled(grids[0], coarse.functions[side], points)
        scale = np.abs(functions[:, shown]).max(initial=0.0)
        error = factor * np.abs(gaps[:, shown]).max(initial=0.0) + fine.uncertainty * scale
        found[kind.name] = Estimated(np.where(shown, functions, np.nan), error, scale)
    return found
