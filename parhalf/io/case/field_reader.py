"""Fields from what a user wrote: a formula, a number, a callable, an array or a file."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from parhalf.errors import InputError
from parhalf.formulas.formula import Formula, coordinate
from parhalf.formulas.origins import FAR, Origin
from parhalf.formulas.parser import Scope
from parhalf.io.case import callables
from parhalf.io.case.callables import UserCallable
from parhalf.io.data.clock import Clock
from parhalf.io.data.files import FileSource, read_source
from parhalf.io.data.source import FileContext, options_of
from parhalf.problem import values
from parhalf.problem.domain import Domain
from parhalf.problem.fields import Analytic, Combined, Field, Gridded, stored_in


class FieldReader:
    """Turns what a user wrote into fields on one domain."""

    def __init__(
        self,
        domain: Domain,
        parameters: Mapping[str, float],
        folder: Path = Path(),
        definitions: Mapping[str, Any] | None = None,
        clock: Clock | None = None,
    ) -> None:
        self.domain, self.parameters, self.clock = domain, parameters, clock
        self.context = FileContext(domain, parameters, folder, clock)
        origins = {
            axis.name: Origin(axis.origin) if abs(axis.origin) > FAR * axis.length else axis.origin
            for axis in domain.axes
        }
        self._scope = Scope(parameters, origins, getattr(domain, "radius", None))
        for name, text in domain.built_in.items():
            self._scope.define(name, name, text)
        self._stored: list[Gridded] = []  # The definitions that are files.
        self._scope.coming.update(definitions or ())
        taken = dict.fromkeys((*domain.names, *domain.built_in), "an axis") | dict.fromkeys(
            parameters, "a parameter"
        )
        for name, value in (definitions or {}).items():
            values.require_free(key := f"definitions.{name}", name, taken)
            if isinstance(value, Mapping):
                self._scope.variables[name] = (coordinate(domain.dim + len(self._stored)),)
                self._stored.append(
                    Gridded(replace(read_source(key, value, self.context), defined=True))
                )
                continue
            text = value if isinstance(value, str) else repr(values.number(key, value))
            self._scope.define(key, name, text)
        self.context.definitions = file_sources(self._stored)

    def scalar(self, key: str, value: Any) -> Field:
        if isinstance(value, list | tuple) and len(value) == 1:
            value = value[0]
        if isinstance(value, Mapping) and callables.KEY in value:
            value = UserCallable(str(value[callables.KEY]), bool(value.get("steady")))
        if isinstance(value, Mapping):
            return Gridded(read_source(key, value, self.context))
        if isinstance(value, UserCallable):
            value.require_signature(key, (*self.domain.names, "t"))
            function = replace(value, origins=self.domain.origins)
            return Analytic(key, function, self.domain, value.steady)
        if isinstance(value, str):
            parsed = self._scope.parse(key, value)
        else:
            parsed = Formula((values.number(key, value),))
        used = map(parsed.varies_along, itertools.count(self.domain.dim))
        parts = tuple(part if next(used) else None for part in self._stored)
        if any(parts):
            return Combined(key, parsed, parts, self.domain)
        return Analytic(key, parsed, self.domain, parsed.steady)

    def of_time(self, key: str, value: Any) -> Field:
        """Return a field whose callable may take t alone."""
        if isinstance(value, UserCallable) and value.takes(["t"]):
            value = replace(value, of_time=True)
            return Analytic(key, value, self.domain, value.steady)
        return self.scalar(key, value)

    def several(self, key: str, value: Any) -> tuple[Field, ...]:
        items = values.as_list(value)
        if not items:
            raise InputError(f"{key}: the list is empty. Give at least one formula.")
        return tuple(self.scalar(f"{key}[{n}]", v) for n, v in enumerate(items))

    def vector(self, key: str, value: Any) -> tuple[Field, ...]:
        """Return one field for each axis: from a list, or from one table for all components.

        Files that are read after these are converted to their units.
        """
        dim, stacked = self.domain.dim, False
        if isinstance(value, Mapping) and callables.KEY not in value:
            options = options_of(key, value)
            datasets = values.as_list(options.get("dataset"))
            stacked = len(datasets) == 1
            value = [options] * dim if stacked else [options | {"dataset": d} for d in datasets]
        items = values.as_list(value)
        if items:
            self.domain.require_components(key, len(items))
        fields = [self.scalar(key, items[0])] * dim if stacked else [*self.several(key, items)]
        context = replace(self.context, leaders=())
        for j, source in enumerate(map(_source_of, fields)):
            if source:
                fields[j] = Gridded(replace(source, context=context, direction=j, stacked=stacked))
        context.leaders = self.context.leaders = file_sources(fields)
        return tuple(fields)


def file_sources(fields: Iterable[Field]) -> list[FileSource]:
    """Return the sources of the stored fields that those are made of."""
    return [source for source in map(_source_of, stored_in(fields)) if source]


def _source_of(field: Field) -> FileSource | None:
    if isinstance(field, Gridded) and isinstance(field.source, FileSource):
        return field.source
    return None
