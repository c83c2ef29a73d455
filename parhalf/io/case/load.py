"""Finding a case, by path or built-in name, and applying overrides to it."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from parhalf.errors import InputError, suggest
from parhalf.io.case import callables
from parhalf.io.case import document as documents
from parhalf.io.case.build import build, field_reader
from parhalf.io.case.builtins import builtin_names, builtin_text
from parhalf.io.case.callables import UserCallable
from parhalf.io.case.case import Case
from parhalf.io.case.document import Document
from parhalf.io.case.field_reader import FieldReader, file_sources
from parhalf.io.case.keys import tables_in
from parhalf.io.case.quantities import converted, states_units
from parhalf.io.data.in_memory import InMemory
from parhalf.messages import log, quiet
from parhalf.outputs.mixing import EffectiveDrift
from parhalf.problem import values
from parhalf.problem.domain import MOST_AXES
from parhalf.problem.problem import Problem
from parhalf.problem.sphere import is_sphere

MAX_BYTES = 16 << 20
Source = str | os.PathLike[str] | Mapping[str, Any]


def load_case(
    source: Source,
    settings: Iterable[tuple[str, Any]] = (),
    time_of: Callable[[Path], float] = lambda run: 0.0,
) -> Case:
    """The case in a TOML file, under a built-in name or in nested dictionaries.

    `time_of` gives the time at which to take over from `initial.run`, if the case does not.
    """
    text: str | None = None
    if isinstance(source, Mapping):
        name, folder, document = "case", Path(), documents.checked(_plain("", source))
    else:
        name, folder, text = _find(source)
        document = documents.read_toml(text)
    for key, value in settings:
        documents.override(document, key, _plain(key, value))
        text = None
    dim = _dimension(document, folder)
    if "run" in document.get("initial", {}) and "start" not in document.get("time", {}):
        run = folder / Path(str(document["initial"]["run"])).expanduser()
        documents.override(document, "time.start", time_of(run))
        text = None
    stated = [key for key, given in document["flow"].items() if states_units(given)]
    if _names_a_file(document) and _complete(document, folder, dim):
        text = None
    case = build(document, name, text or _as_text(document), folder, dim)
    case.problem.require_well_posed("flow.", "time.end")
    if case.request.eigenvalues:
        case.problem.require_long_run("output.eigenvalues")
    if any(isinstance(output, EffectiveDrift) for output in case.request.outputs):
        case.problem.require_long_run(EffectiveDrift.key)
    case.files()  # It refuses snapshots that do not cover the run.
    _warn_of_units(case.problem, stated)
    return case


def case_name(source: Source) -> str:
    return "case" if isinstance(source, Mapping) else _find(source)[0]


def stored_case(text: str, dim: int) -> Case:
    """The case that a result file records. Its gridded files need not exist any more."""
    with quiet():
        return build(documents.read_toml(text), "case", text, Path(), dim)


def _as_text(document: Document) -> str:
    import tomli_w

    return tomli_w.dumps(_named(document))


def _named(value: Any) -> Any:
    """Return a document's entry with a name in place of each callable and each array."""
    if isinstance(value, Mapping):
        return {key: _named(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_named(item) for item in value]
    if isinstance(value, UserCallable):
        return {callables.KEY: value.name, "steady": value.steady}
    return "<array>" if isinstance(value, InMemory) else value


def _find(source: str | os.PathLike[str]) -> tuple[str, Path, str]:
    path = Path(source)
    if (not path.exists() or path.is_dir()) and str(source).lower() in builtin_names():
        return str(source).lower(), Path(), builtin_text(str(source))
    try:
        with path.open("rb") as stream:
            data = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"{source}: not a built-in case, and cannot be read as a file ({error.strerror}). "
            + suggest(str(source), [*builtin_names(), *map(str, path.parent.glob("*.toml"))])
        ) from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{source}: too large for a case file. Give the TOML file, not the data.")
    return path.stem, path.parent, documents.decode(data)


def _plain(key: str, value: Any) -> Any:
    """Return a value in the types that TOML has, so that a result can record it."""
    if isinstance(value, Mapping):
        return {str(k): _plain(f"{key}.{k}".lstrip("."), item) for k, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(key, item) for item in value]
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]")
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or (callable(value) and not isinstance(value, UserCallable)):
        raise InputError(
            f"{key}: a case cannot store {value!r:.40}. Use a number or a formula. For a "
            "callable, use Flow.solve."
        )
    return value


def _complete(document: Document, folder: Path, dim: int) -> bool:
    """Set what the case leaves to its files, and convert its units. Return whether any changed."""
    from parhalf.io.case.defaults import inferred_defaults

    changed = False
    for find in (inferred_defaults, _in_own_units):
        for key, value in find(document, field_reader(document, folder, dim)).items():
            documents.override(document, key, value)
            changed = True
    return changed


def _in_own_units(document: Document, read: FieldReader) -> dict[str, Any]:
    entries = converted("flow.", document["flow"], read, document.get("initial", {}).get("density"))
    return {f"flow.{key}": entry for key, entry in entries.items()}


def _names_a_file(document: Document) -> bool:
    names = "definitions", "flow", "initial", "functions", "sets"
    tables = [
        *(document.get(name, {}) for name in names),
        document.get("output", {}).get("averages", {}),
    ]
    given = [value for table in tables for value in table.values()]
    given.append(document.get("domain", {}).get("boundary"))
    return any(callables.KEY not in table for table in tables_in(given))


def _dimension(document: Document, folder: Path) -> int:
    velocity = document.get("flow", {}).get("velocity")
    if velocity is None:
        raise InputError('flow.velocity: missing. Add velocity = ["..."] under [flow].')
    if is_sphere(document.get("domain", {})):
        return 2
    if isinstance(velocity, Mapping) and callables.KEY not in velocity:
        from parhalf.io.case.defaults import dimension

        dim = dimension(velocity, document, folder)
    else:
        dim = len(values.as_list(velocity))
    if not 1 <= dim <= MOST_AXES:
        raise InputError(
            f"flow.velocity: this makes {dim} dimensions. Give 1 to {MOST_AXES} components, "
            "and set 'times' if a file holds snapshots."
        )
    return dim


def _warn_of_units(problem: Problem, stated: Collection[str]) -> None:
    """Say in which units a coefficient counts that states none, if a file's velocity has some."""
    sources = file_sources(problem.velocity)
    if sources and (units := sources[0].grid.units).tick and all(units.lengths):
        lengths = " or ".join(f'"{length}"' for length in dict.fromkeys(units.lengths))
        say = log.warning if any(source.grid.converted for source in sources) else log.info
        for term in (term for term in problem.further_terms if term.key not in stated):
            words = term.units.format(length=lengths, time=f'"{units.tick}"')
            if words and not file_sources(term.fields):
                say(f"flow.{term.key} is not converted: it counts {words}.")
