"""Marginals, averages and statistics of a density on elements. Each is for one process."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

import numpy as np
from mpi4py import MPI

from parhalf.arrays import Real, along
from parhalf.elements.ends import Poles
from parhalf.elements.lattice import integrated
from parhalf.elements.loads import Integrand, Loads
from parhalf.elements.mesh import Grid, Points, face
from parhalf.elements.sets.cut import volumes_in
from parhalf.outputs.estimated import Estimated
from parhalf.outputs.integrals import Average
from parhalf.outputs.mixing import PowerSpectrum
from parhalf.outputs.request import Request
from parhalf.parallel.block import Block
from parhalf.problem.domain import Kept
from parhalf.problem.ends import Absorbing
from parhalf.problem.sphere import Spherical
from parhalf.spaces import statistics
from parhalf.spaces.space import expect

_GRADED = 4.0 ** -np.arange(2, 9)  # Of an axis: breaks toward an end at which rho ln rho is rough.
_NOISE = 0.1  # Of the tolerance: the length of a circular mean that has no direction.
_DEEP = 1e-2  # A depth from which an output counts as a tail's.
# The relative error of time steps just below the level that they watch, and the power of the
# further fall by which it grows.
_UNWATCHED, _FURTHER = 5e-4, 0.4
_MOST_POINTS = 1 << 24


def outputs_of(
    grid: Grid,
    density: Real,
    pointwise: Real,
    signed: bool,
    time: float,
    request: Request,
    tolerance: float,
    poles: Poles,
    floor: float,
) -> tuple[dict[str, Estimated], dict[str, float]]:
    """Return each output with its scale, and the depths of those that a tail may decide.

    A depth is the density's level, over its peak, where the output has its weight. The errors are
    those of quadrature, and of time steps below the level `floor`, at which they are not watched.
    `pointwise` serves for values at points. With sets, the `density` is its lumped form.
    """
    nodal = pointwise if grid.cut else density
    mass, sizes, depths = (
        grid.integral(density),
        np.abs(nodal) * grid.visible.reshape(grid.shape),
        {},
    )
    found = {"mass": _exact(mass, grid.integral(sizes) if signed or not grid.cut else abs(mass))}
    for j, side in poles:  # A pole's element has no values, so it gets that at its inner edge.
        lines, nodes = np.moveaxis(sizes, j, 0), grid.lines[j].index[-side]
        lines[nodes] = lines[nodes[side - 1]]
    levels = np.maximum(sizes / (sizes.max() or 1.0), 1e-300)
    unsure = np.minimum(_UNWATCHED * (floor / levels) ** _FURTHER, 1.0)
    unsure *= (levels < floor) & (sizes > 0)
    for name, kept in request.marginals.items():
        cells = name in request.cells
        values = marginal(grid, nodal if cells else pointwise, kept, request.points, cells)
        for j, side in poles:
            if j in kept and not cells and density.any():
                values[face(kept.index(j), side)] = math.inf
        found[name] = _exact(values, np.abs(values[np.isfinite(values)]).max(initial=0.0))
        if peak := at_nodes(grid, sizes, kept).max():
            depths[name] = float(found[name].scale / peak)
    for name, average in ((one.name, one) for one in request.of(Average)):
        if average.set and grid.domain.dim < 4:
            volumes, missed = volumes_in(
                average.set, time, grid.domain, grid.lines, grid.mesh.cut_out
            )
            loads = Loads(volumes.reshape(grid.shape), float(volumes.sum()), False, missed)
        else:
            integrand = Integrand(average.weight, time)
            loads = integrand.loads(grid, 1e-3 * tolerance, grid.by_element(levels))
        terms = loads.values * nodal
        # A basis function has both signs, so a jump's loads do too.
        scale = np.abs(terms).sum() if signed or loads.signed else abs(terms.sum())
        unwatched = grid.sums_by_element(terms * unsure)
        error = loads.uncertainty * scale + np.abs(unwatched).sum()
        found[name] = _exact(terms.sum(), scale).worse_by(error)
        # A jump's loads ripple across its element, and would weigh the levels before it too.
        sampled = Integrand(average.weight, time).at(grid.points) * grid.masses * sizes
        telling = 0.3 * scale < np.abs(sampled).sum() < 3 * scale
        depths[name] = depth_of(levels, sampled if telling else terms * (sizes > 0))
    if request.statistics:
        found |= _statistics(grid, density, signed, request.statistics, _NOISE * tolerance)
    if request.of(PowerSpectrum):
        found[PowerSpectrum.name] = _power_spectrum(grid, density)
    if grid.cut and mass and "entropy" in found:
        found["entropy"] = _exact(_entropy_outside_sets(grid, nodal / mass), 1.0)
    moments = {"mean", "covariance"} & found.keys()
    for j, line in enumerate(grid.lines):
        if moments and not line.axis.periodic and density.any():
            masses = np.abs(nodal * (sizes > 0)) * grid.masses
            masses /= masses.sum()
            x = grid.points[j]
            terms = masses * ((x - np.sum(masses * x)) / line.axis.length) ** 2
            depth, faint = depth_of(levels, terms), np.vdot(terms, unsure) / (terms.sum() or 1.0)
            for name in moments:
                depths[name] = min(depths.get(name, 1.0), depth ** (0.5 if name == "mean" else 1))
            if one := found.get("covariance"):
                found["covariance"] = one.worse_by(faint * one.scale)
    return found, {name: depth for name, depth in depths.items() if 0 < depth < _DEEP}


def depth_of(levels: Real, terms: Real) -> float:
    """Return the geometric mean of the levels, weighted by the terms of an integral."""
    weights = np.abs(terms) / (np.abs(terms).max() or 1.0)
    return math.exp(np.vdot(weights, np.log(levels)) / (weights.sum() or 1.0))


def marginal(grid: Grid, density: Real, kept: Kept, points: Sequence[int], cells: bool) -> Real:
    """Return a marginal at the output points, or its means over their cells."""
    if grid.cut:
        return integrated(
            grid, lambda x: [grid.sampled(density, x)], kept, points, cells, grid.degree + 2
        )[0]
    values = at_nodes(grid, density, kept)
    for place, j in enumerate(kept):
        line, axis = grid.lines[j], grid.domain.axes[j]
        x, half = axis.lattice(points[j]), axis.length / axis.cells(points[j]) / 2
        edges = np.append(-half, x + half)
        edges = edges if axis.periodic else edges.clip(0, axis.length)
        values = along(line.means(edges) if cells else line.at(x), values, place)
    return np.ascontiguousarray(values)


def at_nodes(grid: Grid, density: Real, kept: Kept) -> Real:
    """Return a marginal at the nodes of its axes."""
    values, sphere = density, isinstance(grid.domain, Spherical)
    for j, line in reversed([*enumerate(grid.lines)]):
        if j not in kept:
            weights = line.masses / (line.masses.sum() if sphere else 1)
            values = np.tensordot(values, weights, (j, 0))
    return values


def _exact(value: Real | float, scale: Real | float) -> Estimated:
    return Estimated(np.asarray(value), np.zeros(()), np.asarray(scale))


def _statistics(
    grid: Grid, density: Real, signed: bool, names: Collection[str], noise: float
) -> dict[str, Estimated]:
    mass, dim = grid.integral(density), len(grid.domain.directions)
    if not abs(mass) > statistics.MASSLESS * grid.integral(np.abs(density)):
        found = statistics.undefined(names, dim)
        return {name: _exact(found[name], 1.0) for name in names}
    p = density / mass
    on_sphere = isinstance(grid.domain, Spherical)
    mean, covariance = _on_sphere(grid, p) if on_sphere else _moments(grid, p, noise)
    deviations = np.sqrt(np.abs(np.diag(covariance)))
    outputs = {"mean": _exact(mean, deviations)}
    outputs["covariance"] = _exact(covariance, np.outer(deviations, deviations))
    if "entropy" in names:
        outputs["entropy"] = _exact(_entropy(grid, p, signed), 1.0)
    if "mix_norm" in names:
        outputs["mix_norm"] = _exact(norm := _mix_norm(grid, p), norm)
    return {name: outputs[name] for name in names}


def _moments(grid: Grid, p: Real, noise: float) -> tuple[Real, Real]:
    """Along a periodic axis the mean is circular, and offsets from it go the short way round."""
    lines, dim = grid.lines, grid.domain.dim

    def integral(rows: dict[int, Real]) -> float:
        values = p
        for j, line in enumerate(lines):
            values = np.tensordot(rows.get(j, line.masses), values, 1)
        return float(values)

    centres, firsts, covariance = [], [], np.zeros((dim, dim))
    for j, line in enumerate(lines):
        x, weights = line.rule(line.edges[[0, -1]])
        others = (other.masses if k != j else np.ones(line.size) for k, other in enumerate(lines))
        own = (p * math.prod(np.ix_(*others))).sum(tuple(set(range(dim)) - {j}))
        masses = weights * (line.at(x) @ own)
        centre = statistics.Quadrature(line.axis, 1).centre(masses, x, lambda v: v, noise)
        centres.append(centre)
        if line.axis.periodic:
            x, weights = line.rule(centre + line.axis.length * np.array([-0.5, 0.5]))
        firsts.append((weights * (x - centre)) @ line.at(x))
        covariance[j, j] = (weights * (x - centre) ** 2) @ (line.at(x) @ own)
        for i in range(j):
            covariance[i, j] = covariance[j, i] = integral({i: firsts[i], j: firsts[j]})
    return np.add(centres, grid.domain.origins), covariance


def _on_sphere(grid: Grid, p: Real) -> tuple[Real, Real]:
    rules = [line.rule(line.edges[[0, -1]]) for line in grid.lines]
    masses = grid.sampled(p, tuple(x for x, _ in rules)) * np.outer(*(w for _, w in rules))
    vectors = expect(Spherical, grid.domain).vectors(np.ix_(*(x for x, _ in rules))).reshape(3, -1)
    offsets = vectors - np.c_[mean := vectors @ masses.ravel()]
    return mean, (offsets * masses.ravel()) @ offsets.T


def _entropy(grid: Grid, p: Real, signed: bool) -> float:
    rules = []
    for line in grid.lines:
        graded = line.axis.length * _GRADED[: None if grid.domain.dim < 3 else 2]
        breaks = [line.edges[[0, -1]]]
        near_ends = zip(line.axis.ends, (graded, line.axis.length - graded), strict=True)
        breaks += [places for end, places in near_ends if issubclass(end, Absorbing)]
        rules.append(line.rule(np.unique(np.concatenate(breaks))))
    values = grid.sampled(p, tuple(x for x, _ in rules))
    masses = values * math.prod(np.ix_(*(weights for _, weights in rules)))
    if signed:
        return float(statistics.entropy(values, masses, grid.domain.volume)[0])
    # What is negative is then a ripple, whose troughs cancel its crests.
    return -float(np.vdot(masses, np.log(np.abs(values) + 1e-300)))


def _entropy_outside_sets(grid: Grid, p: Real) -> float:
    def integrand(points: Points) -> list[Real]:
        values = grid.sampled(p, points)
        return [-values * np.log(np.abs(values) + 1e-300)]

    total = float(integrated(grid, integrand, (), (), False, 2 * grid.degree + 2)[0])
    return total * (grid.domain.volume if isinstance(grid.domain, Spherical) else 1.0)


def _mix_norm(grid: Grid, p: Real) -> float:
    """Return the mix norm within the box. Its samples rise with the degree, so gaps show theirs."""
    factor = min(4.0, (_MOST_POINTS / grid.size) ** (1 / grid.domain.dim))
    rules = [
        statistics.Quadrature(line.axis, statistics.node_count(line.axis, factor * line.size))
        for line in grid.lines
    ]
    block = Block.on_root(grid.sampled(p, tuple(rule.nodes for rule in rules)), MPI.COMM_SELF)
    return float(statistics.measured(block, rules, [], ["mix_norm"], MPI.COMM_SELF)["mix_norm"])


def _power_spectrum(grid: Grid, density: Real) -> Estimated:
    """Return that in a periodic box. Its samples rise with the degree, so gaps show their error."""
    lengths, count = grid.domain.lengths, PowerSpectrum.shells
    finest = [2 * grid.degree * line.axis.length / line.widths.min() for line in grid.lines]
    factor = min(1.0, (_MOST_POINTS * grid.degree / 16 / math.prod(finest)) ** (1 / len(finest)))
    sizes = [math.ceil(factor * size) for size in finest]
    points = tuple(np.arange(n) * length / n for n, length in zip(sizes, lengths, strict=True))
    squares = np.abs(np.fft.fftn(grid.sampled(density, points), norm="forward")) ** 2
    waves = (np.fft.fftfreq(n, x / n / max(lengths)) for n, x in zip(sizes, lengths, strict=True))
    shells = np.floor(np.sqrt(sum(k**2 for k in np.ix_(*waves))) + 0.5).astype(int)
    spectrum = np.bincount(shells.ravel(), squares.ravel(), count)[:count].astype(float)
    # A uniform density has only the variance of its round-off.
    floor, spectrum[0] = 1e-16 * spectrum[0], 0.0
    return _exact(spectrum, max(spectrum.max(), floor))
