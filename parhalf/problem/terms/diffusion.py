"""Diffusion, given by its diffusivity or by the noise of a stochastic equation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from parhalf.errors import InputError
from parhalf.problem import values
from parhalf.problem.fields import Field, Reader, constant_value
from parhalf.problem.terms.term import Term

Matrix = tuple[tuple[Field, ...], ...]
CALCULI = ("ito", "stratonovich")


@dataclass(frozen=True)
class Diffusion(Term):
    """The term div(K grad rho), with a symmetric `matrix` of fields K."""

    matrix: Matrix

    key = "diffusivity"
    name = "diffusion"
    units = "{length} squared over {time}"

    @classmethod
    def read(cls, key: str, value: Any, reader: Reader) -> Diffusion | None:
        if reader.domain.isotropic and isinstance(value, list | tuple):
            if len(value) != 1 or isinstance(value[0], list | tuple):
                raise InputError(
                    f"{key}: the sphere has one diffusivity for all directions. Give one."
                )
            value = value[0]
        term = cls(_matrix(key, value, reader))
        if len(term.matrix[0]) != len(term.matrix):
            raise InputError(f"{key}: the matrix is not square. Give a column for each axis.")
        least = min(constant_value(row[j]) or 0.0 for j, row in enumerate(term.matrix))
        if least < 0:
            raise InputError(f"{key}: {least:g} is negative. Give zero or more.")
        return term if term.fields else None

    @property
    def fields(self) -> tuple[Field, ...]:
        entries = {id(field): field for row in self.matrix for field in row}
        return tuple(field for field in entries.values() if constant_value(field) != 0)

    def acts_along(self, axis: int) -> bool:
        return any(constant_value(field) != 0 for field in self.matrix[axis])

    @property
    def constants(self) -> tuple[float, ...] | None:
        """K's diagonal, if K is constant and has no other entries."""
        entries = [[constant_value(field) for field in row] for row in self.matrix]
        if any(None in row for row in entries):
            return None
        diffusivity = self._diffusivity(np.array(entries))
        diagonal = np.diag(diffusivity)
        return None if (diffusivity - np.diag(diagonal)).any() else tuple(diagonal.tolist())

    @staticmethod
    def _diffusivity(matrix: Any) -> Any:
        return matrix


@dataclass(frozen=True)
class Noise(Diffusion):
    """The diffusion of dx = X dt + B dW. The `matrix` is B, with a column for each noise."""

    calculus: str = CALCULI[0]

    key = "noise"
    name = "noise"
    units = "{length} over the root of {time}"

    @classmethod
    def read(cls, key: str, value: Any, reader: Reader) -> Noise | None:
        term = cls(_matrix(key, value, reader))
        if term.fields and reader.domain.isotropic:
            raise InputError(f"{key}: the sphere has no fixed directions. Give a diffusivity.")
        return term if term.fields else None

    @staticmethod
    def _diffusivity(matrix: Any) -> Any:
        return matrix @ matrix.T / 2


def _matrix(key: str, value: Any, reader: Reader) -> Matrix:
    """Read a matrix from its rows, from its diagonal, or from one field for all of the diagonal."""
    names, zero = reader.domain.names, reader.scalar(key, 0.0)
    if not isinstance(value, list | tuple):
        diagonal = [reader.scalar(key, value)] * len(names)
    else:
        rows = values.per_axis(key, values.as_list(value), names, lambda _, row: row)
        if any(isinstance(row, list | tuple) for row in rows):
            return _from_rows(key, rows, reader)
        diagonal = [reader.scalar(f"{key}[{j}]", v) for j, v in enumerate(rows)]
    return tuple(
        tuple(field if i == j else zero for j in range(len(names)))
        for i, field in enumerate(diagonal)
    )


def _from_rows(key: str, rows: tuple[Any, ...], reader: Reader) -> Matrix:
    lengths = {len(row) if isinstance(row, list | tuple) else 0 for row in rows}
    if len(lengths) > 1 or 0 in lengths:
        raise InputError(f"{key}: its rows differ in length, or are empty. Fill them with zeros.")
    return tuple(
        tuple(reader.scalar(f"{key}[{i}][{j}]", v) for j, v in enumerate(row))
        for i, row in enumerate(rows)
    )
