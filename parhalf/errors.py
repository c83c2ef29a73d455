"""What can go wrong, each with the exit status that the command gives it."""

from __future__ import annotations

import contextlib
import difflib
import re
import sys
from collections.abc import Iterable, Iterator
from typing import Any


class ParhalfError(Exception):
    """A fault with a message for the user. Every rank raises it together."""

    exit_status = 1


class InputError(ParhalfError, ValueError):
    """Bad input. The message names the key, the cause and the remedy."""

    exit_status = 2


class RunError(ParhalfError, RuntimeError):
    """The run could not go on. What it had written is intact."""


class AccuracyError(ParhalfError):
    """The accuracy or the tolerance was missed.

    Attributes:
        result: What the call would have returned.
    """

    exit_status = 3

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class Stopped(ParhalfError):
    """A signal or the wall time asked the run to stop."""

    exit_status = 75


@contextlib.contextmanager
def stack_explained() -> Iterator[None]:
    """Turn a library that is missing, or built for another NumPy, into its cause and remedy."""
    try:
        yield
    except (ImportError, ValueError) as error:
        if re.search(r"binary incompat|multiarray failed|compiled using NumPy", str(error)):
            numpy = sys.modules["numpy"]
            cause = f"the MPI stack was not built for NumPy {numpy.__version__} ({numpy.__file__})"
        elif isinstance(error, ImportError):
            cause = f"a library cannot be loaded ({error})"
        else:
            raise
        raise RunError(
            f"{cause}. If the stack is the system's, run: {sys.executable} -m parhalf.install. "
            "Otherwise build it again in this environment."
        ) from error


def out_of_memory(error: MemoryError) -> str:
    """Return the message for an allocation that failed, though the plan had room."""
    return (
        f"the memory ran out ({error or 'an allocation failed'}). What was written is intact. "
        "Free some, raise the limit or use more nodes, and repeat the command to go on."
    )


def suggest(word: str, known: Iterable[str]) -> str:
    """The remedy for an unknown word: its nearest neighbour, or else the choices."""
    by_lower = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), by_lower, n=1)
    if near:
        return f"Did you mean '{by_lower[near[0]]}'?"
    return f"Use one of: {', '.join(by_lower.values())}."
