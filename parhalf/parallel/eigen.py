"""The eigenvalues of largest magnitude of an operator, by SLEPc or else by ARPACK."""

from __future__ import annotations

import contextlib
import importlib.util
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from parhalf.arrays import Complex, Real
from parhalf.errors import RunError
from parhalf.messages import log
from parhalf.parallel.direct import fill, whole
from parhalf.parallel.petsc import last_line, plain_comm, start_petsc

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

Operator = Callable[[Real], Real]  # On a vector that every rank holds whole.
_LOOSE = 1e-3  # The tolerance that tells whether any eigenvalue is left out.
_RESTARTS = 60
_DENSE = 40  # Unknowns to spare, below which a Krylov space would be the whole space.


def start_slepc() -> Any:
    """Return the module `slepc4py.SLEPc`, if it is installed. The first call is collective."""
    start_petsc()
    found = importlib.util.find_spec("slepc4py")
    return importlib.import_module("slepc4py.SLEPc") if found else None


def largest(
    operator: Operator,
    size: int,
    count: int,
    comm: Intracomm,
    tolerance: float = 1e-13,
    repeated: bool = True,
) -> tuple[Complex, Complex]:
    """Return about `count` eigenvalues, in no order, with their vectors as rows. Collective.

    One Krylov space holds one vector of a repeated eigenvalue, and others only by round-off. So if
    any may be `repeated`, the search goes on from new starts, without what it has found, until it
    finds none larger.
    """
    if size < 2 * count + _DENSE:
        values, vectors = np.linalg.eig(np.transpose([operator(unit) for unit in np.eye(size)]))
        return values.astype(complex), vectors.T.astype(complex)
    solver, random = _by_slepc if start_slepc() else _by_arpack, np.random.default_rng(0)
    values, vectors = solver(operator, random.standard_normal(size), count, tolerance, comm)
    if len(values) < count or not repeated:
        return values, vectors
    least = np.sort(np.abs(values))[-count]
    for _ in range(count):
        basis = _real_basis(vectors)

        def deflated(x: Real, basis: Real = basis) -> Real:
            image = operator(x - basis @ x @ basis)
            return image - basis @ image @ basis

        start = deflated(random.standard_normal(size))
        rough = solver(deflated, start, 1, _LOOSE, comm)[0]
        if not comm.bcast(np.abs(rough).max(initial=0.0) > (1 + 10 * _LOOSE) * least):
            break
        further = solver(deflated, start, 1, tolerance, comm)[1]
        basis = _real_basis(np.vstack([vectors, further]))
        values, mixtures = np.linalg.eig(basis @ np.transpose([operator(row) for row in basis]))
        values, vectors = values.astype(complex), mixtures.T.astype(complex) @ basis
    kept = comm.bcast(np.abs(values) >= (1 - 1e-6) * least)
    return values[kept], vectors[kept]


def _real_basis(vectors: Complex) -> Real:
    """Return orthonormal rows that span the real and the imaginary parts of some rows."""
    _, sizes, rows = np.linalg.svd(np.vstack([vectors.real, vectors.imag]), full_matrices=False)
    return np.asarray(rows[sizes > 1e-10 * sizes[0]])


def _by_arpack(
    operator: Operator, start: Real, count: int, tolerance: float, comm: Intracomm
) -> tuple[Complex, Complex]:
    """Run ARPACK on the first rank alone, since one that rounds otherwise would step otherwise."""
    from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, eigs

    def applied(x: Real | None) -> Real | None:
        x = comm.bcast(x)
        return None if x is None else operator(x)

    found: Any = None
    if comm.rank == 0:
        shell = LinearOperator((len(start), len(start)), applied, dtype=float)
        try:
            found = eigs(shell, count, v0=start, tol=tolerance, maxiter=_RESTARTS)
        except ArpackNoConvergence as partial:
            # SLEPc gives the leading ones that have converged. ARPACK gives any.
            log.warning(
                "ARPACK found only some eigenvalues, so the spectrum may have gaps. "
                "Install SLEPc and slepc4py."
            )
            found = partial.eigenvalues, partial.eigenvectors
        except ArpackError as error:  # The other ranks are waiting.
            found = RunError(f"{error} Install SLEPc and slepc4py.")
    while applied(None) is not None:
        pass
    if isinstance(found := comm.bcast(found), RunError):
        raise found
    values, vectors = found
    return values.astype(complex), vectors.T.astype(complex)


class _Shell:
    def __init__(self, operator: Operator, comm: Intracomm) -> None:
        self._operator, self._comm = operator, comm
        self.failure: BaseException | None = None

    def mult(self, _: Any, x: Any, image: Any) -> None:
        """Apply the operator. An exception is kept for later, or SLEPc could not clean up."""
        try:
            x.copy(image)
            if self.failure is None:
                fill(image, self._operator(whole(x, self._comm)))
        except BaseException as error:
            self.failure = error


def _by_slepc(
    operator: Operator, start: Real, count: int, tolerance: float, comm: Intracomm
) -> tuple[Complex, Complex]:
    petsc, slepc, shell = start_petsc(), start_slepc(), _Shell(operator, comm)
    with contextlib.ExitStack() as stack:
        matrix = petsc.Mat().createPython(len(start), shell, comm=plain_comm(comm))
        matrix.setUp()
        solver, (real, imaginary) = slepc.EPS().create(matrix.comm), matrix.createVecs()
        for item in (matrix, solver, real, imaginary):
            stack.callback(item.destroy)
        fill(real, start)
        solver.setOperators(matrix)
        solver.setProblemType(slepc.EPS.ProblemType.NHEP)
        solver.setWhichEigenpairs(slepc.EPS.Which.LARGEST_MAGNITUDE)
        solver.setDimensions(count, 2 * count + _DENSE // 2)
        solver.setTolerances(tolerance, _RESTARTS)
        solver.setInitialSpace(real)
        try:
            solver.solve()
        except petsc.Error as error:
            shell.failure = shell.failure or RunError(f"SLEPc failed: {last_line(error)}")
        if shell.failure:
            raise shell.failure
        values = np.zeros(solver.getConverged(), complex)
        vectors = np.zeros((len(values), len(start)), complex)
        for n in range(len(values)):
            values[n] = solver.getEigenpair(n, real, imaginary)
            vectors[n] = whole(real, comm) + 1j * whole(imaginary, comm)
        return values, vectors
