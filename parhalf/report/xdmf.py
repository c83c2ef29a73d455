"""A result as a time series for ParaView. XDMF wants z slowest and x fastest, so the values go,
transposed, in a file beside it."""

from __future__ import annotations

import hashlib
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import h5py
import numpy as np

from parhalf.errors import InputError
from parhalf.io.results.reader import ResultFile
from parhalf.io.results.staging import reserve, staged
from parhalf.problem.domain import Domain
from parhalf.problem.sphere import SphereDomain, unit_vectors
from parhalf.report.quality import case_of


class _Mesh:
    """The points of one marginal. A sphere's lie in space, with a last meridian to close it."""

    def __init__(
        self, result: ResultFile, domain: Domain, dims: Sequence[str], file: h5py.File
    ) -> None:
        self._result, self._dims, self._file, axes = result, dims, file, domain.names
        self.label, self._round = domain.label(map(axes.index, dims)), False
        # Up to three dimensions, each axis has its own direction in every grid.
        self._directions = (*(axes if len(axes) <= 3 else dims), "", "")[:3]
        lines = [result[a] if a in dims else np.zeros(1) for a in self._directions]
        arrays = dict(zip("xyz", lines, strict=True))
        if isinstance(domain, SphereDomain) and len(dims) == 2:
            lines[0], self._round = np.append(lines[0], 0.0), True
            vectors = unit_vectors(np.radians(lines[0]), np.radians(lines[1] + 90)[:, None])
            arrays = {"xyz": domain.radius * vectors.reshape(3, -1).T}
        self._shape = [len(line) for line in reversed(lines)]
        self._points = [
            file.create_dataset(f"{_ascii(self.label)}/{n}", data=a) for n, a in arrays.items()
        ]

    def describe(self, grid: Element) -> list[tuple[Element, h5py.Dataset]]:
        """Add it to a grid, and say which arrays belong under which elements."""
        topology, geometry = ("3DSMesh", "XYZ") if self._round else ("3DRectMesh", "VXVYVZ")
        SubElement(grid, "Topology", TopologyType=topology, Dimensions=_words(self._shape))
        element = SubElement(grid, "Geometry", GeometryType=geometry)
        return [(element, points) for points in self._points]

    def copy(self, name: str, frame: int) -> h5py.Dataset:
        dataset = self._file.create_dataset(f"{_ascii(name)}/{frame}", self._shape, float)
        for place, values in self._result._pieces(name, frame):
            rows = slice(place[1].start, place[1].start + values.shape[1])
            parts = dict(zip(self._dims, (rows, slice(None), slice(None)), strict=False))
            dataset[tuple(parts.get(a, 0) for a in self._directions[::-1])] = values[0].T
        if self._round:
            dataset[..., -1] = dataset[..., 0]
        return dataset


def xdmf(result: ResultFile, path: Path, name: str | None) -> list[str]:
    domain = case_of(result).domain
    names = [n for n in result.names if 0 < len({*result.dimensions(n)} & {*domain.names}) <= 3]
    names = [n for n in names if {*result.dimensions(n)} - {*domain.names} == {"time"}]
    if not (names := [n for n in names if name in (None, n)]):
        raise InputError(
            f"--data {name}: XDMF holds frames on a grid of one to three axes. "
            "Export this to .csv or .npz."
        )
    heavy, root = path.with_name(f"{_ascii(path.name)}.h5"), Element("Xdmf", Version="3.0")
    grids, title = SubElement(root, "Domain"), result.attributes["title"]
    SubElement(grids, "Information", Name="title", Value=re.sub(r"[\x00-\x1f]", " ", title))
    # Its readers take no infinite time, so the limit gets one well after the others.
    finite = result.times[np.isfinite(result.times)]
    times = np.nan_to_num(
        result.times, posinf=finite.max(initial=0.0) + (np.abs(finite).max(initial=0.0) or 1.0)
    )
    with staged(heavy) as scratch, _with_room(scratch, result, names) as file:
        for dims in dict.fromkeys(map(result.dimensions, names)):
            mesh = _Mesh(result, domain, dims[1:], file)
            series = SubElement(
                grids, "Grid", Name=mesh.label, GridType="Collection", CollectionType="Temporal"
            )
            for frame in np.argsort(result.times[: result.finished]).tolist():
                grid = SubElement(series, "Grid", Name=mesh.label, GridType="Uniform")
                SubElement(grid, "Time", Value=repr(float(times[frame])))
                items = mesh.describe(grid)
                for key in (n for n in names if result.dimensions(n) == dims):
                    attribute = SubElement(grid, "Attribute", Name=key, Center="Node")
                    items.append((attribute, mesh.copy(key, frame)))
                for parent, dataset in items:
                    shape = _words(dataset.shape)
                    item = SubElement(
                        parent, "DataItem", Dimensions=shape, Format="HDF", Precision="8"
                    )
                    item.text = f"{heavy.name}:{dataset.name}"
    indent(root)
    with staged(path) as scratch:
        ElementTree(root).write(scratch, "utf-8", xml_declaration=True)
    return names


def _with_room(path: Path, result: ResultFile, names: Sequence[str]) -> h5py.File:
    """Return a new file, once the disk is known to have room. HDF5 crashes if it fills."""
    points = [math.prod(n + 1 for n in result._shape(name)[1:]) for name in names]
    # Each frame's dataset has a header, and a sphere's points take three numbers each.
    size = sum((result.finished + 3) * (8 * count + 1024) for count in points)
    reserve(path, size + (1 << 16))
    return h5py.File(path, "w", locking=False)


def _words(shape: Sequence[int]) -> str:
    return " ".join(map(str, shape))


def _ascii(name: str) -> str:
    """XDMF's readers take no more in a path. Names that differ stay apart."""
    plain = re.sub(r"[^\w.-]", "_", name, flags=re.ASCII)
    return name if plain == name else f"{plain}.{hashlib.sha256(os.fsencode(name)).hexdigest()[:8]}"
