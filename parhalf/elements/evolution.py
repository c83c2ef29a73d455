"""One degree's density on one mesh, from one time to another, with what the mesh lacked."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.bound import SAFETY, ResidualIntegral, amplified
from parhalf.elements.exchange import net_outflux
from parhalf.elements.extent import share_beyond
from parhalf.elements.indicators import Indicators
from parhalf.elements.krylov import OVERFLOW, propagate
from parhalf.elements.layout import Layout
from parhalf.elements.limit import FOR_EVER, GROWS, Limit, is_closed, limit_of
from parhalf.elements.loads import Integrand, Loads, point_loads
from parhalf.elements.mesh import Grid, Mesh
from parhalf.elements.notes import Notes, Observe, Stride
from parhalf.elements.reset import ResetSystem
from parhalf.elements.spectrum import Spectrum, spectrum_of
from parhalf.elements.state import Needs, State, Underway
from parhalf.elements.stepping import SplitStepper, Stepper, explicit_steps
from parhalf.elements.system import System
from parhalf.elements.tails import Tails
from parhalf.errors import RunError
from parhalf.evaluation.program import PointField
from parhalf.problem.schedule import Breaks
from parhalf.problem.sphere import Spherical
from parhalf.problem.terms.decay import Decay
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.problem.terms.reset import Reset
from parhalf.problem.terms.source import Source

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_STEP_NS = 55.0  # Of an explicit step, for each node and axis.
_SOLVES = 10.0  # What a span by Krylov spaces costs, over one factorisation.
_IMPLICIT = 25.0  # What an implicit step costs, over an explicit one.
_SPLIT = 3.0  # The same for one that is implicit only in the diffusion.
_A_NODE = 3.0  # What its iterations cost for each node that the flow passes, likewise.
_APART = 1e-7  # Of an axis, for a start's slope by differences.
_HIGH = 1e-2  # A barrier's level, from which it is resolved against its own size.
_LOOSEST_TAIL = 1e-4  # The steps' tolerance from which a tail is resolved as closely as the bulk.
_LASTING = 8  # The steps whose errors add up. Diffusion smooths away those of many short ones.
_OUTLASTS = 1e12  # The most by which mass at an open end is taken to outlast the rest.
_UNSTABLE = (
    "an error has grown without bound over so long a time. Use time.end = inf, or end sooner."
)
_STILL = 1e-12  # Of all that the nodes gain: an outflux that is round-off.
_LOCKED = 0.05  # The relative error, if all of an absorbing edge shares its elements with a wall.
_FEW_STEPS = 12  # Implicit ones that any span takes.
_A_CROSSING = 0.12  # Those for each element crossed, times the tolerance's fifth root.


class Evolution:
    """Every method is collective over `comm`. `tolerance` is that of time steps and quadratures.

    The density keeps its own digits down to a `depth` times its peak. `wells` are as in `System`.
    Long work keeps its progress in its `notes`. A search may start from what `earlier` ones found.
    """

    system_type: ClassVar[type[System]] = System
    shared_from: ClassVar[int] = 20_000  # Nodes from which several ranks are quicker than one.

    def __init__(
        self,
        layout: Layout,
        mesh: Mesh,
        degree: int,
        tolerance: float,
        comm: Intracomm,
        depth: float = 1.0,
        wells: Real | None = None,
    ) -> None:
        self._layout, self.tolerance, self._comm = layout, tolerance, comm
        self.grid, self.problem = mesh.grid(degree), layout.coefficients.problem
        self._open, self.depth, self._wells = mesh.open_accounts, depth, wells
        self.notes, self.resolves_barriers, self._growing = Notes.none(), True, 1.0
        self._stops: Real | None = None
        self.earlier: dict[str, tuple[Grid, Real]] = {}

    @functools.cached_property
    def system(self) -> System:
        return self._system_on(self._comm)

    def _system_on(self, comm: Intracomm) -> System:
        loads, layout = self._source.values if self._source else None, self._layout
        kind = ResetSystem if self.problem.term(Reset) else self.system_type
        return kind(
            self.grid,
            layout.coefficients,
            layout.times,
            loads,
            comm,
            self.tolerance,
            self._wells,
            [*layout.poles],
        )

    @staticmethod
    def density_of(grid: Grid, state: State) -> tuple[Grid, Real]:
        """Return the density of a state on that grid, and the grid at whose nodes it is given."""
        return grid, grid.lumped(state.density)

    def error_norm(self, error: Real, state: State) -> float:
        """Return the most that an error at the nodes adds to a state's density, in the L1 norm."""
        return self.grid.integral(np.abs(error))

    def release(self) -> None:
        if "system" in vars(self):
            self.system.release()

    def projected(self, bounded: bool) -> State:
        """Return the initial state."""
        loads, zeros = self._initial_loads, np.zeros(self._open.shape)
        density = self.system.unweighted(loads.values.ravel()).reshape(self.grid.shape)
        signed = loads.signed or bool(self._source and self._source.signed)
        uncertainty = max(loads.uncertainty, self._source.uncertainty if self._source else 0.0)
        state = State(density, zeros, zeros, float(loads.values.sum()), loads.size, signed)
        state = replace(state, uncertainty=max(uncertainty, self._unsure_of_sets()))
        if (source := self.problem.term(Source)) and self._open.any():
            mesh, dim = self.grid.mesh, self.grid.domain.dim
            reach = np.array([[mesh.reach(j, side) for side in (0, 1)] for j in range(dim)])
            state = replace(
                state,
                uncertainty=state.uncertainty
                + share_beyond(source.rate, self._layout.times, reach),
            )
        if not bounded:
            return state
        if not self.problem.has_a_residual:
            return replace(state, error=math.inf)
        finer = self._finer
        closer = finer._initial_loads.values / finer.grid.masses
        missed = closer - finer.grid.adopted(self.grid, density)
        return replace(state, error=SAFETY * finer.error_norm(missed, state))

    def at_start(self, state: State) -> tuple[State, Needs]:
        """Return the initial state with its outflux, which is infinite if it meets a fixed end."""
        indicators, y = self._indicators(), self.system.packed(state.density)
        density = self.system.densities(state.density)
        indicators.observe(np.zeros(1), density.reshape(1, -1), state.signed, self.depth)
        self._observe_ripples(indicators, state)
        outflux, jumps = (
            self._outflux(self.problem.start, y),
            self.system.unpacked(y, self.problem.start)[1],
        )
        touching = np.abs(jumps) > self.tolerance * state.size
        outflux[touching] = np.copysign(math.inf, jumps[touching])
        return replace(state, outflux=outflux), self._needs(indicators)

    def advanced(
        self,
        state: State,
        start: float,
        times: Sequence[float],
        *,
        breaks: Breaks,
        rough: bool,
        bounded: bool,
        factorise: bool,
    ) -> tuple[State, Needs]:
        """Return a state at the last of some later, finite times.

        Args:
            times: Several need a steady equation and factors. The state has then `passed` them.
            rough: Whether the state is a start that no mesh resolves.
            bounded: Whether its error bound is wanted.
            factorise: Whether the memory has room for that.
        """
        system, count, end = self.system, self.grid.size, times[-1]
        indicators, time = self._indicators((start, times[0]), rough), start
        self._stops = np.subtract(times, start) if len(times) > 1 else None
        stride, residual = Stride(system.packed(state.density), step=state.step), 0.0
        self._growing = self._outgrown(
            state, end if math.isinf(self.problem.end) else self.problem.end, start
        )
        if saved := self.notes.recall():
            state, time, stride, residual = saved.state, saved.time, saved.stride, saved.residual
            indicators.errors, indicators.causes = list(saved.errors), list(saved.causes)
            indicators.at_ends = saved.at_ends
        else:
            densities = system.densities(stride.y[None, :count], np.array([start]))
            indicators.observe(np.zeros(1), densities, state.signed, self._level)
            if start == self.problem.start:
                self._observe_ripples(indicators, state)
        while time < end:
            stop = end if self.problem.steady else breaks.next_stop(time, end)
            state, stride = self._between_breaks(
                Underway(state, time, stride, residual, [], [], indicators.at_ends),
                start,
                stop,
                indicators,
                bounded and math.isfinite(state.error),
                factorise,
            )
            time, stride, residual = stop, replace(stride, elapsed=0.0, error=0.0), 0.0
        self._observe_wells(indicators)
        final, needs = self._finished(replace(state, step=stride.step), stride.y, end, indicators)
        if (rows := stride.passed) is None:
            return final, needs
        by_end, (densities, left) = (len(rows), *self._open.shape), system.unpacked(rows, end)
        passed = replace(
            final,
            density=densities,
            left=state.left + left,
            outflux=system.outfluxes(rows).reshape(by_end),
            residence=state.residence + rows[:, -2],
        )
        return replace(final, passed=passed), needs

    def limit(self, state: State) -> tuple[State, Needs]:
        """Return a state's limit. What grows without end in it is infinite."""
        system, problem = self.system, self.problem
        limit = limit_of(system, system.packed(state.density))
        indicators, refusal = self._indicators(), ""
        self._observe_wells(indicators)
        shape = system.densities(limit.shape[None], np.array([problem.start]))
        indicators.observe(np.zeros(1), shape, state.signed, self._level)
        if limit.spent is not None:  # It is infinite at a point start, past one dimension.
            point = np.c_[list(problem.initial.point)] if problem.initial.point else None
            cusps = point if self.grid.domain.dim > 1 else None
            indicators.observe(np.zeros(1), limit.spent[None], state.signed, self._level, cusps)
            # A tail that falls as a power holds far more of that time than its end's value shows.
            beyond = Tails(
                [(self.grid, self.grid.lumped(limit.spent.reshape(self.grid.shape)))] * 2
            ).of_mass()
            indicators.at_ends = np.maximum(indicators.at_ends, beyond * (indicators.at_ends > 0))
        state = replace(
            state, added=math.inf if system.has_source else 0.0, error=math.inf, outlying=0.0
        )
        state, needs = self._finished(state, limit.y, math.inf, indicators)
        remains = bool(state.density.any())
        if remains:
            state = self._flowing(state)
        else:
            state = replace(state, escaped=float(state.left[self._open].sum()))
        if self._grows():
            refusal = GROWS
        if system.has_source and is_closed(problem):
            gains = system.supplied(problem.start)
            if abs(gains.sum()) > 1e-6 * np.abs(gains).sum():
                refusal = "nothing removes the mass that is added. Give a decay, or a finite time."
        # With noise in every direction the limit is unique, and an absorbing end takes all.
        # Otherwise a barrier has hidden that, unless a wall divides the domain.
        drained = any(condition.drains for condition in problem.conditions.values())
        trapped = remains and drained and not (is_closed(problem) or system.has_source)
        divided = self.grid.cut is not None and len(np.unique(self.grid.cut.compartments)) > 2
        suspect = (trapped and not system.growth) or not limit.unique
        hidden = suspect and not divided and self._elliptic()
        if not (limit.unique or hidden or problem.initial.fields or problem.initial.point):
            refusal = (
                "there are several limits, as some parts of the box exchange no mass, or too "
                "little for floating point. Give an initial density."
            )
        uncertainty = state.uncertainty + self._unsure_of_outflow(limit, state)
        uncertainty = 1.0 if hidden or not limit.settled else uncertainty
        return replace(state, uncertainty=uncertainty), replace(needs, refusal=refusal)

    def _flowing(self, state: State) -> State:
        """Return a limit that has mass, with the accounts that grow for ever."""
        system, problem, outflux = self.system, self.problem, state.outflux
        if not (system.has_source or problem.term(Reset)):
            return replace(state, residence=math.inf, outflux=0 * outflux)
        supply, supplies = np.abs(system.source(problem.start)).sum(), np.zeros(outflux.shape, bool)
        for place, condition in problem.conditions.items():
            supplies[place] = condition.supplies
        outflux, each_way = net_outflux(system, outflux)
        # Only a density of both signs can leave an end that supplies nothing with no outflux.
        least = _STILL * supply * (state.signed & ~supplies)
        flowing = (np.abs(outflux) > least) & ~self._open
        signs = np.where(supplies | state.signed, outflux, 1.0)
        return replace(
            state,
            residence=math.inf,
            left=np.where(flowing, np.copysign(math.inf, signs), state.left),
            outflux=outflux * flowing,
            each_way=each_way,
            supply=float(supply) if each_way.any() else 0.0,
        )

    def _unsure_of_outflow(self, limit: Limit, state: State) -> float:
        """Return a limit's relative error from a speed that is next to nothing at a free end."""
        system, start = self.system, self.problem.start
        if system.has_source:
            density, passing = limit.y[: self.grid.size], np.abs(system.source(start)).sum()
        elif limit.spent is not None:
            density, passing = limit.spent.ravel(), state.size
        else:
            return 0.0
        unsure = self._comm.allreduce(system.form.unsure_outflow(density, start))
        return min(unsure / (passing or math.inf), 1.0)

    def _grows(self) -> bool:
        """Return whether a mode grows for ever."""
        growth = self.system.growth
        return bool(growth and (spectrum_of(self.system, 1, 0.0).values.real > 1e-7 * growth).any())

    def _unsure_of_sets(self) -> float:
        """Return the relative error that the sets' edges leave, and that no gap would show."""
        cut = self.grid.cut
        return max(cut.missed, _LOCKED * cut.locked, float(cut.bridges.any())) if cut else 0.0

    def barriers(self) -> tuple[None, Needs]:
        """Return what the mesh lacks for the exchange between its wells."""
        indicators = self._indicators()
        self.system.pin_wells(FOR_EVER / (self.system.stiffness or 1.0))
        self._observe_wells(indicators)
        return None, self._needs(indicators)

    def spectrum(self, count: int, searches: Real | None, widen: bool) -> tuple[Spectrum, Needs]:
        """Return the system's `spectrum_of`. A search that may `widen` resolves spare modes too."""
        spectrum = spectrum_of(self.system, count, self.tolerance, searches, widen, self.notes)
        modes = spectrum.modes[: count + 2 * widen]
        indicators, times = self._indicators(), np.zeros(len(modes))
        self._observe_wells(indicators)
        # By turns, so that each part is judged against the whole mode's size.
        peaks = modes[range(len(modes)), np.abs(modes).argmax(axis=1), None]
        if len(modes):
            for turn in (1, np.exp(1j), np.exp(-1j)):
                indicators.observe(times, (turn * modes / peaks).real, True, self.depth)
        return spectrum, self._needs(indicators)

    @property
    def _level(self) -> float:
        """The depth to which the mesh must resolve the density: on the barriers too."""
        return min(self.depth, self._growing, self._barrier)

    @property
    def _barrier(self) -> float:
        barrier = self.system.barrier if self.resolves_barriers else 1.0
        return barrier if barrier < _HIGH else 1.0

    def _indicators(
        self, span: tuple[float, float] = (0.0, 0.0), rough: bool = False
    ) -> Indicators:
        share = float(np.clip(self.tolerance / _LOOSEST_TAIL, 0.05, 1.0))
        return Indicators(self.grid, self._layout, share, span, rough)

    def _observe_ripples(self, indicators: Indicators, state: State) -> None:
        if not self.problem.initial.fields:
            return
        grid, fields = self.grid, [*map(PointField.of, self.problem.initial.summands)]

        def sampled(shifts: Real) -> Real:
            nodes = np.ix_(*(line.points + x for line, x in zip(grid.lines, shifts, strict=True)))
            values = sum(field.on_grid(nodes, self.problem.start) for field in fields)
            return np.broadcast_to(values, grid.shape)

        projected = self.system.densities(state.density.ravel()).reshape(grid.shape)
        steps = np.diag(_APART * np.array(grid.domain.lengths))
        with np.errstate(all="ignore"):
            values = sampled(0 * steps[0])
            usable = np.isfinite(values)
            usable.flat[self.system.fixed] = False
            indicators.observe_ripples(projected, np.where(usable, values, projected))
            if self._layout.feels_ripples:
                # The lesser of the two sides, since a jump may lie on a node.
                sides = ([np.abs(sampled(n * h) - values) for n in (-1, 1)] for h in steps)
                slopes = [
                    np.nan_to_num(np.minimum(*pair) / h.sum(), posinf=0.0) * usable
                    for pair, h in zip(sides, steps, strict=True)
                ]
                indicators.observe_slopes(projected, slopes)

    def _outgrown(self, state: State, end: float, time: float) -> float:
        """Return the depth from which a tail, or an error in it, may outgrow the bulk."""
        system = self.system
        if not system.growth:
            return 1.0
        sizes = np.abs(state.density.ravel()) * system.visible
        typical = sizes @ system.decay_loads(time) / (sizes @ system.masses) if sizes.any() else 0.0
        depth = math.exp(-min((min(typical, 0.0) + system.growth) * (end - time), 500.0))
        return float(system.agreed(depth if depth < _HIGH else 1.0))

    def _needs(self, indicators: Indicators) -> Needs:
        """An open end must lie above the barriers, or it would be the easier way out."""
        at_ends = np.minimum(indicators.at_ends / self._barrier, 1.0)
        return Needs(
            indicators.errors, indicators.causes, at_ends, self.system.wells, self._barrier
        )

    def _observe_wells(self, indicators: Indicators) -> None:
        """Have each well resolved up to its barriers, however little mass it seems to hold."""
        system, shapes = self.system, self.system.shapes
        deep = self._barrier < 1 or self._layout.wells.size
        if self.resolves_barriers and deep and len(shapes) > (not self.problem.loses_mass):
            total = (shapes / np.abs(shapes * system.visible).max(axis=1, keepdims=True)).sum(
                axis=0
            )
            indicators.observe(np.zeros(1), total[None], False, self._barrier, system.wells)

    def _between_breaks(
        self,
        begun: Underway,
        start: float,
        stop: float,
        indicators: Indicators,
        bounded: bool,
        factorise: bool,
    ) -> tuple[State, Stride]:
        """Return the state and the stride at the next `stop`, in a frame from that `start`."""
        system, count, state, time = self.system, self.grid.size, begun.state, begun.time
        first, residual, masses = begun.stride.elapsed, None, system.masses * system.visible
        if bounded:
            norm = functools.partial(self._finer.error_norm, state=state)
            residual = ResidualIntegral(
                system, self._finer.system, norm, time + first, begun.stride.y
            )
            residual.total = begun.residual

        def observe(times: Real, states: Real, stride: Stride) -> None:
            nonlocal state, first
            densities = system.densities(states[:, :count], time + times)
            if not np.isfinite(densities).all():
                raise RunError(OVERFLOW if system.growth else _UNSTABLE)
            at_ends = indicators.observe(time - start + times, densities, state.signed, self._level)
            # It decays no more slowly than anything in the box, which may be far slower than most.
            kept = np.exp(
                np.minimum(-system.least_decay * (times[-1] - np.append(first, times)), 99)
            )
            outlying = (at_ends.T * (np.abs(densities) @ masses * kept[1:])).max(axis=-1).T
            state = replace(state, outlying=np.maximum(state.outlying * kept[0], outlying))
            if residual:
                residual.observe(times - begun.stride.elapsed, states)
            first, total = times[-1], residual.total if residual else 0.0
            errors, causes = list(indicators.errors), list(indicators.causes)
            self.notes.note(
                Underway(state, time, stride, total, errors, causes, indicators.at_ends)
            )

        size = max(system.l1_norm(begun.stride.y[:count]), state.size)
        stride, added = self._stepped(begun.stride, time, stop, factorise, observe), state.added
        if system.has_source:
            moments = np.linspace(time, stop, 2 if self.problem.steady else 9).tolist()
            added += (stop - time) * max(
                np.abs(system.supplied(t) * system.visible).sum() for t in moments
            )
        error = state.error + stride.error * (size + added) + (residual.total if residual else 0.0)
        stepping = max(state.stepping, min(stride.error, _LASTING * self.tolerance))
        error = amplified(error, system.growth, stop - time)
        return replace(
            state, error=error, added=added, stepping=stepping, floor=self.tolerance * self.depth
        ), stride

    @functools.cached_property
    def _finer(self) -> Evolution:
        return type(self)(
            self._layout, self.grid.mesh, self.grid.degree + 2, self.tolerance, self._comm
        )

    @functools.cached_property
    def _source(self) -> Loads | None:
        source = self.problem.term(Source)
        if not (source and source.rate.steady):
            return None
        return Integrand(source.rate, self.problem.start).loads_for_moments(
            self.grid, self.tolerance
        )

    @functools.cached_property
    def _initial_loads(self) -> Loads:
        problem, grid = self.problem, self.grid
        if problem.initial.point:
            return point_loads(grid, problem.initial.point)
        if not problem.initial.fields:  # Only the limit is wanted.
            mass = 0.0 if problem.gains_mass and not is_closed(problem) else 1.0
            return Loads(mass * grid.volumes.reshape(grid.shape) / grid.volumes.sum(), mass, False)
        tolerance = max(self.tolerance**2, 1e-13) if self._layout.feels_ripples else self.tolerance
        parts = [
            Integrand(f, problem.start).loads_for_moments(grid, tolerance)
            for f in problem.initial.summands
        ]
        values = np.sum([part.values for part in parts], axis=0)
        size, signed = sum(part.size for part in parts), any(part.signed for part in parts)
        return Loads(values, size, signed, max(part.uncertainty for part in parts))

    def _stepped(
        self, stride: Stride, start: float, end: float, factorise: bool, observe: Observe
    ) -> Stride:
        """Return the stride to the end, by the cheapest scheme."""
        system, grid, span, y = self.system, self.grid, end - start, stride.y
        depth = min(self.depth, self._growing)
        seconds = _SOLVES * self._layout.factor_seconds(grid.mesh) if factorise else math.inf
        if self.problem.steady and factorise and (grid.domain.dim < 3 or grid.cut):
            return propagate(system, stride, span, self.tolerance, depth, observe, self._stops)
        if grid.cut:  # A sliver would hold explicit steps back without limit.
            return Stepper(system, start, end, True, True).advance(
                stride, self.tolerance, depth, observe
            )
        explicit = explicit_steps(system, (start + end) / 2, span)
        crossings = system.crossing_rate(y[: grid.size]) * span
        implicit = _IMPLICIT * (_FEW_STEPS + _A_CROSSING * crossings / self.tolerance**0.2)
        if grid.domain.dim > 2:  # Factors are dear, and without them GMRES must follow the flow.
            implicit += _A_NODE * system.courant_rate() * span
        split = math.inf
        if self._may_split(depth):
            steps = _FEW_STEPS + (1 + _A_CROSSING * crossings) / self.tolerance**0.25
            split = _SPLIT * (steps + 0.6 * system.undamped_rate() * span)
        stepping = 1e-9 * _STEP_NS * grid.size * grid.domain.dim * min(explicit, implicit, split)
        if self.problem.steady and stepping > seconds:
            return propagate(system, stride, span, self.tolerance, depth, observe)
        if split < min(explicit, implicit):
            return SplitStepper(system, start, end).advance(stride, self.tolerance, depth, observe)
        stepper = Stepper(system, start, end, implicit < explicit, factorise)
        return stepper.advance(stride, self.tolerance, depth, observe)

    def _may_split(self, depth: float) -> bool:
        """Return whether a diagonalisation holds all that is stiff, and has digits enough."""
        problem, diffusion = self.problem, self.problem.term(Diffusion)
        plain = problem.domain.dim > 1 and not isinstance(problem.domain, Spherical)
        others = problem.has_land or problem.has_supplying_ends or bool(problem.term(Decay))
        others = others or any(one.fields for one in problem.conditions.values())
        constant = diffusion and diffusion.constants and type(self.system) is System
        return bool(plain and constant and not others and self.tolerance * depth > 1e-12)

    def _finished(
        self, state: State, y: Real, time: float, indicators: Indicators
    ) -> tuple[State, Needs]:
        system, count, dim = self.system, self.grid.size, self.grid.domain.dim
        density, left = system.unpacked(y, time)
        norm, outflux = system.l1_norm(density), self._outflux(time, y)
        leaked = np.abs(left) / (max(state.size + state.added, norm) or 1.0)
        if math.isinf(state.added):  # In a source's limit both go on for ever.
            leaked = np.abs(system.outflux(time, y))
            decayed = np.abs(system.decay_loads(time) @ y[:count])
            gained = 0.0 if self.grid.cut else np.abs(system.supplied(time)).sum()
            leaked /= max(leaked.sum() + decayed, gained) or 1.0
        needs = self._needs(indicators)
        at_ends = np.maximum(needs.at_ends, np.where(self._open, leaked, 0.0)[:dim])
        with np.errstate(over="ignore"):
            outlying = np.minimum(state.outlying / (norm or math.inf), _OUTLASTS * at_ends)
        at_ends = np.maximum(at_ends, outlying.clip(0, 1))
        state = replace(
            state,
            density=density,
            left=state.left + left,
            outflux=outflux,
            signed=state.signed or system.supply.signed,
            growth=system.growth,
            residence=state.residence + float(y[-2]),
            uncertainty=max(state.uncertainty, float(at_ends.max())),
            roughness=max(state.roughness, *(float(e.max()) for e in indicators.errors)),
            at_boundary=float(indicators.lastly.max()),
        )
        return state, replace(needs, at_ends=at_ends)

    def _outflux(self, time: float, y: Real) -> Real:
        return self.system.outflux(time, y) if self.problem.absorbs else np.zeros(self._open.shape)

    def _elliptic(self) -> bool:
        form = self.system.form
        matrices = form.samples[0].matrices(form.weights.shape, self.grid.domain.dim)
        # Each axis in its own units, since one may have far less noise than another.
        sizes = np.sqrt(
            self._comm.allreduce(
                np.tensordot(form.whole_weights, matrices, form.weights.ndim).diagonal()
            )
        )
        values = np.linalg.eigvalsh(matrices / np.maximum(np.outer(sizes, sizes), 1e-300))
        return bool(self._comm.allreduce(np.all(values[..., 0] > 1e-12 * values[..., -1]), op=min))
