"""From a file's bytes to nested tables: TOML, letter case and `--set`."""

from __future__ import annotations

import re
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

from parhalf.errors import InputError, suggest
from parhalf.formulas.parser import DECIMAL_COMMA
from parhalf.io.case.keys import ALTERNATIVES, TABLES

Document = dict[str, Any]


def decode(data: bytes) -> str:
    """Return the text of a case file, which TOML wants in UTF-8."""
    try:
        return unicodedata.normalize("NFC", data.decode("utf-8-sig"))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line}: the case file is not in UTF-8. Save it with that encoding."
        ) from None


def read_toml(text: str) -> Document:
    """Return the tables of a text, with their keys checked."""
    lines = text.rstrip().split("\n")
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise InputError("the case file nests too deeply. Flatten its lists.") from None
    except ValueError as error:
        cause, _, place = str(error).partition(" (at ")
        found = re.match(r"line (\d+)", place)
        number = min(int(found[1]), len(lines)) if found else len(lines)
        line = lines[number - 1].strip()
        raise InputError(
            f"line {number}: broken TOML ({cause}) in: {line[:80]!r} - {_remedy(line)}"
        ) from None
    _refuse_mixed_commas(lines)
    return checked(document)


def _remedy(line: str) -> str:
    """Return the likeliest remedy for a line that is not TOML."""
    if "\0" in line or "\r" in line:
        return "Save the file as UTF-8, with Unix or Windows line ends."
    if odd := [letter for letter in line if not (letter.isascii() or letter.isalnum())]:
        name = unicodedata.name(odd[0], "character").lower()
        return f"It holds a {name}. Retype its quotes, dashes and spaces in a plain text editor."
    if re.search(r"[0-9],[0-9]", line):
        return DECIMAL_COMMA
    return 'Write key = value, with text and formulas in "quotes".'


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
    try:
        return key.strip(), tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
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
