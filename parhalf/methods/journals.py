"""A method's journal in a checkpoint."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from parhalf.io.results.checkpoint import Checkpoint
from parhalf.parallel.block import Block
from parhalf.parallel.journal import Journal
from parhalf.parallel.world import together
from parhalf.spaces.space import Record

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def saved_journal(journal: Journal, comm: Intracomm) -> tuple[Record, dict[str, Block]]:
    """Return the first rank's journal as a checkpoint holds it. Collective."""
    tree, numbers = journal.packed()
    tree, size = comm.bcast((tree, len(numbers)))
    if not size:
        return {}, {}
    numbers = numbers if comm.rank == 0 else np.broadcast_to(0.0, size)
    record = {"journal": {"entries": tree, "size": size}}
    return record, {"journal": Block.on_root(numbers[None], comm)}


def restored_journal(
    checkpoint: Checkpoint | None, comm: Intracomm, kinds: Sequence[type] = ()
) -> Journal:
    """Return a checkpoint's journal, whose dataclasses are of those kinds. Collective."""
    journal = Journal()
    if checkpoint and (saved := checkpoint.record.get("journal")):
        numbers = np.empty((1, saved["size"]))
        with together(comm):
            checkpoint.read_into(numbers, "journal", (slice(None), slice(None)))
        journal.restore(saved["entries"], numbers[0], kinds)
    return journal
