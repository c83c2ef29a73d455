"""A problem's fields at the nodes of a product of periodic, walled and open axes."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Real
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.parallel.mesh import describe_mesh
from parhalf.problem.ends import Open
from parhalf.problem.fields import Field
from parhalf.sampling.envelope import NOISE, AnalysedField, StudiedField
from parhalf.spaces.bases import nodes_for, quick_count, wavenumber_for
from parhalf.spaces.discretisation import Discretisation, Multiplier
from parhalf.spaces.initial import InitialField
from parhalf.spaces.nodal.generator import NodalGenerator
from parhalf.spaces.nodal.initial import NodalInitialField
from parhalf.spaces.nodal.outputs import NodalOutputs
from parhalf.spaces.nodal.space import NodalSpace
from parhalf.spaces.nodal.velocity import NodalVelocity, studied
from parhalf.spaces.space import Cutoff, Grid, Space, expect, read_fields
from parhalf.spaces.velocity import VelocityField


class NodalDiscretisation(Discretisation):
    outputs = NodalOutputs()

    def grid(self, modes: Sequence[int]) -> NodalSpace:
        return NodalSpace(self.domain, modes, self.comm)

    def load(self, checkpoint: Checkpoint, name: str) -> tuple[Space, Real]:
        space = self.grid(checkpoint.record[name]["modes"])
        return space, read_fields(checkpoint, name, space.box, float, self.comm)

    def generator(self, space: Space, velocity: VelocityField) -> NodalGenerator:
        return NodalGenerator(expect(NodalSpace, space), expect(NodalVelocity, velocity))

    def describe(self, space: Space, velocity: VelocityField) -> str:
        modes, way = " x ".join(map(str, space.modes)), velocity.apply_cost(space.cutoff)
        mesh = describe_mesh(expect(NodalSpace, space).mesh, self.comm.size)
        return f"{modes} nodes, {way.description}, process mesh {mesh}"

    def project(self, space: Grid, initial: InitialField) -> tuple[Real, Real]:
        """Interpolate a field. The whole error includes what lies at and past the open ends."""
        nodal, given = expect(NodalSpace, space), expect(NodalInitialField, initial)
        function, margins = given.function.field, []
        bandwidth = given.function.envelope.bandwidth
        for axis, count, k in zip(self.domain.axes, nodal.modes, bandwidth, strict=True):
            least = count // 16 * 2 + 2 if axis.boundary is Open else 0
            wanted = (nodes_for(axis, k) + 2 - count) // 2 * 2
            margins.append(int(np.clip(wanted, least, count // 2 * 2 + 2)))
        field = nodal.interpolant(function, given.time)
        errors = nodal.misses(field, lambda finer: finer.interpolant(function, given.time), margins)
        errors += given.unsampled(np.add(nodal.modes, margins).tolist())
        edges = np.concatenate([np.zeros(0), *(field[place].ravel() for _, place in nodal.ends())])
        ends = 2 * nodal.norm(edges) + given.outside
        return field, np.append(errors.sum() + ends + NOISE * given.norm(), errors)

    def sampled(self, space: Grid, field: Field, time: float) -> tuple[Real, float]:
        function = studied(field, self.comm, time, time)
        values = expect(NodalSpace, space).interpolant(function.field, time)
        one = space.constant(1.0)[None]
        exact, aliasing = self.outputs.average(space, one, None, function, time)
        error = aliasing + abs(exact - space.integral(values))
        return values, error / space.volume if aliasing or error > 1e-3 * abs(exact) else 0.0

    def multiplier(self, space: Grid, function: StudiedField, time: float) -> Multiplier:
        values = expect(NodalSpace, space).values(expect(AnalysedField, function).field, time)
        return functools.partial(np.multiply, values)

    def product_errors(self, space: Grid, field: Real, function: StudiedField, time: float) -> Real:
        nodal, analysed = expect(NodalSpace, space), expect(AnalysedField, function)
        if not analysed.field.steady:
            analysed.look(time)
        envelope, margins, tails = analysed.envelope, [], []
        for j, axis in enumerate(self.domain.axes):
            margins.append(min(nodes_for(axis, envelope.bandwidth[j]), 2 * nodal.modes[j]))
            tails.append(envelope.tail(j, wavenumber_for(axis, margins[j])))

        def product(on: NodalSpace) -> Real:
            return on.values(analysed.field, time) * on.take(nodal, field)

        errors = nodal.misses(product(nodal), product, margins)
        errors += (2 * np.array(tails) + NOISE * analysed.size) * nodal.norm(field)
        return np.append(errors.sum(), errors)

    def square(self, space: Grid, field: Real) -> Real:
        return field**2 / space.constant(1.0)

    def quick_cutoff(self, cutoff: Cutoff, axis: int, velocity: VelocityField) -> int:
        return quick_count(self.domain.axes[axis], 2 * cutoff[axis] + 1) // 2
