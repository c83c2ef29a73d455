"""The generator of a velocity with few modes, as a stencil with halo exchange:

    (L psi)_k = sum_m i X_m . (kappa_k - theta kappa_m) psi_(k - m).

The recurrence runs in arrays of its own, indexed [plane, row, real or imaginary, lane]. Lanes
follow the first axis, which is whole on every rank, planes the last and rows the one between.
So halos are whole rows. Around the kept modes lies a shell, as thick as the stencil's reach,
where the arrays stay zero and the sweep records what L sends there.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from parhalf.case.fields import Real
from parhalf.spaces.fields.series import Complex, Modes, Series
from parhalf.spaces.fields.survey import scattered
from parhalf.spaces.protocol import Poll, Recurrence
from parhalf.spaces.stencil.halo import Halo
from parhalf.spaces.stencil.layout import Layout
from parhalf.spaces.stencil.native import c_arguments, compiled
from parhalf.spaces.torus import cost
from parhalf.spaces.torus.mode_box import ModeBox

_UNROLLED = 8  # Pairs past which a stencil gains nothing from a kernel of its own.
_LARGE = 30_000  # Modes from which such a kernel repays its compiling.


class Stencil:
    """See `protocol.Frozen`. `modes` lists the velocity's wavenumbers in order, with opposites.

    The kernel of a `steady` velocity may leave out the terms that vanish.
    """

    def __init__(self, space: ModeBox, modes: Modes, steady: bool = False) -> None:
        self.space, self.modes, self._steady = space, modes[len(modes) // 2 :], steady
        reach = np.abs(modes).max(axis=0).tolist()
        self.layout = layout = Layout(space, reach)
        self._kappa = 2 * np.pi / np.array(space.lengths)
        probes = scattered(1024 * space.dim, space.lengths)
        self._waves = 2 * np.exp(1j * (self.modes * self._kappa) @ probes)

        self._shell_rows = cost.shell_rows(space.cutoff, reach)
        self._spacing = 2 if self._shell_rows > 200 and space.dim == 1 else 16
        self.span = float(min(self._spacing * self._shell_rows, 800))
        batch = layout.depth * max(min(self._shell_rows // 2, 36) // layout.depth, 1)
        self._shells = np.zeros((batch, layout.shell_size))

        # Apart, since the sum's rims are not kept at zero, and a term's last loads would meet them.
        self._pair, (self._total,) = layout.allocate(2), layout.allocate(1)
        self._table = np.zeros((len(self.modes), 4), complex)
        self.halo = Halo(layout, self._pair, space.comm)
        self._arrays = [  # In the kernel's order, and kept alive here.
            *(self._total, layout.slots, layout.shell_size),
            *(len(self.modes), layout.offsets(self.modes), self._table, *layout.sweep_arguments()),
        ]
        self._fixed = c_arguments(*self._arrays)
        self._pack, self._unpack = compiled("pack"), compiled("unpack")

    def load(self, velocity: Sequence[Series]) -> None:
        amplitudes = np.stack([series.pick(self.modes) for series in velocity], axis=1)
        amplitudes[~self.modes.any(axis=1)] /= 2  # The mean is its own opposite.
        slopes = _without_round_off(
            1j * amplitudes * self._kappa, np.abs(amplitudes * self._kappa).max(axis=0)
        )
        divergence = (slopes * self.modes).sum(axis=1)
        divergence = _without_round_off(divergence, np.abs(slopes * self.modes).sum(axis=1))
        # The kernel's table for theta = 1.
        self._terms = np.column_stack([-divergence, self.layout.in_slots(slopes)[:, ::-1]])
        self.speed = float((self.space.cutoff @ np.abs((slopes.T @ self._waves).imag)).max())
        self.compression = float(np.abs((divergence @ self._waves).real).max())
        self._sweeps = compiled("sweeps", *self._variant())

    def nodes(self, span: float) -> int:
        return min(max(int(span / self._spacing) + 1, 2), self._shell_rows)

    def apply(self, field: Complex, theta: float, out: Complex) -> None:
        self._run(field, theta, 1.0, np.array([[0.0, 1.0]]), out, lambda: None)

    def recur(
        self, field: Complex, theta: float, scale: float, weights: Real, out: Complex, poll: Poll
    ) -> Recurrence:
        sums = self._run(field, theta, scale, weights, out, poll)
        last = self.layout.own(self._pair[weights.shape[1] % 2])
        squares = 2 * np.einsum("prcl,prcl->", last, last)  # At most twice too large: a guard only.
        if not np.isfinite(squares):
            self._pair[...] = self._total[...] = 0
        leaks = np.square(sums, out=sums) @ self.layout.shell_weights
        totals = np.sqrt(self.space.volume * self.space.sum(np.append(leaks, squares)))
        return Recurrence(totals[:-1].reshape(leaks.shape) / abs(scale), float(totals[-1]))

    def _run(
        self, field: Complex, theta: float, scale: float, weights: Real, out: Complex, poll: Poll
    ) -> Real:
        """Sum the series into `out`, and return scale * L of each sum on the shell."""
        layout, (old, new), total = self.layout, self._pair, self._total
        self._table[...] = scale * self._terms * [theta, 1, 1, 1]
        grouped = _every_third(weights[-1])
        sums = np.zeros((len(weights) if len(weights) > 1 else 0, layout.shell_size))

        field = np.ascontiguousarray(field)
        self._pack(*c_arguments(field, float(weights[-1, 0]), old, new, total, *layout.packing))
        for first in range(0, len(grouped), len(self._shells)):
            count = min(len(self._shells), len(grouped) - first)
            for done in range(0, count, layout.depth):
                poll()
                self.halo.fill()
                levels = min(layout.depth, count - done)
                if self.space.box.size:
                    moving = c_arguments(
                        old, new, self._shells[done], grouped[first + done], levels
                    )
                    self._sweeps(*moving, *self._fixed)
                old, new = (new, old) if levels % 2 else (old, new)
            _add_product(sums, weights[: len(sums), first : first + count], self._shells[:count])
        self._unpack(*c_arguments(out, total, *layout.packing))
        return sums

    def _variant(self) -> tuple[int, int, int]:
        """The arguments of `kernel.sweeps`."""
        if len(self.modes) > _UNROLLED or self.space.whole.size < _LARGE:
            return 0, 0, 0
        zero = self._terms.view(float) == 0
        next_lane = np.all(self.layout.in_slots(self.modes) == [1, 0, 0], axis=1)
        absent = np.column_stack([zero[:, :2], zero[:, 2:4] & zero[:, 4:6], zero[:, 6:], next_lane])
        bits = sum(1 << int(bit) for bit in np.flatnonzero(absent))
        return len(self.modes), self.layout.rim, bits if self._steady else 0


def _without_round_off(values: Complex, size: Real) -> Complex:
    real, imaginary = (
        np.where(np.abs(v) > 4e-15 * size, v, 0.0) for v in (values.real, values.imag)
    )
    return real + 1j * imaginary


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
    if active.size:
        sums, weights = sums[active[0] :], weights[active[0] :]
        for first in range(0, sums.shape[1], 1024):
            sums[:, first : first + 1024] += weights @ terms[:, first : first + 1024]
