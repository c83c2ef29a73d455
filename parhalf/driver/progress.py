"""How far a run has come: a bar on a terminal, and occasional lines in a log."""

from __future__ import annotations

import datetime
import logging
import math
import os
import sys
import time
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from parhalf.messages import log

_FIRST_LINE = _INTERVAL = 8.0  # Seconds. Under the heartbeat's, which says less.


def _on_terminal() -> bool:
    if not sys.stdout.isatty():
        return False
    if "OMPI_COMM_WORLD_SIZE" not in os.environ:
        return True
    # Open MPI gives every rank a terminal, even in a batch job. Ask where the launcher writes.
    try:
        launcher = os.getppid()
        while os.readlink(f"/proc/{launcher}/fd/1") == os.ttyname(1):
            with open(f"/proc/{launcher}/stat") as stat:
                launcher = int(stat.read().rpartition(")")[2].split()[1])
        return os.readlink(f"/proc/{launcher}/fd/1").startswith(("/dev/pts", "/dev/tty"))
    except OSError:
        return False


class Progress:
    """From `first` to `last` in the flow's time. It is silent unless `shown`.

    If the run `grows`, the time remaining allows for the rate at which its steps have slowed.
    """

    def __init__(self, first: float, last: float, shown: bool, grows: bool = False) -> None:
        self._grows, self._history = grows, [(0.0, 0.0)]
        self._first, self._last, self._begun = first, last, time.monotonic()
        self._next_line = _FIRST_LINE
        self._bar: Any = None
        if shown and log.isEnabledFor(logging.INFO) and _on_terminal():
            from tqdm import tqdm

            shape = "{desc} {percentage:3.0f}%|{bar}| {elapsed} gone{postfix} remaining"
            self._bar = tqdm(
                total=1.0,
                bar_format=shape,
                file=sys.stdout,
                ncols=78,
                nrows=24,
                leave=False,
                miniters=0,
            )

    @property
    def redraw(self) -> Callable[[], object] | None:
        """What keeps the bar's clock going, if there is a bar."""
        return None if self._bar is None else self._bar.refresh

    def update(self, now: float) -> None:
        done = (now - self._first) / (self._last - self._first) if now != self._last else 1.0
        elapsed = time.monotonic() - self._begun
        if done >= 1.02 * self._history[-1][0]:
            self._history.append((done, elapsed))
        if self._bar is not None:
            self._bar.set_description_str(f"t = {now:.4g}", refresh=False)
            self._bar.set_postfix_str(self._remaining(done, elapsed), refresh=False)
            self._bar.update(done - self._bar.n)
        elif elapsed > self._next_line and 0 < done < 1:
            self._next_line = elapsed + _INTERVAL
            log.info(
                f"t = {now:.6g}, {done:.0%} done, about {self._remaining(done, elapsed)} remaining"
            )

    def _remaining(self, done: float, elapsed: float) -> str:
        if not done > 0:
            return "?"
        seconds = elapsed * (1 - done) / done
        if self._grows:
            # Take the pace as a power of the progress, from its last two tenths.
            history = np.transpose([*self._history, (done, elapsed)])
            a, b = np.interp([0.8 * done, 0.9 * done], *history)
            slowing = math.log((elapsed - b + 1e-9) / (b - a + 1e-9)) / math.log(0.95 / 0.85)
            power = 1 + np.clip(slowing, 0, min(12, 3 / -math.log(done)) if done < 1 else 0)
            seconds = max(seconds, (elapsed - b) * (done**-power - 1) / (1 - 0.9**power))
        return str(datetime.timedelta(seconds=round(min(seconds, 1e9))))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class Bar:
    """For a call from Python. It appears after some seconds, in a notebook or on a terminal."""

    STEP_SECONDS = 5.0  # The longest that it should stand still.
    _DELAY = 2.0

    def __init__(self, first: float, last: float, shown: bool) -> None:
        self._first, self._span, self._bar = first, last - first, None
        if shown and first != last and ("ipykernel" in sys.modules or _on_terminal()):
            from tqdm import tqdm

            shape = "{desc} {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} remaining"
            self._bar = tqdm(total=1.0, bar_format=shape, ncols=78, delay=self._DELAY, miniters=0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def update(self, now: float) -> None:
        if self._bar is not None:
            self._bar.set_description_str(f"t = {now:.4g}", refresh=False)
            self._bar.update((now - self._first) / self._span - self._bar.n)
