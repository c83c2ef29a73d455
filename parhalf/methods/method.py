"""What every method declares, and its plan. Without a communicator none starts MPI."""

from __future__ import annotations

import abc
import dataclasses
import inspect
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from parhalf.adapt.memory import MemoryModel
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.methods.solution import Monitor, Solution
from parhalf.outputs.fields import Marginal
from parhalf.outputs.output import DENSITY, Dataset
from parhalf.outputs.request import Request
from parhalf.parallel.team import Team
from parhalf.problem.ends import ENDS, Open, Periodic
from parhalf.problem.fields import Analytic
from parhalf.problem.problem import Problem
from parhalf.problem.settings import AUTO, Solver
from parhalf.sampling.envelope import scattered
from parhalf.spaces.velocity import VelocityField
from parhalf.trajectories.velocity import for_trajectories

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

METHODS: list[Method] = []  # By preference.
_PROBES, _NARROW = 1 << 14, 1e-3  # Of the box: the volume of a start that a grid resolves slowly.
_MANY_AXES = 4
BOUND = Dataset("error_bound", "bound on the relative L1 error")
LOST = Dataset("lost", "share of the mass whose trajectories have no end")


@dataclass(frozen=True)
class Job:
    """A problem with its settings, and where it is to be solved.

    Attributes:
        elsewhere: The ranks of a run on another machine, whose memory is then not checked.
        begun_by: The name of the method that the run began with, if it is being resumed.
        origin: The coefficients to start from: another run's checkpoint, or a state in memory.
        velocity: The problem's velocity, if an earlier plan of the same method has studied it.
        announced: Whether a forecast is shown, and so is worth a trial.
        trials: Work that several methods share while they are weighed, by its class.
    """

    problem: Problem
    solver: Solver
    request: Request
    comm: Intracomm | None
    elsewhere: int | None = None
    begun_by: str = ""
    origin: Any = None
    velocity: VelocityField | None = None
    announced: bool = True
    trials: dict[type, Any] = dataclasses.field(default_factory=dict)

    @property
    def ranks(self) -> int:
        return self.comm.size if self.comm else self.elsewhere or 1

    @property
    def handed_on(self) -> bool:
        """Whether the start is known only by its coefficients."""
        initial = self.problem.initial
        return bool(initial.run or (self.origin and not initial.fields))

    @property
    def chooses_cells(self) -> bool:
        """Whether the run is free to write a marginal as means over cells."""
        return self.solver.method == AUTO and self.request.sampling is None and not self.begun_by

    @property
    def is_whole(self) -> bool:
        """Whether its outputs are all that will be wanted. A density in Python is asked later."""
        request = self.request
        return bool(
            request.marginals or request.averages or request.statistics or request.eigenvalues
        )

    @property
    def may_suit_particles(self) -> bool:
        """Whether particles may be quicker than a grid, if there is noise.

        In three dimensions they are for a few sums, from a start that a grid resolves slowly.
        """
        domain, free = self.problem.domain, (Periodic, Open)
        if domain.dim != 3:
            return domain.dim >= _MANY_AXES
        sums = not self.request.marginals and self.solver.accuracy
        unbounded = all(axis.boundary in free for axis in domain.axes) and not self.problem.cut_out
        return bool(sums and unbounded and _starts_narrow(self.problem))

    def grid_seconds(self, nodes: tuple[float, float], seconds: float) -> float:
        """Return a rough time for a grid, against which particles are weighed.

        It has some `nodes` along each axis, and some more for each digit, at those `seconds` each.
        """
        digits = -math.log10(self.solver.accuracy or 1.0)
        count = (nodes[0] + nodes[1] * digits) ** self.problem.domain.dim
        return float(seconds * count * 10 ** (digits / 5))

    def with_solver(self, **settings: Any) -> Job:
        return replace(self, solver=replace(self.solver, **settings))

    def with_request(self, **settings: Any) -> Job:
        return replace(self, request=replace(self.request, **settings))


@dataclass(frozen=True)
class Offer:
    """What a method expects a job to take.

    Attributes:
        job: The job, with whatever a trial has settled.
        seconds: One core's time, or None if no trial has told it.
        cost: What the offer is ranked by: those seconds, weighted by what else speaks for it.
        remark: Why the cost is low, or why it is infinite.
        warnings: What the user must know if the offer is taken.
    """

    job: Job
    seconds: float | None = None
    cost: float = math.inf
    remark: str = ""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Plan:
    """A job that a method has made ready, with its studied velocity and its memory model.

    Attributes:
        study: Whatever else the method has found that its solution needs.
        reason: Why the method was chosen, if it was not named.
        forecast: One core's time, if that is known already. It is NaN if none is to be made.
        warnings: What a user who takes its frames must know.
        fallback: The plan to turn to if this one proves hopeless.
        parts: The plans for the request's other families of outputs.
    """

    method: Method
    job: Job
    velocity: VelocityField
    memory: MemoryModel
    study: Any = None
    reason: str = ""
    forecast: float | None = None
    warnings: tuple[str, ...] = ()
    fallback: Plan | None = None
    parts: tuple[Plan, ...] = ()

    @property
    def problem(self) -> Problem:
        return self.job.problem

    @property
    def solver(self) -> Solver:
        return self.job.solver

    @property
    def request(self) -> Request:
        return self.job.request

    @property
    def comm(self) -> Intracomm:
        assert self.job.comm is not None
        return self.job.comm

    def with_solver(self, **settings: Any) -> Plan:
        return replace(self, job=self.job.with_solver(**settings))


class Method(abc.ABC):
    """A way to solve. A subclass with a `name` is a new one, which needs `takes` and `start`."""

    name: ClassVar[str] = ""
    """The method's value of `solver.method`, in at most 16 letters."""
    takes: ClassVar[tuple[type, ...]]
    """The classes of the terms, ends and outputs that it knows. It refuses any other."""
    family: ClassVar[str] = DENSITY
    """The family of the outputs that it computes."""
    preference: ClassVar[int] = 100
    """The method's place among those that are equally good. The lowest goes first."""
    has_bound: ClassVar[bool] = False
    """Whether it can steer by a `tolerance` or a `tail`."""
    unitary: ClassVar[bool] = False
    """Whether it carries the density's square root."""
    falls_back: ClassVar[bool] = False
    """Whether its forecast may prove wrong, so that a run keeps the next best plan at hand."""
    stateless: ClassVar[bool] = False
    """Whether each output has its own work, so that none is done until one is asked for."""
    savings: ClassVar[str] = ""
    """What makes it cheaper, besides more ranks and a looser accuracy."""

    def __init_subclass__(cls) -> None:
        if cls.name:
            METHODS.append(cls())
            METHODS.sort(key=lambda method: method.preference)

    def refusal(self, job: Job) -> str:
        """Return why the method cannot serve a job, or nothing."""
        return next(self._unknown_parts(job), "") or next(self.obstacles(job), "")

    def obstacles(self, job: Job) -> Iterator[str]:
        """Yield what keeps it from a job whose terms, ends and outputs it takes."""
        if job.solver.grows and not self.has_bound:
            yield f'"{self.name}" has no error bound by which to meet solver.{job.solver.goal}'
        if job.handed_on:
            start = "initial.run" if job.problem.initial.run else "what modes have carried"
            yield f'"{self.name}" cannot start from {start}'

    def serves_unasked(self, job: Job) -> bool:
        """Return whether it may be chosen for a job that names no method."""
        return job.solver.accuracy is not None

    def drawback(self, job: Job) -> str:
        """Return why it is sure to be slow for a job, without a trial, or nothing."""
        return ""

    def settled(self, job: Job) -> Job:
        """Return the job with the method's defaults."""
        solver, request, domain = job.solver, job.request, job.problem.domain
        modes = solver.modes or domain.modes(domain.resolution, domain.first_modes, {})
        spans = (set(one.dimensions(domain)) & {*domain.names} for one in request.outputs)
        widest = max([1, *map(len, spans), *map(len, request.marginals.values())])
        cells = [m.name for m in request.of(Marginal) if m.averaged or request.sampling == "cells"]
        shown = tuple(max(count, 129) for count in modes) if solver.grows else modes
        shown = domain.shown_modes(widest) if solver.accuracy else shown
        return job.with_solver(modes=modes).with_request(
            points=request.points or domain.default_points(shown, widest),
            cells=request.cells.union(cells),
        )

    def offer(self, job: Job, contested: bool) -> Offer:
        """Return what a settled job would take. A trial is worth its time if it is `contested`."""
        return Offer(job)

    def plan(self, job: Job) -> Plan:
        """Return the plan for a settled job, or refuse what does not fit. Collective."""
        job = job.with_solver(estimate=True)
        memory = MemoryModel(
            job.problem, job.solver, job.request, job.comm, job.ranks, self.bytes(job)
        )
        if job.elsewhere is None:
            memory.require(job.solver.cutoff)
        return Plan(self, job, job.velocity or for_trajectories(job.problem), memory)

    def second_thought(self, plan: Plan) -> str:
        """Return what a plan has shown that makes the next best method better, or nothing."""
        return ""

    @abc.abstractmethod
    def start(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> Solution:
        """Return the solution at the start, or at one of this run's checkpoints. Collective."""

    def finer(self, plan: Plan, excess: float, stalled: bool) -> Plan | None:
        """Return a plan for a new start whose error is that many times less, if there is one."""
        return None

    def datasets(self, plan: Plan) -> list[Dataset]:
        """Return what its frames hold besides the outputs."""
        return []

    def bytes(self, job: Job) -> float:
        """Return the memory that its own work takes, over all ranks."""
        return 0.0

    def seconds(self, plan: Plan, team: Team) -> float:
        """Return one core's time for a plan that has no forecast, or NaN. Collective."""
        return math.nan

    def hedged(self, plan: Plan, duration: str) -> str:
        """Return a forecast in words that say how far it can be trusted."""
        return f"about {duration}"

    def remedy(self, plan: Plan) -> str:
        """Return what to try if the accuracy is missed."""
        return ""

    def review(self, plan: Plan) -> dict[str, str]:
        """Return what `parhalf check` says of the work, and refuse what a start would refuse."""
        return {}

    def _unknown_parts(self, job: Job) -> Iterator[str]:
        problem = job.problem
        parts: list[tuple[type, str]] = [(type(term), f"flow.{term.key}") for term in problem.terms]
        ends = [end for axis in problem.domain.axes for end in axis.ends if end in ENDS]
        parts += [(end, f"an end that is {end.label()}") for end in ends]
        for one in problem.cut_out:
            parts += [(type(one), f"the boundary of sets.{one.name}")]
            parts += [(one.edge.kind, f"a set whose boundary is {one.edge.kind.label()}")]
        parts += [(type(output), f"the output {output.name}") for output in job.request.computed]
        # A subclass would be solved as its parent, unless that is made to be subclassed.
        interfaces = tuple(filter(inspect.isabstract, self.takes))
        for kind, words in parts:
            if kind not in self.takes and not issubclass(kind, interfaces):
                yield f'"{self.name}" does not take {words}'


def _starts_narrow(problem: Problem) -> bool:
    """Return whether the start is a point, or is a formula that fills next to none of the box."""
    if problem.initial.point:
        return True
    points = [*scattered(_PROBES, problem.domain.lengths)]
    fields = [field for field in problem.initial.summands if isinstance(field, Analytic)]
    if not fields or len(fields) < len(problem.initial.summands):
        return False
    sizes = np.abs(sum(field.anywhere(points, problem.start) for field in fields))
    return bool(sizes.mean() <= _NARROW * sizes.max())
