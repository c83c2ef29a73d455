"""Several runs as one study: the keys in which they differ, and one table of them all."""

from __future__ import annotations

import os
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from parhalf.errors import InputError
from parhalf.io.case.document import checked
from parhalf.io.results.reader import ResultFile
from parhalf.report.quality import case_of

if TYPE_CHECKING:
    import xarray


def open_results(directories: Iterable[str | os.PathLike[str]]) -> xarray.Dataset:
    """Return the finished frames of several runs, along a dimension `run`.

    Each key in which the cases differ is a coordinate, such as "flow.diffusivity". What a run
    lacks, at a time or a point or as a whole, is NaN.

    Args:
        directories: The runs' folders.

    Example:
        >>> study = parhalf.open_results(sorted(Path("runs/sweep").glob("diffusivity-*")))
        >>> study["decay_rate"].sel(mode=1).plot(x="flow.diffusivity")
    """
    folders = [directories] if isinstance(directories, str | os.PathLike) else list(directories)
    if not folders:
        raise InputError("no run is given. Give the folder of each.")
    return joined([*map(ResultFile, folders)])


def joined(results: Sequence[ResultFile]) -> xarray.Dataset:
    import xarray

    require_a_shared_output(results)
    tables = [result.to_xarray() for result in results]
    study = xarray.concat(
        tables, "run", data_vars="all", join="outer", combine_attrs="drop_conflicts"
    )
    keys = {key: ("run", values) for key, values in differing_keys(results).items()}
    return study.assign_coords({"run": [str(result.folder) for result in results], **keys})


def require_a_shared_output(results: Sequence[ResultFile]) -> None:
    """Refuse runs that have only the mass in common, unless one has no more than that."""
    outputs = [{one.name for one in case_of(r).request.outputs} - {"mass"} for r in results]
    if all(outputs) and not set.intersection(*outputs):
        held = (
            f"{r.folder} has {', '.join(sorted(own))}"
            for r, own in zip(results, outputs, strict=True)
        )
        raise InputError(f"the runs share no dataset: {'; '.join(held)}. Give runs of one study.")


def differing_keys(results: Sequence[ResultFile]) -> dict[str, Any]:
    """Return each run's value of the dotted keys that differ: as numbers if all are, or as text."""
    cases = [_by_key(checked(tomllib.loads(result.case))) for result in results]
    found = {}
    for key in dict.fromkeys(key for case in cases for key in case):
        values = [case.get(key) for case in cases]
        if any(value != values[0] for value in values):
            numeric = all(value is None or type(value) in (int, float) for value in values)
            found[key] = (
                np.array(values, float)
                if numeric
                else np.array(["" if v is None else str(v) for v in values])
            )
    return found


def labels(results: Sequence[ResultFile]) -> list[str]:
    """Return what tells each run from the others: its differing keys, or else its folder."""
    keys = {key: values for key, values in differing_keys(results).items() if key != "title"}
    found = [
        ", ".join(f"{key} = {_shown(values[n])}" for key, values in keys.items())
        for n in range(len(results))
    ]
    if len(results) > 1 and (len(set(found)) < len(found) or max(map(len, found)) > 90):
        return [str(result.folder) for result in results]
    return found


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return "none" if np.isnan(value) else f"{value:.12g}"
    return str(value) or "none"


def _by_key(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in table.items():
        found |= (
            _by_key(value, f"{prefix}{name}.")
            if isinstance(value, Mapping)
            else {prefix + name: value}
        )
    return found
