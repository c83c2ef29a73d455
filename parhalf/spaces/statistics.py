"""The mean, covariance, entropy and mix norm of a density on a box. Everything is collective.

The mean comes from the marginal of each axis, and is exact. The others are quadratures on a grid
of bounded size, and a coarser grid tells what that may cost them.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from parhalf.arrays import Coefficients, Real
from parhalf.parallel.block import Block
from parhalf.problem.domain import Axis, Domain
from parhalf.problem.ends import Open, Wall
from parhalf.spaces.bases import MOST_GAUSS, basis, eigenbasis, smooth_count
from parhalf.spaces.footprint import statistics_points
from parhalf.spaces.space import Signs, Space

Values = dict[str, Any]  # By the name of the dataset.
# A marginal, at the nodes of bases with the given counts.
Sampler = Callable[[Coefficients, Signs, Sequence[int], Sequence[int]], Block]
MASSLESS = 1e-9  # A mass, or a mean on a circle, that is nothing against the integral of |rho|.
_SETTLED = 1e-11
_SPARE = 1 << 17  # Points worth spending until two grids agree.
_FEW_GAUSS = 400  # Nodes between walls whose eigenvectors are cheap.
_COARSER = 0.8


@dataclass(frozen=True)
class Quadrature:
    """A quadrature along one axis: the nodes of its basis, or else the centres of `cells`."""

    axis: Axis
    count: int
    cells: bool = False

    @property
    def nodes(self) -> Real:
        return self._basis.nodes

    @property
    def weights(self) -> Real:
        return self._basis.roots**2

    def centre(
        self, masses: Real, places: Real, total: Callable[[Any], Any], noise: float = 0.0
    ) -> float:
        """The mean of masses at some places, which sum to 1 once the ranks are totalled.

        On a circle it has no direction if its length is within the `noise`.
        """
        length = self.axis.length
        if not self.axis.periodic:
            return float(total(masses @ places))
        wave = total(masses @ np.exp(2j * np.pi / length * places))
        if abs(wave) <= noise + MASSLESS * total(np.abs(masses).sum()):
            return length / 2
        turns = float(np.angle(wave)) / (2 * np.pi)
        return length * (0.0 if abs(turns) < 1e-13 else turns % 1)

    def offsets(self, centre: float, power: int) -> Real:
        """A power of the offset from a centre, as far as the nodes can tell it."""
        if not self.axis.periodic:
            return (self.nodes - centre) ** power
        # The wrapped offset has a jump, so take its Fourier series.
        k = np.arange(1, (self.count + 1) // 2)
        kappa = 2 * np.pi / self.axis.length * k
        series = (-1.0) ** k * (1j / kappa if power == 1 else 2 / kappa**2)
        mean = (power - 1) * self.axis.length**2 / 12
        shifted = series * np.exp(1j * kappa * (self.nodes[0] - centre))
        return np.fft.irfft(np.append(mean, shifted), self.count, norm="forward")

    def waves(self) -> tuple[Real, Callable[..., Real]]:
        """The eigenvalues of -d^2/dx^2 with no flux at the ends, and the map to its eigenbasis."""
        if self._basis.axis.boundary is not Open:
            return eigenbasis(self._basis)[:2]
        from scipy.fft import dct

        kappa = np.linspace(0, np.pi * self.count / self.axis.length, self.count, endpoint=False)
        return kappa**2, functools.partial(dct, norm="ortho")

    @property
    def _basis(self) -> Any:
        walled = self.cells and not self.axis.periodic
        return basis(replace(self.axis, ends=(Open, Open)) if walled else self.axis, self.count)


def of_field(
    space: Space,
    fields: Coefficients,
    signs: Signs,
    domain: Domain,
    names: Collection[str],
    at_nodes: Sampler,
) -> Values:
    """The statistics of a density in a space. Twice the space's modes resolve it."""
    modes, comm, sample = space.modes, space.comm, functools.partial(at_nodes, fields, signs)
    size = magnitude(space, fields, signs)
    exact, centres = [node_count(a, 2 * n) for a, n in zip(domain.axes, modes, strict=True)], []
    for j, axis in enumerate(domain.axes):
        line = Quadrature(axis, exact[j])
        masses = sample([j], exact).gathered(comm) * line.weights
        if abs(mass := masses.sum()) <= MASSLESS * size:
            return undefined(names, domain.dim)
        centres.append(line.centre(masses / mass, line.nodes, lambda local: local))
    found: Values = {"mean": np.add(centres, domain.origins)} if "mean" in names else {}
    if not (rest := set(names) - {"mean"}):
        return found

    def on(counts: Sequence[int]) -> Values:
        lines = [*map(Quadrature, domain.axes, counts)]
        return measured(sample(range(domain.dim), counts), lines, centres, rest, comm)

    def scaled(factor: float) -> list[int]:
        return [node_count(a, factor * n) for a, n in zip(domain.axes, modes, strict=True)]

    affordable = statistics_points(modes, space.stored) / math.prod(modes)
    factor = min(affordable ** (1 / domain.dim), 2.5)
    coarse = on(scaled(_COARSER * factor))
    while True:
        fine = on(counts := scaled(factor))
        gaps = compared(fine, coarse)
        unsettled = gaps.get("aliasing_entropy", 0.0) > _SETTLED
        walled = any(counts[j] > _FEW_GAUSS for j in domain.having(Wall))
        if walled or not unsettled or math.prod(counts) * 1.5**domain.dim > _SPARE:
            return found | {name: fine[name] for name in rest} | gaps
        coarse, factor = fine, 1.5 * factor


def of_particles(
    domain: Domain, positions: Real, weights: Real, names: Collection[str], comm: MPI.Intracomm
) -> Values:
    """The statistics of particles: the sample's own moments, and the rest from a histogram."""
    mass, size, count = comm.allreduce(np.array([weights.sum(), abs(weights).sum(), len(weights)]))
    if abs(mass) <= MASSLESS * size:
        return undefined(names, domain.dim)
    masses, offsets, centres = weights / mass, positions.copy(), []
    for axis, x in zip(domain.axes, offsets, strict=True):
        noise = 4 * math.sqrt(comm.allreduce(masses @ masses))  # Standard errors.
        centres.append(Quadrature(axis, 1).centre(masses, x, comm.allreduce, noise))
        x -= centres[-1]
        if axis.periodic:
            x -= axis.length * np.round(x / axis.length)
    found = {"mean": np.add(centres, domain.origins), "aliasing_covariance": 0.0}
    found["covariance"] = comm.allreduce((offsets * masses) @ offsets.T)

    def on(bins: int) -> Values:
        lines = [Quadrature(axis, bins, cells=True) for axis in domain.axes]
        cells = np.c_[list(domain.lengths)] / bins
        places = np.floor(positions / cells + 0.5 * np.c_[[a.periodic for a in domain.axes]])
        inside = np.ones(len(masses), bool)
        for j in domain.having(Open):
            inside &= (places[j] >= 0) & (places[j] < bins)
        ends: Any = ["wrap" if axis.periodic else "clip" for axis in domain.axes]
        index = np.ravel_multi_index(tuple(places.astype(int)), [bins] * domain.dim, ends)
        counts = comm.allreduce(np.bincount(index, masses * inside, bins**domain.dim))
        block = Block.on_root(counts.reshape([bins] * domain.dim) / cells.prod(), comm)
        return measured(block, lines, centres, {"entropy", "mix_norm"}, comm)

    if {"entropy", "mix_norm"} & set(names):
        # This many bins balance their width against their noise.
        bins = max(int(min(2 * count ** (1 / (domain.dim + 2)), _SPARE ** (1 / domain.dim))), 3) | 1
        found |= (fine := on(bins)) | compared(fine, on(int(0.6 * bins) | 1))
    return wanted(found, names)


def magnitude(space: Space, fields: Coefficients, signs: Signs) -> float:
    """The integral of |rho|, or more."""
    if signs:
        return sum(space.inner(field, field) for field in fields)
    return math.sqrt(space.volume) * space.norm(fields[0])


def wanted(found: Values, names: Collection[str]) -> Values:
    return {key: value for key, value in found.items() if key.removeprefix("aliasing_") in names}


def undefined(names: Collection[str], dim: int) -> Values:
    """The statistics of a density with no mass, which are all NaN."""
    found = {"mean": np.full(dim, np.nan), "covariance": np.full((dim, dim), np.nan)}
    found |= dict.fromkeys(("entropy", "mix_norm"), np.array(np.nan))
    return wanted(found | {f"aliasing_{n}": np.nan for n in found if n != "mean"}, names)


def compared(fine: Values, coarse: Values) -> Values:
    """How far the values from one grid may be off. A negative part has no entropy, and counts."""
    gaps = {name: float(np.abs(fine[name] - coarse[name]).max()) for name in fine}
    if "entropy" in gaps:
        gaps["entropy"] += fine["negative"]
    return {f"aliasing_{name}": gap for name, gap in gaps.items() if name != "negative"}


def entropy(p: Real, masses: Real, volume: float) -> Real:
    """A rank's part of -int p ln p where p is positive, and of what the rest would change."""
    logarithms = np.log(np.abs(p), out=np.zeros_like(p), where=p != 0)
    negative = p < 0
    uncertainty = -masses[negative] @ (1 + np.abs(logarithms[negative] + math.log(volume)))
    return np.array([-np.vdot(np.maximum(masses, 0.0), logarithms), uncertainty])


def node_count(axis: Axis, least: float) -> int:
    """Nodes from `least` up. Where they are even, an odd number that transforms are quick at."""
    count = max(math.ceil(least - 1e-9), 3)
    return min(count + 2, MOST_GAUSS + 2) if axis.boundary is Wall else smooth_count(count)


def measured(
    density: Block,
    lines: Sequence[Quadrature],
    centres: Sequence[float],
    names: Collection[str],
    comm: MPI.Intracomm,
) -> Values:
    dim, own, found = len(lines), density.box.slices(), Values()
    volume = math.prod(line.axis.length for line in lines)
    weights = math.prod(np.ix_(*(line.weights[s] for line, s in zip(lines, own, strict=True))))
    masses = density.data * weights
    mass = comm.allreduce(float(masses.sum())) or 1.0
    masses /= mass
    if "covariance" in names:
        moments = np.zeros((dim, dim))
        for i, j in zip(*np.triu_indices(dim), strict=True):
            plane = masses.sum(tuple(set(range(dim)) - {i, j}))
            first, second = (lines[k].offsets(centres[k], 1 + (i == j))[own[k]] for k in (i, j))
            moments[i, j] = moments[j, i] = first @ (plane if i == j else plane @ second)
        found["covariance"] = comm.allreduce(moments)
    if "entropy" in names:
        parts = entropy(density.data / mass, masses, volume)
        found["entropy"], found["negative"] = comm.allreduce(parts)
    if "mix_norm" in names:
        masses /= np.sqrt(weights)
        block, spectra = replace(density, data=masses), []
        for j, line in enumerate(lines):
            eigenvalues, analysis = line.waves()
            block = block.mapped(j, line.count, functools.partial(analysis, axis=j), comm)
            spectra.append(eigenvalues)
        rates = sum(np.ix_(*(e[s] for e, s in zip(spectra, block.box.slices(), strict=True))))
        energies = np.divide(block.data**2, rates, out=np.zeros(block.box.shape), where=rates > 0)
        found["mix_norm"] = math.sqrt(comm.allreduce(float(energies.sum())))
    return found
