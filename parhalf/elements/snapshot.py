"""A density at two degrees, and the outputs with their errors that it gives. For one process."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from parhalf.arrays import Real
from parhalf.elements import estimates
from parhalf.elements.bound import amplified
from parhalf.elements.drift import has_a_potential
from parhalf.elements.ends import at_corners, at_point_sources, at_poles, poles_of, with_limits
from parhalf.elements.far_field import time_beyond
from parhalf.elements.fast_zones import error_from_fast_zones
from parhalf.elements.gradients import current_of, scalar_outputs
from parhalf.elements.layout import Layout
from parhalf.elements.mesh import Grid, Mesh
from parhalf.elements.outputs import outputs_of
from parhalf.elements.refinement import SLACK, Refinement
from parhalf.elements.state import State
from parhalf.elements.tails import Tails
from parhalf.evaluation.sets import Membership
from parhalf.outputs.checks import bound_on, checked
from parhalf.outputs.estimated import Estimated
from parhalf.outputs.fields import NODAL_PLANE, Current, Slice, Values
from parhalf.outputs.integrals import BY_SET
from parhalf.outputs.mixing import Dissipation
from parhalf.outputs.request import Request
from parhalf.problem.terms.decay import Decay

Outputs = dict[str, Estimated]
_ROUND_OFF = 1e-13  # Of the peak.
_NOISE = 0.1  # A gap between the degrees' masses, over the mass, from which that has no digits.
_DEEP = 1e-2  # A depth that is worth resolving.


@dataclass(frozen=True)
class Snapshot:
    """The `states` at the lower and at the higher degree of a `layout`, on one mesh."""

    time: float
    layout: Layout
    mesh: Mesh
    states: tuple[State, State]

    @functools.cached_property
    def densities(self) -> list[tuple[Grid, Real]]:
        """The density at each degree, with the grid at whose nodes it is given."""
        kind, grids = Refinement.kind_for(self.layout), map(self.mesh.grid, self.layout.degrees)
        return [*map(kind.density_of, grids, self.states)]

    @property
    def phase(self) -> float:
        """The time at which a weight is taken. A periodic state has the start's phase."""
        problem = self.layout.coefficients.problem
        return min(self.time, problem.finite.end) if problem.period else self.time

    @functools.cached_property
    def tails(self) -> Tails:
        return Tails(self.densities)

    def pointwise(self, higher: bool = True) -> tuple[Grid, Real]:
        """Return one of the `densities`, with its limits at singular ends."""
        grid, density = self.densities[higher]
        if grid.cut:
            return grid, self.states[higher].density
        return grid, with_limits(grid, density, farther=not higher)

    def error_bound(self) -> float:
        """Return the bound on the L1 error, over the L1 norm at the start if that is not zero."""
        state, problem = self.states[1], self.layout.coefficients.problem
        span, size = self.time - problem.start, state.size + state.added
        if math.isinf(span) and (state.growth or state.added):
            return math.inf
        grid, density = self.densities[1]
        # A wall at an open end also keeps in what should have gone past it.
        beyond = state.uncertainty + self.tails.of_mass().sum()
        at_ends = 2 * np.abs(state.left[self.mesh.open_accounts]).sum() + 2 * beyond * size
        error = state.error + amplified(at_ends, state.growth, span)
        trivial = grid.integral(np.abs(density)) + amplified(size, state.growth, span)
        return float(min(error, trivial) / (state.size or size or 1.0))

    def measured(
        self, request: Request, tolerance: float, largest: Mapping[str, float]
    ) -> tuple[Outputs, dict[str, float]]:
        """Return the outputs, and the depths of those that a tail decides.

        `largest` holds the scales of the mass and of the outflux, which are those of the whole run.
        """
        problem, time, found = self.layout.coefficients.problem, self.time, []
        poles = self.layout.poles if time != problem.start else {}
        floor = self.states[1].floor if math.isfinite(time) else 0.0
        faint: dict[str, float] = {}  # The depths of fluxes, on which an open end has no bearing.
        for higher, state in zip((False, True), self.states, strict=True):
            (grid, density), pointwise = self.densities[higher], self.pointwise(higher)[1]
            outputs, depths = outputs_of(
                grid, density, pointwise, state.signed, self.phase, request, tolerance, poles, floor
            )
            for one in request.of(Current):
                outputs[one.name], depth = current_of(
                    grid, pointwise, self.layout.coefficients, self._driven, time, one, request
                )
                faint |= {one.name: depth} if depth < _DEEP else {}
            outputs |= scalar_outputs(grid, pointwise, self.layout.coefficients, time, request)
            found.append(outputs | estimates.accounts(problem, state, time, largest, outputs))
        lower, outputs = found
        outputs |= at_point_sources(outputs, problem, time, request)
        outputs |= at_corners(outputs, self.layout.coefficients, time)
        depths |= estimates.depths_of_sets(problem, outputs)
        for name, error in at_poles(grid, density, poles, self.phase, request).items():
            if name in outputs:
                outputs[name] = outputs[name].worse_by(error)
        if time != problem.start and (missed := self.layout.missed_at_cusps(self.mesh)):
            outputs = {name: one.worse_by(missed * one.scale) for name, one in outputs.items()}
        if (rough := self.states[1].roughness) > SLACK * tolerance:
            # Both degrees average out a ripple that the mesh gave up on.
            for name in (one.name for one in request.of(Dissipation)):
                outputs[name] = outputs[name].worse_by(rough * outputs[name].scale)
        beyond = self.beyond_the_mesh(outputs, request)
        norm = grid.integral(np.abs(density))
        safety = estimates.safety_for(self.layout, self.layout.degree)
        outputs = estimates.compared(
            self.mesh, lower, outputs, self.states, beyond, depths, norm, request, safety
        )
        if faded := self._faded_depth():
            for name in request.statistics:
                outputs[name], depths[name] = outputs[name].worse_by(outputs[name].scale), faded
        for name, error in self.errors_from_fast_zones(request).items():
            outputs[name] = outputs[name].worse_by(error * outputs[name].scale)
        outputs |= {one.name: self._at(one.points)[0] for one in request.of(Values)}
        for name in (one.name for one in request.of(Slice)):
            outputs[name], depth = self._on_a_plane(request.samples[name], floor)
            faint |= {name: depth} if 0 < depth < _DEEP else {}
        depths |= faint | estimates.depths_of_fluxes(state, outputs)
        return checked(outputs, problem.domain, request, self.phase, state.signed), depths

    def beyond_the_mesh(self, outputs: Outputs, request: Request) -> dict[str, Real]:
        """Return each output's relative error from what lies past each open [axis, end]."""
        coefficients, state = self.layout.coefficients, self.states[1]
        found = estimates.beyond_the_mesh(self.tails, outputs, self.phase, request)
        problem = coefficients.problem
        if math.isinf(self.time) and problem.initial.fields and 0 < state.residence < math.inf:
            lacking = time_beyond(coefficients, self.mesh) / state.residence
            found["residence_time"] = found["mass"] + lacking.clip(0, 1)
        for one in problem.cut_out if self.time != problem.start else ():
            name = BY_SET[0](one).name
            if one.edge.kind.absorbs and outputs[name].value == 0:  # The mesh ends short of it.
                share = outputs[name].scale / (outputs["mass"].scale or 1.0)
                found[name] = (self._at_open_ends / (share or 1.0)).clip(0, 1)
        return found

    @property
    def _at_open_ends(self) -> Real:
        """About the share of the mass that has got as far as each."""
        return np.asarray(self.mesh.domain.open_ends * self.states[1].at_boundary)

    def _faded_depth(self) -> float:
        """Return the share of the mass that is left, if it may all be an earlier error. Else 0.

        Both degrees' errors may have taken the same shape by then, with the same statistics.
        """
        state, (lower, higher) = self.states[1], (g.integral(x) for g, x in self.densities)
        if state.signed or not (higher and state.size) or abs(higher - lower) < _NOISE * higher:
            return 0.0
        return min(abs(higher) / state.size, _DEEP)

    def errors_from_fast_zones(self, request: Request) -> dict[str, float]:
        """Return the relative error that those leave in each output whose weight has no bound."""
        if not self.mesh.domain.open_ends.any():
            return {}
        names = [n for n, f in request.averages.items() if math.isinf(bound_on(f, self.phase))]
        names += [name for name in ("mean", "covariance") if name in request.statistics]
        return dict.fromkeys(names, self._from_fast_zones) if names else {}

    @functools.cached_property
    def _from_fast_zones(self) -> float:
        problem, (grid, density) = self.layout.coefficients.problem, self.densities[1]
        return error_from_fast_zones(problem, self.time, grid, density, self.states[1], self.tails)

    @functools.cached_property
    def _driven(self) -> bool:
        """Whether this is a steady limit in which a current must flow."""
        problem = self.layout.coefficients.problem
        if not (math.isinf(self.time) and problem.steady and self.states[1].density.any()):
            return False
        passes = problem.term(Decay) or self.states[1].outflux.any()
        return bool(passes or not has_a_potential(self.layout.coefficients))

    def _on_a_plane(self, points: Real, floor: float) -> tuple[Estimated, float]:
        """Return a slice against its own largest value, and that over the density's peak.

        Below the `floor`, the steps have not watched their error.
        """
        (whole, own, gap), domain = self._at(points), self.mesh.domain
        ends = np.argwhere(domain.absorbing_ends)
        absorbs = any(np.all(points[j] == side * domain.lengths[j]) for j, side in ends)
        if max(own, gap) <= _ROUND_OFF * whole.scale * absorbs:  # That, or no mass is left.
            return Estimated(0 * whole.value, np.zeros(()), np.zeros(())), 1.0
        if self.states[1].signed and own < 2 * gap + _ROUND_OFF * whole.scale:
            return replace(whole, scale=NODAL_PLANE * whole.scale), 1.0
        depth = float(own / whole.scale)
        return Estimated(whole.value, whole.error + own * (depth < floor), np.array(own)), depth

    def _at(self, points: Real) -> tuple[Estimated, float, float]:
        """Return the density at offsets (axis, point), against its peak.

        Its largest finite size there follows, and then its largest gap to the lower degree.
        """
        (coarse, lower), (grid, higher), state = (
            self.pointwise(False),
            self.pointwise(),
            self.states[1],
        )
        outside = Membership(self.mesh.cut_out).outside(points)
        values = np.where(outside, grid.at(higher, points), 0.0)
        gaps = np.abs(values - coarse.at(lower, points)) * outside
        peak = np.abs(higher.ravel() * grid.visible).max()
        if poles := poles_of(self.layout.coefficients.problem, self.time, len(points)):
            for pole, sign in poles:
                there = np.abs(points - np.c_[pole]).max(axis=0) <= 1e-9 * max(grid.domain.lengths)
                values[there], gaps[there] = sign * math.inf, 0.0
            peak = np.abs(values[np.isfinite(values)]).max(initial=0.0)
        gap = gaps.max(initial=0.0)
        error = (
            estimates.SAFETY * (gap + self.tails.of_mass().sum() * peak) + state.uncertainty * peak
        )
        own = np.abs(values[np.isfinite(values)]).max(initial=0.0)
        return Estimated(values if state.signed else values.clip(0), error, peak), own, gap
