"""Where a mesh is too coarse, or too short, for the densities that it has held."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy
from numpy.typing import NDArray

from parhalf.arrays import Real
from parhalf.elements.layout import Layout
from parhalf.elements.line import Line, by_element
from parhalf.elements.loads import Integrand
from parhalf.elements.mesh import Grid, face
from parhalf.problem.ends import Open
from parhalf.problem.terms.diffusion import Diffusion

_DECAY = 0.3  # Of Legendre's coefficients from one degree to the next, where they near a tolerance.
_SHARES = np.array([_DECAY**2, _DECAY])  # Of the top two coefficients, in an element's error.
_SMALL = 0.01  # Of the box: the size of an element whose error stays near it.
_SPREADS = 6.0  # An element's width, in spreads of diffusion, from which its error is not smoothed.
_BELOW = 1e-2  # Of a depth. Ripples must lie well below it, or they would pass for the tail.
_PARTS = 16  # Of a span, for an unsteady diffusivity.
_MOST_BREAKS = 64  # Among those.
_WITHIN = np.array([1e-6, 1 - 1e-6])  # Of a part: clear of a jump at either end.
_RIPPLE = 3e-3  # An error over its element's largest value, from which that holds only ripples.
_TAIL = 1e-2  # Of the peak: the level below which the density is a tail.
_HIDDEN = 5.0  # A start's top coefficients over its projection's, from which that hides a ripple.
_HEIGHT = 4.0  # That ripple's height, over those coefficients.
_FLAT = 1e-6  # Of the peak over the box's length: a slope that differences cannot tell from none.
_CLEAR = 10.0  # The factor by which a value at an open end must exceed the error there, to count.


class Indicators:
    """`errors` has each element's largest along each axis, against the density in that element, or
    against a `depth` times its peak if that is more. In a tail it counts for that `share`, since
    an integral's error is far below its integrand's. `causes` has the same without the elements
    that only carry ripples from an unresolved element further up the tail.

    `at_ends` has the largest density at each open end, as [axis, end]. `lastly` has the latest
    there, even if it may be a ripple. Both are shares of the density's peak.

    An error counts for less if diffusion will smooth it before the `span` ends. So a mesh need not
    resolve a `rough` start, but only what that has become. Nor need it resolve a pole at a wall.
    """

    def __init__(
        self,
        grid: Grid,
        layout: Layout,
        share: float,
        span: tuple[float, float],
        rough: bool,
        breaks: Sequence[float] = (),
    ) -> None:
        self._grid, self._share, self._horizon, self._rough = grid, share, span[1] - span[0], rough
        self.errors = [np.zeros(line.count) for line in grid.lines]
        self.causes = [np.zeros(line.count) for line in grid.lines]
        self.at_ends, self.lastly = np.zeros((2, grid.domain.dim, 2))
        self._weights, problem = _weights(grid, layout), layout.coefficients.problem
        self._flushed = problem.has_supplying_ends and not problem.term(Diffusion)
        centres = np.ix_(*(line.edges[:-1] + line.widths / 2 for line in grid.lines))
        diffusion = problem.term(Diffusion)
        steady = not self._horizon or not diffusion or all(f.steady for f in diffusion.fields)
        self._stops, times = np.array([0.0, self._horizon]), [sum(span) / 2] * 2
        if not steady:
            self._stops = _parts(span, breaks)
            inner = self._stops[:-1, None] + np.outer(np.diff(self._stops), _WITHIN)
            times = (span[0] + inner.ravel()).tolist()
        samples = [layout.coefficients.at(centres, t) for t in times if self._horizon]
        self._least = []  # By axis: the least diffusivity, as [part of the span, slab of elements].
        for j, line in enumerate(grid.lines):
            along_it = (one.least_diffusivity(j, grid.domain.dim) for one in samples)
            entries = [np.broadcast_arrays(one, *centres)[0] for one in along_it]
            slabs = (np.moveaxis(one, j, 0).reshape(line.count, -1) for one in entries)
            # Nothing diffuses on land, but no error gets there either.
            least = [
                (np.max if layout.coefficients.problem.has_land else np.min)(x, 1) for x in slabs
            ]
            self._least.append(
                np.minimum(least[::2], least[1::2]).clip(0) if least else np.zeros((1, 1))
            )

    def observe(
        self,
        times: Real,
        densities: Real,
        signed: bool,
        depth: float = 1.0,
        pins: Real | None = None,
    ) -> Real:
        """Take in densities [time, node] at times that count from the span's start.

        Return their values at the open ends, as [time, axis, end]. They may have cusps at some
        `pins` (axis, pin), about which their errors do not count.
        """
        grid = self._grid
        cut, counts = grid.cut, self._weights.copy()  # How much each element does.
        whole = densities.reshape(len(times), *grid.shape)
        values = whole * grid.visible.reshape(grid.shape) if cut else whole
        sizes = grid.by_element(values) * counts if counts.min() < 1 else np.abs(values)
        peaks = np.maximum(sizes.max(axis=tuple(range(1, sizes.ndim)), keepdims=True), 1e-300)
        values, at_ends = values / peaks, np.zeros((len(times), *self.at_ends.shape))
        for pin in () if pins is None else pins.T:
            holders = (line.element_of(x) for line, x in zip(grid.lines, pin, strict=True))
            counts[*(slice(max(n - 1, 0), n + 2) for n in holders)] = 0.0
        for j, line in enumerate(grid.lines):
            tops = _tops(line)
            errors = np.abs(by_element(tops, values.take(line.index.ravel(), j + 1), j + 1))
            if depth < 1 or cut or counts.min() < 1:
                errors = grid.by_element(errors, j, np.arange(2 * line.count).reshape(-1, 2))
                if cut and cut.crossed.any():
                    crossed = cut.errors((whole / peaks).reshape(len(times), -1), j) * _SHARES
                    errors[:, *cut.elements] = crossed.max(axis=2)
                errors *= counts
            causes = errors
            if depth < 1:
                carried = self._carries_ripples(j, errors, values, depth)
                levels = np.maximum(self._levels(j, values), self._felt(j, times, values, depth))
                errors *= np.maximum(self._share / np.maximum(levels, _BELOW * depth), 1.0)
                causes = np.where(carried, 0.0, errors)
            weights = self._smoothing(j, times)
            for largest, found in ((self.errors, errors), (self.causes, causes)):
                slabs = np.moveaxis(found, j + 1, 1).reshape(len(times), line.count, -1)
                largest[j] = np.maximum(largest[j], (weights * slabs.max(axis=2)).max(axis=0))
            if Open in line.axis.ends:
                at_ends[:, j] = self._at_ends(j, np.abs(values) if signed else values, tops)
        self.at_ends = np.maximum(self.at_ends, at_ends.max(axis=0, initial=0.0))
        return at_ends

    def observe_ripples(self, projected: Real, sampled: Real) -> None:
        """Take in the ripples of a start, which its projection has averaged out at both degrees.

        Its values at the nodes still show them.
        """
        grid, peak = self._grid, np.abs(projected.ravel() * self._grid.visible).max() or 1.0
        counts = self._weights * (grid.cut.whole if grid.cut else 1.0)
        for j, line in enumerate(grid.lines):
            tops, pairs = line.analysis[:, -2:], np.arange(2 * line.count).reshape(-1, 2)
            seen, there = (
                grid.by_element(by_element(tops, values.take(line.index.ravel(), j), j), j, pairs)
                for values in (projected, sampled)
            )
            sizes = _HEIGHT * there / peak * counts * (there > _HIDDEN * seen)
            self._add_at_start(j, np.moveaxis(sizes, j, 0).reshape(line.count, -1).max(axis=1))

    def observe_slopes(self, projected: Real, slopes: Sequence[Real]) -> None:
        """Take in the share of a start's squared gradient that its projection lacks.

        The `slopes` are its sizes along each axis.
        """
        grid = self._grid
        masses = grid.masses * grid.visible.reshape(grid.shape)
        least = (_FLAT * np.abs(projected).max() / min(grid.domain.lengths)) ** 2 * masses.sum()
        kept = [np.abs(grid.sampled(projected, grid.points, j)) for j in range(len(slopes))]
        total = max(np.sum(masses * np.maximum(slopes, kept) ** 2), least) or 1.0
        for j, line in enumerate(grid.lines):
            missed = np.moveaxis(masses * (slopes[j] - kept[j]) ** 2, j, 0).reshape(line.size, -1)
            self._add_at_start(j, line.count * missed.sum(axis=1)[line.index].sum(axis=1) / total)

    def _add_at_start(self, j: int, errors: Real) -> None:
        errors = errors * self._smoothing(j, np.zeros(1))[0]
        self.errors[j], self.causes[j] = (
            np.maximum(x[j], errors) for x in (self.errors, self.causes)
        )

    def _levels(self, j: int, values: Real) -> Real:
        """Return each element's fainter side along an axis, through which its error passes on."""
        grid, index = self._grid, self._grid.lines[j].index
        sides = np.array(
            [grid.by_element(values, j, index[:, n]) for n in (slice(3), slice(-3, None))]
        )
        if grid.cut:  # An edge is a side too, and a true side may lie within a set.
            rim = grid.by_element(values * grid.cut.rim)
            rim = np.where(
                rim > 0, rim, scipy.ndimage.maximum_filter(rim, 3, axes=range(1, rim.ndim))
            )
            rim = np.where(grid.cut.crossed & (rim > 0), rim, np.inf)
            sides = np.minimum(np.where(grid.cut.crossed & (sides == 0), np.inf, sides), rim)
        return np.asarray(sides.min(axis=0))

    def _felt(self, j: int, times: Real, values: Real, depth: float) -> Real:
        """Return the least level against which each element's error counts, while it still spreads.

        At the depth of z deviations, mass that starts a distance d further out counts for
        exp(z d / spread) times as much. So a start that is steeper than that need not be followed.
        """
        with np.errstate(divide="ignore"):
            folds = (
                np.sqrt(-2 * np.log(depth)) * self._grid.lines[j].widths / self._spreads(j, times)
            )
        others = [k + 1 for k in range(values.ndim - 1) if k != j]
        return np.asarray(
            self._grid.by_element(values) * np.expand_dims(np.exp(-2 * folds), others)
        )

    def _spreads(self, j: int, times: Real) -> Real:
        """Return how far diffusion goes along an axis until the span ends, as [time, element]."""
        left = np.diff(np.maximum(self._stops, np.c_[times]))  # Of each part.
        return np.asarray(np.sqrt(2 * left @ self._least[j]))

    def _smoothing(self, j: int, times: Real) -> Real:
        """Return the share of an error along an axis that outlasts the span, as [time, element]."""
        widths, degree = self._grid.lines[j].widths, self._grid.degree
        shares = (widths / np.maximum(_SPREADS * self._spreads(j, times), widths)) ** (degree - 1)
        if self._flushed:  # A front that has entered may leave again, and its errors with it.
            return np.asarray(shares * np.c_[times >= self._horizon * (1 - 1e-9)])
        if self._rough and self._horizon and not (diffuses := self._least[j].any(axis=0)).all():
            # Noise on other axes reaches this one, and its spread grows as t^(3/2).
            early = np.minimum(times / self._horizon, 1.0) ** (1.5 * degree)
            shares = shares * np.where(diffuses, 1.0, np.c_[early])
        return np.asarray(shares)

    def _carries_ripples(
        self, j: int, errors: Real, values: Real, depth: float
    ) -> NDArray[np.bool_]:
        """Return the unresolved elements of a tail that touch no resolved one along an axis."""
        sizes = self._grid.by_element(values)
        resolved = (sizes > _TAIL) | ((errors < _RIPPLE * sizes) & (sizes > _BELOW * depth))
        places = np.arange(resolved.shape[j + 1])
        before, after = (resolved.take(places + n, j + 1, mode="clip") for n in (-1, 1))
        return np.asarray(~(before | resolved | after))

    def _at_ends(self, j: int, values: Real, tops: Real) -> Real:
        """Return the marginal along an axis at its open ends [time, end], where it is no ripple.

        In a marginal the ripples along the other axes cancel.
        """
        line, others = self._grid.lines[j], [k + 1 for k in range(values.ndim - 1) if k != j]
        marginals = (values * self._grid.masses).sum(tuple(others)) / line.masses
        marginals /= np.maximum(np.abs(marginals).max(axis=1, keepdims=True), 1e-300)
        found = np.zeros((len(values), 2))
        for side in (side for side in (0, 1) if line.axis.ends[side] is Open):
            there = np.abs(marginals[:, -side])
            errors = np.abs(marginals[:, line.index[-side]] @ tops[-side].T).max(axis=1)
            found[:, side], self.lastly[j, side] = there * (there > _CLEAR * errors), there[-1]
        return found


def weighted_errors(grid: Grid, density: Real, weight: Integrand) -> list[Real]:
    """Return what each element's error along each axis may add to an integral with that weight."""
    per_face = grid.degree ** (grid.domain.dim - 1)
    weights = per_face * grid.by_element(weight.at(grid.points) * grid.masses)
    found = []
    for j, line in enumerate(grid.lines):
        errors = by_element(_tops(line), density.take(line.index.ravel(), j), j)
        errors = grid.by_element(errors, j, np.arange(2 * line.count).reshape(-1, 2)) * weights
        found.append(np.moveaxis(errors, j, 0).reshape(line.count, -1).sum(axis=1))
    return found


def _parts(span: tuple[float, float], breaks: Sequence[float]) -> Real:
    """Return times from a span's start, between which the diffusivity is taken as monotonic."""
    length, within = span[1] - span[0], [t - span[0] for t in breaks if span[0] < t < span[1]]
    shares = np.append(np.linspace(0, 1, _PARTS + 1), 0.5 ** np.arange(5, 15))
    return np.union1d(length * shares, within[:: len(within) // _MOST_BREAKS + 1])


def _weights(grid: Grid, layout: Layout) -> Real:
    """Return how much each element's error counts.

    A point source, or a corner of a set or of a given density, leaves an error that no element is
    too small for. But what that does farther off falls as the square of the element's size.
    """
    problem, weights = layout.coefficients.problem, np.ones([line.count for line in grid.lines])
    given = any(condition.fields for condition in problem.conditions.values())
    if grid.domain.dim > 1 and (problem.point_sources or given or grid.cut):
        widths = np.broadcast_arrays(*np.ix_(*(x.widths / x.axis.length for x in grid.lines)))
        weights = np.minimum(np.max(widths, axis=0) / _SMALL, 1.0) ** 2
    for j, side in layout.poles:
        weights[face(j, side)] = 0.0
    return weights * grid.cut.alive if grid.cut else weights


def _tops(line: Line) -> Real:
    """Return the rows that give each element's error, from its top Legendre coefficients."""
    return np.asarray(line.analysis[:, -2:] * np.c_[_SHARES])
