"""The generator of a velocity with few modes, as a stencil with halo exchange:

    (L psi)_k = sum_m i X_m . (kappa_k - theta kappa_m) psi_(k - m).

The recurrence runs in arrays of its own, with real and imaginary parts apart, and rows as in
`support.py`. A row is whole on one rank, so halos are whole rows. Around the kept modes lies a
shell, as thick as the stencil's reach, where the arrays stay zero and the sweep records what L
sends there. A box of modes is the case in which all rows are equal.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Sequence

import numpy as np

from parhalf.arrays import Complex, IntArray, Real
from parhalf.kernels.arena import Arena
from parhalf.kernels.cache import c_arguments, compiled
from parhalf.parallel.network import network_of
from parhalf.spaces.fourier import cost
from parhalf.spaces.fourier.row_space import RowSpace
from parhalf.spaces.fourier.series import FourierSeries
from parhalf.spaces.fourier.stencil.amplitudes import Amplitudes
from parhalf.spaces.fourier.stencil.copies import SINGLE_NORM
from parhalf.spaces.fourier.stencil.halo import Halo
from parhalf.spaces.fourier.stencil.layout import Layout
from parhalf.spaces.fourier.stencil.support import in_slots
from parhalf.spaces.operator import (
    DENSITY,
    ROUNDING,
    SINGLE_ROUNDING,
    LinearOperator,
    Poll,
    Recurrence,
    Recursion,
)

_UNROLLED = 8  # Pairs past which a stencil gains nothing from a kernel of its own.
LARGE = 30_000  # Modes from which such a kernel repays its compiling.
_SLOW = 1 << 22  # Modes on a rank, from which a batch of sweeps would keep a signal waiting.


class Stencil(LinearOperator):
    """`modes` lists the velocity's wavenumbers in order, with opposites.

    Its kernel leaves out the terms that vanish in all `typical` velocities, until one does not.
    With `single` it works in single precision, though fields come and go in double.
    """

    space: RowSpace
    speed = 0.0  # Until a velocity is loaded.

    def __init__(
        self,
        space: RowSpace,
        modes: IntArray,
        typical: Sequence[Sequence[FourierSeries]] = (),
        single: bool = False,
        arena: Arena | None = None,
    ) -> None:
        self._single, self.rounding = single, SINGLE_ROUNDING if single else ROUNDING
        self.space, self._amplitudes = space, Amplitudes(modes, space.lengths)
        shares, starts, stride = space.rows(np.abs(modes).max(axis=0).tolist())
        self.layout = layout = Layout(
            shares, self._amplitudes.modes, single, network_of(space.comm)
        )
        self._middle = max(space.dim - 2, 1)

        self._shell_rows = cost.shell_rows(16 * space.stored, 8 * space.sum(layout.shell_size))
        self._spacing = 2 if self._shell_rows > 200 and space.dim == 1 else 16
        self._spacing *= 2 if single else 1  # The set is large then, and the run is loose.
        # The residual through a shell so large that few copies fit is smooth in time.
        self.span = float(min(max(self._spacing * self._shell_rows, 288), 800))
        batch = layout.depth * max(min(self._shell_rows // 2, 36) // layout.depth, 1)

        # Two terms of the recurrence, and its sum.
        self._work = layout.allocate(3, arena or Arena())
        self._shells = np.zeros((batch, layout.shell_size), self._work.dtype)
        self._table = np.zeros((len(self._amplitudes.modes) + 1, 3 + self._middle), complex)
        # By the array that has the latest term. A single sweep reads no halo of the one before.
        if layout.depth == 1:
            self.halos = [Halo(layout, self._work[n : n + 1]) for n in (0, 1)]
        else:
            self.halos = [Halo(layout, self._work[:2])] * 2
        places = np.column_stack([starts.ravel(), *layout.segments(shares.own)])
        places = places[places[:, 2] > 0]
        self._arrays = [  # In the kernels' order, and kept alive here.
            *(self._work[2], self._table, layout.offsets(), layout.origins, layout.spans),
            *(layout.geometry(), places[np.argsort(places[:, 0], kind="stable")]),
        ]
        self._fixed = c_arguments(*self._arrays[:-1])
        self._shells_at = c_arguments(*self._shells)
        self._packing = c_arguments(self._arrays[-1], len(places), stride, layout.half)
        self._pack, self._unpack = (
            compiled(f"spaces.fourier.stencil.copies.{n}", single) for n in ("pack", "unpack")
        )
        self._absent = 0
        self._unrolled = len(self._amplitudes.modes) <= _UNROLLED and space.stored >= LARGE
        if self._unrolled and typical:
            self._absent = functools.reduce(operator.and_, map(self._tabulate, typical))

    def load(self, velocity: Sequence[FourierSeries]) -> None:
        if self._absent & ~self._tabulate(velocity):
            self._absent = 0  # One kernel for whatever comes, rather than one after another.
        self.speed = self._amplitudes.speed(self.layout.shares.support, self.space.comm)
        self._use(len(self._amplitudes.modes) if self._unrolled else 0, self._absent)

    def multiply(self, function: FourierSeries, field: Complex, out: Complex) -> None:
        """out = pi f field, for a function with the stencil's modes. It unloads the velocity."""
        self._terms = np.zeros_like(self._table[:-1])
        self._terms[:, 0] = self._amplitudes.of(function)
        self._use(0, 0)
        self.apply(field, 1.0, out)

    def compression(self) -> float:
        return self._amplitudes.compression()

    def nodes(self, span: float) -> int:
        return min(max(int(span / self._spacing) + 1, 2), self._shell_rows)

    def apply(self, field: Complex, theta: float, out: Complex) -> None:
        self._run(field, theta, 1.0, np.array([[0.0, 1.0]]), out, lambda: None)

    def residual(self, field: Complex, theta: float) -> Real:
        itself = np.array([[1.0, 0.0], [1.0, 0.0]])  # Series that sum to their field.
        result = self.recur(field, theta, 1.0, itself, np.empty_like(field), lambda: None)
        return result.residuals[0]

    def recur(
        self, field: Complex, theta: float, scale: float, weights: Real, out: Complex, poll: Poll
    ) -> Recurrence:
        return self._measured(*self._run(field, theta, scale, weights, out, poll), scale)

    def recur_with_diffusion(
        self,
        field: Complex,
        diffusivity: Sequence[float],
        recursion: Recursion,
        weights: Real,
        out: Complex,
        poll: Poll,
    ) -> Recurrence:
        scale, shift, keep = recursion
        rates = np.multiply(diffusivity, (2 * np.pi / np.array(self.space.lengths)) ** 2)
        rates = in_slots(rates) if self.space.dim < 3 else rates
        self._table[-1] = [complex(keep, scale * shift), *(-scale * rates[::-1])]
        found = self._run(field, DENSITY, -scale, weights, out, poll, damped=True)
        return self._measured(*found, scale)

    def _measured(self, residuals: Real, squares: float, scale: float) -> Recurrence:
        if not np.isfinite(squares):
            self._work[...] = 0
        # The last term's norm is a guard only, so plane zero may count twice.
        totals = np.sqrt(self.space.volume * self.space.sum(np.append(residuals, 2 * squares)))
        return Recurrence(totals[:-1].reshape(residuals.shape) / abs(scale), float(totals[-1]))

    def _use(self, pairs: int, absent: int) -> None:
        self._variant = pairs, absent, self._middle, self._single

    def _run(
        self,
        field: Complex,
        theta: float,
        scale: float,
        weights: Real,
        out: Complex,
        poll: Poll,
        damped: bool = False,
    ) -> tuple[Real, float]:
        """Sum the series into `out`. Return this rank's shares of the squared norms of each sum's
        residual, times `scale`, and of the last term."""
        layout, (old, new, total) = self.layout, self._work
        self._table[:-1] = scale * self._terms
        self._table[:-1, 0] *= theta
        sweeps = compiled("spaces.fourier.stencil.kernel.sweeps", *self._variant, damped)
        grouped = _every_third(weights[-1])
        sums = np.zeros((len(weights) if len(weights) > 1 else 0, layout.shell_size), old.dtype)
        unit = self._unit_for(field)

        field, squares = np.ascontiguousarray(field), np.zeros(1)
        starting = c_arguments(field, 1 / unit, float(weights[-1, 0]), old, new, total)
        self._pack(*starting, *self._packing)
        terms = c_arguments(old, new)
        for first in range(0, len(grouped), len(self._shells)):
            count = min(len(self._shells), len(grouped) - first)
            for done in range(0, count, layout.depth):
                if done == 0 or self.space.stored > _SLOW * self.space.comm.size:
                    poll()  # It is a message to every rank.
                self.halos[(first + done + 1) % 2].fill()
                levels = min(layout.depth, count - done)
                moving = c_arguments(grouped[first + done], levels)
                sweeps(*terms, self._shells_at[done], *moving, *self._fixed)
                if levels % 2:
                    terms.reverse()
            _add_product(sums, weights[: len(sums), first : first + count], self._shells[:count])
        residuals = layout.residuals(sums)
        del sums  # Before `out` is first touched.
        ending = *c_arguments(out, unit, total), terms[1], *c_arguments(squares)
        self._unpack(*ending, *self._packing)
        return unit**2 * residuals, unit**2 * float(squares[0])

    def _unit_for(self, field: Complex) -> float:
        """Return the power of two that is a field's unit in the arrays. Collective."""
        if not self._single:
            return 1.0
        norm = self.space.norm(field) / math.sqrt(self.space.volume)
        return 2.0 ** math.frexp(norm)[1] / SINGLE_NORM

    def _tabulate(self, velocity: Sequence[FourierSeries]) -> int:
        """Make the kernel's table for theta = 1. Return the bits of its terms that vanish."""
        amplitudes = self._amplitudes
        amplitudes.load(velocity)
        slopes = in_slots(amplitudes.slopes) if self.space.dim < 3 else amplitudes.slopes
        self._terms = np.column_stack([-amplitudes.divergence, slopes[:, ::-1]])
        if not self._unrolled:
            return 0
        zero = np.stack([self._terms.real, self._terms.imag], axis=-1) == 0
        slots = self.layout.shares.support.to_slots(amplitudes.modes)
        next_lane = np.all(slots == [1, 0, 0], axis=1)
        absent = np.column_stack([zero[:, 0], zero[:, 1:-1].all(axis=1), zero[:, -1], next_lane])
        return sum(1 << int(bit) for bit in np.flatnonzero(absent))


def _every_third(weights: Real) -> Real:
    """Each sweep's weights for U[n-1], U[n] and U[n+1]: it has all three at hand, so two in three
    leave the sum alone. U[0] is summed beforehand."""
    sweeps = len(weights) - 1
    grouped, rest = np.zeros((sweeps, 3)), sweeps % 3
    grouped[2::3] = weights[1 : 1 + sweeps - rest].reshape(-1, 3)
    if rest:
        grouped[-1, -rest:] = weights[-rest:]
    return grouped


def _add_product(sums: Real, weights: Real, terms: Real) -> None:
    """sums += weights @ terms, in pieces that stay in the cache."""
    # Early sums are complete long before the last.
    active = np.flatnonzero(np.abs(weights).max(axis=1, initial=0.0) > 1e-18)
    if active.size and sums.size:
        sums, weights = sums[active[0] :], weights[active[0] :]
        weights = np.where(np.abs(weights) > 1e-18, weights, 0.0).astype(sums.dtype)
        columns = (1 << 17) // sums[:, 0].nbytes // 64 * 64 + 64
        for first in range(0, sums.shape[1], columns):
            sums[:, first : first + columns] += weights @ terms[:, first : first + columns]
