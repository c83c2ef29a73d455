"""A line now and then, so that no phase of a command is silent for ten seconds."""

from __future__ import annotations

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterator

from parhalf.messages import log

LONGEST_SILENCE = 9.0  # Seconds.
_TICK = 0.5


class Heartbeat:
    """While it is `beating`, a thread says what is being done whenever nothing else has spoken.

    A progress bar may set `redraw`, which is called in place of that line, and says if it drew.
    """

    def __init__(self) -> None:
        self.activity = "reading the case"
        self.redraw: Callable[[], bool] = lambda: False
        self._begun = self._spoken = time.monotonic()

    @contextlib.contextmanager
    def beating(self) -> Iterator[None]:
        done = threading.Event()
        thread = threading.Thread(target=self._beat, args=(done,), daemon=True)
        log.addFilter(self._note)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
            log.removeFilter(self._note)

    def _note(self, record: logging.LogRecord) -> bool:
        self._spoken = time.monotonic()
        return True

    def _beat(self, done: threading.Event) -> None:
        while not done.wait(_TICK):
            now = time.monotonic()
            if not self.redraw() and now - self._spoken > LONGEST_SILENCE:
                log.info(f"Still {self.activity}, after {now - self._begun:.0f} s.")
