"""What `parhalf check` says of a run with modes. No MPI is needed."""

from __future__ import annotations

import math

import numpy as np

from parhalf.adapt.goal import SET_DIMENSIONS
from parhalf.errors import InputError
from parhalf.messages import log
from parhalf.methods.method import Plan
from parhalf.methods.spectral.batchelor import expected_cutoff, is_stirred
from parhalf.methods.spectral.cost import products
from parhalf.methods.spectral.start import outflow_warning, planned_start
from parhalf.parallel.limits import RANK_BYTES
from parhalf.parallel.mesh import describe_mesh
from parhalf.problem.fields import stored_in
from parhalf.spaces import kinds

# By dimension, a cutoff that shows a velocity's structure, and is cheap on one process.
_STUDIED = {1: 512, 2: 512, 3: 32, 4: 12, 5: 6, 6: 4}
_MOST_READ = 1 << 22  # Samples in files, past which the look at open ends is left to the run.


def lines(plan: Plan) -> dict[str, str]:
    """Return the lines on its work and its memory, and refuse what its start would refuse."""
    problem, solver, velocity, memory = plan.problem, plan.solver, plan.velocity, plan.memory
    rows, cutoff, unitary = _studied_fields(plan), solver.cutoff, plan.method.unitary
    way = velocity.unitary_cost(cutoff) if unitary else velocity.apply_cost(cutoff)
    unsure = solver.grows or problem.functions or problem.further_terms or not velocity.steady
    modes = problem.domain.in_words(solver.modes).removesuffix(" modes")
    found = {
        "modes": f"{modes}, to start with" if solver.grows else modes,
        "path": f"{way.description}, {'steady' if velocity.steady else 'unsteady'}",
        "process mesh": describe_mesh(memory.footprint.mesh(cutoff), memory.ranks),
        "work": f"{'at least' if unsure else 'about'} {rows * products(plan, cutoff):.0f} products",
        "memory": memory.in_words(cutoff, rows),
    }
    if not solver.grows:
        return found
    found["growth"] = "until the memory is full, unless solver.max_modes ends it"
    if is_stirred(plan):
        last = expected_cutoff(plan, problem.end - problem.start)
        words = problem.domain.in_words([2 * k + 1 for k in last]).removesuffix(" modes")
        found["modes"] += f", and about {words} in the end"
        found["memory"] = memory.in_words(last, rows)
    if solver.max_modes:
        full = memory.needed(memory.most, rows) * (2 if problem.functions else 1)
        each = full / 0.9 / memory.ranks + RANK_BYTES
        found["growth"] = f"up to {each / 1e9:.2f} GB a rank, at solver.max_modes"
    stencil = velocity.apply_cost(cutoff).name == "stencil"
    if unitary and stencil and problem.domain.dim in SET_DIMENSIONS:
        wide = (1 << 20, *[1 << 6] * (problem.domain.dim - 1))
        each = (memory.needed(wide, rows, 2 * 10**7) - memory.needed(wide, rows, 10**7)) / 1e7
        found["set"] = (
            f"follows the spectrum, so its size is not known before the run: about {each:.0f} "
            f"bytes a stored mode, with room for {0.9 * memory.available / each:.2g} of them"
        )
    return found


def _studied_fields(plan: Plan) -> int:
    """Study the inputs as a start would, and return how many fields the state has."""
    problem, cutoff = plan.problem, plan.solver.cutoff
    studied = np.minimum(cutoff, _STUDIED[problem.domain.dim]).tolist()
    plan.velocity.study(studied)
    roots = len(planned_start(plan, studied)[0]) if problem.initial.fields else 1
    rows = roots if plan.method.unitary else 1 + len(problem.functions)
    for field in problem.further_fields:
        kinds.study(field, None, problem.start)
    if plan.job.elsewhere is None:
        plan.memory.require(cutoff, rows)
    try:
        plan.memory.require_indices(cutoff, rows)
    except InputError as error:  # The run may be for a machine with another PETSc.
        log.warning(str(error))
    grids = [one.source.grid for one in stored_in([*problem.coefficients, *problem.initial.fields])]
    samples = sum(math.prod(g.points) * len(g.in_use(problem.start, problem.end)) for g in grids)
    if samples <= _MOST_READ and (warning := outflow_warning(plan)):
        log.warning(warning)
    return rows
