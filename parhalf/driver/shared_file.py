"""All ranks writing their blocks into datasets that exist already."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parhalf.io.results.opening import opened
from parhalf.io.results.staging import writing
from parhalf.parallel.block import Block
from parhalf.parallel.world import together

PARALLEL = bool(h5py.get_config().mpi)
_BYTES = 1 << 26  # Bytes a rank for one transfer: far below MPI's 2 GiB, and cheap to copy.
_Piece = tuple[tuple[int, ...], NDArray[Any]]


class SharedFile:
    """Through `mpio`, or through rank 0 where h5py is a serial build. Collective."""

    def __init__(self, path: Path, comm: MPI.Intracomm) -> None:
        self.path, self.comm, self._file = path, comm, None
        self._folder = path.parent.absolute()
        self._serial = contextlib.ExitStack()
        with self._guard():
            if PARALLEL:
                self._file = h5py.File(path.name, "r+", driver="mpio", comm=comm)
            elif comm.rank == 0:
                self._file = self._serial.enter_context(opened(Path(path.name), "r+"))
        self.driver: str = comm.bcast(self._file and self._file.driver)

    def write(self, name: str, block: Block) -> None:
        dataset = self._file[name] if self._file else None
        pieces = list(_pieces(block))
        for index in range(self.comm.allreduce(len(pieces), op=max)):
            piece = pieces[index] if index < len(pieces) else None
            if PARALLEL:
                with self._guard():
                    _store(dataset, piece, collective=True)
            else:
                self._funnel(dataset, piece)

    def flush(self) -> None:
        with self._guard():
            if self._file:
                self._file.flush()

    def close(self) -> None:
        with self._guard():
            if self._file:
                self._file.close()
            self._serial.close()

    def _funnel(self, dataset: Any, piece: _Piece | None) -> None:
        """Rank 0 takes the others' pieces one at a time, so it never holds a whole array."""
        for rank in range(self.comm.size):
            if rank and self.comm.rank == rank:
                self.comm.send(piece, 0)
            theirs = self.comm.recv(source=rank) if rank and self.comm.rank == 0 else piece
            with self._guard():
                if self.comm.rank == 0:
                    _store(dataset, theirs, collective=False)

    @contextlib.contextmanager
    def _guard(self) -> Iterator[None]:
        # MPI-IO gets a bare name: ROMIO takes a colon for a prefix, and aborts on a long path.
        with together(self.comm), writing(self.path), contextlib.chdir(self._folder):
            yield


def _pieces(block: Block) -> Iterator[_Piece]:
    """Where each piece of a block starts in the file, and its values."""
    if not block.data.size:
        return
    start, data = block.box.start, block.data
    if data.ndim <= 1 or data.nbytes <= _BYTES:
        yield start, data
        return
    rows = max(_BYTES // (data.itemsize * math.prod(data.shape[2:])), 1)
    for outer in range(data.shape[0]):
        for row in range(0, data.shape[1], rows):
            yield (
                (start[0] + outer, start[1] + row, *start[2:]),
                data[outer : outer + 1, row : row + rows],
            )


def _store(dataset: Any, piece: _Piece | None, collective: bool) -> None:
    """By h5py's low level: its high level skips an empty selection, and the other ranks hang."""
    values = np.ascontiguousarray(piece[1] if piece else np.zeros(1), dataset.dtype)
    source, target = h5py.h5s.create_simple(values.shape), dataset.id.get_space()
    if piece and dataset.shape:
        target.select_hyperslab(piece[0], values.shape)
    elif not piece:
        source.select_none()
        target.select_none()
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    if collective:
        transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    dataset.id.write(source, target, values, dxpl=transfer)
