"""A problem's fields on a periodic box."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from parhalf.arrays import Complex, Real
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.parallel.mesh import describe_mesh
from parhalf.problem.domain import Domain
from parhalf.problem.fields import Field
from parhalf.sampling.envelope import StudiedField
from parhalf.spaces.bases import quick_count
from parhalf.spaces.discretisation import Discretisation, Multiplier
from parhalf.spaces.fourier.expansion import Expansion, expand
from parhalf.spaces.fourier.generator import FourierGenerator
from parhalf.spaces.fourier.grids import sampling_points
from parhalf.spaces.fourier.initial import FourierInitialField
from parhalf.spaces.fourier.mode_box import ModeBox
from parhalf.spaces.fourier.mode_set import ModeSet
from parhalf.spaces.fourier.multiplier import GalerkinProduct, truncation_bound
from parhalf.spaces.fourier.outputs import FourierOutputs
from parhalf.spaces.fourier.row_space import RowSpace
from parhalf.spaces.fourier.transform import Transform
from parhalf.spaces.fourier.velocity import FourierVelocity
from parhalf.spaces.initial import InitialField
from parhalf.spaces.space import Cutoff, Grid, Space, expect
from parhalf.spaces.velocity import VelocityField

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


class FourierDiscretisation(Discretisation):
    def __init__(self, domain: Domain, comm: Intracomm) -> None:
        super().__init__(domain, comm)
        self.outputs = FourierOutputs(domain)

    def grid(self, modes: Sequence[int]) -> ModeBox:
        return ModeBox([count // 2 for count in modes], self.domain.lengths, self.comm)

    def load(self, checkpoint: Checkpoint, name: str) -> tuple[Space, Complex]:
        kind = ModeSet if "stored" in checkpoint.record[name] else ModeBox
        return kind.load(checkpoint, name, self.comm)

    def generator(self, space: Space, velocity: VelocityField) -> FourierGenerator:
        assert isinstance(space, RowSpace)
        return FourierGenerator(space, expect(FourierVelocity, velocity))

    def describe(self, space: Space, velocity: VelocityField) -> str:
        modes, ranks = " x ".join(map(str, space.modes)), self.comm.size
        if not isinstance(space, ModeBox):
            return f"a set of {space.stored} stored modes within {modes}, on {ranks} rank(s)"
        way = velocity.apply_cost(space.cutoff).description
        return f"{modes} modes, {way}, process mesh {describe_mesh(space.mesh, ranks)}"

    def project(self, space: Grid, initial: InitialField) -> tuple[Complex, Real]:
        box, given = expect(ModeBox, space), expect(FourierInitialField, initial)
        field = box.take(given.series(box.cutoff))
        box.make_real(field)
        return field, given.error(box.cutoff)

    def projection_errors(self, modes: Sequence[int], initial: InitialField) -> Real:
        return expect(FourierInitialField, initial).error([count // 2 for count in modes])

    def sampled(self, space: Grid, field: Field, time: float) -> tuple[Complex, float]:
        expansion = expand(field, self.comm, time)
        expansion.confirm(time, space.cutoff)
        errors = expansion.sampling_error(time, space.cutoff)
        values = expect(ModeBox, space).take(expansion.series(time, space.cutoff))
        return values, errors.mean() if errors else 0.0

    def multiplier(self, space: Grid, function: StudiedField, time: float) -> Multiplier:
        assert isinstance(function, Expansion)
        function.confirm(time, space.cutoff)
        needed = [2 * k for k in space.cutoff]
        series = function.series(time, needed)
        reach = np.minimum(function.envelope.bandwidth, needed).tolist()
        return GalerkinProduct(expect(ModeBox, space), series, reach)

    def product_errors(
        self, space: Grid, field: Complex, function: StudiedField, time: float
    ) -> Real:
        assert isinstance(function, Expansion)
        function.confirm(time, space.cutoff)
        errors = truncation_bound(function, expect(ModeBox, space).series(field), space.cutoff)
        return np.append(errors.sum(), errors)

    def square(self, space: Grid, field: Complex) -> Complex:
        transform = Transform(expect(ModeBox, space), sampling_points(space.cutoff))
        np.square(transform.backward(field), out=transform.values)
        return transform.forward(space.zeros())

    def quick_cutoff(self, cutoff: Cutoff, axis: int, velocity: VelocityField) -> int:
        if not expect(FourierVelocity, velocity).collocates(cutoff):
            return cutoff[axis]
        return quick_count(self.domain.axes[axis], 2 * cutoff[axis] + 1) // 2
