"""The generator as a sparse matrix, for studying the scheme."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from parhalf.errors import InputError
from parhalf.parallel.index_box import IndexBox
from parhalf.sampling.envelope import NOISE
from parhalf.spaces.fourier.velocity import FourierVelocity

_MOST_ENTRIES = 1 << 28


def generator_matrix(
    velocity: FourierVelocity, cutoff: Sequence[int], theta: float, time: float
) -> sparse.csr_array:
    """L_N on all modes from -K to K, in C order, whole on every rank. Collective."""
    series = velocity.at(time, cutoff)
    reach = IndexBox.spectrum(velocity.reach(cutoff))
    modes = np.indices(reach.shape).reshape(len(cutoff), -1).T + reach.start
    amplitudes = np.stack([one.pick(modes) for one in series], axis=1)
    present = np.any(np.abs(amplitudes) > [NOISE * c.size for c in velocity.components], axis=1)
    whole, kappa = IndexBox.spectrum(cutoff), 2 * np.pi / np.array(velocity.lengths)
    if int(present.sum()) * whole.size > _MOST_ENTRIES:
        raise InputError(f"the matrix would have over {_MOST_ENTRIES} entries. Use fewer modes.")

    index = np.arange(whole.size).reshape(whole.shape)
    entries, rows, columns = [np.zeros(0, complex)], [index.ravel()[:0]], [index.ravel()[:0]]
    for m, slopes in zip(modes[present], 1j * amplitudes[present] * kappa, strict=True):
        targets = whole & IndexBox.of_shape(whole.shape, (whole.start + m).tolist())
        sources = IndexBox.of_shape(targets.shape, (targets.start - m).tolist())
        parts = zip(slopes, targets.indices(), m, strict=True)
        entries.append(np.ravel(sum(slope * (k - theta * m_j) for slope, k, m_j in parts)))
        rows.append(index[targets.slices(whole)].ravel())
        columns.append(index[sources.slices(whole)].ravel())
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(entries), places), shape=(whole.size, whole.size))
