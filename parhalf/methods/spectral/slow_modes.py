"""The limit and the slowest modes in a global basis, with no matrix.

Arnoldi's method on exp(T G) orders the modes by their rates of decay, however fast they turn.
With a periodic flow it takes the map over one period, whose modes are Floquet's. Each grid's search
starts from the modes of the grid before, and the gap between the two is the estimate.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parhalf.adapt.growth import spectral_decay
from parhalf.arrays import Coefficients, Complex, Real
from parhalf.errors import RunError
from parhalf.integrate.controller import TimeTolerance
from parhalf.integrate.density_steps import DensitySteps
from parhalf.integrate.faber import Propagator
from parhalf.integrate.state import State, restored, save_states
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.methods.method import Plan
from parhalf.methods.solution import Monitor
from parhalf.methods.spectral.evolution import Evolution
from parhalf.methods.spectral.short_waves import coefficient_waves, require_room
from parhalf.parallel.block import Block
from parhalf.parallel.eigen import largest
from parhalf.spaces import kinds
from parhalf.spaces.space import Cutoff, Grid, Record, expect, resized
from parhalf.spaces.terms import DensityEquation, term_operators

_PERIODS = 8  # Steps are planned as for a run of so many, which allows longer ones.
_NAMES = ("coarse_modes", "fine_modes")  # In a checkpoint.
_FIRST = 4  # The least cutoff.
_FACTORS = 1.15, 1.5  # The least and the most that an axis grows by at once.
_RESOLVED = 0.03  # Of a mode's norm: what its highest eighth may hold, for its error to be falling.
_FOLDS = 0.2  # The slowest rate that is not wanted, times T.
_SPARE = 2  # Modes besides those that are wanted, which a finer grid may put ahead of them.
_ALIKE = 1e-2  # Of the spectrum's extent: the gap between two that may be one, repeated.
_TIE = 1.15  # On the last rate that is wanted, for a mode that may yet overtake it.
_LOOSE = 1e-3  # The tolerance of a search on a grid that cannot resolve the modes.
_SEARCH_SHARE = 1e-2  # Of the accuracy, for the error of a search.


@dataclass(frozen=True)
class Level:
    """One grid's modes by rising rate of decay, with one of each conjugate pair.

    The `state` holds each mode's real and imaginary part in turn, and its errors are their
    residuals. `gap` is the least rate of decay that is not zero, and `error` that of the search.
    It is `sure` once no repeated mode can be missing, or for a limit once the gap has settled.
    """

    state: State
    values: Complex
    gap: float
    error: float
    sure: bool

    @property
    def space(self) -> Grid:
        return expect(Grid, self.state.space)

    def tails(self, count: int) -> Real:
        """Return, by axis, the share of the first modes' norm that lies in the highest eighth."""
        spectra = self.space.spectra(self.state.rows[: 2 * count])
        return np.sqrt([one[7 * (len(one) - 1) // 8 :].sum() / one.sum() for one in spectra])


class SlowModes:
    """The last two `levels` of a search on ever finer grids. Every method is collective."""

    def __init__(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> None:
        self._plan, self._monitor, problem = plan, monitor, plan.problem
        self.discretisation = kinds.discretisation(problem.domain, plan.comm)
        self._terms = term_operators(problem, self.discretisation)
        self.levels: list[Level] = []
        self._least, self._step = coefficient_waves(plan, plan.solver.accuracy or 1.0)
        if checkpoint is None:
            return
        for name, saved in checkpoint.record["levels"].items():
            state = restored(checkpoint.record[name], *self.discretisation.load(checkpoint, name))
            values = np.array(saved["values"]).view(complex)
            self.levels.append(Level(state, values, *saved["rest"]))

    def resolve(self, count: int) -> None:
        """Search until two grids have that many modes, and the finer one resolves them roughly."""
        if self.levels and len(self.levels[0].values) < count:
            self.levels = []
        if not self.levels:
            least = max(
                _FIRST, math.ceil((4 * count + 36) ** (1 / self._plan.problem.domain.dim) / 2)
            )
            cutoff = np.maximum(self._plan.solver.cutoff, self._least.clip(least))
            require_room(self._plan, cutoff)
            self._add(tuple(cutoff.tolist()), count)
        while not self.levels[-1].sure or self.levels[-1].tails(count).max() > _RESOLVED:
            if not self.refine(count, math.inf):
                break
        if len(self.levels) < 2:
            raise RunError("solver.max_modes: it leaves no room for a second grid. Raise it.")

    def refine(self, count: int, excess: float) -> bool:
        """Add a grid on which the error should be that many times less, if one fits."""
        last = self.levels[-1]
        space, tails = last.space, last.tails(count)
        wanted = np.log(2 * excess * (tails + 1e-300) / (tails.max() + 1e-300))
        factors = np.round(1 + wanted / spectral_decay(space, last.state.rows[: 2 * count]), 2)
        finer = np.ceil(np.clip(factors, *_FACTORS) * space.cutoff).astype(int)
        finer = np.maximum(np.where(wanted > 0, finer, 0), space.cutoff + self._step)
        cutoff = np.minimum(finer, self._plan.memory.most)
        if np.array_equal(cutoff, space.cutoff) or not self._plan.memory.allows(cutoff.tolist(), 1):
            return False
        self._add(tuple(cutoff.tolist()), count)
        return True

    def equation(self, space: Grid) -> DensityEquation:
        generator = self.discretisation.generator(space, self._plan.velocity)
        return DensityEquation(self._plan.problem, generator, self._terms)

    def save(self) -> tuple[Record, dict[str, Block]]:
        named = dict(zip(_NAMES, self.levels, strict=False))
        record, blocks = save_states(**{name: level.state for name, level in named.items()})
        record["levels"] = {
            name: {
                "values": level.values.view(float).tolist(),
                "rest": [level.gap, level.error, level.sure],
            }
            for name, level in named.items()
        }
        return record, blocks

    def _add(self, cutoff: Cutoff, count: int) -> None:
        self.levels = [*self.levels[-1:], self._level(cutoff, count)]
        self._monitor.observe()

    def _level(self, cutoff: Cutoff, count: int) -> Level:
        plan, before = self._plan, self.levels[-1] if self.levels else None
        space = self.discretisation.grid(resized(plan.solver.modes, cutoff))
        equation, time = self.equation(space), plan.problem.start
        period = None if plan.problem.steady else plan.problem.period
        search, wanted, sure = _Search(equation, time, period, self._monitor), count + _SPARE, False
        limit_alone = count == 1 and plan.problem.keeps_mass
        if before:
            rates = before.values[0].real - before.values.real
            search.start = space.adopt(before.space, before.state.rows)[0].sum(axis=0)
            search.span = period or _FOLDS / max(rates[: count + 1].max(), before.gap)
            sure = before.sure or bool(
                not limit_alone and before.tails(count).max() < 2 * _RESOLVED
            )
            if sure:
                search.tolerance = float(
                    np.clip(_SEARCH_SHARE * (plan.solver.accuracy or 1.0), 1e-13, 1e-5)
                )
                wanted = 1 if limit_alone else max(int(np.sum(rates <= _TIE * rates[count - 1])), 2)
                search.repeated = wanted > 1 and not (before.sure and _are_apart(before.values))
        values, rows = search.modes(wanted)
        gap = before.gap if before else 0.0
        if wanted > 1:
            gap, earlier = max(float((values[0] - values[1]).real), 1e-300), gap
            stable = values[0].real * search.span < 10 * search.tolerance
            sure = sure or bool(limit_alone and stable and 0.6 < gap / (earlier or math.inf) < 1.6)
        residuals = np.array([equation.residual(row, time)[0] for row in rows]) / gap
        error = search.tolerance / -math.expm1(-gap * search.span)
        if period:  # The steps' error counts against the first mode's size.
            error *= math.exp(min((values[0] - values[:count][-1]).real * period, 50.0))
        equation.generator.release()
        state = State.projected(space, rows, residuals, time)
        return Level(state, values, gap, error if sure else 1.0, sure)


class _Search:
    """Arnoldi's method on one grid. It begins from the field `start`, with T as its `span`."""

    def __init__(
        self, equation: DensityEquation, time: float, period: float | None, monitor: Monitor
    ) -> None:
        self._equation, self._time, self._period, self._poll = equation, time, period, monitor.poll
        self._space = space = expect(Grid, equation.space)
        self.tolerance, self.repeated = _LOOSE, False
        self.start: Coefficients | None = None
        # Diffusion alone would damp a smooth field in this time. A flow may hasten or delay that.
        deepest = space.comm.allreduce(-equation.transport.rates.min(initial=0.0), op=max)
        self.span = period or _FOLDS * max(space.cutoff) ** 2 / deepest

    def modes(self, count: int) -> tuple[Complex, Coefficients]:
        """Return at least that many eigenvalues, and their modes as in a `Level`."""
        asked = count
        for _ in range(12):
            factors, vectors = self._largest(asked)
            spread = (
                math.log(np.abs(factors).max() / np.abs(factors).min()) if len(factors) else 0.0
            )
            if self._period and len(factors) < asked:
                raise RunError(
                    "output.eigenvalues: the last ones die out within a period. Ask for fewer."
                )
            if self._period:
                spread = _FOLDS  # There is no other span to choose.
            if len(factors) < asked or (asked > 1 and spread < 1e-2 * _FOLDS):
                self.span *= 8  # So short a time does not tell the modes apart.
            elif spread > 30 * _FOLDS:
                self.span *= _FOLDS / spread  # The last ones have lost their digits.
            elif np.sum(factors.imag >= 0) < count:
                asked += 2 * (count - int(np.sum(factors.imag >= 0)))
            else:
                break
        else:
            raise RunError('the slowest modes are too slow for "modes". Use "elements".')
        order = np.argsort(-np.abs(factors), kind="stable")
        found = [self._pair(factors[n], vectors[n]) for n in order if factors[n].imag >= 0]
        values, parts = zip(*found[: count + _SPARE], strict=True)
        return np.array(values), np.concatenate(parts)

    def _largest(self, count: int) -> tuple[Complex, Complex]:
        space = self._space
        propagate: Callable[[Coefficients, float, Coefficients], object] = self._through_a_period
        if not self._period:
            error = 1e-3 * self.tolerance
            propagate = Propagator(self._equation, self._time, self.span, error, self._poll)

        def applied(numbers: Real) -> Real:
            field = self._field(numbers)
            propagate(field, self.span, image := np.empty_like(field))
            return image.view(float).ravel()

        generic = functools.partial(self._generic, np.random.default_rng(space.comm.rank))
        start = generic()
        if self.start is not None:
            share = 10 * self.tolerance**0.5 if count > 1 else 0.0
            start = share * start + self.start.view(float).ravel() / space.norm(self.start)
        return largest(
            applied, start, count, space.comm, self.tolerance, generic if self.repeated else None
        )

    def _through_a_period(self, field: Coefficients, span: float, out: Coefficients) -> None:
        space, equation, end = self._space, self._equation, self._time + span
        size = math.sqrt(space.volume) * space.norm(field) or 1.0
        evolution = Evolution(
            State.exact(space, field[None].copy(), self._time),
            lambda _: equation.generator,
            lambda _: DensitySteps(equation, size, self._poll, bounded=False),
            TimeTolerance(_PERIODS * self.tolerance, self._time, self._time + _PERIODS * span),
            Monitor(self._poll),
        )
        out[...] = evolution.advance(end).rows[0]

    def _generic(self, random: np.random.Generator) -> Real:
        """Return the numbers of a field with no symmetry, and of norm 1."""
        field = self._field(random.standard_normal(self._space.zeros().view(float).size))
        return np.asarray(field.view(float).ravel() / self._space.norm(field))

    def _field(self, numbers: Real) -> Coefficients:
        like = self._space.zeros()
        field = np.array(numbers).view(like.dtype).reshape(like.shape)
        self._space.make_real(field)
        return field

    def _pair(self, factor: complex, vector: Complex) -> tuple[complex, Coefficients]:
        """Return an eigenvalue and its mode's parts. Rayleigh's quotient picks the logarithm."""
        space, (real, imaginary) = self._space, map(self._field, (vector.real, vector.imag))
        size = math.hypot(space.norm(real), space.norm(imaginary))
        images = [self._equation.change(part, self._time) for part in (real, imaginary)]
        turning = (space.inner(real, images[1]) - space.inner(imaginary, images[0])) / size**2
        value = complex(np.log(factor)) / self.span
        if not self._period:
            value += (
                2j * np.pi / self.span * round((turning - value.imag) * self.span / (2 * np.pi))
            )
        sign = -1 if value.imag < 0 else 1
        return complex(value.real, abs(value.imag)), np.array([real, sign * imaginary]) / size


def _are_apart(values: Complex) -> bool:
    gaps = np.abs(values[:, None] - values) + np.diag(np.full(len(values), np.inf))
    return bool(gaps.min() > _ALIKE * np.abs(values).max())
