"""A program's values in compiled code. Its variables are a point's rows "0", "1", ... and "t"."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from parhalf.formulas.expression import Program
from parhalf.kernels.elementary import evaluate, horner
from parhalf.kernels.lanes import LaneArray, Lanes, Precision
from parhalf.kernels.trace import (
    WIDTH,
    Code,
    Double,
    Doubles,
    Index,
    Integer,
    Integers,
    Symbol,
    Vector,
)
from parhalf.spaces.splines.knots import PIECES, ROW
from parhalf.spaces.splines.spline import HEADER
from parhalf.spaces.splines.store import OVERRUN

_ORDER = len(PIECES)
_ROW = _ORDER + OVERRUN  # Whole vectors.
_Sums = dict[tuple[int | None, int], Symbol]  # By the axis of the slope, and the part of the row.


def values(
    code: Code, program: Program, single: bool, rows: int,
    points: Doubles, out: Doubles, count: Integer, time: Double,
    constants: Doubles, splines: Integers,
) -> None:  # fmt: skip
    """out = the program's results at points (row, point), whose count fills whole batches."""
    kind = Precision(code, single)
    for first in code.range(0, count, kind.count):
        point = [kind.load(points + (row * count + first)) for row in range(rows)]
        results = run(code, program, point, kind.of(time), constants, splines)
        for row, result in enumerate(results):
            kind.store(out + (row * count + first), result)


def run(
    code: Code,
    program: Program,
    point: Sequence[Lanes],
    time: Lanes,
    constants: Symbol,
    splines: Symbol,
) -> list[Lanes]:
    sampled: dict[str, Lanes] = {}

    def operate(operation: str, arguments: list[Lanes]) -> Lanes:
        if not operation.startswith("sample"):
            return evaluate(operation, arguments)
        if operation not in sampled:  # A field's value and its derivatives share their reads.
            field = int(operation.split()[1])
            names = [
                name for name, _ in program.steps if name.split()[:2] == ["sample", str(field)]
            ]
            slopes = [int(name.split()[2]) if name.count(" ") == 2 else None for name in names]
            found = _spline(code, splines + 3 * field, arguments, slopes)
            sampled.update(zip(names, found, strict=True))
        return sampled[operation]

    variables = {str(row): x for row, x in enumerate(point)} | {"t": time}
    return program.run(variables, lambda place: time.kind.of(constants[place]), operate)


def _spline(
    code: Code, addresses: Symbol, arguments: Sequence[Lanes], slopes: Sequence[int | None]
) -> list[Lanes]:
    """Return a spline's derivative along each of `slopes`, or its value for None.

    In the layout of `spaces/splines`, the coefficients along the last axis are neighbours in
    memory. So each point first sums such rows over the other axes, which needs no gathers.
    """
    *point, time = arguments
    kind, last = time.kind, len(point) - 1
    header, before, after = (addresses[n].as_doubles() for n in range(3))
    basis = kind.array(2 * _ORDER * len(point))  # By axis: the B-splines, then their derivatives.
    corner, later, strides = kind.array(1), kind.array(1), list[Symbol]()
    corner[0], later[0] = 0.0, (time - kind.of(header[0])) * kind.of(header[1])
    for axis, x in enumerate(point):
        first, density, final, stride, table = (
            header[2 + HEADER * axis + n] for n in range(HEADER)
        )
        strides.append(stride.as_integer())
        for even in code.cases(table < 1.0):
            if not even:
                address = header + table.as_integer()
                cell = _in_table(code, address, final.as_integer(), x, basis, axis)
                corner[0] += cell * kind.of(stride)
                continue
            place = (x - kind.of(first)) * kind.of(density)
            cell = (place > 0.0).choose(place.intrinsic("floor"), 0.0).at_most(kind.of(final))
            corner[0] += cell * kind.of(stride)
            for n, piece in enumerate(PIECES):
                basis[2 * _ORDER * axis + n] = horner(piece.coef.tolist(), place - cell)
                if axis in slopes:
                    rise = horner(piece.deriv().coef.tolist(), place - cell)
                    basis[2 * _ORDER * axis + _ORDER + n] = rise * kind.of(density)

    def weight(axis: int, n: Index, slope: int | None) -> Index:
        return n + _ORDER * (2 * axis + (slope == axis))

    across = [None if slope == last else slope for slope in slopes]
    rows = {slope: code.array(Double, _ROW * kind.count) for slope in across}
    parts = range(0, _ROW, WIDTH)

    def summed(lane: Symbol, axis: int, offset: Symbol, steady: bool) -> _Sums:
        """Return a lane's rows, summed over the axes from this one on."""
        if axis == last:
            early: _Sums = {(None, part): (before + offset + part).load() for part in parts}
            if steady:
                return early
            share = later.lane(0, lane)
            return {
                key: row + share * ((after + offset + key[1]).load() - row)
                for key, row in early.items()
            }
        own = [None, *(slope for slope in rows if slope is not None and slope >= axis)]
        totals = {(slope, part): code.array(Vector) for slope in own for part in parts}
        for total in totals.values():
            total[0] = 0.0
        steps: Iterable[Index] = range(_ORDER) if axis >= last - 2 else code.range(0, _ORDER)
        for n in steps:
            inner = summed(lane, axis + 1, offset + strides[axis] * n, steady)
            for (slope, part), total in totals.items():
                row = inner[None if slope == axis else slope, part]
                total[0] += row * basis.lane(weight(axis, n, slope), lane)
        return {key: total[0] for key, total in totals.items()}

    for steady in code.cases(header[1] <= 0.0):
        for lane in code.range(0, kind.count):
            sums = summed(lane, 0, corner.lane(0, lane).as_integer(), steady)
            for (slope, part), total in sums.items():
                if slope in rows:
                    (rows[slope] + (lane * _ROW + part)).store(total)

    results = []
    for slope, row in zip(slopes, across, strict=True):
        columns = (kind.gather(rows[row], range(n, _ROW * kind.count, _ROW)) for n in range(_ORDER))
        terms = [basis[weight(last, n, slope)] * column for n, column in enumerate(columns)]
        results.append(sum(terms[1:], terms[0]))
    return results


def _in_table(
    code: Code, table: Symbol, final: Symbol, x: Lanes, basis: LaneArray, axis: int
) -> Lanes:
    """Return the cells on an uneven axis, by bisection. Put its B-splines and slopes in `basis`."""
    places = x.kind.array(1)
    places[0] = x
    for lane in code.range(0, x.kind.count):
        place = places.lane(0, lane)
        low, high = code.variable(Integer, 0), code.variable(Integer, final)
        with code.as_long_as(lambda: low[0] < high[0]):  # noqa: B023
            middle = (low[0] + high[0] + 1) >> 1
            before = place < table[middle * ROW]
            low[0], high[0] = before.choose(low[0], middle), before.choose(middle - 1, high[0])
        row = table + low[0] * ROW
        share = (place - row[0]) * row[1]
        for n in code.range(0, _ORDER):
            powers = row + (2 + n * _ORDER)
            value, slope = powers[_ORDER - 1] * share + powers[_ORDER - 2], powers[_ORDER - 1]
            for power in reversed(range(_ORDER - 2)):
                value, slope = value * share + powers[power], slope * share + value
            basis.set_lane(n + 2 * _ORDER * axis, lane, value)
            basis.set_lane(n + 2 * _ORDER * axis + _ORDER, lane, slope * row[1])
        places.set_lane(0, lane, low[0])
    return places[0]
