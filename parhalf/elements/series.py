"""The outputs at many times, from the states that one steady solve has passed. For one process."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from parhalf.elements import estimates
from parhalf.elements.snapshot import Outputs, Snapshot
from parhalf.elements.state import State
from parhalf.outputs.estimated import Estimated
from parhalf.outputs.integrals import BY_SET, PASSAGE, Mass
from parhalf.outputs.request import Request

_LOOKS = 8  # Times at which the tails past the mesh are measured, for the accounts at all.


@dataclass(frozen=True)
class Part:
    """The outputs at `count` times. For several, each array has a leading axis."""

    count: int
    outputs: Outputs
    has_depths: bool = False


def parts_of(
    last: Snapshot,
    times: Sequence[float],
    request: Request,
    tolerance: float,
    largest: dict[str, float],
) -> list[Part]:
    """Return the outputs at the times that a snapshot has passed. `largest` rises to them."""
    accounts = _accounts(last, times, request, largest)
    largest |= {name: float(accounts[name].scale) for name in largest.keys() & accounts.keys()}
    if all(isinstance(output, (Mass, *PASSAGE, *BY_SET)) for output in request.computed):
        return [Part(len(times), accounts)]
    found = (
        _passed(last, n, time).measured(request, tolerance, largest) for n, time in enumerate(times)
    )
    return [Part(1, outputs, bool(depths)) for outputs, depths in found]


def _passed(last: Snapshot, index: int, time: float) -> Snapshot:
    def state_of(final: State) -> State:
        assert final.passed is not None
        return replace(final, **{name: getattr(final.passed, name)[index] for name in _BY_TIME})

    return replace(last, time=time, states=(state_of(last.states[0]), state_of(last.states[1])))


_BY_TIME = "density", "left", "outflux", "residence"


def _accounts(
    last: Snapshot, times: Sequence[float], request: Request, largest: Mapping[str, float]
) -> Outputs:
    """Return the mass and what the ends have done, for all times at once."""
    problem, found = last.layout.coefficients.problem, []
    for degree, final in zip(last.layout.degrees, last.states, strict=True):
        assert final.passed is not None
        grid, densities = last.mesh.grid(degree), final.passed.density.reshape(len(times), -1)
        masses = densities @ grid.volumes
        norms = np.abs(densities) @ (grid.masses.ravel() * grid.visible) if final.signed else masses
        mass = Estimated(masses, np.zeros(()), np.max(np.abs(norms)))
        found.append(estimates.accounts(problem, final.passed, last.time, largest, {"mass": mass}))
    beyond = np.zeros(())
    if problem.domain.open_ends.any():
        looks = np.unique(np.linspace(0, len(times) - 1, _LOOKS).astype(int)).tolist()
        beyond = np.max([_passed(last, n, times[n]).tails.of_mass() for n in looks], axis=0)
    lower, higher = found
    shares, safety = (
        dict.fromkeys(higher, beyond),
        estimates.safety_for(last.layout, grid.degree),
    )
    outputs = estimates.compared(
        last.mesh, lower, higher, last.states, shares, {}, 0.0, request, safety
    )
    missed = last.layout.missed_at_cusps(last.mesh)
    return {name: one.worse_by(missed * one.scale) for name, one in outputs.items()}
