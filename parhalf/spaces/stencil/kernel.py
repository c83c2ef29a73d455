"""The stencil's compiled loops. `stencil.py` describes the arrays that they work on.

They take bare pointers, so their machine code stands alone and `native.py` can keep it.
"""

# mypy: disable-error-code="no-untyped-call, call-arg, arg-type, var-annotated"
from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, Any

from numba import types

from parhalf.spaces.stencil.simd import WIDTH, load, prefetch, splat, stack_array, store
from parhalf.spaces.torus.cost import LANES, MAX_POINTS

Doubles = Annotated[Any, types.CPointer(types.float64)]
Integers = Annotated[Any, types.CPointer(types.int64)]

# The bits of a pair's pattern. Each of the first three has one for a real and an imaginary part.
_Q, _ACROSS, _ALONG, _FAR, _BITS = 0, 2, 4, 6, 7


def sweeps(fixed_pairs: int, fixed_rim: int, absent: int) -> Callable[..., None]:
    """The sweep for that many pairs of modes +-m and that rim, or for any stencil if all are 0.

    With s and d the sum and difference of psi at k - m and k + m, a pair adds

        (Re p + i Im q) d + (Re q + i Im p) s,   p = i X_m . kappa_k,   q = -theta i X_m . kappa_m.

    `table` has four complex numbers a pair: q, and p's slopes by plane, row and lane. Bits of
    `absent` tell the compiler what it can drop: q, p's slopes across lanes, p's slope along them,
    and the offset of a pair that is the next lane.
    """
    room, twice = fixed_pairs or MAX_POINTS, 2 * (fixed_pairs or MAX_POINTS)

    def run(
        old: Doubles, new: Doubles, shell: Doubles, weights: Doubles, levels: int,
        total: Doubles, slots: Integers, shell_size: int,
        pairs: int, offsets: Integers, table: Doubles, k_first: Doubles,
        rows: int, width: int, count: int, rim: int, tile: int,
        plane_zero: int, plane_cutoff: int, plane_reach: int, plane_start: int, plane_stop: int,
        row_zero: int, row_cutoff: int, row_reach: int, row_start: int, row_stop: int,
    ) -> None:  # fmt: skip
        """`levels` steps of U[n+1] = U[n-1] + B U[n], in place, in one trip through memory.

        A front crosses the planes of a tile of rows, each level trailing the one before by the
        stencil's reach. Earlier levels also sweep the part of the halo that later ones read.
        """
        pairs, rim = (fixed_pairs, fixed_rim) if fixed_pairs else (pairs, rim)
        # Copies that no store can alias stay in registers.
        offset, q = stack_array(room, offsets), stack_array(twice, table)
        base, slope = stack_array(twice, table), stack_array(twice, table)
        for m in range(pairs):
            offset[m] = offsets[m]
            for part in range(2):
                q[2 * m + part], slope[2 * m + part] = table[8 * m + part], table[8 * m + 6 + part]

        def has(m: int, bit: int) -> bool:
            return not absent >> (_BITS * m + bit) & 1 if absent else True

        def p(m: int, part: int, k: Any) -> Any:
            if not has(m, _ALONG + part):
                return splat(base[2 * m + part])
            along = splat(slope[2 * m + part]) * k
            return splat(base[2 * m + part]) + along if has(m, _ACROSS + part) else along

        def step(u: Doubles, v: Doubles, at: int, k: Any) -> tuple[Any, Any]:
            """u + B v, for one vector of modes."""
            re, im = load(u, at), load(u, at + width)
            re_s = im_s = splat(-0.0)  # Adding to minus zero costs nothing.
            for m in range(pairs):
                shift = offset[m] if has(m, _FAR) else -1
                a_re, b_re = load(v, at + shift), load(v, at - shift)
                a_im, b_im = load(v, at + shift + width), load(v, at - shift + width)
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

        def shed(u: Doubles, start: int, inside: bool, slot: int) -> None:
            """Move to the shell what fell outside the kept modes: a row's ends, or all of it."""
            for at in (start, start + width):
                if inside:
                    for lane in range(rim):
                        if slot >= 0:
                            shell[slot + lane] = u[at + lane]
                            shell[slot + rim + lane] = u[at + rim + count + lane]
                        u[at + lane] = u[at + rim + count + lane] = 0.0
                else:
                    for lane in range(2 * rim + count):
                        shell[slot + lane], u[at + lane] = u[at + lane], 0.0
                if slot >= 0:
                    slot += 2 * rim if inside else 2 * rim + count

        def sweep_row(u: Doubles, v: Doubles, level: int, plane: int, row: int) -> None:
            k_plane, k_row = plane - plane_zero, row - row_zero
            inside = abs(k_plane) <= plane_cutoff and abs(k_row) <= row_cutoff
            slot, start = slots[plane * rows + row], 2 * width * (plane * rows + row)
            if not inside and slot < 0:
                return
            for m in range(pairs):
                base[2 * m] = table[8 * m + 2] * k_plane + table[8 * m + 4] * k_row
                base[2 * m + 1] = table[8 * m + 3] * k_plane + table[8 * m + 5] * k_row
            w_old, w_now, w_new = weights[3 * level], weights[3 * level + 1], weights[3 * level + 2]
            k = load(k_first, 0)

            if inside and slot >= 0 and (w_old != 0 or w_now != 0 or w_new != 0):
                for at in range(start, start + width, WIDTH):
                    re, im = step(u, v, at, k)
                    for here, after in ((at, re), (at + width, im)):
                        terms = load(total, here) + splat(w_old) * load(u, here)
                        terms = terms + splat(w_now) * load(v, here) + splat(w_new) * after
                        store(total, here, terms)
                        store(u, here, after)
                    k = k + splat(WIDTH)
            else:
                # Meanwhile fetch a row that the next front will be the first to touch.
                coming = new if level == 0 else old if level == 1 else total
                lag = level if level < 2 else level - 2
                ahead = 2 * width * ((max(lag, 1) * plane_reach + 1) * rows + lag * row_reach)
                for at in range(start, start + width, WIDTH):
                    for line in range(0, 2 * WIDTH, LANES):
                        prefetch(coming, ahead + 2 * at - start + line)
                    re, im = step(u, v, at, k)
                    store(u, at, re)
                    store(u, at + width, im)
                    k = k + splat(WIDTH)
            shed(u, start, inside, slot + level * shell_size if slot >= 0 else slot)

        last = levels - 1
        for first_row in range(row_start - last * row_reach, row_stop + last * row_reach, tile):
            for front in range(plane_start - last * plane_reach, plane_stop + last * plane_reach):
                u, v = old, new
                for level in range(levels):
                    plane, top = front - level * plane_reach, first_row - level * row_reach
                    slack = last - level
                    low = max(top, row_start - slack * row_reach, row_zero - row_cutoff - row_reach)
                    high = min(top + tile, row_stop + slack * row_reach)
                    high = min(high, row_zero + row_cutoff + row_reach + 1)
                    needed = plane >= plane_start - slack * plane_reach
                    if needed and abs(plane - plane_zero) <= plane_cutoff + plane_reach:
                        for row in range(low, high):
                            sweep_row(u, v, level, plane, row)
                    u, v = v, u

    return run


def pack() -> Callable[..., None]:
    def run(
        field: Doubles, weight: float, old: Doubles, new: Doubles, total: Doubles,
        count: int, own_rows: int, own_planes: int, corner: int, rows: int, width: int,
    ) -> None:  # fmt: skip
        """Start a recurrence: old = 0, new = field, total = weight * field."""
        for row in range(own_rows):
            for plane in range(own_planes):
                start = corner + 2 * width * (plane * rows + row)
                # Both sides jump about too much for the processor to foresee.
                for at in range(start + 2 * width * rows, start + 2 * width * (rows + 1), LANES):
                    prefetch(old, at)
                    prefetch(new, at)
                    prefetch(total, at)
                for lane in range(count):
                    source = 2 * ((lane * own_rows + row) * own_planes + plane)
                    prefetch(field, source + LANES + 2 * (lane % 4))
                    new[start + lane], new[start + width + lane] = field[source], field[source + 1]
                for part in (start, start + width):
                    for at in range(part, part + count):
                        old[at], total[at] = 0.0, weight * new[at]

    return run


def unpack() -> Callable[..., None]:
    def run(
        field: Doubles, total: Doubles,
        count: int, own_rows: int, own_planes: int, corner: int, rows: int, width: int,
    ) -> None:  # fmt: skip
        """field = total"""
        for row in range(own_rows):
            for plane in range(own_planes):
                start = corner + 2 * width * (plane * rows + row)
                for lane in range(count):
                    target = 2 * ((lane * own_rows + row) * own_planes + plane)
                    prefetch(field, target + LANES + 2 * (lane % 4))
                    prefetch(total, start + 2 * width * rows + 2 * lane)
                    field[target] = total[start + lane]
                    field[target + 1] = total[start + width + lane]

    return run


def copy_rows() -> Callable[..., None]:
    def run(
        target: Doubles, source: Doubles, targets: Integers, sources: Integers, rows: int,
        width: int, mirrored: int,
    ) -> None:  # fmt: skip
        """Copy rows, given by their starts. If `mirrored` lanes, reverse and conjugate those."""
        for row in range(rows):
            to, at = targets[row], sources[row]
            if mirrored:
                for lane in range(mirrored):
                    target[to + lane] = source[at + mirrored - 1 - lane]
                for lane in range(mirrored):
                    target[to + width + lane] = -source[at + width + mirrored - 1 - lane]
            else:
                for lane in range(0, 2 * width, WIDTH):
                    store(target, to + lane, load(source, at + lane))

    return run
