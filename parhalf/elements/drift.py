"""Where a steady drift holds mass: its wells, in the box and past its open ends. No MPI is needed.

A mesh that does not resolve a well lets its mass leak out, and then has no density there by which
to see that. So the wells come from the drift's zeros, before any solve.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.evaluation.coefficients import Coefficients
from parhalf.evaluation.sets import Membership, probes_for
from parhalf.problem.domain import FARTHEST, Domain
from parhalf.problem.ends import Periodic
from parhalf.problem.features import features
from parhalf.sampling.envelope import scattered

_CURL = 1e-5  # Of the box: the step of the differences that tell a curl.
_TURNS = (np.arange(4096) + 0.5) / 4096
_SAMPLES = 20_000  # Of the drift, in the search for its zeros.
_BISECTIONS, _MOST_ZEROS, _MOST_DISTINCT = 14, 2000, 300
_NEGLIGIBLE = (
    80.0  # E-folds by which a well's density lies below the peak, past any weight's reach.
)
_HIGHEST = 250.0  # E-folds: a barrier whose crossing floating point cannot follow.
_DEEP = 5.0  # The same for one that a mesh must be told of.
_NEIGHBOURS = 4  # Of a well: the zeros over which it may be left.
_ACROSS = 24  # Points on a plane far out.


def zeros_of(coefficients: Coefficients) -> Real:
    """Return the drift's zeros (axis, point), and a point on each cycle past the open ends."""
    zeros = np.hstack([_zeros(coefficients), _rings(coefficients)])
    return zeros[:, Membership(coefficients.problem.cut_out).outside(zeros)]


def lasts(coefficients: Coefficients) -> bool:
    """Return whether the run is far longer than the density takes to settle in a well."""
    problem = coefficients.problem
    return _relaxation(coefficients) * (problem.end - problem.start) > 1e3


def deep_wells(coefficients: Coefficients, zeros: Real) -> tuple[Real, Real]:
    """Return the stable zeros that mass seldom leaves, and the density's deviation about each.

    Both are (axis, well). One well that has no way out needs no such care, and is left out.
    """
    problem, domain = coefficients.problem, coefficients.domain
    lengths, wells = np.c_[list(domain.lengths)], []
    periods = lengths * np.c_[[axis.periodic for axis in domain.axes]]
    drains, edges = [one for one in problem.cut_out if one.edge.drains], zeros[:, :0]
    if drains:
        edges = probes_for(drains, problem.start)
        edges = edges[:, ~Membership(drains).outside(edges)]
    for n, centre in enumerate(zeros.T):
        exits = np.delete(zeros, n, axis=1) - centre[:, None]
        exits -= periods * np.round(exits / lengths)
        exits = exits[:, np.abs(exits / lengths).max(axis=0) > 1e-6]
        for j, axis in enumerate(domain.axes):
            for side in (side for side in (0, 1) if axis.ends[side].absorbs):
                exits = np.c_[
                    exits, np.eye(domain.dim)[j] * (0.999 * (side * axis.length - centre[j]))
                ]
        ways = edges - centre[:, None]
        exits = np.hstack([exits, ways[:, np.argsort(np.square(ways / lengths).sum(axis=0))[:1]]])
        if not exits.size or (covariance := _covariance(coefficients, centre)) is None:
            continue
        exits = exits[:, np.argsort(np.abs(exits / lengths).sum(axis=0))[:_NEIGHBOURS]]
        barriers = np.array([climb(coefficients, centre, centre + way)[0] for way in exits.T])
        # A cubic potential's barrier is a third of its well's parabola there.
        deviations = np.sqrt(np.diag(covariance))
        guesses = (exits**2 / (6 * deviations[:, None] ** 2)).max(axis=0)
        if np.where(np.isnan(barriers), guesses, barriers).min() > _DEEP:
            wells.append([centre, np.minimum(deviations, np.abs(exits).max(axis=0).min() / 3)])
    if not wells or (len(wells) == len(zeros.T) == 1 and not problem.loses_mass):
        return zeros[:, :0], zeros[:, :0]
    centres, deviations = np.transpose(wells, (1, 2, 0))
    return centres, deviations


def _covariance(coefficients: Coefficients, centre: Real) -> Real | None:
    """Return that of the linear flow about a zero of the drift, or None if the zero is unstable."""
    lengths = np.array(coefficients.domain.lengths)
    steps = np.diag(1e-5 * np.maximum(lengths, np.abs(centre)))
    ahead, behind = (drift_at(coefficients, list(centre[:, None] + way)) for way in (steps, -steps))
    # In units of the box and of the fastest rate, so that the problem's own do not matter.
    jacobian = (ahead - behind) / (2 * np.diag(steps)) * lengths / lengths[:, None]
    values = coefficients.at(list(centre[:, None]), coefficients.problem.start, finite=False)
    diffusivity = values.matrices((1,), len(centre))[0] / np.outer(lengths, lengths)
    rate = np.abs(jacobian).max()
    if not (np.isfinite(rate + diffusivity.sum()) and rate):
        return None
    if np.linalg.eigvals(jacobian / rate).real.max() > -1e-9:
        return None
    covariance = solve_continuous_lyapunov(jacobian / rate, -2 * diffusivity / rate)
    return covariance * np.outer(lengths, lengths) if np.diag(covariance).min() > 0 else None


def far_wells(coefficients: Coefficients, zeros: Real, spectrum: bool) -> Real:
    """Return those of the drift's zeros that lie past the open ends and bear on the answer.

    Each counts in a `spectrum`. Otherwise the drift's work on the way there decides.
    """
    problem, domain = coefficients.problem, coefficients.domain
    lengths = np.c_[list(domain.lengths)]
    outside = ((zeros < 0) | (zeros > lengths)).any(axis=0)
    if not outside.any():
        return zeros[:, :0]
    home = zeros[:, ~outside] if (~outside).any() else lengths / 2
    if problem.initial.point:
        home = np.c_[list(problem.initial.point)]
    zeros = zeros[:, outside]
    nearest = np.argsort(np.abs(zeros / lengths - 0.5).max(axis=0), kind="stable")
    zeros = zeros[:, nearest[:: len(nearest) // 256 + 1]]
    barriers, gains = np.transpose([climb(coefficients, home[:, 0], x) for x in zeros.T])
    if math.isfinite(problem.end) and not spectrum:
        rate = _relaxation(coefficients)
        crossings = math.log(max(rate * (problem.end - problem.start), 1e-300))
        # A density that gets there within a few relaxations leads the mesh there by itself.
        return zeros[:, (crossings > 7) & ~(barriers > crossings + 20)]
    counts = ~(gains < -_NEGLIGIBLE) | spectrum
    if (np.abs(zeros[:, counts] / lengths) > FARTHEST / 4).any():
        return zeros[:, counts]
    if (hopeless := counts & (barriers > _HIGHEST)).any():
        raise InputError(
            f"{problem.velocity[0].key.partition('[')[0]}: past an open end, near "
            f"{coefficients.place(zeros[:, hopeless.argmax()])}, it holds mass or lets it go, "
            f"behind a barrier of {barriers[hopeless.argmax()]:.3g} kT. That is too rare to "
            'compute. For the state that lasts until then, make that end a "wall".'
        )
    return zeros[:, counts]


def essential_rate(coefficients: Coefficients) -> float:
    """Return the rate of decay from which the spectrum is continuous, or else infinity.

    Along an axis the generator is similar to -(K u')' + V u, with V = v^2 / 4K + v' / 2 + k. If V
    has a limit far out, every rate above that belongs to the spectrum, and none has a mode.
    """
    domain, least = coefficients.domain, math.inf
    for j, side in np.argwhere(domain.open_ends):
        points = [*scattered(_ACROSS, domain.lengths)[:, :, None, None]]
        points[j] = (2 * side - 1) * domain.lengths[j] * np.outer([1e6, 1e7], [1, 1.001])
        values = coefficients.at(points, coefficients.problem.start, finite=False)
        shape = _ACROSS, 2, 2
        speed = np.broadcast_to(values.velocity.get(j, 0.0), shape)
        diffusivity = np.broadcast_to(values.diffusivity.get((j, j), 0.0), shape)
        decay = np.broadcast_to(0.0 if values.decay is None else values.decay, shape)
        with np.errstate(all="ignore"):
            potential = (speed**2 / (4 * diffusivity) + decay)[..., 0]
            potential += np.diff(speed)[..., 0] / np.diff(points[j])[..., 0] / 2
            potential += (
                diffusivity[..., 0] / (2 * points[j][..., 0]) ** 2
            )  # By Hardy's inequality.
            near, far = potential.T
            far = np.where(np.abs(far) < 0.02 * np.abs(near), 0.0, far)  # It is on its way there.
            least = min(least, far[far <= 1.01 * near].min(initial=math.inf))
    return least


def _offsets_along(domain: Domain, axis: int, inner: int, outer: int, reach: float) -> Real:
    """Return `inner` even offsets in the box, and `outer` ever sparser past each open end."""
    length, (low, high) = domain.lengths[axis], domain.open_ends[axis]
    beyond = 0.1 * length * np.expm1(np.linspace(0, math.log1p(10 * reach), outer + 1)[1:])
    within = length * (np.arange(inner) + 0.4142) / inner
    ends = [[] if low else [1e-6 * length], [] if high else [(1 - 1e-6) * length]]
    parts = -beyond[::-1] if low else [], ends[0], within, ends[1], length + beyond if high else []
    return np.concatenate(parts)


def drift_at(coefficients: Coefficients, points: Sequence[Real]) -> Real:
    """Return the drift as [axis, ...], at offsets that broadcast together."""
    velocity = coefficients.at(points, coefficients.problem.start, finite=False).velocity
    parts = (velocity.get(j, np.zeros(())) for j in range(len(points)))
    return np.array(np.broadcast_arrays(*parts, *points)[: len(points)])


def _samples_along(coefficients: Coefficients, count: int) -> list[Real]:
    """Return about that many offsets along each axis, and those of the velocity's features."""
    problem, domain = coefficients.problem, coefficients.domain
    fields = [
        *problem.velocity,
        *(f for t in problem.further_terms if t.keeps_mass for f in t.fields),
    ]
    found = [features(field, problem.start, problem.start, far=True).beside() for field in fields]
    seeds = np.hstack(found)
    seeds = seeds[:, :: seeds.shape[1] // count + 1]
    lines = []
    for j, axis in enumerate(domain.axes):
        line = _offsets_along(domain, j, count // 5, 2 * count // 5, FARTHEST)
        lines.append(np.union1d(line, seeds[j][(line[0] < seeds[j]) & (seeds[j] < line[-1])]))
        if axis.periodic:
            lines[-1] = np.append(lines[-1], lines[-1][0] + axis.length)
    return lines


def _zeros(coefficients: Coefficients) -> Real:
    """Return points near which every component of the drift changes sign."""
    dim = coefficients.domain.dim
    lines = _samples_along(coefficients, min(int(_SAMPLES ** (1 / dim)), 2000))
    drift = drift_at(coefficients, np.ix_(*lines))
    low, high = drift, drift
    for j in range(1, dim + 1):
        first, second = (*[slice(None)] * j, slice(-1)), (*[slice(None)] * j, slice(1, None))
        low, high = np.minimum(low[first], low[second]), np.maximum(high[first], high[second])
    cells = np.nonzero(_straddles(low, high))
    corners = np.array([line[n] for line, n in zip(lines, cells, strict=True)])
    sides = np.array([np.diff(line)[n] for line, n in zip(lines, cells, strict=True)])
    children = np.transpose([*itertools.product((0, 1), repeat=dim)])[:, None]
    for _ in range(_BISECTIONS):  # Nullclines that only run close together drop out.
        if not corners.size:
            break
        stride = corners.shape[1] // _MOST_ZEROS + 1
        corners, sides = corners[:, ::stride], sides[:, ::stride] / 2
        corners = (corners[..., None] + sides[..., None] * children).reshape(dim, -1)
        sides = sides.repeat(2**dim, axis=1)
        drift = drift_at(coefficients, list(corners[..., None] + sides[..., None] * children))
        kept = _straddles(drift.min(axis=-1), drift.max(axis=-1))
        corners, sides = corners[:, kept], sides[:, kept]
    centres, lengths = corners + sides / 2, np.c_[list(coefficients.domain.lengths)]
    centres = np.array(coefficients.domain.inside(centres))
    places, distinct = np.arcsinh(centres / lengths), list[int]()
    remaining = np.arange(centres.shape[1])
    while remaining.size and len(distinct) < _MOST_DISTINCT:
        distinct.append(first := remaining[np.abs(places[:, remaining] - 0.5).sum(axis=0).argmin()])
        remaining = remaining[np.abs(places[:, remaining].T - places[:, first]).max(axis=1) > 2e-5]
    return centres[:, distinct]


def _straddles(low: Real, high: Real) -> Real:
    """Return where no component keeps one sign, and some does change it."""
    return ((low <= 0) & (high >= 0)).all(axis=0) & ((low < 0) & (high > 0)).any(axis=0)


def _rings(coefficients: Coefficients) -> Real:
    """Return points on shells through which the drift's net flow changes its direction.

    A cycle round the box, or along a periodic axis, holds mass although the drift has no zero.
    """
    domain = coefficients.domain
    lengths, opened = np.c_[list(domain.lengths)], domain.open_ends
    found = [np.zeros((domain.dim, 0))]
    ends = np.argwhere(opened & (domain.dim > 1))
    distances = 0.1 * np.expm1(np.linspace(0, math.log1p(10 * FARTHEST), 100))
    turns = scattered(89, [1.0] * domain.dim)[:, None]
    flows = []
    for j, side in ends:
        points = turns * (1 + np.c_[opened.sum(axis=1)] * distances)[..., None]
        points -= (opened[:, :1] * distances)[..., None]
        points[j] = np.c_[1 + distances if side else -distances]
        # With the mirror image of each point, so that a rotation cancels.
        mirrored = np.where(np.arange(domain.dim)[:, None, None] == j, points, 1 - points)
        mirrored = np.where(opened.all(axis=1)[:, None, None], mirrored, points)
        both = np.concatenate([points, mirrored], axis=-1) * lengths[..., None]
        flows.append(
            (2 * side - 1) * drift_at(coefficients, list(both))[j].mean(axis=1) / lengths[j]
        )
    together = opened.any(axis=1).sum() > 1
    for (j, side), flow in zip(ends, flows, strict=True):
        net = np.sum(flows, axis=0) if together else flow
        clear = np.abs(net) > 0.02 * np.abs(flows).sum(axis=0) * together
        places, signs = distances[clear], np.sign(net[clear])
        turning = places[1:][signs[1:] * signs[:-1] < 0]
        points = np.tile(lengths / 2, len(turning))
        points[j] = lengths[j] * (1 + turning if side else -turning)
        found.append(points)
    return np.hstack(found)


def climb(coefficients: Coefficients, start: Real, end: Real) -> tuple[float, float]:
    """Return the highest barrier on the straight way to a point, and the e-folds by which the
    density there or just beyond exceeds the highest on the way. NaN stands for unknown.

    For a gradient flow the density's logarithm changes by the integral of v / K along any path.
    """
    shares = np.append(np.expm1(np.linspace(0, 6, 400)) / math.expm1(6), np.linspace(1, 3, 100)[1:])
    points = start[:, None] + np.outer(end - start, (shares[1:] + shares[:-1]) / 2)
    for j, axis in enumerate(coefficients.domain.axes):
        points[j] = points[j].clip(
            axis.limits[0] + 1e-6 * axis.length, axis.limits[1] - 1e-6 * axis.length
        )
    slopes = log_slopes(coefficients, points, end - start)
    if np.isnan(slopes).any():
        return math.nan, math.nan
    heights = np.append(0.0, np.cumsum(slopes * np.diff(shares)))
    way = heights[:400]
    barrier = float((np.maximum.accumulate(way) - way).max())
    # Past a barrier's top the flow may lead away for good.
    return barrier, float(heights[399:].max() - way.max())


def log_slopes(coefficients: Coefficients, points: Real, way: Real) -> Real:
    """Return v / K along a way: the slope of a gradient flow's ln rho. A singular K gives NaN."""
    values = coefficients.at(list(points), coefficients.problem.start, finite=False)
    matrices = values.matrices(points.shape[1:], len(points))
    drift = drift_at(coefficients, list(points)).T
    known = np.isfinite(matrices).all(axis=(1, 2)) & np.isfinite(drift).all(axis=1)
    sizes = np.linalg.eigvalsh(matrices[known])
    known[known] = sizes[:, 0] > 1e-12 * np.abs(sizes[:, -1])
    slopes = np.full(len(known), np.nan)
    with np.errstate(all="ignore"):
        slopes[known] = np.linalg.solve(matrices[known], drift[known, :, None])[..., 0] @ way
    return slopes


def has_a_potential(coefficients: Coefficients) -> bool:
    """Return whether v / K is a gradient, so that a closed system has detailed balance."""
    domain = coefficients.domain
    points, sides = scattered(64, domain.lengths), np.diag(domain.lengths)

    def slopes(places: Real, j: int) -> Real:
        return log_slopes(coefficients, places.reshape(domain.dim, -1), sides[j])

    def curls(i: int, j: int, step: float) -> Real:
        first, second = (
            slopes(points + step * np.c_[sides[a]], b) - slopes(points - step * np.c_[sides[a]], b)
            for a, b in ((i, j), (j, i))
        )
        return np.asarray(first - second)

    for i, j in itertools.combinations(range(domain.dim), 2):
        size = np.abs([slopes(points, i), slopes(points, j)]).max()
        near, far = curls(i, j, _CURL), curls(i, j, 10 * _CURL)
        # A few of the differences may lie across a jump.
        if np.quantile(np.abs(near), 0.95) > 1e-10 * size:
            return False
        # A faint curl's differences grow with the step, unlike those of rounding or truncation.
        if np.mean((np.abs(far - 10 * near) < np.abs(near)) & (np.abs(far) > 1e-14 * size)) > 0.25:
            return False
    for j in domain.having(Periodic):
        loop = slopes(points[:, :1] * (np.c_[: domain.dim] != j) + np.outer(sides[j], _TURNS), j)
        if abs(loop.sum()) > 1e-13 * np.abs(loop).sum():
            return False
    return True


def _relaxation(coefficients: Coefficients) -> float:
    """Return a rate that is above those at which the density settles in the box."""
    lengths = np.c_[list(coefficients.domain.lengths)]
    points = list(scattered(64, coefficients.domain.lengths))
    values = coefficients.at(points, coefficients.problem.start, finite=False)
    spreading = [
        np.max(k) / lengths[i, 0] ** 2 for (i, j), k in values.diffusivity.items() if i == j
    ]
    return 20 * float(
        np.nanmax(np.abs(drift_at(coefficients, points)) / lengths) + 10 * sum(spreading)
    )
