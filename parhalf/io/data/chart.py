"""A curved grid as functions on a region: the index at each place, and where the grid points.

The samples stay on their own grid. Only this map is fitted, once for all snapshots.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline, NdBSpline
from scipy.linalg import solveh_banded

from parhalf.arrays import IntArray, Real
from parhalf.problem.domain import Axis, Domain
from parhalf.problem.ends import Wall
from parhalf.problem.fields import Gridded, Rim, SampleSource
from parhalf.problem.sphere import Spherical, unit_vectors

_DEGREE = 5
_CELLS = (8, 16, 32, 64, 128)  # Of the map along each axis, until it is close enough.
_CLOSE, _USABLE = 1e-3, 0.1  # Errors of an index.
_SHIFTED = 0.01  # The most by which the indices of staggered grids differ from a constant shift.
_ORTHOGONAL = 1e-3  # Radians.
_STIFFNESS = 1e-7  # On third differences. It carries the map on where the grid has no points.
_MARGIN = 6  # Samples beyond a region.
_CHECKED = 1 << 17  # The most points at which the map is checked.
_NEAREST_TO_A_POLE = 89.99
_SMALLER = "Give a smaller domain.region, clear of any seam of the grid."
_INSET = 2 * _SHIFTED  # Of a cell: how far inside the edge its points lie.


class UnusableError(Exception):
    """A grid that cannot be charted. The arguments are a cause and a remedy."""


def usable(lon: Real, lat: Real) -> Real:
    """Return the latitudes, with NaN for the points that a model has filled with one number."""
    filled = np.zeros(lon.shape, bool)
    for j in (0, 1):
        same = (np.diff(lon, axis=j) == 0) & (np.diff(lat, axis=j) == 0)
        filled |= np.insert(same, 0, False, j) | np.insert(same, same.shape[j], False, j)
    lat = np.where(filled | np.isnan(lon) | (np.abs(lat) > 90), np.nan, lat)
    if np.isfinite(lat).sum() < 9:
        raise UnusableError(
            "its longitudes and latitudes are unusable: nearly all are equal, or missing",
            "Store those of this component's own points.",
        )
    return lat


def enclosure(lon: Real, lat: Real) -> list[list[float]]:
    """Return the ends, in degrees, of a region that holds a grid."""
    lat = usable(lon, lat)
    around = np.sort(lon[np.isfinite(lat)] % 360)
    gaps = np.diff(around, append=around[0] + 360)
    west, width = around[(gaps.argmax() + 1) % len(around)], 360 - gaps.max()
    if np.nanmax(lon) > 180:
        west += 360 * round((np.nanmin(lon) - west) / 360)
    elif west > 180:
        west -= 360
    ends = [float(np.nanmin(lat)), float(np.nanmax(lat))]
    edge = np.concatenate([lon[0], lon[:, -1], lon[-1, ::-1], lon[::-1, 0]])
    turns = np.nansum((np.diff(edge) + 180) % 360 - 180) / 360
    if abs(turns) > 0.5:  # Its edge goes round a pole.
        ends = [ends[0], 90] if sum(ends) > 0 else [-90, ends[1]]
    if abs(turns) > 0.5 or width > 355:
        west, width = -180.0, 360.0
    ends = np.clip(ends, -_NEAREST_TO_A_POLE, _NEAREST_TO_A_POLE).tolist()
    pairs = ([west, west + width], ends)
    return [[math.floor(1e4 * low) / 1e4, math.ceil(1e4 * high) / 1e4] for low, high in pairs]


class CurvedChart:
    """See `Chart`. Longitudes and latitudes are [x, y], in degrees.

    `window` has the indices along each dimension that the region needs. `handedness` is 1 if the
    grid's y lies to the left of its x, and else -1.
    """

    def __init__(self, region: Spherical, lon: Real, lat: Real, epsilon: float) -> None:
        self._region, lat = region, usable(lon, lat)
        points = np.radians([region.longitude(lon), lat]) - np.reshape(region.origins, (2, 1, 1))
        sizes = _cell_sizes(lon, lat)
        with np.errstate(invalid="ignore"):
            room = 3 * np.array([sizes / np.cos(np.radians(lat)).clip(1e-3), sizes])
            beyond = np.maximum(-points, points - np.reshape(region.lengths, (2, 1, 1)))
            near = np.nonzero((beyond < room).all(axis=0))
        if len(near[0]) < 9:
            raise UnusableError(
                "its grid does not meet the region", "Change or drop domain.region."
            )
        self.window = [
            np.arange(max(n.min() - _MARGIN, 0), min(n.max() + _MARGIN + 1, count))
            for n, count in zip(near, lon.shape, strict=True)
        ]
        self.domain = _walled("ij", [len(w) - 1.0 for w in self.window])
        self._points = points[:, *np.ix_(*self.window)]
        _require_unfolded(lon, lat, near)
        known, indices = points[:, *near], np.array(near) - np.c_[[w[0] for w in self.window]]
        if region.axes[0].periodic:  # The map goes on across the seam.
            turn = 2 * np.pi * np.c_[[1.0, 0.0]]
            known, indices = np.hstack([known - turn, known, known + turn]), np.tile(indices, 3)
            kept = np.abs(known[0] - np.pi) < 1.2 * np.pi
            known, indices = known[:, kept], indices[:, kept]
        rounding = epsilon * np.radians(np.nanmax(np.abs([lon, lat]))) / np.median(sizes[near])
        self._fit(known, indices, max(_CLOSE, 2 * rounding))
        self._lines = [np.linspace(t[_DEGREE], t[-_DEGREE - 1], 4 * len(t)) for t in self._map.t]
        self._lattice = np.stack(np.meshgrid(*self._lines, indexing="ij"), axis=-1)
        first, second = np.moveaxis(self._map(self._lattice), -1, 0)
        self.indices = self._table(first), self._table(second)
        self.shifts: tuple[float, ...] = (0.0, 0.0)
        self._known = known.T[:: known.shape[1] // 2000 + 1]
        slopes = self._slopes(self._known)
        self.handedness = float(np.sign(np.median(np.linalg.det(slopes))))

    def heading_at(self, along: int, places: Real) -> Real:
        """Return the unit vector [east or north, ...] along a dimension, at offsets [..., axis]."""
        slopes = self._slopes(places)[..., 1 - along, :]
        east = slopes[..., 1] * np.sin(places[..., 1] + self._region.south)
        vector = np.array([east, -slopes[..., 0]]) * self.handedness * (1 - 2 * along)
        return vector / np.maximum(np.hypot(*vector), 1e-300)

    def follow(self, other: CurvedChart) -> None:
        """Share another's indices if the two grids are staggered, which spares their evaluation."""
        theirs = other._map(self._known)
        common = ((theirs >= 0) & (theirs <= other.domain.lengths)).all(axis=1)
        shifts = (self._map(self._known) - theirs)[common]
        if common.mean() > 0.8 and np.ptp(shifts, axis=0).max() < _SHIFTED:
            self.indices, self.shifts = other.indices, tuple(shifts.mean(axis=0).tolist())

    @functools.cached_property
    def headings(self) -> list[list[tuple[Gridded, float]]]:
        """Each dimension's unit vector as fields with a factor, by [dimension, east or north]."""
        east, north = map(self._table, self.heading_at(0, self._lattice))
        skew = np.sum(self.heading_at(0, self._known) * self.heading_at(1, self._known), axis=0)
        if np.abs(skew).max() < _ORTHOGONAL:
            second = [(north, -self.handedness), (east, self.handedness)]
        else:
            second = [(self._table(part), 1.0) for part in self.heading_at(1, self._lattice)]
        return [[(east, 1.0), (north, 1.0)], second]

    @functools.cached_property
    def ends(self) -> IntArray:
        """See `Chart`."""
        found = np.zeros((2, 2), int)
        for along, side in np.ndindex(2, 2):
            edge = self._points.take(-side, along + 1).T
            edge = edge[np.isfinite(edge).all(axis=1)]
            outward = (2 * side - 1) * self.heading_at(along, edge).sum(axis=1)
            axis = int(np.abs(outward).argmax())
            found[along, side] = 2 * axis + (outward[axis] > 0)
        return found

    @functools.cached_property
    def covers(self) -> bool:
        """See `Chart`."""
        lines = [np.linspace(0, length, 257) for length in self._region.lengths]
        indices = self._map(np.stack(np.meshgrid(*lines), axis=-1))
        return bool(np.all((indices >= 0) & (indices <= self.domain.lengths)))

    @functools.cached_property
    def rim(self) -> Rim:
        """See `Chart`."""
        parts = []
        for along, side in np.ndindex(2, 2):
            length = self.domain.lengths[1 - along]
            count = int(np.clip(8 * length, 512, 8192))
            wanted = np.full((count, 2), abs(side * self.domain.lengths[along] - _INSET))
            wanted[:, 1 - along] = (np.arange(count) + 0.5) * length / count
            places = self._points[:, *np.rint(wanted.T).astype(int)].T
            inside = self._in_region(places, 0.1)
            places, wanted = places[inside], wanted[inside]
            for _ in range(6):  # Newton's method, from the nearest sample.
                misses = (self._map(places) - wanted)[..., None]
                places = places - np.linalg.solve(self._slopes(places), misses)[..., 0]
            found = np.abs(self._map(places) - wanted).max(axis=1) < _INSET / 2
            places = places[found & self._in_region(places, 0.0)]
            slopes = self._slopes(places)
            normals = (2 * side - 1) * slopes[:, along].T / np.abs(np.linalg.det(slopes))
            ends = np.full(len(places), self.ends[along, side])
            parts.append((places.T, normals * length / count, ends))
        return Rim(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))

    def _in_region(self, places: Real, room: float) -> Real:
        return np.asarray((np.abs(places / self._region.lengths - 0.5) <= 0.5 + room).all(axis=1))

    def _fit(self, points: Real, indices: IntArray, goal: float) -> None:
        """Set the map that takes those points (axis, point) to their indices."""
        low = np.minimum(points.min(axis=1), 0.0)
        high = np.maximum(points.max(axis=1), self._region.lengths)
        order = np.random.default_rng(0).permutation(points.shape[1])
        # The grid's edge comes first, since the map must hold up to it.
        on_edge = ((indices == 0) | (indices == np.c_[list(self.domain.lengths)])).any(axis=0)
        order, error = order[np.argsort(~on_edge[order], kind="stable")], math.inf
        checked = order[: on_edge.sum() + _CHECKED]
        for cells in _CELLS:
            fitted = order[: on_edge.sum() + 12 * cells**2]
            fit = _penalised_spline(points[:, fitted], indices[:, fitted], low, high, cells)
            before, error = error, np.abs(fit(points[:, checked].T) - indices[:, checked].T).max()
            if error > before / 1.5 and before <= _USABLE:  # The rest is the coordinates' noise.
                return
            self._map = fit
            if error <= goal:
                return
        if error > _USABLE:
            raise UnusableError(
                "its grid meets itself, or is too irregular in the region, where no smooth "
                f"map comes within {error:.2g} cells of its points",
                _SMALLER,
            )

    def _slopes(self, places: Real) -> Real:
        """Return the slopes of the indices as [..., index, axis]."""
        return np.stack([self._map(places, nu=nu) for nu in ((1, 0), (0, 1))], axis=-1)

    def _table(self, values: Real) -> Gridded:
        domain = _walled(self._region.names, self._region.lengths)
        return Gridded(_Table(domain, self._lines, values))


def _walled(names: Sequence[str], lengths: Sequence[float]) -> Domain:
    pairs = zip(names, lengths, strict=True)
    return Domain(tuple(Axis(name, length, 0.0, (Wall, Wall)) for name, length in pairs))


def _require_unfolded(lon: Real, lat: Real, near: tuple[IntArray, ...]) -> None:
    """Refuse cells at those points that are turned inside out, as across a seam."""
    corners = unit_vectors(np.radians(lon), np.radians(lat + 90))
    i, j = (np.minimum(n, count - 2) for n, count in zip(near, lon.shape, strict=True))
    first = corners[:, i, j].T
    areas = np.sum(
        np.cross(corners[:, i + 1, j].T - first, corners[:, i, j + 1].T - first) * first, 1
    )
    if (areas > 0).any() and (areas < 0).any():
        raise UnusableError("its grid folds back on itself in the region", _SMALLER)


def _cell_sizes(lon: Real, lat: Real) -> Real:
    """Return the angle from each point to the farther of its next two."""
    vectors = unit_vectors(np.radians(lon), np.radians(lat + 90))
    steps = (np.linalg.norm(np.gradient(vectors, axis=j), axis=0) for j in (1, 2))
    sizes = np.fmax(*steps)
    return np.where(np.isnan(sizes), np.nanmedian(sizes), sizes)


def _penalised_spline(
    points: Real, values: IntArray, low: Real, high: Real, cells: int
) -> NdBSpline:
    """Return the least-squares spline on a box, which is smoothest where it has no points."""
    knots = [
        first + (last - first) * np.arange(-_DEGREE, cells + _DEGREE + 1) / cells
        for first, last in zip(low, high, strict=True)
    ]
    count, order = cells + _DEGREE, _DEGREE + 1
    rows, columns = (
        BSpline.design_matrix(x, t, _DEGREE, extrapolate=True)
        for x, t in zip(points, knots, strict=True)
    )
    weights = rows.data.reshape(-1, order, 1) * columns.data.reshape(-1, 1, order)
    places = rows.indices.reshape(-1, order, 1) * count + columns.indices.reshape(-1, 1, order)
    starts = np.arange(points.shape[1] + 1) * order**2
    design = sparse.csr_array(
        (weights.ravel(), places.ravel(), starts), (len(starts) - 1, count**2)
    )
    differences = [sparse.csr_array(np.diff(np.eye(count), n, axis=0)) for n in range(4)]
    normal = design.T @ design
    for n in range(4):
        third = sparse.kron(differences[n], differences[3 - n])
        normal = normal + _STIFFNESS * math.comb(3, n) * (third.T @ third)
    lower = sparse.tril(normal).tocoo()
    bands = np.zeros((_DEGREE * (count + 1) + 1, count**2), order="F")
    bands[lower.row - lower.col, lower.col] = lower.data
    solution = solveh_banded(
        bands, design.T @ values.T.astype(float), overwrite_ab=True, lower=True
    )
    return NdBSpline(tuple(knots), solution.reshape(count, count, -1), _DEGREE)


class _Table:
    """A steady field in memory. It is both a `SampleSource` and its `SampleGrid`."""

    key, dim, epsilon, quantum = "the grid's map", 2, 0.0, 0.0
    times: Real | None = None
    direction = chart = None
    terms = wind = ()
    has_land = False

    def __init__(self, domain: Domain, offsets: list[Real], values: Real) -> None:
        self.domain, self.offsets, self._values, self.grid = domain, offsets, values, self
        self.points: tuple[int, ...] = values.shape

    def read(self, snapshot: int, block: Sequence[slice]) -> Real:
        return self._values[tuple(block)].copy()

    def original(self, snapshot: int) -> int:
        return 0

    def bracket(self, time: float) -> tuple[int, float]:
        return 0, 0.0

    def in_use(self, start: float, end: float) -> range:
        return range(1)

    def sea_among(self, sources: Sequence[SampleSource]) -> None:
        return None
