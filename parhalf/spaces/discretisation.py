"""What each kind of space does with a problem's fields, and how it makes outputs of a state."""

from __future__ import annotations

import abc
from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from parhalf.arrays import Coefficients, Real
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.parallel.block import Block
from parhalf.problem.domain import Domain
from parhalf.problem.fields import Field
from parhalf.sampling.envelope import StudiedField
from parhalf.spaces.generator import Generator
from parhalf.spaces.initial import InitialField
from parhalf.spaces.space import Cutoff, Grid, Signs, Space
from parhalf.spaces.velocity import VelocityField

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

Multiplier = Callable[[Coefficients], Coefficients]  # It acts on a stack of fields.


class Discretisation(abc.ABC):
    """The spaces of one kind on a domain. Every method is collective."""

    outputs: Outputs

    def __init__(self, domain: Domain, comm: Intracomm) -> None:
        self.domain, self.comm = domain, comm

    @abc.abstractmethod
    def grid(self, modes: Sequence[int]) -> Grid: ...

    @abc.abstractmethod
    def load(self, checkpoint: Checkpoint, name: str) -> tuple[Space, Coefficients]:
        """Return the space that a checkpoint holds under that name, and its fields."""

    @abc.abstractmethod
    def generator(self, space: Space, velocity: VelocityField) -> Generator: ...

    @abc.abstractmethod
    def describe(self, space: Space, velocity: VelocityField) -> str:
        """Return one line on a space's size, and on how it applies that velocity."""

    @abc.abstractmethod
    def project(self, space: Grid, initial: InitialField) -> tuple[Coefficients, Real]:
        """Return a field's projection, and its L2 error: in all, then by axis."""

    @abc.abstractmethod
    def sampled(self, space: Grid, field: Field, time: float) -> tuple[Coefficients, float]:
        """Return a field on a grid, and how far off its mean may be if it is rough."""

    @abc.abstractmethod
    def multiplier(self, space: Grid, function: StudiedField, time: float) -> Multiplier:
        """Return the symmetric operator that stands for multiplying by a function."""

    @abc.abstractmethod
    def product_errors(
        self, space: Grid, field: Coefficients, function: StudiedField, time: float
    ) -> Real:
        """Return the L2 error of `multiplier` on one field: in all, then by axis."""

    @abc.abstractmethod
    def square(self, space: Grid, field: Coefficients) -> Coefficients:
        """Return a field's square. It is exact if the field lies within half of the cutoff."""

    def projection_errors(self, modes: Sequence[int], initial: InitialField) -> Real:
        """Return the errors of `project` on a grid, which need not be built."""
        return self.project(self.grid(modes), initial)[1]

    def quick_cutoff(self, cutoff: Cutoff, axis: int, velocity: VelocityField) -> int:
        """Return that axis's cutoff, or a little more if the operator is quicker there."""
        return cutoff[axis]

    def project_all(
        self, space: Grid, initials: Sequence[InitialField]
    ) -> tuple[Coefficients, Real]:
        """Return a stack of projections, and the whole error of each."""
        fields, errors = space.zeros(len(initials)), np.zeros(len(initials))
        for index, initial in enumerate(initials):
            fields[index], by_axis = self.project(space, initial)
            errors[index] = by_axis[0]
        return fields, errors


class Outputs(Protocol):
    """Integrals of the density sum_c signs[c] fields[c]^2. Every method is collective."""

    def marginal(
        self,
        space: Space,
        fields: Coefficients,
        signs: Signs,
        kept: Sequence[int],
        points: Sequence[int],
    ) -> Block:
        """Integrate the density over all axes but `kept`. `points` has a count for every axis."""

    def average(
        self, space: Space, fields: Coefficients, signs: Signs, function: StudiedField, time: float
    ) -> tuple[float, float]:
        """Return the integral of a function times the density, and an estimate of its aliasing."""

    def statistics(
        self, space: Space, fields: Coefficients, signs: Signs, names: Collection[str]
    ) -> dict[str, Any]:
        """Return the density's statistics and their sampling errors, by their datasets' names."""
