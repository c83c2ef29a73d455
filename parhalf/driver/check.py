"""What a run would do and need, found without MPI."""

from __future__ import annotations

import contextlib
import itertools
import math
from typing import Any

import numpy as np

from parhalf.adapt.memory import RANK_BYTES, require_limit
from parhalf.errors import InputError
from parhalf.io.case.case import Case, gridded_fields
from parhalf.io.results.layout import result_bytes
from parhalf.messages import log
from parhalf.parallel.mesh import describe_mesh
from parhalf.problem.sphere import SphereDomain
from parhalf.sampling.envelope import scattered
from parhalf.sampling.velocity import VelocityField
from parhalf.spaces import kinds
from parhalf.spaces.fourier import cost
from parhalf.spaces.fourier.velocity import FourierVelocity

# By dimension, a cutoff that shows a velocity's structure, and is cheap on one process.
_STUDIED = {1: 512, 2: 512, 3: 32, 4: 12, 5: 6, 6: 4}


def check(case: Case, ranks: int | None) -> str:
    """Refuse what a run would refuse, or describe the run.

    Memory must fit this machine, unless a number of `ranks` says that the run is for another.
    """
    from parhalf.methods.roots import initial_roots

    budget, cutoff = kinds.budget(case, None, ranks or 1), case.cutoff
    if ranks is None:
        budget.require(cutoff)
    small = np.minimum(cutoff, _STUDIED[case.dim]).tolist()
    velocity = kinds.velocity(case.velocity, case.start, case.end, case.breaks, None)
    velocity.require_bounded(case.start, case.end)
    velocity.study(small)
    roots = [] if case.initial_run else initial_roots(case, small, None)[0]
    rows = len(roots) or 1
    if roots:
        budget.require_reachable(roots, velocity)
    for field in (*case.functions.values(), *case.output.averages.values()):
        kinds.study(field, None, case.start)
    if case.solver.method == "galerkin":
        rows = 1 + len(case.functions)
    if ranks is None:
        budget.require(cutoff, velocity, rows)
    try:
        budget.require_indices(cutoff, rows)
    except InputError as error:  # With `ranks`, the run may be for a machine with another PETSc.
        log.warning(str(error))
    if case.solver.method == "half-density" and (seam := velocity.roughness_warning()):
        require_limit(case, seam)
        log.warning(seam)
    if case.domain.having("open") and not (case.initial_run or case.diffusivity):
        from parhalf.trajectories.outflow import OutflowCheck

        if warning := OutflowCheck.of_case(case).warning(velocity, case.start, case.end):
            log.warning(warning)

    frames, ranks = len(case.output.times), ranks or 1
    memory = budget.needed(cutoff, velocity, rows) + ranks * RANK_BYTES
    lines = {"case": f"{case.title}: valid", "method": case.scheme}
    if case.solver.method == "particles":
        lines["work"] = f"{case.solver.particles} trajectories"
    else:
        mesh, path = budget.mesh(cutoff), velocity.apply_cost(cutoff)
        unitary = case.scheme == "half-density"
        if unitary and isinstance(velocity, FourierVelocity) and velocity.collocates(cutoff):
            path = velocity.nodal_apply_cost(cutoff)
        products = rows * _products(case, velocity) * (1.4 if case.solver.estimate else 1)
        seconds = 1e-9 * products * path.nanoseconds / math.prod(mesh)
        more = (
            "at least "
            if case.solver.grows or case.functions or case.diffusivity or not velocity.steady
            else "about "
        )
        lines |= {
            "modes": case.domain.in_words(case.modes).removesuffix(" modes")
            + ", to start with" * case.solver.grows,
            "path": f"{path.description}, {'steady' if velocity.steady else 'unsteady'}",
            "process mesh": describe_mesh(mesh, ranks),
            "work": f"{more}{products:.0f} products, very roughly {seconds:.2g} s",
        }
    lines["memory"] = f"about {memory / 1e9:.2f} GB in all, {memory / ranks / 1e9:.2f} GB a rank"
    if memory - ranks * RANK_BYTES > budget.available:
        lines["memory"] += ", which is more than this machine has"
    if case.solver.grows:
        lines["growth"] = "until the memory is full, unless solver.max_modes ends it"
        if most := case.solver.max_modes:
            full = budget.needed([count // 2 for count in most], velocity, rows)
            full = full * (1 + bool(case.functions)) / 0.9 / ranks + RANK_BYTES
            lines["growth"] = f"up to {full / 1e9:.2f} GB a rank, at solver.max_modes"
        if (
            case.dim in cost.SET_DIMENSIONS
            and not case.diffusivity
            and velocity.apply_cost(cutoff).name == "stencil"
        ):
            each = cost.set_bytes((0,) * case.dim, 10**9, rows, velocity.steady, ranks) / 1e9
            lines["set"] = (
                f"follows the spectrum, so its size is not known before the run: about {each:.0f} "
                f"bytes a stored mode, with room for {0.9 * budget.available / each:.2g} of them"
            )
    lines["output"] = f"{frames} frame(s), {result_bytes(case, frames) / 1e6:.3g} MB"
    report = [f"{name + ':':14}{text}" for name, text in lines.items()]
    if (fields := gridded_fields(case)) and not isinstance(case.domain, SphereDomain):
        spans = (
            f"{a.place(0.0, 9)} to {a.origin + a.length:.9g} ({a.boundary})"
            for a in case.domain.axes
        )
        report.append(f"{'box:':14}{', '.join(spans)}")
    for field in fields:
        report.append("\n    ".join([f"{field.key}:", *field.source.grid.describe()]))
    return "\n".join(report)


def _products(case: Case, velocity: VelocityField[Any]) -> float:
    """The terms of the Chebyshev series, for the velocity as it is at times across the run."""
    chart, (low, high), span = velocity.chart, sorted((case.start, case.end)), 0.0
    points = chart.lift(scattered(256, case.lengths))
    breaks = [time for time in velocity.breaks.times if low < time < high]
    inner = (
        []
        if velocity.steady
        else [*low + scattered(31, [high - low])[0], *breaks[:: len(breaks) // 64 + 1]]
    )
    for first, last in itertools.pairwise(sorted({low, high, *inner})):
        with contextlib.suppress(InputError):  # A later fault is the run's to meet.
            span += chart.frequency(case.cutoff, points, float(first + last) / 2) * (last - first)
    steps = max(len(case.output.times) - 1, math.ceil(span / 800), 1)
    return float(span + steps * 11 * (span / steps) ** (1 / 3))
