"""A problem's fields on the sphere."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Complex, Real
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.problem.fields import Field
from parhalf.problem.sphere import SphereDomain
from parhalf.sampling.envelope import NOISE, StudiedField
from parhalf.spaces.discretisation import Discretisation, Multiplier
from parhalf.spaces.initial import InitialField
from parhalf.spaces.space import Grid, Space, expect
from parhalf.spaces.sphere.envelope import SphereField, studied
from parhalf.spaces.sphere.generator import SphereGenerator
from parhalf.spaces.sphere.initial import SphereInitialField
from parhalf.spaces.sphere.outputs import SphereOutputs
from parhalf.spaces.sphere.rings import gauss
from parhalf.spaces.sphere.space import Harmonics
from parhalf.spaces.sphere.transform import Transform, values_of
from parhalf.spaces.sphere.velocity import SphereVelocity
from parhalf.spaces.velocity import VelocityField


class SphereDiscretisation(Discretisation):
    domain: SphereDomain
    outputs = SphereOutputs()

    def grid(self, modes: Sequence[int]) -> Harmonics:
        return Harmonics(modes[0] // 2, self.domain.radius, self.comm)

    def load(self, checkpoint: Checkpoint, name: str) -> tuple[Space, Complex]:
        return Harmonics.load(checkpoint, name, self.comm)

    def generator(self, space: Space, velocity: VelocityField) -> SphereGenerator:
        return SphereGenerator(expect(Harmonics, space), expect(SphereVelocity, velocity))

    def describe(self, space: Space, velocity: VelocityField) -> str:
        way = velocity.apply_cost(space.cutoff).description
        return f"degree {space.cutoff[0]}, {way}, on {self.comm.size} rank(s)"

    def project(self, space: Grid, initial: InitialField) -> tuple[Complex, Real]:
        given = expect(SphereInitialField, initial)
        finer, expansion = self._expanded(space, given.function, given.time)
        (field,), (lost,) = space.adopt(finer, expansion[None])
        error = lost + given.tail_norms(finer.cutoff)[0]
        return field, np.array([error + NOISE * given.norm(), error])

    def sampled(self, space: Grid, field: Field, time: float) -> tuple[Complex, float]:
        function = studied(field, time)
        finer, expansion = self._expanded(space, function, time)
        _, aliasing = self.outputs.average(space, space.constant(1.0)[None], None, function, time)
        return expect(Harmonics, space).take(finer, expansion), aliasing / space.volume

    def multiplier(self, space: Grid, function: StudiedField, time: float) -> Multiplier:
        harmonics, factor = expect(Harmonics, space), expect(SphereField, function)
        rings = gauss(2 * harmonics.degree + factor.reach(harmonics.degree))
        transform = Transform(harmonics, rings)
        values = values_of(factor, transform, time)

        def multiply(fields: Complex) -> Complex:
            return np.array([transform.analysis(values * transform.synthesis(f)) for f in fields])

        return multiply

    def product_errors(
        self, space: Grid, field: Complex, function: StudiedField, time: float
    ) -> Real:
        harmonics, factor = expect(Harmonics, space), expect(SphereField, function)
        if not factor.field.steady:
            factor.look(time)
        reach = factor.reach(harmonics.degree)
        whole = harmonics.with_cutoff([harmonics.degree + reach])
        product = self.multiplier(whole, factor, time)(whole.take(harmonics, field)[None])
        _, (lost,) = harmonics.adopt(whole, product)
        unseen = (2 * factor.envelope.tail(0, reach) + NOISE * factor.size) * space.norm(field)
        return np.array([lost + unseen, lost])

    def square(self, space: Grid, field: Complex) -> Complex:
        transform = Transform(expect(Harmonics, space), gauss(2 * space.cutoff[0]))
        return transform.analysis(transform.synthesis(field) ** 2)

    def _expanded(
        self, space: Grid, function: SphereField, time: float
    ) -> tuple[Harmonics, Complex]:
        """Return a space that resolves a function, and its expansion there by quadrature."""
        finer = Harmonics(function.resolving(space.cutoff[0]), self.domain.radius, self.comm)
        transform = Transform(finer, gauss(2 * finer.degree))
        return finer, transform.analysis(values_of(function, transform, time))
