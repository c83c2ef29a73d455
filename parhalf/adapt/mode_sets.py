"""A set of modes that follows the spectrum.

Before each interval of time it takes the modes that hold all but a tail of the fields, widens them
by how far the flow can carry a wave meanwhile, and joins them to those in use. A root drops none,
so its mass stays exact. A step whose residual is too large is redone on a larger set.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass

import numpy as np

from parhalf.adapt.goal import SET_DIMENSIONS, Goal, Trial
from parhalf.adapt.growth import Growth, is_ahead
from parhalf.adapt.resolution import Resolution
from parhalf.arrays import Coefficients, Complex, IntArray, Real
from parhalf.errors import RunError
from parhalf.messages import log
from parhalf.problem.schedule import even_step, just_after
from parhalf.spaces.fourier import cost
from parhalf.spaces.fourier.mode_box import ModeBox
from parhalf.spaces.fourier.mode_set import ModeSet
from parhalf.spaces.fourier.stencil.amplitudes import Amplitudes
from parhalf.spaces.fourier.stencil.shares import Shares
from parhalf.spaces.fourier.stencil.spectrum import Spectrum, stretched, widened
from parhalf.spaces.fourier.stencil.support import Support
from parhalf.spaces.fourier.velocity import FourierVelocity
from parhalf.spaces.generator import Generator
from parhalf.spaces.initial import InitialField
from parhalf.spaces.operator import Poll
from parhalf.spaces.space import Record, Space, expect

_SPAN = 200.0  # Of an interval. A longer one has less overhead in its series, and wider margins.
_FOLDS = 0.5  # The most that the flow's strain, times an interval, may be while the set grows.
# Few waves move at the largest strain, and the fastest are the faintest. So for each decade of the
# tail, margins allow for this share of it: outward, as a sheet's spectrum grows, and any way.
_OUTWARD, _ANY_WAY = 0.1, 0.035
_PACE = 0.4  # About the most e-folds by which a spectrum widens in an interval.
_DECADES = 1.5, 6.0  # The fewest and the most that count.
_EARLY = 10.0  # A tail is this much smaller at the start, where modes are cheap and errors spread.
_RESIDUAL = 10.0  # Times the tail: the residual that an interval may have.
_AIM = 0.3  # With a tolerance, the share of its allowance that an interval should use.
_FULL = 0.8  # The share of its box from which a set is rounded up to it.
_MOST_BOOST = 256  # On the margins, which double each time that a step is redone.
_STILL = 1.02  # Growth of the spectrum, in one interval, up to which the next may be longer.
_SHRUNK = 0.7  # Of a set: the share to which diffusion must have shrunk it, for a new one to pay.
_SLIGHT = 1.005  # Growth by less than this can wait.


@dataclass
class _History:
    """What the choices so far have taught, and the interval from `since` to `until`."""

    floor: float  # The initial error. A tail far below it would only follow that error.
    strictness: float = 1.0  # A factor on the tail.
    patience: float = 1.0  # A factor on the length of an interval.
    size: int = 0  # Of the last set that was wanted.
    boost: int = 1
    stuck: bool = False  # Whether a limit keeps the set from where the spectrum is.
    boxed: bool = False
    since: float = 0.0
    until: float | None = None


class SetResolution(Resolution):
    """Chooses a box or a set of modes, on a periodic domain."""

    def start(
        self, initials: Sequence[InitialField], goal: Goal | None, poll: Poll
    ) -> tuple[Space, Coefficients, Real]:
        box, rows, errors = super().start(initials, goal, poll)
        if goal is None:
            return box, rows, errors
        velocity = expect(FourierVelocity, self.velocity)
        space = self.refinement(goal, errors, {}).trimmed(expect(ModeBox, box), rows, velocity)
        rows, lost = space.adopt(box, rows)
        return space, rows, errors + lost

    def successor(self, space: Space, rows: int) -> Space:
        if not (self.solver.grows and isinstance(space, ModeSet)):
            return super().successor(space, rows)
        support = space.shares.support.within(self.memory.most) | Support.full(self.solver.cutoff)
        if support.fill == 1:
            return self._grid(support.cutoff, rows)
        self.memory.require(support.cutoff, rows, support.size)
        return ModeSet(Shares.even(support, space.comm), space.lengths)

    def refinement(self, goal: Goal, errors: Real, record: Record) -> AdaptiveModeSet:
        return AdaptiveModeSet(self, self._growth(goal, len(errors), record), errors, record)


class AdaptiveModeSet:
    """A `Refinement` for a set. It meets the goal of `growth`, which takes over if the velocity
    has no stencil. With `solver.tail`, the goal's tolerance is for the tail, not the bound.
    """

    def __init__(
        self, resolution: Resolution, growth: Growth, errors: Real, record: Record
    ) -> None:
        self._solver, self._memory = resolution.solver, resolution.memory
        self._unitary = resolution.unitary
        self._growth, self._goal, self._rows = growth, growth.goal, len(errors)
        initial = float(self._goal.sensitivities @ errors)
        self._history = _History(**record.get("set", {"floor": min(initial, self._goal.tolerance)}))
        self._refused: Trial | None = None
        self._warned = False

    def record(self) -> Record:
        return self._growth.record() | {"set": asdict(self._history)}

    def trimmed(
        self, box: ModeBox, fields: Complex, velocity: FourierVelocity
    ) -> ModeBox | ModeSet:
        """The space to start on, for fields that were projected on a box."""
        if not _has_stencil(box, velocity):
            return box
        tail = max(self._goal.tolerance / _EARLY, self._history.floor / 2)
        needed = self._spectrum(box, fields).holding(tail)
        if needed.fill > _FULL:
            return box
        return _space(needed | Support.full(self._solver.cutoff), box)

    def plan(
        self, generator: Generator, fields: Complex, time: float, end: float, spent: Real
    ) -> tuple[Space, float]:
        space, history = generator.space, self._history
        assert isinstance(space, ModeBox | ModeSet)
        velocity = expect(FourierVelocity, generator.velocity)
        history.boxed = not _has_stencil(space, velocity)
        if history.boxed and isinstance(space, ModeBox):
            return self._growth.plan(generator, fields, time, end, spent)
        if history.boxed:
            return self._box_around(space), time
        if history.until is not None and is_ahead(history.until, time, end) and not self._refused:
            return space, history.until

        old = space.shares.support
        until, strain, reach = self._interval(velocity, space, time, end)
        refused, self._refused = self._refused, None
        size = min(abs(until - time), _FOLDS / (strain.sum(axis=1).max() or 1e-300))
        spectra = [
            self._spectrum(space, f) for f in (fields, *([refused.fields] if refused else []))
        ]
        tail = history.strictness * self._tail(float(self._goal.sensitivities @ spent), time, until)

        def wanted(tail: float, share: float) -> Support:
            needed = functools.reduce(operator.or_, (one.holding(tail) for one in spectra))
            at_limit = strain.any(axis=1) & (needed.cutoff >= np.array(self._memory.most))
            history.stuck = bool(at_limit.any())
            margin = np.minimum(2 * history.boost * reach, 2 * reach + old.cutoff)
            decades = np.clip(round(-math.log10(tail / 2), 2), *_DECADES)
            wide = _ahead(needed, share * margin, share * size * strain, decades, history.boost)
            return wide.within(self._memory.most)

        wide = wanted(tail, 1.0)
        new, smoothed = (
            wide | old,
            not (self._unitary or refused) and wide.size < _SHRUNK * old.size,
        )
        if smoothed:
            new = wide | Support.full(self._solver.cutoff)
        if wide.fill > _FULL and self._fits(box := Support.full(new.cutoff)):
            new = box
        if not (fits := self._fits(new)):
            new = self._best_that_fits(old, lambda n: wanted(tail * 2**n, 0.8**n), time)
        grows = new.size > old.size * (1 if refused else _SLIGHT)
        history.stuck |= not fits
        # While the spectrum stays put, intervals lengthen.
        history.patience = (
            min(2 * history.patience, 1e9) if wide.size <= _STILL * history.size else 1.0
        )
        if old.fill == 1 and not refused:  # So they do while it has far to go to a box's sides.
            moving = strain.any(axis=1)
            rooms = (np.maximum(old.cutoff, 1) / np.maximum(wide.cutoff, 1))[moving]
            history.patience = max(history.patience, math.log(rooms.min(initial=1e9)) / _PACE)
        history.size = wide.size
        history.since, history.until = time, until
        return _space(new, space) if grows or (smoothed and new.size < old.size) else space, until

    def judge(self, space: Space, trial: Trial) -> bool:
        if self._history.boxed and isinstance(space, ModeBox):
            return self._growth.judge(space, trial)
        goal, history = self._goal, self._history
        assert history.until is not None
        part = abs((trial.end - trial.start) / (history.until - history.since))
        spent = float(goal.sensitivities @ trial.spent)
        allowed = goal.share(spent, trial.start, trial.end)
        if self._solver.tail:
            allowed = _RESIDUAL * part * self._tail(spent, history.since, history.until)
        residual = float(goal.sensitivities @ trial.residual[:, 0])
        # Rounded, so that no choice hangs on round-off.
        excess = 2.0 ** (round(4 * math.log2(max(residual / allowed, 1e-30))) / 4)
        hopeless = history.stuck or history.boost >= _MOST_BOOST
        if residual > allowed and not hopeless:
            history.strictness = max(history.strictness * min(max(_AIM / excess, 1e-2), _AIM), 1e-9)
            history.patience, history.boost, self._refused = 1.0, 2 * history.boost, trial
            return False
        history.boost = 1
        if not hopeless:
            change = min(max(math.sqrt(_AIM / excess), 0.5), 2.0) ** part
            history.strictness = min(history.strictness * change, 1.0)
        return True

    def _fits(self, support: Support) -> bool:
        return self._memory.allows(support.cutoff, self._rows, stored=support.size)

    def _box_around(self, space: ModeBox | ModeSet) -> ModeBox:
        if not self._growth.allows(space.cutoff):
            raise RunError(
                "flow.velocity: it has gained too many modes for a set, and the box around the set "
                "does not fit in memory. Run on more nodes, or lower solver.max_modes."
            )
        return ModeBox(space.cutoff, space.lengths, space.comm)

    def _tail(self, spent: float, time: float, until: float) -> float:
        """The weighted norm that may lie outside the modes to keep."""
        goal, history = self._goal, self._history
        if not self._solver.tail:
            return goal.share(spent, time, until)
        early = _EARLY ** -((goal.end - until) / (goal.end - goal.start))
        return max(goal.tolerance * early, history.floor)

    def _spectrum(self, space: ModeBox | ModeSet, fields: Complex) -> Spectrum:
        weights = self._goal.sensitivities * math.sqrt(space.volume)
        return Spectrum(space.shares, space.in_rows(fields), weights)

    def _interval(
        self, velocity: FourierVelocity, space: ModeBox | ModeSet, time: float, end: float
    ) -> tuple[float, Real, IntArray]:
        """Return the next interval's end, the velocity's strain in it, and its modes' reach."""
        support = space.shares.support
        cutoff = np.maximum(support.cutoff, 1).tolist()
        until = end if velocity.steady else even_step(time, end, velocity.duration / 16)
        times = [just_after(time, end), (time + until) / 2, just_after(until, time)]
        samples = [velocity.at(t, cutoff) for t in times[: 1 if velocity.steady else 3]]
        modes = velocity.modes(cutoff)
        strain, speed = np.zeros((support.dim, support.dim)), 0.0
        reach = np.minimum(velocity.reach(cutoff), 1)
        if self._refused:  # Perhaps for modes of the velocity that the set is too small to feel.
            unfelt = velocity.dropped(cutoff).sizes.any(axis=1)
            reach = np.maximum(reach, unfelt * (np.array(cutoff) // 2))
        if modes is not None:
            amplitudes = Amplitudes(modes, velocity.lengths)
            for sample in samples:
                amplitudes.load(sample)
                strain = np.maximum(strain, amplitudes.strain())
                speed = max(speed, amplitudes.speed(support, space.comm))
                reach = np.maximum(reach, amplitudes.reach())
        rate = max(speed / _SPAN, strain.sum(axis=1).max() / (_FOLDS * self._history.patience))
        longest = min(abs(until - time), 1 / rate if rate else math.inf)
        return even_step(time, end, longest), strain, reach

    def _best_that_fits(
        self, old: Support, wanted: Callable[[int], Support], time: float
    ) -> Support:
        """The first of ever more modest sets that fits, with those in use."""
        if not self._warned:
            self._warned = True
            log.warning(
                f"the modes fill the memory at t = {time:.6g}. The run goes on with the best set "
                "that fits, and its error bound counts the rest. More nodes would lower it."
            )
        return next(filter(self._fits, (wanted(n) | old for n in (1, 2, 4, 7))), old)


def _ahead(needed: Support, margin: Real, strain: Real, decades: float, boost: int) -> Support:
    """Return the needed modes, and those to which an interval's strain may take them."""
    outward = _OUTWARD * decades * strain.sum(axis=1).max() * strain.any(axis=1)
    drift = min(_ANY_WAY * decades * boost, 1.0) * strain
    return widened(stretched(needed, 1 + outward), np.ceil(margin).astype(int), drift)


def _has_stencil(space: ModeBox | ModeSet, velocity: FourierVelocity) -> bool:
    if isinstance(space, ModeBox):
        return space.dim in SET_DIMENSIONS and velocity.apply_cost(space.cutoff).name == "stencil"
    modes = velocity.modes(space.cutoff)
    return modes is not None and len(modes) <= cost.MAX_POINTS


def _space(support: Support, like: ModeBox | ModeSet) -> ModeBox | ModeSet:
    if support.fill == 1:
        return ModeBox(support.cutoff, like.lengths, like.comm)
    return ModeSet(Shares.even(support, like.comm), like.lengths)
