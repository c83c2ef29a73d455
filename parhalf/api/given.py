"""What a user gives in Python, in the form that a case's tables hold."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from parhalf.io.case.callables import UserCallable
from parhalf.io.data.in_memory import InMemory, is_array
from parhalf.parallel.world import failing_together
from parhalf.problem import values
from parhalf.problem.domain import Domain


def as_field(value: Any, steady: bool = False) -> Any:
    """Return a field, or a list or table of fields. An array is copied, and stands for a file."""
    if is_array(value):
        return {"file": InMemory(value)}
    if isinstance(value, Mapping) and "file" in value:
        return {
            **value,
            "file": InMemory(value["file"]) if is_array(value["file"]) else value["file"],
        }
    if isinstance(value, Mapping):
        return {
            key: values.as_list(item) if key == "point" else as_field(item, steady)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [as_field(item, steady) for item in value]
    if callable(value):
        name = getattr(value, "__name__", type(value).__name__)
        return UserCallable(name, steady, failing_together(value))
    return value.item() if isinstance(value, np.ndarray | np.generic) else value


def as_coefficient(key: str, value: Any, domain: Domain, steady: bool) -> Any:
    """Return a flow's coefficient. An array of a vector's or a matrix's shape is a constant."""
    if isinstance(value, np.ndarray) and value.ndim:
        vector = key == "velocity" and value.shape in [(domain.dim,), (len(domain.directions),)]
        small = value.ndim <= 2 and len(value) == domain.dim and value.size <= 2 * domain.dim**2
        if vector or (small and key in ("diffusivity", "noise")):
            return value.tolist()
    return as_field(value, steady)
