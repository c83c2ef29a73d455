"""Densities carried by a flow in a box or on a sphere, with their sign, mass and an error bound.

Only the names in `__all__` are public. Each is imported on first use, so that reading a result
never starts MPI.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from parhalf.errors import (
    AccuracyError,
    InputError,
    ParhalfError,
    RunError,
    Stopped,
    stack_explained,
)
from parhalf.version import __version__ as __version__

if TYPE_CHECKING:
    from parhalf.api.box import Box, Sphere, Torus
    from parhalf.api.densities import Density, HalfDensity
    from parhalf.api.flow import Flow
    from parhalf.api.operator import Operator
    from parhalf.driver.run import run
    from parhalf.report.result import Result, open_result
    from parhalf.report.study import open_results

__all__ = [
    "AccuracyError",
    "Box",
    "Density",
    "Flow",
    "HalfDensity",
    "InputError",
    "Operator",
    "ParhalfError",
    "Result",
    "RunError",
    "Sphere",
    "Stopped",
    "Torus",
    "open_result",
    "open_results",
    "run",
]

_HOMES = {
    "Box": "api.box",
    "Density": "api.densities",
    "Flow": "api.flow",
    "HalfDensity": "api.densities",
    "Operator": "api.operator",
    "Result": "report.result",
    "Sphere": "api.box",
    "Torus": "api.box",
    "open_result": "report.result",
    "open_results": "report.study",
    "run": "driver.run",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'parhalf' has no attribute '{name}'")
    with stack_explained():
        if not _HOMES[name].startswith("report"):  # Before mpi4py starts MPI unprepared.
            importlib.import_module("parhalf.parallel.world").world()
        return getattr(importlib.import_module(f"parhalf.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
