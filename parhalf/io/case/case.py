"""A case: everything that defines a run, checked and in final form."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from parhalf.errors import InputError
from parhalf.io.case.document import Document
from parhalf.io.data.clock import Clock, instant, interval
from parhalf.problem import schedule, values
from parhalf.problem.domain import Domain, Kept, axis_names, read_domain
from parhalf.problem.fields import Field, FieldReader, Gridded
from parhalf.problem.schedule import Breaks
from parhalf.problem.sphere import SphereDomain, is_sphere

METHODS = ("half-density", "galerkin", "particles")
SIGNED = ("shift", "split")
STATISTICS = ("mean", "covariance", "entropy", "mix_norm")
_TIME_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Solver:
    method: str = "half-density"
    signed: str = "shift"
    time_tolerance: float | None = None
    tolerance: float | None = None
    max_modes: tuple[int, ...] | None = None
    particles: int = 3375
    seed: int = 0
    tail: float | None = None
    estimate: bool = False
    memory_share: float = 1.0  # Not a key: an estimate's companion takes less.

    @property
    def grows(self) -> bool:
        return bool(self.tolerance or self.tail)

    def time_error(self, share: float | None = None) -> float:
        """For the time steps: `time_tolerance` and the `share` of a goal, whichever are given."""
        return min(filter(None, (self.time_tolerance, share)), default=_TIME_TOLERANCE)


@dataclass(frozen=True)
class Output:
    times: tuple[float, ...]
    every: float | None
    marginals: Mapping[str, Kept]  # By the name of the dataset.
    points: tuple[int, ...]
    checkpoint_every: float
    averages: Mapping[str, Field]
    statistics: tuple[str, ...] = ()


@dataclass(frozen=True)
class Case:
    """Exactly one of `density`, `half_density` and `initial_run` is set."""

    name: str
    text: str
    title: str
    modes: tuple[int, ...]
    domain: Domain
    parameters: Mapping[str, float]
    velocity: tuple[Field, ...]
    density: Field | None
    half_density: tuple[Field, ...]
    initial_run: Path | None
    functions: Mapping[str, Field]
    start: float
    end: float
    breaks: Breaks
    clock: Clock | None
    solver: Solver
    output: Output

    @property
    def dim(self) -> int:
        return self.domain.dim

    @property
    def lengths(self) -> tuple[float, ...]:
        return self.domain.lengths

    @property
    def scheme(self) -> str:
        """The method, in words. With diffusion there is no half-density."""
        plain = self.diffusivity and self.solver.method == "half-density"
        return "density with diffusion" if plain else self.solver.method

    @property
    def diffusivity(self) -> tuple[float, ...]:
        """By axis, or nothing if there is none."""
        each = tuple(axis.diffusivity for axis in self.domain.axes)
        return each if any(each) else ()

    @property
    def cutoff(self) -> tuple[int, ...]:
        return tuple(count // 2 for count in self.modes)

    @property
    def fields(self) -> list[Field]:
        initial = [self.density] if self.density else self.half_density
        return [*self.velocity, *initial, *self.functions.values(), *self.output.averages.values()]


def dataset_name(prefix: str, name: str) -> str:
    return f"{prefix}_{re.sub(r'[^A-Za-z0-9_]', '_', name)}"


def build(document: Document, name: str, text: str, folder: Path, dim: int) -> Case:
    """The case that a checked document describes. Reads no file."""
    box, initial, time = (document.get(table, {}) for table in ("domain", "initial", "time"))
    read, clock = field_reader(document, folder, dim), _clock(document)
    domain, parameters = read.domain, read.parameters
    read.follow(velocity := read.vector("flow.velocity", document["flow"]["velocity"]))
    solver = _solver(document.get("solver", {}), domain, parameters)

    key, least = domain.resolution, 9 if domain.dim < 4 else 5
    if (word := key.removeprefix("domain.")) not in box and not solver.grows:
        raise InputError(f"{key}: missing. Add {word} = 65 under [domain], or solver.tail.")
    modes = domain.modes(key, box.get(word, least), parameters)
    if solver.max_modes and any(n > most for n, most in zip(modes, solver.max_modes, strict=True)):
        raise InputError(f"solver.max_modes: it is below {key}. Raise it, or lower that.")
    if not initial:
        raise InputError('initial.density: missing. Add density = "..." under [initial].')
    if "end" not in time:
        raise InputError("time.end: missing. Add end = 1.0 under [time].")
    start = instant("time.start", time.get("start", 0.0), parameters, clock)
    end = instant("time.end", time["end"], parameters, clock)

    density, roots, run = (initial.get(key) for key in ("density", "half_density", "run"))
    return Case(
        name=name,
        text=text,
        title=str(document.get("title", name)).replace("\0", ""),
        modes=modes,
        domain=domain,
        parameters=parameters,
        velocity=velocity,
        density=None if density is None else read.scalar("initial.density", density),
        half_density=() if roots is None else read.several("initial.half_density", roots),
        initial_run=None if run is None else folder / Path(str(run)).expanduser(),
        functions=_named_fields("functions", document.get("functions", {}), read),
        start=start,
        end=end,
        breaks=read_breaks(time, abs(end - start), parameters, clock),
        clock=clock,
        solver=solver,
        output=_output(document, (start, end), modes, solver, read),
    )


def field_reader(document: Document, folder: Path, dim: int) -> FieldReader:
    box = document.get("domain", {})
    sphere, table = is_sphere(box), document.get("parameters", {})
    names = (
        (*SphereDomain().names, *SphereDomain.built_in)
        if sphere
        else axis_names("domain.axes", box.get("axes"), dim)
    )
    parameters = values.parameters(table, names)
    domain: Domain = (
        SphereDomain.read("domain.", box.get("radius", 1.0), parameters)
        if sphere
        else read_domain("domain.", box, names, parameters)
    )
    domain = domain.diffusing(
        "flow.diffusivity", document["flow"].get("diffusivity", 0.0), parameters
    )
    return FieldReader(domain, parameters, folder, document.get("definitions"), _clock(document))


def _clock(document: Document) -> Clock | None:
    time = document.get("time", {})
    calendar = str(time.get("calendar", "standard")).strip().lower()
    return Clock(str(time["units"]).strip(), calendar) if "units" in time else None


def coarser(case: Case) -> Case:
    """The companion of a case with an estimate: under half of the work, and no functions."""
    solver = case.solver

    def fewer(modes: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(2 * (count // 2 * 3 // 4) + 1 for count in modes)

    def looser(error: float | None) -> float | None:
        # IntArray go as the logarithm of a small error.
        return error and max(min(4 * error, error**0.4), error**0.75)

    solver = replace(
        solver,
        tail=looser(solver.tail),
        tolerance=looser(solver.tolerance),
        max_modes=solver.max_modes and fewer(solver.max_modes),
        time_tolerance=solver.time_tolerance if case.diffusivity else solver.time_error(),
        estimate=False,
        memory_share=0.4,
    )
    return replace(case, modes=fewer(case.modes), solver=solver, functions={})


def read_breaks(
    table: Mapping[str, Any], span: float, parameters: values.Parameters, clock: Clock | None = None
) -> Breaks:
    listed = values.as_list(table.get("breaks", []))
    breaks = Breaks(tuple(sorted(instant("time.breaks", t, parameters, clock) for t in listed)))
    if table.get("break_every") is None:
        return breaks
    period = interval("time.break_every", table["break_every"], parameters, clock)
    if span / period > schedule.MAX_BREAKS:
        raise InputError(
            f"time.break_every: past the limit of {schedule.MAX_BREAKS} breaks. Lengthen it."
        )
    return replace(breaks, period=period)


def _solver(table: Mapping[str, Any], domain: Domain, parameters: values.Parameters) -> Solver:
    readers: dict[str, Any] = {
        "method": lambda key, value: values.choice(key, value, METHODS),
        "signed": lambda key, value: values.choice(key, value, SIGNED),
        "time_tolerance": lambda key, value: values.tolerance(key, value, parameters),
        "tolerance": lambda key, value: values.tolerance(key, value, parameters),
        "tail": lambda key, value: values.tolerance(key, value, parameters),
        "estimate": lambda key, value: values.choice(key, value, ("true", "false")) == "true",
        "max_modes": lambda key, value: domain.modes(key, value, parameters),
        "particles": lambda key, value: values.integer(key, value, parameters),
        "seed": lambda key, value: values.integer(key, value, parameters, least=0),
    }
    solver = Solver(**{name: readers[name](f"solver.{name}", v) for name, v in table.items()})
    if solver.grows and solver.method != "half-density":
        raise InputError(
            f"solver.{'tail' if solver.tail else 'tolerance'}: the {solver.method} method has no "
            'error bound to steer by. Drop it, or use method = "half-density".'
        )
    if solver.estimate and solver.method == "particles":
        raise InputError(
            "solver.estimate: particles have no coarser modes. Drop it, or the method."
        )
    return solver


def _output(
    document: Document,
    span: tuple[float, float],
    modes: tuple[int, ...],
    solver: Solver,
    read: FieldReader,
) -> Output:
    table, domain, parameters = document.get("output", {}), read.domain, read.parameters
    every = None
    if "every" in table:
        every = interval("output.every", table["every"], parameters, _clock(document))
        times = schedule.regular_times(*span, every)
    else:
        listed = values.as_list(table.get("times", span))
        numbers = [instant("output.times", time, parameters, _clock(document)) for time in listed]
        times = schedule.listed_times(*span, numbers)
    marginals = _marginals(table.get("marginals", [domain.names[:2]]), domain)
    widest = max(map(len, marginals.values()), default=1)
    widest = domain.dim if document.get("functions") else widest
    points = domain.default_points(
        tuple(max(n, 129) for n in modes) if solver.grows else modes, widest
    )
    if solver.method == "particles":
        points = (min(32, *points),) * domain.dim  # Finer bins would show single particles.
    return Output(
        times=times,
        every=every,
        marginals=marginals,
        points=domain.points("output.points", table.get("points", points), parameters),
        checkpoint_every=values.duration(
            "output.checkpoint_every", table.get("checkpoint_every", "10m")
        ),
        averages=_named_fields("output.averages", table.get("averages", {}), read),
        statistics=read_statistics("output.statistics", table.get("statistics", [])),
    )


def read_statistics(key: str, given: Any) -> tuple[str, ...]:
    chosen = {values.choice(key, name, STATISTICS) for name in values.as_list(given)}
    return tuple(name for name in STATISTICS if name in chosen)


def _marginals(given: Any, domain: Domain) -> dict[str, Kept]:
    marginals: dict[str, Kept] = {}
    for item in values.as_list(given):
        kept = tuple(sorted(domain.pick("output.marginals", item)))
        if marginals.setdefault(name := f"density_{domain.label(kept)}", kept) != kept:
            raise InputError(f"output.marginals: two of them are called {name}. Rename an axis.")
    return marginals


def _named_fields(key: str, table: Mapping[str, Any], read: FieldReader) -> dict[str, Field]:
    stored: dict[str, str] = {}
    for name in table:
        other = stored.setdefault(dataset_name("", name), name)
        if other != name:
            raise InputError(
                f"{key}: '{other}' and '{name}' collide as dataset names, in which characters "
                "outside A-Za-z0-9_ become _. Rename one."
            )
    return {name: read.scalar(f"{key}.{name}", value) for name, value in table.items()}


def gridded_fields(case: Case) -> list[Gridded]:
    return [field for field in case.fields if isinstance(field, Gridded)]
