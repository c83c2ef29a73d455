"""Requests to stop: signals and the wall time."""

from __future__ import annotations

import contextlib
import math
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from types import FrameType

from parhalf.errors import Stopped
from parhalf.launcher import launched

SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
_GRACE = 3.0  # Seconds for a run to take up a signal. With the launcher's own, it is gone in five.
_WORTH_WAITING = 60.0  # Seconds of work that are not thrown away without a second signal.


class Alarm:
    """Only takes note. The ranks must agree before any of them acts."""

    def __init__(self, wall_time: float | None = None) -> None:
        self.wall_time = math.inf if wall_time is None else wall_time
        self.signal = 0
        self.heard = False  # Whether the run has taken up the signal, and is saving its state.
        self.unsaved_seconds = 0.0  # Of work since the last checkpoint.
        self._start = time.monotonic()

    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        previous = [signal.signal(number, self._note) for number in SIGNALS]
        try:
            yield
        finally:
            for number, handler in zip(SIGNALS, previous, strict=True):
                signal.signal(number, handler or signal.SIG_DFL)

    @contextlib.contextmanager
    def enforced(self) -> Iterator[None]:
        """End the process if the run does not take up a signal in time. For the command alone.

        Python runs a handler only between calls, and one call to a library can last minutes. A
        thread learns of the signal at once. Leaving is safe, since a run survives any kill.
        """
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        reader, writer = socket.socketpair()
        writer.setblocking(False)
        previous = signal.set_wakeup_fd(writer.fileno())
        threading.Thread(target=self._enforce, args=(reader,), daemon=True).start()
        try:
            yield
        finally:
            self.heard = True
            signal.set_wakeup_fd(previous)
            writer.close()

    def _enforce(self, reader: socket.socket) -> None:
        with reader:
            name = _next_signal(reader)
            if name:
                time.sleep(_GRACE)
            if name and not self.heard and self.unsaved_seconds > _WORTH_WAITING:
                _say(
                    f"finishing a long operation, to save {self.unsaved_seconds:.0f} s of work. "
                    f"Send {name} again to leave without it."
                )
                name = _next_signal(reader)
        if name and not self.heard:
            _say(f"stopped by {name}. The same command goes on from the last checkpoint, if any.")
            os._exit(Stopped.exit_status)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.signal = number


def _next_signal(reader: socket.socket) -> str:
    """Wait for a signal to stop, and return its name. It is empty once the writer has closed."""
    while number := reader.recv(1):
        if number[0] in SIGNALS:
            return signal.Signals(number[0]).name
    return ""


def _say(message: str) -> None:
    if launched()[0] == 0:
        print(f"parhalf: {message}", file=sys.stderr, flush=True)
    else:
        time.sleep(0.5)  # A launcher ends all ranks once one leaves, so let the first speak.
