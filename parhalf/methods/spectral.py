"""The two methods that advance coefficients: on half-densities, and the standard one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np
from mpi4py import MPI

from parhalf.arrays import Coefficients
from parhalf.errors import InputError
from parhalf.integrate.state import State
from parhalf.integrate.step import TimeTolerance
from parhalf.integrate.stored import restored, save_states
from parhalf.io.case.case import Case, dataset_name
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.messages import log
from parhalf.methods.evolution import TIME_SHARE, Evolution, Monitor
from parhalf.methods.functions import FunctionTransport
from parhalf.methods.roots import initial_roots
from parhalf.methods.squares import SumOfSquares
from parhalf.outputs.report import aliased
from parhalf.parallel.block import Block
from parhalf.problem.domain import Domain
from parhalf.spaces import kinds
from parhalf.spaces.protocol import DENSITY, FUNCTION, HALF_DENSITY, Goal, Record, Signs, Space


@dataclass(frozen=True)
class InMemoryStart:
    """A state in memory to start from, with what a checkpoint's record would say of it."""

    state: State
    record: Record


class Spectral:
    """What the two share. See `protocol.Method`.

    `checkpoint` is this run's own; `origin` is that of `initial.run`.
    """

    evolution: Evolution
    unseen: Sequence[float] = (0.0, 0.0)  # At the start: see `InitialField.unseen`.

    def __init__(self, case: Case, comm: MPI.Intracomm, monitor: Monitor) -> None:
        self.case, self.comm, self.spaces = case, comm, kinds.discretisation(case, comm)
        self.velocity, self._pullback = self.spaces.velocity, None
        if case.functions and case.domain.having("open"):
            from parhalf.methods.pullback import Pullback

            self._pullback = Pullback(case, self.velocity, comm, monitor.poll)
        self.averages = {name: self.spaces.expand(f) for name, f in case.output.averages.items()}

    @property
    def state(self) -> State:
        return self.evolution.state

    @property
    def time(self) -> float:
        return self.state.time

    def describe(self) -> str:
        return self.state.space.describe(self.velocity)

    def advance(self, end: float) -> None:
        self.evolution.advance(end)

    def scale(self, average: str) -> float:
        """max |f| times the density's L1 norm or more, for the dataset of an average."""
        name = next(name for name in self.averages if dataset_name("average", name) == average)
        return float(self.averages[name].largest * self._size())

    def _size(self) -> float:
        return sum(self.state.space.inner(row, row) for row in self.state.rows)

    def _on_points(self, space: Space, functions: Coefficients) -> list[Block]:
        axes, points = range(self.case.dim), self.case.output.points
        return [space.marginal(row[None], None, axes, points) for row in functions]

    def _frame(
        self, signs: Signs, functions: Sequence[Block], scalars: dict[str, float]
    ) -> dict[str, Block]:
        space, rows, output = self.state.space, self.state.rows, self.case.output
        frame = {
            name: space.marginal(rows, signs, kept, output.points)
            for name, kept in output.marginals.items()
        }
        labels = (dataset_name("function", name) for name in self.case.functions)
        frame |= zip(labels, functions, strict=True)
        for name, function in self.averages.items():
            names = dataset_name("average", name), dataset_name("aliasing_average", name)
            scalars |= zip(names, space.average(rows, signs, function, self.time), strict=True)
        if output.statistics:
            scalars |= space.statistics(rows, signs, self.case.domain, output.statistics)
        sizes = self.case.domain.extent(space.modes) | {"stored_modes": space.stored}
        return frame | {n: Block.on_root(v, self.comm) for n, v in (scalars | sizes).items()}

    def _stored(self, checkpoint: Checkpoint, name: str = "coefficients") -> State:
        return restored(checkpoint.record[name], *self.spaces.load(checkpoint, name))

    def _taken_over(self, origin: Checkpoint | InMemoryStart) -> State:
        """Another run's state, to start from. Its errors so far are this run's initial error."""
        state = (
            origin.state if isinstance(origin, InMemoryStart) else self._stored_by_another(origin)
        )
        state = state.restarted(self.case.start)
        return state.on(self.spaces.successor(state.space, len(state.rows)))

    def _stored_by_another(self, origin: Checkpoint) -> State:
        if (method := origin.record["method"]) != self.case.solver.method:
            raise InputError(f'initial.run: that run has method "{method}". Use the same here.')
        if ("diffusing" in origin.record) != bool(self.case.diffusivity):
            raise InputError("initial.run: give flow.diffusivity to both runs, or to neither.")
        _require_same_box(self.case.domain, origin.record)
        return self._stored(origin)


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


class HalfDensityMethod(Spectral):
    def __init__(
        self,
        case: Case,
        comm: MPI.Intracomm,
        monitor: Monitor,
        checkpoint: Checkpoint | None,
        origin: Checkpoint | InMemoryStart | None,
    ) -> None:
        super().__init__(case, comm, monitor)
        if earlier := checkpoint or origin:
            self.unseen = earlier.record.get("unseen", self.unseen)
        self._transport = FunctionTransport(self.spaces, monitor)
        if checkpoint:
            self.squares = SumOfSquares(**checkpoint.record["squares"])
            self.spaces.require_room(checkpoint.record["coefficients"])
            state = self._stored(checkpoint)
            if "functions" in checkpoint.record:
                stored = self._stored(checkpoint, "functions")
                self._transport.resume(stored, checkpoint.record["returning"])
        elif origin:
            state = self._taken_over(origin)
            self.squares = SumOfSquares(**origin.record["squares"])
            bound = self.squares.error_bound(state)
            if case.initial_run and bound > (case.solver.tolerance or math.inf):
                log.warning(f"solver.tolerance cannot be met: initial.run hands on {bound:.2g}.")
        else:
            roots, size = initial_roots(case, case.cutoff, comm)
            self.squares = SumOfSquares.of(roots, size)
            state = State.projected(
                *self.spaces.start(roots, self._goal(), monitor.poll), case.start
            )
            cutoff = [count // 2 for count in state.space.modes]
            self.unseen = np.max([root.unseen(cutoff) for root in roots], axis=0).tolist()
            self.squares = SumOfSquares.of(roots, size)  # A finer sampling knows the norms better.

        refinement, time_tolerance = None, case.solver.time_error()
        if goal := self._goal():
            record = checkpoint.record.get("refinement", {}) if checkpoint else {}
            refinement = self.spaces.refinement(goal, state.errors, record)
            relative = float(goal.sensitivities @ self.squares.norms)
            share = TIME_SHARE * goal.tolerance / relative
            # Tails and estimates are about marginals, which are far more accurate than the goal.
            relaxed = case.solver.tolerance and not (case.solver.estimate or self.velocity.steady)
            time_tolerance = (
                case.solver.time_error(share) if relaxed else min(time_tolerance, share)
            )
        self.evolution = Evolution(
            state.space.generator(self.velocity),
            state,
            [HALF_DENSITY] * len(state.rows),
            TimeTolerance(time_tolerance, case.start, case.end),
            monitor,
            bounded=True,
            refinement=refinement,
        )

    def describe(self) -> str:
        staging = self.evolution.generator.nodal_view()
        if staging is None or staging.generator is self.evolution.generator:
            return super().describe()
        return f"{self.case.domain.in_words(self.state.space.modes)}, by the nodal form"

    def error_bound(self) -> float:
        return self.squares.error_bound(self.state)

    def frame(self) -> dict[str, Block]:
        functions, bounds = list[Block](), np.zeros(0)
        scalars = {"mass": self.squares.mass(self.state), "error_bound": self.error_bound()}
        if self._pullback:
            functions, bounds = self._pullback.at(self.time)
        elif self.case.functions:
            images, bounds = self._transport.at(self.evolution)
            functions = self._on_points(images.space, images.rows)
        names = (dataset_name("bound_function", name) for name in self.case.functions)
        scalars |= zip(names, bounds.tolist(), strict=True)
        return self._frame(self.squares.signs, functions, scalars)

    def save(self) -> tuple[Record, dict[str, Block]]:
        record, blocks = save_states(coefficients=self.state, functions=self._transport.state)
        record |= {"squares": asdict(self.squares), "returning": self._transport.returning}
        record["unseen"] = self.unseen
        if refinement := self.evolution.refinement:
            record["refinement"] = refinement.record()
        return record, blocks

    def _goal(self) -> Goal | None:
        # In the bound's units, where a root's relative error counts twice.
        tolerance = self.case.solver.tolerance or 2 * (self.case.solver.tail or 0.0)
        return Goal(tolerance, self.squares.sensitivities, self.case.end) if tolerance else None


class GalerkinMethod(Spectral):
    """The density in the first row, and a function in each later one."""

    def __init__(
        self,
        case: Case,
        comm: MPI.Intracomm,
        monitor: Monitor,
        checkpoint: Checkpoint | None,
        origin: Checkpoint | None,
    ) -> None:
        super().__init__(case, comm, monitor)
        self._functions = [] if self._pullback else [*case.functions.values()]
        thetas = [DENSITY] + [FUNCTION] * len(self._functions)
        self._box = self.spaces.least(len(thetas))
        state = self._stored(checkpoint) if checkpoint else self._initial_state(origin)
        accuracy = TimeTolerance(case.solver.time_error(), case.start, case.end)
        generator = state.space.generator(self.velocity)
        self.evolution = Evolution(generator, state, thetas, accuracy, monitor)

    def error_bound(self) -> None:
        return None

    def frame(self) -> dict[str, Block]:
        state = self.state
        scalars = {"mass": self._box.integral(state.rows[0])}
        if self._pullback:
            return self._frame(None, self._pullback.at(self.time)[0], scalars)
        return self._frame(None, self._on_points(state.space, state.rows[1:]), scalars)

    def save(self) -> tuple[Record, dict[str, Block]]:
        return save_states(coefficients=self.state)

    def _initial_state(self, origin: Checkpoint | None) -> State:
        case, space = self.case, self._box
        rows = space.zeros(1 + len(self._functions))
        if origin:
            rows[0] = self._taken_over(origin).rows[0]
        squared = [replace(root, pointwise=lambda psi, _: psi**2) for root in case.half_density]
        terms = [
            *((0, field) for field in ([case.density] if case.density else squared)),
            *enumerate(self._functions, 1),
        ]
        for index, field in terms:
            row, doubt = self.spaces.sampled(space, field)
            rows[index] += row
            if index == 0 and doubt:
                log.warning(aliased(f"the mass of {field.key}", space.volume * doubt))
        return State.exact(space, rows, case.start)
