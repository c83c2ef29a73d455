"""A mesh that suits the coefficients: with an edge on each jump and kink, and nodes on each narrow
feature, so that both degrees meet it. No MPI is needed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parhalf.arrays import Real
from parhalf.elements.lines import Lines, lines_of
from parhalf.elements.mesh import Mesh
from parhalf.elements.sets.fitting import fitted_to_sets
from parhalf.errors import InputError
from parhalf.evaluation.sets import Membership
from parhalf.formulas.formula import Formula
from parhalf.formulas.intervals import Interval, enclose
from parhalf.problem.features import poles
from parhalf.problem.fields import Analytic, constant_value
from parhalf.problem.problem import Problem
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.problem.terms.source import Source
from parhalf.sampling.envelope import scattered

_BATCHES = 3  # Of further lines, for a feature that is oblique, curved or moving.
_FAINT = 1e-6  # Of a field's size in the box: what need not be searched for past an open end.
_MOST_ELEMENTS = {1: 4096, 2: 8192}  # By dimension, for features. More axes are allowed 2,048.


class TooNarrowError(InputError):
    """No affordable mesh has nodes on all of a coefficient's features."""


def first_mesh(problem: Problem, times: Sequence[float], counts: Sequence[int]) -> Mesh:
    """Return a mesh of the box with at least that many elements along each axis."""
    edges = tuple(np.array([0.0, length]) for length in problem.domain.lengths)
    mesh = _with_sources(Mesh(problem.domain, edges, edges, problem.cut_out), problem)
    return fitted(mesh, problem, times, None, counts)


def _with_sources(mesh: Mesh, problem: Problem) -> Mesh:
    """Return a mesh with edges through each point source, at which the density has a kink."""
    edges, pinned = list(mesh.edges), list(mesh.pinned)
    for point in problem.point_sources:
        for j, (x, length) in enumerate(zip(point, mesh.domain.lengths, strict=True)):
            if edges[j][0] < x < edges[j][-1] and np.abs(edges[j] - x).min() > 1e-9 * length:
                edges[j], pinned[j] = np.union1d(edges[j], [x]), np.union1d(pinned[j], [x])
    return replace(mesh, edges=tuple(edges), pinned=tuple(pinned))


def extended(
    mesh: Mesh, problem: Problem, times: Sequence[float], axis: int, side: int, width: float = 0.0
) -> Mesh:
    """Return a mesh with an open end moved out, which suits the coefficients there too."""
    longer = _with_sources(mesh.extended(axis, side, width), problem)
    window = np.array([[edges[0], edges[-1]] for edges in longer.edges]).T
    window[1 - side, axis] = mesh.edges[axis][-side]
    return fitted(longer, problem, times, window)


def fitted(
    mesh: Mesh,
    problem: Problem,
    times: Sequence[float],
    window: Real | None,
    counts: Sequence[int] = (),
) -> Mesh:
    """Return a mesh that is cut to suit the coefficients in a window [corner, axis], or the box.

    With `counts`, it first gets that many elements along each axis, between its pinned edges.
    """
    fields = [f for f in _formulas(problem) if window is None or _may_be_rough(f, times, window)]
    sets = Membership(mesh.cut_out) if mesh.cut_out and mesh.domain.dim > 1 else None
    found = [lines_of(field, times, window, sets=sets) for field in fields]
    if sets:
        box = np.array([[0.0] * mesh.domain.dim, mesh.domain.lengths])
        most = _MOST_ELEMENTS.get(mesh.domain.dim, 2048)
        if not (suited := fitted_to_sets(mesh, box if window is None else window, most)):
            raise TooNarrowError(_too_narrow(" or ".join(one.where.key for one in mesh.cut_out)))
        mesh = suited
    edges, pinned = list(mesh.edges), list(mesh.pinned)
    for j, lines in (pair for each in found for pair in each.items()):
        pinned[j], edges[j] = _pinned(lines, pinned[j], edges[j])
    for j, count in enumerate(counts):
        shares = count * np.diff(edges[j]) / mesh.domain.lengths[j]
        places = np.append(0, np.cumsum(np.ceil(shares - 1e-9)))
        edges[j] = np.interp(np.arange(places[-1] + 1), places, edges[j])
    source = problem.term(Source)
    for field, each in zip(fields, found, strict=True):
        # A steady source's loads are integrated however narrow it is.
        lenient = bool(source and field is source.rate and field.steady)
        # No mesh resolves a pole, and the run warns of it.
        lenient |= len(edges) > 1 and poles(field, times[0], times[-1]).size > 0
        one_line = field.steady and sum(map(field.varies_along, range(len(edges)))) < 2
        cut = _resolve(each, edges, lenient)
        if lenient or one_line or not cut:
            continue
        for batch in range(1, _BATCHES + 2):
            if batch > _BATCHES:
                raise TooNarrowError(_too_narrow(field.key))
            further = lines_of(field, times, window, batch, sets)
            for j, lines in further.items():
                lines.snap_to(pinned[j])
            if _resolve(further, edges, lenient=False) <= 0.05 * sum(map(len, edges)):
                break
    return replace(mesh, edges=tuple(edges), pinned=tuple(pinned))


def _formulas(problem: Problem) -> list[Analytic]:
    """Return the fields to look at. A file's interpolant is as smooth as its samples allow.

    A barrier resists by the inverse of its diffusivity, which may be far narrower than that.
    """
    sets = [one.where for one in problem.cut_out if problem.domain.dim > 1]
    fields = [f for f in problem.coefficients if isinstance(f, Analytic) and f not in sets]
    diffusion, points = problem.term(Diffusion), scattered(16, problem.domain.lengths)
    for j, row in enumerate(diffusion.matrix if diffusion else ()):
        # A noise has a column for each of its sources, of which one may serve several axes.
        own = [field for field in row if constant_value(field) != 0]
        field = own[0] if len(own) == 1 else row[min(j, len(row) - 1)]
        if not (isinstance(field, Analytic) and isinstance(field.function, Formula)):
            continue
        ends = [*points[:j], np.c_[[0.0, field.lengths[j]]], *points[j + 1 :]]
        sizes = np.abs(field.anywhere(ends, problem.start))
        if field.varies_along(j) and sizes.min() > 1e-12 * sizes.max():
            inverse = (1.0, *field.function.program, ("/", 2))
            fields.append(replace(field, function=replace(field.function, program=inverse)))
    return fields


def _may_be_rough(field: Analytic, times: Sequence[float], window: Real) -> bool:
    """Return whether a window past an open end is worth a search."""
    if not isinstance(field.function, Formula):
        return True
    cell = [*map(Interval, *window), Interval(np.float64(times[0]), np.float64(times[-1]))]
    least = 0.0
    if field.domain.dim > 2:  # There, the elements for a Gaussian's far tail would double the mesh.
        samples = field.anywhere([*scattered(256, field.lengths)], times[0])
        least = _FAINT * np.abs(samples).max()
    return bool(enclose(field.function, *cell).rough > least)


def _pinned(lines: Lines, pinned: Real, edges: Real) -> tuple[Real, Real]:
    """Return the pinned edges and all edges, with one on each singularity that is straight."""
    places = lines.singularities().places
    for place in places:
        # One that a single line meets lies on a curve or moves, and no edge can follow it.
        shared = np.sum(np.abs(places - place) < lines.merged) >= min(lines.count, 2)
        if shared and np.abs(edges - place).min() > lines.merged:
            edges = np.union1d(edges, [place])
        if shared:
            pinned = np.union1d(pinned, edges[[np.abs(edges - place).argmin()]])
    lines.snap_to(edges)
    return pinned, edges


def _resolve(found: dict[int, Lines], edges: list[Real], lenient: bool) -> int:
    """Cut elements in place until the lines find none too wide, and return how many were cut."""
    cuts, most = 0, _MOST_ELEMENTS.get(len(edges), 2048)
    for j, lines in found.items():
        while (coarse := lines.coarse(edges[j])).any():
            if math.prod(len(each) - 1 for each in edges) > most:
                if lenient:
                    return cuts
                raise TooNarrowError(_too_narrow(lines.key))
            edges[j] = np.union1d(edges[j], (edges[j][:-1] + edges[j][1:])[coarse] / 2)
            cuts += int(coarse.sum())
    return cuts


def _too_narrow(key: str) -> str:
    return (
        f"{key}: it has narrow features that are oblique, curved, moving or very many, and a mesh "
        "with nodes on all of them would be too large. Widen them, or choose axes that they lie "
        "along."
    )
