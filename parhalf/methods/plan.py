"""From a problem and its settings to all that is known before the first step.

`run`, `check` and `Flow.advect` all come through here, for their refusals, their warnings and their
memory. Without a communicator nothing starts MPI.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from parhalf.adapt.memory import MemoryModel
from parhalf.adapt.resolution import require_reachable, require_smooth
from parhalf.errors import InputError
from parhalf.integrate.state import State
from parhalf.messages import log, quiet
from parhalf.methods.roots import initial_roots, warn_if_unseen
from parhalf.parallel.world import on_root, together
from parhalf.problem.problem import Problem
from parhalf.problem.settings import Output, Solver, by_accuracy, scheme
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.spaces import kinds
from parhalf.spaces.initial import InitialField
from parhalf.spaces.velocity import VelocityField
from parhalf.trajectories.outflow import OutflowCheck
from parhalf.trajectories.solution import TrajectorySolution
from parhalf.trajectories.velocity import for_trajectories

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from parhalf.elements.layout import Layout


@dataclass(frozen=True)
class Plan:
    """A problem that is fit to be solved, with its studied velocity and its memory model.

    Where the method was chosen, `reason` says why, `forecast` is the time that it should take on
    one core, or NaN for a resumed run that makes no forecast, and `fallback` is the plan to turn to
    if it proves hopeless.
    """

    problem: Problem
    solver: Solver
    output: Output
    velocity: VelocityField
    memory: MemoryModel
    comm: Intracomm | None
    reason: str = ""
    forecast: float | None = None
    fallback: Plan | None = None
    solution: TrajectorySolution | None = None  # From a trial, whose work then serves again.
    layout: Layout | None = None  # Of elements.

    @property
    def unitary(self) -> bool:
        """Whether half-densities are evolved."""
        return scheme(self.problem, self.solver) == "half-density"

    def initial_roots(
        self, cutoff: Sequence[int] | None = None
    ) -> tuple[list[InitialField], float]:
        """Return the roots of the initial density, and its L1 norm. Collective.

        A goal that they put out of reach is refused. A `cutoff` says how finely to sample them.
        """
        problem, solver, cutoff = self.problem, self.solver, cutoff or self.solver.cutoff
        if not problem.further_terms:
            roots, size = initial_roots(problem, solver.signed, cutoff, self.comm)
        else:
            with quiet():  # What they say of roots does not apply to the density itself.
                roots, size = initial_roots(problem, "split", cutoff, self.comm)
            warn_if_unseen(problem.initial.fields[0].key, roots, problem.domain)
        require_reachable(solver, self.memory, roots)
        return roots, size

    def outflow_warning(self, state: State | None = None) -> str:
        """Return a warning if the density will reach an open end. Collective.

        It starts from `state`, if the problem has no initial fields. A density that diffuses is
        watched during the run instead.
        """
        problem = self.problem
        if not problem.domain.having("open") or problem.term(Diffusion) or not self.solver.spectral:
            return ""
        check = None
        if not problem.initial.fields:
            if state is None:
                return ""
            check = OutflowCheck.of_state(state)

        def warning() -> str:
            goal = self.solver.tolerance or self.solver.tail
            points = check or OutflowCheck.of_problem(problem, goal)
            return points.warning(problem, self.velocity)

        return on_root(self.comm, warning) if self.comm else warning()


def make_plan(
    problem: Problem,
    solver: Solver,
    output: Output,
    comm: Intracomm | None,
    *,
    elsewhere: int | None = None,
    velocity: VelocityField | None = None,
) -> Plan:
    """Return the plan, or refuse what cannot be run. Collective.

    Args:
        elsewhere: The ranks of a run on another machine, whose memory is then not checked.
        velocity: The problem's velocity, if an earlier plan has studied it.
    """
    memory = MemoryModel(problem, solver, output, comm, comm.size if comm else elsewhere or 1)
    if elsewhere is None:
        memory.require(solver.cutoff)  # Before the velocity's samples take any.
    if solver.method == "elements":
        return _for_elements(problem, solver, output, memory, comm, elsewhere is None)
    known = velocity is not None
    if velocity is None and solver.spectral:
        velocity = kinds.velocity(problem, comm)
    elif velocity is None:
        velocity = for_trajectories(
            problem, bool(problem.term(Diffusion) and not problem.beyond_modes)
        )
    memory.velocity = velocity
    if solver.method == "half-density":
        require_smooth(solver, velocity)
        if not known and (warning := velocity.roughness_warning()):
            log.warning(
                f"{warning} Without diffusion, trajectories converge: {by_accuracy(solver)}."
            )
    return Plan(problem, solver, output, velocity, memory, comm)


def _for_elements(
    problem: Problem,
    solver: Solver,
    output: Output,
    memory: MemoryModel,
    comm: Intracomm | None,
    here: bool,
) -> Plan:
    from parhalf.elements.layout import layout_for, pole_warning

    # A steady velocity is the same in any span, and a study needs a finite one.
    finite = replace(problem, end=problem.start + 1) if math.isinf(problem.end) else problem
    with together(comm):
        velocity, layout = (
            for_trajectories(finite),
            layout_for(problem, solver, bool(output.eigenvalues)),
        )
        if warning := pole_warning(layout):
            log.warning(warning)
    needed = layout.memory(
        layout.mesh, memory.ranks, bool(output.eigenvalues) or finite is not problem
    )
    if here and needed > memory.available:
        raise InputError(
            f"{problem.domain.resolution}: the first mesh needs {needed / 1e9:.3g} GB of memory, "
            f"and {memory.ranks} rank(s) have {memory.available / 1e9:.3g} GB to spare. Use fewer "
            "modes or axes, or more nodes."
        )
    return Plan(problem, solver, output, velocity, memory, comm, layout=layout)
