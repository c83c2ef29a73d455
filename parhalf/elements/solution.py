"""A problem's outputs by elements, each with the gap to a lower degree as its estimate.

The lower degree goes first, and the mesh is refined until it suits that. If an estimate still
misses the goal, the tolerance falls and the solution starts again.
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parhalf.adapt.retry import until_accurate
from parhalf.arrays import Real
from parhalf.elements import estimates
from parhalf.elements.escape import limit_with_growth, partial_limit
from parhalf.elements.evolution import Evolution
from parhalf.elements.extent import start_and_source
from parhalf.elements.far_field import weighted_tails
from parhalf.elements.floquet import FloquetEvolution
from parhalf.elements.layout import Layout, reaching
from parhalf.elements.limit import is_closed
from parhalf.elements.lines import is_rough
from parhalf.elements.loads import Integrand, Weight
from parhalf.elements.mesh import Mesh
from parhalf.elements.modes import ModeSearch
from parhalf.elements.refinement import SPREADS, Refinement, Work
from parhalf.elements.remedies import MISSED, Miss
from parhalf.elements.series import Part, parts_of
from parhalf.elements.snapshot import Outputs, Snapshot
from parhalf.elements.spikes import notice_spikes
from parhalf.elements.state import Needs, State
from parhalf.elements.transience import require_finite_averages
from parhalf.errors import InputError
from parhalf.outputs.estimated import worst_estimate
from parhalf.outputs.fields import Current
from parhalf.outputs.integrals import BY_SET, Average
from parhalf.outputs.output import Output
from parhalf.outputs.request import Request
from parhalf.outputs.statistics import Covariance, Mean
from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.problem.domain import Domain
from parhalf.problem.schedule import Breaks
from parhalf.problem.settings import Solver
from parhalf.problem.terms.diffusion import Diffusion

_LOOSEST = 1e-2  # A tolerance, and that of the survey.
_HOPEFUL = 3.0  # The first tolerance over the goal, where a mesh is dear. It mostly suffices.
_SURVEYED = 32  # Frames.
_SERIES = {1: 4, 2: 64}  # By dimension: the times from which one solve for all is the cheaper.
_SERIES_NUMBERS = 1 << 21  # The most times in one series, times the nodes of its first mesh.
_SERIES_ATTEMPTS = 3
_ESCAPES = (
    "some of the mass goes off for ever along an open axis, so statistics and averages have no "
    "limit. Drop them for what is absorbed, or give a finite time."
)


class ElementSolution:
    """Every method is collective. It is quickest for rising times, since it keeps the `last`.

    `largest` holds the scales of the mass and of the outflux, which are those of the whole run.
    """

    def __init__(
        self, layout: Layout, solver: Solver, breaks: Breaks, team: Team, memory: float
    ) -> None:
        self.problem, self.solver, self._breaks = layout.coefficients.problem, solver, breaks
        self.layout, self._team, self._memory = layout, team, memory
        goal = solver.accuracy or solver.tail or (solver.tolerance or 0.0) / 10
        most = solver.max_modes and tuple(
            np.broadcast_to(solver.max_modes, self.problem.domain.dim)
        )
        goal *= 1 if self.problem.steady and self.problem.domain.dim < 3 else _HOPEFUL
        self._first_tolerance = min(goal, _LOOSEST) or 50 * solver.time_error()
        self.refinement = Refinement(layout, self._first_tolerance, team, memory, most)
        self.last: Snapshot | None = None
        self._of_sets = [kind(one).name for one in self.problem.cut_out for kind in BY_SET]
        self.largest = dict.fromkeys(["mass", "absorbed", "outflux", *self._of_sets], 0.0)
        self.first_meshes: dict[float, Mesh] = {}  # From the start to a time, by the survey.
        self._reached_for: tuple[tuple[Output, ...], bool] = (), False  # And if for the limit.
        self._tries_series = bool(
            solver.accuracy and self.problem.steady and not layout.half_density
        )

    @functools.cached_property
    def rough(self) -> bool:
        """Whether no mesh resolves the start."""
        initial = self.problem.initial
        with together(self._team.comm):
            return bool(initial.point) or is_rough(initial.summands, self.problem.start)

    def survey(self, request: Request) -> None:
        """Go roughly through the frames, for the scales and for a limit that does not exist."""
        times = [time for time in request.times if time != self.problem.start]
        limit = [time for time in times if math.isinf(time)]
        few = [*times[:: len(times) // _SURVEYED + 1], *times[-1:]]
        # A series finds the scales by itself, but only after any frame at the start.
        in_series = len(self.series_times(times)) == len(times) - len(limit)
        in_series &= len(times) == len(request.times) or bool(self.problem.initial.point)
        if (
            in_series
            or not (self.problem.absorbs or self.problem.gains_mass)
            or len(request.times) == 1
        ):
            few = limit
        if limit:
            self._require_finite_averages(request)
        # In three dimensions even a rough limit is long work, which the run's journal must keep.
        if not few or (few == limit and self.problem.domain.dim > 2):
            return
        solver = replace(self.solver, accuracy=_LOOSEST)
        team = Team(self._team.comm, self._team.poll)  # The run may have no folder yet.
        rough = ElementSolution(self.layout, solver, self._breaks, team, self._memory)
        rough.refinement.resolves_barriers = False
        for time in sorted(set(few)):
            rough.last = last = rough._reached([time], both=False)
            rough._require_a_limit(time, request)
            is_first = math.isfinite(time) and not self.first_meshes
            if is_first or (math.isinf(time) and not rough.refinement.unbounded):
                self.first_meshes[time] = last.mesh
            grid = last.mesh.grid(last.layout.degrees[0])
            grid, density = rough.refinement.kind.density_of(grid, last.states[0])
            state, dim = last.states[0], self.problem.domain.dim
            size = grid.integral(np.abs(density) if state.signed else density)
            sizes = {"mass": size, "outflux": np.abs(state.outflux[:dim]).max()}
            by_set = np.abs([state.left[dim:, 0], state.outflux[dim:, 0]]).T
            # So rough a mesh has no digits of what little reaches a set.
            common = by_set[:, :1] > _LOOSEST * max(size, state.size)
            sizes |= dict(
                zip(self._of_sets, (np.nan_to_num(by_set, posinf=0) * common).ravel(), strict=True)
            )
            if math.isinf(time):  # A steady flux may be far below such a mesh's ripples.
                sizes = {name: size for name, size in sizes.items() if "outflux" not in name}
            for name, size in sizes.items():
                self.largest[name] = max(self.largest[name], 0.9 * float(size))
        rough.refinement.release()
        self.refinement.wells = rough.refinement.wells

    def frame(self, time: float, request: Request) -> Outputs:
        """Return every output at a time, by its dataset's name."""
        refinement, accuracy = self.refinement, self.solver.accuracy or math.inf
        # Where no mass is lost, the mass alone does not depend on the wells' shares.
        shared_out = bool(request.marginals or request.averages or request.statistics)
        only_modes = request.eigenvalues and not shared_out and self.problem.keeps_mass
        refinement.resolves_barriers = not only_modes
        self._reach_for(request, time)
        self._notice_spikes(request, time)
        while True:
            if self.last is None or self.last.time != time:
                self.last = self._reached([time])
            self._require_a_limit(time, request)
            outputs, depths = self._measured(self.last, request)
            miss = Miss(refinement, self.last, request, outputs, depths, accuracy)
            if worst_estimate(outputs.values()) <= accuracy or not miss.remedied():
                return outputs
            self.last = None

    def series(self, times: Sequence[float], request: Request) -> list[Part]:
        """Return the outputs at the first of some times, if one solve meets the accuracy."""
        times = self.series_times(times)
        before, largest = (copy.copy(self.refinement), self.last), dict(self.largest)
        accuracy, parts, misses = self.solver.accuracy or 0.0, list[Part](), list[float]()

        def attempt() -> tuple[list[Part], dict[str, float]]:
            self.last = last = self._reached(times)
            scales, tolerance = dict(self.largest), self.refinement.tolerance
            return self._team.on_root(
                lambda: (parts_of(last, times, request, tolerance, scales), scales)
            )

        def error_of(found: tuple[list[Part], dict[str, float]]) -> float:
            parts[:] = found[0]
            finite = all(np.isfinite(part.outputs["mass"].value).all() for part in parts)
            return max(worst_estimate(p.outputs.values()) for p in parts) if finite else math.inf

        def refine(excess: float, stalled: bool) -> bool:
            # An output that a tail decides has remedies of its own, one frame at a time.
            missed = (p for p in parts if worst_estimate(p.outputs.values()) > accuracy)
            worthwhile = len(misses) < _SERIES_ATTEMPTS and not any(p.has_depths for p in missed)
            return worthwhile and self.tighten(excess, stalled)

        self._reach_for(request, times[0])
        self._notice_spikes(request, times[0])
        found = until_accurate(attempt, error_of, accuracy, refine, misses)
        if error_of(found) <= accuracy and self.last:
            states = [replace(state, passed=None) for state in self.last.states]
            self.last, self.largest = replace(self.last, states=(states[0], states[1])), found[1]
            return parts
        self.refinement.release()
        (self.refinement, self.last), self.largest, self._tries_series = before, largest, False
        self.survey(request)
        return []

    def tighten(self, excess: float, stalled: bool) -> bool:
        """Start again toward errors that many times less, and return whether there is any hope."""
        factorised = self.last is not None and math.isinf(self.last.time)
        if hopeful := self.refinement.tighten(excess, stalled, factorised):
            self.last = None
        return hopeful

    def accept(self, time: float, outputs: Outputs) -> None:
        """Take note of a frame that stands."""
        refinement = self.refinement
        # At the start an outflux into a set is mostly the mesh's own.
        begun = time != self.problem.start
        for name in outputs.keys() & self.largest.keys() - set(() if begun else self._of_sets):
            self.largest[name] = max(self.largest[name], float(outputs[name].scale))
        if time == self.problem.start:  # What it needed says little of a density that has spread.
            refinement.tolerance, refinement.depth = self._first_tolerance, 1.0
        if time == self.problem.start or refinement.limited == MISSED:
            refinement.limited = ""

    def integrals_at_start(self, request: Request) -> Outputs:
        """Return the mass, averages and moments, which a projection keeps however rough it is."""
        refinement = self.refinement

        def project(evolution: Evolution) -> tuple[State, Needs]:
            state = evolution.projected(False)
            state = replace(state, uncertainty=state.uncertainty + evolution.tolerance)
            return state, Needs([], [], np.zeros(0), refinement.wells)

        work = Work(("projected",), project)
        lower, higher = (refinement.done(degree, work)[0] for degree in refinement.degrees)
        snapshot = Snapshot(self.problem.start, refinement.layout, refinement.mesh, (lower, higher))
        integrals = request.keeping(lambda one: isinstance(one, Average | Mean | Covariance))
        return self._measured(snapshot, integrals)[0]

    def modes(self, request: Request) -> Outputs:
        """Return the slowest eigenvalues and their modes. The last snapshot may still go on."""
        self.refinement.release()
        own = copy.copy(self.refinement)
        own.mesh, own.depth, own.unbounded = self.layout.mesh, 1.0, False
        try:
            return ModeSearch(own, request).outputs(self.solver.accuracy or math.inf)
        finally:
            own.release()
            self.refinement.limited = own.limited

    def take_over(self, other: ElementSolution) -> None:
        """Go on from a solution of the same problem to an earlier end, if its mesh serves."""
        pinned = zip(other.layout.mesh.pinned, self.layout.mesh.pinned, strict=True)
        if other.last and all(np.array_equal(*pair) for pair in pinned):
            refinement, layout = (
                self.refinement,
                replace(self.layout, degree=other.last.layout.degree),
            )
            self.last, self.largest = replace(other.last, layout=layout), dict(other.largest)
            refinement.mesh, refinement.layout = other.last.mesh, layout
            refinement.tolerance, refinement.depth = (
                other.refinement.tolerance,
                other.refinement.depth,
            )

    def _measured(self, snapshot: Snapshot, request: Request) -> tuple[Outputs, dict[str, float]]:
        outputs, depths = self._team.on_root(
            lambda: snapshot.measured(request, self.refinement.tolerance, self.largest)
        )
        if snapshot.time == self.problem.start and self.solver.accuracy:
            for name in [name for name in outputs if name.startswith("outflux")]:
                outputs[name] = estimates.settled(outputs[name], self.solver.accuracy)
        return outputs, depths

    def series_times(self, times: Sequence[float]) -> list[float]:
        """Return the first of some times, if they are enough for a series and one can serve."""
        if not (self._tries_series and times and times[0] != self.problem.start):
            return []
        refinement, fewest = self.refinement, _SERIES.get(self.problem.domain.dim, math.inf)
        most = _SERIES_NUMBERS // math.prod(refinement.mesh.shape(refinement.degrees[1]))
        finite = [time for time in times[:most] if math.isfinite(time)]
        return finite if len(finite) >= fewest and refinement.can_factorise() else []

    def _reach_for(self, request: Request, time: float) -> None:
        """Start again on a longer mesh, if a moment or an average feels what lies past this one.

        That may be faint mass in the start or the source, or a tail whose slope changes.
        """
        refinement, problem, accuracy = self.refinement, self.problem, self.solver.accuracy
        moments = any(isinstance(output, Mean | Covariance) for output in request.computed)
        wanted = (moments or request.averages) and problem.domain.open_ends.any()
        if (
            not (wanted and accuracy)
            or self.solver.max_modes
            or self._reached_for == (request.computed, math.isinf(time))
        ):
            return
        averages = {name: Integrand(f, problem.start).at for name, f in request.averages.items()}
        weights: list[Weight] = [*averages.values()]
        weights += _powers_of_coordinates(problem.domain, 2) if moments else []
        with together(self._team.comm):
            points = start_and_source(problem, self.layout.times, 1e-3 * accuracy, weights)
            deeper, coefficients, limit = False, self.layout.coefficients, math.isinf(time)
            if problem.term(Diffusion) and time != problem.start:
                tails, depth = weighted_tails(coefficients, weights if limit else averages.values())
                if deeper := refinement.deepen(depth):
                    points = np.hstack([points, tails])
            self.layout = replace(self.layout, mesh=reaching(self.layout, points))
            short = (
                reaching(replace(self.layout, mesh=refinement.mesh), points) is not refinement.mesh
            )
        if deeper or short:
            self.last, refinement.mesh, self.first_meshes = None, self.layout.mesh, {}
        if time != problem.start:
            self._reached_for = request.computed, math.isinf(time)

    def _notice_spikes(self, request: Request, time: float) -> None:
        """Start again on a finer mesh, if the start has spikes that a coarse one would hide."""
        problem, accuracy, refinement = self.problem, self.solver.accuracy, self.refinement
        slopes = request.feels_ripples or bool(request.of(Current))
        if time == problem.start:  # A projection keeps the mass and the moments.
            wanted = bool(slopes or request.averages)
        else:
            wanted = math.isfinite(time) and not (self.last and self.last.time > problem.start)
            slopes |= problem.absorbs
        if not (accuracy and wanted):
            return
        fields = [Integrand(field, problem.start) for field in problem.initial.summands]
        if notice_spikes(refinement, self.layout.mesh, fields, time, accuracy, slopes):
            self.last, self.first_meshes = None, {}

    def _require_finite_averages(self, request: Request) -> None:
        """Refuse the averages and moments that a heavy tail makes infinite in the limit."""
        problem = self.problem
        if not (problem.steady and (is_closed(problem) or problem.gains_mass)):
            return
        weights: list[tuple[str, Weight]] = [
            (name, Integrand(f, problem.start).at) for name, f in request.averages.items()
        ]
        for name, power in (("mean", 1), ("covariance", 2)):
            if name in request.statistics:
                weights += [(name, one) for one in _powers_of_coordinates(problem.domain, power)]
        with together(self._team.comm):
            require_finite_averages(self.layout.coefficients, weights)

    def _require_a_limit(self, time: float, request: Request) -> None:
        """Refuse the outputs that have none, of a density that goes off to infinity."""
        escapes = math.isinf(time) and self.refinement.unbounded
        if escapes and (request.statistics or request.averages):
            raise InputError(f"time.end = inf: {_ESCAPES}")

    def _reached(self, times: Sequence[float], both: bool = True) -> Snapshot:
        """Return the snapshot at the last of some times, from the `last` one or from the start.

        If they are several, its states hold what they have passed at each.
        """
        refinement, start, time = self.refinement, self.problem.start, times[-1]
        # The start is projected anew, and so needs no mesh that resolves it. Nor does the limit
        # need one that holds the frames before it.
        last = self.last if self.last and start < self.last.time <= times[0] < math.inf else None
        if self.last and not last:
            refinement.mesh = self.layout.mesh
        if not last:
            refinement.mesh = self.first_meshes.pop(time, refinement.mesh)
        rough = last is None and time != start and self.rough

        def run(evolution: Evolution) -> tuple[State, Needs]:
            if math.isinf(time):
                return evolution.limit()
            higher = evolution.grid.degree == refinement.degrees[1]
            if last:
                state, grid = last.states[higher], last.mesh.grid(evolution.grid.degree)
                state = replace(state, density=evolution.grid.adopted(grid, state.density))
            else:
                state = evolution.projected(higher)
            if time == start:
                return evolution.at_start(state)
            return evolution.advanced(
                state,
                last.time if last else start,
                times,
                breaks=self._breaks,
                rough=rough,
                bounded=higher,
                factorise=refinement.can_factorise(),
            )

        if math.isinf(time):
            refinement.require_factors("time.end = inf")
        kind = FloquetEvolution if math.isinf(time) and not self.problem.steady else None
        work = Work(("state", np.array(times), last and last.time), run, kind)
        lower = refinement.refined(work, nested=bool(last), factorised=math.isinf(time))
        if math.isinf(time) and refinement.unbounded:
            if self.problem.gains_mass or is_closed(self.problem):
                raise InputError(f"time.end = inf: {SPREADS}.")
            states = partial_limit(refinement, work, lower)
        elif both and math.isinf(time) and lower.growth and self.problem.domain.open_ends.any():
            states = limit_with_growth(refinement, work)
        else:
            states = lower, refinement.checked(work) if both else lower
        if math.isinf(time) and math.isinf(self.layout.time_after_escape):
            states = replace(states[0], residence=math.inf), replace(states[1], residence=math.inf)
        return Snapshot(time, refinement.layout, refinement.mesh, states)


def _powers_of_coordinates(domain: Domain, power: int) -> list[Weight]:
    """Return the weight of a moment along each axis, about the middle of the box."""

    def weight(axis: int, points: tuple[Real, ...]) -> Real:
        return np.abs(points[axis] - domain.lengths[axis] / 2) ** power

    return [functools.partial(weight, j) for j in range(domain.dim)]
