"""Snapshots that hold no data, and intervals in which some are absent."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.io.data.snapshots import SnapshotIndex, read_blocks

_LONG = 3.000001  # An interval over its neighbours. Exactly 3 is a usual change of schedule.
_NEIGHBOURS = 3  # On either side, whose median counts too: one gap may lie beside another.


def empty_snapshots(index: SnapshotIndex, snapshots: Sequence[int]) -> list[int]:
    """Return those whose samples are all masked. Of most, one sample is read."""
    source, empty = index.source, []
    probe = [index.first.header.dims[d].size // 2 for d in index.first.axes]
    for file, run in itertools.groupby(snapshots, lambda n: index.places[n][0]):
        roles, waiting = index.files[file], [*run]
        with contextlib.suppress(InputError):  # Damage is for the run to meet, if it gets there.
            while waiting:
                places = [index.places[n][1] for n in waiting]
                samples = read_blocks(source, roles, places, [slice(n, n + 1) for n in probe])
                waiting = [
                    n for n, one in zip(waiting, samples, strict=True) if np.isnan(one).all()
                ]
                while waiting:
                    place = index.places[snapshot := waiting.pop(0)][1]
                    known = ~np.isnan(
                        read_blocks(source, roles, [place], [slice(None)] * len(probe))[0]
                    )
                    if known.any():
                        probe = [int(n) for n in np.unravel_index(known.argmax(), known.shape)]
                        break
                    empty.append(snapshot)
    return empty


def first_gap(times: Real, used: range) -> int | None:
    """Return the first of those snapshots from which the way to the next is far too long."""
    steps = np.diff(times)
    for n in range(used.start, used.stop - 1) if np.ptp(steps if len(steps) else 0) else ():
        sides = [steps[max(n - _NEIGHBOURS, 0) : n][::-1], steps[n + 1 : n + 1 + _NEIGHBOURS]]
        usual = [min(side[0], np.sort(side)[len(side) // 2]) for side in sides if len(side)]
        if usual and steps[n] > _LONG * max(usual):
            return n
    return None
