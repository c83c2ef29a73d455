"""The terms of the equation, each in a module of its own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from parhalf.problem.fields import Reader
from parhalf.problem.terms.advection import Advection
from parhalf.problem.terms.decay import Decay
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.problem.terms.term import Term

TERMS: tuple[type[Term], ...] = (Advection, Diffusion, Decay)


def read_terms(
    prefix: str, table: Mapping[str, Any], reader: Reader, steady: bool = False
) -> tuple[Term, ...]:
    """Return the terms in a table whose keys have that prefix, without those that are zero."""
    given = (kind for kind in TERMS if table.get(kind.key) is not None)
    terms = [kind.read(prefix + kind.key, table[kind.key], reader, steady) for kind in given]
    return tuple(term for term in terms if term is not None)
