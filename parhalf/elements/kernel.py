"""The weak form's compiled action, with one element in each lane of a vector.

It works by sum factorisation: one small matrix along each line of an element's nodes.
"""

from __future__ import annotations

from collections.abc import Iterator

from parhalf.kernels.trace import WIDTH, Code, Doubles, Index, Integer, Integers, Symbol, Vector

# An array is three addresses: its values', and those of each element's and each node's offset.
_ARRAY = 3


def apply(
    code: Code, order: int, density: Doubles, rates: Doubles, index: Integers, arrays: Integers,
    work: Doubles, elements: Integer, dim: Integer, per_face: Integer,
) -> None:  # fmt: skip
    """Add the rate of change of each node's mass to `rates`.

    An element has `order` nodes along each axis, in `per_face` lines. `index` is [batch, node,
    lane]. `arrays` lists the weights and the decay, and then for each axis its derivatives, the
    rows of its highest polynomial, its damping, its velocity and its row of K. One that is zero
    has the address 0.
    """
    nodes = per_face * order
    size = nodes * WIDTH
    rho, weights, total, flux, slopes = (work + size * n for n in range(5))
    tops = slopes + size * dim
    matrices = tops + order * WIDTH

    def of_axis(axis: Integer, place: Index) -> Integers:
        return arrays + _ARRAY * (2 + axis * (4 + dim) + place)

    def entries(array: Integers, first: Integer, count: Index) -> Iterator[tuple[Symbol, Vector]]:
        """Yield each place in a work array with the array's values there, unless it is zero."""
        with code.when(array[0].differs(0)):
            starts = [array[1].as_integers()[first + lane] for lane in range(WIDTH)]
            for node in code.range(0, count):
                values = array[0].as_doubles() + array[2].as_integers()[node]
                yield node * WIDTH, values.gather(starts)

    def lines(stride: Integer) -> Iterator[Symbol]:
        """Yield where each line starts, of the axis along which nodes lie that far apart."""
        for block in code.range(0, size, stride * order):
            yield from code.range(block, block + stride, WIDTH)

    def line(first: Doubles, stride: Integer) -> list[Vector]:
        return [(first + n * stride).load() for n in range(order)]

    def dot(row: Doubles, step: int, values: list[Vector]) -> Vector:
        terms = [(row + n * step).load() * value for n, value in enumerate(values)]
        return sum(terms[1:], terms[0])

    def axes() -> Iterator[tuple[Integer, Integer, Doubles]]:
        """Yield each axis from the last, with its stride and its elements' derivatives."""
        stride = code.variable(Integer, WIDTH)
        for n in code.range(0, dim):
            axis = dim - 1 - n
            yield axis, stride[0], matrices + axis * order * order * WIDTH
            stride[0] *= order

    def add(target: Doubles, values: Vector) -> None:
        target.store(target.load() + values)

    for first in code.range(0, elements, WIDTH):
        places = index + first * nodes
        for at in code.range(0, size, WIDTH):
            (rho + at).store(density.gather([places[at + lane] for lane in range(WIDTH)]))
            (total + at).store(0.0)
        for at, weight in entries(arrays, first, nodes):
            (weights + at).store(weight)
        for at, decay in entries(arrays + _ARRAY, first, nodes):
            (total + at).store(-1.0 * decay * (weights + at).load() * (rho + at).load())

        for axis, stride, matrix in axes():
            for at, entry in entries(of_axis(axis, 0), first, order * order):
                (matrix + at).store(entry)
            with code.when(of_axis(axis, 4 + axis)[0].differs(0)):
                for start in lines(stride):
                    values = line(rho + start, stride)
                    for n in code.range(0, order):
                        slope = dot(matrix + n * (order * WIDTH), WIDTH, values)
                        (slopes + (axis * size + start + n * stride)).store(slope)

        for axis, stride, matrix in axes():
            for at in code.range(0, size, WIDTH):
                (flux + at).store(0.0)
            for at, speed in entries(of_axis(axis, 3), first, nodes):
                (flux + at).store(speed * (rho + at).load())
            for other in code.range(0, dim):
                for at, diffusivity in entries(of_axis(axis, 4 + other), first, nodes):
                    add(flux + at, -1.0 * diffusivity * (slopes + (other * size + at)).load())
            for start in lines(stride):
                pairs = zip(line(flux + start, stride), line(weights + start, stride), strict=True)
                values = [value * weight for value, weight in pairs]
                for n in code.range(0, order):
                    inflow = dot(matrix + n * WIDTH, order * WIDTH, values)
                    add(total + (start + n * stride), inflow)

            with code.when(of_axis(axis, 2)[0].differs(0)):
                for at, entry in entries(of_axis(axis, 1), first, order):
                    (tops + at).store(entry)
                for at, damping in entries(of_axis(axis, 2), first, per_face):
                    (flux + at).store(damping)
                done = code.variable(Integer, 0)
                for start in lines(stride):
                    top = dot(tops, WIDTH, line(rho + start, stride))
                    top *= -1.0 * (flux + done[0]).load()
                    for n in code.range(0, order):
                        add(total + (start + n * stride), top * (tops + n * WIDTH).load())
                    done[0] += WIDTH

        # Neighbours share nodes, so the lanes take turns. The last batch may have spare ones.
        for at in code.range(0, size, WIDTH):
            for lane in code.range(at, at + (elements - first).at_most(WIDTH)):
                rates[places[lane]] += total[lane]
