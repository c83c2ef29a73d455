"""The two methods that advance Fourier coefficients: on half-densities, and the standard one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np
from mpi4py import MPI

from parhalf.case.formula import AXES
from parhalf.case.model import Case, dataset_name
from parhalf.case.values import log
from parhalf.errors import InputError
from parhalf.generators.generator import Generator
from parhalf.generators.protocol import DENSITY, FUNCTION, HALF_DENSITY
from parhalf.generators.velocity import Velocity
from parhalf.methods.averages import average
from parhalf.methods.evolution import Evolution, Watch
from parhalf.methods.functions import FunctionTransport
from parhalf.methods.growth import TIME_SHARE, Cutoff, Growth
from parhalf.methods.memory import Budget, require_limit
from parhalf.methods.protocol import Record
from parhalf.methods.roots import initial_roots
from parhalf.methods.squares import Squares, project
from parhalf.methods.stored import load_state, save_state
from parhalf.results.checkpoint import Checkpoint
from parhalf.results.report import aliased
from parhalf.space.block import Block
from parhalf.space.expansion import expand
from parhalf.space.marginal import marginal
from parhalf.space.mesh import describe_mesh
from parhalf.space.series import Complex
from parhalf.space.space import Space
from parhalf.stepping.propagator import Accuracy
from parhalf.stepping.state import State


class _Spectral:
    """What the two share. See `protocol.Method`."""

    evolution: Evolution

    def __init__(self, case: Case, comm: MPI.Intracomm) -> None:
        self.case, self.comm = case, comm
        self.budget = Budget(case, comm)
        self.budget.require(case.cutoff)
        self.velocity = Velocity(case.velocity, case.start, case.end, case.breaks, comm)
        self.averages = {n: expand(f, comm, case.start) for n, f in case.output.averages.items()}
        self.functions = [expand(f, comm, case.start) for f in case.functions.values()]

    @property
    def state(self) -> State:
        return self.evolution.state

    @property
    def time(self) -> float:
        return self.state.time

    def describe(self) -> str:
        space = self.state.space
        modes, path = " x ".join(map(str, space.modes)), self.velocity.path(space.cutoff)
        mesh = describe_mesh(space.mesh, self.comm.size)
        return f"{modes} modes, {path.description}, process mesh {mesh}"

    def advance(self, end: float) -> None:
        self.evolution.advance(end)

    def _space(self, cutoff: Sequence[int], rows: int) -> Space:
        """A space for that many fields, if they fit in memory with the generator."""
        self.budget.require(cutoff, self.velocity, rows)
        return Space(cutoff, self.case.lengths, self.comm)

    def _frame(
        self, signs: Sequence[float] | None, functions: State, scalars: dict[str, float]
    ) -> dict[str, Block]:
        case, space, points = self.case, self.state.space, self.case.output.points
        frame = {
            f"density_{axes}": marginal(
                space, self.state.rows, signs, [*map(AXES.index, axes)], points
            )
            for axes in case.output.marginals
        }
        for name, row in zip(case.functions, functions.rows, strict=True):
            values = marginal(functions.space, row[None], None, range(space.dim), points)
            frame[dataset_name("function", name)] = values
        for name, function in self.averages.items():
            names = dataset_name("average", name), dataset_name("aliasing_average", name)
            scalars |= zip(names, average(function, self.state, signs), strict=True)
        frame["modes"] = Block.on_root(space.modes, self.comm)
        return frame | {name: Block.on_root(value, self.comm) for name, value in scalars.items()}

    def _save(self, **states: State | None) -> tuple[Record, dict[str, Block]]:
        saved = {name: save_state(state) for name, state in states.items() if state}
        return {n: record for n, (record, _) in saved.items()}, {
            n: b for n, (_, b) in saved.items()
        }

    def _taken_over(self, origin: Checkpoint) -> State:
        """Another run's state, to start from. Its errors so far are this run's initial error."""
        case, method = self.case, origin.record["method"]
        if method != case.solver.method:
            raise InputError(f'initial.run: that run has method "{method}". Use the same here.')
        lengths = origin.record["coefficients"]["lengths"]
        if len(lengths) != case.dim or not np.allclose(lengths, case.lengths, rtol=1e-13, atol=0):
            raise InputError(
                f"initial.run: that run's box is {lengths}. Give the same domain.length."
            )
        return load_state(origin, "coefficients", self.comm).restarted(case.start)


class HalfDensityMethod(_Spectral):
    """`checkpoint` is this run's own; `origin` is that of `initial.run`."""

    def __init__(
        self,
        case: Case,
        comm: MPI.Intracomm,
        watch: Watch,
        checkpoint: Checkpoint | None,
        origin: Checkpoint | None,
    ) -> None:
        super().__init__(case, comm)
        self._transport = FunctionTransport(case, self.functions, watch, self._allows_functions)
        if seam := self.velocity.seam():
            require_limit(case, seam)
            log.warning(seam)
        if checkpoint:
            self.squares = Squares(**checkpoint.record["squares"])
            rows, modes = len(self.squares.signs), checkpoint.record["coefficients"]["modes"]
            self.budget.require([count // 2 for count in modes], self.velocity, rows)
            state = load_state(checkpoint, "coefficients", comm)
            if "functions" in checkpoint.record:
                stored = load_state(checkpoint, "functions", comm)
                self._transport.resume(stored, checkpoint.record["returning"])
        elif origin:
            state = self._taken_over(origin)
            self.squares = Squares(**origin.record["squares"])
            cutoff = case.cutoff
            if case.solver.tolerance:
                most = [count // 2 for count in case.solver.max_modes or state.space.modes]
                cutoff = tuple(np.maximum(cutoff, np.minimum(state.space.cutoff, most)).tolist())
            state = state.on(self._space(cutoff, len(state.rows)))
        else:
            roots, size = initial_roots(case, case.cutoff, comm)
            self.squares = Squares.of(roots, size)
            growth = self._growth()
            cutoff = growth.initial_cutoff(roots, case.cutoff) if growth else case.cutoff
            state = project(roots, self._space(cutoff, len(roots)))
            self.squares = Squares.of(roots, size)  # A finer sampling knows the norms better.

        growth, time_tolerance = self._growth(), case.solver.time_tolerance
        if growth:
            relative = float(growth.sensitivities @ self.squares.norms)
            time_tolerance = min(time_tolerance, TIME_SHARE * growth.tolerance / relative)
        self.evolution = Evolution(
            Generator(state.space, self.velocity),
            state,
            [HALF_DENSITY] * len(state.rows),
            Accuracy(time_tolerance, case.start, case.end),
            watch,
            bounded=True,
            growth=growth,
        )

    def error_bound(self) -> float:
        return self.squares.error_bound(self.state)

    def frame(self) -> dict[str, Block]:
        state = self.state
        functions = replace(state, rows=state.rows[:0])
        scalars = {"mass": self.squares.mass(state), "error_bound": self.error_bound()}
        if self.functions:
            functions, bounds = self._transport.at(state.time, self.evolution.generator)
            names = (dataset_name("bound_function", name) for name in self.case.functions)
            scalars |= zip(names, bounds.tolist(), strict=True)
        return self._frame(self.squares.signs, functions, scalars)

    def save(self) -> tuple[Record, dict[str, Block]]:
        record, blocks = self._save(coefficients=self.state, functions=self._transport.state)
        return record | {
            "squares": asdict(self.squares),
            "returning": self._transport.returning,
        }, blocks

    def _growth(self) -> Growth | None:
        tolerance = self.case.solver.tolerance
        return Growth(tolerance, self.squares.sensitivities, self._allows) if tolerance else None

    def _allows(self, cutoff: Cutoff) -> bool:
        require_limit(self.case, self.velocity.seam())  # One may turn up in flight.
        return self.budget.allows(cutoff, self.velocity, len(self.squares.signs))

    def _allows_functions(self, cutoff: Cutoff) -> bool:
        held = self.budget.needed(self.state.space.cutoff, self.velocity, len(self.state.rows))
        return self.budget.allows(cutoff, self.velocity, 0, held)


class GalerkinMethod(_Spectral):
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
        thetas = [DENSITY] + [FUNCTION] * len(self.functions)
        space = self._space(case.cutoff, len(thetas))
        if checkpoint:
            state = load_state(checkpoint, "coefficients", comm)
        else:
            state = State.exact(space, space.zeros(len(thetas)), case.start)
            state.rows[0] = self._initial_density(space, origin)
            for function, row in zip(self.functions, state.rows[1:], strict=True):
                function.confirm(case.start, space.cutoff)
                space.take(function.series(case.start, space.cutoff), row)
        accuracy = Accuracy(case.solver.time_tolerance, case.start, case.end)
        self.evolution = Evolution(
            Generator(state.space, self.velocity), state, thetas, accuracy, watch
        )

    def error_bound(self) -> None:
        return None

    def frame(self) -> dict[str, Block]:
        state = self.state
        scalars = {"mass": state.space.integral(state.rows[0])}
        return self._frame(None, replace(state, rows=state.rows[1:]), scalars)

    def save(self) -> tuple[Record, dict[str, Block]]:
        return self._save(coefficients=self.state)

    def _initial_density(self, space: Space, origin: Checkpoint | None) -> Complex:
        case, density = self.case, space.zeros()
        if origin:
            state = self._taken_over(origin)
            return space.take(state.space.series(state.rows[0]))
        squared = [replace(root, pointwise=np.square) for root in case.half_density]
        for field in [case.density] if case.density else squared:
            expansion = expand(field, self.comm, case.start)
            expansion.confirm(case.start, space.cutoff)
            density += space.take(expansion.series(case.start, space.cutoff))
            if doubt := expansion.doubt(case.start, space.cutoff):
                log.warning(aliased(f"the mass of {field.key}", space.volume * doubt.mean()))
        return density
