"""The generator G of the equation on a grid, dy/dt = G y.

Besides the density at each node, y holds the mass that has left by each end and edge, the integral
of the mass over time, and a last entry, 1, which multiplies the source. So any integrator keeps the
balance of mass. The ranks share the elements. Here each holds all of y, but
during explicit steps only its own slab.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array, diags_array

from parhalf.arrays import IntArray, Real
from parhalf.elements.dissection import dissection
from parhalf.elements.form import Form
from parhalf.elements.mesh import Grid, face
from parhalf.elements.sets.form import CutForm
from parhalf.elements.supply import Gains, Supply
from parhalf.elements.walls import LINEAR
from parhalf.evaluation.coefficients import Coefficients, Values
from parhalf.parallel.direct import Factorisation
from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.problem.ends import Absorbing, GivenDensity
from parhalf.problem.schedule import just_after
from parhalf.problem.terms.decay import Decay
from parhalf.sampling.envelope import scattered

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

T = TypeVar("T")

_VANISHES = 1e-9  # Of its largest value: a diffusivity that is none.
_DIFFERENCE = 1e-4  # Of the time gone by: the step for the rate of an end's density.
_MOMENTS = 32  # At which the coefficients must be the same, for a span to be steady.


def slab_of(rank: int, ranks: int, count: int) -> slice:
    """Return a rank's share of that many elements along the first axis."""
    return slice(rank * count // ranks, (rank + 1) * count // ranks)


class Generator:
    """Every method is collective. `source` has the loads of a steady one.

    y is zero on the `fixed` nodes: those on an end with a given density, where it diffuses, and
    those that the sets leave no element. `shares` [account, fixed node] says where the mass that
    reaches one goes. `volumes` and `visible` are the grid's.
    """

    def __init__(
        self,
        grid: Grid,
        coefficients: Coefficients,
        times: Sequence[float],
        source: Real | None,
        comm: Intracomm,
        tolerance: float,
    ) -> None:
        self.grid, self.comm, self.problem = grid, comm, coefficients.problem
        self.team = Team(comm if comm.size > 1 else None)
        slab, self.masses = slab_of(comm.rank, comm.size, grid.lines[0].count), grid.masses.ravel()
        with together(comm):
            self.form = Form(grid, coefficients, slab, times)
        self.volumes, self.visible, self.tolerance = grid.volumes, grid.visible, tolerance
        self._cut: CutForm | None = None
        if grid.cut:
            self._cut = CutForm(grid.cut, coefficients, comm.rank, comm.size, source is None)
        self.has_source = self.problem.gains_mass
        self.supply = Supply(self.problem, self.form, self._cut, source, self.team)
        self._gains: tuple[float, Real, Gains] | None = None
        self._mass_factors: Factorisation | None = None
        ends = self._absorbing_nodes()
        self.fixed = np.flatnonzero(ends.any(axis=0) | (~grid.cut.unknown if grid.cut else False))
        # A corner has two.
        self.shares = ends[:, self.fixed] / np.maximum(ends[:, self.fixed].sum(axis=0), 1)
        self._gives = any(c.kind is GivenDensity for c in self.problem.conditions.values())
        self.size = grid.size + len(ends) + 2
        self._matrix: tuple[float, coo_array, Real] | None = None

    @property
    def is_local(self) -> bool:
        """Whether the form and the gains are all of G, so that slabs can apply it by themselves."""
        return type(self).rates is Generator.rates and not self._cut

    def packed(self, density: Real) -> Real:
        """Return y for a density. What it has on the fixed nodes counts as absorbed at once."""
        y = np.zeros(self.size)
        y[: self.grid.size], y[-1] = density.ravel(), self.has_source
        y[self.grid.size : -2] = self.shares @ (self.volumes * density.ravel())[self.fixed]
        y[self.fixed] = 0.0
        return y

    def unpacked(self, y: Real, time: float) -> tuple[Real, Real]:
        """Return the density with what the ends give it, and the mass that has left by each."""
        density, left = y[..., : self.grid.size].copy(), y[..., self.grid.size : -2]
        if self._gives:
            density[..., self.fixed] = given = self._gains_at(time)[1].given[self.fixed]
            left = left - self.shares @ (self.volumes[self.fixed] * given)
        return density.reshape(*y.shape[:-1], *self.grid.shape), left.reshape(*y.shape[:-1], -1, 2)

    def slope(self, time: float, y: Real) -> Real:
        """Return G y."""
        total = self.rates(time, y)
        total[: self.grid.size] = self.unweighted(total[: self.grid.size])
        return total

    def rates(self, time: float, y: Real) -> Real:
        """Return the same with the rate of each node's mass, in place of its density's."""
        total = self._applied(time, y[: self.grid.size])
        return total + y[-1] * self._gains_at(time)[0] if y[-1] else total

    def with_accounts(self, loads: Real) -> Real:
        """Return some nodes' rates as `rates` has them. What a fixed node gets is absorbed."""
        total = np.concatenate([loads, self.shares @ loads[self.fixed], [0.0, 0.0]])
        total[self.fixed] = 0.0
        return total

    def weighted(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the mass matrix times some values."""
        return self.grid.cut.mass @ values if self.grid.cut else self.masses * values

    def unweighted(self, loads: Real) -> Real:
        """Return the values that have some loads."""
        if not (self.grid.cut and loads.any()):
            return loads / self.masses
        coupled, mass = self.grid.cut.coupled, self.grid.cut.mass
        values, roots = loads / mass.diagonal(), np.sqrt(mass.diagonal()[coupled])
        if self._mass_factors is None and coupled.size:
            part = mass[coupled][:, coupled] * (self.comm.rank == 0)
            part = diags_array(1 / roots) @ part @ diags_array(1 / roots)
            order = None if self.order is None else np.argsort(np.argsort(self.order)[coupled])
            self._mass_factors = Factorisation(part.tocoo(), self.comm, order)
        if self._mass_factors:
            values[coupled] = self._mass_factors.solve(loads[coupled] / roots) / roots
        return np.asarray(values)

    def outflux(self, time: float, y: Real) -> Real:
        """Return the rate at which mass leaves by each [axis, end]."""
        found = self.rates(time, y)[self.grid.size : -2]
        if self._gives and not self.problem.steady:  # The fixed nodes' own mass changes too.
            step = _DIFFERENCE * (
                time - self.problem.start or self.problem.start - self.problem.end
            )
            given = [self.supply.at(time - n * step).given[self.fixed] for n in (1e-6, 1, 2)]
            found -= self.shares @ (self.volumes[self.fixed] * np.dot([3, -4, 1], given)) / 2 / step
        return found.reshape(-1, 2)

    def outfluxes(self, rows: Real) -> Real:
        """Return the rate at which mass leaves by each end, for each row y of a steady system."""
        rates = rows[:, : self.grid.size] @ self.assembled(0.0)[1].T
        return rates + self._gains_at(0.0)[0][self.grid.size : -2] if self.has_source else rates

    def densities(self, values: Real, times: Real | None = None) -> Real:
        """Return the densities for which the unknown's values stand, at some times if given."""
        if times is None or not self._gives:
            return values
        found = values.copy()
        found[:, self.fixed] = [self._gains_at(t)[1].given[self.fixed] for t in times.tolist()]
        return found

    def l1_norm(self, values: Real) -> float:
        """Return the density's L1 norm, from the unknown's values at the nodes."""
        return float((self.masses * self.visible) @ np.abs(self.densities(values.ravel())))

    def source(self, time: float) -> Real:
        """Return the mass that each node gains in a unit of time, whatever the density."""
        return self._gains_at(time)[0][: self.grid.size]

    def gains(self, time: float) -> Real:
        """Return the same, and then the rates of the accounts."""
        return self._gains_at(time)[0]

    def supplied(self, time: float) -> Real:
        """Return the same without what an end's given density passes to its neighbours."""
        return self._gains_at(time)[1].loads

    def gain(self, time: float, span: float) -> Real:
        """Return about the density that each node is supplied with in a short span."""
        given = np.abs(self._gains_at(time)[1].given) if self._gives else 0.0
        return (span * np.abs(self.supplied(time)) / self.masses + given) * self.visible

    def decay_loads(self, time: float) -> Real:
        """Return the mass that decays in a unit of time, for a unit of density at each node."""
        if not self.problem.term(Decay):
            return np.zeros(self.grid.size)
        with together(self.comm):
            rates = self.form.values(time).decay
            loads = self.form.summed(self.form.weights * (0.0 if rates is None else rates))
            loads += self._cut.at(time).decay if self._cut else 0.0
        return self.team.sum(loads)

    @functools.cached_property
    def order(self) -> IntArray | None:
        """That in which the nodes are best eliminated. A line's matrix is banded as it is."""
        return dissection(self.grid.lines) if self.grid.domain.dim > 1 else None

    def shifted(self, time: float, shift: float) -> coo_array:
        """Return this rank's part of shift M - A, with a plain row for each fixed node."""
        matrix = self.assembled(time)[0]
        if self.grid.cut and self.comm.rank == 0:  # Their rows are long, and are sorted already.
            return (shift * self.grid.cut.mass - matrix.tocsr()).tocoo()
        mass = self.mass_part
        places = np.append(matrix.row, mass.row), np.append(matrix.col, mass.col)
        return coo_array((np.append(-matrix.data, shift * mass.data), places), matrix.shape)

    def matrix(self, time: float) -> csr_array:
        """Return that of `rates`, for a system on one rank."""
        (own, outflows), count = self.assembled(time), self.grid.size
        sums = coo_array(np.vstack([outflows, self.volumes]))
        gains = self._gains_at(time)[0] if self.has_source else np.zeros(0)
        fed = np.flatnonzero(gains)
        rows = np.concatenate([own.row, count + sums.row, fed])
        columns = np.concatenate([own.col, sums.col, np.full(len(fed), self.size - 1)])
        entries = np.concatenate([own.data, sums.data, gains[fed]])
        return coo_array((entries, (rows, columns)), (self.size, self.size)).tocsr()

    @functools.cached_property
    def mass_part(self) -> coo_array:
        """This rank's part of M."""
        if self.grid.cut and self.comm.rank == 0:
            return self.grid.cut.mass.tocoo()
        nodes = np.arange(self.grid.size, dtype=np.int32)
        return coo_array((self.masses * (self.comm.rank == 0), (nodes, nodes)))

    def values(self, time: float) -> Values:
        with together(self.comm):
            return self.form.values(time)

    def is_steady_between(self, start: float, end: float) -> bool:
        """Return whether G is the same throughout a span in which nothing is rough in time."""
        if self.problem.steady or self._cut:
            return self.problem.steady
        first, last = just_after(start, end), just_after(end, start)
        values, source = self.values(first), self.source(first)
        for time in (last, *(first + scattered(_MOMENTS, [last - first])[0]).tolist()):
            same_values = values.equals(self.values(time))
            same_source = np.array_equal(source, self.source(time))
            if not self.comm.allreduce(same_values and same_source, op=min):
                return False
        return True

    @functools.cached_property
    def least_decay(self) -> float:
        """The least rate of decay at any node."""
        shown = self.visible[self.form.index] > 0
        decays = [one.decay for one in self.form.samples if one.decay is not None]
        rates = [np.where(shown, decay, np.inf) for decay in decays]
        least = min((float(rate.min(initial=np.inf)) for rate in rates), default=0.0)
        return float(self.comm.allreduce(least, op=min))

    @property
    def growth(self) -> float:
        """The fastest rate at which a negative decay can raise the mass, or else zero."""
        return max(-self.least_decay, 0.0)

    def agreed(self, value: T) -> T:
        """Return the first rank's value. Another processor may round it otherwise."""
        return self.comm.bcast(value) if self.comm.size > 1 else value

    def release(self) -> None:
        if self._mass_factors:
            self._mass_factors.release()
        self._mass_factors = None

    def _applied(self, time: float, density: Real) -> Real:
        """Return the `rates` that a density causes."""
        count = self.grid.size
        with together(self.comm):
            rates, outflow = self.form.apply(density, time)
            total = np.concatenate(
                [rates, outflow.ravel(), np.zeros(self.size - count - outflow.size)]
            )
            if self._cut:
                terms = self._cut.at(time)
                total[:-2] += np.append(terms.matrix @ density, terms.outflows @ density)
        total = self.team.sum(total)
        total[count:-2] += self.shares @ total[self.fixed]
        total[self.fixed], total[-2] = 0.0, self.volumes @ density
        return total

    def _gains_at(self, time: float) -> tuple[Real, Gains]:
        """Return the `rates` that no density causes, and the supply that they come from."""
        if self._gains is None or not (self.problem.steady or self._gains[0] == time):
            gains = self.supply.at(time)
            rates = self.with_accounts(gains.loads)
            rates[self.grid.size : -2] -= gains.inflows
            if self._gives:
                given = np.zeros(self.grid.size)
                given[self.fixed] = gains.given[self.fixed]
                rates += self._applied(time, given)
                rates[self.grid.size : -2] += self._at_corners(time, given)
            self._gains = time, rates, gains
        return self._gains[1:]

    def _at_corners(self, time: float, given: Real) -> Real:
        """Return what each end gains over an even share of the flux by the nodes that it shares.

        There the slope across one end is that of the given density along the other.
        """
        shared = (self.shares > 0) & (self.shares < 1)
        if not shared.any():
            return np.zeros(len(shared))
        own = np.zeros(shared.shape)
        with together(self.comm):
            for end in np.flatnonzero(shared.any(axis=1)).tolist():
                own[end] = self.form.diffusive_outflux(given, time, *divmod(end, 2))[self.fixed]
        own *= shared
        return self.team.sum(own.sum(axis=1) - self.shares @ own.sum(axis=0))

    def assembled(self, time: float) -> tuple[coo_array, Real]:
        """Return this rank's part of A without the fixed nodes, and the rows of the outflows."""
        if self._matrix is None or not (self.problem.steady or self._matrix[0] == time):
            form, count = self.form, self.grid.size
            with together(self.comm):
                matrix, values = form.matrix(time), form.values(time)
                outflows = np.zeros((len(self.shares), count))
                if self._cut:
                    matrix = (matrix + self._cut.at(time).matrix).tocoo()
                    outflows += self._cut.at(time).outflows
            for (j, side), speeds in form.outflows(values).items():
                nodes = form.index[face(j, side)].ravel()
                outflows[2 * j + side] += np.bincount(nodes, speeds.ravel(), count)
            if len(self.fixed):
                free = np.ones(count, bool)
                free[self.fixed] = False
                into = ~free[matrix.row]
                shares = self.shares[:, np.searchsorted(self.fixed, matrix.row[into])]
                for row, share in zip(outflows, shares, strict=True):
                    row += np.bincount(matrix.col[into], share * matrix.data[into], count)
                kept = ~into & free[matrix.col]
                places = matrix.row[kept], matrix.col[kept]
                matrix = coo_array((matrix.data[kept], places), matrix.shape)
            self._matrix = time, matrix, self.team.sum(outflows)
        return self._matrix[1:]

    def _absorbing_nodes(self) -> Real:
        """Return 1 for each end's fixed nodes, as [end, node]."""
        form, domain = self.form, self.grid.domain
        ends = np.zeros((self.grid.mesh.open_accounts.size, self.grid.size))
        if self.grid.cut and self.grid.cut.weak:
            return ends
        for j in np.flatnonzero(domain.absorbing_ends.any(axis=1)).tolist():
            normal = np.zeros(form.weights.shape)
            for values in form.samples:
                normal = np.maximum(normal, values.diffusivity.get((j, j), 0.0))
            # Against the elements at that end, since it may be far larger elsewhere.
            for side in (side for side in (0, 1) if (j, side) in form.ends):
                if issubclass(domain.axes[j].ends[side], Absorbing):
                    lines = np.moveaxis(normal, j, -1)[..., :: -1 if side else 1]
                    diffuses = lines[..., 0] > _VANISHES * lines[..., : self.grid.degree + 1].max(
                        -1
                    )
                    # Mass gets there if it vanishes more slowly than the distance does.
                    line = self.grid.lines[j]
                    near, far = np.abs(line.nodes[-side] - line.edges[-side])[:: -1 if side else 1][
                        1:3
                    ]
                    diffuses |= lines[..., 1] > lines[..., 2] * (near / far) ** (1 - LINEAR)
                    nodes = np.moveaxis(form.index[face(j, side)], j, -1)[..., 0]
                    ends[2 * j + side, nodes[diffuses]] = 1.0
        return np.minimum(self.team.sum(ends), 1.0) if domain.absorbs else ends
