"""SphereField fields on the box, as a user gives them: a formula, a callable or a file."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.formulas.formula import Formula
from parhalf.formulas.parser import Scope
from parhalf.io.data.clock import Clock
from parhalf.io.data.in_memory import is_array
from parhalf.io.data.source import Setting, Source, options_of, read_source
from parhalf.problem import values
from parhalf.problem.domain import Domain

Pointwise = Callable[[Real, Sequence[Real]], Real]  # Of the values, and of where they lie.


@dataclass(frozen=True)
class Analytic:
    """A field that can be evaluated anywhere. `function` takes each axis's offset, then t."""

    key: str = field(compare=False)
    function: Callable[..., Any]
    domain: Domain = field(compare=False)
    steady: bool
    pointwise: Pointwise | None = None

    @property
    def lengths(self) -> tuple[float, ...]:
        return self.domain.lengths

    def varies_along(self, axis: int) -> bool:
        """Whether it may. A callable does not tell."""
        plain = isinstance(self.function, Formula) and self.pointwise is None
        return not plain or self.function.varies_along(axis)  # type: ignore[attr-defined]

    def __call__(self, coordinates: Sequence[Real], time: float) -> Real:
        """Finite values at offsets that broadcast together."""
        shape = np.broadcast_shapes(*(np.shape(x) for x in coordinates))
        with np.errstate(all="ignore"):
            result = np.ma.filled(self.function(*coordinates, time), np.nan)
        try:
            real = result.astype(float, casting="same_kind", copy=False)
            real = np.broadcast_to(real, shape)
        except (TypeError, ValueError):
            raise InputError(
                f"{self.key}: got {result.dtype} values of shape {result.shape}. "
                f"Return real numbers that broadcast to the coordinates' shape, {shape}."
            ) from None
        if not np.isfinite(result).all():
            index = np.unravel_index(np.argmin(np.isfinite(real)), shape)
            point = [np.broadcast_to(x, shape)[index] for x in coordinates]
            place = ", ".join(a.place(x) for a, x in zip(self.domain.axes, point, strict=True))
            raise InputError(
                f"{self.key}: the value is {'NaN' if np.isnan(real[index]) else 'infinite'} at "
                f"t = {time:.9g}, {place}. Make it finite over the whole box and run."
            )
        return self.pointwise(real, coordinates) if self.pointwise else real

    def anywhere(self, coordinates: Sequence[Real], time: float, undefined: float = 0.0) -> Real:
        """The same outside the box too, where a field need not have a value."""
        shape = np.broadcast_shapes(*(np.shape(x) for x in coordinates))
        with np.errstate(all="ignore"):
            try:
                result = np.ma.filled(self.function(*coordinates, time), np.nan)
            except (ValueError, ArithmeticError, IndexError):  # As an interpolator may raise.
                result = np.array(np.nan)
            real = np.broadcast_to(result, shape).astype(float)
            real = self.pointwise(real, coordinates) if self.pointwise else real
        return np.where(np.isnan(real) | np.isnan(sum(coordinates)), undefined, real)


@dataclass(frozen=True)
class Gridded:
    """A field whose samples are stored. `pointwise` acts on those, before they are interpolated."""

    source: Source
    pointwise: Pointwise | None = None

    @property
    def key(self) -> str:
        return self.source.key

    @property
    def domain(self) -> Domain:
        return self.source.setting.domain

    @property
    def lengths(self) -> tuple[float, ...]:
        return self.domain.lengths

    @property
    def steady(self) -> bool:
        return self.source.grid.times is None


Field = Analytic | Gridded


class FieldReader:
    """Turns what a user wrote into fields on one box. `guard` wraps each callable."""

    def __init__(
        self,
        domain: Domain,
        parameters: Mapping[str, float],
        folder: Path = Path(),
        definitions: Mapping[str, Any] | None = None,
        clock: Clock | None = None,
        guard: Callable[[Callable[..., Any]], Callable[..., Any]] | None = None,
    ) -> None:
        self.domain, self.parameters, self._guard = domain, parameters, guard
        self._setting = Setting(domain, parameters, folder, clock)
        self._scope = Scope(parameters, dict(zip(domain.names, domain.origins, strict=True)))
        for name, text in domain.built_in.items():
            self._scope.define(name, name, text)
        self._scope.coming.update(definitions or ())
        taken = dict.fromkeys((*domain.names, *domain.built_in), "an axis") | dict.fromkeys(
            parameters, "a parameter"
        )
        for name, value in (definitions or {}).items():
            values.require_free(key := f"definitions.{name}", name, taken)
            text = value if isinstance(value, str) else repr(values.number(key, value))
            self._scope.define(key, name, text)

    def on(self, domain: Domain) -> FieldReader:
        """The same names, on a domain that differs in its diffusivity alone."""
        other = copy.copy(self)
        other.domain, other._setting = domain, replace(self._setting, domain=domain)
        return other

    def scalar(self, key: str, value: Any, *, steady: bool = False) -> Field:
        """One field. `steady` is the user's word that a callable ignores the time."""
        if isinstance(value, list | tuple) and len(value) == 1:
            value = value[0]
        value = {"file": value} if is_array(value) else value
        if isinstance(value, Mapping):
            return Gridded(read_source(key, value, self._setting))
        if callable(value):
            _require_signature(key, value, (*self.domain.names, "t"))
            if self._guard:
                value = self._guard(value)
            if any(self.domain.origins):
                value = functools.partial(_at_offsets, value, self.domain.origins)
            return Analytic(key, value, self.domain, steady)
        if isinstance(value, str):
            parsed = self._scope.parse(key, value)
        else:
            parsed = Formula((values.number(key, value),))
        return Analytic(key, parsed, self.domain, parsed.steady)

    def several(self, key: str, value: Any, *, steady: bool = False) -> tuple[Field, ...]:
        items = values.as_list(value)
        if not items:
            raise InputError(f"{key}: the list is empty. Give at least one formula.")
        return tuple(self.scalar(f"{key}[{n}]", v, steady=steady) for n, v in enumerate(items))

    def vector(self, key: str, value: Any, *, steady: bool = False) -> tuple[Field, ...]:
        """One field for each axis: from a list, or from one table for all components."""
        dim, stacked = self.domain.dim, False
        if is_array(value) and np.shape(value) not in [(dim,), (len(self.domain.directions),)]:
            value = {"file": value}  # And no constant velocity.
        if isinstance(value, Mapping):
            options = options_of(key, value)
            datasets = values.as_list(options.get("dataset"))
            stacked = len(datasets) == 1
            value = [options] * dim if stacked else [options | {"dataset": d} for d in datasets]
        items = values.as_list(value)
        if items:
            self.domain.require_components(key, len(items))
        fields = (
            [self.scalar(key, items[0])] * dim
            if stacked
            else [*self.several(key, items, steady=steady)]
        )
        setting = replace(self._setting, leaders=())
        for j, one in enumerate(fields):
            if isinstance(one, Gridded):
                fields[j] = Gridded(
                    replace(one.source, setting=setting, direction=j, stacked=stacked)
                )
        setting.leaders = [one.source for one in fields if isinstance(one, Gridded)]
        return tuple(fields)

    def follow(self, velocity: Sequence[Field]) -> None:
        """From now on, convert files to the units of the velocity's."""
        self._setting.leaders = [one.source for one in velocity if isinstance(one, Gridded)]


def _at_offsets(function: Callable[..., Any], origins: Sequence[float], *arguments: Any) -> Any:
    return function(*map(np.add, arguments, origins), arguments[-1])


def _require_signature(key: str, function: Callable[..., Any], names: Sequence[str]) -> None:
    try:
        if isinstance(function, np.ufunc) and function.nin != len(names):
            raise TypeError
        bound = inspect.signature(function).bind(*names)
        if names[0] == "lon" and [*bound.arguments] == [*"xyz"]:  # It would get no unit vector.
            raise TypeError
    except TypeError:
        raise InputError(
            f"{key}: the callable does not take ({', '.join(names)}). Give it those arguments."
        ) from None
    except ValueError:
        pass  # Compiled, and of no known signature.
