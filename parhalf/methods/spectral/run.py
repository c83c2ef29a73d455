"""What the methods that advance coefficients share: their start, their space and their frames."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parhalf.adapt.goal import TIME_SHARE, Goal, Refinement
from parhalf.adapt.resolution import Resolution
from parhalf.arrays import Coefficients, Real
from parhalf.errors import InputError
from parhalf.integrate.controller import TimeTolerance
from parhalf.integrate.petsc_types import chosen_type
from parhalf.integrate.state import State, restored, save_states
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.methods.method import Plan
from parhalf.methods.solution import Monitor
from parhalf.methods.spectral.cells import marginal_of
from parhalf.methods.spectral.evolution import Evolution
from parhalf.methods.spectral.pullback import Pullback
from parhalf.outputs.fields import Slice, Values
from parhalf.outputs.output import dataset_name
from parhalf.outputs.request import Request
from parhalf.parallel.block import Block
from parhalf.problem.domain import Domain
from parhalf.problem.ends import Open
from parhalf.problem.fields import Field, constant_value
from parhalf.sampling.envelope import StudiedField
from parhalf.spaces import kinds
from parhalf.spaces.discretisation import Discretisation
from parhalf.spaces.generator import Generator
from parhalf.spaces.space import Record, Signs, Space

# Over a tail: what rounding may add to the bound. The forecast of that is some six times too high,
# and on the ABC flow the true rounding was a 240th of what is counted.
_TAIL_ROUNDING = 20.0


@dataclass(frozen=True)
class InMemoryStart:
    """A state to start from, with what a checkpoint's record would say of it.

    A `generator` on the state's space is used again, if there is one. So is the start of a
    `companion`.
    """

    state: State
    record: Record
    generator: Generator | None = None
    companion: InMemoryStart | None = None

    def at(self, time: float) -> InMemoryStart:
        """Return the same coefficients as the start of a run at that time."""
        companion = self.companion.at(time) if self.companion else None
        return replace(self, state=self.state.restarted(time), companion=companion)

    def part(self, prefix: str) -> InMemoryStart | None:
        """Return the companion's start, as a checkpoint would."""
        return self.companion


Origin = Checkpoint | InMemoryStart


class SpectralRun(abc.ABC):
    """Coefficients on their way through time. Every method is collective.

    `checkpoint` is this run's own, and `origin` the state of another.
    """

    evolution: Evolution
    unseen: Sequence[float] = (0.0, 0.0)  # At the start: see `InitialField.unseen`.

    def __init__(
        self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None, origin: Origin | None
    ) -> None:
        self.plan, self.problem, self.solver, self.comm = plan, plan.problem, plan.solver, plan.comm
        self.discretisation = kinds.discretisation(plan.problem.domain, plan.comm)
        self.resolution = _resolution(plan, self.discretisation)
        self._spare = origin.generator if isinstance(origin, InMemoryStart) else None
        self.pullback = None
        if plan.problem.functions and (plan.problem.domain.having(Open) or plan.solver.accuracy):
            self.pullback = Pullback(plan, monitor.poll)
        self._weights: dict[int, tuple[Field, StudiedField]] = {}
        for field in plan.request.averages.values():
            self._weight(field)  # It refuses one with no value.
        if earlier := checkpoint or origin:
            self.unseen = earlier.record.get("unseen", self.unseen)

    @property
    def state(self) -> State:
        return self.evolution.state

    @property
    def time(self) -> float:
        return self.state.time

    def describe(self) -> str:
        return self.discretisation.describe(self.state.space, self.plan.velocity)

    @abc.abstractmethod
    def error_bound(self) -> float | None: ...

    @abc.abstractmethod
    def frame(self, request: Request) -> dict[str, Any]:
        """Return the values of a frame's datasets."""

    @abc.abstractmethod
    def save(self) -> tuple[Record, dict[str, Block]]: ...

    @property
    def signs(self) -> Signs:
        """The signs of the squares that make up the density."""
        return None

    @property
    def has_both_signs(self) -> bool:
        return min(self.signs or [1.0]) < 0

    def density_at(self, points: Real) -> Real:
        """Return the density at offsets (axis, point). It is zero past an open end."""
        space, domain, known = self.state.space, self.problem.domain, ~np.isnan(points[0])
        for j in domain.having(Open):
            known &= (points[j] >= 0) & (points[j] <= domain.lengths[j])
        inside, values = np.array(domain.inside(points[:, known])), np.zeros(len(known))
        if self.signs is None:
            values[known] = space.at(self.state.rows[0], inside)
        for sign, row in zip(self.signs or (), self.state.rows, strict=False):
            values[known] += sign * space.at(row, inside) ** 2
        return values

    def scale(self, weight: Field) -> float:
        """Return max |f| times the density's L1 norm or more, for an average's weight f."""
        return float(self._weight(weight).largest * self.l1_norm())

    def generator_on(self, space: Space) -> Generator:
        spare, velocity = self._spare, self.plan.velocity
        if spare is None or spare.space is not space or spare.velocity is not velocity:
            spare = self.discretisation.generator(space, velocity)
        if self.plan.method.unitary:
            spare.allow_aliasing()
        return spare

    def l1_norm(self) -> float:
        return sum(self.state.space.inner(row, row) for row in self.state.rows)

    def _allow_rounding(self, generator: Generator, sensitivity: float) -> bool:
        """Let a generator work in single precision if the goal is loose. Return whether it may."""
        solver = self.solver
        if not solver.grows or chosen_type() != "python":
            return False
        budget = (_TAIL_ROUNDING if solver.tail else TIME_SHARE) * solver.target / sensitivity
        return generator.allow_rounding(min(budget, solver.time_tolerance or budget))

    def _weight(self, field: Field) -> StudiedField:
        if id(field) not in self._weights:
            self._weights[id(field)] = field, kinds.study(field, self.comm, self.problem.start)
        return self._weights[id(field)][1]

    def _time_tolerance(self, tolerance: float) -> TimeTolerance:
        return TimeTolerance(tolerance, self.problem.start, self.problem.end)

    def _refinement(
        self, goal: Goal | None, state: State, checkpoint: Checkpoint | None
    ) -> Refinement | None:
        record = checkpoint.record.get("refinement", {}) if checkpoint else {}
        return self.resolution.refinement(goal, state.errors, record) if goal else None

    def _saved(self, **states: State | None) -> tuple[Record, dict[str, Block]]:
        record, blocks = save_states(coefficients=self.state, **states)
        record["unseen"] = self.unseen
        if self.evolution.refinement:
            record["refinement"] = self.evolution.refinement.record()
        return record, blocks

    def _on_points(self, space: Space, functions: Coefficients) -> list[Block]:
        outputs, points = self.discretisation.outputs, self.plan.request.points
        axes = range(len(points))
        return [outputs.marginal(space, row[None], None, axes, points) for row in functions]

    def _frame(
        self, wanted: Request, functions: Sequence[Block], numbers: dict[str, Any]
    ) -> dict[str, Any]:
        """Return the outputs of the state's density, with the given functions and numbers."""
        space, rows, signs = self.state.space, self.state.rows, self.signs
        outputs, frame = self.discretisation.outputs, {}
        for name in wanted.marginals:
            frame[name] = marginal_of(
                outputs, self.problem.domain, space, rows, signs, wanted, name
            )
        for name, block in zip(self.problem.functions, functions, strict=True):
            frame[dataset_name("function", name)] = block
        for values in wanted.of(Values):
            numbers[values.name] = self.density_at(values.points)
        for one in wanted.of(Slice):
            lines = one.plane.lines(wanted.points)
            parts = [space.on_plane(row, lines).ravel() for row in rows[: len(signs or [1])]]
            numbers[one.name] = np.dot(signs, np.square(parts)) if signs else parts[0]
        for name, field in wanted.averages.items():
            value, aliasing = outputs.average(space, rows, signs, self._weight(field), self.time)
            numbers |= {name: value, f"aliasing_{name}": aliasing}
        if wanted.statistics:
            numbers |= outputs.statistics(space, rows, signs, wanted.statistics)
        numbers |= self.problem.domain.extent(space.modes) | {"stored_modes": space.stored}
        return frame | numbers

    def _stored(self, checkpoint: Checkpoint, name: str = "coefficients") -> State:
        return restored(checkpoint.record[name], *self.discretisation.load(checkpoint, name))

    def _resumed(self, checkpoint: Checkpoint) -> State:
        """Return this run's own state, unless these ranks have no room for it."""
        record = checkpoint.record["coefficients"]
        cutoff = [count // 2 for count in record["modes"]]
        self.plan.memory.require(cutoff, len(record["time_errors"]), record.get("stored"))
        return self._stored(checkpoint)

    def _taken_over(self, origin: Origin) -> State:
        """Return another run's state. Its errors so far are this run's initial error."""
        if isinstance(origin, InMemoryStart):
            state = origin.state
        else:
            state = self._stored_by_another(origin).restarted(self.problem.start)
        return state.on(self.resolution.successor(state.space, len(state.rows)))

    def _stored_by_another(self, origin: Checkpoint) -> State:
        method = origin.record["method"]
        if "coefficients" not in origin.record:
            raise InputError(
                f"initial.run: that run went by {method}, and leaves no modes to start from. "
                "Give it domain.modes, on periodic, walled or open axes."
            )
        if ("diffusing" in origin.record) != bool(self.problem.further_terms):
            raise InputError(
                "initial.run: give flow.diffusivity or another term to both runs, or to neither."
            )
        if method != self.plan.method.name:
            raise InputError(f'initial.run: that run has method "{method}". Use the same here.')
        _require_same_box(self.problem.domain, origin.record)
        return self._stored(origin)


def _resolution(plan: Plan, discretisation: Discretisation) -> Resolution:
    kind = Resolution
    problem = plan.problem
    # A product with a coefficient that varies needs a box.
    plain = problem.steady and all(constant_value(f) is not None for f in problem.further_fields)
    if (plan.method.unitary or plain) and plan.solver.grows and problem.domain.periodic:
        from parhalf.adapt.mode_sets import SetResolution

        kind = SetResolution
    return kind(discretisation, plan.solver, plan.velocity, plan.memory, plan.method.unitary)


def _require_same_box(domain: Domain, record: Record) -> None:
    lengths, radius = (record["coefficients"].get(key) for key in ("lengths", "radius"))
    if radius != getattr(domain, "radius", None):
        shape = f"a sphere of radius {radius:g}" if radius else "a box"
        raise InputError(f"initial.run: that run is on {shape}. Give the same domain.")
    if len(lengths) != domain.dim or not np.allclose(lengths, domain.lengths, rtol=1e-13, atol=0):
        raise InputError(f"initial.run: that run's box is {lengths}. Give the same domain.length.")
    origins = record.get("origins", [0.0] * domain.dim)
    if np.any(
        np.abs(np.subtract(origins, domain.origins)) > 1e-13 * np.add(lengths, np.abs(origins))
    ):
        raise InputError(
            f"initial.run: that run's box starts at {origins}. Give that domain.origin."
        )
    if (ends := record.get("boundaries", ["periodic"] * domain.dim)) != [*domain.boundaries]:
        raise InputError(f"initial.run: that run's axes are {ends}. Give the same domain.boundary.")
