"""From a file's bytes to nested tables: encodings, TOML, letter case and `--set`."""

from __future__ import annotations

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

from parhalf.errors import InputError, suggest
from parhalf.formulas.parser import DECIMAL_COMMA
from parhalf.problem.terms import KEYS

Document = dict[str, Any]

# A table of the format's own keys, or None for one whose names are the user's.
TABLES: dict[str, tuple[str, ...] | None] = {
    "": (
        *("title", "domain", "parameters", "definitions", "flow", "initial"),
        *("functions", "time", "solver", "output"),
    ),
    "domain": (
        "modes",
        "length",
        "axes",
        "origin",
        "boundary",
        "shape",
        "degree",
        "radius",
        "region",
    ),
    "parameters": None,
    "definitions": None,
    "flow": KEYS,
    "initial": ("density", "half_density", "point", "run"),
    "functions": None,
    "time": ("start", "end", "breaks", "break_every", "units", "calendar"),
    "solver": (
        "accuracy",
        "method",
        "signed",
        "time_tolerance",
        "tolerance",
        "tail",
        "estimate",
        "max_modes",
        "particles",
        "seed",
    ),
    "output": (
        "every",
        "times",
        "marginals",
        "points",
        "sampling",
        "checkpoint_every",
        "averages",
        "statistics",
        "eigenvalues",
    ),
    "output.averages": None,
}
ALTERNATIVES = {
    "flow": ("diffusivity", "noise"),
    "initial": ("density", "half_density", "point", "run"),
    "time": ("breaks", "break_every"),
    "solver": ("accuracy", "tolerance", "tail"),
    "output": ("every", "times"),
}

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u201c": '"', "\u201d": '"', "\u2018": "'", "\u2019": "'"}
    | {"\u00a0": " ", "\u202f": " ", "\u200b": "", "\x1a": ""}
)


def decode(data: bytes) -> str:
    """The text of a file, however an editor saved it."""
    marked = [name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)]
    if not marked and b"\0" in data[:40]:
        marked = ["utf-16-be" if data[:40].index(0) % 2 == 0 else "utf-16-le"]
    for encoding in marked or ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        return unicodedata.normalize("NFC", re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff")))
    raise InputError("the case file is not text in UTF-8, UTF-16 or cp1252. Save it as UTF-8.")


def read_toml(text: str) -> tuple[Document, str]:
    """The tables of `text`, keys checked, and the text as valid TOML."""
    lines = text.split("\n")
    while True:
        try:
            document = tomllib.loads("\n".join(lines))
        except RecursionError:
            raise InputError("the case file nests too deeply. Flatten its lists.") from None
        except ValueError as error:
            place = re.search(r" \(at (?:line (\d+).*|end of document)\)", str(error))
            number = (
                int(place[1]) if place and place[1] else len("\n".join(lines).rstrip().split("\n"))
            )
            line = lines[number - 1]
            # Only a line that fails is mended, so that a title keeps its typography.
            lines[number - 1] = line.translate(_TYPOGRAPHY)
            if lines[number - 1] != line:
                continue
            cause = str(error)[: place.start()] if place else str(error)
            remedy = 'Write key = value, with text and formulas in "quotes".'
            if not line.isascii():
                remedy += " If its letters look wrong here, save the file as UTF-8."
            raise InputError(
                f"line {number}: broken TOML ({cause}) in: {line.strip()[:80]} "
                f"- {DECIMAL_COMMA if re.search(r'[0-9],[0-9]', line) else remedy}"
            ) from None
        _refuse_mixed_commas(lines)
        return checked(document), "\n".join(lines)


def _refuse_mixed_commas(lines: Iterable[str]) -> None:
    """`times = [0,5, 1,5]` is valid TOML, and is seldom what was meant."""
    for number, line in enumerate(lines, 1):
        found = re.match(r"\s*(times|breaks)\s*=\s*\[([-\d,\s]*)\]", line, re.IGNORECASE)
        if found and re.search(r"\d,\d", found[2]) and re.search(r",\s+\S", found[2]):
            raise InputError(
                f"line {number}: {found[1]} = [{found[2]}] is ambiguous. {DECIMAL_COMMA} "
                "Else put a space after every comma."
            )


def checked(table: Any, path: str = "") -> Document:
    """A copy of `table` with the format's own keys in lower case. Refuses unknown keys."""
    if not isinstance(table, Mapping):
        raise InputError(f"{path}: expected a table. Write [{path}] with its keys below it.")
    result: Document = {}
    for written, value in table.items():
        name = _canonical(path, str(written))
        key = f"{path}.{name}".lstrip(".")
        if name in result:
            raise InputError(f"{key}: given twice, in different letter case. Keep one.")
        result[name] = checked(value, key) if key in TABLES else value
    given = [f"{path}.{name}" for name in ALTERNATIVES.get(path, ()) if name in result]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)}: these are alternatives. Keep one.")
    return result


def _canonical(path: str, written: str) -> str:
    known = TABLES.get(path)
    if known is None:
        return written
    name = written.strip().lower()
    if name in known:
        return name
    homes = [table for table, keys in TABLES.items() if keys and name in keys]
    remedy = suggest(name, known)
    if homes:
        remedy = f"Move it under [{homes[0]}]." if homes[0] else "Move it to the top of the file."
    raise InputError(f"{f'{path}.{written}'.lstrip('.')}: unknown key. {remedy}")


def read_setting(setting: str) -> tuple[str, Any]:
    """The key and value of `KEY=VALUE`. The value is TOML, or else text."""
    key, equals, text = setting.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {setting}: expected KEY=VALUE, such as domain.modes=257.")
    _refuse_mixed_commas([f"{key.rpartition('.')[2]}={text}"])
    for attempt in (text, text.translate(_TYPOGRAPHY)):
        try:
            return key.strip(), tomllib.loads(f"value = {attempt}")["value"]
        except (ValueError, RecursionError):
            continue
    return key.strip(), text.strip()


def override(document: Document, key: str, value: Any) -> None:
    """Set a dotted `key` in place, dropping its alternatives."""
    table, path = document, ""
    *parents, last = key.split(".")
    for written in parents:
        name = _canonical(path, written)
        path = f"{path}.{name}".lstrip(".")
        table = table.setdefault(name, {})
        if not isinstance(table, dict):
            raise InputError(f"{key}: {path} has no keys of its own. Set {path} as a whole.")
    name = _canonical(path, last)
    if name in ALTERNATIVES.get(path, ()):
        for other in ALTERNATIVES[path]:
            table.pop(other, None)
    path = f"{path}.{name}".lstrip(".")
    table[name] = checked(value, path) if path in TABLES else value
