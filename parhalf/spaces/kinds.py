"""The one place that chooses a kind of space for a domain: Fourier modes, nodes, or harmonics.

Each kind is imported when it is chosen. Without a communicator, MPI is not started.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

from parhalf.case.domain import Domain
from parhalf.case.fields import Analytic, Field, Real
from parhalf.case.model import Case
from parhalf.case.schedule import Breaks
from parhalf.case.sphere import Globe
from parhalf.spaces.budget import Budget
from parhalf.spaces.fields.expansion import GriddedExpansion, expand
from parhalf.spaces.fields.survey import Surveyed
from parhalf.spaces.fields.velocity import Velocity
from parhalf.spaces.product.memory import ProductBudget
from parhalf.spaces.product.root import NodalRoot
from parhalf.spaces.product.velocity import NodalVelocity, studied
from parhalf.spaces.protocol import Grid, Root
from parhalf.spaces.sphere.cost import SphereBudget
from parhalf.spaces.torus.memory import TorusBudget
from parhalf.spaces.torus.root import SeriesRoot

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from parhalf.spaces.discretisation import Discretisation
    from parhalf.spaces.sphere.velocity import SphereVelocity

Studied = Surveyed | GriddedExpansion


def study(field: Field, comm: Intracomm | None, time: float) -> Studied:
    if isinstance(field.domain, Globe):
        from parhalf.spaces.sphere import survey

        return survey.studied(field, time)
    if field.domain.periodic:
        return expand(field, comm, time)
    return studied(field, comm, time, time)


def pointwise(field: Field, time: float) -> Analytic:
    """A field on a product of axes, to be evaluated anywhere by one process."""
    return field if isinstance(field, Analytic) else studied(field, None, time, time).field


def velocity(
    fields: Sequence[Field], start: float, end: float, breaks: Breaks, comm: Intracomm | None
) -> Velocity | NodalVelocity | SphereVelocity:
    if isinstance(fields[0].domain, Globe):
        from parhalf.spaces.sphere.velocity import SphereVelocity

        return SphereVelocity(fields, start, end, breaks)
    if fields[0].domain.periodic:
        return Velocity(fields, start, end, breaks, comm)
    return NodalVelocity(fields, start, end, breaks, comm)


def root(
    field: Field, sign: float, time: float, cutoff: Sequence[int], comm: Intracomm | None
) -> Root:
    if isinstance(field.domain, Globe):
        from parhalf.spaces.sphere.root import SphereRoot

        return SphereRoot(field, sign, time, cutoff, comm)
    if field.domain.periodic:
        return SeriesRoot(field, sign, time, cutoff, comm)
    return NodalRoot(field, sign, time, cutoff, comm)


def budget(case: Case, comm: Intracomm | None, ranks: int = 1) -> Budget[Any]:
    if isinstance(case.domain, Globe):
        return SphereBudget(case, comm, ranks)
    return (TorusBudget if case.domain.periodic else ProductBudget)(case, comm, ranks)


def grid(domain: Domain, modes: Sequence[int], comm: Intracomm) -> Grid:
    if isinstance(domain, Globe):
        from parhalf.spaces.sphere.space import Harmonics

        return Harmonics(modes[0] // 2, domain.radius, comm)
    if domain.periodic:
        from parhalf.spaces.torus.mode_box import ModeBox

        return ModeBox([count // 2 for count in modes], domain.lengths, comm)
    from parhalf.spaces.product.space import NodalSpace

    return NodalSpace(domain, modes, comm)


def discretisation(case: Case, comm: Intracomm) -> Discretisation:
    if isinstance(case.domain, Globe):
        from parhalf.spaces.sphere.discretisation import SphereDiscretisation

        return SphereDiscretisation(case, comm)
    if case.domain.periodic:
        from parhalf.spaces.torus.discretisation import TorusDiscretisation

        return TorusDiscretisation(case, comm)
    from parhalf.spaces.product.discretisation import ProductDiscretisation

    return ProductDiscretisation(case, comm)


def statistics_of_particles(
    domain: Domain, positions: Real, weights: Real, names: Collection[str], comm: Intracomm
) -> dict[str, Any]:
    if isinstance(domain, Globe):
        from parhalf.spaces.sphere import statistics

        return statistics.of_particles(domain, positions, weights, names, comm)
    from parhalf.spaces.statistics import of_particles

    return of_particles(domain, positions, weights, names, comm)
