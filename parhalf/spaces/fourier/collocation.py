"""A broadband velocity on a box of modes, by the nodal form on the grid that has as many points.

That needs no padding, and differentiates along one axis at a time. It is as skew as the Galerkin
product, and its aliasing is part of its residual. Everything is collective.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Complex, Real
from parhalf.parallel.block import Block
from parhalf.parallel.index_box import IndexBox
from parhalf.spaces.fourier.expansion import GriddedExpansion
from parhalf.spaces.fourier.mode_box import ModeBox
from parhalf.spaces.fourier.transform import Transform
from parhalf.spaces.fourier.velocity import FourierVelocity
from parhalf.spaces.generator import NodalView
from parhalf.spaces.nodal.form import NodalForm
from parhalf.spaces.nodal.generator import NodalGenerator
from parhalf.spaces.nodal.mixture import NodalSamples
from parhalf.spaces.nodal.space import NodalSpace
from parhalf.spaces.operator import LinearOperator, Poll, Recurrence
from parhalf.spaces.space import expect
from parhalf.spaces.velocity import BoxVelocity


class _SeriesSamples(NodalSamples):
    """A component in files comes from its series, so each rank still reads only its own part."""

    def __init__(self, velocity: BoxVelocity) -> None:
        super().__init__(velocity)
        self._transforms: dict[tuple[int, ...], Transform] = {}
        self._snapshots: dict[tuple[int, int, tuple[int, ...]], dict[IndexBox, Real]] = {}

    def prepare(self, space: NodalSpace, time: float) -> None:
        for axis, component in enumerate(self.velocity.components):
            if isinstance(component, GriddedExpansion):
                index, weight = component.file.bracket(time)
                for n in range(index, index + 1 + bool(weight)):
                    if (axis, n, space.modes) not in self._snapshots:
                        self._load(space, axis, n)

    def __call__(self, space: NodalSpace, box: IndexBox, axis: int, time: float) -> Real:
        component = self.velocity.components[axis]
        if not isinstance(component, GriddedExpansion):
            return super().__call__(space, box, axis, time)
        index, weight = component.file.bracket(time)
        before = self._snapshots[axis, index, space.modes][box]
        if not weight:
            return before
        values = self._snapshots[axis, index + 1, space.modes][box] - before
        values *= weight
        values += before
        return values

    def _load(self, space: NodalSpace, axis: int, index: int) -> None:
        """A snapshot without the modes that those nodes cannot hold."""
        if space.modes not in self._transforms:
            modes = ModeBox(space.cutoff, space.domain.lengths, space.comm)
            self._transforms[space.modes] = Transform(modes, space.modes)
        self._snapshots = {
            k: v for k, v in self._snapshots.items() if k[0] != axis or abs(k[1] - index) <= 1
        }
        transform = self._transforms[space.modes]
        series = expect(GriddedExpansion, self.velocity.components[axis]).snapshot(index)
        block = Block(space.modes, transform.box, transform.backward(transform.space.take(series)))
        boxes = [space.box, space.whole_along(axis)] if axis in space.split else [space.box]
        self._snapshots[axis, index, space.modes] = {
            box: block.moved(box, space.comm).data.copy() for box in boxes
        }


class Collocation(NodalView):
    """The nodal generator for a box of modes, with the transforms to its nodes and back."""

    generator: NodalGenerator

    def __init__(self, space: ModeBox, velocity: FourierVelocity) -> None:
        self.space, self._transform = space, Transform(space, space.modes)
        nodal = NodalSpace(velocity.domain, space.modes, space.comm)
        super().__init__(NodalGenerator(nodal, velocity, _SeriesSamples))
        self._root = (space.volume / nodal.stored) ** 0.5

    def enter(self, fields: Complex) -> Real:
        transform, nodal = self._transform, self.generator.space
        rows = nodal.zeros(len(fields))
        for row, field in zip(rows, fields, strict=True):
            block = Block(nodal.modes, transform.box, transform.backward(field))
            np.multiply(block.moved(nodal.box, nodal.comm).data, self._root, out=row)
        return rows

    def leave(self, fields: Real) -> Complex:
        transform, nodal = self._transform, self.generator.space
        series = self.space.zeros(len(fields))
        for field, out in zip(fields, series, strict=True):
            values = nodal.block(field).moved(transform.box, nodal.comm).data
            np.divide(values, self._root, out=transform.values)
            self.space.make_real(transform.forward(out))
        return series

    def at(self, times: Sequence[float], weights: Sequence[float]) -> CollocatedForm:
        return CollocatedForm(self, self.generator.at(times, weights))


class CollocatedForm(LinearOperator):
    """The nodal form, for fields that are given by their modes."""

    def __init__(self, collocation: Collocation, form: NodalForm) -> None:
        self._enter, self._leave, self._form = collocation.enter, collocation.leave, form
        self.space, self.span = collocation.space, form.span

    @property
    def speed(self) -> float:
        return self._form.speed

    def compression(self) -> float:
        return self._form.compression()

    def nodes(self, span: float) -> int:
        return self._form.nodes(span)

    def apply(self, field: Complex, theta: float, out: Complex) -> None:
        (row,) = self._enter(field[None])
        self._form.apply(row, theta, image := np.empty_like(row))
        out[...] = self._leave(image[None])[0]

    def residual(self, field: Complex, theta: float) -> Real:
        return self._form.residual(self._enter(field[None])[0], theta)

    def recur(
        self, field: Complex, theta: float, scale: float, weights: Real, out: Complex, poll: Poll
    ) -> Recurrence:
        (row,) = self._enter(field[None])
        result = self._form.recur(row, theta, scale, weights, row, poll)
        out[...] = self._leave(row[None])[0]
        return result
