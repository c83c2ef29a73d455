"""A model of the ABC stencil's traffic and memory on more ranks than can be launched here.

It lays the real arrays out for each rank of an imagined mesh, and counts.
"""

import itertools
from types import SimpleNamespace

import numpy as np

from parhalf.parallel.box import Box
from parhalf.parallel.mesh import choose_mesh
from parhalf.spaces.stencil.layout import Layout
from parhalf.spaces.torus import cost


def model(modes, ranks):
    """For the busiest rank: messages and bytes sent for one sweep, and bytes of arrays."""
    cutoff = (modes // 2,) * 3
    whole, mesh = Box.half_spectrum(cutoff), choose_mesh(cutoff, ranks)
    cuts = [np.array_split(np.arange(whole.start[j], whole.stop[j]), mesh[j - 1]) for j in (1, 2)]
    boxes = [
        whole.along(1, a[0], a[-1] + 1).along(2, b[0], b[-1] + 1)
        for a, b in itertools.product(*cuts)
    ]
    nodes, counts = min(cost.shell_rows(cutoff, (1, 1, 1)), 51) + 1, []
    # Corners, edges and the inside of the mesh.
    for place in itertools.product(*({0, 1 % n, n // 2, n - 1} for n in mesh)):
        rank = int(np.ravel_multi_index(place, mesh))
        layout = Layout(
            SimpleNamespace(dim=3, cutoff=cutoff, boxes=boxes, comm=SimpleNamespace(rank=rank)),
            (1, 1, 1),
        )
        rows = [
            sum(box.size for box in layout.shared(rank, peer))
            for peer in range(ranks)
            if peer != rank
        ]
        sent = 2 * 16 * layout.width * sum(rows)
        arrays = 48 * layout.width * layout.stored.size + 32 * boxes[rank].size + 2 * sent
        shells = 8 * layout.shell_size * (nodes + 36 + 4)
        counts.append([np.count_nonzero(rows) / layout.depth, sent / layout.depth, arrays + shells])
    return [mesh, layout.depth, *np.max(counts, axis=0)]
