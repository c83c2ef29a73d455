"""The part of a system's y that one rank holds during time steps.

With slabs, a slope costs a rank only its own elements and one plane of nodes from each neighbour.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from mpi4py import MPI

from parhalf.arrays import Real
from parhalf.elements.generator import slab_of
from parhalf.elements.system import System
from parhalf.parallel.direct import fill, whole
from parhalf.parallel.world import together


def part_of(system: System) -> Whole:
    """Return the least that this rank can hold."""
    return Slab(system) if system.comm.size > 1 and system.is_local else Whole(system)


class Whole:
    """All of y, on every rank. Collective.

    Its first `count` entries are the density's, at the product of some `points` along each axis.
    """

    def __init__(self, system: System) -> None:
        self._system, self.count = system, system.grid.size
        self.points = system.grid.points

    def of(self, y: Real) -> Real:
        """Return this part of a whole y."""
        return y

    def gathered(self, part: Real) -> Real:
        return part

    def slope(self, time: float, part: Real) -> Real:
        return self._system.slope(time, part)

    def largest(self, values: Real) -> float:
        """Return the largest of all ranks' values, or NaN if one is."""
        return self._system.agreed(float(values.max(initial=0.0)))

    def norm(self, part: Real) -> float:
        """Return the density's Euclidean norm."""
        return self._system.agreed(float(np.linalg.norm(part[: self.count])))

    def sizes(self, part: Real) -> Any:
        """Return those of a PETSc vector that holds all ranks' parts."""
        return len(part)

    def read(self, vector: Any) -> Real:
        return whole(vector, self._system.comm)

    def write(self, vector: Any, part: Real) -> None:
        fill(vector, part)


class Slab(Whole):
    """The nodes of this rank's elements, and then all the accounts.

    The plane between two slabs stands in both, and belongs to the second.
    """

    def __init__(self, system: System) -> None:
        super().__init__(system)
        comm, grid, line = system.comm, system.grid, system.grid.lines[0]
        slabs = [range(line.count)[slab_of(n, comm.size, line.count)] for n in range(comm.size)]
        self._nodes, self._plane = system.form.nodes, grid.size // line.size
        self.count, holders = len(self._nodes), [n for n, slab in enumerate(slabs) if slab]
        self.points = (line.points[self._nodes[:: self._plane] // self._plane], *self.points[1:])
        self._owned = np.array([len(slab) * grid.degree * self._plane for slab in slabs])
        ends = [holders[-1], holders[0]]
        if not line.axis.periodic:
            self._owned[holders[-1]] += self._plane
            ends = [MPI.PROC_NULL] * 2
        self._neighbours = MPI.PROC_NULL, MPI.PROC_NULL
        if comm.rank in holders:
            row, place = [ends[0], *holders, ends[1]], holders.index(comm.rank)
            self._neighbours = row[place], row[place + 2]
        self._own, self._masses = slice(self._owned[comm.rank]), system.masses[self._nodes]
        self._fixed = np.flatnonzero(np.isin(self._nodes, system.fixed))
        self._shares = system.shares[:, np.searchsorted(system.fixed, self._nodes[self._fixed])]
        self._gains: tuple[Real | None, Real] = None, np.zeros(0)

    def of(self, y: Real) -> Real:
        return np.append(y[self._nodes], y[self._system.grid.size :])

    def gathered(self, part: Real) -> Real:
        y, size = np.empty(self._system.size), self._system.grid.size
        self._system.comm.Allgatherv(part[self._own], [y[:size], self._owned])
        y[size:] = part[self.count :]
        return y

    def slope(self, time: float, part: Real) -> Real:
        system, density = self._system, part[: self.count]
        with together(system.comm):
            rates, outflow = system.form.apply_to_own(density, time)
        absorbed = outflow.ravel() + self._shares @ rates[self._fixed]
        accounts = np.append(absorbed, [float(self._masses[self._own] @ density[self._own]), 0.0])
        system.comm.Allreduce(MPI.IN_PLACE, accounts)
        self._add_the_neighbours(rates)
        rates[self._fixed] = 0.0
        total = np.append(rates, accounts)
        if part[-1]:
            total += part[-1] * self._gains_at(time)
        total[: self.count] /= self._masses
        return total

    def largest(self, values: Real) -> float:
        return float(np.max(self._system.comm.allgather(values.max(initial=0.0))))

    def norm(self, part: Real) -> float:
        return float(np.sqrt(self._system.comm.allreduce(part[self._own] @ part[self._own])))

    def sizes(self, part: Real) -> Any:
        return len(part), None

    def read(self, vector: Any) -> Real:
        return np.array(vector.array_r)

    def write(self, vector: Any, part: Real) -> None:
        vector.array_w[...] = part

    def _add_the_neighbours(self, rates: Real) -> None:
        if not self.count:
            return
        (before, after), comm = self._neighbours, self._system.comm
        first, last, received = (
            rates[: self._plane],
            rates[-self._plane :],
            np.zeros((2, self._plane)),
        )
        comm.Sendrecv(last, after, recvbuf=received[0], source=before)
        comm.Sendrecv(first, before, recvbuf=received[1], source=after)
        first += received[0]
        last += received[1]

    def _gains_at(self, time: float) -> Real:
        if (gains := self._system.gains(time)) is not self._gains[0]:
            self._gains = gains, self.of(gains)
        return self._gains[1]
