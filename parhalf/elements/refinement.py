"""The loop that refines a mesh until a computation on it lacks nothing."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parhalf.arrays import Real
from parhalf.elements.evolution import Evolution
from parhalf.elements.extent import LONGEST_TAIL
from parhalf.elements.half_density import HalfDensityEvolution
from parhalf.elements.layout import Layout
from parhalf.elements.loads import Integrand
from parhalf.elements.mesh import Grid, Mesh
from parhalf.elements.notes import Notes
from parhalf.elements.partition import TooNarrowError
from parhalf.elements.state import Needs
from parhalf.elements.tails import gentle_width
from parhalf.errors import InputError
from parhalf.parallel.direct import has_parallel_solver
from parhalf.parallel.petsc import start_petsc
from parhalf.parallel.team import Pause, Team
from parhalf.parallel.world import together
from parhalf.problem.domain import FARTHEST
from parhalf.problem.ends import Open
from parhalf.problem.terms.decay import Decay

T = TypeVar("T")

_AIM = 0.3  # Of the tolerance, for an element that is cut.
_AT_ONCE = 1e-3  # Of the worst error. A lesser one may be that element's ripple, so it waits.
_CAUSE = 0.1  # Of the worst error: the least that can be the cause of that.
_MOST_PIECES = 4
_MOST_CUTS = 4  # For an output's sake, at one depth.
_PATIENCE = 12.0  # The growth in nodes within which the worst error must halve.
_STALLS, _NEARLY = 2, 30.0  # Passes with no gain, within that factor of the tolerance, that end it.
_FEW_NODES = 3000
_TELLING = 4  # Elements along an axis.
_END_SHARE = 0.02  # Of the tolerance: the density that may lie at an open end.
_STEPS_SHARES = 0.04, 0.008  # The same for time steps, by degree, so that the gap has their error.
_DEEP, _DEEPEST = 3e-3, 1e-250  # The depth from which a higher degree pays, and the least.
_ADDING_UP = 6.0  # The steps' errors in a tail over those in the bulk, where they die away.
SLACK = 2.0  # Until an output has missed, so small an excess is not worth another solve.
_FORESEEN = 100.0  # The slack on a mesh that was made for a tail, whose indicators overstate.
_GRADINGS = 3  # Toward a singularity, after which the outputs may be good enough.
_UNRESOLVED = 0.05  # An error that shows a layer which is still thinner than its element.
_LENGTHENINGS = 20, 5  # On a line, and on more axes.
_OUTWARD = 0.05  # Of the mesh, for each. Much farther out, rounding would move the eigenvalues.
_ROUND_OFF = 1e-11  # Of an eigenvalue, over the spectrum's extent.
_LEAP = 1e-3  # The most by which a tolerance falls to the errors that the mesh has shown.
_FUTILE = 1e-6  # A tolerance over the first, below which the mesh is not to blame for a miss.
FINEST = 1e-13  # The least tolerance.
ROUGH = "the density is too rough"
SPREADS = (
    "the density spreads or drifts without bound along an open axis, or past 10,000 lengths of the "
    "box, so no limit and no modes are found. Widen the box, give it a drift that holds it, or "
    'make that end a "wall" or "absorbing"'
)
_FULL = (
    "a finer one would not fit in the memory. Use more hosts, or follow "
    "an initial density to a finite time.end with solver.method = particles"
)


@dataclass(frozen=True)
class Work(Generic[T]):
    """What an evolution is to do. Its `key` says all that the result depends on, but the mesh.

    It may need an evolution of a certain `kind`.
    """

    key: tuple[object, ...]
    run: Callable[[Evolution], tuple[T, Needs]]
    kind: type[Evolution] | None = None


class Refinement:
    """Holds the `mesh`, and the `tolerance` for an element's error. Collective.

    `limited` says why the mesh could not be refined as far as was wanted, if that is so. `worst` is
    the largest error that was accepted. Work is done by an evolution of its `kind`, to that
    `depth`, and with the `wells` that earlier work has found. Unless it `resolves_barriers`, the
    exchange between those is rough.
    """

    def __init__(
        self,
        layout: Layout,
        tolerance: float,
        team: Team,
        memory: float,
        most: tuple[int, ...] | None,
    ) -> None:
        self.layout, self.mesh, self.tolerance, self.team = layout, layout.mesh, tolerance, team
        self._memory, self._most, self._first_tolerance = memory, most, tolerance
        self.kind = self.kind_for(layout)
        self.limited, self.worst, self.unbounded = "", 0.0, False
        self._evolutions: dict[tuple[type[Evolution], int], Evolution] = {}
        self._earlier: dict[str, tuple[Grid, Real]] = {}
        self.depth, self.resolves_barriers, self._cuts = 1.0, True, 0
        self.wells: Real | None = layout.wells
        self._held, self._at_ends = (self.mesh, tolerance, self.depth), np.zeros((0, 2))
        self.slack = SLACK if layout.mesh.domain.dim > 1 else 1.0
        start_petsc()  # On every rank, though the first may work alone.

    @staticmethod
    def kind_for(layout: Layout) -> type[Evolution]:
        return HalfDensityEvolution if layout.half_density else Evolution

    @property
    def degrees(self) -> tuple[int, int]:
        return self.layout.degrees

    @property
    def _in_a_deep_tail(self) -> bool:
        """Whether each further solve is dear, for the many e-folds along several axes."""
        return self.depth < _DEEP and self.mesh.domain.dim > 1

    def _is_shared(self, kind: type[Evolution]) -> bool:
        """Return whether all ranks work on this mesh. The first does a small one alone."""
        nodes = math.prod(self.mesh.shape(self.layout.degree))
        large = nodes > kind.shared_from and self.mesh.domain.dim > 1
        return self.team.size == 1 or (large and has_parallel_solver())

    @property
    def missed_at_cusps(self) -> float:
        return self.layout.missed_at_cusps(self.mesh)

    def can_factorise(self, mesh: Mesh | None = None) -> bool:
        return self.layout.memory(mesh or self.mesh, self.team.size, True) <= self._memory

    def require_factors(self, key: str) -> None:
        if not self.can_factorise():
            raise InputError(
                f"{key}: it needs a factorisation, which would not fit in the memory. Use fewer "
                "modes or axes, or more nodes."
            )

    def refined(self, work: Work[T], nested: bool, factorised: bool = False) -> T:
        """Return what the work gives at the lower degree, on a mesh that suits it.

        Args:
            nested: Whether the new mesh must hold the old one's polynomials.
            factorised: Whether the work cannot do without a factorisation.
        """
        best, before, nodes_then, gradings, dim = math.inf, math.inf, 0, 0, self.mesh.domain.dim
        stalls = 0
        while True:
            result, needs = self.done(self.degrees[0], work)
            worst = max(errors.max() for errors in needs.errors)
            nodes = math.prod(self.mesh.shape(self.degrees[1]))
            stalls += 1
            if worst < best / 2:
                best, nodes_then, stalls = worst, nodes, 0
            if worst < self.slack * self.tolerance:  # Further nodes only lengthen the mesh.
                nodes_then = nodes
            # Along an axis that does not diffuse, the last error may be another axis's ripple.
            idle = (
                dim > 1
                and stalls >= _STALLS
                and worst < min(_NEARLY * self.tolerance, _UNRESOLVED / 10)
            )
            singular = self._singular_ends(needs) if worst > before / 4 else []
            before, gradings, mesh = worst, gradings + bool(singular), None
            if self.layout.adapts and (gradings <= _GRADINGS or dim == 1 or worst > _UNRESOLVED):
                mesh = self._next(needs, nested, singular, idle)
            # A coarser mesh may hide most of its error, so its successor's need not be less.
            # In a tail the worst error stays until the mesh has reached its whole depth.
            decades = -math.log10(min(self.depth, needs.barrier))
            telling = ((_TELLING + decades) * self.degrees[1]) ** min(dim, 3)
            if (
                mesh
                and not singular
                and nodes > max(_PATIENCE * max(nodes_then, telling), _FEW_NODES)
            ):
                self.limited, mesh = ROUGH, None
            if not (mesh and self._fits(mesh, factorised)):
                self.worst = max(self.worst, worst)
                if needs.refusal:
                    raise InputError(f"time.end = inf: {needs.refusal}")
                return result
            self.mesh = mesh

    def lengthened(
        self, work: Work[T], shifts: Callable[[T, T], Real], outward: float = _OUTWARD
    ) -> tuple[T, Real]:
        """Return `refined`'s result with the open ends so far out that it hardly depends on them.

        An eigenvalue may depend on an end where its mode is faint, as its adjoint grows outward.
        The second result is the `shifts`, all relative, that the last step made. Each goes
        `outward` by that share of the mesh.
        """
        result = self.refined(work, nested=False, factorised=True)
        moved, before = shifts(result, result), math.inf
        for _ in range(_LENGTHENINGS[self.mesh.domain.dim > 1]):
            mesh, longer = self.mesh, self._longer(outward)
            if longer is mesh:
                break
            if not self.can_factorise(longer):
                self.limited = _FULL
                break
            self.mesh = longer
            moved = shifts(result, self.done(self.degrees[0], work)[0])
            small = moved.max() <= max(self.tolerance / 10, _ROUND_OFF)
            stalls, before = moved.max() > before, moved.max()
            if small or stalls or not (self.layout.adapts and self._fits(longer, True)):
                self.mesh = mesh
                break
            result = self.refined(work, nested=False, factorised=True)
        return result, moved

    def checked(self, work: Work[T]) -> T:
        """Return what the work gives at the higher degree, which sees more at an open end."""
        result, needs = self.done(self.degrees[1], work)
        self._at_ends = needs.at_ends
        return result

    def done(self, degree: int, work: Work[T]) -> tuple[T, Needs]:
        """Return what the work gives at a degree, on this mesh. The journal may have it already."""
        team, settings = self.team, (self.mesh, self.tolerance, self.depth)
        key = (*work.key, degree, *self.mesh.edges, *settings[1:], self.resolves_barriers)
        if (found := team.recall(*key, "whole")) is None:
            team.poll()
            if self._held != settings:
                self.release()
                self._held = settings
            kind = work.kind or self.kind
            evolution, shared = self._evolution(kind, degree), self._is_shared(kind)

            def run(pause: Pause) -> tuple[T, Needs]:
                evolution.notes = Notes(team, key, pause, team.comm if shared else None)
                evolution.earlier = self._earlier
                evolution.resolves_barriers = self.resolves_barriers
                return work.run(evolution)

            found = run(team.pause) if shared else team.led(run)
            if team.comm and team.size > 1 and shared:
                found = found[0], team.comm.bcast(found[1])
            team.note(None, *key)  # What was under way is of no more use.
            team.note(found, *key, "whole")
            team.pause(progressed=True)
        self.wells = found[1].wells
        return found

    def deepen(self, depth: float) -> bool:
        """Resolve the density down to that share of its peak, and return if that is any deeper."""
        depth = max(depth, _DEEPEST)
        if depth > 0.5 * self.depth or self.limited or not self.layout.adapts:
            return False
        if depth < _DEEP:
            self.layout = self.layout.for_tails()
        self.depth, self.worst, self._cuts = 0.3 * depth, 0.0, 0
        return True

    def adopt(self, mesh: Mesh, factorised: bool) -> None:
        """Go on from a finer mesh, if that fits. If not, refinement may find one that does."""
        if self._fits(mesh, factorised):
            self.mesh, self.slack = mesh, _FORESEEN
        self.limited = ""

    def begin_with(self, mesh: Mesh) -> None:
        """Take a mesh without which a spike would go unseen, or refuse the run."""
        if not self._fits(mesh, factorised=False):
            raise InputError(
                f"a start or a weight has a spike that needs a finer mesh, but {self.limited}. "
                "Widen the spike, or allow more nodes."
            )
        self.mesh = mesh

    def cut(self, excesses: list[Real], factorised: bool) -> bool:
        """Cut each element whose error is that many times too large, and return if any could be."""
        if self.limited or not self.layout.adapts or self._cuts >= _MOST_CUTS:
            return False
        level = max(1.0, _AT_ONCE * max(each.max() for each in excesses))
        mesh = self.mesh.divided([self._pieces(each, level) for each in excesses], nested=False)
        if mesh.shape(1) == self.mesh.shape(1) or not self._fits(mesh, factorised):
            return False
        self.mesh, self._cuts = mesh, self._cuts + 1
        return True

    def tighten(self, excess: float, everywhere: bool, factorised: bool) -> bool:
        """Aim at errors that many times less, and return whether there is any hope of them.

        Where the last attempt has gained little, the mesh is also cut `everywhere`.
        """
        margin = 3.0 if self.mesh.domain.dim < 3 else 1.3  # There, too fine a mesh is dear.
        # Past one dimension, a miss that no mesh can cure must not lead to a huge one at once.
        factor = float(
            np.clip(margin * excess, 1.3 * margin, 1e3 if self.mesh.domain.dim == 1 else 50)
        )
        tolerance = float(np.clip(self.worst or math.inf, _LEAP * self.tolerance, self.tolerance))
        tolerance /= factor
        futile = everywhere and self.tolerance < _FUTILE * self._first_tolerance
        if self.limited or futile or self.tolerance < 2 * FINEST:
            return False
        self.extend(self._at_ends > self.tolerance * self.depth / 10, factorised)
        for j, side in sorted({*self.layout.poles, *self.layout.changing_ends}):
            self.mesh = self.mesh.graded(j, side)
        self.tolerance, self.worst, self.slack = max(tolerance, FINEST), 0.0, 1.0
        if everywhere:
            pieces = [
                np.full(len(edges) - 1, 1 + 1 / self.mesh.domain.dim) for edges in self.mesh.edges
            ]
            if self._fits(mesh := self.mesh.divided(pieces, nested=False), factorised):
                self.mesh = mesh
        return True

    def extend(
        self, ends: NDArray[np.bool_], factorised: bool, weights: Sequence[Integrand] = ()
    ) -> bool:
        """Move some open ends out, by [axis, end], and return whether any could be.

        None goes so far that one of the `weights` would magnify the ripples there beyond repair.
        """
        mesh = self.mesh
        for j, side in zip(*np.nonzero(ends), strict=True):
            if mesh.reach(j, side) >= LONGEST_TAIL:
                continue
            with together(self.team.comm):
                width = gentle_width(self.mesh, j, side, weights)
            longer = self._extended(self.mesh, j, side, width)
            if longer and self._fits(longer, factorised):
                self.mesh = longer
        return self.mesh is not mesh

    def release(self) -> None:
        for evolution in self._evolutions.values():
            evolution.release()
        self._evolutions = {}

    def _evolution(self, kind: type[Evolution], degree: int) -> Evolution:
        if (kind, degree) not in self._evolutions:
            share = _STEPS_SHARES[degree == self.degrees[1]]
            if self._in_a_deep_tail and not self.layout.coefficients.problem.steady:
                share /= _ADDING_UP
            tolerance = max(share * self.tolerance, 2e-14)
            comm = self.team.comm if self.team.comm and self._is_shared(kind) else MPI.COMM_SELF
            self._evolutions[kind, degree] = kind(
                self.layout, self.mesh, degree, tolerance, comm, self.depth, self.wells
            )
        return self._evolutions[kind, degree]

    def _extended(self, mesh: Mesh, axis: int, side: int, width: float = 0.0) -> Mesh | None:
        try:
            with together(self.team.comm):
                return self.layout.extended(mesh, axis, side, width)
        except TooNarrowError:
            self.limited = "a coefficient has features past an open end that no mesh can follow"
            return None

    def _longer(self, outward: float) -> Mesh:
        """Return the mesh with an element more at each open end past which the equation holds."""
        mesh = self.mesh
        for j, axis in enumerate(mesh.domain.axes):
            width = outward * float(np.ptp(mesh.edges[j]))
            for side in (side for side in (0, 1) if axis.ends[side] is Open):
                mesh = self._extended(mesh, j, side, width) or mesh
        return mesh

    def _singular_ends(self, needs: Needs) -> list[tuple[int, int]]:
        """Return the ends whose element has far more error than the next, and too much."""
        return [
            (j, side)
            for j, (axis, errors) in enumerate(
                zip(self.mesh.domain.axes, needs.errors, strict=True)
            )
            for side in (0, 1)
            if axis.ends[side].closed
            and len(errors) > 2
            and errors[-side] > max(self.tolerance, errors.max() / 2, 4 * errors[(1, -2)[side]])
        ]

    def _next(
        self, needs: Needs, nested: bool, singular: list[tuple[int, int]], idle: bool
    ) -> Mesh | None:
        """Return a better mesh, if one is needed and can be had. With `idle`, nothing is cut."""
        worst = max(errors.max() for errors in needs.errors)
        level = max(self.tolerance, _AT_ONCE * worst)
        if idle or worst < self.slack * self.tolerance:
            level = max(level, worst)
        # Ripples mostly vanish with their cause, so the elements that carry them wait.
        waits = max(errors.max() for errors in needs.causes) > max(level, _CAUSE * worst)
        pieces = [
            self._pieces(errors, level) for errors in (needs.causes if waits else needs.errors)
        ]
        for j, side in singular:
            pieces[j][-side] = 1.0
        mesh = self.mesh.divided(pieces, nested)
        for j, side in singular:
            mesh = mesh.graded(j, side)
        for j, side in zip(
            *np.nonzero(needs.at_ends > _END_SHARE * self.tolerance * self.depth), strict=True
        ):
            # What seems to leave a mesh that is too coarse may be its ripple.
            if worst <= max(level, needs.at_ends[j, side] / 3) or self._in_a_deep_tail:
                if mesh.reach(j, side) > FARTHEST:
                    if needs.at_ends[j, side] < _END_SHARE * self.tolerance:
                        continue  # Only a depth asks for more. The outputs follow their own tails.
                    self.limited, self.unbounded = "the density spreads without bound", True
                    return None
                # Where the density grows outward, each further length is dearer than the last.
                nearly = needs.at_ends[j, side] < _NEARLY * _END_SHARE * self.tolerance * self.depth
                gently = nearly and self.layout.coefficients.problem.term(Decay)
                width = 2 * _OUTWARD * float(np.ptp(mesh.edges[j])) if gently else 0.0
                mesh = self._extended(mesh, j, side, width) or mesh
        return mesh if mesh.shape(1) != self.mesh.shape(1) else None

    def _pieces(self, errors: Real, level: float) -> Real:
        """Return into how many each element must be cut, for its error to fall below a level."""
        counts = (errors / (_AIM * level)) ** (1 / self.degrees[0])
        return np.where(errors > level, np.minimum(counts, _MOST_PIECES), 1.0)

    def _fits(self, mesh: Mesh, factorised: bool) -> bool:
        if self._most and np.greater(mesh.shape(self.layout.degree), self._most).any():
            self.limited = "its nodes have reached solver.max_modes"
        elif self.layout.memory(mesh, self.team.size, factorised) > self._memory:
            self.limited = _FULL
        else:
            return True
        return False
