"""Fields at scattered points: formulas as expressions, and the others as samples within them."""

from __future__ import annotations

import functools
import operator
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from parhalf.arrays import IntArray, Real
from parhalf.formulas.expression import Expression, Program, apply, constant, variable
from parhalf.formulas.formula import Formula
from parhalf.formulas.functions import OPERATIONS
from parhalf.formulas.levels import Levels, levels_of, switches_of
from parhalf.formulas.primitives import RULES, Switch, clipped_to, cos, expression_of, sin
from parhalf.kernels.cache import c_arguments, compiled
from parhalf.kernels.target import lane_count
from parhalf.problem.composition import Composer
from parhalf.problem.domain import Domain
from parhalf.problem.ends import Open, Periodic
from parhalf.problem.fields import Analytic, Combined, Field, Gridded
from parhalf.problem.problem import Problem
from parhalf.problem.sphere import SphereDomain, Spherical
from parhalf.spaces import kinds
from parhalf.spaces.space import expect
from parhalf.spaces.splines.spline import Spline

TIME = variable("t")
_MANY = 1 << 11  # Points from which a kernel repays its compiling, for stored fields.
_STEP = 2e-4  # Of an axis, for the differences of a callable. They are of order 4.
_STRIDES = np.c_[-2.0:3.0]
# A cubic in the offset from their centre, for the weight of each stride in the slope there.
_SLOPES = np.linalg.inv(_STRIDES ** np.arange(5)).T[:, 1:] * np.arange(1, 5)


class FieldProgram:
    """Expressions of a point's rows and the time, with the fields that they sample."""

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self._sampled: list[Analytic | Spline] = []
        self._curved = False  # Whether a spline's arguments are other than the offsets.
        self._asked = 0  # Scattered points so far.
        self._places: dict[Hashable, int] = {}  # The index of each spline in `_sampled`.
        self._formulas: list[tuple[Formula, list[Expression]]] = []  # With their arguments.

    def inside(self, point: Sequence[Expression]) -> list[Expression]:
        """Return offsets on the axes proper, where fields have values."""
        offsets = []
        for axis, x in zip(self.domain.axes, point, strict=True):
            if axis.periodic:
                x = x - axis.length * apply("floor", x * (1 / axis.length))
            else:
                low, high = axis.limits
                x = x if np.isinf(low) else apply("max", x, low)
                x = x if np.isinf(high) else apply("min", x, high)
            offsets.append(x)
        return offsets

    def field(
        self, field: Field, offsets: Sequence[Expression], tangent: bool = False
    ) -> Expression:
        """Return a field at those offsets. Past an open end a stored one keeps its last value."""
        if isinstance(field, Analytic):
            if isinstance(field.function, Formula) and not field.pointwise:
                self._formulas.append((field.function, [*offsets, TIME]))
                return expression_of(field.function, [*offsets, TIME])
            self._sampled.append(field)
            return apply(f"sample {len(self._sampled) - 1}", *offsets, TIME)
        if isinstance(field, Combined) and field.pointwise:
            return self.field(kinds.pointwise(field, 0.0), offsets)
        composer = Composer(functools.partial(self._spline, tangent=tangent), RULES, constant)
        if isinstance(field, Combined):
            self._formulas.append((field.formula, composer.arguments(field, offsets, TIME)))
        return composer.value(field, offsets, TIME)

    def _spline(self, field: Gridded, offsets: Sequence[Expression], tangent: bool) -> Expression:
        source = field.source
        offsets = [
            clipped_to(x, 0.0, axis.length) if Open in axis.ends else x
            for axis, x in zip(self.domain.axes, offsets, strict=True)
        ]
        if (key := (id(source), field.pointwise, tangent, *offsets)) not in self._places:
            wind = source.wind if isinstance(field.domain, SphereDomain) else ()
            self._curved |= bool(source.chart)
            self._places[key] = len(self._sampled)
            self._sampled.append(Spline(field, tangent, wind))
        return apply(f"sample {self._places[key]}", *offsets, TIME)

    def switches(self) -> list[Switch]:
        """Return the switches of the program's formulas so far."""
        return switches_of(self._formulas)

    def levels(self) -> Levels:
        """Return the levels of the program's formulas so far."""
        axes = () if isinstance(self.domain, SphereDomain) else self.domain.axes
        periods = {variable(str(j)): axis.length for j, axis in enumerate(axes) if axis.periodic}
        return levels_of(self._formulas, periods)

    def finish(self, results: Sequence[Expression]) -> None:
        self.program, self.constants = Program.of(results)

    @property
    def compilable(self) -> bool:
        """Whether the program samples no callable."""
        return all(isinstance(field, Spline) for field in self._sampled)

    @property
    def has_splines(self) -> bool:
        return any(isinstance(field, Spline) for field in self._sampled)

    def operations(self) -> float:
        """Return the rough count of a kernel's vector operations, for one evaluation."""
        costs = {"sin": 12, "cos": 12, "exp": 20, "log": 30, "atan2": 45, "/": 5, "sqrt": 6}
        total = sum(costs.get(operation, 1) for operation, _ in self.program.steps)
        return total + len(self._sampled) * (100 + 18.0 * 8 ** (self.domain.dim - 1))

    def spline_table(self, start: float, end: float) -> tuple[IntArray, list[Real]]:
        """Return the addresses that a kernel takes, and the arrays, which must outlive its call."""
        arrays = [a for field in self._sampled for a in expect(Spline, field).arrays(start, end)]
        return np.array([0, *(a.ctypes.data for a in arrays)], np.int64)[1:], arrays

    def compiled_values(self, points: Real, time: float, single: bool = False) -> Real:
        """Return the results at points (row, point), by a kernel."""
        batch = padded(points, single)
        out = np.empty((len(self.program.results), batch.shape[1]))
        table, _alive = self.spline_table(time, time)
        kernel = compiled("evaluation.kernel.values", self.program, single, len(points))
        kernel(*c_arguments(batch, out, batch.shape[1], float(time), self.constants, table))
        return out[:, : points.shape[1]]

    def suits_single(self, points: Real, time: float) -> bool:
        """Return whether single precision gives the results at some points to five digits."""
        variables = {str(row): x.astype(np.float32) for row, x in enumerate(points)}
        with np.errstate(all="ignore"):
            rough = self.program.run(
                variables | {"t": np.array(time, np.float32)},
                lambda place: np.array(self.constants[place], np.float32),
                lambda name, arguments: np.asarray(OPERATIONS[name](*arguments), np.float32),
            )
            exact = self.values(points, time)
            gaps = [np.abs(one - other).max() for one, other in zip(rough, exact, strict=True)]
        return bool(np.all(gaps <= 1e-5 * np.abs(exact).max(axis=1)))

    def values(self, points: Real, times: Real | float) -> Real:
        """Return the results at points (row, point) by NumPy, at one time or at one for each."""

        def operate(operation: str, arguments: list[Any]) -> Any:
            if not operation.startswith("sample"):
                return OPERATIONS[operation](*arguments)
            field, *axis = map(int, operation.split()[1:])
            *offsets, _ = np.broadcast_arrays(*arguments, points[0])[:-1]
            if axis:
                return self._slope(self._sampled[field], offsets, times, axis[0])
            return _sample(self._sampled[field], offsets, times)

        variables = {str(row): x for row, x in enumerate(points)} | {"t": times}
        out = np.empty((len(self.program.results), points.shape[1]))
        with np.errstate(all="ignore"):
            for row, result in enumerate(self.program.run(variables, self.constants.item, operate)):
                out[row] = result
        return out

    def on_grid(self, points: Sequence[Real], time: float) -> list[Real]:
        """Return the results at offsets that broadcast together. Some may need broadcasting."""
        product = all(
            np.ndim(x) == len(points) and x.size == x.shape[j] for j, x in enumerate(points)
        )
        if self._sampled and not (product and self.compilable and not self._curved):
            grid = np.array(np.broadcast_arrays(*points))
            rows = grid.reshape(len(grid), -1)
            self._asked += rows.shape[1]
            many = self.compilable and (rows.shape[1] >= _MANY or self._asked >= 16 * _MANY)
            flat = self.compiled_values(rows, time) if many else self.values(rows, time)
            return [result.reshape(grid.shape[1:]) for result in flat]

        def operate(operation: str, arguments: list[Any]) -> Any:
            if not operation.startswith("sample"):
                return OPERATIONS[operation](*arguments)
            field, *axis = map(int, operation.split()[1:])
            lines = [np.ravel(x) for x in arguments[:-1]]
            spline = expect(Spline, self._sampled[field])
            return spline.on_product(lines, time, axis[0] if axis else None)

        variables = {str(row): x for row, x in enumerate(points)} | {"t": np.array(time)}
        with np.errstate(all="ignore"):
            results = self.program.run(variables, self.constants.__getitem__, operate)
        return [np.asarray(result, float) for result in results]

    def _slope(
        self, field: Analytic | Spline, offsets: Sequence[Real], times: Real | float, j: int
    ) -> Real:
        axis, centres, weights = self.domain.axes[j], offsets[j], _SLOPES[:, :1]
        step = _STEP * axis.length
        if axis.boundary not in (Periodic, Open):  # The stencil stays inside, and leans.
            centres = np.clip(centres, axis.limits[0] + 2 * step, axis.limits[1] - 2 * step)
            weights = _SLOPES @ ((offsets[j] - centres) / step) ** np.c_[:4]
        shifted = [*offsets[:j], axis.inside(centres + step * _STRIDES), *offsets[j + 1 :]]
        return (weights * _sample(field, np.broadcast_arrays(*shifted), times)).sum(axis=0) / step


def directions(lon: Expression, offset: Expression) -> tuple[list[Expression], list[Expression]]:
    """Return the unit vectors to the east and to the north."""
    east = [-sin(lon), cos(lon), constant(0)]
    return east, [cos(offset) * cos(lon), cos(offset) * sin(lon), sin(offset)]


def wind_on(
    program: FieldProgram, velocity: Sequence[Field], lon: Expression, offset: Expression
) -> list[Expression]:
    """Return the eastward and northward parts of a velocity on the sphere."""
    given = [program.field(field, [lon, offset]) for field in velocity]
    if len(given) == 2:
        return given
    return [sum(map(operator.mul, given, unit), constant(0)) for unit in directions(lon, offset)]


def rates_in(
    program: FieldProgram, problem: Problem, offsets: Sequence[Expression]
) -> list[Expression]:
    """Return how fast the offsets change, in a box or on a region."""
    domain, slip = problem.domain, problem.slip_walls
    rates = [
        program.field(field, offsets, tangent=j in slip and isinstance(field, Gridded))
        for j, field in enumerate(problem.velocity)
    ]
    if not isinstance(domain, Spherical):
        return rates
    return [rates[0] / (domain.radius * sin(offsets[1] + domain.south)), rates[1] / domain.radius]


def metric_slope(domain: Domain, offsets: Sequence[Expression]) -> Expression:
    """Return the slope of the area's logarithm along the last axis. It is zero in a box."""
    if not isinstance(domain, Spherical):
        return constant(0)
    return cos(offsets[1] + domain.south) / sin(offsets[1] + domain.south)


def padded(points: Real, single: bool) -> Real:
    """Return a copy that fills whole batches of lanes. The points that are added are lost."""
    count = points.shape[1]
    batch = np.empty((len(points), count + -count % lane_count(single)))
    batch[:, :count], batch[:, count:] = points, np.nan
    return batch


def _sample(field: Analytic | Spline, offsets: Sequence[Real], times: Real | float) -> Real:
    if isinstance(field, Spline):
        return field.at(offsets, times)
    return field.anywhere(offsets, float(np.max(times)), np.nan)


class PointField:
    """One field, or a function of some, at any points. It is NaN where it has no value."""

    def __init__(self, program: FieldProgram, result: Expression) -> None:
        self._program = program
        program.finish([result])

    @staticmethod
    def of(field: Field) -> PointField:
        program = FieldProgram(field.domain)
        offsets = program.inside([variable(str(j)) for j in range(field.domain.dim)])
        return PointField(program, program.field(field, offsets))

    def on_grid(self, points: Sequence[Real], time: float) -> Real:
        """Return the field's values at offsets that broadcast together."""
        shape = np.broadcast_shapes(*map(np.shape, points))
        return np.broadcast_to(self._program.on_grid(points, time)[0], shape)

    def __call__(self, points: Real, time: float, fast: bool = False) -> Real:
        """Return the field's values at offsets (axis, point). If `fast`, they repay a kernel."""
        if fast and self._program.compilable:
            return self._program.compiled_values(points, time)[0]
        return self._program.values(points, time)[0]
