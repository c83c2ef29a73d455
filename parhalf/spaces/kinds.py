"""The one place that chooses a kind of space for a domain: Fourier modes, nodes, or harmonics.

Only `discretisation` needs MPI. Whatever few cases need is imported when it is chosen.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from parhalf.arrays import Real
from parhalf.formulas.functions import OPERATIONS
from parhalf.problem.composition import Composer
from parhalf.problem.domain import Domain
from parhalf.problem.fields import Analytic, Combined, Field, Gridded
from parhalf.problem.problem import Problem
from parhalf.problem.sphere import SphereDomain, Spherical
from parhalf.sampling.envelope import StudiedField
from parhalf.sampling.timeline import with_events
from parhalf.spaces.discretisation import Discretisation
from parhalf.spaces.footprint import Footprint
from parhalf.spaces.fourier.cost import FourierFootprint
from parhalf.spaces.fourier.expansion import expand
from parhalf.spaces.fourier.initial import FourierInitialField
from parhalf.spaces.fourier.velocity import FourierVelocity
from parhalf.spaces.initial import InitialField
from parhalf.spaces.nodal.cost import NodalFootprint
from parhalf.spaces.nodal.initial import NodalInitialField
from parhalf.spaces.nodal.velocity import NodalVelocity, studied
from parhalf.spaces.space import Space, expect
from parhalf.spaces.sphere.cost import SphereFootprint
from parhalf.spaces.velocity import VelocityField

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def study(field: Field, comm: Intracomm | None, time: float) -> StudiedField:
    """Return a field with its spectral envelope at a time. Collective."""
    field = _plain(field, time)
    if isinstance(field.domain, SphereDomain):
        from parhalf.spaces.sphere import envelope

        return envelope.studied(field, time)
    if field.domain.periodic:
        return expand(field, comm, time)
    return studied(field, comm, time, time)


def pointwise(field: Field, time: float) -> Analytic:
    """Return a field in a box, in a form that one process can evaluate anywhere."""
    field = _plain(field, time)
    return field if isinstance(field, Analytic) else studied(field, None, time, time).field


def _plain(field: Field, time: float) -> Analytic | Gridded:
    """Return a field that is composed of stored ones as a callable, and any other as it is."""
    if isinstance(field, Analytic) or (isinstance(field, Gridded) and not field.source.chart):
        return field
    from parhalf.spaces.nodal.splined import Interpolant

    known: dict[int, Callable[..., Any]] = {}

    def function(*arguments: Any) -> Any:
        def sample(part: Gridded, point: Sequence[Any]) -> Any:
            if id(part.source) not in known and isinstance(part.domain, SphereDomain):
                known[id(part.source)] = expect(Analytic, study(part, None, time).field).function
            elif id(part.source) not in known:
                known[id(part.source)] = Interpolant(part, False)
            return known[id(part.source)](*point, arguments[-1])

        composer = Composer[Any](sample, OPERATIONS, np.float64)
        return composer.value(field, arguments[:-1], arguments[-1])

    pointwise = field.pointwise if isinstance(field, Combined) else None
    return Analytic(field.key, function, field.domain, field.steady, pointwise)


def velocity(problem: Problem, comm: Intracomm | None) -> VelocityField:
    """Return a problem's velocity. Its breaks include those of the other terms. Collective."""
    fields, start, end = problem.velocity, problem.start, problem.end
    breaks = with_events(problem.breaks, problem.further_fields, start, end)
    if isinstance(problem.domain, SphereDomain):
        from parhalf.spaces.sphere.velocity import SphereVelocity

        return SphereVelocity(fields, start, end, breaks)
    if problem.domain.periodic:
        return FourierVelocity(fields, start, end, breaks, comm)
    return NodalVelocity(fields, start, end, breaks, comm, problem.slip_walls)


def initial_field(
    field: Field, sign: float, time: float, cutoff: Sequence[int], comm: Intracomm | None
) -> InitialField:
    """Return a field that is ready to be projected, on that cutoff or a larger one. Collective."""
    field = _plain(field, time)
    if isinstance(field.domain, SphereDomain):
        from parhalf.spaces.sphere.initial import SphereInitialField

        return SphereInitialField(field, sign, time, cutoff, comm)
    if field.domain.periodic:
        return FourierInitialField(field, sign, time, cutoff, comm)
    return NodalInitialField(field, sign, time, cutoff, comm)


def footprint(domain: Domain, ranks: int) -> Footprint:
    if isinstance(domain, SphereDomain):
        return SphereFootprint(domain, ranks)
    return FourierFootprint(domain, ranks) if domain.periodic else NodalFootprint(domain, ranks)


def discretisation(domain: Domain, comm: Intracomm) -> Discretisation:
    if isinstance(domain, SphereDomain):
        from parhalf.spaces.sphere.discretisation import SphereDiscretisation

        return SphereDiscretisation(domain, comm)
    if domain.periodic:
        from parhalf.spaces.fourier.discretisation import FourierDiscretisation

        return FourierDiscretisation(domain, comm)
    from parhalf.spaces.nodal.discretisation import NodalDiscretisation

    return NodalDiscretisation(domain, comm)


def statistics_of_particles(
    domain: Domain, positions: Real, weights: Real, names: Collection[str], comm: Intracomm
) -> dict[str, Any]:
    if isinstance(domain, SphereDomain):
        from parhalf.spaces.sphere import outputs

        return outputs.of_particles(domain, positions, weights, names, comm)
    if isinstance(domain, Spherical):
        from parhalf.spaces.sphere.outputs import moments

        masses = weights / (comm.allreduce(weights.sum()) or math.nan)
        return moments(domain.vectors(positions), masses, comm)
    from parhalf.spaces.statistics import of_particles

    return of_particles(domain, positions, weights, names, comm)


def wavevector(space: Space) -> list[Real]:
    """Return the wavenumbers of this rank's modes along each axis, if they are Fourier's."""
    from parhalf.spaces.fourier.mode_box import ModeBox
    from parhalf.spaces.fourier.mode_set import ModeSet

    return space.wavevector() if isinstance(space, ModeBox | ModeSet) else []
