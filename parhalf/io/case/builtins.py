"""The cases that ship with the package."""

from __future__ import annotations

from pathlib import Path

from parhalf.errors import InputError, suggest

_FOLDER = Path(__file__).parent / "builtin"


def builtin_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def builtin_text(name: str) -> str:
    if name.lower() not in builtin_names():
        raise InputError(f"{name}: no such built-in case. {suggest(name, builtin_names())}")
    return (_FOLDER / f"{name.lower()}.toml").read_text(encoding="utf-8")
