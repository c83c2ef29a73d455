"""What a run would do and need, found without MPI."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from parhalf.errors import InputError
from parhalf.io.case.case import Case
from parhalf.io.results.layout import require_distinct_names, result_bytes
from parhalf.messages import log
from parhalf.methods import forecast
from parhalf.methods.auto import settled_plan
from parhalf.methods.plan import Plan
from parhalf.parallel.limits import RANK_BYTES
from parhalf.parallel.mesh import describe_mesh
from parhalf.parallel.team import Team
from parhalf.problem.settings import PARTICLES
from parhalf.problem.sphere import Spherical
from parhalf.spaces import kinds
from parhalf.spaces.fourier.cost import SET_DIMENSIONS
from parhalf.trajectories.paths import Paths

# By dimension, a cutoff that shows a velocity's structure, and is cheap on one process.
_STUDIED = {1: 512, 2: 512, 3: 32, 4: 12, 5: 6, 6: 4}
_MOST_READ = 1 << 22  # Samples in files, past which the look at open ends is left to the run.


def check(case: Case, ranks: int | None) -> str:
    """Return a description of the run, or refuse what a run would refuse.

    Memory must fit this machine, unless a number of `ranks` says that the run is for another.
    """
    plan = settled_plan(case.problem, case.solver, case.output, None, elsewhere=ranks)
    problem, solver = plan.problem, plan.solver
    case = replace(case, solver=solver, output=plan.output)
    require_distinct_names(case)
    studied = np.minimum(solver.cutoff, _STUDIED[problem.domain.dim]).tolist()
    plan.velocity.require_bounded(problem.start, problem.end)
    rows, whole = 1, bool(plan.layout or problem.beyond_modes)
    if solver.method == "particles" and whole:
        Paths(problem)  # It refuses an indefinite diffusivity.
    if solver.method != "characteristics" and not whole:
        plan.velocity.study(studied)
        rows = len(plan.initial_roots(studied)[0]) if problem.initial.fields else 1
    if solver.method == "galerkin" or problem.further_terms:
        rows = 1 + len(problem.functions)
    others = [field for term in problem.further_terms for field in term.fields if not whole]
    for field in (*others, *problem.functions.values(), *case.output.averages.values()):
        kinds.study(field, None, problem.start)
    if ranks is None:
        plan.memory.require(solver.cutoff, rows)
    try:
        plan.memory.require_indices(solver.cutoff, rows)
    except InputError as error:  # With `ranks`, the run may be for a machine with another PETSc.
        log.warning(str(error))
    samples = sum(math.prod(source.grid.points) * len(used) for source, used in case.files())
    if warning := samples <= _MOST_READ and plan.outflow_warning():
        log.warning(warning)

    frames = len(case.output.times)
    lines = {"case": f"{case.title}: valid", "method": case.scheme}
    lines["method"] += f", since {plan.reason}" if plan.reason else ""
    lines |= _work(plan, rows) | {"time": forecast.in_words(plan, Team())} | _memory(plan, rows)
    lines["output"] = f"{frames} frame(s), {result_bytes(case, frames) / 1e6:.3g} MB"
    report = [f"{name + ':':14}{text}" for name, text in lines.items()]
    return "\n".join(report + _files(case))


def _work(plan: Plan, rows: int) -> dict[str, str]:
    problem, solver, velocity = plan.problem, plan.solver, plan.velocity
    if solver.method == "characteristics":
        return {}
    if plan.layout:
        nodes = " x ".join(map(str, plan.layout.mesh.shape(plan.layout.degree)))
        return {
            "nodes": f"{nodes} of degree {plan.layout.degree}"
            + ", to start with" * plan.layout.adapts
        }
    if solver.method == "particles":
        return {"work": f"{solver.particles or PARTICLES} trajectories"}
    cutoff = solver.cutoff
    mesh = plan.memory.footprint.mesh(cutoff)
    way = velocity.unitary_cost(cutoff) if plan.unitary else velocity.apply_cost(cutoff)
    products = rows * forecast.products(plan, cutoff)
    unsure = solver.grows or problem.functions or problem.further_terms or not velocity.steady
    modes = problem.domain.in_words(solver.modes).removesuffix(" modes")
    return {
        "modes": f"{modes}, to start with" if solver.grows else modes,
        "path": f"{way.description}, {'steady' if velocity.steady else 'unsteady'}",
        "process mesh": describe_mesh(mesh, plan.memory.ranks),
        "work": f"{'at least' if unsure else 'about'} {products:.0f} products",
    }


def _memory(plan: Plan, rows: int) -> dict[str, str]:
    problem, solver, memory, ranks = plan.problem, plan.solver, plan.memory, plan.memory.ranks
    needed = memory.needed(solver.cutoff, rows)
    needed += plan.layout.memory(plan.layout.mesh, ranks, True) if plan.layout else 0.0
    total = needed + ranks * RANK_BYTES
    lines = {"memory": f"about {total / 1e9:.2f} GB in all, {total / ranks / 1e9:.2f} GB a rank"}
    if needed > memory.available:
        lines["memory"] += ", which is more than this machine has"
    if plan.layout and plan.layout.adapts:
        lines["memory"] += ", to start with"
    if plan.layout or not solver.grows:
        return lines
    lines["growth"] = "until the memory is full, unless solver.max_modes ends it"
    if solver.max_modes:
        full = memory.needed(memory.most, rows) * (2 if problem.functions else 1)
        each = full / 0.9 / ranks + RANK_BYTES
        lines["growth"] = f"up to {each / 1e9:.2f} GB a rank, at solver.max_modes"
    stencil = plan.velocity.apply_cost(solver.cutoff).name == "stencil"
    if plan.unitary and stencil and problem.domain.dim in SET_DIMENSIONS:
        wide = (1 << 20, *[1 << 6] * (problem.domain.dim - 1))
        each = (memory.needed(wide, rows, 2 * 10**7) - memory.needed(wide, rows, 10**7)) / 1e7
        lines["set"] = (
            f"follows the spectrum, so its size is not known before the run: about {each:.0f} "
            f"bytes a stored mode, with room for {0.9 * memory.available / each:.2g} of them"
        )
    return lines


def _files(case: Case) -> list[str]:
    """Return how each data file was understood, and the box that they may have given."""
    sources, lines = [source for source, _ in case.files()], []
    if sources and not isinstance(case.domain, Spherical):
        spans = []
        for axis in case.domain.axes:
            kinds_of_end = ", ".join(dict.fromkeys(axis.ends))
            spans.append(
                f"{axis.place(0.0, 9)} to {axis.origin + axis.length:.9g} ({kinds_of_end})"
            )
        lines.append(f"{'box:':14}{', '.join(spans)}")
    for source in sources:
        lines.append("\n    ".join([f"{source.key}:", *source.grid.describe()]))
    return lines
