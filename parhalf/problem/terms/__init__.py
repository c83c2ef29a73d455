"""The terms of the equation, each in a module of its own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from parhalf.errors import InputError
from parhalf.problem import values
from parhalf.problem.fields import Reader
from parhalf.problem.terms.advection import Advection
from parhalf.problem.terms.decay import Decay
from parhalf.problem.terms.diffusion import CALCULI, Diffusion, Noise
from parhalf.problem.terms.reset import Reset
from parhalf.problem.terms.source import Source
from parhalf.problem.terms.term import Term

TERMS: tuple[type[Term], ...] = (Advection, Diffusion, Noise, Decay, Source, Reset)
KEYS = (*(kind.key for kind in TERMS), "calculus")


def read_terms(prefix: str, table: Mapping[str, Any], reader: Reader) -> tuple[Term, ...]:
    """Return the terms in a table whose keys have that prefix, without those that are zero."""
    given = (kind for kind in TERMS if table.get(kind.key) is not None)
    read = {k.key: k.read(prefix + k.key, table[k.key], reader) for k in given}
    if read.get("diffusivity") and read.get("noise"):
        raise InputError(
            f"{prefix}diffusivity and {prefix}noise: these are alternatives. Keep one."
        )
    calculus = str(table.get("calculus") or CALCULI[0]).replace("\u00f4", "o")
    calculus = values.choice(f"{prefix}calculus", calculus, CALCULI)
    if isinstance(noise := read.get("noise"), Noise):
        read["noise"] = replace(noise, calculus=calculus)
    elif calculus != CALCULI[0] and read.get("diffusivity"):
        raise InputError(
            f"{prefix}calculus: it applies to {prefix}noise alone. Give that, or drop it."
        )
    return tuple(term for term in read.values() if term is not None)
