"""What is settled before any solve: the degree, the first mesh, and the size that fits.

It also refuses a problem that has no solution. No MPI is needed.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from parhalf.arrays import Real
from parhalf.elements import drift, extent, far_field, transience, walls
from parhalf.elements.lines import lines_of
from parhalf.elements.loads import Integrand
from parhalf.elements.mesh import Grid, Mesh
from parhalf.elements.partition import extended, first_mesh
from parhalf.elements.sets.form import flux_on
from parhalf.elements.zeros import inner_cusps, require_no_divide
from parhalf.errors import InputError
from parhalf.evaluation.coefficients import Coefficients
from parhalf.evaluation.sets import Membership
from parhalf.problem.ends import Periodic, Permeable, Pole, Wall
from parhalf.problem.features import feature_points, poles
from parhalf.problem.fields import Analytic
from parhalf.problem.problem import Problem
from parhalf.problem.settings import Solver
from parhalf.problem.terms.decay import Decay
from parhalf.problem.terms.diffusion import Diffusion, Noise
from parhalf.problem.terms.source import Source
from parhalf.sampling.envelope import require_periodic, scattered
from parhalf.sampling.timeline import Timeline

LOWER = 2  # The degrees by which the companion is below the answer.
_TIMES = 7  # At which unsteady coefficients are looked at.
_PROBES = 512
_TANGENT = 1e-9  # A speed through a wall, over the largest along that axis, that is round-off.
_BOTH_SIDES = 4.0  # The error at a cusp inside the box, over that at one on an end.
_POLE = 1e-3  # Of an axis: the widest element that holds a pole.


@dataclass(frozen=True)
class Layout:
    """`times` are those at which the coefficients are looked at. The mesh `adapts`, or is fixed.

    The unknown is the density, or else its `half_density`. It goes as a negative power toward the
    walls in `poles`, each of which is (axis, end) with the least such power along that wall.
    `wells` (axis, well) are those that mass seldom leaves. Those and tails raise the `degree` from
    its `first_degree`. `cusps` and `degenerate` are as in `walls`. An output such as a
    variance `feels_ripples` that are too faint to matter to the density. In a limit, mass that
    drifts off for ever lasts for the `time_after_escape`.
    """

    coefficients: Coefficients
    times: tuple[float, ...]
    mesh: Mesh
    degree: int
    first_degree: int
    adapts: bool
    half_density: bool
    poles: Mapping[tuple[int, int], float]
    wells: Real
    cusps: tuple[walls.Cusp, ...]
    degenerate: Mapping[tuple[int, int], walls.DegenerateEnd]
    feels_ripples: bool = False
    time_after_escape: float = 0.0

    @property
    def degrees(self) -> tuple[int, int]:
        """The degree of the estimate's companion, and that of the answer."""
        return self.degree - LOWER, self.degree

    @property
    def changing_ends(self) -> list[tuple[int, int]]:
        """Those whose condition varies in time. Their layers may not last to be seen."""
        problem = self.coefficients.problem
        return [
            (j, side)
            for (j, side), condition in problem.conditions.items()
            if j < problem.domain.dim and not all(f.steady for f in condition.fields.values())
        ]

    def extended(self, mesh: Mesh, axis: int, side: int, width: float = 0.0) -> Mesh | None:
        """Return a mesh with an open end moved out, or None if the equation has no sense there."""
        try:
            _require_parabolic(self, mesh.extended(axis, side, width))
        except InputError:
            return None
        return extended(mesh, self.coefficients.problem, self.times, axis, side, width)

    def for_tails(self) -> Layout:
        """Return the layout with a degree that takes fewer nodes for the many e-folds of a tail."""
        return replace(self, degree=max(self.degree, 12)) if self.mesh.domain.dim == 2 else self

    def missed_at_cusps(self, mesh: Mesh) -> float:
        """Return the share of the mass that its `cusps` may put in the wrong place."""
        missed = 0.0
        for j, place, power, plane in self.cusps:
            width = mesh.width_at(j, place) if plane else np.diff(mesh.edges[j]).max()
            if width:
                sides = 1 if place in (0, mesh.domain.lengths[j]) else _BOTH_SIDES
                missed += sides * (width / (self.degree**2 * mesh.domain.lengths[j])) ** power
        return missed

    def factor_entries(self, mesh: Mesh) -> float:
        """Return about those of the LU factors, for nested dissection."""
        shape = mesh.shape(self.degree)
        nodes, separator = math.prod(shape), math.prod(shape) / max(shape)
        return nodes * (2 * self.degree + (110.0 if len(shape) > 1 else 0.0)) + 12 * separator**2

    def factor_seconds(self, mesh: Mesh) -> float:
        shape = mesh.shape(self.degree)
        return 3e-8 * self.factor_entries(mesh) + 6e-10 * (math.prod(shape) / max(shape)) ** 3

    def memory(self, mesh: Mesh, ranks: int, factorised: bool) -> float:
        """Return the bytes that all ranks need, at both degrees."""
        nodes = math.prod(mesh.shape(self.degree))
        diffusion = self.coefficients.problem.term(Diffusion)
        vectors = 8.0 * nodes * (40 + 20 * mesh.domain.dim + ranks * (130 if factorised else 30))
        coupled = (
            bool(diffusion and not diffusion.constants) * mesh.domain.dim * (mesh.domain.dim - 1)
        )
        row = mesh.domain.dim * (self.degree + 1) + coupled * (self.degree + 1) ** 2 / 2
        if mesh.cut_out:  # An element that an edge crosses couples all its nodes.
            row += 4 * (self.degree + 1) ** mesh.domain.dim / min(mesh.shape(1))
        factors = (48 if coupled else 24) * self.factor_entries(mesh)  # With MUMPS's work space.
        return vectors + factorised * (100.0 * nodes * row + factors)


def layout_for(
    problem: Problem, solver: Solver, spectrum: bool = False, half_density: bool = False
) -> Layout:
    """Return a problem's layout, or refuse it. `spectrum` says that its eigenvalues are wanted."""
    domain, goal = problem.domain, solver.accuracy or solver.tolerance or solver.tail
    times = _times_for(problem)
    degree = _degree(domain.dim, goal or 0.0, problem.steady)
    if domain.dim == 2 and not problem.steady and (spectrum or math.isinf(problem.end)):
        degree = 12  # A period's map mostly needs no factors either.
    counts = [4 if domain.dim < 3 else 2] * domain.dim
    sources = problem.point_sources
    if (problem.cut_out or sources) and domain.dim == 3:  # They need many elements, and factors.
        degree, counts = (degree - 2, counts) if sources else (degree - 1, [3] * 3)
    if domain.dim == 1 and problem.initial.point and problem.steady:
        counts = [8]  # On a line a further pass costs far more than further nodes.
    if most := solver.max_modes if goal else solver.modes:
        nodes = np.broadcast_to(most, domain.dim) - 1
        degree = int(
            np.clip(nodes.min() // (2 if len(most) < domain.dim else 1), LOWER + 1, degree)
        )
        fitting = np.maximum(nodes // degree, 1) if goal else np.maximum(-(-nodes // degree), 1)
        counts = np.minimum(counts, fitting).tolist() if goal else fitting.tolist()
    for j in domain.having(Pole):
        counts[j] = max(counts[j], 2)
    coefficients, midway = Coefficients(problem), times[len(times) // 2]
    _require_well_posed(coefficients, times)
    if spectrum or math.isinf(problem.end):
        require_no_divide(coefficients, times)
    mesh = first_mesh(problem, times, counts)
    powers = walls.poles_at_walls(coefficients, times)
    narrowest = {end: _POLE * domain.lengths[end[0]] for end in powers}
    cusps = (*walls.cusps_at_exits(coefficients, midway), *inner_cusps(coefficients, midway))
    degenerate = walls.degenerate_ends(coefficients, midway)
    if spectrum or math.isinf(problem.end):
        _require_a_return(problem, degenerate)
        for (j, side), end in degenerate.items():
            if walls.LINEAR < end.power < 1 and domain.dim == 1:
                narrowest[j, side] = (goal or 1.0) ** (1 / end.power) * domain.lengths[j]
    if problem.steady and domain.dim < 3:  # Otherwise small elements would shorten explicit steps.
        narrowest = walls.layers(coefficients) | narrowest
    if goal and not solver.max_modes:
        for (j, side), width in narrowest.items():
            mesh = mesh.closing_in(j, side * domain.lengths[j], width)
        for j, place, power, plane in cusps:
            share = goal * (1e-3 if domain.dim == 1 else 0.05)  # On a line more nodes cost little.
            spacing = share ** (1 / max(power, 0.01)) * domain.lengths[j]
            mesh = mesh.closing_in(j, place, degree**2 * spacing) if plane else mesh
    layout = Layout(
        coefficients,
        times,
        mesh,
        degree,
        degree,
        bool(goal),
        half_density,
        powers,
        np.zeros((domain.dim, 0)),
        cusps,
        degenerate,
    )
    _require_parabolic(layout, layout.mesh)  # It has found the narrow features.
    layout = _with_point_sources(layout, graded=bool(goal and not solver.max_modes))
    if goal and not solver.max_modes:
        if domain.open_ends.any():
            far = (
                extent.start_and_source(problem, times, 1e-3 * goal),
                extent.refuges(problem, times),
            )
            layout = replace(layout, mesh=reaching(layout, np.hstack(far)))
        if problem.steady and problem.term(Diffusion) and (spectrum or drift.lasts(coefficients)):
            layout = _with_wells(layout, spectrum)
        elif problem.period and (spectrum or math.isinf(problem.end)) and domain.open_ends.any():
            wells = drift.far_wells(coefficients, drift.zeros_of(coefficients), spectrum)
            layout = replace(layout, mesh=reaching(layout, wells))
    _require_mass(layout)
    if any(one.edge.fields for one in problem.cut_out) and (cut := Grid(layout.mesh, 3).cut):
        for time in times:
            flux_on(cut, cut.edge, cut.accounts, coefficients, time)
    return layout


def _times_for(problem: Problem) -> tuple[float, ...]:
    """Return those at which the coefficients are looked at. One lies in any burst of diffusion."""
    start, end, diffusion = problem.start, problem.finite.end, problem.term(Diffusion)
    span = 0.0 if problem.steady else end - start
    times = (start + span * np.append([1e-9, 1 - 1e-9], scattered(_TIMES - 2, [1.0]))).tolist()
    for field in diffusion.fields if diffusion and span else ():
        if isinstance(field, Analytic) and not field.steady:
            times += Timeline(field, start, end).extremes_besides(times, problem.breaks.times)
    return tuple(sorted(set(times)))


def _with_point_sources(layout: Layout, graded: bool) -> Layout:
    """Return the layout with a mesh that holds them. In a plane it may be `graded` toward each."""
    for point in layout.coefficients.problem.point_sources:
        mesh = reaching(layout, np.c_[list(point)])
        if not all(own[0] <= x <= own[-1] for own, x in zip(mesh.edges, point, strict=True)):
            raise InputError(
                f"flow.source or flow.reset: the equation has no sense on the way from the box to "
                f"{layout.coefficients.place(np.array(point))}. Move that point."
            )
        layout = replace(layout, mesh=mesh.toward(point) if graded and len(point) > 1 else mesh)
    return layout


def _require_a_return(
    problem: Problem, degenerate: Mapping[tuple[int, int], walls.DegenerateEnd]
) -> None:
    """Refuse a limit with exits, if some paths approach an end for ever and take none of them."""
    for (j, side), end in degenerate.items():
        stays = end.power < 1e-4 and math.isfinite(end.continuum) and not problem.term(Decay)
        if stays and problem.loses_mass and math.isinf(problem.end) and problem.domain.dim == 1:
            raise InputError(
                f"time.end = inf: the noise vanishes so fast at {problem.domain.names[j]}'s "
                f"{('low', 'high')[side]} end that some paths approach it for ever, which no mesh "
                "can follow. Use the logarithm of the distance from there, with an open end."
            )


def pole_warning(layout: Layout) -> str:
    """Return a warning if a coefficient has a pole inside the box."""
    problem = layout.coefficients.problem
    for field in (field for field in problem.coefficients if isinstance(field, Analytic)):
        found = poles(field, layout.times[0], layout.times[-1])
        if (found := found[:, Membership(problem.cut_out).outside(found)]).size:
            return (
                f"{field.key}: it has no bound near {layout.coefficients.place(found[:, 0])}. If "
                "the density comes there, the run will converge slowly or not at all. Cap it with "
                "min and max, or choose axes that have the pole on an end."
            )
    return ""


def has_a_root(problem: Problem) -> bool:
    """Return whether the start is the square of one half-density."""
    if len(problem.initial.fields) != 1:
        return False
    grid = Grid(first_mesh(problem, (problem.start,), [2] * problem.domain.dim), LOWER + 1)
    return not Integrand(problem.initial.summands[0], problem.start).loads(grid, 1e-3).signed


def _degree(dim: int, goal: float, steady: bool) -> int:
    """A high degree takes fewer nodes for many digits, but each costs more as the axes add up."""
    if dim == 1:
        return 12 if goal > 1e-8 or not goal else 16
    tight = goal < (3e-5 if dim == 2 else 3e-4)
    if dim == 2 and tight and not steady:  # No factors are needed.
        return 12
    return 8 + 2 * tight if dim < 4 else 6


def _require_parabolic(layout: Layout, mesh: Mesh) -> None:
    points = np.ix_(*(line.inner_nodes.ravel() for line in Grid(mesh, 3).lines))
    for time in layout.times:
        layout.coefficients.require_parabolic(points, time)


def reaching(layout: Layout, points: Real) -> Mesh:
    """Return the mesh with its open ends moved out past some points."""
    mesh, domain = layout.mesh, layout.mesh.domain
    places = points / np.c_[list(domain.lengths)]
    for j, side in np.argwhere(domain.open_ends):
        beyond = (places[j] - 1 if side else -places[j]).max(initial=0.0)
        while mesh.reach(j, side) < beyond and (longer := layout.extended(mesh, j, side)):
            mesh = longer
    return mesh


def _with_wells(layout: Layout, spectrum: bool) -> Layout:
    """Return the layout with a mesh that holds the wells, and resolves the deep ones."""
    coefficients = layout.coefficients
    zeros = drift.zeros_of(coefficients)
    far = np.hstack(
        [drift.far_wells(coefficients, zeros, spectrum), far_field.slower_tails(coefficients)]
    )
    problem = coefficients.problem
    if math.isinf(problem.end) and problem.domain.open_ends.any():
        transience.require_tame_noise(coefficients)
        cut = Grid(layout.mesh, 3).cut  # A set may shut the start in.
        if not (problem.loses_mass and cut and len(np.unique(cut.compartments)) > 2):
            layout = replace(layout, time_after_escape=transience.time_after_escape(coefficients))
    layout = replace(layout, mesh=reaching(layout, far))
    centres, deviations = drift.deep_wells(coefficients, zeros)
    held = np.all(
        [(e[0] < x) & (x < e[-1]) for e, x in zip(layout.mesh.edges, centres, strict=True)], axis=0
    )
    centres, deviations = centres[:, held], deviations[:, held]
    mesh = reaching(layout, np.hstack([centres - 5 * deviations, centres + 5 * deviations]))
    layout = replace(layout, mesh=mesh.about(centres, 4 * deviations), wells=centres)
    return layout.for_tails() if centres.size else layout


def _require_well_posed(coefficients: Coefficients, times: tuple[float, ...]) -> None:
    problem, domain = coefficients.problem, coefficients.domain
    diffusion, points = problem.term(Diffusion), scattered(_PROBES, domain.lengths)
    fields = diffusion.fields if diffusion else ()
    for field in fields:
        if isinstance(field, Analytic):
            points = np.hstack([points, feature_points(field, times[0], times[-1])])
    points = points.clip(
        1e-9 * np.c_[list(domain.lengths)], (1 - 1e-9) * np.c_[list(domain.lengths)]
    )
    for time in times:
        coefficients.require_parabolic(list(points), time)
        _require_tangent(coefficients, points, time)
    if not isinstance(diffusion, Noise):
        return
    for field in fields:
        if isinstance(field, Analytic) and domain.having(Periodic):
            require_periodic(field, times[0], float(np.abs(field(list(points), times[0])).max()))
        if any(each.singularities().jumps.any() for each in lines_of(field, times).values()):
            raise InputError(
                f"{field.key}: it jumps, so the density would jump too. Smooth it, or give the "
                "equation by its diffusivity, which may jump."
            )


def _require_tangent(coefficients: Coefficients, points: Real, time: float) -> None:
    """Refuse a flow into a wall along an axis that does not diffuse: mass would pile up on it."""
    problem, diffusion = coefficients.problem, coefficients.problem.term(Diffusion)
    for j, axis in enumerate(problem.domain.axes):
        field = problem.velocity[j]
        if (diffusion and diffusion.acts_along(j)) or not isinstance(field, Analytic):
            continue
        for side in (
            side
            for side, kind in enumerate(axis.ends)
            if kind is Wall or issubclass(kind, Permeable)
        ):
            there = [*points[:j], np.array(side * axis.length), *points[j + 1 :]]
            speed = float((field(there, time) * (1 if side else -1)).max())
            if speed > _TANGENT * np.abs(field(list(points), time)).max():
                raise InputError(
                    f"{field.key}: it crosses the wall {axis.place(side * axis.length, 9)} with a "
                    f"speed of up to {speed:.3g}, and nothing diffuses along {axis.name}. Make it "
                    'vanish there, or make that end "outflow" or "open".'
                )


def _require_mass(layout: Layout) -> None:
    """Refuse a density that is always zero, or one that gains mass for ever."""
    problem, source = layout.coefficients.problem, layout.coefficients.problem.term(Source)
    grid = Grid(layout.mesh, LOWER + 1)
    if source and math.isinf(problem.end) and not problem.loses_mass:
        loads = Integrand(source.rate, problem.start).loads(grid, 1e-9)
        if abs(loads.values.sum()) > 1e-6 * loads.size:
            raise InputError(
                f"{source.rate.key}: nothing removes the mass that it adds, so there is no limit. "
                "Give a decay, or a finite time and a start. For a steady plume, make the end "
                "downstream absorbing, well past the part that you want."
            )
    starts = [Integrand(field, problem.start) for field in problem.initial.summands]
    probes = tuple(scattered(_PROBES, problem.domain.lengths))
    if starts and not (
        problem.gains_mass or any(f.at(probes).any() or f.loads(grid, 0.1).size for f in starts)
    ):
        raise InputError(
            f"{starts[0].field.key}: it is zero everywhere. Give a density with some mass."
        )
