"""A generator with the linear solves that implicit steps, limits and eigenvalues need."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import kron

from parhalf.arrays import Complex, Real
from parhalf.elements.dissection import dissection
from parhalf.elements.factors import Factors
from parhalf.elements.generator import Generator
from parhalf.elements.mesh import Grid
from parhalf.elements.rates import typical_rate
from parhalf.evaluation.coefficients import Coefficients
from parhalf.parallel.direct import Factorisation

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


class System(Generator):
    """The ranks share the `factors`, which pin any known `wells` but no end in `poles`."""

    def __init__(
        self,
        grid: Grid,
        coefficients: Coefficients,
        times: Sequence[float],
        source: Real | None,
        comm: Intracomm,
        tolerance: float = 1e-6,
        wells: Real | None = None,
        poles: Sequence[tuple[int, int]] = (),
    ) -> None:
        super().__init__(grid, coefficients, times, source, comm, tolerance)
        self.factors = Factors(self, wells, poles)

    @functools.cached_property
    def stiffness(self) -> float:
        """The rate at which a typical node would lose its mass, if its neighbours had none."""
        return typical_rate(self)

    def resolve(self, time: float, step: float, right: Real) -> Real:
        """Return the y for which y - step G y is `right`. The last factors serve again."""
        return self.resolve_loads(time, step, right, self.weighted(right[: self.grid.size]))

    def resolve_loads(self, time: float, step: float, right: Real, loads: Real) -> Real:
        """Return the same for a density that is given by its `loads`. `right` has the accounts."""
        count, time = self.grid.size, 0.0 if self.problem.steady else time
        factors = self.factors.of(time, step)
        y, loads = right.copy(), loads / step
        if right[-1]:
            gains = right[-1] * self._gains_at(time)[0]
            loads += gains[:count]
            y[count:] += step * gains[count:]
        loads[self.fixed] = 0.0
        y[:count] = factors.solve(loads)
        y[count:-2] += step * (self.factors.outflows @ y[:count])
        y[-2] += step * (self.volumes @ y[:count])
        return y

    def resolve_transposed(self, step: float, right: Real) -> Real:
        """Return what the transpose of a steady system's `resolve` makes of a density."""
        found = self.factors.of(0.0, step).solve_transposed(right)
        found[self.fixed] = 0.0
        return np.asarray(self.weighted(found) / step)

    @contextlib.contextmanager
    def inverse_about(self, centre: complex) -> Iterator[Callable[[Complex], Complex]]:
        """Yield the function that solves (centre - G) x = b for a density, without the source."""
        self.release()
        # PETSc's numbers are real, so each node has two unknowns.
        turning = centre.imag * self.mass_part
        matrix = kron(self.shifted(0.0, centre.real), np.eye(2), "coo")
        matrix = (matrix + kron(turning, [[0.0, -1.0], [1.0, 0.0]], "coo")).tocoo()
        order = np.ravel(2 * dissection(self.grid.lines)[:, None] + [0, 1])
        factors = Factorisation(matrix, self.comm, order)

        def solve(right: Complex) -> Complex:
            loads = self.weighted(right).astype(complex)
            loads[self.fixed] = 0.0
            return factors.solve(loads.view(float)).view(complex)

        try:
            yield solve
        finally:
            factors.release()

    def chances_to_leave(self, account: int, step: float) -> tuple[Real, Real]:
        """Return each node's chance to leave by an account, and otherwise, in a long step."""
        factors, outflows = self.factors.of(0.0, step), self.assembled(0.0)[1]
        others = np.delete(outflows, account, 0).sum(axis=0) + self.decay_loads(0.0)
        others[self.fixed] = 0.0
        return factors.solve_transposed(outflows[account]), factors.solve_transposed(others)

    def release(self) -> None:
        self.factors.release()
        super().release()
