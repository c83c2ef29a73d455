"""A result's finished frames for other tools, written piece by piece."""

from __future__ import annotations

import hashlib
import os
import re
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from parhalf.errors import InputError
from parhalf.results.reader import Result
from parhalf.results.report import case_of, default_dataset, entries, statistics_of
from parhalf.results.staging import staged


def export(result: Result, path: Path, name: str | None = None) -> list[str]:
    """Write the dataset `name`, or all that the format can hold. Returns their names."""
    writers = {".csv": _csv, ".npz": _npz, ".xdmf": _xdmf}
    if path.suffix.lower() not in writers:
        raise InputError(f"-o {path}: unknown format. End the name in .csv, .npz or .xdmf.")
    if name and name != "statistics" and result.dimensions(name) == (name,):
        raise InputError(f"--data {name}: a coordinate. Use one of: {', '.join(result.names)}.")
    if not result.finished:
        raise InputError(f"{result.path}: no frame is finished yet. Run the case first.")
    return writers[path.suffix.lower()](result, path, name)


def _csv(result: Result, path: Path, name: str | None) -> list[str]:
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


def _statistics_csv(result: Result, path: Path) -> list[str]:
    """A row for each time, and a column for each entry."""
    names, columns = statistics_of(result), {"time": result.times[: result.finished]}
    for name in names:
        columns |= entries(result, name)
    rows = np.transpose([*columns.values()]).tolist()
    with staged(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        file.write(",".join(columns) + "\n")
        file.writelines(",".join(map(repr, row)) + "\n" for row in rows)
    return names


def _npz(result: Result, path: Path, name: str | None) -> list[str]:
    names = statistics_of(result) if name == "statistics" else [name] if name else [*result.names]
    small = {dim: result[dim] for n in names for dim in result.dimensions(n)}
    small["time"] = result.times[: result.finished]
    small |= {key: np.array(result.attributes[key]) for key in ("title", "case", "status")}
    with staged(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for key, values in small.items():
            with archive.open(f"{key}.npy", "w") as member:
                np.save(member, values)
        for key in names:
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                for index, (_, values) in enumerate(result._pieces(key)):
                    if index == 0:
                        shape = (result.finished, *result._shape(key)[1:])
                        header = {"descr": values.dtype.str, "fortran_order": False, "shape": shape}
                        np.lib.format.write_array_header_1_0(member, header)
                    member.write(values.tobytes())
    return names


def _ascii(name: str) -> str:
    """XDMF's readers take no more in a path. Names that differ stay apart."""
    plain = re.sub(r"[^\w.-]", "_", name, flags=re.ASCII)
    return name if plain == name else f"{plain}.{hashlib.sha256(os.fsencode(name)).hexdigest()[:8]}"


def _xdmf(result: Result, path: Path, name: str | None) -> list[str]:
    """XDMF wants z slowest and x fastest, so the values go, transposed, in a file beside it."""
    axes = case_of(result).domain.names
    gridded = [n for n in result.names if 0 < len(set(result.dimensions(n)) & set(axes)) <= 3]
    names = [n for n in gridded if name in (None, n)]
    if not names:
        raise InputError(
            f"--data {name}: XDMF holds values on a grid of one to three axes. "
            "Export this to .csv or .npz."
        )
    heavy = path.with_name(f"{_ascii(path.name)}.h5")
    root = ElementTree.Element("Xdmf", Version="3.0")
    domain = ElementTree.SubElement(root, "Domain")
    title = re.sub(r"[\x00-\x1f]", " ", result.attributes["title"])
    ElementTree.SubElement(domain, "Information", Name="title", Value=title)

    def item(parent: ElementTree.Element, dataset: h5py.Dataset) -> None:
        shape = " ".join(map(str, dataset.shape))
        element = ElementTree.SubElement(
            parent, "DataItem", Dimensions=shape, Format="HDF", Precision="8"
        )
        element.text = f"{heavy.name}:{dataset.name}"

    with staged(heavy) as scratch, h5py.File(scratch, "w", locking=False) as file:
        for dims in dict.fromkeys(map(result.dimensions, names)):
            label = case_of(result).domain.label(map(axes.index, dims[1:]))
            # Up to three dimensions, each axis has its own direction in every grid.
            directions = (*(axes if len(axes) <= 3 else dims[1:]), "", "")[:3]
            coordinates = [
                file.create_dataset(f"{_ascii(label)}/{x}", data=result[a] if a in dims else [0.0])
                for a, x in zip(directions, "xyz", strict=True)
            ]
            shape = [len(x) for x in reversed(coordinates)]
            series = ElementTree.SubElement(
                domain, "Grid", Name=label, GridType="Collection", CollectionType="Temporal"
            )
            for frame in np.argsort(result.times[: result.finished]).tolist():
                grid = ElementTree.SubElement(series, "Grid", Name=label, GridType="Uniform")
                ElementTree.SubElement(grid, "Time", Value=repr(float(result.times[frame])))
                ElementTree.SubElement(
                    grid,
                    "Topology",
                    TopologyType="3DRectMesh",
                    Dimensions=" ".join(map(str, shape)),
                )
                geometry = ElementTree.SubElement(grid, "Geometry", GeometryType="VXVYVZ")
                for x in coordinates:
                    item(geometry, x)
                for key in (n for n in names if result.dimensions(n) == dims):
                    dataset = file.create_dataset(f"{_ascii(key)}/{frame}", shape, float)
                    for place, values in result._pieces(key, frame):
                        parts = dict(
                            zip(dims[1:], (place[1], slice(None), slice(None)), strict=False)
                        )
                        dataset[tuple(parts.get(a, 0) for a in directions[::-1])] = values[0].T
                    item(
                        ElementTree.SubElement(grid, "Attribute", Name=key, Center="Node"), dataset
                    )
    ElementTree.indent(root)
    with staged(path) as scratch:
        ElementTree.ElementTree(root).write(scratch, "utf-8", xml_declaration=True)
    return names
