"""The outputs of a study of mixing."""

from __future__ import annotations

import math

import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.outputs.estimated import Estimated
from parhalf.outputs.fields import Marginal
from parhalf.outputs.output import Output
from parhalf.outputs.plane import OnPlane, Plane
from parhalf.outputs.statistics import Derived, Statistic
from parhalf.problem.domain import Domain
from parhalf.problem.fields import Reader

STRETCHING, DISPERSION, COHERENCE = "stretching", "dispersion", "coherence"  # Families.


class OfAScalar(Statistic):
    """A mean over the domain, which must therefore be finite."""

    def __init__(self, read: Reader) -> None:
        super().__init__(read)
        if read.domain.open_ends.any():
            raise InputError(f"an open axis has no mean, and so no {self.name}. Close it.")


class ScalarVariance(OfAScalar):
    """The mean square of the density's distance from its own mean."""

    name = "scalar_variance"


class Dissipation(OfAScalar):
    """The mean of 2 grad rho . K grad rho."""

    name = "dissipation"


class CoarseEntropy(Derived):
    """The entropy of the density's means over the output's cells."""

    name = "coarse_entropy"

    def __init__(self, read: Reader) -> None:
        super().__init__(read)
        self._domain, means = read.domain, Marginal(read.domain, tuple(range(read.domain.dim)))
        means.name, means.averaged = f"{self.name}'s cells", True
        self.inputs = [means]

    def value(self, *inputs: Real) -> Real:
        sizes, p = self._normalised(inputs[0])
        return -np.sum(sizes * p * np.log(np.abs(p) + 1e-300))

    def estimated(self, *inputs: Estimated) -> Estimated:
        """Return the output, with what the same error in every cell could do to it."""
        (means,), entropy = inputs, self.value(inputs[0].value)
        sizes, p = self._normalised(means.value)
        change = means.relative * np.abs(p).max()
        slopes = np.abs(np.log(np.abs(p) + change + 1e-300) + entropy) + change / (
            np.abs(p) + change + 1e-300
        )
        return Estimated(entropy, change * np.sum(sizes * slopes), np.ones(()))

    def _normalised(self, means: Real) -> tuple[Real, Real]:
        sizes = math.prod(np.ix_(*self._domain.cells(range(means.ndim), means.shape)))
        return np.asarray(sizes), means / np.sum(sizes * means)


class PowerSpectrum(Output):
    """The scalar variance in each of some shells of wavenumbers."""

    name, title, key, relative = (
        "power_spectrum",
        "variance in a shell",
        "output.power_spectrum",
        True,
    )
    shells = 1024

    def dimensions(self, domain: Domain) -> tuple[str, ...]:
        return ("wavenumber",)

    def error_dimensions(self, domain: Domain) -> tuple[str, ...]:
        return ()


class LyapunovExponent(OnPlane):
    """The logarithm of the flow's largest stretch from each point, over the time gone by."""

    name, title = "ftle", "finite-time Lyapunov exponent"
    key, family = "output.ftle", STRETCHING

    def __init__(self, plane: Plane) -> None:
        self.plane = plane


class SingularValue(Output):
    """The leading singular values of transport. Their `dimension` has that `count`."""

    name, title = "singular_value", "singular value"
    key, family, timed = "output.coherent_sets", COHERENCE, False

    def __init__(self, count: int, dimension: str) -> None:
        self.count, self.dimension = count, dimension

    def dimensions(self, domain: Domain) -> tuple[str, ...]:
        return (self.dimension,)


class CoherentStart(OnPlane):
    """The singular functions at the start. Their signs part the coherent sets."""

    name, title = "coherent_start", "singular function at the start"
    key, family, timed = "output.coherent_sets", COHERENCE, False

    def __init__(self, values: SingularValue, plane: Plane) -> None:
        self.count, self.dimension, self.plane = values.count, values.dimension, plane

    def dimensions(self, domain: Domain) -> tuple[str, ...]:
        return self.dimension, *super().dimensions(domain)


class CoherentEnd(CoherentStart):
    name, title = "coherent_end", "singular function at the end"


class EffectiveDrift(Output):
    """The growth of the unwrapped mean, in the long run."""

    name, title = "effective_drift", "effective drift"
    key, family, timed = "output.effective_diffusivity", DISPERSION, False

    def dimensions(self, domain: Domain) -> tuple[str, ...]:
        return ("axis",)


class EffectiveDiffusivity(EffectiveDrift):
    """Half the growth of the unwrapped covariance."""

    name, title = "effective_diffusivity", "effective diffusivity"

    def dimensions(self, domain: Domain) -> tuple[str, ...]:
        return "axis", "axis2"


def dispersion_outputs(
    domain: Domain, coarse: tuple[Real, Real], fine: tuple[Real, Real], factor: float, unsure: float
) -> dict[str, Estimated]:
    """Return both from a coarse and a fine drift and diffusivity, with that factor on their gap.

    A drift that cannot be told from zero counts against the speed of diffusion over one period.
    """
    gaps = [factor * np.abs(one - other) for one, other in zip(fine, coarse, strict=True)]
    (drift, diffusivity), scale = fine, np.abs(fine[1]).max()
    diffusing, speed = np.max(np.diag(diffusivity) / domain.lengths), np.abs(drift).max()
    speed = speed if speed > 3 * gaps[0].max() + 1e-9 * diffusing else diffusing
    return {
        EffectiveDrift.name: Estimated(drift, gaps[0] + unsure * speed, speed),
        EffectiveDiffusivity.name: Estimated(diffusivity, gaps[1] + unsure * scale, scale),
    }
