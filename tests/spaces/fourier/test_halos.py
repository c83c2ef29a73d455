"""The network decides how often halos are exchanged, and never a result."""

import numpy as np
import pytest
from support import ABC

import parhalf
from parhalf.parallel import network
from parhalf.spaces.fourier.stencil.layout import Layout


@pytest.mark.mpi
@pytest.mark.parametrize("diffusivity", [0.0, 0.01])
def test_a_narrow_network_gets_one_term_for_each_sweep(comm, monkeypatch, diffusivity):
    depths, results, choose = [], [], Layout._depth

    def noted(layout, *arguments):
        depths.append(choose(layout, *arguments))
        return depths[-1]

    monkeypatch.setattr(Layout, "_depth", noted)
    cube = parhalf.Torus([15, 21, 19], 1.0)
    for seconds in ((0.0, 1e-6), (1e-2, 0.0)):
        monkeypatch.setattr(network, "_known", {comm.size: network.Network(*seconds)})
        flow = parhalf.Flow(cube, ABC, diffusivity=diffusivity)
        results.append(flow.solve("2 + sin(2*pi*(x + y))", 0.2, accuracy=None, points=8))
    assert depths[0] == (1 if comm.size > 1 else depths[0]) and depths[-1] > 1
    assert np.array_equal(results[0]["density_xy"], results[1]["density_xy"])
