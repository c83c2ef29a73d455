"""One degree's density on one mesh, from one time to another, with what the mesh lacked."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from parhalf.arrays import Real
from parhalf.elements import balancing
from parhalf.elements.bound import SAFETY, ResidualIntegral, amplified
from parhalf.elements.extent import share_beyond
from parhalf.elements.indicators import Indicators
from parhalf.elements.krylov import OVERFLOW, propagate
from parhalf.elements.layout import Layout
from parhalf.elements.limit import FOR_EVER, is_closed, limit_of
from parhalf.elements.limit_state import doubts_about, flowing
from parhalf.elements.loads import Integrand, Loads, point_loads, uniform_loads
from parhalf.elements.mesh import Grid, Mesh
from parhalf.elements.notes import Notes, Observe, Stride
from parhalf.elements.reset import ResetSystem
from parhalf.elements.ripples import observe_ripples
from parhalf.elements.spectrum import Spectrum, spectrum_of, with_errors
from parhalf.elements.state import Needs, State, Underway
from parhalf.elements.step_costs import cheapest
from parhalf.elements.system import System
from parhalf.elements.tails import Tails
from parhalf.errors import RunError
from parhalf.problem.schedule import Breaks
from parhalf.problem.terms.reset import Reset
from parhalf.problem.terms.source import Source

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_ROUGHLY = 1e-2  # The tolerance of a quadrature that only gives a scale.
_HIGH = 1e-2  # A barrier's level, from which it is resolved against its own size.
_LOOSEST_TAIL = 1e-4  # The steps' tolerance from which a tail is resolved as closely as the bulk.
_LASTING = 8  # The steps whose errors add up. Diffusion smooths away those of many short ones.
_OUTLASTS = 1e12  # The most by which mass at an open end is taken to outlast the rest.
_UNSTABLE = (
    "an error has grown without bound over so long a time. Use time.end = inf, or end sooner."
)
_LATER, _A_POLE = 100.0, 1.1  # Over that factor in time, only a pole's flux falls by this one.
_LOCKED = 0.05  # The relative error, if all of an absorbing edge shares its elements with a wall.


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
        loads = self._initial_loads.values
        return self._initial_state(self.system.unweighted(loads.ravel()), bounded)

    def _initial_state(self, density: Real, bounded: bool) -> State:
        loads, zeros = self._initial_loads, np.zeros(self._open.shape)
        density = density.reshape(self.grid.shape)
        signed = loads.signed or bool(self._source and self._source.signed)
        uncertainty = max(loads.uncertainty, self._source.uncertainty if self._source else 0.0)
        state = State(density, zeros, zeros, float(loads.values.sum()), loads.size, signed)
        state = replace(state, uncertainty=max(uncertainty, self._unsure_of_sets()))
        if (source := self.problem.term(Source)) and self._open.any():
            mesh, dim = self.grid.mesh, self.grid.domain.dim
            reach = np.array([[mesh.reach(j, side) for side in (0, 1)] for j in range(dim)])
            beyond = share_beyond(source.rate, self._layout.times, reach, self._source_size)
            state = replace(state, uncertainty=state.uncertainty + beyond)
        if not bounded:
            return state
        if not self.problem.has_a_residual:
            return replace(state, error=math.inf)
        finer = self._finer
        closer = finer._initial_loads.values / finer.grid.masses
        missed = closer - finer.grid.adopted(self.grid, density)
        return replace(state, error=SAFETY * finer.error_norm(missed, state))

    def at_start(self, state: State) -> tuple[State, Needs]:
        """Return the initial state with its outflux.

        That is infinite if the density meets a fixed end, or if a coefficient begins with a pole.
        """
        indicators, y = self._indicators(), self.system.packed(state.density)
        density, start = self.system.densities(state.density), self.problem.start
        indicators.observe(np.zeros(1), density.reshape(1, -1), state.signed, self.depth)
        observe_ripples(indicators, self.system, state.density, self._layout.feels_ripples)
        outflux, jumps = self._outflux(start, y), self.system.unpacked(y, start)[1]
        if not self.problem.steady:
            later = self._outflux(start + _LATER * (self.problem.just_begun - start), y)
            rounding = self.tolerance * state.size / (self.problem.finite.end - start or 1.0)
            outflux[np.abs(outflux) > _A_POLE * np.abs(later) + rounding] *= math.inf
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
        indicators, time = self._indicators((start, times[0]), rough, breaks.times), start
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
                observe_ripples(indicators, self.system, state.density, self._layout.feels_ripples)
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

    def limit(self) -> tuple[State, Needs]:
        """Return the start's limit. What grows without end in it is infinite."""
        system, problem = self.system, self.problem
        # A step needs only the start's loads, and with sets a projection would cost as much again.
        lumped = bool(self.grid.cut) and not (system.has_source or problem.term(Reset))
        if lumped:
            state = self._initial_state(self._initial_loads.values / self.grid.masses, False)
        else:
            state = self.projected(False)
        limit = limit_of(system, system.packed(state.density), lumped)
        indicators = self._indicators()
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
        if state.density.any():
            escaping, held = state.outflux[self._open].sum(), system.l1_norm(state.density)
            state = flowing(system, state)
        else:
            state = replace(state, escaped=float(state.left[self._open].sum()))
            escaping, held = state.escaped, float(state.residence)
        uncertainty, refusal = doubts_about(system, limit, state)
        if held and math.isfinite(lasting := self._layout.time_after_escape):
            uncertainty += min(abs(escaping * lasting / held), 1.0)
        return replace(state, uncertainty=uncertainty), replace(needs, refusal=refusal)

    def _unsure_of_sets(self) -> float:
        """Return the relative error that the sets' edges leave, and that no gap would show."""
        cut = self.grid.cut
        return max(cut.missed, _LOCKED * cut.locked, float(cut.bridges.any())) if cut else 0.0

    def barriers(self) -> tuple[None, Needs]:
        """Return what the mesh lacks for the exchange between its wells."""
        indicators = self._indicators()
        self.system.factors.pin_wells(FOR_EVER / (self.system.stiffness or 1.0))
        self._observe_wells(indicators)
        return None, self._needs(indicators)

    def spectrum(
        self, count: int, searches: Real | None, widen: bool, balanced: bool, edge: float
    ) -> tuple[Spectrum, Needs]:
        """Return the system's `spectrum_of`. A search that may `widen` resolves spare modes too.

        The mesh need not suit those past the `edge` of a continuum.
        """
        scaling = balancing.scaling(self.grid, self._layout.coefficients) if balanced else 1.0
        spectrum = spectrum_of(
            self.system, count, self.tolerance, searches, widen, self.notes, scaling
        )
        if self.grid.degree == self._layout.degree:
            spectrum = with_errors(
                self.system, spectrum, count, self.tolerance, scaling, self.notes
            )
        discrete = max(np.count_nonzero(-spectrum.values.real < edge), not self.problem.loses_mass)
        modes = spectrum.modes[: min(count + 2 * widen, discrete)]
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
        barrier = self.system.factors.barrier if self.resolves_barriers else 1.0
        return barrier if barrier < _HIGH else 1.0

    def _indicators(
        self,
        span: tuple[float, float] = (0.0, 0.0),
        rough: bool = False,
        breaks: Sequence[float] = (),
    ) -> Indicators:
        share = float(np.clip(self.tolerance / _LOOSEST_TAIL, 0.05, 1.0))
        return Indicators(self.grid, self._layout, share, span, rough, breaks)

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
            indicators.errors, indicators.causes, at_ends, self.system.factors.wells, self._barrier
        )

    def _observe_wells(self, indicators: Indicators) -> None:
        """Have each well resolved up to its barriers, however little mass it seems to hold."""
        system, shapes = self.system, self.system.factors.shapes
        deep = self._barrier < 1 or self._layout.wells.size
        if self.resolves_barriers and deep and len(shapes) > (not self.problem.loses_mass):
            total = (shapes / np.abs(shapes * system.visible).max(axis=1, keepdims=True)).sum(
                axis=0
            )
            indicators.observe(np.zeros(1), total[None], False, self._barrier, system.factors.wells)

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

    def _source_size(self, time: float) -> float:
        """Return the integral of the source's absolute value over the mesh."""
        if self._source:
            return self._source.size
        source = self.problem.term(Source)
        return Integrand(source.rate, time).loads(self.grid, _ROUGHLY).size if source else 0.0

    @functools.cached_property
    def _initial_loads(self) -> Loads:
        problem, grid = self.problem, self.grid
        if problem.initial.point:
            return point_loads(grid, problem.initial.point)
        if not problem.initial.fields:  # Only the limit is wanted.
            return uniform_loads(
                grid, 0.0 if problem.gains_mass and not is_closed(problem) else 1.0
            )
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
        seconds = self._layout.factor_seconds(self.grid.mesh) if factorise else math.inf
        depth = min(self.depth, self._growing)
        if self._stops is None:  # Only a Krylov space gives many times at once.
            scheme = cheapest(self.system, stride.y, start, end, self.tolerance, depth, seconds)
            if scheme:
                return scheme.advance(stride, self.tolerance, depth, observe)
        return propagate(
            self.system, stride, start, end, self.tolerance, depth, observe, self._stops
        )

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
