"""A problem's outputs by elements, each with the gap to a lower degree as its estimate.

The lower degree goes first, and the mesh is refined until it suits that. If an estimate still
misses the goal, the tolerance falls and the solution starts again.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from parhalf.arrays import Complex, Real
from parhalf.elements import estimates
from parhalf.elements.bound import amplified
from parhalf.elements.drift import essential_rate
from parhalf.elements.ends import at_poles, with_limits
from parhalf.elements.escape import partial_limit
from parhalf.elements.evolution import Evolution
from parhalf.elements.extent import LONGEST_TAIL
from parhalf.elements.far_field import weighted_tails
from parhalf.elements.indicators import weighted_errors
from parhalf.elements.layout import Layout, reaching
from parhalf.elements.lines import is_rough
from parhalf.elements.loads import Integrand
from parhalf.elements.mesh import Grid, Mesh
from parhalf.elements.outputs import outputs_of
from parhalf.elements.refinement import Refinement, Work
from parhalf.elements.spectrum import Spectrum
from parhalf.elements.state import Needs, State
from parhalf.elements.tails import Tails
from parhalf.errors import InputError
from parhalf.parallel.eigen import start_slepc
from parhalf.parallel.team import Team
from parhalf.parallel.world import on_root, together
from parhalf.problem.schedule import Breaks
from parhalf.problem.settings import Output, Solver, dataset_name
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.problem.terms.source import Source
from parhalf.trajectories.checks import checked
from parhalf.trajectories.sums import Estimated

T = TypeVar("T")
Outputs = dict[str, Estimated]
Measures = tuple[Outputs, dict[str, float]]  # With the depths of those that a tail decides.

_LOOSEST = 1e-2  # A tolerance, and that of the survey.
_HOPEFUL = 3.0  # The first tolerance over the goal, where a mesh is dear. It mostly suffices.
_FAINT = 1e-4  # Of a marginal's peak. No mesh that is affordable gives digits to values below it.
_MISSED = 'the output points miss the density. Give more of them, or output.sampling = "cells"'
_TAIL = 0.1  # Of the accuracy: the share of an output that may lie past one open end.
_LONG_TAIL = (
    "the density's tail falls so slowly that a statistic or an average may be infinite. Drop "
    "that output, or close the box"
)
_ENDLESS = (
    "the density hardly falls toward an open end, so its mass may be infinite. Give a start that "
    "vanishes far out, or close the box"
)
_INCOMPLETE = "the search has not passed every frequency at which a slow mode may turn"
_CONTINUOUS = (
    "the spectrum is continuous from a rate of {:.6g} on, since nothing holds the density far out "
    "along an open axis. Ask for fewer eigenvalues, or close the box"
)
_SPREADS = (
    "the density spreads or drifts without bound along an open axis, or past 10,000 lengths of the "
    "box, so no limit and no modes are found. Widen the box, give it a drift that holds it, or "
    'make that end a "wall" or "absorbing".'
)
_ESCAPES = (
    "some of the mass goes off for ever along an open axis, so statistics and averages have no "
    "limit. Drop them for what is absorbed, or give a finite time."
)
_SLOW_TAIL = 30.0  # What an eigenvalue may lack, over its change when the mesh grew by a tenth.
_BARRIERS = Work(("barriers",), Evolution.barriers)
_ATTEMPTS = 7
_FUTILE = 1e-6  # A tolerance over the accuracy, below which the mesh is not to blame for a miss.
_STALLED = 0.4  # An error over that of the attempt before, from which the whole mesh is refined.


@dataclass(frozen=True)
class Snapshot:
    """The states at the lower and at the higher degree."""

    time: float
    mesh: Mesh
    states: tuple[State, State]


class ElementSolution:
    """Every method is collective. It is quickest for rising times, since it keeps the `last`.

    `largest` holds the scales of the mass and of the outflux, which are those of the whole run.
    """

    def __init__(
        self, layout: Layout, solver: Solver, breaks: Breaks, team: Team, memory: float
    ) -> None:
        self.problem, self.solver, self._breaks = layout.coefficients.problem, solver, breaks
        self._layout, self._team, self._memory = layout, team, memory
        goal = solver.accuracy or solver.tail or (solver.tolerance or 0.0) / 10
        most = solver.max_modes and tuple(
            np.broadcast_to(solver.max_modes, self.problem.domain.dim)
        )
        goal *= 1 if self.problem.steady and self.problem.domain.dim < 3 else _HOPEFUL
        tolerance = min(goal, _LOOSEST) or 50 * solver.time_error()
        self.refinement = Refinement(layout, tolerance, team, memory, most)
        self.last: Snapshot | None = None
        self.largest = {"mass": 0.0, "outflux": 0.0}
        self.bounded = True
        self._first_meshes: dict[float, Mesh] = {}  # From the start to a time, by the survey.
        self._depths: dict[str, float] = {}  # Of the outputs that were measured last.

    @functools.cached_property
    def rough(self) -> bool:
        """Whether no mesh resolves the start."""
        initial = self.problem.initial
        with together(self._team.comm):
            return bool(initial.point) or is_rough(initial.summands, self.problem.start)

    def survey(self, output: Output) -> None:
        """Go roughly through the frames, for the scales and for a limit that does not exist."""
        times = output.times
        if not (math.isinf(times[-1]) or (self.problem.domain.absorbs and len(times) > 1)):
            return
        solver = replace(self.solver, accuracy=_LOOSEST)
        team = Team(self._team.comm, self._team.poll)  # The run has no folder yet.
        rough = ElementSolution(self._layout, solver, self._breaks, team, self._memory)
        rough.refinement.resolves_barriers = False
        few = times[:: len(times) // 32 + 1] if self.problem.domain.absorbs else ()
        for time in sorted({*few, times[-1]} - {self.problem.start}):
            rough.last = rough._reached(time, both=False)
            rough._require_a_limit(output)
            if math.isfinite(time) and not self._first_meshes:
                self._first_meshes[time] = rough.last.mesh
            state, (grid, density) = rough.last.states[0], rough._density(rough.last, higher=False)
            mass = grid.integral(np.abs(density))
            self.largest["mass"] = max(self.largest["mass"], 0.9 * mass)
            self.largest["outflux"] = max(self.largest["outflux"], 0.9 * abs(state.outflux).max())
        rough.refinement.release()
        self.refinement.wells = rough.refinement.wells

    def frame(self, time: float, output: Output) -> Outputs:
        """Return every output at a time, by its dataset's name."""
        refinement = self.refinement
        settings = refinement.tolerance, refinement.depth, refinement.limited
        # Where no mass is lost, the mass alone does not depend on the wells' shares.
        shared_out = bool(output.marginals or output.averages or output.statistics)
        only_modes = output.eigenvalues and not shared_out and self.problem.keeps_mass
        refinement.resolves_barriers = not only_modes
        if output.averages and time != self.problem.start:
            self._reach_slower_tails(output)
        outputs = self._steered(time, lambda snapshot: self._measured(snapshot, output), output)
        if time == self.problem.start:  # What it needed says little of a density that has spread.
            refinement.tolerance, refinement.depth, refinement.limited = settings
        for name in self.largest.keys() & outputs.keys():
            self.largest[name] = max(self.largest[name], float(outputs[name].scale))
        return outputs

    def integrals_at_start(self, output: Output) -> Outputs:
        """Return the mass, averages and moments, which a projection keeps however rough it is."""

        def project(evolution: Evolution) -> tuple[State, Needs]:
            state = evolution.projected(False)
            state = replace(state, doubt=state.doubt + evolution.tolerance)
            return state, Needs([], [], np.zeros(0), self.refinement.wells)

        work = Work(("projected",), project)
        lower, higher = (self.refinement.done(n, work)[0] for n in self.refinement.degrees)
        snapshot = Snapshot(self.problem.start, self.refinement.mesh, (lower, higher))
        moments = tuple(name for name in output.statistics if name in ("mean", "covariance"))
        output = replace(output, marginals={}, statistics=moments)
        return self._on_root(lambda: self._measured(snapshot, output))[0]

    def at(self, time: float, points: Real) -> Estimated:
        """Return the density at offsets (axis, point), against its peak."""

        def measure(snapshot: Snapshot) -> Measures:
            grid, density = self._pointwise(snapshot, higher=False)
            lower = grid.at(density, points)
            grid, density = self._pointwise(snapshot)
            higher, peak = grid.at(density, points), np.abs(density).max()
            state, beyond = snapshot.states[1], self._tails(snapshot).of_mass().sum()
            gap = np.abs(higher - lower).max(initial=0.0) + beyond * peak
            error = estimates.SAFETY * gap + state.doubt * peak
            return {"": Estimated(higher if state.signed else higher.clip(0), error, peak)}, {}

        return self._steered(time, measure)[""]

    def evaluator(self) -> Callable[[Real], Real]:
        """Return the last snapshot's density, as a function of offsets. It is not collective."""
        assert self.last is not None
        grid, density = self._pointwise(self.last)
        least = -math.inf if self.last.states[1].signed else 0.0
        return lambda points: grid.at(density, points).clip(least)

    def until(self, end: float) -> ElementSolution:
        """Return a new solution to another finite end, if the equation is steady."""
        layout = self._layout.until(end)
        return ElementSolution(layout, self.solver, self._breaks, self._team, self._memory)

    def take_over(self, other: ElementSolution) -> None:
        """Go on from a solution of the same problem to an earlier end, if its mesh serves."""
        pinned = zip(other._layout.mesh.pinned, self._layout.mesh.pinned, strict=True)
        bounded = other.bounded or not self.solver.tolerance
        if other.last and bounded and all(np.array_equal(*pair) for pair in pinned):
            self.last, self.largest = other.last, dict(other.largest)
            self.refinement.mesh = other.last.mesh
            self.refinement.tolerance = other.refinement.tolerance
            self.refinement.depth = other.refinement.depth
            self.refinement.layout = replace(self._layout, degree=other.refinement.layout.degree)

    def error_bound(self) -> float:
        """Return that of the last snapshot, over the L1 norm at the start, if it has one."""
        assert self.last is not None
        state, problem = self.last.states[1], self.problem
        opened = problem.domain.open_ends
        span, size = self.last.time - problem.start, state.size + state.added
        if math.isinf(span) and (state.growth or state.added):
            return math.inf
        grid, density = self._density(self.last)
        norm = grid.integral(np.abs(density))
        # A wall at an open end also keeps in what should have gone past it.
        beyond = state.doubt + self._tails(self.last).of_mass().sum()
        at_ends = 2 * np.abs(state.left[opened]).sum() + 2 * beyond * size
        error = state.error + amplified(at_ends, state.growth, span)
        return float(
            min(error, norm + amplified(size, state.growth, span)) / (state.size or size or 1.0)
        )

    def modes(self, count: int, output: Output) -> tuple[Complex, Outputs]:
        """Return the slowest eigenvalues, and the datasets that describe them."""
        refinement = self.refinement
        kept = refinement.mesh, refinement.tolerance, refinement.depth
        surveyed: Spectrum | None = None

        def search(widen: bool) -> Work[estimates.Modes]:
            searches = surveyed.searches if surveyed else None

            def run(evolution: Evolution) -> tuple[estimates.Modes, Needs]:
                spectrum, needs = evolution.spectrum(count, searches, widen)
                return (spectrum, float(needs.at_ends.max())), needs

            return Work(("spectrum", count, widen, searches), run)

        def shifts(first: estimates.Modes, second: estimates.Modes) -> Real:
            # Below a continuum a mode may fall as a power, and a step outward then shows little.
            factor = _SLOW_TAIL if math.isfinite(edge) else 1.0
            return factor * self._on_root(lambda: estimates.shifts(first[0], second[0], count))

        def attempt() -> tuple[Complex, Outputs]:
            nonlocal surveyed
            if surveyed is None:  # A wide search is dear, so it is made once, on a rough mesh.
                tolerance = refinement.tolerance
                refinement.tolerance = max(refinement.tolerance, 1e-3)
                refinement.resolves_barriers = False
                refinement.refined(search(False), nested=False, factorised=True)
                surveyed = refinement.refined(search(True), nested=False, factorised=True)[0]
                refinement.tolerance, refinement.worst = tolerance, 0.0
                refinement.resolves_barriers = True
            if self._layout.wells.size:  # That takes one factorisation a pass, a search several.
                refinement.refined(_BARRIERS, nested=False, factorised=True)
            lower, moved = refinement.lengthened(search(False), shifts)
            spectrum, doubt = refinement.checked(search(False))
            if not (surveyed.complete and spectrum.complete):
                refinement.limited, doubt = _INCOMPLETE, 1.0
            if len(spectrum.values) >= count and self._on_root(lambda: continuous(spectrum, moved)):
                refinement.limited, doubt = _CONTINUOUS.format(edge), 1.0
            grids = [refinement.mesh.grid(degree) for degree in refinement.degrees]
            return self._on_root(
                lambda: estimates.of_modes(
                    self.problem, grids, lower, (spectrum, doubt), moved, output
                )
            )

        def continuous(spectrum: Spectrum, moved: Real) -> bool:
            """Return whether a mode lies in the continuum, where it moves with the open ends."""
            return bool(
                np.any((-spectrum.values[:count].real >= edge) & (moved > 1e-9 * _SLOW_TAIL))
            )

        self._require_factors("output.eigenvalues")
        start_slepc()
        edge = self._on_root(lambda: essential_rate(self._layout.coefficients))
        refinement.mesh, refinement.depth, self._depths = self._layout.mesh, 1.0, {}
        found = self._attempts(attempt, lambda found: found[1], True)
        if refinement.unbounded:
            cause = _CONTINUOUS.format(edge) if math.isfinite(edge) else _SPREADS
            raise InputError(f"output.eigenvalues: {cause.rstrip('.')}.")
        refinement.mesh, refinement.tolerance, refinement.depth = (
            kept  # The last snapshot may go on.
        )
        return found

    def _measured(self, snapshot: Snapshot, output: Output) -> Measures:
        problem, time, tolerance, found = self.problem, snapshot.time, self.refinement.tolerance, []
        poles = self._layout.poles if time != problem.start else ()
        for higher, state in zip((False, True), snapshot.states, strict=True):
            grid, density = self._density(snapshot, higher)
            pointwise = with_limits(grid, density, farther=not higher)
            outputs, depths = outputs_of(
                grid, density, pointwise, state.signed, time, output, tolerance, poles
            )
            found.append(outputs | estimates.accounts(problem, state, time, self.largest, outputs))
        lower, outputs = found
        for name, error in at_poles(grid, density, poles, time, output).items():
            if name in outputs:
                outputs[name] = outputs[name].worse_by(error)
        if time != problem.start and (missed := self._layout.missed_at_exits(snapshot.mesh)):
            outputs = {name: one.worse_by(missed * one.scale) for name, one in outputs.items()}
        beyond = estimates.beyond_the_mesh(self._tails(snapshot), outputs, time, output)
        norm = grid.integral(np.abs(density))
        outputs = estimates.compared(
            snapshot.mesh, lower, outputs, snapshot.states, beyond, depths, norm, output
        )
        if time == problem.start and "outflux" in outputs and self.solver.accuracy:
            outputs["outflux"] = estimates.settled(outputs["outflux"], self.solver.accuracy)
        return checked(outputs, problem.domain, output, time, state.signed), depths

    def _steered(
        self, time: float, measure: Callable[[Snapshot], Measures], output: Output | None = None
    ) -> Outputs:
        attempts = 0

        def reach_and_measure() -> Outputs:
            nonlocal attempts
            if attempts or (self.last and self.last.time > time):
                self.last = None
            attempts += 1
            if self.last is None or self.last.time != time:
                self.last = self._reached(time)
            self._require_a_limit(output)
            outputs, self._depths = self._on_root(functools.partial(measure, self.last))
            return outputs

        def attempt() -> Outputs:
            outputs = reach_and_measure()
            remedies = self._cut_for_averages, self._deepened, self._followed_the_tails
            if self.problem.domain.dim == 1:  # There a long tail is cheap to follow.
                remedies = self._followed_the_tails, self._cut_for_averages, self._deepened
            while self._excess(outputs) > 1 and any(f(outputs, output) for f in remedies):
                outputs = reach_and_measure()
            return outputs

        if self.refinement.limited == _MISSED:  # That was so in another frame.
            self.refinement.limited = ""
        return self._attempts(attempt, lambda outputs: outputs, math.isinf(time))

    def _reach_slower_tails(self, output: Output) -> None:
        """Start again on a mesh that holds each tail whose change of slope an average feels."""
        refinement, coefficients = self.refinement, self._layout.coefficients
        if not (self.problem.term(Diffusion) and self.problem.domain.open_ends.any()):
            return
        with together(self._team.comm):
            points, depth = weighted_tails(coefficients, output.averages.values())
        if refinement.deepen(depth):
            with together(self._team.comm):
                self._layout = replace(self._layout, mesh=reaching(self._layout, points))
            self.last, refinement.mesh, self._first_meshes = None, self._layout.mesh, {}

    def _cut_for_averages(self, outputs: Outputs, output: Output | None) -> bool:
        """Cut the elements whose errors a missed average magnifies, and return if there are any.

        A weight that grows exponentially does so to ripples that lie far below the mesh's depth.
        """
        last, accuracy = self.last, self.solver.accuracy or math.inf
        if last is None or output is None or self.refinement.depth == 1:
            return False

        def excesses() -> list[Real]:
            grid, density = self._density(last, higher=False)
            found = [np.zeros(line.count) for line in grid.lines]
            for key, field in output.averages.items():
                name = dataset_name("average", key)
                if outputs[name].relative > accuracy and outputs[name].scale:
                    errors = weighted_errors(grid, density, Integrand(field, last.time))
                    allowed = accuracy * float(outputs[name].scale)
                    found = [np.maximum(a, b / allowed) for a, b in zip(found, errors, strict=True)]
            return found

        return self.refinement.cut(self._on_root(excesses), factorised=math.isinf(last.time))

    def _deepened(self, outputs: Outputs, output: Output | None) -> bool:
        """Resolve the tails that decide the outputs which miss, and return if that is new."""
        accuracy = self.solver.accuracy or math.inf
        missed = {n: depth for n, depth in self._depths.items() if outputs[n].relative > accuracy}
        for name in missed.keys() & (output.marginals if output else ()):
            # Between the points, that is. A density that has left the box is worth its tail.
            if self.problem.domain.dim > 1 and missed[name] < _FAINT and self._in_the_box():
                self.refinement.limited = _MISSED
        return bool(missed) and self.refinement.deepen(min(missed.values()))

    def _in_the_box(self) -> bool:
        """Return whether the density's peak lies in the box."""
        assert self.last is not None
        grid, density = self._density(self.last)
        peak = np.unravel_index(np.abs(density).argmax(), grid.shape)
        pairs = zip(grid.lines, peak, strict=True)
        return self._on_root(lambda: all(0 <= x.points[n] <= x.axis.length for x, n in pairs))

    def _require_a_limit(self, output: Output | None) -> None:
        """Refuse the outputs that have none, of a density that goes off to infinity."""
        assert self.last is not None
        escapes = math.isinf(self.last.time) and self.refinement.unbounded
        if escapes and output and (output.statistics or output.averages):
            raise InputError(f"time.end = inf: {_ESCAPES}")

    def _followed_the_tails(self, outputs: Outputs, output: Output | None) -> bool:
        """Move out each open end past which too much of an output lies, and return if any moved."""
        last, refinement, accuracy = self.last, self.refinement, self.solver.accuracy or math.inf
        assert last is not None

        def shares() -> Real:
            if output is None:
                return self._tails(last).of_mass()
            beyond = estimates.beyond_the_mesh(self._tails(last), outputs, last.time, output)
            return np.asarray(np.max([*beyond.values()], axis=0))

        beyond = self._on_root(shares)
        weights = [Integrand(f, last.time) for f in output.averages.values()] if output else []
        if refinement.extend(beyond > _TAIL * accuracy, math.isinf(last.time), weights):
            return True
        if any(last.mesh.reach(*end) >= LONGEST_TAIL for end in np.argwhere(beyond > accuracy)):
            endless = self._on_root(lambda: self._tails(last).of_mass()).max() > 1
            refinement.limited = _ENDLESS if endless else _LONG_TAIL
        return False

    def _attempts(
        self, attempt: Callable[[], T], outputs: Callable[[T], Outputs], factorised: bool
    ) -> T:
        misses: list[float] = []
        while True:
            found = attempt()
            misses.append(self._excess(outputs(found)))
            stalls = [b > _STALLED * a for a, b in itertools.pairwise(misses)]
            hopeless = len(misses) >= _ATTEMPTS or stalls[-3:] == [True] * 3
            futile = self.refinement.tolerance < _FUTILE * (self.solver.accuracy or 0.0)
            hopeless |= futile and stalls[-1:] == [True]
            if misses[-1] <= 1:
                return found
            margin = 3.0 if self.problem.domain.dim < 3 else 1.3  # There, too fine a mesh is dear.
            # An eigenvalue's error falls as the square of its mode's.
            excess = misses[-1] ** (0.5 if "decay_rate" in outputs(found) else 1.0)
            factor = float(np.clip(margin * excess, 1.3 * margin, 1e3))
            if hopeless or not self.refinement.tighten(factor, any(stalls[-1:]), factorised):
                self.refinement.limited = self.refinement.limited or "its error does not fall"
                return found

    def _excess(self, outputs: Outputs) -> float:
        """Return the error over the goal."""
        if self.solver.accuracy:
            return max(output.relative for output in outputs.values()) / self.solver.accuracy
        if self.solver.tolerance and "decay_rate" not in outputs:
            return self._on_root(self.error_bound) / self.solver.tolerance
        return 0.0

    def _reached(self, time: float, both: bool = True) -> Snapshot:
        """Return the snapshot at a time, from the last one or else from the start."""
        refinement, start = self.refinement, self.problem.start
        # The start is projected anew, and so needs no mesh that resolves it. Nor does the limit
        # need one that holds the frames before it.
        last = self.last if self.last and self.last.time != start and math.isfinite(time) else None
        if self.last and not last:
            refinement.mesh = self._layout.mesh
        if not last:
            refinement.mesh = self._first_meshes.pop(time, refinement.mesh)
        rough = last is None and time != start and self.rough

        def run(evolution: Evolution) -> tuple[State, Needs]:
            higher = evolution.grid.degree == refinement.degrees[1]
            if last:
                state, grid = last.states[higher], last.mesh.grid(evolution.grid.degree)
                state = replace(state, density=evolution.grid.adopted(grid, state.density))
            else:
                state = evolution.projected(higher and self.bounded)
            if math.isinf(time):
                return evolution.limit(state)
            if time == start:
                return evolution.at_start(state)
            return evolution.advanced(
                state,
                last.time if last else start,
                time,
                breaks=self._breaks,
                rough=rough,
                bounded=higher and self.bounded,
                factorise=refinement.can_factorise(),
            )

        if math.isinf(time):
            self._require_factors("time.end = inf")
        work = Work(("state", time, last and last.time, self.bounded), run)
        lower = refinement.refined(work, nested=bool(last), factorised=math.isinf(time))
        if math.isinf(time) and refinement.unbounded:
            if self.problem.term(Source) or not self.problem.loses_mass:
                raise InputError(f"time.end = inf: {_SPREADS}")
            return Snapshot(time, refinement.mesh, partial_limit(refinement, work, lower))
        higher = refinement.checked(work) if both else lower
        return Snapshot(time, refinement.mesh, (lower, higher))

    def _require_factors(self, key: str) -> None:
        if not self.refinement.can_factorise():
            raise InputError(
                f"{key}: it needs a factorisation, which would not fit in the memory. Use fewer "
                "modes or axes, or more nodes."
            )

    def _density(self, snapshot: Snapshot, higher: bool = True) -> tuple[Grid, Real]:
        """Return that of one of the two degrees, with the grid at whose nodes it is given."""
        grid = snapshot.mesh.grid(self.refinement.degrees[higher])
        return self.refinement.kind.density_of(grid, snapshot.states[higher])

    def _pointwise(self, snapshot: Snapshot, higher: bool = True) -> tuple[Grid, Real]:
        grid, density = self._density(snapshot, higher)
        return grid, with_limits(grid, density, farther=not higher)

    def _tails(self, snapshot: Snapshot) -> Tails:
        return Tails([self._density(snapshot, higher) for higher in (False, True)])

    def _on_root(self, action: Callable[[], T]) -> T:
        return on_root(self._team.comm, action) if self._team.size > 1 else action()  # type: ignore[arg-type]
