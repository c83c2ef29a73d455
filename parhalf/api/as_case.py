"""The case that a call of `Flow.solve` stands for."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from parhalf.api.box import Box
from parhalf.api.densities import Density, HalfDensity
from parhalf.api.given import as_coefficient, as_field
from parhalf.driver.alarm import Alarm
from parhalf.driver.run import listening, solve
from parhalf.errors import InputError, suggest
from parhalf.io.case.keys import TABLES
from parhalf.messages import log
from parhalf.problem import values
from parhalf.report.result import Result

_KEYWORDS = {
    **{key: f"{t}.{key}" for t in ("flow", "time", "solver", "output") for key in TABLES[t] or ()},
    "start_time": "time.start",
    "functions": "functions",
    "sets": "sets",
    "title": "title",
}


def tables(domain: Box, start: Any, ends: Any) -> dict[str, Any]:
    """Return the tables that a flow's domain, its `ends` and a start give."""
    is_item = isinstance(start, Density | HalfDensity)
    found = domain._tables((start.domain if is_item else domain)._given_modes)
    if ends:
        found["domain"]["boundary"] = ends
    if not is_item:
        return found if start is None else found | {"initial": {"density": as_field(start)}}
    domain._require_same(start.domain, modes=False)
    found |= {"initial": _initial(domain, start), "time": {"start": start.time}}
    return found | {"solver": {"signed": start._signed}}


def settings(keys: Mapping[str, Any], domain: Box, steady: bool) -> list[tuple[str, Any]]:
    """Return some keywords' values by their dotted keys. None stands for a key's default."""
    steady, found = keys.get("steady", steady), []
    for name, value in keys.items():
        if name == "steady" or value is None:
            continue
        if name not in _KEYWORDS:
            raise InputError(f"{name}: unknown keyword. {suggest(name, _KEYWORDS)}")
        if _KEYWORDS[name].startswith("flow."):
            value = as_coefficient(name, value, domain._geometry, steady)
        elif name == "sets":
            value = as_field(value, steady)
        elif name in ("averages", "functions") and isinstance(value, Mapping):
            value = {key: as_field(field) for key, field in value.items()}
        found.append((_KEYWORDS[name], value))
    times = np.ravel(keys.get("times", ()))
    if times.dtype.kind in "fiu" and abs(np.sign(np.diff(times * 1.0)).sum()) < times.size - 1:
        log.warning(
            "times: the frames come in order, and each once, so they do not line up with those "
            "given. np.unique(times, return_inverse=True) gives the frame of each."
        )
    return found


def solved(
    case: Mapping[str, Any],
    changes: list[tuple[str, Any]],
    folder: str | os.PathLike[str] | None,
    wall_time: str | None,
    overwrite: bool,
) -> Result:
    if folder is not None:
        with listening(wall_time) as alarm:
            return solve(case, changes, Path(folder), overwrite, alarm)
    if wall_time is not None:
        raise InputError("wall_time: a run that stops needs a folder to go on from. Give one.")
    return solve(case, changes, None, overwrite, Alarm())


def _initial(domain: Box, start: Density | HalfDensity) -> Mapping[str, Any]:
    """Return the table [initial]."""
    for entry in start._given.values():
        for text in (item for item in values.as_list(entry) if isinstance(item, str)):
            if domain._field("start", text) != start.domain._field("start", text):
                raise InputError(
                    "start: its formula means something else with the parameters of the flow's "
                    "domain. Build both on one domain."
                )
    if start._given:
        return start._given
    if field := start._on_demand and start._on_demand.as_callable():
        return {"density": as_field(field, steady=True)}
    raise InputError(
        f"start: it is held by {getattr(start, 'method', 'modes')}, which no case can state. "
        "Solve from the first density, or go on with advect."
    )
