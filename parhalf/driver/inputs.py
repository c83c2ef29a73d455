"""Checksums of a case's data files, by which a resume notices that one has changed."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from parhalf.io.case.case import Case, gridded_fields
from parhalf.io.results.checkpoint import checksum
from parhalf.parallel.index_box import share_of
from parhalf.parallel.world import together
from parhalf.problem.fields import Gridded

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_VALUES = "values "  # Before a checksum of values. Format 1 has the SHA-256 of the file.


class Checksums:
    """They cover the values that a run needs, and where and when those lie.

    The constructor is collective: each rank reads a share of each snapshot.
    """

    def __init__(self, case: Case, comm: Intracomm) -> None:
        self._case, self._fields = case, gridded_fields(case)
        self._sums: list[dict[int, int]] = []
        for field in self._fields:
            grid, shares = field.source.grid, {}
            box = share_of(grid.points, range(grid.dim), comm.rank, comm.size)
            with together(comm):
                for snapshot in self._in_use(field, case.end):
                    values = grid.read(snapshot, box.slices())
                    shares[snapshot] = checksum(values, box.start, grid.points)
            totals = comm.allreduce(np.array([*shares.values()], np.uint64))
            self._sums.append(dict(zip(shares, totals.tolist(), strict=True)))

    def until(self, end: float) -> dict[str, str]:
        """By key, for a run with that end, which is not past the case's."""
        digests = {field.key: hashlib.sha256() for field in self._fields}
        for field, sums in zip(self._fields, self._sums, strict=True):
            grid, used = field.source.grid, self._in_use(field, end)
            times = () if grid.times is None else grid.times[used]
            digests[field.key].update(np.concatenate([*grid.offsets, times]).tobytes())
            digests[field.key].update(repr([sums[snapshot] for snapshot in used]).encode())
        return {key: _VALUES + digest.hexdigest() for key, digest in digests.items()}

    def changed(self, stored: Mapping[str, str], end: float) -> list[str]:
        """The keys whose files differ from those of a run with these checksums and that end."""
        same, now = {}, self.until(end)
        for field in (field for field in self._fields if field.key in stored):
            if stored[field.key].startswith(_VALUES):
                same[field.key] = stored[field.key] == now[field.key]
                continue
            with field.source.paths[0].open("rb") as stream:
                whole = hashlib.file_digest(stream, "sha256").hexdigest()
            # That format took a file as it is stored, rightly or not.
            same[field.key] = whole == stored[field.key] and field.source.grid.literal
        return [key for key, unchanged in same.items() if not unchanged]

    def _in_use(self, field: Gridded, end: float) -> range:
        case = self._case
        lasting = any(field is other for other in (*case.velocity, *case.output.averages.values()))
        return field.source.grid.in_use(case.start, end if lasting else case.start)
