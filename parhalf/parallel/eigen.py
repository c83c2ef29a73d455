"""The eigenvalues of largest magnitude of an operator, by SLEPc or else by ARPACK."""

from __future__ import annotations

import contextlib
import importlib.util
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from parhalf.arrays import Complex, Real
from parhalf.errors import RunError
from parhalf.messages import log
from parhalf.parallel.petsc import last_line, plain_comm, start_petsc

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

Operator = Callable[[Real], Real]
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
    start: Real,
    count: int,
    comm: Intracomm,
    tolerance: float,
    further_start: Callable[[], Real] | None,
) -> tuple[Complex, Complex]:
    """Return about `count` eigenvalues, in no order, with their vectors as rows. Collective.

    Each rank has its own part of every vector. One Krylov space holds one vector of a repeated
    eigenvalue, and others only by round-off. So given a `further_start`, the search goes on from
    new ones, without what it has found, until it finds none larger.
    """
    solver = _by_slepc if start_slepc() else _by_arpack
    values, vectors = solver(operator, start, count, tolerance, comm)
    if len(values) < count or not further_start:
        return values, vectors
    least = np.sort(np.abs(values))[-count]
    for _ in range(count):
        basis = _real_basis(vectors, comm)

        def deflated(x: Real, basis: Real = basis) -> Real:
            image = operator(x - comm.allreduce(basis @ x) @ basis)
            return np.asarray(image - comm.allreduce(basis @ image) @ basis)

        start = deflated(further_start())
        rough, vector = solver(deflated, start, 1, _LOOSE, comm)
        if not comm.bcast(np.abs(rough).max(initial=0.0) > (1 + 10 * _LOOSE) * least):
            break
        further = solver(deflated, vector.real.sum(axis=0), 1, tolerance, comm)[1]
        basis = _real_basis(np.vstack([vectors, further]), comm)
        reduced = comm.allreduce(basis @ np.transpose([operator(row) for row in basis]))
        values, mixtures = comm.bcast(np.linalg.eig(reduced))
        values, vectors = values.astype(complex), mixtures.T.astype(complex) @ basis
    kept = comm.bcast(np.abs(values) >= (1 - 1e-6) * least)
    return without_false_pairs(values[kept], vectors[kept], 3 * tolerance * np.abs(values[kept]))


def without_false_pairs(values: Complex, vectors: Complex, errors: Real) -> tuple[Complex, Complex]:
    """Return eigenvalues and their rows, with two real ones for a pair that is so within its error.

    Errors may split a repeated eigenvalue into a pair, which would then be listed only once.
    """
    false = np.abs(values.imag) < errors
    parts = np.where(np.c_[values.imag >= 0], vectors.real, vectors.imag)
    return np.where(false, values.real, values), np.where(np.c_[false], parts, vectors)


def largest_of_whole(
    operator: Operator,
    size: int,
    count: int,
    comm: Intracomm,
    tolerance: float = 1e-13,
    repeated: bool = True,
) -> tuple[Complex, Complex]:
    """Return the `largest` of an operator on vectors that every rank holds whole. Collective."""
    if size < 2 * count + _DENSE:
        values, vectors = np.linalg.eig(np.transpose([operator(unit) for unit in np.eye(size)]))
        return values.astype(complex), vectors.T.astype(complex)
    mine = slice(comm.rank * size // comm.size, (comm.rank + 1) * size // comm.size)
    random = np.random.default_rng(0)

    def start() -> Real:
        return random.standard_normal(size)[mine]

    def applied(part: Real) -> Real:
        return operator(np.concatenate(comm.allgather(part)) if comm.size > 1 else part)[mine]

    values, parts = largest(applied, start(), count, comm, tolerance, start if repeated else None)
    return values, np.hstack(comm.allgather(parts))


def _real_basis(vectors: Complex, comm: Intracomm) -> Real:
    """Return orthonormal rows that span the real and the imaginary parts of some rows."""
    rows = np.vstack([vectors.real, vectors.imag])
    for _ in range(2):  # The second pass restores what the small singular values have lost.
        triangles = comm.allgather(np.linalg.qr(rows.T, "r") if rows.size else rows.T)
        # NumPy's divide and conquer may fail to converge on so many zero rows.
        found = scipy.linalg.svd(np.vstack(triangles), full_matrices=False, lapack_driver="gesvd")
        _, sizes, mixtures = comm.bcast(found)
        kept = sizes > 1e-10 * sizes[0]
        rows = (mixtures[kept] / sizes[kept, None]) @ rows
    return np.asarray(rows)


def _by_arpack(
    operator: Operator, start: Real, count: int, tolerance: float, comm: Intracomm
) -> tuple[Complex, Complex]:
    """Run ARPACK on the first rank alone, since one that rounds otherwise would step otherwise."""
    from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, eigs

    cuts = np.cumsum(comm.allgather(len(start)))[:-1]
    start = np.concatenate(comm.allgather(start))

    def applied(x: Real | None) -> Real | None:
        part = comm.scatter([None] * comm.size if x is None else np.split(x, cuts))
        return None if part is None else np.concatenate(comm.allgather(operator(part)))

    found: Any = None
    if comm.rank == 0:
        shell = LinearOperator((len(start), len(start)), applied, dtype=float)
        try:
            vectors = min(2 * count + _DENSE // 2, len(start))  # Its default fails on a cluster.
            found = eigs(shell, count, v0=start, ncv=vectors, tol=tolerance, maxiter=_RESTARTS)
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
    return values.astype(complex), np.split(vectors, cuts)[comm.rank].T.astype(complex)


class _Shell:
    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self.failure: BaseException | None = None

    def mult(self, _: Any, x: Any, image: Any) -> None:
        """Apply the operator. An exception is kept for later, or SLEPc could not clean up."""
        try:
            x.copy(image)
            if self.failure is None:
                image.array_w[...] = self._operator(np.array(x.array_r))
        except BaseException as error:
            self.failure = error


def _by_slepc(
    operator: Operator, start: Real, count: int, tolerance: float, comm: Intracomm
) -> tuple[Complex, Complex]:
    petsc, slepc, shell = start_petsc(), start_slepc(), _Shell(operator)
    with contextlib.ExitStack() as stack:
        matrix = petsc.Mat().createPython(((len(start), None),) * 2, shell, comm=plain_comm(comm))
        matrix.setUp()
        solver, (real, imaginary) = slepc.EPS().create(matrix.comm), matrix.createVecs()
        for item in (matrix, solver, real, imaginary):
            stack.callback(item.destroy)
        real.array_w[...] = start
        solver.setOperators(matrix)
        solver.setProblemType(slepc.EPS.ProblemType.NHEP)
        solver.setWhichEigenpairs(slepc.EPS.Which.LARGEST_MAGNITUDE)
        solver.setDimensions(count, 2 * count + (_DENSE // 2 if tolerance < 1e-8 else _DENSE // 4))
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
            vectors[n] = real.array_r + 1j * imaginary.array_r
        return values, vectors
