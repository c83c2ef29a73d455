"""A model of the ABC stencil's traffic and memory on more ranks than can be launched here.

It lays the real arrays out for each rank of an imagined mesh, and counts.
"""

import itertools

import numpy as np

from parhalf.parallel.index_box import IndexBox
from parhalf.parallel.mesh import choose_mesh
from parhalf.parallel.network import Network
from parhalf.spaces.fourier import cost
from parhalf.spaces.fourier.stencil.layout import Layout
from parhalf.spaces.fourier.stencil.shares import Shares
from parhalf.spaces.fourier.stencil.support import Support


class TakingTurns:
    """A communicator for ranks that are laid out one by one. It reduces over those so far."""

    rank, reduced = 0, 0

    def allreduce(self, own, op):
        self.reduced = op(self.reduced, own)
        return self.reduced


def model(modes, ranks, network=None):
    """For the busiest rank: messages and bytes sent for one sweep, bytes of arrays, and the
    modes in a sweep, with those of the halo."""
    cutoff = (modes // 2,) * 3
    whole, mesh = IndexBox.half_spectrum(cutoff), choose_mesh(cutoff, ranks)
    cuts = [np.array_split(np.arange(whole.start[j], whole.stop[j]), mesh[j - 1]) for j in (1, 2)]
    boxes = [IndexBox((b[0], a[0]), (b[-1] + 1, a[-1] + 1)) for a, b in itertools.product(*cuts)]
    support, comm, counts = Support.full(cutoff), TakingTurns(), []

    def layout_of(rank):
        comm.rank = rank
        return Layout(Shares(support, boxes, comm), np.eye(3, dtype=int), network=network)

    # Corners, edges and the inside of the mesh.
    places = itertools.product(*({0, 1 % n, n // 2, n - 1} for n in mesh))
    sample = [int(np.ravel_multi_index(place, mesh)) for place in places]
    for rank in sample:  # The busiest sets the depth of the halos for all.
        layout_of(rank)
    for rank in sample:
        layout = layout_of(rank)
        rows = [
            sum(box.size for box in layout.shared(rank, peer))
            for peer in range(ranks)
            if peer != rank
        ]
        sent = min(layout.depth, 2) * 16 * modes * sum(rows)
        mirrored = sum(layout.shared(rank, peer)[1].size for peer in set(range(ranks)) - {rank})
        arrays = 48 * layout.half + 32 * modes * (boxes[rank].size + mirrored)
        nodes = min(cost.shell_rows(cost.state_bytes(cutoff), 6 * 16 * modes**2 // 2), 51) + 1
        shells = 8 * layout.shell_size * (nodes + nodes // 2 + 4)
        swept = modes * boxes[rank].grown([(layout.depth - 1) / 2] * 2).size
        each = np.count_nonzero(rows) / layout.depth, sent / layout.depth
        counts.append([*each, arrays + shells, swept])
    return [mesh, layout.depth, *np.max(counts, axis=0).tolist()]


def seconds(modes, ranks, latency, bandwidth, mode_seconds, sweeps, collectives):
    """For the stepping of the whole case, with one rank's seconds for a mode in a sweep."""
    _, depth, _, sent, _, swept = model(modes, ranks, Network(latency, 1 / bandwidth))
    sweep = mode_seconds * swept + latency / depth + sent / bandwidth
    return sweeps * sweep + collectives * latency * np.log2(ranks)
