"""Sparse matrices in PETSc, for vectors that every rank holds whole."""

from __future__ import annotations

import itertools
import socket
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from parhalf.arrays import IntArray, Real
from parhalf.errors import RunError
from parhalf.parallel.petsc import default_options, last_line, plain_comm, set_up, start_petsc
from parhalf.parallel.world import together

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm
    from scipy.sparse import coo_array, csr_array

_PREFIX = "elements_"
_OUT_OF_MEMORY = -8, -9, -13  # MUMPS's own codes.
_FEW_RANKS = 4  # Up to these, one rank with a good order is quicker than all without.
_MUMPS = {"mat_mumps_icntl_14": 200}  # Per cent more room, for pivots that are delayed.


def has_parallel_solver() -> bool:
    return bool(start_petsc().Sys.hasExternalPackage("mumps"))


def petsc_matrix(part: coo_array | csr_array, comm: Intracomm) -> Any:
    """Return the sum of each rank's part. Collective."""
    petsc, rows, size = start_petsc(), part.tocsr(), part.shape[0]
    if comm.size > 1:
        cuts = np.arange(comm.size + 1) * size // comm.size
        first, *others = comm.alltoall([rows[low:high] for low, high in itertools.pairwise(cuts)])
        rows = sum(others, first)
        rows.sort_indices()
    arrays = rows.indptr.astype(petsc.IntType), rows.indices.astype(petsc.IntType), rows.data
    sizes = (rows.shape[0], size)  # This rank's, and the whole.
    return petsc.Mat().createAIJ((sizes, sizes), csr=arrays, comm=plain_comm(comm))


def make_direct(ksp: Any, banded: bool, ordered: bool = False) -> None:
    """Have a solver factorise: by MUMPS, unless the matrix is `banded` or PETSc lacks that.

    On one rank, the unknowns may be `ordered` as they are to be eliminated.
    """
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    if has_parallel_solver() and not banded:
        ksp.getPC().setFactorSolverType("mumps")
    else:
        ksp.getPC().setFactorOrdering("nd")
        ksp.getPC().setFactorPivot(zeropivot=1e-300)  # Entries have the problem's own units.
    if banded or ordered:
        ksp.getPC().setFactorOrdering("natural")


def whole(vector: Any, comm: Intracomm) -> Real:
    """Return a copy of all of a PETSc vector. Collective."""
    if comm.size == 1:
        return np.array(vector.array_r)
    gathered = np.empty(vector.getSize())
    comm.Allgatherv(np.array(vector.array_r), [gathered, np.diff(vector.getOwnershipRanges())])
    return gathered


def fill(vector: Any, values: Real) -> None:
    vector.array_w[...] = values[slice(*vector.getOwnershipRange())]


class Factorisation:
    """LU factors of the sum of each rank's `part`. Collective. `release` must be called.

    `order` lists the unknowns as they are best eliminated. A banded matrix needs none.
    """

    def __init__(self, part: coo_array, comm: Intracomm, order: IntArray | None) -> None:
        self._comm, self._order = comm, order if _is_best_on_one_rank(comm) else None
        self._factors: _Factors | None = None
        if self._order is None:
            self._factors = _Factors(part, comm, banded=comm.size == 1)
            return
        from mpi4py import MPI  # `parhalf check` imports this module, and starts no MPI.

        parts = comm.gather(part) if comm.size > 1 else [part]
        with together(comm):
            if parts:
                self._factors = _Factors(_ordered(parts, self._order), MPI.COMM_SELF, ordered=True)

    def solve(self, right: Real, transposed: bool = False) -> Real:
        if self._factors and self._order is None:
            return self._factors.solve(right, transposed)
        found = np.empty(len(right))
        with together(self._comm):
            if self._factors:
                found[self._order] = self._factors.solve(right[self._order], transposed)
        self._comm.Bcast(found)
        return found

    def release(self) -> None:
        if self._factors:
            self._factors.release()


def _is_best_on_one_rank(comm: Intracomm) -> bool:
    """Return whether a good order is worth more than the other ranks' help. Collective.

    PETSc gives MUMPS an order only on one rank. METIS finds one nearly as good by itself.
    """
    if comm.size == 1:
        return True
    few = comm.size <= _FEW_RANKS and not start_petsc().Sys.hasExternalPackage("metis")
    return few and len(set(comm.allgather(socket.gethostname()))) == 1


def _ordered(parts: Sequence[coo_array], order: IntArray) -> csr_array:
    """Return the sum of some matrices, with its rows and columns in that order."""
    first, *others = (part.tocsr() for part in parts)
    return sum(others, first)[order].tocsc()[:, order].tocsr()  # Neither step needs a sort.


class _Factors:
    """PETSc's own, which all ranks of `comm` share. See `make_direct`."""

    def __init__(
        self,
        part: coo_array | csr_array,
        comm: Intracomm,
        banded: bool = False,
        ordered: bool = False,
    ) -> None:
        petsc, self._comm = start_petsc(), comm
        self._matrix = petsc_matrix(part, comm)
        self._ksp = petsc.KSP().create(self._matrix.comm)
        self._ksp.setOptionsPrefix(_PREFIX)
        self._ksp.setOperators(self._matrix)
        make_direct(self._ksp, banded, ordered)
        self._solution, self._right = self._matrix.createVecs()
        with default_options(_PREFIX, _MUMPS):
            self._ksp.setFromOptions()
            try:
                set_up(self._ksp)
            except petsc.Error as error:
                cause = last_line(error)
                raise RunError(f"PETSc could not factorise the equation: {cause}") from None

    def solve(self, right: Real, transposed: bool = False) -> Real:
        fill(self._right, right)
        (self._ksp.solveTranspose if transposed else self._ksp.solve)(self._right, self._solution)
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise RunError(f"PETSc's linear solver failed (reason {reason}). {self._remedy()}")
        return whole(self._solution, self._comm)

    def _remedy(self) -> str:
        if any(name.startswith(_PREFIX) for name in start_petsc().Options().getAll()):
            return f"Leave out any -{_PREFIX} option."
        pc = self._ksp.getPC()
        by_mumps = pc.getFactorSolverType() == "mumps"
        if by_mumps and pc.getFactorMatrix().getMumpsInfog(1) in _OUT_OF_MEMORY:
            return (
                "Its factors did not fit in the memory. Loosen solver.accuracy or use more nodes."
            )
        return (
            "The equation's matrix is singular in floating point, as its rates span too many "
            "decades. Widen the thinnest layer, or raise the least diffusivity."
        )

    def release(self) -> None:
        for item in (self._ksp, self._matrix, self._solution, self._right):
            item.destroy()
