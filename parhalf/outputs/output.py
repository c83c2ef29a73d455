"""What every output has: its name, its dimensions, and the datasets that hold it and its error."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from parhalf.arrays import Real
from parhalf.outputs.estimated import Estimated
from parhalf.problem.domain import Domain

DENSITY = "density"  # The family of the outputs of a density that has a start.


@dataclass(frozen=True)
class Dataset:
    """An array in a result. It `counts` if it holds whole numbers."""

    name: str
    title: str
    dimensions: tuple[str, ...] = ("time",)
    counts: bool = False
    attributes: Mapping[str, str] = dataclasses.field(default_factory=dict)


class Output:
    """One thing that a user may ask for. Its dataset has its `name`, and its `title` as long name.

    A method lists the classes of output that it computes.
    """

    name: str
    title: str
    key: ClassVar[str] = ""
    """The key of a case that asks for it by name or by `true`, if one does."""
    family: ClassVar[str] = DENSITY
    """The equation that it comes from. A run chooses a method for each of its families."""
    timed: ClassVar[bool] = True
    """Whether it has a value in each frame. Otherwise it comes once, with the last."""
    relative: ClassVar[bool] = False
    """Whether its estimate is relative. Otherwise it is absolute, and has a scale beside it."""
    attributes: ClassVar[Mapping[str, str]] = {}

    def dimensions(self, domain: Domain) -> tuple[str, ...]:
        """Return the dimensions of one frame."""
        return ()

    def error_dimensions(self, domain: Domain) -> tuple[str, ...]:
        """Return the dimensions of its estimate. One number serves for a whole grid."""
        return tuple(name for name in self.dimensions(domain) if name not in domain.names)

    def datasets(self, domain: Domain, estimated: bool) -> list[Dataset]:
        """Return its own, and if it is `estimated` those of its error."""
        time = ("time",) if self.timed else ()
        own, errors = time + self.dimensions(domain), time + self.error_dimensions(domain)
        found = [Dataset(self.name, self.title, own, attributes=self.attributes)]
        if estimated:
            title = f"estimated error of {self.title}"
            found.append(Dataset(f"estimate_{self.name}", title, errors, False, self.attributes))
        if estimated and not self.relative:
            title = f"scale for the error of {self.title}"
            found.append(Dataset(f"scale_{self.name}", title, errors))
        return found

    def errors(self, found: Estimated) -> dict[str, Real]:
        """Return the values of its error's datasets, which broadcast to their shapes."""
        if self.relative:
            return {f"estimate_{self.name}": np.array(found.relative)}
        return {f"estimate_{self.name}": found.error, f"scale_{self.name}": found.scale}


def dataset_name(prefix: str, name: str) -> str:
    """Return the name of the dataset for something that the user has named."""
    return f"{prefix}_{re.sub(r'[^A-Za-z0-9_]', '_', name)}"
