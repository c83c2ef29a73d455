"""Datasets that follow from a frame or from the problem, whatever the method."""

from __future__ import annotations

from collections.abc import Mapping

from parhalf.methods.plan import Plan
from parhalf.parallel.block import Block
from parhalf.parallel.world import together
from parhalf.problem.sphere import Spherical, centre_of, in_degrees
from parhalf.trajectories.land import land_at


def derived(plan: Plan, frame: Mapping[str, Block], first: bool) -> dict[str, Block]:
    """Return the centre with its error, and with the `first` frame the land. Collective."""
    problem, domain, comm, found = plan.problem, plan.problem.domain, plan.comm, {}
    assert comm is not None
    if plan.output.centre and isinstance(domain, Spherical):
        mean = frame["mean"].gathered(comm)
        found["centre"] = centre_of(domain, mean)
        for kind in ("estimate", "scale") if "estimate_mean" in frame else ():
            found[f"{kind}_centre"] = in_degrees(mean, frame[f"{kind}_mean"].gathered(comm))
    if first and problem.has_land and domain.dim == 2:
        with together(comm):
            found["land"] = land_at(problem, plan.output.points)
    return {name: Block.on_root(value, comm) for name, value in found.items()}
