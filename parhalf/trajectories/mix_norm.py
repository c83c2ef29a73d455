"""The mix norm, from histograms of points that are carried forward. They are not kept.

A histogram's noise adds to its norm. The product of two independent ones has no such bias, so the
bins can be far finer than their counts would otherwise allow.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parhalf.arrays import Real
from parhalf.outputs.estimated import Estimated
from parhalf.parallel.team import Team
from parhalf.problem.domain import Domain
from parhalf.problem.sphere import SphereDomain
from parhalf.trajectories.engine import Effort
from parhalf.trajectories.forward import BLOCK, Forward
from parhalf.trajectories.sobol import GROUPS

_PARTS = 4  # Independent histograms.
_STANDARD_ERRORS = 4.0  # So few parts give only a rough one.
_MOST_CELLS = 1 << 20
_MASSLESS = 1e-9


def mix_norm(
    forward: Forward, time: float, accuracy: float, effort: Effort, most: int, team: Team
) -> Estimated:
    """Return the mix norm from four times the points at a time, up to `most`. Collective."""
    domain, blocks = forward.engine.domain, 2
    while True:
        count = blocks * BLOCK * GROUPS
        wanted = int(4 * count ** (1 / (domain.dim + 2))) * (4 if domain.dim == 1 else 1)
        bins = max(min(wanted, int((_MOST_CELLS / 2) ** (1 / domain.dim))), 4)
        masses, totals = _histograms(forward, time, effort, blocks, bins, team)
        if abs(totals[0].sum()) <= _MASSLESS * totals[1].sum():
            return Estimated(*np.full(3, math.nan))
        value, noise, cut = _norm(domain, masses / totals[0].reshape(-1, *[1] * domain.dim))
        # More points would not help.
        settled = bins < wanted and cut > max(noise, accuracy * value)
        if noise + cut <= 0.7 * accuracy * value or settled or 4 * count > most:
            return Estimated(np.array(value), np.array(noise + cut), np.array(value))
        blocks *= 4


def _histograms(
    forward: Forward, time: float, effort: Effort, blocks: int, bins: int, team: Team
) -> tuple[Real, Real]:
    """Return the mass in each [part, bins...], and each part's whole mass and absolute mass."""
    domain, key = forward.engine.domain, ("mix norm", time, effort, blocks)
    shape = (2 * bins, bins) if isinstance(domain, SphereDomain) else (bins,) * domain.dim
    masses, totals = np.zeros((_PARTS, *shape)), np.zeros((2, _PARTS))
    done, earlier, earlier_totals = team.recall(*key) or (None, 0.0, 0.0)

    def add(block: int) -> None:
        cloud = forward.cloud(block, BLOCK, time, effort)
        present = cloud.present
        parts, weights = cloud.draw.groups[present] % _PARTS, cloud.weights[present]
        totals[...] += [np.bincount(parts, each, _PARTS) for each in (weights, np.abs(weights))]
        shares = (
            np.array(domain.inside(cloud.bundle.points[:, present])) / np.c_[list(domain.lengths)]
        )
        inside = ((shares >= 0) & (shares <= 1)).all(axis=0)
        cells = np.floor(shares[:, inside] * np.c_[list(shape)]).astype(int)
        index = np.ravel_multi_index((parts[inside], *cells), masses.shape, "clip")
        np.add.at(masses.reshape(-1), index, weights[inside])

    def keep(finished: Real) -> None:
        team.note((finished, earlier + team.sum(masses), earlier_totals + team.sum(totals)), *key)

    team.share(range(blocks), add, done, keep)
    return earlier + team.sum(masses), earlier_totals + team.sum(totals)


def _norm(domain: Domain, masses: Real) -> tuple[float, float, float]:
    """Return the norm, its sampling error, and what the waves that are too fine may add."""
    spectra, fine = (_on_sphere if isinstance(domain, SphereDomain) else _in_box)(domain, masses)
    size = np.abs(spectra).max() or 1.0
    spectra = spectra.reshape(_PARTS, -1) / size
    products, upper = ((each @ each.conj().T).real for each in (spectra, spectra[:, fine.ravel()]))
    apart = ~np.eye(_PARTS, dtype=bool)
    square, pairs = products[apart].mean(), products[apart].reshape(_PARTS, -1)
    # Each part's own share shows the linear term of the error, and the pairs' spread the rest.
    spread = math.hypot(2 * pairs.mean(axis=1).std(ddof=1) / math.sqrt(_PARTS), pairs.std() / 2)
    value = math.sqrt(max(square, 0.0))
    noise = math.sqrt(value**2 + _STANDARD_ERRORS * spread) - value
    cut = math.sqrt(value**2 + abs(upper[apart].mean())) - value
    return size * value, size * noise, size * cut


def _in_box(domain: Domain, masses: Real) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """Return each part's waves over their wavenumbers, and which lie in the upper half of those."""
    from scipy import fft

    spectra, wavenumbers, shares = masses, [], []
    for j, axis in enumerate(domain.axes, 1):
        count = masses.shape[j]
        transform = fft.fft if axis.periodic else fft.dct
        spectra = transform(spectra, axis=j, norm="ortho")
        shares.append(2 * np.abs(fft.fftfreq(count)) if axis.periodic else np.arange(count) / count)
        wavenumbers.append(np.pi * count / axis.length * shares[-1])
    sizes = np.sqrt(sum(k**2 for k in np.ix_(*wavenumbers)))
    sizes.flat[0] = math.inf
    blurs = math.prod(np.ix_(*(np.sinc(share / 2) for share in shares)))  # Of a bin's width.
    spectra /= sizes * blurs * math.sqrt(domain.volume / masses[0].size)
    return spectra, functools.reduce(np.maximum, np.ix_(*shares)) > 0.5


def _on_sphere(domain: Domain, masses: Real) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """Return each part's spherical harmonics, and which lie in the upper half of the degrees."""
    from parhalf.spaces.sphere.rings import harmonics_of_bins

    spectra, degrees = harmonics_of_bins(masses.swapaxes(1, 2)[:, ::-1])
    count = masses.shape[2]
    blurs = np.sinc(np.sqrt(degrees * (degrees + 1)) / (2 * count))
    return spectra / blurs, degrees > count / 2
