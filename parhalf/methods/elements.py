"""The method of spectral elements, as a run sees it."""

from __future__ import annotations

import math
from dataclasses import asdict, replace

import numpy as np

from parhalf.elements.notes import Stride
from parhalf.elements.solution import ElementSolution, Snapshot
from parhalf.elements.spectrum import Spectrum
from parhalf.elements.start import rough_start
from parhalf.elements.state import Needs, State, Underway
from parhalf.elements.stepping import refuse_own_options
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.messages import log
from parhalf.methods.estimates import with_partners
from parhalf.methods.journals import restored_journal, saved_journal
from parhalf.methods.method import Monitor
from parhalf.methods.plan import Plan
from parhalf.parallel.block import Block
from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.problem.settings import ACCURACY, dataset_name
from parhalf.spaces.space import Record
from parhalf.trajectories.sums import Estimated

_NAMES = ("lower", "higher")  # Of the two degrees' arrays in a checkpoint.
_ARRAYS = {"left", "outflux", "outlying"}  # The other fields of a state that are arrays.
_SETTINGS = ("tolerance", "limited", "worst", "slack", "depth")  # Those of the refinement.
_TIGHTEST_SAMPLED = 1e-6  # An accuracy that samples of the start can reach.
_JOURNALLED = (State, Needs, Underway, Stride, Spectrum)


class ElementMethod:
    """See `Method`. Its work is done for each frame.

    A checkpoint within a frame holds the state before that frame, and the journal of the work
    since.
    """

    def __init__(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> None:
        assert plan.comm is not None
        self.plan, self._comm, self._monitor = plan, plan.comm, monitor
        self._journal = restored_journal(checkpoint, plan.comm, _JOURNALLED)
        self._team = Team(plan.comm, monitor.poll, self._journal, monitor.observe)
        self._solution = solution_for(plan, self._team)
        self.time: float = checkpoint.record["time"] if checkpoint else plan.problem.start
        self._written, self._told, self._accuracy = False, "", plan.solver.accuracy or ACCURACY
        self._before_frame: tuple[Record, Snapshot | None] | None = None
        if checkpoint:
            self._restore(checkpoint)
        else:
            self._solution.survey(plan.output)

    def describe(self) -> str:
        solver, refinement = self.plan.solver, self._solution.refinement
        nodes = " x ".join(map(str, refinement.mesh.shape(refinement.degrees[1])))
        goal = (
            f"to an accuracy of {solver.accuracy:g}" if solver.accuracy else f"from {nodes} nodes"
        )
        space = "on elements " if solver.half_density else ""
        return f"{space}of degree {refinement.degrees[1]}, {goal} on {self._comm.size} rank(s)"

    def advance(self, end: float) -> None:
        if self._written:  # Only now has the run something that is worth a stop or a checkpoint.
            self._monitor.observe()
        if math.isfinite(end):
            self.plan.velocity.require_bounded(self.time, end)
        self.time = end

    def error_bound(self) -> float | None:
        return self._solution.error_bound() if self._solution.last else 0.0

    def frame(self) -> dict[str, Block]:
        problem, output, solution = self.plan.problem, self.plan.output, self._solution
        self._before_frame = self._record(), solution.last
        if self.time != problem.start:
            outputs, bound = solution.frame(self.time, output), solution.error_bound()
        elif solution.rough:
            known = {} if problem.initial.point else solution.integrals_at_start(output)
            outputs = rough_start(problem, output, self._accuracy, self._team, known)
            bound = 2.0 if problem.initial.point else 0.0
        else:
            sampled = self._sampled_at_start()
            rest = {
                n: f
                for n, f in output.averages.items()
                if dataset_name("average", n) not in sampled
            }
            outputs = solution.frame(self.time, replace(output, averages=rest)) | sampled
            bound = solution.error_bound()
        nodes = solution.refinement.mesh.shape(solution.refinement.degrees[1])
        if output.eigenvalues and self.time == output.times[-1]:
            outputs |= solution.modes(output.eigenvalues, output)[1]
        if (cause := solution.refinement.limited) and cause != self._told:
            log.warning(f"at t = {self.time:.6g} the mesh is refined no further, as {cause}.")
            self._told = cause
        if self.time == output.times[-1]:
            solution.refinement.release()
        self._journal.clear()
        self._before_frame = None
        self._written, numbers = True, {"error_bound": bound, "nodes": np.array(nodes)}
        return with_partners(outputs, self._comm) | {
            name: Block.on_root(value, self._comm) for name, value in numbers.items()
        }

    def _sampled_at_start(self) -> dict[str, Estimated]:
        """Return the start's averages that its first mesh misses, if samples of it give them.

        A tail that is resolved for that frame alone would be of no use later.
        """
        output, accuracy = self.plan.output, self._accuracy
        if not (output.averages and self.plan.solver.accuracy and accuracy >= _TIGHTEST_SAMPLED):
            return {}
        output = replace(output, marginals={}, statistics=())
        known = self._solution.integrals_at_start(output)
        missed = [n for n, one in known.items() if n.startswith("average_") and one.relative > 1e-2]
        found = (
            rough_start(self.plan.problem, output, accuracy, self._team, known) if missed else {}
        )
        return {name: found[name] for name in missed if found[name].relative <= accuracy}

    def save(self) -> tuple[Record, dict[str, Block]]:
        record, last = self._before_frame or (self._record(), self._solution.last)
        journal, blocks = saved_journal(self._journal, self._comm)
        record = record | journal
        if last is None:
            return record, blocks
        states = []
        for name, state in zip(_NAMES, last.states, strict=True):
            numbers = {
                key: np.asarray(v).tolist() for key, v in asdict(state).items() if key != "density"
            }
            states.append(numbers)
            blocks[name] = Block.on_root(state.density.reshape(1, -1), self._comm)
        edges = [each.tolist() for each in last.mesh.edges]
        return record | {"snapshot": {"time": last.time, "edges": edges, "states": states}}, blocks

    def _record(self) -> Record:
        """Return what the refinement has come to."""
        refinement = self._solution.refinement
        record: Record = {name: getattr(refinement, name) for name in _SETTINGS}
        record |= {"largest": dict(self._solution.largest), "degree": refinement.layout.degree}
        record["edges"] = [edges.tolist() for edges in refinement.mesh.edges]
        record["pinned"] = [edges.tolist() for edges in refinement.mesh.pinned]
        record["wells"] = None if refinement.wells is None else refinement.wells.tolist()
        return record

    def _restore(self, checkpoint: Checkpoint) -> None:
        solution, refinement, record = self._solution, self._solution.refinement, checkpoint.record
        solution.largest = record["largest"]
        degree = record.get("degree", refinement.layout.first_degree)
        refinement.layout = replace(refinement.layout, degree=degree)
        for name in record.keys() & _SETTINGS:
            setattr(refinement, name, record[name])
        pinned = record.get("pinned", refinement.mesh.pinned)
        refinement.mesh = replace(
            refinement.mesh,
            edges=tuple(map(np.array, record["edges"])),
            pinned=tuple(map(np.array, pinned)),
        )
        wells = record.get("wells", refinement.wells)
        refinement.wells = None if wells is None else np.array(wells)
        if not (saved := record.get("snapshot")):
            return
        mesh, states = replace(refinement.mesh, edges=tuple(map(np.array, saved["edges"]))), []
        for name, degree, numbers in zip(_NAMES, refinement.degrees, saved["states"], strict=True):
            density = np.empty(mesh.shape(degree))
            with together(self._comm):
                checkpoint.read_into(density.reshape(1, -1), name, (slice(None), slice(None)))
            arrays = {key: np.array(numbers[key]) for key in numbers.keys() & _ARRAYS}
            states.append(State(density, **numbers | arrays))
        solution.last = Snapshot(saved["time"], mesh, (states[0], states[1]))


def solution_for(plan: Plan, team: Team) -> ElementSolution:
    assert plan.layout is not None
    refuse_own_options()
    return ElementSolution(
        plan.layout, plan.solver, plan.velocity.breaks, team, plan.memory.available
    )
