"""The stencil's compiled loops. `stencil.py` describes the arrays that they work on.

They take bare pointers, so their machine code stands alone and `native/cache.py` can keep it.
"""

# mypy: disable-error-code="no-untyped-call, call-arg, arg-type, var-annotated"
from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, Any

from numba import types

from parhalf.spaces.native.cache import WIDTH
from parhalf.spaces.native.simd import load, prefetch, splat, stack_array, store
from parhalf.spaces.torus.cost import LANES, MAX_POINTS

Doubles = Annotated[Any, types.CPointer(types.float64)]
Integers = Annotated[Any, types.CPointer(types.int64)]

# The bits of a pair's pattern. Each of the first three has one for a real and an imaginary part.
_Q, _ACROSS, _ALONG, _FAR, _BITS = 0, 2, 4, 6, 7
# The columns of `Layout.spans`.
_LOW, _KEPT, _KEPT_STOP, _STOP, _SLOT, _COLUMNS = 0, 1, 2, 3, 4, 5
_ROWS = 15  # Where the rows' wavenumbers start in `Layout.geometry`.


def sweeps(fixed_pairs: int, absent: int, middle: int) -> Callable[..., None]:
    """The sweep for that many pairs of modes +-m, or for any stencil if both are 0.

    With s and d the sum and difference of psi at k - m and k + m, a pair adds

        (Re p + i Im q) d + (Re q + i Im p) s,   p = i X_m . kappa_k,   q = -theta i X_m . kappa_m.

    For each pair, `table` has q, and p's slopes by plane, by each of the `middle` axes that make
    up a row, and by lane. Bits of `absent` tell the compiler what it can drop: q, p's slopes across
    lanes, p's slope along them, and the offsets of a pair that is the next lane.
    """
    twice, width = 2 * (fixed_pairs or MAX_POINTS), 2 * (3 + middle)

    def run(
        old: Doubles, new: Doubles, shell: Doubles, weights: Doubles, levels: int, total: Doubles,
        table: Doubles, offsets: Integers, origins: Integers, spans: Integers, geometry: Integers,
    ) -> None:  # fmt: skip
        """`levels` steps of U[n+1] = U[n-1] + B U[n], in place, in one trip through memory.

        A front crosses the planes of a tile of rows, each level trailing the one before by the
        stencil's reach. Earlier levels also sweep the part of the halo that later ones read.
        """
        half, shell_size, pairs = geometry[0], geometry[1], fixed_pairs or geometry[2]
        first_lane, tile = geometry[3], geometry[4]
        planes, plane_zero, plane_reach = geometry[5], geometry[6], geometry[7]
        plane_start, plane_stop = geometry[8], geometry[9]
        rows, row_reach = geometry[10], geometry[12]
        row_start, row_stop = geometry[13], geometry[14]
        # Copies that no store can alias stay in registers.
        near, q = stack_array(twice, offsets), stack_array(twice, table)
        base, slope = stack_array(twice, table), stack_array(twice, table)
        lanes = stack_array(WIDTH, table)
        for m in range(pairs):
            for part in range(2):
                q[2 * m + part] = table[width * m + part]
                slope[2 * m + part] = table[width * m + width - 2 + part]
        for lane in range(WIDTH):
            lanes[lane] = first_lane + lane

        def has(m: int, bit: int) -> bool:
            return not absent >> (_BITS * m + bit) & 1 if absent else True

        def p(m: int, part: int, k: Any) -> Any:
            if not has(m, _ALONG + part):
                return splat(base[2 * m + part])
            along = splat(slope[2 * m + part]) * k
            return splat(base[2 * m + part]) + along if has(m, _ACROSS + part) else along

        def step(u: Doubles, v: Doubles, at: int, k: Any) -> tuple[Any, Any]:
            """u + B v, for one vector of modes."""
            re, im = load(u, at), load(u, at + half)
            re_s = im_s = splat(-0.0)  # Adding to minus zero costs nothing.
            for m in range(pairs):
                a = at + (near[2 * m] if has(m, _FAR) else -1)
                b = at + (near[2 * m + 1] if has(m, _FAR) else 1)
                a_re, b_re, a_im, b_im = (
                    load(v, a),
                    load(v, b),
                    load(v, a + half),
                    load(v, b + half),
                )
                s_re, s_im, d_re, d_im = a_re + b_re, a_im + b_im, a_re - b_re, a_im - b_im
                if has(m, _ACROSS) or has(m, _ALONG):
                    c = p(m, 0, k)
                    re, im = re + c * d_re, im + c * d_im
                if has(m, _ACROSS + 1) or has(m, _ALONG + 1):
                    c = p(m, 1, k)
                    re_s, im_s = re_s - c * s_im, im_s + c * s_re
                if has(m, _Q):
                    c = splat(q[2 * m])
                    re_s, im_s = re_s + c * s_re, im_s + c * s_im
                if has(m, _Q + 1):
                    c = splat(q[2 * m + 1])
                    re, im = re - c * d_im, im + c * d_re
            return re + re_s, im + im_s

        def shed(u: Doubles, start: int, stop: int, slot: int, size: int) -> None:
            """Move some lanes out of a row: to the shell, if they have a slot there."""
            for at in range(start, stop):
                if slot >= 0:
                    shell[slot + at - start], shell[slot + size + at - start] = u[at], u[at + half]
                u[at] = u[at + half] = 0.0

        def sweep_row(u: Doubles, v: Doubles, level: int, plane: int, row: int) -> None:
            index = plane * rows + row
            span, origin = _COLUMNS * index, origins[index]
            low, stop = origin + spans[span + _LOW], origin + spans[span + _STOP]
            if low == stop:
                return
            kept, kept_stop = origin + spans[span + _KEPT], origin + spans[span + _KEPT_STOP]
            slot, first = spans[span + _SLOT], low & -WIDTH
            for m in range(pairs):
                for part in range(2):
                    column = width * m + 2 + part
                    across = table[column] * (plane - plane_zero)
                    for j in range(middle):
                        across += table[column + 2 + 2 * j] * geometry[_ROWS + middle * row + j]
                    base[2 * m + part] = across
                if has(m, _FAR):
                    near[2 * m] = origins[index + offsets[2 * m]] + offsets[2 * m + 1] - origin
                    near[2 * m + 1] = origins[index - offsets[2 * m]] - offsets[2 * m + 1] - origin
            w_old, w_now, w_new = weights[3 * level], weights[3 * level + 1], weights[3 * level + 2]
            k = load(lanes, 0) + splat(float(first - origin))

            if slot >= 0 and kept < kept_stop and (w_old != 0 or w_now != 0 or w_new != 0):
                for at in range(first, stop, WIDTH):
                    re, im = step(u, v, at, k)
                    for here, after in ((at, re), (at + half, im)):
                        terms = load(total, here) + splat(w_old) * load(u, here)
                        terms = terms + splat(w_now) * load(v, here) + splat(w_new) * after
                        store(total, here, terms)
                        store(u, here, after)
                    k = k + splat(WIDTH)
            else:
                # Meanwhile fetch a row that the next front will be the first to touch.
                coming = new if level == 0 else old if level == 1 else total
                lag = level if level < 2 else level - 2
                later = index + (max(lag, 1) * plane_reach + 1) * rows + lag * row_reach
                ahead = origins[min(later, planes * rows - 1)] - origin
                for at in range(first, stop, WIDTH):
                    prefetch(coming, at + ahead)
                    prefetch(coming, at + ahead + half)
                    re, im = step(u, v, at, k)
                    store(u, at, re)
                    store(u, at + half, im)
                    k = k + splat(WIDTH)
            size = kept - low + stop - kept_stop
            slot = slot + level * shell_size if slot >= 0 else -1 - size
            shed(u, low, kept, slot, size)
            shed(u, kept_stop, stop, slot + kept - low, size)

        last = levels - 1
        for first_row in range(row_start - last * row_reach, row_stop + last * row_reach, tile):
            for front in range(plane_start - last * plane_reach, plane_stop + last * plane_reach):
                u, v = old, new
                for level in range(levels):
                    plane, top = front - level * plane_reach, first_row - level * row_reach
                    slack = last - level
                    low = max(top, row_start - slack * row_reach, 0)
                    high = min(top + tile, row_stop + slack * row_reach, rows)
                    if max(plane_start - slack * plane_reach, 0) <= plane < planes:
                        for row in range(low, high):
                            sweep_row(u, v, level, plane, row)
                    u, v = v, u

    return run


def pack() -> Callable[..., None]:
    def run(
        field: Doubles, weight: float, old: Doubles, new: Doubles, total: Doubles,
        places: Integers, rows: int, stride: int, half: int,
    ) -> None:  # fmt: skip
        """Start a recurrence: old = 0, new = field, total = weight * field.

        `places` has three numbers a row: its start in the field and in the arrays, and its length.
        """
        for row in range(rows):
            source, start, count = 2 * places[3 * row], places[3 * row + 1], places[3 * row + 2]
            # A box's rows jump about too much for the processor to foresee.
            coming = places[3 * min(row + 1, rows - 1) + 1]
            for part in (coming, coming + half):
                for at in range(part, part + count, LANES):
                    prefetch(old, at)
                    prefetch(new, at)
                    prefetch(total, at)
            for lane in range(count):
                at = source + 2 * stride * lane
                prefetch(field, at + LANES + 2 * (lane % 4))
                new[start + lane], new[start + half + lane] = field[at], field[at + 1]
            for part in (start, start + half):
                for at in range(part, part + count):
                    old[at], total[at] = 0.0, weight * new[at]

    return run


def unpack() -> Callable[..., None]:
    def run(
        field: Doubles, total: Doubles, term: Doubles, squares: Doubles,
        places: Integers, rows: int, stride: int, half: int,
    ) -> None:  # fmt: skip
        """field = total, and squares[0] += |term|^2."""
        for row in range(rows):
            target, start, count = 2 * places[3 * row], places[3 * row + 1], places[3 * row + 2]
            coming, square = places[3 * min(row + 1, rows - 1) + 1], 0.0
            for part in (coming, coming + half):
                for at in range(part, part + count, LANES):
                    prefetch(total, at)
                    prefetch(term, at)
            for lane in range(count):
                at, re, im = target + 2 * stride * lane, start + lane, start + half + lane
                prefetch(field, at + LANES + 2 * (lane % 4))
                field[at], field[at + 1] = total[re], total[im]
                square += term[re] * term[re] + term[im] * term[im]
            squares[0] += square

    return run


def copy_rows() -> Callable[..., None]:
    def run(
        target: Doubles, source: Doubles, targets: Integers, sources: Integers, counts: Integers,
        rows: int, parts: int, target_part: int, source_part: int, mirrored: int,
    ) -> None:  # fmt: skip
        """Copy rows in each part of an array. If `mirrored`, reverse them and negate odd parts."""
        for part in range(parts):
            sign = 1.0 - 2.0 * (part & 1)
            for row in range(rows):
                to, at = targets[row] + part * target_part, sources[row] + part * source_part
                count = counts[row]
                if mirrored:
                    for lane in range(count):
                        target[to + lane] = sign * source[at + count - 1 - lane]
                else:
                    for lane in range(count):
                        target[to + lane] = source[at + lane]

    return run
