"""An `advect` that diffuses, or whose modes grow: it is a case's method, run with no outputs."""

from __future__ import annotations

import math
from dataclasses import asdict
from typing import TypeVar

from parhalf.api.densities import Density, HalfDensity
from parhalf.driver.progress import Bar
from parhalf.io.case.case import Case, Output, Solver
from parhalf.messages import log
from parhalf.methods.density import DiffusionMethod, squared
from parhalf.methods.evolution import Monitor
from parhalf.methods.spectral import HalfDensityMethod, InMemoryStart
from parhalf.problem.fields import Field
from parhalf.problem.schedule import Breaks

Item = TypeVar("Item", HalfDensity, Density)


def advected(
    item: Item,
    velocity: tuple[Field, ...],
    breaks: Breaks,
    solver: Solver,
    start: float,
    end: float,
) -> Item:
    """Collective. A field that has not moved yet is sampled anew, as finely as the run needs."""
    fields, power = item._sources if item._sources and start == item.time else ([], 0)
    case = Case(
        name="advect",
        text="",
        title="advect",
        modes=item._least if solver.grows else item.torus.modes,
        domain=velocity[0].domain,
        parameters={},
        velocity=velocity,
        density=fields[0] if power == 1 else None,
        half_density=tuple(fields) if power == 2 else (),
        initial_run=None,
        functions={},
        start=start,
        end=end,
        breaks=breaks,
        clock=None,
        solver=solver,
        output=Output((end,), None, {}, (2,) * item.torus._domain.dim, math.inf, {}),
    )
    comm, origin = item._state.space.comm, None if fields else _handover(item, case)
    kind = DiffusionMethod if case.diffusivity else HalfDensityMethod
    with Bar(start, end, comm.rank == 0) as bar:
        monitor = Monitor(observe=lambda: bar.update(method.time), seconds=bar.STEP_SECONDS)
        method: DiffusionMethod | HalfDensityMethod = kind(case, comm, monitor, None, origin)
        method.advance(end)
    if (bound := method.error_bound() or 0.0) > (solver.tolerance or math.inf):
        log.warning(
            f"tolerance = {solver.tolerance:g} was not met: the error bound reached {bound:.2g}. "
            "The cause is an earlier error, an open end, a full memory, or a rough input."
        )
    result = item._with(method.state)
    if isinstance(method, HalfDensityMethod):
        result._squares = method.squares
    elif isinstance(result, Density):
        result._diffused = method.size, method.signed
    return result


def _handover(item: Item, case: Case) -> InMemoryStart:
    state, squares = item._state.restarted(case.start), item._squares
    if not case.diffusivity:
        return InMemoryStart(state, {"squares": asdict(squares)})
    assert isinstance(item, Density)
    if item._diffused:
        return InMemoryStart(state, {"diffusing": item._diffused})
    record = {"diffusing": (squares.size, min(squares.signs) < 0)}
    return InMemoryStart(squared(state.on(item.torus._space), squares), record)
