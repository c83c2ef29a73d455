"""The one logger, to which notices and warnings go."""

from __future__ import annotations

import contextlib
import logging
import threading
from collections.abc import Iterator

log = logging.getLogger("parhalf")


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Without notices, for work that would repeat them."""

    def from_another_thread(record: logging.LogRecord) -> bool:
        return record.thread != thread

    thread = threading.get_ident()
    log.filters.insert(0, from_another_thread)  # First, so that no other filter counts it as said.
    try:
        yield
    finally:
        log.removeFilter(from_another_thread)
