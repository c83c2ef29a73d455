"""A result's finished frames for other tools."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from parhalf.errors import InputError
from parhalf.io.results.reader import ResultFile
from parhalf.io.results.staging import staged
from parhalf.report.report import default_dataset, entries, statistics_of
from parhalf.report.study import joined
from parhalf.report.xdmf import xdmf

_GROUPS = {"spectrum": ["decay_rate", "frequency"]}


def export(result: ResultFile, path: Path, name: str | None = None) -> list[str]:
    """Write the dataset `name`, or all that the format can hold. Returns their names."""
    writers = {".csv": _csv, ".npz": _npz, ".xdmf": xdmf}
    if path.suffix.lower() not in writers:
        raise InputError(f"-o {path}: unknown format. End the name in .csv, .npz or .xdmf.")
    if name and name != "statistics" and result.dimensions(name) == (name,):
        raise InputError(f"--data {name}: a coordinate. Use one of: {', '.join(result.names)}.")
    if not result.finished:
        raise InputError(f"{result}: no frame is finished yet. Run the case first.")
    return writers[path.suffix.lower()](result, path, name)


def export_study(results: Sequence[ResultFile], path: Path, chosen: Sequence[str]) -> list[str]:
    """Write some datasets of some runs as one table, with their estimates and with the keys in
    which the runs differ. Returns the names.
    """
    if path.suffix.lower() not in (".csv", ".npz"):
        raise InputError(f"-o {path}: one table goes into .csv or .npz. End the name in one.")
    study, first, names = joined(results), results[0], []
    for name in chosen or [default_dataset(first)]:
        names += statistics_of(first) if name == "statistics" else _GROUPS.get(name, [name])
    if not chosen:
        dims, as_table = first.dimensions(names[0]), path.suffix.lower() == ".csv"
        names = [n for n in first.names if first.dimensions(n) == dims or not as_table]
    if missing := [name for name in names if name not in study.data_vars]:
        raise InputError(
            f"--data {missing[0]}: no run has it. Use one of: {', '.join(first.names)}."
        )
    names += [f"estimate_{name}" for name in names if f"estimate_{name}" in study.data_vars]
    names = [*dict.fromkeys(names)]
    study = study[names]
    with staged(path) as scratch, scratch.open("wb") as stream:
        if path.suffix.lower() == ".npz":
            arrays = {str(key): one.values for key, one in study.variables.items()}
            np.savez(
                stream, **{k: v.astype(str) if v.dtype == object else v for k, v in arrays.items()}
            )
        else:
            table = study.to_dataframe().dropna(how="all", subset=names).reset_index()
            for key in (
                key for key in table if key in study.coords and study[key].dtype.kind in "OU"
            ):
                table[key] = table[key].map(_as_text)
            table.to_csv(stream, index=False)
    return names


def _as_text(cell: Any) -> Any:
    """Return a cell that no spreadsheet would take for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@")) else cell


def _csv(result: ResultFile, path: Path, name: str | None) -> list[str]:
    """One table: a row for each point, and a column for each dataset on those points."""
    if (chosen := name or default_dataset(result)) == "statistics":
        return _statistics_csv(result, path)
    dims = result.dimensions(chosen)
    names = [name] if name else [n for n in result.names if result.dimensions(n) == dims]
    coordinates = [result[dim] for dim in dims]
    with staged(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        file.write(",".join([*dims, *names]) + "\n")
        for pieces in zip(*map(result._pieces, names), strict=True):
            place = (*pieces[0][0], *[slice(None)] * len(dims))
            grid = np.meshgrid(
                *(x[p] for x, p in zip(coordinates, place, strict=False)), indexing="ij"
            )
            table = np.column_stack([a.ravel() for a in (*grid, *(values for _, values in pieces))])
            for rows in np.array_split(table, len(table) // 4096 + 1):
                file.writelines(",".join(map(repr, row)) + "\n" for row in rows.tolist())
    return names


def _statistics_csv(result: ResultFile, path: Path) -> list[str]:
    """A row for each time, and a column for each entry."""
    names, columns = statistics_of(result), {"time": result.times[: result.finished]}
    for name in names:
        columns |= entries(result, name)
    rows = np.transpose([*columns.values()]).tolist()
    with staged(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        file.write(",".join(columns) + "\n")
        file.writelines(",".join(map(repr, row)) + "\n" for row in rows)
    return names


def _npz(result: ResultFile, path: Path, name: str | None) -> list[str]:
    names = statistics_of(result) if name == "statistics" else [name] if name else [*result.names]
    dims = {dim for one in names for dim in result.dimensions(one)}
    arrays = {dim: result[dim] for dim in dims} | {"time": result.times[: result.finished]}
    arrays |= {key: np.array(result.attributes[key]) for key in ("title", "case", "status")}
    for one in filter(result._finished_of, names):
        arrays[one] = result._so_far(one) if result._is_timed(one) else result[one]
    with staged(path) as scratch, scratch.open("wb") as stream:
        np.savez(stream, **arrays)  # type: ignore[arg-type]
    return names
