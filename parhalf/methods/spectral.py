"""The two methods that advance coefficients: on half-densities, and the standard one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np
from mpi4py import MPI

from parhalf.case.formula import AXES
from parhalf.case.model import Case, dataset_name
from parhalf.case.values import log
from parhalf.errors import InputError
from parhalf.methods.evolution import TIME_SHARE, Evolution, Watch
from parhalf.methods.functions import FunctionTransport
from parhalf.methods.roots import initial_roots
from parhalf.methods.squares import Squares
from parhalf.parallel.block import Block
from parhalf.results.checkpoint import Checkpoint
from parhalf.results.report import aliased
from parhalf.spaces.protocol import DENSITY, FUNCTION, HALF_DENSITY, Goal, Record, Signs
from parhalf.spaces.torus.discretisation import Discretisation
from parhalf.stepping.propagator import Accuracy
from parhalf.stepping.state import State
from parhalf.stepping.stored import restored, save_states


class Spectral:
    """What the two share. See `protocol.Method`.

    `checkpoint` is this run's own; `origin` is that of `initial.run`.
    """

    evolution: Evolution
    unseen: Sequence[float] = (0.0, 0.0)  # At the start: see `Root.unseen`.

    def __init__(self, case: Case, comm: MPI.Intracomm) -> None:
        self.case, self.comm, self.spaces = case, comm, Discretisation(case, comm)
        self.averages = {name: self.spaces.expand(f) for name, f in case.output.averages.items()}

    @property
    def state(self) -> State:
        return self.evolution.state

    @property
    def time(self) -> float:
        return self.state.time

    def describe(self) -> str:
        return self.state.space.describe(self.spaces.velocity)

    def advance(self, end: float) -> None:
        self.evolution.advance(end)

    def scale(self, average: str) -> float:
        """max |f| times the density's L1 norm or more, for the dataset of an average."""
        name = next(name for name in self.averages if dataset_name("average", name) == average)
        return self.averages[name].largest * sum(
            self.state.space.inner(r, r) for r in self.state.rows
        )

    def _frame(self, signs: Signs, functions: State, scalars: dict[str, float]) -> dict[str, Block]:
        case, space, rows, points = (
            self.case,
            self.state.space,
            self.state.rows,
            self.case.output.points,
        )
        frame = {
            f"density_{axes}": space.marginal(rows, signs, [*map(AXES.index, axes)], points)
            for axes in case.output.marginals
        }
        for name, row in zip(case.functions, functions.rows, strict=True):
            values = functions.space.marginal(row[None], None, range(space.dim), points)
            frame[dataset_name("function", name)] = values
        for name, function in self.averages.items():
            names = dataset_name("average", name), dataset_name("aliasing_average", name)
            scalars |= zip(names, space.average(rows, signs, function, self.time), strict=True)
        sizes = {"modes": space.modes, "stored_modes": space.stored}
        return frame | {n: Block.on_root(v, self.comm) for n, v in (scalars | sizes).items()}

    def _stored(self, checkpoint: Checkpoint, name: str = "coefficients") -> State:
        return restored(checkpoint.record[name], *self.spaces.load(checkpoint, name))

    def _taken_over(self, origin: Checkpoint) -> State:
        """Another run's state, to start from. Its errors so far are this run's initial error."""
        if (method := origin.record["method"]) != self.case.solver.method:
            raise InputError(f'initial.run: that run has method "{method}". Use the same here.')
        state = self._stored(origin).restarted(self.case.start)
        return state.on(self.spaces.successor(state.space, len(state.rows)))


class HalfDensityMethod(Spectral):
    def __init__(
        self,
        case: Case,
        comm: MPI.Intracomm,
        watch: Watch,
        checkpoint: Checkpoint | None,
        origin: Checkpoint | None,
    ) -> None:
        super().__init__(case, comm)
        if earlier := checkpoint or origin:
            self.unseen = earlier.record.get("unseen", self.unseen)
        self._transport = FunctionTransport(self.spaces, watch)
        if checkpoint:
            self.squares = Squares(**checkpoint.record["squares"])
            self.spaces.require_room(checkpoint.record["coefficients"])
            state = self._stored(checkpoint)
            if "functions" in checkpoint.record:
                stored = self._stored(checkpoint, "functions")
                self._transport.resume(stored, checkpoint.record["returning"])
        elif origin:
            state = self._taken_over(origin)
            self.squares = Squares(**origin.record["squares"])
            if (bound := self.squares.error_bound(state)) > (case.solver.tolerance or math.inf):
                log.warning(f"solver.tolerance cannot be met: initial.run hands on {bound:.2g}.")
        else:
            roots, size = initial_roots(case, case.cutoff, comm)
            self.squares = Squares.of(roots, size)
            state = State.projected(*self.spaces.start(roots, self._goal(), watch.poll), case.start)
            cutoff = [count // 2 for count in state.space.modes]
            self.unseen = np.max([root.unseen(cutoff) for root in roots], axis=0).tolist()
            self.squares = Squares.of(roots, size)  # A finer sampling knows the norms better.

        refinement, time_tolerance = None, case.solver.time_tolerance
        if goal := self._goal():
            record = checkpoint.record.get("refinement", {}) if checkpoint else {}
            refinement = self.spaces.refinement(goal, state.errors, record)
            relative = float(goal.sensitivities @ self.squares.norms)
            time_tolerance = min(time_tolerance, TIME_SHARE * goal.tolerance / relative)
        self.evolution = Evolution(
            state.space.generator(self.spaces.velocity),
            state,
            [HALF_DENSITY] * len(state.rows),
            Accuracy(time_tolerance, case.start, case.end),
            watch,
            bounded=True,
            refinement=refinement,
        )

    def error_bound(self) -> float:
        return self.squares.error_bound(self.state)

    def frame(self) -> dict[str, Block]:
        state = self.state
        functions = replace(state, rows=state.rows[:0])
        scalars = {"mass": self.squares.mass(state), "error_bound": self.error_bound()}
        if self.case.functions:
            functions, bounds = self._transport.at(self.evolution)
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
        watch: Watch,
        checkpoint: Checkpoint | None,
        origin: Checkpoint | None,
    ) -> None:
        super().__init__(case, comm)
        thetas = [DENSITY] + [FUNCTION] * len(case.functions)
        self._box = self.spaces.least(len(thetas))
        state = self._stored(checkpoint) if checkpoint else self._initial_state(origin)
        accuracy = Accuracy(case.solver.time_tolerance, case.start, case.end)
        generator = state.space.generator(self.spaces.velocity)
        self.evolution = Evolution(generator, state, thetas, accuracy, watch)

    def error_bound(self) -> None:
        return None

    def frame(self) -> dict[str, Block]:
        state = self.state
        scalars = {"mass": self._box.integral(state.rows[0])}
        return self._frame(None, replace(state, rows=state.rows[1:]), scalars)

    def save(self) -> tuple[Record, dict[str, Block]]:
        return save_states(coefficients=self.state)

    def _initial_state(self, origin: Checkpoint | None) -> State:
        case, space = self.case, self._box
        rows = space.zeros(1 + len(case.functions))
        if origin:
            rows[0] = self._taken_over(origin).rows[0]
        squared = [replace(root, pointwise=np.square) for root in case.half_density]
        terms = [
            *((0, field) for field in ([case.density] if case.density else squared)),
            *enumerate(case.functions.values(), 1),
        ]
        for index, field in terms:
            expansion = self.spaces.expand(field)
            expansion.confirm(case.start, space.cutoff)
            rows[index] += space.take(expansion.series(case.start, space.cutoff))
            if index == 0 and (doubt := expansion.doubt(case.start, space.cutoff)):
                log.warning(aliased(f"the mass of {field.key}", space.volume * doubt.mean()))
        return State.exact(space, rows, case.start)
