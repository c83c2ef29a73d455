"""The equation's weak form on some of a grid's elements, as an action and as a sparse matrix.

Along a wall no flux is the natural condition. A permeable end lets out its reactivity times the
density. At other ends what flows out leaves, and nothing enters.

Where the flow outweighs diffusion, each element's highest polynomial is damped: otherwise
a sawtooth would stand still, and pass for a slow mode. That damping keeps the mass.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array

from parhalf.arrays import IntArray, Real, along
from parhalf.elements.action import Action
from parhalf.elements.line import by_element
from parhalf.elements.mesh import Grid, face
from parhalf.evaluation.coefficients import Coefficients, Values
from parhalf.problem.ends import Absorbing, Open, Outflow

# Of the speed: as an upwind flux has, and more where no diffusion takes a point's ripples away.
_DAMPING, _UNAIDED_DAMPING = 0.5, 2.0
_POLE = 1e-6  # Of the diffusivity: a drift times the offset of an end's node that is no round-off.
_ROUNDING = 1e-14  # Of the fastest speed: the error in that at an end, which is read just inside.
_Entries = tuple[Real, IntArray, IntArray]


class Form:
    """For the elements of one `slab` along the first axis. No MPI is needed.

    Its arrays have each element's nodes apart, so a node on an edge stands in them twice. `times`
    are some at which the coefficients are looked at. An element that a set reaches into has no
    `weights` here. `nodes` lists the slab's own by their numbers in the grid.
    """

    def __init__(
        self, grid: Grid, coefficients: Coefficients, slab: slice, times: Sequence[float]
    ) -> None:
        self.grid, self._coefficients, self._nodes = grid, coefficients, grid.degree + 1
        parts = [*zip(grid.lines, [slab, *[slice(None)] * (len(grid.lines) - 1)], strict=True)]
        self.points = np.ix_(*(line.inner_nodes[own].ravel() for line, own in parts))
        self._line_weights = np.ix_(*(line.weights[own].ravel() for line, own in parts))
        self.weights = self.whole_weights = np.asarray(math.prod(self._line_weights))
        if grid.cut:
            owners = (np.arange(line.count)[own].repeat(self._nodes) for line, own in parts)
            self.weights = self.weights * grid.cut.whole[np.ix_(*owners)]
        indices = np.ix_(*(line.index[own].ravel() for line, own in parts))
        self.index = np.asarray(np.ravel_multi_index(indices, grid.shape))
        self.nodes, self._own_index = _numbered(grid, slab, self.index)
        self._derivatives = [line.derivative[own] for line, own in parts]
        self._tops = [line.analysis[own, -1:] for line, own in parts]
        self.widths = np.ix_(*(line.widths[own].repeat(self._nodes) for line, own in parts))
        own = range(grid.lines[0].count)[slab]
        held = (0 in own, grid.lines[0].count - 1 in own)
        self.ends = [
            (j, side)
            for j, axis in enumerate(grid.domain.axes)
            for side, kind in enumerate(axis.ends)
            if (kind is Open or kind.absorbs) and (j > 0 or held[side])
        ]
        self.areas = {end: self._area(*end) for end in self.ends}
        self._outflows: tuple[Values | None, dict[tuple[int, int], Real]] = None, {}
        for time in times:
            coefficients.require_parabolic(self.points, time)
        self.samples = [coefficients.at(self.points, time) for time in times]
        self._last = times[0], self._with_poles(self.samples[0])
        self._loaded: Values | None = None  # By the action.
        self._steady = coefficients.problem.steady
        self._damping = {j: d for j in range(len(parts)) if (d := self._damping_along(j)).any()}

    def values(self, time: float) -> Values:
        if not (self._steady or time == self._last[0]):
            problem = self._coefficients.problem
            then = problem.just_begun if time == problem.start else time
            self._last = time, self._with_poles(self._coefficients.at(self.points, then))
        return self._last[1]

    def summed(self, values: Real) -> Real:
        """Return the total for each of the grid's nodes."""
        return np.bincount(self.index.ravel(), values.ravel(), self.grid.size).astype(
            float, copy=False
        )

    def apply(self, density: Real, time: float) -> tuple[Real, Real]:
        """Return the rate of change of each node's mass, and the outflow by [axis, end]."""
        if self._own_index is self.index:
            return self.apply_to_own(density, time)
        rates, outflow = self.apply_to_own(density[self.nodes], time)
        return np.bincount(self.nodes, rates, self.grid.size).astype(float, copy=False), outflow

    def apply_to_own(self, density: Real, time: float) -> tuple[Real, Real]:
        """Return the same for the slab's `nodes` alone."""
        values, ends = self.values(time), 2 * self.index.ndim
        compiled = self.index.ndim > 1  # A line is too short to repay a compilation.
        if self._loaded is not values:
            if compiled:
                self._action.load(values, lasting=self._steady)
            self._loaded, self._exits = values, self._exits_at(values)
        nodes, places, speeds = self._exits
        leaving = speeds * density[nodes]
        rates = np.bincount(nodes, -leaving, len(density)).astype(float, copy=False)
        if compiled:
            self._action.add(density, rates)
        else:
            own = self._on_a_line(values, density[self._own_index])
            rates += np.bincount(self._own_index, own, len(density))
        return rates, np.bincount(places, leaving, ends).astype(float).reshape(-1, 2)

    def apply_skew(self, root: Real, time: float) -> tuple[Real, Real]:
        """Return the same for a half-density, whose equation is in `half_density.py`."""
        velocity, local = self.values(time).velocity, root[self.index]
        rates, outflow = np.zeros(local.shape), np.zeros((local.ndim, 2))
        for j, speeds in velocity.items():
            derivative, weighted = self._derivatives[j], speeds * self.weights
            rates += by_element(derivative.swapaxes(1, 2), weighted * local, j)
            rates -= weighted * by_element(derivative, local, j)
        for j, damping in self._damping.items():
            top = by_element(self._tops[j], local, j)
            rates -= 2 * by_element(self._tops[j].swapaxes(1, 2), damping * top, j)
        for (j, side), areas in self.areas.items():
            there = face(j, side)
            speeds = np.broadcast_to(velocity.get(j, 0.0), local.shape)[there]
            outward = (speeds if side else -speeds) * areas
            rates[there] -= np.abs(outward) * local[there]
            outflow[j, side] = np.sum(np.maximum(outward, 0.0) * local[there] ** 2)
        return self.summed(rates) / 2, outflow

    def currents(self, density: Real, time: float) -> dict[int, Real]:
        """Return the flux rho X - K grad rho at each element's nodes, along the axes that flow."""
        values, local = self.values(time), density.take(self.index)
        found = {j: speeds * local for j, speeds in values.velocity.items()}
        for (i, j), entry in values.diffusivity.items():
            if i in found:
                found[i] = found[i] - entry * by_element(self._derivatives[j], local, j)
        return found

    def diffusive_outflux(self, density: Real, time: float, axis: int, side: int) -> Real:
        """Return what the density's slope carries out of one end, by each of the grid's nodes."""
        if (axis, side) not in self.areas:
            return np.zeros(self.grid.size)
        local, there = density.take(self.index), face(axis, side)
        inward = np.zeros(local.shape)
        for (i, j), entry in self.values(time).diffusivity.items():
            if i == axis:
                inward += (2 * side - 1) * entry * by_element(self._derivatives[j], local, j)
        fluxes = -inward[there] * self.areas[axis, side]
        return np.bincount(self.index[there].ravel(), fluxes.ravel(), self.grid.size).astype(float)

    def outflows(self, values: Values) -> dict[tuple[int, int], Real]:
        """Return the volume that leaves by each node, for each end that the flow may cross."""
        if self._outflows[0] is not values:
            found = {}
            for (j, side), areas in self.areas.items():
                if (j, side) in values.reactivity:
                    found[j, side] = self.on_end(values.reactivity[j, side], j, side) * areas
                elif j in values.velocity:
                    speeds = self.on_end(values.velocity[j], j, side)
                    found[j, side] = np.maximum(speeds if side else -speeds, 0.0) * areas
            self._outflows = values, found
        return self._outflows[1]

    def unsure_outflow(self, density: Real, time: float) -> float:
        """Return the error that the rounding of a speed leaves in what free ends let out."""
        values, found = self.values(time), 0.0
        for (j, side), volumes in self.outflows(values).items():
            if self.grid.domain.axes[j].ends[side] is Outflow:
                there = np.abs(density[self.index[face(j, side)]]) * (volumes > 0)
                fastest = np.abs(values.velocity[j]).max()
                found += _ROUNDING * fastest * np.sum(there * self.areas[j, side])
        return float(found)

    @staticmethod
    def on_end(values: Real, axis: int, side: int) -> Real:
        """Return a coefficient's values on one end, which broadcast to its `areas`."""
        return values[face(axis, side)] if values.ndim else values

    def matrix(self, time: float) -> coo_array:
        """Return that of `apply`'s first result."""
        values, parts = self.values(time), list[_Entries]()
        if values.decay is not None:
            parts.append((-values.decay * self.weights, self.index, self.index))
        for end, speeds in self.outflows(values).items():
            parts.append((-speeds, self.index[face(*end)], self.index[face(*end)]))
        for j in range(self.index.ndim):
            if j in values.velocity or (j, j) in values.diffusivity:
                parts.append(self._along(values, j))
        parts += [self._across(values, i, j) for i, j in values.diffusivity if i < j]
        ends = np.cumsum([0, *(entries.size for entries, _, _ in parts)])
        data, places = np.empty(ends[-1]), np.empty((2, ends[-1]), np.int32)
        for part, first, stop in zip(parts, ends, ends[1:], strict=False):
            for whole, piece in zip((data, *places), part, strict=True):
                whole[first:stop].reshape(part[0].shape)[...] = piece
        return coo_array((data, tuple(places)), (self.grid.size, self.grid.size))

    @functools.cached_property
    def _action(self) -> Action:
        return Action(self._own_index, self.weights, self._derivatives, self._tops, self._damping)

    def _with_poles(self, values: Values) -> Values:
        """Return the values with what a drift c / x does at an absorbing end.

        The flux c rho / x tends to c rho' there, which is that of a diffusivity -c.
        """
        for j, side in self.ends:
            line, there = self.grid.lines[j], face(j, side)
            if not issubclass(line.axis.ends[side], Absorbing) or not (
                j in values.velocity and (j, j) in values.diffusivity
            ):
                continue
            shape, offsets = self.weights.shape, self.points[j] - line.edges[-side]
            residues = np.broadcast_to(offsets * values.velocity[j], shape)
            diffusivity = np.broadcast_to(values.diffusivity[j, j], shape)
            if (poles := np.abs(residues[there]) > _POLE * diffusivity[there]).any():
                # From the element's other nodes, since the end's own offset is mostly rounding.
                others = np.arange(-self._nodes, -1) if side else np.arange(1, self._nodes)
                # Of all that take those values, this polynomial has no part of the top degree.
                top = self._tops[j][-side, 0]
                limit = along(-top[None, others] / top[-side], residues.take(others, j), j)
                diffusivity = diffusivity.copy()
                diffusivity[there] = (diffusivity[there] - poles * limit).clip(0)
                values = replace(values, diffusivity=values.diffusivity | {(j, j): diffusivity})
        return values

    def _area(self, j: int, side: int) -> Real:
        """Return the weights on an end. On a parallel they shrink with its length."""
        line, there = self.grid.lines[j], face(j, side)
        across = self.weights[there] / self._line_weights[j][there]
        return np.asarray(across * line.measure(line.edges[[-side]]))

    def _on_a_line(self, values: Values, density: Real) -> Real:
        """Return the action in one dimension, for each element's own nodes."""
        derivative, top = self._derivatives[0], self._tops[0]
        columns = density.reshape(-1, self._nodes, 1)
        fluxes = values.velocity.get(0, 0.0) * density
        fluxes -= values.diffusivity.get((0, 0), 0.0) * (derivative @ columns).ravel()
        rates = derivative.swapaxes(1, 2) @ (self.weights * fluxes).reshape(columns.shape)
        if 0 in self._damping:
            rates -= self._damping[0][:, None, None] * top.swapaxes(1, 2) * (top @ columns)
        decayed = 0.0 if values.decay is None else values.decay * self.weights * density
        return np.asarray(rates.ravel() - decayed)

    def _exits_at(self, values: Values) -> tuple[IntArray, IntArray, Real]:
        """Return the nodes by which the flow may leave, each one's end, and its volume's rate."""
        nodes, places, speeds = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
        for (j, side), volumes in self.outflows(values).items():
            nodes.append(self._own_index[face(j, side)].ravel())
            places.append(np.full(volumes.size, 2 * j + side))
            speeds.append(volumes.ravel())
        return np.concatenate(nodes), np.concatenate(places), np.concatenate(speeds)

    def _along(self, values: Values, j: int) -> _Entries:
        """Return the entries between nodes on one line, as [..., element, row, column]."""
        derivative, index = self._derivatives[j], self._last_of(self.index, j)
        velocity = self._last_of(values.velocity.get(j, 0.0) * self.weights, j)
        diffusivity = self._last_of(values.diffusivity.get((j, j), 0.0) * self.weights, j)
        fluxes = velocity[..., None] * np.eye(self._nodes) - diffusivity[..., None] * derivative
        blocks = derivative.swapaxes(1, 2) @ fluxes
        if j in self._damping:
            damping = np.moveaxis(self._damping[j], j, -1)[..., None, None]
            blocks -= damping * (self._tops[j].swapaxes(1, 2) @ self._tops[j])
        return blocks, index[..., :, None], index[..., None, :]

    def _across(self, values: Values, i: int, j: int) -> _Entries:
        """Return those of the flux along each of two axes that a slope along the other drives."""
        weighted = self._last_of(values.diffusivity[i, j] * self.weights, i, j)
        blocks = -np.einsum(
            "aqr,...aqbp,bpc->...abrpqc", self._derivatives[i], weighted, self._derivatives[j]
        )
        blocks = blocks + np.moveaxis(blocks, (-2, -1), (-4, -3))  # K is symmetric.
        index = self._last_of(self.index, i, j).swapaxes(-3, -2)
        return blocks, index[..., :, :, None, None], index[..., None, None, :, :]

    def _last_of(self, array: NDArray[Any], *axes: int) -> NDArray[Any]:
        """Return an array with those axes last, each as a pair [element, node]."""
        moved = np.moveaxis(array, axes, range(-len(axes), 0))
        pairs = [n for j in axes for n in (len(self._derivatives[j]), self._nodes)]
        return moved.reshape(*moved.shape[: -len(axes)], *pairs)

    def _damping_along(self, j: int) -> Real:
        """Return its weight for each element along an axis, and each node along the others."""
        excess = np.zeros(self.weights.shape)
        for values in (one for one in self.samples if j in one.velocity):
            diffusive = values.diffusivity.get((j, j), 0.0) * self.grid.degree**2 / self.widths[j]
            excess = np.maximum(excess, np.abs(values.velocity[j]) - diffusive)
        # Without the element's end nodes, where a velocity may have a pole.
        weighted = self._last_of(excess * self.weights / self.widths[j], j)[..., 1:-1]
        diffuses = any((j, j) in values.diffusivity for values in self.samples)
        return (_DAMPING if diffuses else _UNAIDED_DAMPING) * np.moveaxis(
            weighted.sum(axis=-1), -1, j
        )


def _numbered(grid: Grid, slab: slice, index: IntArray) -> tuple[IntArray, IntArray]:
    """Return the numbers of a slab's nodes, and its `index` by their places in that list.

    The last slab on a periodic axis ends in the grid's first plane.
    """
    line = grid.lines[0]
    own, plane = range(line.count)[slab], grid.size // line.size
    if len(own) == line.count and (line.count > 1 or not line.axis.periodic):
        return np.arange(grid.size), index
    planes = np.arange(len(own) * grid.degree + bool(own))
    rows = (grid.degree * np.c_[: len(own)] + np.arange(grid.degree + 1)).ravel()
    numbers = (own.start * grid.degree + planes) % line.size
    nodes = np.add.outer(plane * numbers, np.arange(plane)).ravel()
    return nodes, plane * rows.reshape(-1, *[1] * (index.ndim - 1)) + index % plane
