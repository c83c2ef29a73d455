"""The stencil's compiled sweep. `stencil.py` describes the arrays that it works on."""

from __future__ import annotations

from collections.abc import Iterable

from parhalf.kernels.target import vector_width
from parhalf.kernels.trace import (
    Code,
    Double,
    Doubles,
    Index,
    Integer,
    Integers,
    SingleVector,
    Symbol,
    Vector,
)
from parhalf.spaces.fourier.cost import MAX_POINTS

# The bits of a pair's pattern. Each of the first three has one for a real and an imaginary part.
_Q, _ACROSS, _ALONG, _FAR, _BITS = 0, 2, 4, 6, 7
# The columns of `Layout.spans`.
_LOW, _KEPT, _KEPT_STOP, _STOP, _SLOT, _COLUMNS = 0, 1, 2, 3, 4, 5
_ROWS = 15  # Where the rows' wavenumbers start in `Layout.geometry`.


def sweeps(
    code: Code, fixed_pairs: int, absent: int, middle: int, single: bool, damped: bool,
    old: Doubles, new: Doubles, shell: Doubles, weights: Doubles, levels: Integer, total: Doubles,
    table: Doubles, offsets: Integers, origins: Integers, spans: Integers, geometry: Integers,
) -> None:  # fmt: skip
    """`levels` steps of U[n+1] = U[n-1] + B U[n], in place, in one trip through memory.

    The kernel is for `fixed_pairs` pairs of modes +-m, or for any if that and `absent` are 0.
    With s and d the sum and difference of psi at k - m and k + m, a pair adds

        (Re p + i Im q) d + (Re q + i Im p) s,   p = i X_m . kappa_k,   q = -theta i X_m . kappa_m.

    For each pair, `table` has q, and p's slopes by plane, by each of the `middle` axes that make
    up a row, and by lane. Bits of `absent` say what can be left out: q, p's slopes across lanes,
    p's slope along them, and the offsets of a pair that is the next lane.

    A front crosses the planes of a tile of rows, each level trailing the one before by the
    stencil's reach. Earlier levels also sweep the part of the halo that later ones read.

    If it is `damped`, the table has one more row. That holds a factor on U[n-1] and a constant on
    B's diagonal, and then the factors there on the square of each wavenumber.

    With `single`, the terms, their sum and the shell are in single precision.
    """
    old, new, shell, total = (array.in_precision(single) for array in (old, new, shell, total))
    vector, lanes = SingleVector if single else Vector, vector_width(single)
    half, shell_size, count, first_lane, tile = (geometry[n] for n in range(5))
    planes, plane_zero, plane_reach, plane_start, plane_stop = (geometry[n] for n in range(5, 10))
    rows, _, row_reach, row_start, row_stop = (geometry[n] for n in range(10, _ROWS))
    twice, width = 2 * (fixed_pairs or MAX_POINTS), 2 * (3 + middle)

    def pairs() -> Iterable[Index]:
        return range(fixed_pairs) if fixed_pairs else code.range(0, count)

    def has(m: Index, bit: int) -> bool:
        return not (isinstance(m, int) and absent >> (_BITS * m + bit) & 1)

    # Copies that no store can alias stay in registers.
    near = code.array(Integer, twice)
    q, base, slope = (code.array(Double, twice) for _ in range(3))
    for m in pairs():
        for part in range(2):
            q[2 * m + part] = table[width * m + part]
            slope[2 * m + part] = table[width * m + width - 2 + part]

    diagonal = table + width * count
    keep, on_lanes, on_row = diagonal[0], diagonal[width - 2], code.variable(Double, 0.0)

    def p(m: Index, part: int, k: Vector) -> Symbol:
        if not has(m, _ALONG + part):
            return base[2 * m + part]
        along = slope[2 * m + part] * k
        return base[2 * m + part] + along if has(m, _ACROSS + part) else along

    def step(u: Doubles, v: Doubles, k: Vector) -> tuple[Vector, Vector]:
        """u + B v, for the vector of modes that they point to."""
        re, im = (code.variable(vector, (u + part).load()) for part in (0, half))
        re_s, im_s = (code.variable(vector, -0.0) for _ in range(2))  # Adding to it costs nothing.
        if damped:
            own = on_row[0] + on_lanes * k * k
            re[0], im[0] = keep * re[0], keep * im[0]
            re_s[0], im_s[0] = own * v.load(), own * (v + half).load()
        for m in pairs():
            a, b = (v + near[2 * m], v + near[2 * m + 1]) if has(m, _FAR) else (v + -1, v + 1)
            a_re, b_re, a_im, b_im = (place.load() for place in (a, b, a + half, b + half))
            s_re, s_im, d_re, d_im = a_re + b_re, a_im + b_im, a_re - b_re, a_im - b_im
            if has(m, _ACROSS) or has(m, _ALONG):
                c = p(m, 0, k)
                re[0], im[0] = re[0] + c * d_re, im[0] + c * d_im
            if has(m, _ACROSS + 1) or has(m, _ALONG + 1):
                c = p(m, 1, k)
                re_s[0], im_s[0] = re_s[0] - c * s_im, im_s[0] + c * s_re
            if has(m, _Q):
                c = q[2 * m]
                re_s[0], im_s[0] = re_s[0] + c * s_re, im_s[0] + c * s_im
            if has(m, _Q + 1):
                c = q[2 * m + 1]
                re[0], im[0] = re[0] - c * d_im, im[0] + c * d_re
        return re[0] + re_s[0], im[0] + im_s[0]

    def enter(plane: Integer, row: Integer) -> None:
        """Set the terms that are constant along a row."""
        index = plane * rows + row
        if damped:
            numbers = [
                plane - plane_zero,
                *(geometry[_ROWS + middle * row + j] for j in range(middle)),
            ]
            squares = (diagonal[2 + 2 * j] * (n * n) for j, n in enumerate(numbers))
            on_row[0] = sum(squares, diagonal[1])
        for m in pairs():
            for part in range(2):
                slopes = table + (width * m + 2 + part)
                across = slopes[0] * (plane - plane_zero)
                for j in range(middle):
                    across += slopes[2 + 2 * j] * geometry[_ROWS + middle * row + j]
                base[2 * m + part] = across
            if has(m, _FAR):
                for side, sign in enumerate((1, -1)):
                    there = origins[index + sign * offsets[2 * m]] + sign * offsets[2 * m + 1]
                    near[2 * m + side] = there - origins[index]

    def shed(u: Doubles, start: Integer, stop: Integer, slot: Integer, size: Integer) -> None:
        """Move some lanes out of a row: to the shell, if they have a slot there."""
        for at in code.range(start, stop):
            with code.when(slot >= 0):
                shell[slot + at - start], shell[slot + size + at - start] = u[at], u[at + half]
            u[at] = u[at + half] = 0.0

    def sweep_row(u: Doubles, v: Doubles, level: Integer, index: Integer) -> None:
        span, origin = spans + _COLUMNS * index, origins[index]
        low, kept, kept_stop, stop = (origin + span[n] for n in (_LOW, _KEPT, _KEPT_STOP, _STOP))
        slot, first = span[_SLOT], low & -lanes
        w_old, w_now, w_new = (weights[3 * level + n] for n in range(3))
        weighted = w_old.differs(0) | w_now.differs(0) | w_new.differs(0)
        k = code.variable(vector, code.lanes(single) + (first_lane + first - origin))

        for summing in code.cases((slot >= 0) & (kept < kept_stop) & weighted):
            # The other rows have time to fetch one that the next front will be the first to touch.
            lag = (level < 2).choose(level, level - 2)
            later = index + (lag.at_least(1) * plane_reach + 1) * rows + lag * row_reach
            coming = level.equals(0).choose(new, level.equals(1).choose(old, total))
            coming += origins[later.at_most(planes * rows - 1)] - origin
            for at in code.range(first, stop, lanes):
                places = at, at + half
                if not summing:
                    for here in places:
                        (coming + here).prefetch()
                for here, after in zip(places, step(u + at, v + at, k[0]), strict=True):
                    if summing:
                        terms = (total + here).load() + w_old * (u + here).load()
                        (total + here).store(terms + w_now * (v + here).load() + w_new * after)
                    (u + here).store(after)
                k[0] += lanes
        size = kept - low + stop - kept_stop
        slot = (slot >= 0).choose(slot + level * shell_size, -1 - size)
        shed(u, low, kept, slot, size)
        shed(u, kept_stop, stop, slot + kept - low, size)

    last = levels - 1
    for first_row in code.range(row_start - last * row_reach, row_stop + last * row_reach, tile):
        for front in code.range(plane_start - last * plane_reach, plane_stop + last * plane_reach):
            for level in code.range(0, levels):
                even, slack = (level & 1).equals(0), last - level
                plane, top = front - level * plane_reach, first_row - level * row_reach
                low = top.at_least(row_start - slack * row_reach).at_least(0)
                high = (top + tile).at_most(row_stop + slack * row_reach).at_most(rows)
                lowest = (plane_start - slack * plane_reach).at_least(0)
                with code.when((lowest <= plane) & (plane < planes)):
                    for row in code.range(low, high):
                        index = plane * rows + row
                        span = spans + _COLUMNS * index
                        with code.when(span[_LOW].differs(span[_STOP])):
                            enter(plane, row)
                            sweep_row(even.choose(old, new), even.choose(new, old), level, index)
