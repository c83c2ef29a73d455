"""What lies past an open end that the density would not lead a mesh to. No MPI is needed.

An open end stands for the whole line. A mesh follows the density as it spreads, but that shows
nothing of mass that starts or is added far out, or of a well behind a barrier.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.loads import Integrand
from parhalf.errors import InputError
from parhalf.problem.domain import Domain
from parhalf.problem.features import features
from parhalf.problem.fields import Field
from parhalf.problem.problem import Problem
from parhalf.problem.terms.decay import Decay
from parhalf.sampling.envelope import scattered
from parhalf.trajectories.coefficients import Coefficients

FARTHEST = 1e4  # Lengths past an open end, to which a density is followed as it spreads.
LONGEST_TAIL = 1e9  # The same for a tail that falls as a power.
_ACROSS = 24  # Points on each plane past an end.
_SAMPLES = 20_000  # Of the drift, in the search for its zeros.
_BISECTIONS, _MOST_ZEROS = 14, 2000
_NEGLIGIBLE = (
    80.0  # E-folds by which a well's density lies below the peak, past any weight's reach.
)
_HIGHEST = 250.0  # E-folds: a barrier whose crossing floating point cannot follow.
_REFUGE = 100.0  # Lengths within which a dip in the decay counts.


def offsets_along(domain: Domain, axis: int, inner: int, outer: int, reach: float) -> Real:
    """Return `inner` even offsets in the box, and `outer` ever sparser past each open end."""
    length, (low, high) = domain.lengths[axis], domain.open_ends[axis]
    beyond = 0.1 * length * np.expm1(np.linspace(0, math.log1p(10 * reach), outer + 1)[1:])
    within = length * (np.arange(inner) + 0.4142) / inner
    ends = [[] if low else [1e-6 * length], [] if high else [(1 - 1e-6) * length]]
    parts = -beyond[::-1] if low else [], ends[0], within, ends[1], length + beyond if high else []
    return np.concatenate(parts)


def far_mass(field: Field, times: Sequence[float], level: float) -> Real:
    """Return points (axis, point) that a mesh must reach, to hold all but that share of a field."""
    domain, lengths = field.domain, np.c_[list(field.lengths)]
    found = features(field, times[0], times[-1], far=True)
    planes = _planes(domain, LONGEST_TAIL)
    points = np.hstack([scattered(512, domain.lengths), planes, _beside(found.points, lengths)])
    moments = times[:1] if field.steady else sorted({*times, *found.times[::8].tolist()})
    sizes = np.max([np.abs(Integrand(field, t).at(tuple(points))) for t in moments], axis=0)
    distances = np.maximum(np.maximum(-points, points - lengths), 0.0) / lengths
    volumes = (1 + distances.max(axis=0)) ** domain.open_ends.any(axis=1).sum()
    # A narrow peak has little of the mass, so the level counts from what even samples show.
    even = slice(512 + planes.shape[1])
    whole = max(sizes[:512].mean(), (sizes * volumes)[even].max() / _ACROSS) or sizes.max()
    needed = sizes * volumes > level * whole
    for row in distances:  # A bump far out may decide a tail's output, however faint it is.
        for side in (points < 0).any(axis=0), (points > lengths).any(axis=0):
            order = np.flatnonzero(side & (row > 0))
            order = order[np.argsort(row[order], kind="stable")]
            shells = np.floor(4 * np.log2(1 + 10 * row[order])).astype(int)
            highest = np.zeros(shells.max(initial=0) + 1)
            np.maximum.at(highest, shells, sizes[order])
            nearer = np.minimum.accumulate(np.append(np.inf, highest[:-1]))
            needed[order] |= (sizes[order] > 1e6 * nearer[shells]) & (sizes[order] > 1e-30 * whole)
    return points[:, needed]


def refuges(problem: Problem, times: Sequence[float]) -> Real:
    """Return points past the open ends at which the decay dips, so that mass may last there."""
    decay, domain = problem.term(Decay), problem.domain
    if decay is None:
        return np.zeros((domain.dim, 0))
    lengths, rate = np.c_[list(domain.lengths)], Integrand(decay.rate, times[0])
    inside = rate.at(tuple(scattered(256, domain.lengths)))
    seeds = _beside(features(decay.rate, times[0], times[-1], far=True).points, lengths)
    points = np.hstack([_planes(domain, _REFUGE), seeds])
    points = points[:, (np.abs(points / lengths) < _REFUGE).all(axis=0)]
    rates, dips = rate.at(tuple(points)), np.ones(points.shape[1], bool)
    clipped = points.clip(0, lengths)
    for share in (0.5, 2.0):  # It is lower than half way out, and than twice as far.
        other = rate.at(tuple(clipped + share * (points - clipped)))
        dips &= rates < other - 1e-6 * np.abs(other)
    return points[:, dips & (rates < inside.max())]


def far_wells(coefficients: Coefficients, spectrum: bool) -> Real:
    """Return the drift's zeros past the open ends, where they bear on a steady problem's answer.

    Each counts in a `spectrum`. Otherwise the drift's work on the way there decides.
    """
    problem, domain = coefficients.problem, coefficients.domain
    lengths = np.c_[list(domain.lengths)]
    zeros = np.hstack([_zeros(coefficients), _rings(coefficients)])
    outside = ((zeros < 0) | (zeros > lengths)).any(axis=0)
    if not outside.any():
        return zeros[:, :0]
    home = zeros[:, ~outside] if (~outside).any() else lengths / 2
    if problem.initial.point:
        home = np.c_[list(problem.initial.point)]
    zeros = zeros[:, outside]
    nearest = np.argsort(np.abs(zeros / lengths - 0.5).max(axis=0), kind="stable")
    zeros = zeros[:, nearest[:: len(nearest) // 256 + 1]]
    barriers, gains = np.transpose([_climb(coefficients, home[:, 0], x) for x in zeros.T])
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
            least = min(least, far[far <= 1.01 * near].min(initial=math.inf))
    return least


def _planes(domain: Domain, reach: float) -> Real:
    """Return points on planes past each open end, which widen as they recede."""
    lengths, opened, planes = np.c_[list(domain.lengths)], domain.open_ends, []
    count = int(8 * math.log2(10 * reach))
    distances = 0.1 * np.expm1(np.linspace(0, math.log1p(10 * reach), count + 1)[1:])
    across = _ACROSS if domain.dim > 1 else 1
    turns = scattered(across * count, [1.0] * domain.dim)
    margins = distances.repeat(across) * (np.arange(across * count) % 2)
    for j, side in np.argwhere(opened):
        points = turns * (1 + np.c_[opened.sum(axis=1)] * margins) - opened[:, :1] * margins
        points[j] = (1 + distances if side else -distances).repeat(across)
        planes.append(points * lengths)
    return np.hstack(planes)


def _beside(points: Real, lengths: Real) -> Real:
    """Return those points and others just to either side, since a jump has two values."""
    step = 1e-7 * (lengths + np.abs(points))
    return np.hstack([points, points - step, points + step])


def _drift(coefficients: Coefficients, points: Sequence[Real]) -> Real:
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
    found = [features(field, problem.start, problem.start, far=True).points for field in fields]
    seeds = _beside(np.hstack(found), np.c_[list(domain.lengths)])
    seeds = seeds[:, :: seeds.shape[1] // count + 1]
    lines = []
    for j, axis in enumerate(domain.axes):
        line = offsets_along(domain, j, count // 5, 2 * count // 5, FARTHEST)
        lines.append(np.union1d(line, seeds[j][(line[0] < seeds[j]) & (seeds[j] < line[-1])]))
        if axis.periodic:
            lines[-1] = np.append(lines[-1], lines[-1][0] + axis.length)
    return lines


def _zeros(coefficients: Coefficients) -> Real:
    """Return points near which every component of the drift changes sign."""
    dim = coefficients.domain.dim
    lines = _samples_along(coefficients, min(int(_SAMPLES ** (1 / dim)), 2000))
    drift = _drift(coefficients, np.ix_(*lines))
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
        drift = _drift(coefficients, list(corners[..., None] + sides[..., None] * children))
        kept = _straddles(drift.min(axis=-1), drift.max(axis=-1))
        corners, sides = corners[:, kept], sides[:, kept]
    centres, lengths = corners + sides / 2, np.c_[list(coefficients.domain.lengths)]
    return centres[:, np.unique(np.rint(30 * np.arcsinh(centres / lengths)), True, axis=1)[1]]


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
    ends = np.argwhere(opened) if domain.dim > 1 else []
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
        flows.append((2 * side - 1) * _drift(coefficients, list(both))[j].mean(axis=1) / lengths[j])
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


def _climb(coefficients: Coefficients, start: Real, end: Real) -> tuple[float, float]:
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
    values = coefficients.at(list(points), coefficients.problem.start, finite=False)
    matrices = values.matrices(points.shape[1:], len(start))
    drift = _drift(coefficients, list(points)).T
    if not (np.isfinite(matrices).all() and np.isfinite(drift).all()):
        return math.nan, math.nan
    sizes = np.linalg.eigvalsh(matrices)
    if not np.all(sizes[:, 0] > 1e-12 * sizes[:, -1]):
        return math.nan, math.nan
    slopes = np.linalg.solve(matrices, drift[..., None])[..., 0] @ (end - start)
    heights = np.append(0.0, np.cumsum(slopes * np.diff(shares)))
    way = heights[:400]
    barrier = float((np.maximum.accumulate(way) - way).max())
    # Past a barrier's top the flow may lead away for good.
    return barrier, float(heights[399:].max() - way.max())


def _relaxation(coefficients: Coefficients) -> float:
    """Return a rate that is above those at which the density settles in the box."""
    lengths = np.c_[list(coefficients.domain.lengths)]
    points = list(scattered(64, coefficients.domain.lengths))
    values = coefficients.at(points, coefficients.problem.start, finite=False)
    spreading = [
        np.max(k) / lengths[i, 0] ** 2 for (i, j), k in values.diffusivity.items() if i == j
    ]
    return 20 * float(
        np.nanmax(np.abs(_drift(coefficients, points)) / lengths) + 10 * sum(spreading)
    )
