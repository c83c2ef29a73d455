"""A Python callable in a case. A result's text can only name it."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parhalf.errors import InputError

KEY = "callable"  # Of the table that stands for one in the text.


@dataclass(frozen=True)
class UserCallable:
    """A `function` of the coordinates and t. `steady` is the user's word that it ignores t.

    In a case it is called with offsets from the `origins`. One that comes from a result's text has
    no function. One that is `of_time` is given t alone.
    """

    name: str
    steady: bool
    function: Callable[..., Any] | None = field(default=None, compare=False)
    origins: tuple[float, ...] = ()
    of_time: bool = field(default=False, compare=False)

    def __call__(self, *arguments: Any) -> Any:
        if self.function is None:
            raise InputError(
                f"the case names the callable {self.name!r}, which no file can hold. Give it to "
                "Flow.solve again, or write it as a formula."
            )
        if self.of_time:
            return self.function(arguments[-1])
        if any(self.origins):
            arguments = (*map(np.add, arguments, self.origins), arguments[-1])
        return self.function(*arguments)

    def constants(self) -> list[Any]:
        """Return the numbers in its code, and those that the code refers to."""
        function = inspect.unwrap(self.function) if self.function else None
        if not inspect.isfunction(function):
            return []
        names = inspect.getclosurevars(function)
        found = [*function.__code__.co_consts, *(function.__defaults__ or ())]
        found += [value for _, value in sorted({**names.globals, **names.nonlocals}.items())]
        return [complex(value) for value in found if isinstance(value, numbers.Complex)]

    def takes(self, names: Sequence[str]) -> bool:
        return self.function is not None and _takes(self.function, names)

    def require_signature(self, key: str, names: Sequence[str]) -> None:
        if self.function and not self.takes(names):
            raise InputError(
                f"{key}: the callable does not take ({', '.join(names)}). Give it those arguments."
            )


def _takes(function: Callable[..., Any], names: Sequence[str]) -> bool:
    if isinstance(inner := inspect.unwrap(function), np.ufunc):
        return inner.nin == len(names)
    try:
        bound = inspect.signature(function).bind(*names)
    except TypeError:
        return False
    except ValueError:  # Compiled, and of no known signature.
        return True
    return names[0] != "lon" or [*bound.arguments] != [*"xyz"]  # It would get no unit vector.
