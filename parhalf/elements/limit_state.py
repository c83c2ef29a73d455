"""A limit's accounts that grow for ever, and the causes for which a limit cannot be trusted."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from parhalf.elements.exchange import net_outflux
from parhalf.elements.limit import GROWS, Limit, is_closed
from parhalf.elements.spectrum import spectrum_of
from parhalf.elements.state import State
from parhalf.elements.system import System
from parhalf.problem.terms.reset import Reset

_STILL = 1e-12  # Of all that the nodes gain: an outflux that is round-off.
_PILES_UP = "nothing removes the mass that is added. Give a decay, or a finite time."
_SEVERAL = (
    "there are several limits, as some parts of the box exchange no mass, or too little for "
    "floating point. Give an initial density."
)


def flowing(system: System, state: State) -> State:
    """Return a limit that has mass, with the accounts that grow for ever. Collective."""
    problem, outflux = system.problem, state.outflux
    if not (system.has_source or problem.term(Reset)):
        return replace(state, residence=math.inf, outflux=0 * outflux)
    supply, supplies = np.abs(system.source(problem.start)).sum(), np.zeros(outflux.shape, bool)
    for place, condition in problem.conditions.items():
        supplies[place] = condition.supplies
    outflux, each_way = net_outflux(system, outflux)
    # Only a density of both signs can leave an end that supplies nothing with no outflux.
    least = _STILL * supply * (state.signed & ~supplies)
    flows = (np.abs(outflux) > least) & ~system.grid.mesh.open_accounts
    signs = np.where(supplies | state.signed, outflux, 1.0)
    return replace(
        state,
        residence=math.inf,
        left=np.where(flows, np.copysign(math.inf, signs), state.left),
        outflux=outflux * flows,
        each_way=each_way,
        supply=float(supply) if each_way.any() else 0.0,
    )


def doubts_about(system: System, limit: Limit, state: State) -> tuple[float, str]:
    """Return a limit's uncertainty, and why the problem has none, if that is so. Collective."""
    problem, cut, refusal = system.problem, system.grid.cut, GROWS if grows(system) else ""
    if system.has_source and is_closed(problem):
        gains = system.supplied(problem.start)
        if abs(gains.sum()) > 1e-6 * np.abs(gains).sum():
            refusal = _PILES_UP
    # With noise in every direction the limit is unique, and an absorbing end takes all.
    # Otherwise a barrier has hidden that, unless a wall divides the domain.
    drained = any(condition.drains for condition in problem.conditions.values())
    trapped = state.density.any() and drained and not (is_closed(problem) or system.has_source)
    divided = cut is not None and len(np.unique(cut.compartments)) > 2
    suspect = (trapped and not system.growth) or not limit.unique
    hidden = suspect and not divided and _is_elliptic(system)
    if not (limit.unique or hidden or problem.initial.fields or problem.initial.point):
        refusal = _SEVERAL
    uncertainty = state.uncertainty + _unsure_of_outflow(system, limit, state)
    return 1.0 if hidden or not limit.settled else uncertainty, refusal


def grows(system: System) -> bool:
    """Return whether a mode grows for ever. Collective."""
    growth = system.growth
    return bool(growth and (spectrum_of(system, 1, 0.0).values.real > 1e-7 * growth).any())


def _unsure_of_outflow(system: System, limit: Limit, state: State) -> float:
    """Return a limit's relative error from a speed that is next to nothing at a free end."""
    start = system.problem.start
    if system.has_source:
        density, passing = limit.y[: system.grid.size], np.abs(system.source(start)).sum()
    elif limit.spent is not None:
        density, passing = limit.spent.ravel(), state.size
    else:
        return 0.0
    unsure = system.comm.allreduce(system.form.unsure_outflow(density, start))
    return float(min(unsure / (passing or math.inf), 1.0))


def _is_elliptic(system: System) -> bool:
    form, comm = system.form, system.comm
    matrices = form.samples[0].matrices(form.weights.shape, system.grid.domain.dim)
    # Each axis in its own units, since one may have far less noise than another.
    totals = np.tensordot(form.whole_weights, matrices, form.weights.ndim).diagonal()
    sizes = np.sqrt(comm.allreduce(totals))
    values = np.linalg.eigvalsh(matrices / np.maximum(np.outer(sizes, sizes), 1e-300))
    return bool(comm.allreduce(np.all(values[..., 0] > 1e-12 * values[..., -1]), op=min))
