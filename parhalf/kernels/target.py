"""What a kernel's machine code depends on: the processor, and the package's source."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
from pathlib import Path

VECTORS = 4  # That a recurrence takes at a time: each waits for itself, and so many keep it busy.
ENTRY = "parhalf_kernel"


@functools.cache
def vector_width(single: bool = False) -> int:
    """Return the lanes in a vector. Twice the register width would run out of registers."""
    import llvmlite.binding as llvm  # It is slow to load, and many runs on elements need no kernel.

    return (8 if llvm.get_host_cpu_features().get("avx512f") else 4) * (2 if single else 1)


def lane_count(single: bool) -> int:
    """Return the points in a batch: two registers, so that one hides the other's latency."""
    return 2 * vector_width(single)


def source_digest() -> str:
    """Return a hash of the package's source, as it is on disk now."""
    digest = hashlib.sha256()
    for folder, subfolders, names in os.walk(Path(__file__).parents[1]):  # Far quicker than rglob.
        subfolders[:] = sorted(set(subfolders) - {"__pycache__"})
        for name in sorted(name for name in names if name.endswith(".py")):
            # An upgrade may be removing it.
            with contextlib.suppress(OSError), open(f"{folder}/{name}", "rb", buffering=0) as file:
                digest.update(file.read())
    return digest.hexdigest()


# Taken on import, before that of any kernel, so that it stands for the code in memory.
LOADED_SOURCE = source_digest()
