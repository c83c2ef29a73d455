"""The one place that chooses a kind of space for a domain: Fourier modes, or a product of nodes.

Each kind is imported when it is chosen. Without a communicator, MPI is not started.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from parhalf.case.domain import Domain
from parhalf.case.fields import Analytic, Field
from parhalf.case.model import Case
from parhalf.case.schedule import Breaks
from parhalf.spaces.budget import Budget
from parhalf.spaces.fields.expansion import GriddedExpansion, expand
from parhalf.spaces.fields.survey import Surveyed
from parhalf.spaces.fields.velocity import Velocity
from parhalf.spaces.product.memory import ProductBudget
from parhalf.spaces.product.root import NodalRoot
from parhalf.spaces.product.velocity import NodalVelocity, studied
from parhalf.spaces.protocol import Grid, Root
from parhalf.spaces.torus.memory import TorusBudget
from parhalf.spaces.torus.root import SeriesRoot

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from parhalf.spaces.discretisation import Discretisation

Studied = Surveyed | GriddedExpansion


def study(field: Field, comm: Intracomm | None, time: float) -> Studied:
    if field.domain.periodic:
        return expand(field, comm, time)
    return studied(field, comm, time, time)


def pointwise(field: Field, time: float) -> Analytic:
    """A field on a product of axes, to be evaluated anywhere by one process."""
    return field if isinstance(field, Analytic) else studied(field, None, time, time).field


def velocity(
    fields: Sequence[Field], start: float, end: float, breaks: Breaks, comm: Intracomm | None
) -> Velocity | NodalVelocity:
    if fields[0].domain.periodic:
        return Velocity(fields, start, end, breaks, comm)
    return NodalVelocity(fields, start, end, breaks, comm)


def root(
    field: Field, sign: float, time: float, cutoff: Sequence[int], comm: Intracomm | None
) -> Root:
    if field.domain.periodic:
        return SeriesRoot(field, sign, time, cutoff, comm)
    return NodalRoot(field, sign, time, cutoff, comm)


def budget(case: Case, comm: Intracomm | None, ranks: int = 1) -> Budget[Any]:
    return (TorusBudget if case.domain.periodic else ProductBudget)(case, comm, ranks)


def grid(domain: Domain, modes: Sequence[int], comm: Intracomm) -> Grid:
    if domain.periodic:
        from parhalf.spaces.torus.mode_box import ModeBox

        return ModeBox([count // 2 for count in modes], domain.lengths, comm)
    from parhalf.spaces.product.space import NodalSpace

    return NodalSpace(domain, modes, comm)


def discretisation(case: Case, comm: Intracomm) -> Discretisation:
    if case.domain.periodic:
        from parhalf.spaces.torus.discretisation import TorusDiscretisation

        return TorusDiscretisation(case, comm)
    from parhalf.spaces.product.discretisation import ProductDiscretisation

    return ProductDiscretisation(case, comm)
