"""The outputs that have a value at each of many points."""

from __future__ import annotations

from collections.abc import Sequence

from parhalf.arrays import Real
from parhalf.outputs.output import Output, dataset_name
from parhalf.outputs.plane import OnPlane, Plane
from parhalf.problem.domain import Domain, Kept
from parhalf.problem.sphere import Spherical

NODAL_PLANE = 1e-3  # Of a density of both signs: the scale of a slice on which that cancels.


class Marginal(Output):
    """The density, integrated over all but the `kept` axes."""

    relative = True
    averaged = False  # Whether it holds means over cells, whatever the request's sampling.

    def __init__(self, domain: Domain, kept: Kept) -> None:
        self.kept, self.name = kept, f"density_{domain.label(kept)}"
        self.title = marginal_title(domain, kept)

    def dimensions(self, domain: Domain) -> tuple[str, ...]:
        return tuple(domain.names[j] for j in self.kept)


class Current(Output):
    """The flux rho X - K grad rho, integrated as a `marginal` is."""

    key, relative = "output.current", True

    def __init__(self, marginal: Marginal) -> None:
        self.marginal, self.name = marginal, marginal.name.replace("density", "current", 1)
        self.title = marginal.title.replace("density", "current", 1)

    def dimensions(self, domain: Domain) -> tuple[str, ...]:
        return "component", *self.marginal.dimensions(domain)

    def error_dimensions(self, domain: Domain) -> tuple[str, ...]:
        return ()


class Slice(OnPlane):
    """The density on a plane."""

    def __init__(self, plane: Plane) -> None:
        self.plane, self.name = plane, f"slice_{plane.domain.label(plane.free)}"
        self.title = f"density at {plane}"


class Function(Output):
    """One of the problem's functions, carried along the flow."""

    def __init__(self, name: str) -> None:
        self.name, self.title = dataset_name("function", name), name

    def dimensions(self, domain: Domain) -> tuple[str, ...]:
        return domain.names


class Values(Output):
    """The density at some offsets (axis, point). No result holds it."""

    name = title = "the density"

    def __init__(self, points: Real) -> None:
        self.points = points


def marginal_title(domain: Domain, kept: Sequence[int]) -> str:
    if isinstance(domain, Spherical):
        return "density" if len(kept) > 1 else f"{('meridional', 'zonal')[kept[0]]} mean density"
    label = domain.label(kept)
    return f"density in {', '.join(domain.names[j] for j in kept) if '_' in label else label}"
