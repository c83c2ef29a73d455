"""exp(t G) y for a steady system, from a shift-and-invert Krylov space.

One factorisation of I - gamma G and some tens of solves give any time, however stiff G is (Moret
and Novati, 2004; van den Eshof and Hochbruck, 2006). Only oscillation limits a step.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy
from scipy.linalg import expm, lapack, schur, solve_sylvester

from parhalf.arrays import Real
from parhalf.elements.notes import Observe, Stride
from parhalf.elements.rates import crossing_rate
from parhalf.elements.system import System
from parhalf.errors import RunError

_SIZES = (6, 9, 12, 15, 18, 22, 26, 31, 36, 42, 48)  # Of the spaces that are compared.
_SHIFT = 1 / 14  # Gamma over the step. The papers' best is 0.05 to 0.15, by the tolerance.
_GROWTH = 16.0  # Of a step over the last, and of the first over the time to cross an element.
_WARY_GROWTH = 4.0  # The same once a step has failed.
_RANGE = 64.0  # Of a step over the first time in it that is wanted.
_HALVINGS = 7  # The first time at which a step is looked at lies that many below its length.
_EVEN = 8  # Further times, evenly spaced.
_STIFF, _GONE = 1e-9, 1e-6  # Of H's eigenvalues: one too small to invert, and those dropped.
_RETRIES, _ROUND_OFF = 30, 1e-15
_DEEP, _AHEAD = 1e-3, 4  # The depth from which a tail weighs in, and the solves that foresee it.
_DIAGONAL = (
    0.05  # Of the tolerance: the error up to which eigenvectors stand in for the exponential.
)
_NO_STEP = "no time step meets the tolerance. Loosen solver.accuracy."
OVERFLOW = (
    "flow.decay: the density grows past the range of floating point, or without bound in a finite "
    "time. End the run sooner, or bound the growth."
)
# The longest first step, times the stiffness. Its space must still tell fast from slow.
_FIRST = 1e6
_FORGOTTEN = 1e-5  # Of a step: the earliest time in it that is checked.


def scales_of(system: System, y: Real, span: float, times: Sequence[float]) -> Real:
    """Return what each entry of y is measured against, over a span that has those times."""
    count = system.grid.size
    density = np.abs(y[:count]) * system.visible
    if system.has_source:
        filling = min(span, 1e3 / (system.stiffness or 1 / span))
        density = density + np.max([system.gain(time, filling) for time in times], axis=0)
    peak = float(density.max()) or 1.0
    mass = system.l1_norm(density) or float(system.masses.sum())
    return np.concatenate(
        [np.full(count, peak), np.full(len(y) - count - 2, mass), [mass * span, 1]]
    )


def propagate(
    system: System,
    stride: Stride,
    start: float,
    end: float,
    tolerance: float,
    depth: float,
    observe: Observe,
    stops: Real | None = None,
) -> Stride:
    """Return the stride to the end of a span in which G is steady. Collective.

    An error counts against the density at its own node, or a `depth` times the peak if that is
    more. The stride also keeps y at any `stops`, which are times within the span. Each step's
    space gives those that it passes.
    """
    passed = np.empty((0, len(stride.y))) if stride.passed is None else stride.passed
    ahead = np.zeros(0) if stops is None else stops[len(passed) :]
    y, done, errors, step = stride.y, stride.elapsed, stride.error, stride.step
    failures, growth, span, time = 0, _GROWTH, end - start, (start + end) / 2
    # Between two ends no mode oscillates. Elsewhere a long step could mistake one for stiff.
    axes = system.grid.domain.axes
    oscillates, values = len(axes) > 1 or axes[0].periodic, system.values(time)
    while done < span and (y[-1] or np.abs(y[: system.grid.size]).max() > 1e-300):
        rate = crossing_rate(system, y[: system.grid.size], [values]) if oscillates else 0.0
        # Whatever oscillates that fast has been followed to its end by then.
        crossing = max(1 / rate, _FORGOTTEN * step) if rate else math.inf
        step = step or min(_GROWTH * crossing, _FIRST / (system.stiffness or 1 / span))
        length = span - done if span - done < 1.5 * step else step
        if ahead.size:  # One space serves only so wide a range of times.
            length = min(length, _RANGE * ahead[0])
        inner = ahead[ahead - done <= length] - done
        earliest = min(crossing, max(inner.min(initial=np.inf), _FORGOTTEN * length))
        times, states, error, rows = _step(
            system, time, y, length, earliest, tolerance, depth, inner
        )
        if not len(times):
            step, failures, growth = length / 4, failures + 1, _WARY_GROWTH
            if failures > _RETRIES:
                raise RunError(OVERFLOW if system.growth else _NO_STEP)
            continue
        whole, begun = times[-1] == length, done
        y, errors = states[-1], errors + error
        step = (max(step, length) if failures else growth * length) if whole else 1.5 * times[-1]
        failures = 0 if whole else 1
        done = span if times[-1] == span - done else done + times[-1]
        passed, ahead = np.vstack([passed, rows]), ahead[len(rows) :]
        observe(
            begun + times, states, Stride(y, done, errors, step, None if stops is None else passed)
        )
    passed = np.vstack([passed, np.tile(y, (len(ahead), 1))])  # Nothing is left to change.
    return Stride(y, span, errors, step, None if stops is None else passed)


def _step(
    system: System,
    time: float,
    y: Real,
    length: float,
    crossing: float,
    tolerance: float,
    depth: float,
    stops: Real,
) -> tuple[Real, Real, float, Real]:
    """Return some times up to the latest that is accurate, y at each, and the last one's error.

    Times from `crossing` on are checked. The last result is y at the `stops` that lie so far.
    """
    # The two degrees take different shifts, or their errors in a tail would be the same.
    count, offset = system.grid.size, system.grid.degree // 2 % 2 / 2
    gamma = 4.0 ** (round(math.log(_SHIFT * length, 4) - offset) + offset)
    scales = scales_of(system, y, length, [time])
    # In this metric advection is skew, and diffusion is symmetric.
    weights = 1 / scales
    weights[:count] *= np.sqrt(system.masses / system.masses.max())
    if depth < _DEEP and system.grid.domain.dim == 1:
        weights[:count] /= np.maximum(_envelope(system, time, gamma, y), depth)
    halvings = max(_HALVINGS, math.ceil(math.log2(max(length / crossing, 1.0))))
    times = length * np.append(0.5 ** np.arange(halvings, 3, -1), np.arange(1, _EVEN + 1) / _EVEN)
    checked = np.flatnonzero(times >= min(crossing, length))
    start = y.copy()
    start[count:-1] = 0.0
    basis, hessenberg = np.empty((_SIZES[-1] + 1, len(y))), np.zeros((_SIZES[-1] + 1, _SIZES[-1]))
    metric, shown = _metric(system), np.append(system.visible, np.ones(len(y) - count)) / weights
    norm = math.sqrt((start * weights) @ metric(start * weights))
    basis[0], before = start * weights / norm, np.zeros((len(times), 0))
    for size in range(1, _SIZES[-1] + 1):
        vector = system.resolve(time, gamma, basis[size - 1] / weights) * weights
        first = np.linalg.norm(vector)
        for _ in range(2):  # Twice is enough for orthogonality.
            parts = basis[:size] @ metric(vector)
            vector -= parts @ basis[:size]
            hessenberg[:size, size - 1] += parts
        hessenberg[size, size - 1] = rest = math.sqrt(abs(vector @ metric(vector)))
        invariant = bool(system.agreed(rest <= 1e-14 * first))
        if not invariant:
            basis[size] = vector / rest
        if not (invariant or size in _SIZES):
            continue
        now = norm * _exponentials(hessenberg[:size, :size], times / gamma)
        with np.errstate(invalid="ignore"):  # A small space may overflow, and is then not good.
            change = now.copy()
            change[:, : before.shape[1]] -= before
        before, errors = now, np.zeros(len(checked))
        if not invariant:
            errors = _errors(
                now[checked], change[checked], basis[:size] * shown, scales, count, depth
            )
        if system.growth and not y[-1]:  # What fades to the start's round-off may grow back.
            with np.errstate(all="ignore"):
                peaks = np.abs(now[checked] @ (basis[:size] * shown)[:, :count]).max(axis=1)
                errors = np.fmax(errors, _ROUND_OFF * scales[0] / peaks)
        errors = np.asarray(
            system.agreed(np.where(np.isfinite(now[checked]).all(axis=1), errors, np.inf))
        )
        good = int(np.cumprod(errors <= tolerance).sum())
        if good == len(checked) or invariant:
            break
    if not good:
        return times[:0], basis[:0], 0.0, basis[:0]
    kept = checked[good - 1] + 1
    stops = stops[stops <= times[kept - 1]]
    known, slack = (times / gamma, now / norm), _DIAGONAL * tolerance * depth
    between = norm * _between(hessenberg[:size, :size], stops / gamma, *known, slack)
    states = np.vstack([now[:kept], between]) @ basis[:size] / weights
    states[:, count:-1] += y[count:-1]
    states[:, -1] = y[-1]
    return times[:kept], states[:kept], float(errors[good - 1]), states[kept:]


def _envelope(system: System, time: float, gamma: float, y: Real) -> Real:
    """Return about the density over its peak, early in a step.

    A space that is orthogonal against that has as many digits in a tail as in the bulk.
    """
    later = y
    for _ in range(_AHEAD):
        later = system.resolve(time, gamma, later)
    sizes = [np.abs(each[: system.grid.size]) for each in (y, later)]
    shares = np.max([own / (own.max() or 1.0) for own in sizes], axis=0)
    return np.asarray(scipy.ndimage.maximum_filter(shares, 5))  # Over the zeros of ripples.


def _metric(system: System) -> Callable[[Real], Real]:
    """Return the mass matrix over its diagonal's roots, which only a set makes differ from 1."""
    if not system.grid.cut:
        return lambda vector: vector
    count, roots = system.grid.size, np.sqrt(system.masses)
    return lambda v: np.append(system.weighted(v[:count] / roots) / roots, v[count:])


def _exponentials(hessenberg: Real, times: Real) -> Real:
    """Return exp(t (I - 1 / H)) e_1 at times that double until they go on evenly."""
    generator, start, basis = _reduced(hessenberg)
    found = np.empty((len(times), len(start)))
    with np.errstate(all="ignore"):  # A small space can have a mode that grows. It is rejected.
        power = expm(times[0] * generator)
        for n in range(len(times) - _EVEN):
            found[n], power = power @ start, power @ power
        found[-_EVEN] = power @ start
        for n in range(1 - _EVEN, 0):
            found[n] = power @ found[n - 1]
        return found @ basis.T


def _between(hessenberg: Real, times: Real, known_times: Real, known: Real, slack: float) -> Real:
    """Return exp(t (I - 1 / H)) e_1 at any times, by eigenvectors if they give what is `known`."""
    if not times.size:
        return np.zeros((0, len(hessenberg)))
    generator, start, basis = _reduced(hessenberg)
    with np.errstate(all="ignore"):
        rates, vectors = np.linalg.eig(generator)
        modes = (basis @ (vectors * np.linalg.lstsq(vectors, start, None)[0])).T
        found = (np.exp(np.outer(np.append(times, known_times), rates)) @ modes).real
        checked = (times[0] / 2 <= known_times) & (known_times <= 2 * times[-1])
        gaps = np.abs(found[len(times) :] - known).max(axis=1) / np.abs(known).max(axis=1)
        if checked.any() and np.all(gaps[checked] < max(slack, 1e-13)):
            return found[: len(times)]
        return np.array([basis @ expm(time * generator) @ start for time in times])


def _reduced(hessenberg: Real) -> tuple[Real, Real, Real]:
    """Return I - 1 / H without what is gone at once, with the start and the basis of the rest."""
    identity = np.eye(len(hessenberg))
    basis, start = identity, identity[0]
    *_, inverse, singular = lapack.dgesv(hessenberg, identity)
    if (
        not singular and np.abs(inverse).sum(axis=0).max() < 1 / _STIFF
    ):  # It bounds the eigenvalues.
        return identity - inverse, start, basis
    if np.isfinite(hessenberg).all() and np.abs(np.linalg.eigvals(hessenberg)).min() < _STIFF:
        # What is gone at once has eigenvalues of round-off, with either sign. It is split off.
        triangle, basis, slow = schur(hessenberg, sort=lambda a, b: math.hypot(a, b) > _GONE)
        if not slow:
            return np.zeros((1, 1)), np.zeros(1), basis[:, :1]
        hessenberg, start = triangle[:slow, :slow], basis[0, :slow]
        coupling = solve_sylvester(hessenberg, -triangle[slow:, slow:], triangle[:slow, slow:])
        basis, start = basis[:, :slow], start + coupling @ basis[0, slow:]
    with np.errstate(all="ignore"):
        return np.eye(len(start)) - np.linalg.inv(hessenberg), start, basis


def _errors(now: Real, change: Real, basis: Real, scales: Real, count: int, depth: float) -> Real:
    """Return the largest relative change at each time."""
    with np.errstate(all="ignore"):
        values, changes = (np.abs(each @ basis) for each in (now, change))
        floors = depth * values[:, :count].max(axis=1, keepdims=True)
        density = (changes[:, :count] / np.maximum(values[:, :count], floors)).max(axis=1)
        sums = (changes[:, count:] / np.maximum(values[:, count:], scales[count:])).max(axis=1)
        return np.nan_to_num(np.maximum(density, sums), nan=np.inf)
