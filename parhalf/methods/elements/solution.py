"""A solution by elements, as a run sees it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.mesh import Mesh
from parhalf.elements.notes import Stride
from parhalf.elements.petsc_stepper import refuse_own_options
from parhalf.elements.snapshot import Outputs, Snapshot
from parhalf.elements.solution import ElementSolution
from parhalf.elements.spectrum import Spectrum
from parhalf.elements.state import Needs, State, Underway
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.messages import log
from parhalf.methods.journals import restored_journal, saved_journal
from parhalf.methods.method import Plan
from parhalf.methods.solution import Frame, Monitor, Solution
from parhalf.methods.start import rough_start, slices_at_start
from parhalf.outputs.estimated import worst_estimate
from parhalf.outputs.integrals import BY_SET, Average, Mass
from parhalf.outputs.request import Request
from parhalf.outputs.statistics import Covariance, Mean
from parhalf.parallel.block import Block
from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.problem.settings import ACCURACY
from parhalf.spaces.space import Record

_NAMES = ("lower", "higher")  # Of the two degrees' arrays in a checkpoint.
_ARRAYS = {"left", "outflux", "outlying"}  # The other fields of a state that are arrays.
_BEFORE_FORMAT_6 = {"dwelt": "residence", "doubt": "uncertainty", "fringe": "at_boundary"}
_SETTINGS = ("tolerance", "limited", "worst", "slack", "depth")  # Those of the refinement.
_TIGHTEST_SAMPLED = 1e-6  # An accuracy that samples of the start can reach.
_JOURNALLED = (State, Needs, Underway, Stride, Spectrum)


class SolutionByElements(Solution):
    """A solution whose work is done for each frame.

    A checkpoint within a frame holds the state before that attempt, and the journal since.
    """

    time = 0.0

    def __init__(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> None:
        refuse_own_options()
        self._plan, self._comm, self._monitor = plan, plan.comm, monitor
        self._journal = restored_journal(checkpoint, plan.comm, _JOURNALLED)
        self._team = Team(plan.comm, monitor.poll, self._journal, monitor.observe)
        self._elements = ElementSolution(
            plan.study, plan.solver, plan.velocity.breaks, self._team, plan.memory.available
        )
        self.time = checkpoint.record["time"] if checkpoint else plan.problem.start
        self._accuracy, self._told = plan.solver.accuracy or ACCURACY, ""
        self._latest: Outputs = {}
        self._before: tuple[Record, Snapshot | None] | None = None
        if checkpoint:
            self._restore(checkpoint)
        else:
            self._elements.survey(plan.request)

    @property
    def limited(self) -> str:
        return self._elements.refinement.limited

    @limited.setter
    def limited(self, cause: str) -> None:
        self._elements.refinement.limited = cause

    def describe(self) -> str:
        accuracy, degree = self._plan.solver.accuracy, self._elements.refinement.degrees[1]
        nodes = " x ".join(map(str, self._nodes()))
        goal = f"to an accuracy of {accuracy:g}" if accuracy else f"from {nodes} nodes"
        space = "on elements " if self._plan.method.unitary else ""
        return f"{space}of degree {degree}, {goal} on {self._comm.size} rank(s)"

    def advance(self, end: float) -> None:
        if self._latest:  # Only now has the run something that is worth a stop or a checkpoint.
            self._monitor.observe()
        if math.isfinite(end):
            self._plan.velocity.require_bounded(self.time, end)
        self.time = end

    def frame(self, request: Request) -> Frame:
        problem, elements = self._plan.problem, self._elements
        self._before = self._record(), elements.last
        if self.time != problem.start:
            outputs, bound = elements.frame(self.time, request), self.error_bound()
        elif elements.rough:
            known = {} if problem.initial.point else elements.integrals_at_start(request)
            outputs = rough_start(problem, request, self._accuracy, self._team, known)
            bound = 2.0 if problem.initial.point else 0.0
        elif integrals := self._integrals_at_start(request):
            outputs, bound = integrals, 0.0
        else:
            sampled = self._sampled_at_start(request) | slices_at_start(
                problem, request, self._team
            )
            rest = request.keeping(lambda output: output.name not in sampled)
            outputs, bound = elements.frame(self.time, rest) | sampled, self.error_bound()
        self._latest = outputs
        return Frame.of(outputs, error_bound=bound, nodes=self._nodes())

    def has_series(self, times: Sequence[float]) -> bool:
        return bool(self._elements.series_times(times))

    def series(self, times: Sequence[float], request: Request) -> list[Frame]:
        self.advance(self.time)
        self._before = self._record(), self._elements.last
        parts = self._elements.series(times, request)
        if not parts:
            self._before = None
            return []
        self.time, self._latest = times[sum(part.count for part in parts) - 1], parts[-1].outputs
        further = {"error_bound": self.error_bound(), "nodes": self._nodes()}
        return [replace(Frame.of(part.outputs, **further), count=part.count) for part in parts]

    def timeless(self, request: Request) -> Frame:
        return Frame.of(self._elements.modes(request) if request.eigenvalues else {})

    def refine(self, excess: float, stalled: bool) -> bool:
        if hopeful := self._elements.tighten(excess, stalled):
            self._journal.clear()
        return hopeful

    def accept(self) -> None:
        if self.limited and self.limited != self._told:
            log.warning(
                f"at t = {self.time:.6g} the mesh is refined no further, as {self.limited}."
            )
            self._told = self.limited
        self._elements.accept(self.time, self._latest)
        self._journal.clear()
        self._before = None

    def error_bound(self) -> float:
        last = self._elements.last
        return self._team.on_root(last.error_bound) if last else 0.0

    def go_on_from(self, earlier: Solution) -> None:
        if isinstance(earlier, SolutionByElements) and earlier._plan.solver == self._plan.solver:
            self._elements.take_over(earlier._elements)

    def evaluator(self) -> Callable[[Real], Real] | None:
        if not (last := self._elements.last):
            return None
        (grid, density), least = last.pointwise(), -math.inf if last.states[1].signed else 0.0
        return lambda points: grid.at(density, points).clip(least)

    def release(self) -> None:
        self._elements.refinement.release()

    def save(self) -> tuple[Record, dict[str, Block]]:
        record, last = self._before or (self._record(), self._elements.last)
        journal, blocks = saved_journal(self._journal, self._comm)
        if last is None:
            return record | journal, blocks
        states = []
        for name, state in zip(_NAMES, last.states, strict=True):
            fields = asdict(state)
            blocks[name] = Block.on_root(fields.pop("density").reshape(1, -1), self._comm)
            states.append({key: np.asarray(value).tolist() for key, value in fields.items()})
        edges = [each.tolist() for each in last.mesh.edges]
        snapshot = {"time": last.time, "edges": edges, "states": states}
        return record | journal | {"snapshot": snapshot}, blocks

    def _nodes(self) -> tuple[int, ...]:
        return self._elements.refinement.mesh.shape(self._elements.refinement.degrees[1])

    def _integrals_at_start(self, request: Request) -> Outputs:
        """Return the first frame if the first mesh's integrals are all of it, or else nothing.

        In three dimensions, a mesh that resolves the start may cost more than the rest of the run.
        """
        problem, accuracy = self._plan.problem, self._plan.solver.accuracy
        if problem.domain.dim < 3 or problem.absorbs or problem.end == problem.start:
            return {}
        kinds = Mass, Average, Mean, Covariance, *BY_SET
        if not (accuracy and all(isinstance(output, kinds) for output in request.computed)):
            return {}
        found = self._elements.integrals_at_start(request)
        return found if worst_estimate(found.values()) <= accuracy else {}

    def _sampled_at_start(self, request: Request) -> Outputs:
        """Return the start's averages that its first mesh misses, if samples of it give them.

        A tail that is resolved for that frame alone would be of no use later.
        """
        accuracy, problem = self._plan.solver.accuracy or 0.0, self._plan.problem
        if not request.averages or accuracy < _TIGHTEST_SAMPLED:
            return {}
        request = request.keeping(lambda output: isinstance(output, Average))
        known = self._elements.integrals_at_start(request)
        missed = [name for name in request.averages if known[name].relative > 1e-2]
        found = rough_start(problem, request, accuracy, self._team, known) if missed else {}
        return {name: found[name] for name in missed if found[name].relative <= accuracy}

    def _record(self) -> Record:
        """Return what the refinement has come to."""
        refinement = self._elements.refinement
        record: Record = {name: getattr(refinement, name) for name in _SETTINGS}
        record |= {"largest": dict(self._elements.largest), "degree": refinement.layout.degree}
        record["edges"] = [edges.tolist() for edges in refinement.mesh.edges]
        record["pinned"] = [edges.tolist() for edges in refinement.mesh.pinned]
        record["first_meshes"] = [
            [time, [each.tolist() for each in mesh.edges], [each.tolist() for each in mesh.pinned]]
            for time, mesh in self._elements.first_meshes.items()
        ]
        record["wells"] = None if refinement.wells is None else refinement.wells.tolist()
        return record

    def _restore(self, checkpoint: Checkpoint) -> None:
        elements, refinement, record = self._elements, self._elements.refinement, checkpoint.record
        elements.largest |= record["largest"]
        degree = record.get("degree", refinement.layout.first_degree)
        refinement.layout = replace(refinement.layout, degree=degree)
        for name in record.keys() & _SETTINGS:
            setattr(refinement, name, record[name])

        def mesh_of(edges: Sequence[Real], pinned: Sequence[Real]) -> Mesh:
            edges, pinned = tuple(map(np.array, edges)), tuple(map(np.array, pinned))
            return replace(refinement.mesh, edges=edges, pinned=pinned)

        refinement.mesh = mesh_of(record["edges"], record.get("pinned", refinement.mesh.pinned))
        elements.first_meshes = {t: mesh_of(*rest) for t, *rest in record.get("first_meshes", [])}
        wells = record.get("wells", refinement.wells)
        refinement.wells = None if wells is None else np.array(wells)
        if not (saved := record.get("snapshot")):
            return
        mesh, states = replace(refinement.mesh, edges=tuple(map(np.array, saved["edges"]))), []
        for name, degree, numbers in zip(_NAMES, refinement.degrees, saved["states"], strict=True):
            density = np.empty(mesh.shape(degree))
            with together(self._comm):
                checkpoint.read_into(density.reshape(1, -1), name, (slice(None), slice(None)))
            fields: Record = {
                _BEFORE_FORMAT_6.get(key, key): value for key, value in numbers.items()
            }
            fields |= {key: np.array(fields[key]) for key in fields.keys() & _ARRAYS}
            states.append(State(density, **fields))
        elements.last = Snapshot(saved["time"], refinement.layout, mesh, (states[0], states[1]))
