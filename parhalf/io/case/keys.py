"""The keys of a case. A file, `--set` and the keywords of `Flow.solve` are checked by them.

`scripts/key_table.py` writes the manual's table of keys from `DECLARED`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from parhalf.problem import values
from parhalf.problem.ends import ENDS
from parhalf.problem.fields import Reader
from parhalf.problem.settings import SIGNED
from parhalf.problem.terms import KEYS


def _tolerance(key: str, value: Any, read: Reader) -> float:
    return values.tolerance(key, value, read.parameters)


# Each is a field of `Solver`, with what reads it.
SOLVER: dict[str, Callable[[str, Any, Reader], Any]] = {
    "accuracy": _tolerance,
    "method": lambda key, value, read: values.word(value),  # The methods know their own names.
    "signed": lambda key, value, read: values.choice(key, value, SIGNED),
    "time_tolerance": _tolerance,
    "tolerance": _tolerance,
    "tail": _tolerance,
    "estimate": lambda key, value, read: values.flag(key, value),
    "max_modes": lambda key, value, read: read.domain.modes(key, value, read.parameters),
    "particles": lambda key, value, read: values.integer(key, value, read.parameters),
    "seed": lambda key, value, read: values.integer(key, value, read.parameters, least=0),
}


class Key(NamedTuple):
    """What the manual says of a key, in Markdown."""

    meaning: str
    default: str = ""


# Every key, in the manual's order. NAME stands for a name of the user's.
DECLARED = {
    "title": Key("The name shown in plots and reports.", "the case's name"),
    "domain.shape": Key('A [box](domains.md), or the [`"sphere"`](sphere.md).', '`"box"`'),
    "domain.axes": Key(
        "The names of the axes. They are required past three dimensions.", '`["x", "y", "z"]`'
    ),
    "domain.origin": Key("Where the box starts: one number, or one for each axis.", "0"),
    "domain.length": Key("One length, or one for each axis.", "1"),
    "domain.boundary": Key(
        "The [kind of end](domains.md#ends): one for all axes, or for each axis a kind or a pair.",
        '`"periodic"`',
    ),
    "domain.modes": Key(
        "A fixed resolution: one count, or one for each axis. An even count is raised by one, "
        "except between walls."
    ),
    "domain.degree": Key(
        "On the sphere, the highest degree of the harmonics, in place of `modes`."
    ),
    "domain.radius": Key("The sphere's radius. It is the Earth's if the velocity has units.", "1"),
    "domain.region": Key(
        "A [part of the sphere](sphere.md#regions), in degrees.", "what the velocity's file covers"
    ),
    "parameters.NAME": Key("A constant for formulas."),
    "definitions.NAME": Key(
        "A formula or a [file](data.md#sums-of-files) that later formulas use by name."
    ),
    "flow.velocity": Key(
        "The drift: one field for each axis. Their number fixes the box's dimension."
    ),
    "flow.diffusivity": Key("The [diffusivity](fokker-planck.md#terms) K.", "0"),
    "flow.noise": Key("Instead, the factor B in dx = X dt + B dW.", "0"),
    "flow.decay": Key("The rate at which mass is lost.", "0"),
    "flow.source": Key("The rate at which mass is added: a field, or points.", "0"),
    "flow.reset": Key("Where absorbed or decayed mass starts again."),
    "flow.calculus": Key('How the noise is read: `"ito"` or `"stratonovich"`.', '`"ito"`'),
    "initial.density": Key("The density at the start. It need not have mass 1, nor one sign."),
    "initial.half_density": Key("Instead, its square root, or a list of roots whose squares add."),
    "initial.point": Key("Instead, a point that holds mass 1."),
    "initial.run": Key(
        "Instead, another run's folder, relative to the case file. Its last checkpoint gives "
        "the state and `time.start`. The domain must be the same."
    ),
    "functions.NAME": Key("A field to [transport as a function](method.md#functions)."),
    "sets.NAME": Key("A [target, obstacle or watched region](sets.md)."),
    "time.start": Key("The first time. It may be as late as 1.7e9.", "0"),
    "time.end": Key(
        "The last time. An end before the start runs backward, and `inf` gives [the "
        "limit](fokker-planck.md#the-long-run)."
    ),
    "time.breaks": Key("Times at which the velocity jumps. No step crosses one."),
    "time.break_every": Key("Instead, the interval between such times, counted from t = 0."),
    "time.period": Key("The [period](mixing.md#periodic-flows) of the coefficients."),
    "time.units": Key(
        'How `t` is counted, such as `"hours since 2020-01-01"`.', "the velocity file's"
    ),
    "time.calendar": Key(
        "The calendar of [dates](data.md#units-and-dates).", "the velocity file's"
    ),
    "solver.accuracy": Key(
        "The [error allowed in each output](accuracy.md).",
        "1e-3, but none if modes or a method are given",
    ),
    "solver.method": Key(
        'A [method](choosing.md#which-method). Writing `"auto"` brings the default accuracy '
        "even beside `domain.modes`.",
        '`"auto"`',
    ),
    "solver.signed": Key(
        "How a [density of both signs](method.md#densities-that-vanish-or-change-sign) is held: "
        '`"shift"` or `"split"`.',
        '`"shift"`',
    ),
    "solver.time_tolerance": Key(
        "The relative error of all time steps together: in L², or with diffusion in L¹.",
        "1e-9, or a share of the tolerance",
    ),
    "solver.tolerance": Key(
        "In place of an accuracy, a [bound](choosing.md#which-key) on the relative L¹ error."
    ),
    "solver.tail": Key("Instead, the share of the solution's norm that the modes may leave out."),
    "solver.estimate": Key(
        "Whether to estimate each output's error even without an accuracy.", "`false`"
    ),
    "solver.max_modes": Key(
        "The most modes to grow to: one count, one for each axis, or a degree.",
        "what fits in memory",
    ),
    "solver.particles": Key(
        "The number of particles, or with an accuracy the number to start from. For "
        "characteristics, the most for one output.",
        "3375; 2²⁸ for characteristics",
    ),
    "solver.seed": Key("The seed of particles and forward trajectories.", "0"),
    "output.every": Key("The interval between frames. The start and the end are included."),
    "output.times": Key(
        "Instead, a list of times. The start is a frame only if it is listed.", "start and end"
    ),
    "output.marginals": Key(
        'The axes that each marginal keeps, as in `["xy", "x"]` or `[["a1", "a3"]]`.',
        "the first two axes",
    ),
    "output.points": Key(
        "The number of evenly spaced output points, for all axes or for each. They include the far "
        "end unless the axis is periodic. With an accuracy, the default is 512, 128 or 32, for "
        "one, two or three kept axes.",
        "to suit the run",
    ),
    "output.sampling": Key(
        'Values at `"points"`, or means over [`"cells"`](accuracy.md#points-or-cells).',
        "chosen by the run",
    ),
    "output.checkpoint_every": Key(
        "The wall time between checkpoints, in `s`, `m`, `h` or `d`.", '`"10m"`'
    ),
    "output.averages.NAME": Key(
        "A field to integrate against the density. The result is not divided by the mass."
    ),
    "output.statistics": Key('A list of [statistics](statistics.md), such as `"mean"`.'),
    "output.eigenvalues": Key(
        "How many of the [slowest eigenvalues](fokker-planck.md#the-long-run) to find.", "0"
    ),
    "output.coherent_sets": Key("How many [coherent sets](mixing.md#coherent-sets) to find.", "0"),
    "output.slice": Key("A [plane](sets.md#outputs) on which to give the density."),
    "output.current": Key("Whether to give the flux.", "`false`"),
    "output.from_start": Key("Outputs to give [for every starting point](sets.md#outputs)."),
    "output.transition": Key("Two sets, for the committor and the rate between them."),
    "output.power_spectrum": Key(
        "Whether to give the [variance by wavenumber](mixing.md#outputs).", "`false`"
    ),
    "output.ftle": Key("Whether to give finite-time Lyapunov exponents.", "`false`"),
    "output.effective_diffusivity": Key(
        "Whether to give the long-run drift and diffusivity.", "`false`"
    ),
}


def _keys_of(table: str) -> tuple[str, ...] | None:
    """Return the keys of a table, or None if their names are the user's."""
    if f"{table}.NAME" in DECLARED:
        return None
    prefix = f"{table}." if table else ""
    inside = (key.removeprefix(prefix) for key in DECLARED if key.startswith(prefix))
    return tuple(dict.fromkeys(key.partition(".")[0] for key in inside))


TABLES = {table: _keys_of(table) for table, _, _ in (key.rpartition(".") for key in DECLARED)}
TABLES |= {"flow": KEYS, "solver": tuple(SOLVER)}  # What reads these knows them first.

ALTERNATIVES = {
    "flow": ("diffusivity", "noise"),
    "initial": ("density", "half_density", "point", "run"),
    "time": ("breaks", "break_every"),
    "solver": ("accuracy", "tolerance", "tail"),
    "output": ("every", "times"),
}

# The keys of the tables that hold fields, and are none themselves.
_HOLDING = {"point", "rate", "where", "boundary"} | {n for end in ENDS for n in end.coefficients}


def holds_fields(given: Any) -> bool:
    """Return whether a table is an end, a set, a point source or a reset."""
    return isinstance(given, Mapping) and any(str(key).lower() in _HOLDING for key in given)


def tables_in(given: Any) -> Iterator[Mapping[str, Any]]:
    """Yield each table that stands for a field, however deep it lies in an entry."""
    if holds_fields(given) or isinstance(given, list | tuple):
        for item in given.values() if isinstance(given, Mapping) else given:
            yield from tables_in(item)
    elif isinstance(given, Mapping):
        yield given
