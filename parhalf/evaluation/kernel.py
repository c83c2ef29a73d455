"""A program's values in compiled code. Its variables are a point's rows "0", "1", ... and "t"."""

from __future__ import annotations

from collections.abc import Sequence

from parhalf.evaluation.spline_kernel import spline
from parhalf.formulas.expression import Program
from parhalf.kernels.elementary import evaluate
from parhalf.kernels.lanes import Lanes, Precision
from parhalf.kernels.trace import Code, Double, Doubles, Integer, Integers, Symbol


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
            found = spline(code, splines + 3 * field, arguments, slopes)
            sampled.update(zip(names, found, strict=True))
        return sampled[operation]

    variables = {str(row): x for row, x in enumerate(point)} | {"t": time}
    return program.run(variables, lambda place: time.kind.of(constants[place]), operate)
