"""An initial-value problem for a density."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from parhalf.errors import InputError
from parhalf.problem.conditions import Condition, EndFields, Place
from parhalf.problem.domain import Domain
from parhalf.problem.ends import Wall
from parhalf.problem.fields import Chart, Combined, Field, Gridded, stored_in
from parhalf.problem.schedule import Breaks, just_after
from parhalf.problem.sets import CutOut, Set
from parhalf.problem.terms.advection import Advection
from parhalf.problem.terms.decay import Decay
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.problem.terms.reset import Reset
from parhalf.problem.terms.source import PointSources, Source
from parhalf.problem.terms.term import Term

T = TypeVar("T", bound=Term)


@dataclass(frozen=True)
class Initial:
    """The start: a density, half-densities whose squares add up to one, the offsets of a point
    with mass 1, or another run's folder.

    With none of them, the method is handed a state in memory, or only the limit is wanted.
    """

    density: Field | None = None
    half_density: tuple[Field, ...] = ()
    run: Path | None = None
    point: tuple[float, ...] | None = None

    @property
    def fields(self) -> tuple[Field, ...]:
        return (self.density,) if self.density else self.half_density

    @property
    def summands(self) -> list[Field]:
        """Fields whose sum is the density."""
        if self.density:
            return [self.density]
        return [replace(root, pointwise=lambda psi, _: psi**2) for root in self.half_density]


@dataclass(frozen=True)
class Problem:
    """The equation d rho/dt = the sum of `terms` on `domain`, from `start` to `end`.

    `functions` are carried along the same flow, and `breaks` are the times at which the user says
    that a coefficient jumps. `end_fields` has the coefficients of each (axis, end) that has any.
    All coefficients repeat after a `period`, if there is one.
    """

    domain: Domain
    terms: tuple[Term, ...]
    initial: Initial
    start: float
    end: float
    breaks: Breaks = dataclasses.field(default_factory=Breaks)
    functions: Mapping[str, Field] = dataclasses.field(default_factory=dict)
    end_fields: EndFields = dataclasses.field(default_factory=dict)
    sets: tuple[Set, ...] = ()
    period: float | None = None

    def term(self, kind: type[T]) -> T | None:
        """Return the term of that kind, if there is one."""
        return next((term for term in self.terms if isinstance(term, kind)), None)

    @property
    def velocity(self) -> tuple[Field, ...]:
        advection = self.term(Advection)
        assert advection is not None
        return advection.velocity

    @property
    def further_terms(self) -> list[Term]:
        """All but advection. Without any, the flow is reversible, and unitary on half-densities."""
        return [term for term in self.terms if not isinstance(term, Advection)]

    @property
    def finite(self) -> Problem:
        """The problem with a finite end, for a study. It has a whole period, if there is one."""
        span, period = self.end - self.start, self.period or 0.0
        if math.isinf(span) or 0 <= span < period:
            return replace(self, end=self.start + (period or 1.0))
        return self

    @property
    def just_begun(self) -> float:
        """A time that stands for the start, at which a coefficient may have an integrable pole."""
        return just_after(self.start, self.finite.end)

    @property
    def cut_out(self) -> tuple[CutOut, ...]:
        return tuple(one for one in self.sets if isinstance(one, CutOut))

    @functools.cached_property
    def conditions(self) -> dict[Place, Condition]:
        """Those of the ends that absorb, and of the sets that are cut out."""
        found = {
            (j, side): Condition(kind, self.end_fields.get((j, side), {}))
            for j, axis in enumerate(self.domain.axes)
            for side, kind in enumerate(axis.ends)
            if kind.absorbs
        }
        return found | {(n, 0): one.edge for n, one in enumerate(self.cut_out, self.domain.dim)}

    @property
    def absorbs(self) -> bool:
        """Whether mass may cross an end or an edge."""
        return any(condition.kind.absorbs for condition in self.conditions.values())

    @property
    def keeps_mass(self) -> bool:
        return all(term.keeps_mass for term in self.terms) and not self.absorbs

    @functools.cached_property
    def loses_mass(self) -> bool:
        """Whether any is absorbed or decays, even if that is then reset."""
        drains = any(condition.drains for condition in self.conditions.values())
        return drains or self.term(Decay) is not None

    @functools.cached_property
    def has_supplying_ends(self) -> bool:
        return any(condition.supplies for condition in self.conditions.values())

    @functools.cached_property
    def gains_mass(self) -> bool:
        """Whether a source, an end or an edge supplies any."""
        sourced = any(isinstance(term, Source | PointSources) for term in self.terms)
        return sourced or self.has_supplying_ends

    @property
    def has_a_residual(self) -> bool:
        """Whether a residual within the box bounds a solution's error."""
        points = self.point_sources or self.initial.point
        return not (points or self.cut_out or self.has_supplying_ends or self.term(Reset))

    @property
    def point_sources(self) -> list[tuple[float, ...]]:
        """The offsets of the points at which mass is added or is reset."""
        sources, reset = self.term(PointSources), self.term(Reset)
        points = list(sources.points) if sources else []
        return [*points, reset.point] if reset and reset.point else points

    @functools.cached_property
    def steady(self) -> bool:
        return all(field.steady for field in self.coefficients)

    @property
    def diagonal_diffusivity(self) -> tuple[float, ...]:
        """K's diagonal, for a problem whose K is no more than that."""
        diffusion = self.term(Diffusion)
        constants = diffusion.constants if diffusion else (0.0,) * self.domain.dim
        assert constants is not None
        return constants

    @property
    def beyond_a_basis(self) -> str:
        """What keeps every global basis from it, whatever its terms and ends, or nothing."""
        diffusion = self.term(Diffusion)
        if diffusion and not diffusion.constants:
            return "the diffusion varies, or couples the axes"
        if self.has_land or self.cut_out:
            return "it has land" if self.has_land else "a set is cut out"
        if any(isinstance(field, Combined) for field in self.coefficients):
            return "a coefficient is a formula of files"
        if not all(axis.uniform for axis in self.domain.axes):
            return "an end absorbs, or an axis has ends of two kinds"
        return "it starts from a point" if self.initial.point else ""

    @property
    def has_land(self) -> bool:
        return any(field.source.has_land for field in stored_in(self.velocity))

    @functools.cached_property
    def seas(self) -> list[Gridded]:
        """For each of its velocity's grids that has land, a field that is 1 at sea and 0 there."""
        sources = [field.source for field in stored_in(self.velocity)]
        return [Gridded(mask) for source in sources if (mask := source.sea_among(sources))]

    @functools.cached_property
    def edges(self) -> list[Chart]:
        """The charts of its coefficients' curved grids that end within the region."""
        charts = (field.source.chart for field in stored_in(self.coefficients))
        return [*{id(chart): chart for chart in charts if chart and not chart.covers}.values()]

    @property
    def coefficients(self) -> list[Field]:
        return [*self.velocity, *self.further_fields]

    @property
    def further_fields(self) -> list[Field]:
        """The coefficients besides the velocity, with those of the ends and the cut-out sets."""
        found = [field for term in self.further_terms for field in term.fields]
        found += [field for one in self.conditions.values() for field in one.fields.values()]
        return found + [one.where for one in self.cut_out]

    @property
    def stored_samples(self) -> int:
        """The most samples that one coefficient, or the start, takes from files."""
        fields = (*self.coefficients, *self.initial.fields)
        grids = [field.source.grid for field in stored_in(fields)]
        counts = (math.prod(g.points) * len(g.in_use(self.start, self.end)) for g in grids)
        return max(counts, default=0)

    @property
    def slip_walls(self) -> list[int]:
        """The walled axes along which nothing diffuses, so that the velocity must be tangent."""
        diffusion = self.term(Diffusion)
        walls = [j for j, axis in enumerate(self.domain.axes) if axis.ends == (Wall, Wall)]
        return [j for j in walls if diffusion is None or not diffusion.acts_along(j)]

    def require_well_posed(self, prefix: str, end_key: str) -> None:
        """Refuse what only pure transport can do. The terms' keys have that prefix."""
        keys = [prefix + term.key for term in self.further_terms]
        if self.domain.absorbs:
            keys.append("an absorbing end")
        if self.cut_out:
            keys.append("a set that is cut out")
        if keys and self.end < self.start:
            raise InputError(f"{end_key}: with {keys[0]}, time runs forward only. Make it later.")
        if keys and self.functions:
            raise InputError(f"functions: they are not carried with {keys[0]}. Drop one of them.")
        if reset := self.term(Reset):
            if self.has_supplying_ends:
                raise InputError(
                    f"{prefix}reset: an end supplies mass, which leaves open what is lost. "
                    "Drop either."
                )
            if not all(field.steady for field in reset.fields):
                raise InputError(f"{prefix}reset: its density cannot change. Drop the t.")
        if math.isinf(self.end):
            self.require_long_run(f"{end_key} = inf", flushed=True)

    def require_long_run(self, key: str, flushed: bool = False) -> None:
        """Refuse an equation that has no limit or no spectrum to speak of.

        A limit needs no diffusion if it may be `flushed`: with mass that enters and leaves.
        """
        if not (self.term(Diffusion) or (flushed and self.gains_mass and self.loses_mass)):
            raise InputError(f"{key}: it needs diffusion. Give a diffusivity or a noise.")
        for field in self.coefficients:
            if not (field.steady or self.period):
                raise InputError(
                    f"{key}: it needs a steady equation, and {field.key} depends on t. Drop the "
                    "t, or give time.period. For a callable that ignores it, give steady=True."
                )
