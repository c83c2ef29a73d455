"""The whole equation's coefficients at any points, in one form for every way to write them.

That form is d rho/dt + div(rho X) = div(K grad rho) - k rho + s. On the sphere its components
are those along the chart's coordinates.
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.evaluation.land import sea_factor
from parhalf.evaluation.program import FieldProgram, metric_slope, rates_in, wind_on
from parhalf.evaluation.sets import Membership
from parhalf.formulas.expression import Expression, constant, derivative, variable
from parhalf.formulas.primitives import sin
from parhalf.problem.conditions import SUPPLYING, Place
from parhalf.problem.ends import Permeable
from parhalf.problem.problem import Problem
from parhalf.problem.sphere import SphereDomain, Spherical
from parhalf.problem.terms.decay import Decay
from parhalf.problem.terms.diffusion import Diffusion, Noise
from parhalf.problem.terms.source import Source

_ROUND_OFF = 1e-11  # Of K's entries, once its diagonal is scaled to 1.
_BESIDE = 1e-10  # Of the box.
_Name = tuple[str, int, int]


@dataclass(frozen=True)
class Values:
    """Each entry broadcasts to the points' shape. Those that are zero everywhere are left out."""

    velocity: dict[int, Real]
    diffusivity: dict[tuple[int, int], Real]
    decay: Real | None
    source: Real | None
    reactivity: dict[Place, Real]  # For each end or edge that is permeable.
    supplied: dict[Place, Real]  # The influx or the density, for each that has one.

    def equals(self, other: Values) -> bool:
        """Return whether some values of the same coefficients are the very same."""
        return all(map(np.array_equal, self._arrays(), other._arrays()))

    def _arrays(self) -> list[Real]:
        tables = self.velocity, self.diffusivity, self.reactivity, self.supplied
        single = [one for one in (self.decay, self.source) if one is not None]
        return [*single, *(entry for table in tables for entry in table.values())]

    def matrices(self, shape: tuple[int, ...], dim: int) -> Real:
        """Return K as [point..., row, column]."""
        whole = np.zeros((*shape, dim, dim))
        for (i, j), entry in self.diffusivity.items():
            whole[..., i, j] = entry
        return whole

    def least_diffusivity(self, axis: int, dim: int) -> Real:
        """Return the least k.K.k for waves with a wavenumber of 1 along an axis.

        That is K's own entry, unless K couples the axes and an oblique wave decays more slowly.
        """
        own = self.diffusivity.get((axis, axis), np.zeros(()))
        if not any(i == axis != j for i, j in self.diffusivity):
            return own
        whole = self.matrices(
            np.broadcast_shapes(*(x.shape for x in self.diffusivity.values())), dim
        )
        roots = np.sqrt(whole.diagonal(0, -1, -2).clip(1e-300))
        scaled = whole / roots[..., None] / roots[..., None, :] + _ROUND_OFF * np.eye(dim)
        share = 1 / np.linalg.inv(scaled)[..., axis, axis]
        return np.asarray(own * np.where(share > 100 * _ROUND_OFF, share, 0.0))


class Coefficients:
    """A problem's coefficients. With `ito`, the velocity is the Ito drift, X + div K."""

    def __init__(self, problem: Problem, ito: bool = False) -> None:
        self.problem, self.domain = problem, problem.domain
        kinds = {place: condition.kind for place, condition in problem.conditions.items()}
        self._permeable = {p: kind for p, kind in kinds.items() if issubclass(kind, Permeable)}
        self._sets = Membership(problem.cut_out)
        self._program = program = FieldProgram(problem.domain)
        x = program.inside([variable(str(j)) for j in range(self.domain.dim)])
        velocity, diffusivity = self._transport(x)
        entries: dict[_Name, Expression] = {}
        # On the whole sphere, particles step in the tangent plane and not in the chart.
        curved = (
            constant(0) if isinstance(self.domain, SphereDomain) else metric_slope(self.domain, x)
        )
        for i, row in enumerate(diffusivity):
            drift = _divergence(row, x) + row[-1] * curved if ito else constant(0)
            entries["velocity", i, i] = velocity[i] + drift
            entries |= {("diffusivity", i, j): entry for j, entry in enumerate(row)}
        for term in (problem.term(Decay), problem.term(Source)):
            if term:
                entries[term.key, 0, 0] = program.field(term.rate, x)
        for (j, side), condition in problem.conditions.items():
            there = [
                constant(side * length) if k == j else x[k]
                for k, length in enumerate(self.domain.lengths)
            ]
            for name, field in condition.fields.items():
                entries[f"end {name}", j, side] = program.field(field, there)
        self._names = [name for name, entry in entries.items() if not entry.is_constant(0)]
        program.finish([entries[name] for name in self._names])

    def at(self, points: Sequence[Real], time: float, finite: bool = True) -> Values:
        """Return the coefficients at offsets that broadcast together. Check them if `finite`."""
        found = dict(zip(self._names, self._program.on_grid(points, time), strict=True))
        for (kind, j, side), values in found.items():
            on_an_edge = kind.startswith("end") and j >= self.domain.dim  # It is checked there.
            if not finite or on_an_edge or np.isfinite(values).all():
                continue
            # Within a set that is cut out, a coefficient need have no value.
            faulty = ~np.isfinite(values) & self._sets.outside(points)
            if faulty.any() and self.problem.cut_out:
                values = np.broadcast_to(values, faulty.shape).copy()
                places = np.array([np.broadcast_to(x, faulty.shape)[faulty] for x in points])
                values[faulty] = self._beside_an_edge((kind, j, side), places, time)
                faulty &= ~np.isfinite(values)
            if faulty.any():
                raise InputError(
                    f"{self._key(kind)}: it has no finite value at "
                    f"{self._place(points, faulty, time)}. Give it one."
                )
            found[kind, j, side] = np.where(np.isfinite(values), values, 0.0)
        reactivity = {}
        for (j, side), end in self._permeable.items():
            given = {
                name: found.get((f"end {name}", j, side), np.zeros(())) for name in end.coefficients
            }
            reactivity[j, side] = np.asarray(end.reactivity(given), float)
        return Values(
            {i: v for (kind, i, _), v in found.items() if kind == "velocity"},
            {(i, j): v for (kind, i, j), v in found.items() if kind == "diffusivity"},
            found.get(("decay", 0, 0)),
            found.get(("source", 0, 0)),
            reactivity,
            {
                (j, side): v
                for (kind, j, side), v in found.items()
                if kind.removeprefix("end ") in SUPPLYING
            },
        )

    def _beside_an_edge(self, name: _Name, points: Real, time: float) -> Real:
        """Return an entry just outside the sets, or NaN for a point that is on no set's edge.

        The slope of a root has no value on the very edge, though that of its square does.
        """
        steps = _BESIDE * np.diag(self.domain.lengths)
        around = [*(points[..., None] + np.hstack([steps, -steps])[:, None])]
        values = self._program.on_grid(around, time)[self._names.index(name)]
        outside = self._sets.outside(around)
        values = np.fmax.reduce(np.where(outside, values, np.nan), axis=1)
        return np.where(outside.all(axis=1), np.nan, values)

    def require_parabolic(self, points: Sequence[Real], time: float) -> None:
        """Refuse a negative reactivity, or a diffusivity that is not symmetric or is indefinite."""
        values, diffusion = self.at(points, time), self.problem.term(Diffusion)
        for (j, side), reactivity in values.reactivity.items():
            if j < self.domain.dim and not np.all(reactivity >= 0):
                raise InputError(
                    f"domain.boundary: the reactivity of {self.domain.names[j]}'s "
                    f"{('low', 'high')[side]} end is negative or has no value. "
                    "Keep it at zero or more."
                )
        if diffusion is None or isinstance(diffusion, Noise) or diffusion.constants:
            return
        shape = np.broadcast_shapes(*(entry.shape for entry in values.diffusivity.values()))
        matrices = values.matrices(shape, self.domain.dim)
        sizes = np.abs(matrices).reshape(-1, *matrices.shape[-2:]).max(axis=0, initial=0.0)
        roots = np.sqrt(np.where(np.diag(sizes) > 0, np.diag(sizes), sizes.max() or 1.0))
        matrices /= np.outer(roots, roots)
        lopsided = np.abs(matrices - matrices.swapaxes(-1, -2)).max(axis=(-1, -2)) > _ROUND_OFF
        if lopsided.any():
            raise InputError(
                f"{self._key('diffusivity')}: it is not symmetric at "
                f"{self._place(points, lopsided, time)}. Give mirrored entries the same field."
            )
        if all(i == j for i, j in values.diffusivity):
            least = matrices.diagonal(0, -1, -2).min(axis=-1)
        else:
            least = np.linalg.eigvalsh(matrices)[..., 0]
        if self.problem.cut_out:
            least = least * self._sets.outside(points)
        if (least < -_ROUND_OFF).any():
            raise InputError(
                f"{self._key('diffusivity')}: it is negative or indefinite at "
                f"{self._place(points, least == least.min(), time)}, where diffusion would run "
                "backward. Keep every eigenvalue of it at zero or more."
            )

    def place(self, offsets: Real) -> str:
        """Return a point in the user's words."""
        axes = zip(offsets, self.domain.axes, self.domain.shown, strict=True)
        return ", ".join(shown.place(x * shown.length / axis.length) for x, axis, shown in axes)

    def _transport(self, x: list[Expression]) -> tuple[list[Expression], list[list[Expression]]]:
        """Return X and K. Toward a coast they vanish, and a density that diffuses does too."""
        velocity, diffusivity = self._without_land(x)
        sea = sea_factor(self._program, self.problem, x)
        slopes = [derivative(sea, offset) for offset in x]
        velocity = [
            sea * v + _dot(row, slopes) for v, row in zip(velocity, diffusivity, strict=True)
        ]
        return velocity, [[sea * entry for entry in row] for row in diffusivity]

    def _without_land(self, x: list[Expression]) -> tuple[list[Expression], list[list[Expression]]]:
        problem, program, domain = self.problem, self._program, self.domain
        diffusion, zero, axes = problem.term(Diffusion), constant(0), range(domain.dim)
        given = [[zero] * len(axes)] * len(axes)
        if diffusion:
            entries = {id(field): program.field(field, x) for field in diffusion.fields}
            given = [[entries.get(id(field), zero) for field in row] for row in diffusion.matrix]
        if isinstance(domain, SphereDomain):
            east, north = wind_on(program, problem.velocity, *x)
            velocity = [east / (domain.radius * sin(x[1])), north / domain.radius]
        else:
            velocity = rates_in(program, problem, x)
        if isinstance(domain, Spherical):
            scalar, across = given[0][0] / domain.radius**2, sin(x[1] + domain.south)
            return velocity, [[scalar / (across * across), zero], [zero, scalar]]
        if not isinstance(diffusion, Noise):
            return velocity, given
        diffusivity = [[zero for _ in axes] for _ in axes]
        for i, j in itertools.combinations_with_replacement(axes, 2):
            diffusivity[i][j] = diffusivity[j][i] = 0.5 * _dot(given[i], given[j])
        if diffusion.calculus == "ito":
            drifts = [_divergence(row, x) for row in diffusivity]
        else:  # Its own drift, (B_k . grad) B_k / 2, cancels one of the two parts of div K.
            spreading = [_divergence(column, x) for column in zip(*given, strict=True)]
            drifts = [0.5 * _dot(row, spreading) for row in given]
        return [*map(operator.sub, velocity, drifts)], diffusivity

    def _key(self, kind: str) -> str:
        """Return the keys that a coefficient is made of."""
        terms = {term.key: term for term in self.problem.terms}
        kinds = [kind, "noise"] if kind in ("velocity", "diffusivity") else [kind]
        keys = [terms[key].fields[0].key.partition("[")[0] for key in kinds if key in terms]
        return " or ".join(keys) or "domain.boundary"

    def _place(self, points: Sequence[Real], where: Real, time: float) -> str:
        *grid, where = np.broadcast_arrays(*points, where)
        place = self.place(np.array([x.flat[where.argmax()] for x in grid]))
        return place + ("" if self.problem.steady else f", t = {time:.9g}")


def _dot(first: Sequence[Expression], second: Sequence[Expression]) -> Expression:
    return functools.reduce(operator.add, map(operator.mul, first, second))


def _divergence(vector: Sequence[Expression], x: Sequence[Expression]) -> Expression:
    return functools.reduce(operator.add, map(derivative, vector, x))
