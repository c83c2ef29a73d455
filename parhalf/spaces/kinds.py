"""The one place that chooses a kind of space for a domain: Fourier modes, nodes, or harmonics.

Each kind is imported when it is chosen. Without a communicator, MPI is not started.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

from parhalf.adapt.memory import Budget
from parhalf.arrays import Real
from parhalf.io.case.case import Case
from parhalf.problem.domain import Domain
from parhalf.problem.fields import Analytic, Field
from parhalf.problem.schedule import Breaks
from parhalf.problem.sphere import SphereDomain
from parhalf.sampling.envelope import AnalysedField
from parhalf.spaces.fourier.expansion import GriddedExpansion, expand
from parhalf.spaces.fourier.footprint import TorusBudget
from parhalf.spaces.fourier.initial import FourierInitialField
from parhalf.spaces.fourier.velocity import FourierVelocity
from parhalf.spaces.nodal.footprint import ProductBudget
from parhalf.spaces.nodal.initial import NodalInitialField
from parhalf.spaces.nodal.velocity import NodalVelocity, studied
from parhalf.spaces.protocol import Grid, InitialField
from parhalf.spaces.sphere.cost import SphereBudget

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from parhalf.spaces.discretisation import Discretisation
    from parhalf.spaces.sphere.velocity import SphereVelocity

Studied = AnalysedField | GriddedExpansion


def study(field: Field, comm: Intracomm | None, time: float) -> Studied:
    if isinstance(field.domain, SphereDomain):
        from parhalf.spaces.sphere import envelope

        return envelope.studied(field, time)
    if field.domain.periodic:
        return expand(field, comm, time)
    return studied(field, comm, time, time)


def pointwise(field: Field, time: float) -> Analytic:
    """A field on a product of axes, to be evaluated anywhere by one process."""
    return field if isinstance(field, Analytic) else studied(field, None, time, time).field


def velocity(
    fields: Sequence[Field], start: float, end: float, breaks: Breaks, comm: Intracomm | None
) -> FourierVelocity | NodalVelocity | SphereVelocity:
    if isinstance(fields[0].domain, SphereDomain):
        from parhalf.spaces.sphere.velocity import SphereVelocity

        return SphereVelocity(fields, start, end, breaks)
    if fields[0].domain.periodic:
        return FourierVelocity(fields, start, end, breaks, comm)
    return NodalVelocity(fields, start, end, breaks, comm)


def root(
    field: Field, sign: float, time: float, cutoff: Sequence[int], comm: Intracomm | None
) -> InitialField:
    if isinstance(field.domain, SphereDomain):
        from parhalf.spaces.sphere.initial import SphereInitialField

        return SphereInitialField(field, sign, time, cutoff, comm)
    if field.domain.periodic:
        return FourierInitialField(field, sign, time, cutoff, comm)
    return NodalInitialField(field, sign, time, cutoff, comm)


def budget(case: Case, comm: Intracomm | None, ranks: int = 1) -> Budget[Any]:
    if isinstance(case.domain, SphereDomain):
        return SphereBudget(case, comm, ranks)
    return (TorusBudget if case.domain.periodic else ProductBudget)(case, comm, ranks)


def grid(domain: Domain, modes: Sequence[int], comm: Intracomm) -> Grid:
    if isinstance(domain, SphereDomain):
        from parhalf.spaces.sphere.space import Harmonics

        return Harmonics(modes[0] // 2, domain.radius, comm)
    if domain.periodic:
        from parhalf.spaces.fourier.mode_box import ModeBox

        return ModeBox([count // 2 for count in modes], domain.lengths, comm)
    from parhalf.spaces.nodal.space import NodalSpace

    return NodalSpace(domain, modes, comm)


def discretisation(case: Case, comm: Intracomm) -> Discretisation:
    if isinstance(case.domain, SphereDomain):
        from parhalf.spaces.sphere.discretisation import SphereDiscretisation

        return SphereDiscretisation(case, comm)
    if case.domain.periodic:
        from parhalf.spaces.fourier.discretisation import FourierDiscretisation

        return FourierDiscretisation(case, comm)
    from parhalf.spaces.nodal.discretisation import NodalDiscretisation

    return NodalDiscretisation(case, comm)


def statistics_of_particles(
    domain: Domain, positions: Real, weights: Real, names: Collection[str], comm: Intracomm
) -> dict[str, Any]:
    if isinstance(domain, SphereDomain):
        from parhalf.spaces.sphere import statistics

        return statistics.of_particles(domain, positions, weights, names, comm)
    from parhalf.spaces.statistics import of_particles

    return of_particles(domain, positions, weights, names, comm)
