"""Which method serves a plan."""

from __future__ import annotations

from parhalf.io.results.checkpoint import Checkpoint
from parhalf.methods.companion import WithCompanion
from parhalf.methods.density import DensityMethod
from parhalf.methods.galerkin import GalerkinMethod
from parhalf.methods.half_density import HalfDensityMethod
from parhalf.methods.method import Method, Monitor
from parhalf.methods.plan import Plan
from parhalf.methods.spectral import SpectralMethod


def start_method(
    plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None, origin: Checkpoint | None
) -> Method:
    """Return the method at the start, at this run's `checkpoint`, or at another's `origin`."""
    if plan.solver.method == "particles":
        from parhalf.methods.particles import ParticleMethod

        return ParticleMethod(plan, monitor, checkpoint)
    if plan.solver.estimate:
        return WithCompanion(spectral_method(plan), plan, monitor, checkpoint, origin)
    return spectral_method(plan)(plan, monitor, checkpoint, origin)


def spectral_method(plan: Plan) -> type[SpectralMethod]:
    if plan.problem.further_terms:
        return DensityMethod
    return GalerkinMethod if plan.solver.method == "galerkin" else HalfDensityMethod
