"""The kinds of end of an axis. A subclass with a `word` or `coefficients` is a new one."""

from __future__ import annotations

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError, suggest
from parhalf.problem import values

ENDS: list[type[End]] = []


class End(abc.ABC):  # noqa: B024
    """A case gives an end by its `word`, or by a table with a field for each of its `coefficients`.

    An axis holds the classes of its two ends, and the problem holds those fields. The axis stops
    at an end that is `closed`. What crosses one that `absorbs` counts in the output `absorbed`.
    """

    word: ClassVar[str] = ""
    coefficients: ClassVar[tuple[str, ...]] = ()
    closed: ClassVar[bool] = True
    absorbs: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if cls.word or cls.coefficients:
            ENDS.append(cls)

    @classmethod
    def label(cls) -> str:
        """Return the end as a case would write it, without any values."""
        return cls.word or f"{{ {', '.join(cls.coefficients)} }}"


class Periodic(End):
    """The axis's two ends are one point."""

    word = "periodic"
    closed = False


class Wall(End):
    """No flux crosses the end."""

    word = "wall"


class Open(End):
    """The axis goes on past the end."""

    word = "open"
    closed = False


class Absorbing(End):
    """What reaches the end is gone, and nothing enters."""

    word = "absorbing"
    absorbs = True


class GivenDensity(Absorbing):
    """The density at the end is a field. Without diffusion it holds where the flow enters."""

    word = ""
    coefficients = ("density",)


class Outflow(End):
    """What the flow carries out leaves. Nothing diffuses across the end, and nothing enters."""

    word = "outflow"
    absorbs = True


class Pole(End):
    """A pole of the sphere, which no case can ask for."""

    closed = False


class Permeable(End):
    """The flux out through the end is the density there times a reactivity: Robin's condition.

    If one of its coefficients is "influx", that much enters besides.
    """

    absorbs = True

    @staticmethod
    @abc.abstractmethod
    def reactivity(coefficients: Mapping[str, Real]) -> Real:
        """Return the reactivity at some points of the end, from its coefficients' values there."""


class Reactive(Permeable):
    """An end whose reactivity is given as a field."""

    coefficients: ClassVar[tuple[str, ...]] = ("reactivity",)

    @staticmethod
    def reactivity(coefficients: Mapping[str, Real]) -> Real:
        return coefficients["reactivity"]


class Inlet(Permeable):
    """An end through which a given flux enters, and nothing leaves."""

    coefficients = ("influx",)

    @staticmethod
    def reactivity(coefficients: Mapping[str, Real]) -> Real:
        return np.zeros(())


class ReactiveInlet(Reactive):
    coefficients = ("influx", "reactivity")


def given_ends(key: str, boundary: Any, axes: tuple[str, ...]) -> tuple[tuple[Any, Any], ...]:
    """Return what a case says of each axis's low end and high end."""
    if len(axes) == 1 and len(values.as_list(boundary)) == 2:
        boundary = [boundary]  # One axis, so this can only be its pair.
    return values.per_axis(key, boundary, axes, _pair)


def kind_of(key: str, given: Any) -> type[End]:
    """Return the end that a word or a table stands for."""
    if not isinstance(given, Mapping):
        words = {end.word: end for end in ENDS if end.word}
        return words[values.choice(key, given, [*words])]
    names = {str(name).lower() for name in given}
    for end in ENDS:
        if end.coefficients and names == set(end.coefficients):
            return end
    table, known = f"{{ {', '.join(given)} }}", [end.label() for end in ENDS if end.coefficients]
    raise InputError(f"{key}: no kind of end has the keys {table}. {suggest(table, known)}")


def _pair(key: str, given: Any) -> tuple[Any, Any]:
    ends = values.as_list(given)
    if len(ends) not in (1, 2):
        raise InputError(f"{key}: {given!r:.60} is not one kind, or a pair: low end, high end.")
    if [kind_of(key, ends[0]), kind_of(key, ends[-1])].count(Periodic) == 1:
        raise InputError(f'{key}: "periodic" joins both ends of an axis. Give it alone.')
    return ends[0], ends[-1]
