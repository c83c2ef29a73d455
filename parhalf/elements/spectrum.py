"""The generator's slowest eigenvalues, and their modes.

Shift and invert finds those nearest the origin. A mode that turns fast and decays slowly lies far
from it, so further shifts climb the imaginary axis, until they have passed the flow's own
frequency.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from parhalf.arrays import Complex, Real
from parhalf.elements.limit import FOR_EVER
from parhalf.elements.notes import Notes
from parhalf.elements.rates import fastest_turning, flow_frequency
from parhalf.elements.system import System
from parhalf.outputs.spectrum import phase_weight
from parhalf.parallel.eigen import Operator, largest_of_whole
from parhalf.problem.terms.reset import Reset

_MOST = 320  # Eigenvalues in one search.
_CHEAP = 40  # The same, up to which one about the origin is widened before any other is tried.
_MOST_SHIFTS = 40
_ABOUT_A_SHIFT = 12  # Eigenvalues, with their conjugates, at first.
_SPARE = 4  # Modes that are kept besides those that are wanted.
_MARGIN = 1.2  # On the last rate that is wanted, since a survey's mesh is rough.
_TIE = 1.05  # The same, for a mode that a finer mesh may put ahead of it.
_PAST = 1.02  # On the distance of one that is wanted, which that mesh may also have moved.
_ALIKE = 1e-2  # Of their distance from the shift: the gap between two that may be one, repeated.
_REAL = 1e-7  # Of an eigenvalue's distance from the shift: an imaginary part that is round-off.
# The same, of its own size. A double eigenvalue with a single mode, as under critical damping,
# splits by the root of the matrix's error.
_SPLIT = 1e-5
_SLOW = 1e-4  # Of a shift: a rate that has lost digits to it.
_LONGER, _MOST_LONGER = 1e8, 15  # The factor between the steps that find slow rates, and how many.


class Search(NamedTuple):
    """For that many eigenvalues, about a `frequency`. Some may be `repeated`.

    It goes on to more until it has passed the place where a survey has seen a `wanted` one.
    """

    frequency: float
    number: int
    repeated: bool = True
    wanted: complex | None = None


@dataclass(frozen=True)
class Spectrum:
    """By rising rate of decay, with one of each conjugate pair. `modes` is [mode, node].

    The `searches` suffice to find them again. Each row has the fields of a `Search`, with the last
    as its real and imaginary parts. `complete` says that no slower one turns faster.
    `errors` are those that the search itself has left in the values, if they have been sought.
    """

    values: Complex
    modes: Complex
    searches: Real
    complete: bool
    errors: Real | float = 0.0


def spectrum_of(
    system: System,
    count: int,
    tolerance: float,
    searches: Real | None = None,
    widen: bool = False,
    notes: Notes | None = None,
    scaling: Real | float = 1.0,
) -> Spectrum:
    """Return `count` modes and a few more. Collective.

    They come from those `searches`, or else from one about the origin. With `widen`, further ones
    follow until no mode can be missing. Deep wells, one for each mode, need no search again.
    The modes are compared after they have been divided by a `scaling`.
    """
    if searches is not None and not widen and len(system.factors.pins or ()) >= count:
        found = system.factors.modes_of_wells(FOR_EVER / (system.stiffness or 1.0), tolerance)
        if found is not None and len(kept := np.flatnonzero(found[0].imag >= 0)) >= count:
            kept = kept[np.argsort(-found[0].real[kept], kind="stable")]
            return Spectrum(found[0][kept], normalised(system, found[1][kept]), searches, True)
    finder = _Finder(system, tolerance, notes or Notes.none(), scaling)
    reached = True
    if searches is None:
        finder.search(Search(0.0, 2 * count + 4))
    else:
        for frequency, number, repeated, *wanted in searches.tolist():
            search = Search(frequency, int(number), bool(repeated), complex(*wanted))
            reached &= finder.search(search)
    while len(finder.sorted()[0]) < count and finder.widen_the_first():
        pass
    complete = reached and len(finder.sorted()[0]) >= count
    if widen and complete and (system.grid.domain.dim > 1 or system.grid.domain.periodic):
        complete = finder.climb(count)
    values, vectors = (each[: count + _SPARE] for each in finder.sorted())
    needed = finder.needed(count)
    values, vectors = finder.with_slow_ones(values, vectors)
    return Spectrum(values, normalised(system, vectors / finder.roots), needed, complete)


def with_errors(
    system: System,
    spectrum: Spectrum,
    count: int,
    tolerance: float,
    scaling: Real | float,
    notes: Notes,
) -> Spectrum:
    """Return a spectrum with the errors of its first values. Collective.

    Under a strong drift, a vector that is no mode may have next to no residual, and both degrees
    may find the same. The adjoint's mode weighs that residual by what it does to the eigenvalue.
    """
    if system.problem.term(Reset) or not len(values := spectrum.values[:count]):
        return spectrum
    finder, searches = _Finder(system, tolerance, notes, scaling), spectrum.searches
    # Those that turn fast have searches of their own, and those of deep wells are pinned.
    turning = searches[searches[:, 0] > 0, 3:] @ [1, 1j]
    near = np.flatnonzero(~np.isin(values, turning) & (np.abs(values) >= _SLOW * finder.shift))
    errors = np.zeros(len(values))
    if system.agreed(near.size):
        number = max(int(searches[0, 1]), 2 * count + 4)
        errors[near] = finder.errors(values[near], spectrum.modes[near], number)
    return replace(spectrum, errors=system.agreed(errors))


class _Finder:
    """The eigenvalues that some searches have found. Vectors are modes times the `roots`."""

    def __init__(
        self, system: System, tolerance: float, notes: Notes, scaling: Real | float
    ) -> None:
        self._tolerance = float(np.clip(1e-4 * tolerance, 1e-13, 1e-9))
        self._system, self._notes, self.roots = system, notes, np.sqrt(system.masses) / scaling
        self.shift = (
            2 * system.growth + 10 * (system.stiffness or 1.0) / max(system.grid.shape) ** 2
        )
        self._found: dict[float, tuple[Search, Complex, Complex]] = {}

    def search(self, search: Search) -> bool:
        """Add a search, unless one has covered it. Return whether it has passed what is wanted."""
        frequency = search.frequency
        if frequency not in self._found or self._found[frequency][0].number < search.number:
            self._add(search)
        if search.wanted is None:
            return True
        # The shift changes with the mesh, and the distance with it.
        distance = _PAST * float(self._distances(frequency, np.array(search.wanted)))
        while self._reach(frequency) < distance and not self._has_all(frequency):
            if (number := self._found[frequency][0].number) >= _MOST:
                return False
            self._add(search._replace(number=2 * number))
        return True

    def _add(self, search: Search) -> None:
        key = search.frequency, search.number, search.repeated
        if (found := self._notes.recall(*key)) is None:
            found = self._about(search) if search.frequency else self._about_the_origin(search)
            self._notes.note(found, *key)
        self._found[search.frequency] = search, found[0], found[1]

    def _has_all(self, frequency: float) -> bool:
        """Return whether a search has asked for as many eigenvalues as there are unknowns."""
        return self._found[frequency][0].number >= self._system.grid.size - len(self._system.fixed)

    def widen_the_first(self) -> bool:
        """Search for twice as many about the origin, and return whether there can be more."""
        count = self._found[0.0][0].number
        if count >= _MOST or self._has_all(0.0):
            return False
        self.search(Search(0.0, min(2 * count, _MOST)))
        return True

    def sorted(self) -> tuple[Complex, Complex]:
        """Return all that are found, each from the search that it lies deepest within."""
        values, vectors = [], []
        for frequency, (_, own, modes) in self._found.items():
            kept = np.array([self._owner(value) == frequency for value in own], bool)
            values.append(own[kept])
            vectors.append(modes[kept])
        order = np.argsort(-np.concatenate(values).real, kind="stable")
        return np.concatenate(values)[order], np.concatenate(vectors)[order]

    def needed(self, count: int) -> Real:
        """Return the cheapest searches that find the slowest again, and any that nearly tie."""
        found = self.sorted()[0]
        rates = found[0].real - found.real if len(found) else np.zeros(0)
        wanted = found[rates <= _TIE * rates[:count].max(initial=0.0)]
        gaps = np.abs(wanted[:, None] - found)
        repeated = (gaps < _ALIKE * np.abs(wanted - self.shift)[:, None]).sum(axis=1) > 1
        # A search about the origin is the cheapest, unless many faster modes lie nearer to it.
        nearer = self._distances(0.0, found) < self._distances(0.0, wanted)[:, None]
        far = (nearer.sum(axis=1) > 2 * count + 4) | [bool(self._owner(value)) for value in wanted]
        far &= wanted.imag > 0
        groups = [(0.0, np.flatnonzero(~far))]
        order = np.flatnonzero(far)[np.argsort(wanted.imag[far])]
        breaks = (
            np.flatnonzero(np.diff(wanted.imag[order]) > self.shift - wanted.real.min(initial=0.0))
            + 1
        )
        groups += [(float(wanted.imag[g].mean()), g) for g in np.split(order, breaks) if g.size]
        searches = []
        for frequency, group in groups:
            reach = self._distances(frequency, wanted[group]).max(initial=0.0)
            within = found[self._distances(frequency, found) <= _TIE * reach]
            number = len(within) + np.sum(within.imag > 0) + 2
            for value in wanted[group].tolist() or [0j]:
                searches.append([frequency, number, repeated[group].any(), value.real, value.imag])
        return np.array(searches, float)

    def climb(self, count: int) -> bool:
        """Add searches until they cover every mode that could be among the slowest.

        Return whether they do.
        """
        for _ in range(_MOST_SHIFTS):
            values, vectors = (each[:count] for each in self.sorted())
            rate = -values[-1].real + (_MARGIN - 1) * (values[0].real - values[-1].real)
            sizes = np.abs(vectors) / self.roots
            flow = max(flow_frequency(self._system, sizes[0], size) for size in sizes)
            flow = min(flow, fastest_turning(self._system, rate + values[0].real))
            covered, next_start = self._covered(rate)
            if self._system.agreed(self._has_all(0.0) or covered > values.imag.max() + 2 * flow):
                return True
            few = self._found[0.0][0].number < _CHEAP
            if self._system.agreed(few or covered < self.shift + rate) and self.widen_the_first():
                continue
            frequency = self._system.agreed(min(1.5 * covered, (covered + next_start) / 2))
            crowded = next_start < 1.1 * covered
            self.search(Search(float(frequency), _ABOUT_A_SHIFT * (4 if crowded else 1)))
        return False

    def with_slow_ones(self, values: Complex, vectors: Complex) -> tuple[Complex, Complex]:
        """Return the modes with the rates that the shift drowns, from far longer steps."""
        system, slow = self._system, int(np.sum(np.abs(values) < _SLOW * self.shift))
        keeps_mass = not system.problem.loses_mass
        if system.agreed(slow <= keeps_mass or system.growth):
            return values, vectors
        slow = int(system.agreed(slow))
        parts = np.vstack([vectors[:slow].real, vectors[:slow].imag])
        basis = np.linalg.svd(parts, full_matrices=False)[2][:slow]
        values, vectors, step = values.copy(), vectors.copy(), 1 / self.shift
        for _ in range(_MOST_LONGER):
            step *= _LONGER
            if not system.factors.pin_wells(step):
                break
            images = np.array([self._resolvent(step, vector) for vector in basis])
            factors, mixtures = np.linalg.eig(basis @ images.T)
            order = np.argsort(-factors.real)[:slow]
            values[:slow] = (1 - 1 / factors[order]) / step
            vectors[:slow] = mixtures.T[order] @ images
            slow = int(system.agreed(np.sum(np.abs(values[:slow]) * step < _SLOW)))
            if slow <= keeps_mass:
                break
        return values, vectors

    def errors(self, values: Complex, modes: Complex, number: int) -> Real:
        """Return those of some values, which are among that `number` nearest to the origin."""
        system, step, errors = self._system, 1 / self.shift, np.zeros(len(values))

        def transposed(x: Real) -> Real:
            self._notes.poll()
            return system.resolve_transposed(step, x * self.roots) / self.roots

        if (found := self._notes.recall("adjoint")) is None:
            found = self._largest(transposed, Search(0.0, number))
            self._notes.note(found, "adjoint")
        for n, (value, vector) in enumerate(zip(values, modes * self.roots, strict=True)):
            factor = 1 / (1 - step * value)
            image = self._resolvent(step, vector.real) + 1j * self._resolvent(step, vector.imag)
            gaps = np.abs(found[0] - factor)
            change = gaps.min(initial=abs(factor))
            if len(adjoints := found[1][gaps < _ALIKE * abs(factor)]):
                overlaps, misses = adjoints @ vector, adjoints @ (image - factor * vector)
                change = np.linalg.norm(misses) / (np.linalg.norm(overlaps) + 1e-300)
            errors[n] = min(change / abs(factor) ** 2 / step, abs(value))
        return errors

    def _resolvent(self, step: float, x: Real) -> Real:
        self._notes.poll()
        system, count = self._system, self._system.grid.size
        y = np.append(x / self.roots, np.zeros(system.size - count))
        return self.roots * system.resolve(0.0, step, y)[:count]

    def _largest(self, operator: Operator, search: Search) -> tuple[Complex, Complex]:
        size, comm = self._system.grid.size, self._system.comm
        found, vectors = largest_of_whole(
            operator, size, search.number, comm, self._tolerance, search.repeated
        )
        return found[abs(found) > 1e-13], vectors[abs(found) > 1e-13]

    def _about_the_origin(self, search: Search) -> tuple[Complex, Complex]:
        found, vectors = self._largest(lambda x: self._resolvent(1 / self.shift, x), search)
        return self._upper(self.shift * (1 - 1 / found), vectors)

    def _about(self, search: Search) -> tuple[Complex, Complex]:
        """The inverses about a shift and about its conjugate have a product that is real."""
        system, centre = self._system, complex(self.shift, search.frequency)

        def inverse(x: Any) -> Complex:
            self._notes.poll()
            return self.roots * solve(x / self.roots)

        with system.inverse_about(centre) as solve:
            _, vectors = self._largest(lambda x: -abs(centre) * inverse(x).imag, search)
            quotients = np.array([np.vdot(v, inverse(v)) / np.vdot(v, v) for v in vectors], complex)
        return self._upper(centre - 1 / quotients, vectors)

    def _upper(self, values: Any, vectors: Complex) -> tuple[Complex, Complex]:
        """Return one of each conjugate pair."""
        # A double eigenvalue's single mode is real but for a phase. A true pair's is not.
        one_phase = [abs(v @ v) > 0.99 * np.vdot(v, v).real for v in vectors]
        values, one_phase = self._system.agreed((values, one_phase))
        split = np.where(one_phase, _SPLIT * np.abs(values), 0.0)
        errors = np.maximum(_REAL * np.abs(values - self.shift), split)
        values.imag[np.abs(values.imag) < errors] = 0.0
        return values[values.imag >= 0], vectors[values.imag >= 0]

    def _distances(self, frequency: float, values: Complex) -> Real:
        """Return what a search about that frequency ranks some values by."""
        centre = complex(self.shift, frequency)
        return np.asarray(np.abs(values - centre) * np.abs(values - centre.conjugate()))

    def _reach(self, frequency: float) -> float:
        return float(self._distances(frequency, self._found[frequency][1]).max(initial=0.0))

    def _owner(self, value: complex) -> float:
        """Return the frequency of the search that a value lies deepest within.

        That about the origin has it if it can, since it costs far less than the others.
        """
        shares = {
            frequency: float(self._distances(frequency, np.array(value)))
            / (self._reach(frequency) or 1)
            for frequency in self._found
        }
        return 0.0 if shares[0.0] < 0.9 else min(shares, key=shares.__getitem__)

    def _covered(self, rate: float) -> tuple[float, float]:
        """Return the frequency up to which every mode below a rate is found, and the next one from
        which that is so again. A search covers an oval of Cassini.
        """
        spans, depth = [], self.shift + rate
        for frequency in self._found:
            if (square := self._reach(frequency) ** 2 - (2 * depth * frequency) ** 2) > 0:
                ends = frequency**2 - depth**2 + math.sqrt(square) * np.array([-1, 1])
                spans.append(np.sqrt(ends.clip(0)).tolist())
        covered = 0.0
        for low, high in itertools.chain(sorted(spans), [[math.inf, math.inf]]):
            if low > covered:
                break
            covered = max(covered, high)
        return covered, low


def normalised(system: System, modes: Complex) -> Complex:
    """Return the modes with their phases fixed, the first of mass 1 and the rest of its norm."""
    grid, masses = system.grid, system.masses * system.visible
    places = [np.empty(line.size) for line in grid.lines]
    for x, line in zip(places, grid.lines, strict=True):
        x[line.index[::-1]] = line.nodes[::-1]
    weight = phase_weight(grid.domain, np.ix_(*places))
    phases = np.exp(-1j * np.angle(modes @ system.weighted(np.ravel(weight))))
    norms = np.sqrt([np.vdot(mode, system.weighted(mode)).real for mode in modes])
    modes = modes * (phases / norms)[:, None]
    mass = abs(modes[0] @ system.volumes) if len(modes) else 0.0
    return modes / (mass if mass > 1e-6 * (np.abs(modes[:1]) @ masses).sum() else 1.0)
