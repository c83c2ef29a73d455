"""Checksums of a case's data and callables, by which a resume notices that one has changed."""

from __future__ import annotations

import hashlib
from collections import ChainMap
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from parhalf.io.case.callables import UserCallable
from parhalf.io.case.case import Case
from parhalf.io.checksum import checksum
from parhalf.parallel.index_box import share_of
from parhalf.parallel.world import alone, together
from parhalf.problem.fields import Analytic
from parhalf.sampling.envelope import scattered

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_POINTS, _TIMES = 2048, 14  # At which a callable is sampled.
_VALUES = "values "  # Before a checksum of values. Format 1 has the SHA-256 of the file.


class Checksums:
    """The checksums of the values that a run needs, and where and when those lie.

    The constructor is collective: each rank reads a share of each snapshot that none has read.
    """

    def __init__(self, case: Case, comm: Intracomm) -> None:
        self._case = case
        self._sums: list[dict[int, int]] = []
        for source, snapshots in case.files():
            grid, shares = source.grid, []
            sums = dict(ChainMap(*comm.allgather(grid.checksums)))
            unread = [snapshot for snapshot in snapshots if snapshot not in sums]
            box = share_of(grid.points, range(grid.dim), comm.rank, comm.size)
            with together(comm):
                for snapshot in unread:
                    samples = grid.read(snapshot, box.slices())
                    shares.append(checksum(samples, box.start, grid.points))
            totals = comm.allreduce(np.array(shares, np.uint64))
            self._sums.append(sums | dict(zip(unread, totals.tolist(), strict=True)))

    def until(self, end: float) -> dict[str, str]:
        """Return the checksums by key, for a run with that end, which is not past the case's."""
        files = self._case.files(end)
        digests = {source.key: hashlib.sha256() for source, _ in files}
        for (source, used), sums in zip(files, self._sums, strict=True):
            times = () if source.grid.times is None else source.grid.times[used]
            digests[source.key].update(np.concatenate([*source.grid.places, times]).tobytes())
            digests[source.key].update(repr([sums[snapshot] for snapshot in used]).encode())
        for field, last in self._case.fields(end):
            if isinstance(field, Analytic) and isinstance(field.function, UserCallable):
                described = _samples(field, self._case.problem.start, last)
                digests[field.key] = hashlib.sha256(
                    described + repr(field.function.constants()).encode()
                )
        return {key: _VALUES + digest.hexdigest() for key, digest in digests.items()}

    def changed(self, stored: Mapping[str, str], end: float) -> list[str]:
        """Return the keys whose values differ from those of a run with these sums and that end."""
        now, files = self.until(end), {source.key: source for source, _ in self._case.files()}
        for key, source in files.items():
            if not stored.get(key, _VALUES).startswith(_VALUES) and source.grid.literal:
                # Format 1 took a file as it is stored, rightly or not.
                with source.paths[0].open("rb") as stream:
                    now[key] = hashlib.file_digest(stream, "sha256").hexdigest()
        differing = [key for key in now if stored.get(key, now[key]) != now[key]]
        return [f"{key} (its {'file' if key in files else 'callable'})" for key in differing]


def _samples(field: Analytic, start: float, end: float) -> bytes:
    """Return a callable's values over a run, less the last bits, in which machines differ."""
    points = list(scattered(_POINTS, field.lengths))
    times = [start] if field.steady or np.isinf(end) else np.linspace(start, end, _TIMES).tolist()
    with alone():
        fractions, exponents = np.frexp([field.anywhere(points, time) for time in times])
    return fractions.astype(np.float32).tobytes() + exponents.tobytes()
