"""Diffusion."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from parhalf.errors import InputError
from parhalf.problem import values
from parhalf.problem.fields import Field, Reader
from parhalf.problem.terms.term import Term


@dataclass(frozen=True)
class Diffusion(Term):
    """The term sum_j D_j d^2 rho / dx_j^2, with a constant D_j for each axis."""

    diffusivity: tuple[float, ...]

    key = "diffusivity"
    name = "diffusion"
    units = "{length} squared over {time}"

    @classmethod
    def read(cls, key: str, value: Any, reader: Reader, steady: bool) -> Diffusion | None:
        def number(key: str, item: Any) -> float:
            return values.number(key, item, reader.parameters)

        if reader.domain.isotropic:
            if len(listed := values.as_list(value)) != 1:
                raise InputError(
                    f"{key}: the sphere has one diffusivity for all directions. Give one."
                )
            value = listed[0]
        given = values.per_axis(key, value, reader.domain.names, number)
        if min(given) < 0:
            raise InputError(f"{key}: {min(given):g} is negative. Give zero or more.")
        return cls(given) if any(given) else None

    @property
    def fields(self) -> tuple[Field, ...]:
        return ()
