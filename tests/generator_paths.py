"""Generators built from a velocity, and fields to try them on."""

import numpy as np

from parhalf.api.given import as_field
from parhalf.io.case.field_reader import FieldReader
from parhalf.problem.domain import Domain
from parhalf.problem.schedule import Breaks
from parhalf.spaces.fourier.mode_box import ModeBox
from parhalf.spaces.fourier.series import FourierSeries
from parhalf.spaces.fourier.skew import SkewForm
from parhalf.spaces.fourier.stencil.stencil import Stencil
from parhalf.spaces.fourier.velocity import FourierVelocity

LENGTHS = (1.0, 2.5, 0.7)


def build(components, modes, comm, lengths=None):
    """A space, and the velocity on it by each path that can take it."""
    lengths, cutoff = lengths or LENGTHS[: len(modes)], [n // 2 for n in modes]
    fields = FieldReader(Domain.torus(lengths), {}).vector(
        "velocity", as_field(components, steady=True)
    )
    space, velocity = ModeBox(cutoff, lengths, comm), FourierVelocity(fields, 0, 1, Breaks(), comm)
    series = velocity.at(0.0, cutoff)
    paths = [SkewForm(space, velocity.reach(cutoff))]
    if velocity.modes(cutoff) is not None:
        paths.append(Stencil(space, velocity.modes(cutoff), [velocity.at(0.0, cutoff)]))
    for path in paths:
        path.load(series)
    return space, paths


def random_field(space, seed):
    samples = np.random.default_rng(seed).normal(size=space.modes)
    return space.take(FourierSeries.of_samples(samples, space.cutoff, space.lengths))
