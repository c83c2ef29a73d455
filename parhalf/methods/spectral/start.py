"""What a plan with modes knows of its start. Neither function needs MPI."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from parhalf.adapt.resolution import require_reachable
from parhalf.integrate.state import State
from parhalf.messages import quiet
from parhalf.methods.method import Plan
from parhalf.methods.spectral.roots import initial_roots, warn_if_unseen
from parhalf.parallel.world import on_root
from parhalf.problem.ends import Open
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.spaces import kinds
from parhalf.spaces.initial import InitialField
from parhalf.trajectories.outflow import OutflowCheck


class Start(NamedTuple):
    """The `roots` of the initial density, and its L1 norm. A state holds the `fields`."""

    roots: list[InitialField]
    size: float
    fields: list[InitialField]


def planned_start(plan: Plan, cutoff: Sequence[int] = ()) -> Start:
    """Return a plan's start, or refuse a goal that it puts out of reach. Collective.

    A `cutoff` says how finely to sample it.
    """
    problem, solver, comm = plan.problem, plan.solver, plan.job.comm
    cutoff = cutoff or solver.cutoff
    if plan.method.unitary:
        roots, size = initial_roots(problem, solver.signed, cutoff, comm)
        fields = roots
    else:
        with quiet():  # What they say of roots does not apply to the density itself.
            roots, size = initial_roots(problem, "split", cutoff, comm)
        summands = problem.initial.summands
        fields = [kinds.initial_field(one, 1.0, problem.start, cutoff, comm) for one in summands]
        warn_if_unseen(summands[0].key, fields, problem.domain)
    require_reachable(solver, plan.memory, fields)
    return Start(roots, size, fields)


def outflow_warning(plan: Plan, state: State | None = None) -> str:
    """Return a warning if the density will reach an open end. Collective.

    It starts from `state`, if the problem has no initial fields. A density that diffuses is
    watched during the run instead.
    """
    problem, comm = plan.problem, plan.job.comm
    if not problem.domain.having(Open) or problem.term(Diffusion):
        return ""
    if not (problem.initial.fields or state):
        return ""
    of_state = OutflowCheck.of_state(state) if state and not problem.initial.fields else None

    def warning() -> str:
        goal = plan.solver.tolerance or plan.solver.tail
        check = of_state or OutflowCheck.of_problem(problem, goal)
        return check.warning(problem, plan.velocity)

    return on_root(comm, warning) if comm else warning()
