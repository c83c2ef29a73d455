"""How far a run has come: a bar on a terminal or in a notebook, and otherwise lines in the log."""

from __future__ import annotations

import datetime
import math
import sys
import time
from typing import Any

import numpy as np

from parhalf.launcher import under_a_launcher
from parhalf.messages import log

_INTERVAL = 8.0  # Seconds between lines. Under the heartbeat's, which says less.
_DELAY = 1.0  # Seconds before a bar appears.
_SHAPE = "{desc} {percentage:3.0f}%|{bar}| {elapsed} gone{postfix} remaining"


class Progress:
    """From `first` to `last` in the flow's time. It is silent unless `shown`.

    If the run `grows`, the time remaining allows for the rate at which its steps have slowed.
    """

    def __init__(self, first: float, last: float, shown: bool, grows: bool = False) -> None:
        self._grows, self._history = grows, [(0.0, 0.0)]
        self._first, self._last, self._begun = first, last, time.monotonic()
        self._shown, self._next_line = shown and first != last, _INTERVAL
        self._bar: Any = None

    def redraw(self) -> bool:
        """Keep the bar's clock going, and return whether there is a bar."""
        if (bar := self._bar) is not None:
            bar.refresh()
        return bar is not None

    def update(self, now: float) -> None:
        if not self._shown:
            return
        done = (now - self._first) / (self._last - self._first) if now != self._last else 1.0
        elapsed = time.monotonic() - self._begun
        if done >= 1.02 * self._history[-1][0]:
            self._history.append((done, elapsed))
        if self._bar is None and elapsed > _DELAY and _is_watched():
            from tqdm import tqdm

            self._bar = tqdm(
                total=1.0, bar_format=_SHAPE, file=sys.stdout, ncols=78, nrows=24, leave=False
            )
        if self._bar is not None:
            self._bar.set_description_str(f"t = {now:.4g}", refresh=False)
            self._bar.set_postfix_str(self._remaining(done, elapsed), refresh=False)
            self._bar.update(done - self._bar.n)
        elif elapsed > self._next_line and 0 < done < 1:
            self._next_line = elapsed + _INTERVAL
            log.info(
                f"t = {now:.6g}, {done:.0%} done, about {self._remaining(done, elapsed)} remaining"
            )

    def close(self) -> None:
        bar, self._bar, self._shown = self._bar, None, False
        if bar is not None:
            bar.close()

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


def _is_watched() -> bool:
    """Open MPI gives every rank a terminal, even in a batch job, so that tells nothing."""
    return "ipykernel" in sys.modules or (sys.stdout.isatty() and not under_a_launcher())
