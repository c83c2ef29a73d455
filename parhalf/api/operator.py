"""Functions as operators on half-densities (Algorithm 3), matrix-free."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import overload

import numpy as np

from parhalf.api.box import Box, FieldLike, Points
from parhalf.api.densities import Density, HalfDensity
from parhalf.arrays import Complex, Real
from parhalf.errors import InputError
from parhalf.methods.spectral.squares import SumOfSquares
from parhalf.parallel.index_box import IndexBox
from parhalf.problem import values
from parhalf.spaces import kinds
from parhalf.spaces.fourier.series import FourierSeries

_Action = Callable[[Complex], Complex]  # On a stack of fields, which it leaves unchanged.
_MOST_DENSE = 5000


class Operator:
    """Multiplication by a function f, evaluated at `time`, between projections: H = pi f pi.

    Operators combine with `+`, `-`, `@` and a number's `*`. `H @ psi` applies one.

    Args:
        domain: Any `Box` or `Sphere`.
        field: The function: a formula, a number, a callable of the axes and t, an array or a file.
        time: When it is evaluated.

    Example:
        >>> eigenvalues = Operator(Torus(65, "2*pi"), "sin(x)").spectrum()
    """

    def __init__(self, domain: Box, field: FieldLike, *, time: float = 0.0) -> None:
        domain._require_modes("an Operator")
        self.domain, self.time = domain, values.number("time", time)
        function = kinds.study(domain._field("function", field), domain._space.comm, self.time)
        self._apply: _Action = domain._discretisation.multiplier(domain._space, function, self.time)
        self._adjoint: _Action = self._apply

    def __repr__(self) -> str:
        return f"<Operator at t = {self.time:g}, on {self.domain}>"

    def __add__(self, other: Operator) -> Operator:
        if not isinstance(other, Operator):
            return NotImplemented
        self.domain._require_same(other.domain)
        return self._derived(
            lambda rows: self._apply(rows) + other._apply(rows),
            lambda rows: self._adjoint(rows) + other._adjoint(rows),
        )

    def __sub__(self, other: Operator) -> Operator:
        return self + -1 * other if isinstance(other, Operator) else NotImplemented

    def __mul__(self, factor: float) -> Operator:
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return self._derived(
            lambda rows: float(factor) * self._apply(rows),
            lambda rows: float(factor) * self._adjoint(rows),
        )

    __rmul__ = __mul__

    @overload
    def __matmul__(self, other: Operator) -> Operator: ...
    @overload
    def __matmul__(self, other: HalfDensity) -> HalfDensity: ...
    def __matmul__(self, other: Operator | HalfDensity) -> Operator | HalfDensity:
        if not isinstance(other, Operator | HalfDensity):
            return NotImplemented
        self.domain._require_same(other.domain)
        if isinstance(other, HalfDensity):
            image = self._apply(other._state.rows)
            result = other._with(replace(other._state, rows=image, space_errors=np.full(1, np.nan)))
            norm = self.domain._space.norm(image[0])
            result._squares = SumOfSquares((1.0,), (norm,), norm**2)
            return result
        return self._derived(
            lambda rows: self._apply(other._apply(rows)),
            lambda rows: other._adjoint(self._adjoint(rows)),
        )

    def values(self, points: Points = None) -> Real:
        """H applied to the constant 1, which tends to the function, on a whole grid."""
        if "open" in self.domain.boundary:
            raise InputError("the constant 1 does not fit an open axis. Use Flow.function_at.")
        image = self._apply(self.domain._space.constant(1.0)[None])
        return self.domain._marginal(image, None, None, points)

    def trace(self, density: Density) -> float:
        """Tr(HA) for the density's operator A. It tends to the integral of f times the density."""
        self.domain._require_same(density.domain)
        if density._diffused or density._on_demand:
            raise InputError(
                "only a density that is held by its roots has an operator. Use Density.average."
            )
        rows, space = density._on_box().rows, self.domain._space
        terms = [space.inner(*pair) for pair in zip(rows, self._apply(rows), strict=True)]
        return float(np.dot(density._squares.signs, terms))

    def norm(self) -> float:
        """The operator norm, which tends to the sup norm of f. It applies H many times."""
        from parhalf.spaces.lanczos import largest_eigenvalue

        def squared(field: Complex) -> Complex:
            return np.asarray(self._adjoint(self._apply(field[None]))[0])

        return math.sqrt(max(largest_eigenvalue(squared, self.domain._space), 0.0))

    def matrix(self) -> Complex:
        """Dense, acting on `HalfDensity.coefficients().ravel()`. For up to 5000 modes in all."""
        space, size = self.domain._fourier("a dense matrix"), math.prod(self.domain.modes)
        if size > _MOST_DENSE:
            raise InputError(f"{size} modes is past the limit of {_MOST_DENSE} for a dense matrix.")
        # The real fields cos + sin of each wave form a basis, and exp(i kappa_k . x) is a
        # combination of the k-th and its mirror image.
        basis = (np.eye(size) * (1 - 1j) + np.eye(size)[::-1] * (1 + 1j)) / 2
        stored = space.whole.slices(IndexBox.spectrum(space.cutoff))
        series = (
            FourierSeries(
                space.cutoff, space.lengths, space.whole, row.reshape(space.modes)[stored]
            )
            for row in basis
        )
        images = self._apply(np.array([space.take(one) for one in series]))
        columns = np.array([space.series(image).full_spectrum().ravel() for image in images]).T
        return np.asarray((columns * (1 + 1j) + columns[:, ::-1] * (1 - 1j)) / 2)

    def spectrum(self) -> Real | Complex:
        """The eigenvalues of `matrix`, rising. Complex, unless the operator is Hermitian."""
        matrix = self.matrix()
        if np.abs(matrix - matrix.conj().T).max() <= 1e-12 * np.abs(matrix).max():
            return np.linalg.eigvalsh(matrix)
        return np.sort(np.linalg.eigvals(matrix))

    def _derived(self, apply: _Action, adjoint: _Action, time: float | None = None) -> Operator:
        result = Operator.__new__(Operator)
        result.domain, result.time = self.domain, self.time if time is None else time
        result._apply, result._adjoint = apply, adjoint
        return result
