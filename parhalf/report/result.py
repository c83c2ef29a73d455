"""A run's result, as users get it."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from parhalf.io.results.reader import ResultFile

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(ResultFile):
    """A result as it was when opened, or in memory. No file stays open, and MPI is not needed.

    Attributes:
        attributes: Its root attributes.
        names: Its datasets.
        times: The output times.
        finished: How many of those have been computed.

    Example:
        >>> result = parhalf.run("circle", "runs/circle")
        >>> last_frame = result.read("density_x", -1)
    """

    @property
    def method(self) -> str:
        """The name of the method that ran, as `solver.method` would give it."""
        from parhalf.report.quality import method_of

        return method_of(self)

    def plot(self, name: str | None = None, times: float | Sequence[float] = ()) -> Figure:
        """Return what `parhalf plot` draws, as a Matplotlib figure.

        Args:
            name: A dataset, or "statistics". The default is the first marginal.
            times: The frames to draw. The default is a few, spread over the run.
        """
        from parhalf.report.plot import picture

        return picture([self], name, np.ravel(times).tolist())


def open_result(directory: str | os.PathLike[str]) -> Result:
    """Return the result in a run's folder. The run may still be going on.

    Args:
        directory: The folder, or its file result.h5.

    Example:
        >>> mass = parhalf.open_result("runs/circle")["mass"]
    """
    return Result(directory)
