"""The finished parts of a long frame, which a checkpoint keeps so that they are not done again."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from parhalf.arrays import Real


class Journal:
    """Results by keys that say all that they depend on, so one that is found is always right.

    They are numbers, text, arrays, and tuples, lists or dataclasses of those. `unfinished` is set
    while some work is shared out, and brings its entry up to date. That call is collective.
    """

    def __init__(self) -> None:
        self.entries: dict[str, Any] = {}
        self.unfinished: Callable[[], None] | None = None

    def packed(self) -> tuple[dict[str, Any], Real]:
        """Return the entries as JSON can hold them, and their arrays as one. Collective."""
        if self.unfinished:
            self.unfinished()
        arrays: list[Real] = []
        tree = {key: _packed(value, arrays) for key, value in self.entries.items()}
        return tree, np.concatenate([np.zeros(0), *arrays])

    def restore(self, tree: dict[str, Any], numbers: Real, kinds: Sequence[type] = ()) -> None:
        """Take up what `packed` gave. `kinds` are the dataclasses that it may hold.

        An entry whose classes have changed since it was stored is left out, so its work is redone.
        """
        position, outdated = 0, False
        known = {(kind.__name__, *_field_names(kind)): kind for kind in kinds}

        def unpacked(item: Any) -> Any:
            nonlocal position, outdated
            if not isinstance(item, dict):
                return item
            if "shape" in item:
                first, position = position, position + item["size"]
                values = numbers[first:position]
                values = values.view(complex) if item["type"].startswith("complex") else values
                return values.astype(item["type"]).reshape(item["shape"])
            if "fields" in item:
                fields = {name: unpacked(value) for name, value in item["fields"].items()}
                if kind := known.get((item["class"], *fields)):
                    return kind(**fields)
                outdated = True
                return None
            items = [unpacked(value) for value in item["items"]]
            return tuple(items) if item["class"] == "tuple" else items

        self.entries = {}
        for key, packed in tree.items():
            outdated = False
            value = unpacked(packed)
            if not outdated:
                self.entries[key] = value

    def clear(self) -> None:
        self.entries, self.unfinished = {}, None


def key_of(*parts: object) -> str:
    """Return a key for some arrays, and other values whose `repr` tells them apart."""
    digest = hashlib.sha256()
    for part in parts:
        text = part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode()
        digest.update(hashlib.sha256(text).digest())
    return digest.hexdigest()[:24]


def _field_names(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def _packed(value: Any, arrays: list[Real]) -> Any:
    if isinstance(value, np.ndarray):
        flat = np.ascontiguousarray(value).ravel()
        arrays.append(flat.view(float) if np.iscomplexobj(flat) else flat.astype(float))
        return {"shape": value.shape, "type": value.dtype.name, "size": len(arrays[-1])}
    if dataclasses.is_dataclass(value):
        fields = {name: _packed(getattr(value, name), arrays) for name in _field_names(value)}
        return {"class": type(value).__name__, "fields": fields}
    if isinstance(value, tuple | list):
        kind = "tuple" if isinstance(value, tuple) else "list"
        return {"class": kind, "items": [_packed(item, arrays) for item in value]}
    return value.item() if isinstance(value, np.generic) else value
