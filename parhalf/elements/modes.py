"""The slowest eigenvalues and their modes, on a mesh of their own that is refined to suit them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from parhalf.adapt.retry import until_accurate
from parhalf.arrays import Real
from parhalf.elements import balancing, estimates
from parhalf.elements.drift import essential_rate, has_a_potential
from parhalf.elements.evolution import Evolution
from parhalf.elements.floquet import FloquetEvolution
from parhalf.elements.layout import reaching
from parhalf.elements.refinement import ROUGH, SPREADS, Refinement, Work
from parhalf.elements.snapshot import Outputs
from parhalf.elements.spectrum import Spectrum
from parhalf.elements.state import Needs
from parhalf.elements.sturm import lobes_below
from parhalf.errors import InputError
from parhalf.outputs.estimated import worst_estimate
from parhalf.outputs.request import Request
from parhalf.parallel.eigen import start_slepc
from parhalf.parallel.world import together
from parhalf.sampling.envelope import scattered

_INCOMPLETE = "the search has not passed every frequency at which a slow mode may turn"
_UNSETTLED = "the last modes keep too few digits through a period. Ask for fewer eigenvalues"
_CONTINUOUS = (
    "the spectrum is continuous from a rate of {:.6g} on, since nothing holds the density far out "
    "along an open axis. Ask for fewer eigenvalues, or close the box"
)
_DEGENERATE = (
    "the spectrum is continuous from a rate of {:.4g} on, since the noise vanishes so fast at an "
    "end. Ask for fewer eigenvalues, or use the logarithm of the distance from there"
)
_FLAT = (
    "the noise vanishes so fast at an end that a mesh has a false rate of {:.4g}. Use the "
    "logarithm of the distance from there, with an open end"
)
_NEAR_FLAT = 0.85  # Of that rate. It pushes a true one that is near it aside.
_OBLIQUE = (
    "the diffusivity is so nearly singular that a very short, oblique wave may be among the "
    "slowest modes. Choose axes along its principal ones"
)
_FAR = "slower modes lie ever farther past an open end. Widen the box to hold them, or close it"
_ROUNDS, _MARGIN = 6, 0.02  # Of Sturm's count, and on the surveyed rate that it takes.
_LOBES = 4.0  # The widest element at a lobe, over the way from its peak to its zero.
_LONG = 20.0  # Lengths past an open end.
_A_RADIAN = 1.0  # Nodes, for such a wave to have about its own rate.
_MOST_NODES = 400_000, 150_000  # For its sake: in a plane, and on more axes.
_SLOW_TAIL = 30.0  # What an eigenvalue may lack, over its change when the mesh grew by a tenth.
_ASTRAY = 3.0  # An error over the accuracy, from which round-off may be to blame.
_DEARER = 8.0  # The factor on a mesh's elements that a guess at the scaling is worth.
_SURVEY = 1e-3  # The tolerance of the mesh on which the search is widened.
_BARRIERS = Work(("barriers",), Evolution.barriers)


class ModeSearch:
    """The search for a request's eigenvalues, which changes the `refinement`. Collective."""

    def __init__(self, refinement: Refinement, request: Request) -> None:
        refinement.require_factors("output.eigenvalues")
        start_slepc()
        self._refinement, self._request, self._count = refinement, request, request.eigenvalues
        self._on_root, self._coefficients = refinement.team.on_root, refinement.layout.coefficients
        self._steady, self._edge = self._coefficients.problem.steady, math.inf
        if self._steady:
            self._edge = self._on_root(lambda: essential_rate(self._coefficients))
        self._surveyed: Spectrum | None = None
        self._balanced = self._lacks_modes = False

    def outputs(self, accuracy: float) -> Outputs:
        """Return the datasets that describe the modes."""
        refinement = self._refinement

        def refine(excess: float, stalled: bool) -> bool:
            # Between deep wells a miss is mostly the barrier's, and a scaling spans many decades.
            astray = excess > _ASTRAY and (stalled or refinement.layout.wells.shape[1] < 2)
            if (astray or math.isfinite(self._edge)) and self._balance():
                return True
            # An eigenvalue's error falls as the square of its mode's.
            return refinement.tighten(math.sqrt(excess), stalled, factorised=True)

        if self._steady:  # A period's map ranks the modes by their rates alone.
            self._survey()
            self._resolve_lobes()
        found = until_accurate(
            self._attempt, lambda f: worst_estimate(f.values()), accuracy, refine, []
        )
        if refinement.unbounded:
            cause = _CONTINUOUS.format(self._edge) if math.isfinite(self._edge) else SPREADS
            raise InputError(f"output.eigenvalues: {cause}.")
        return found

    def _balance(self) -> bool:
        """Start again with the drift's scaling, and return whether that may help."""
        refinement = self._refinement
        # Below a continuum, a mode reaches far past the first mesh.
        first = refinement.mesh if math.isfinite(self._edge) else refinement.layout.mesh
        if self._balanced or not (self._steady and refinement.layout.adapts):
            return False
        pieces = self._on_root(lambda: balancing.pieces_for(first, self._coefficients))
        if pieces is None or not refinement.can_factorise(mesh := first.divided(pieces, False)):
            return False
        dear = math.prod(mesh.shape(1)) > _DEARER * math.prod(refinement.mesh.shape(1))
        if dear and not self._on_root(lambda: has_a_potential(self._coefficients)):
            return False  # Without one, the scaling is only a guess.
        self._balanced, self._surveyed = True, None
        refinement.mesh, refinement.limited = mesh, ""
        self._survey()
        return True

    def _survey(self) -> None:
        """Search widely, which is dear, and so is done once and on a rough mesh."""
        refinement, tolerance = self._refinement, self._refinement.tolerance
        refinement.tolerance, refinement.resolves_barriers = max(tolerance, _SURVEY), False
        refinement.refined(self._search(False), nested=False, factorised=True)
        if refinement.limited == ROUGH and self._balanced:  # More nodes would chase round-off.
            refinement.layout = replace(refinement.layout, adapts=False)
        self._surveyed = refinement.refined(self._search(True), nested=False, factorised=True)[0]
        refinement.tolerance, refinement.worst, refinement.resolves_barriers = tolerance, 0.0, True

    def _resolve_lobes(self) -> None:
        """Lengthen and cut the mesh until it could hold every mode that is among the slowest."""
        refinement = self._refinement
        for _ in range(_ROUNDS if refinement.layout.adapts else 0):
            peaks, widths = self._on_root(self._lobes)
            with together(refinement.team.comm):
                mesh = reaching(replace(refinement.layout, mesh=refinement.mesh), peaks)
            mesh = mesh.about(peaks, _LOBES * widths)
            self._lacks_modes = mesh.shape(1) != refinement.mesh.shape(1)
            if not (self._lacks_modes and refinement.can_factorise(mesh)):
                return
            refinement.layout = replace(refinement.layout, mesh=mesh)
            refinement.mesh, self._surveyed = mesh, None
            refinement.limited, refinement.unbounded = "", False
            self._survey()

    def _lobes(self) -> tuple[Real, Real]:
        assert self._surveyed
        rates = -self._surveyed.values[: self._count].real
        rate = rates[-1] + _MARGIN * abs(rates[-1]) if len(rates) == self._count else math.inf
        rate = min(rate, self._edge - 1e-6 * abs(self._edge) if self._edge < math.inf else rate)
        return lobes_below(self._coefficients, rate, 2 * self._count + 1)

    def _attempt(self) -> Outputs:
        refinement, count = self._refinement, self._count
        if refinement.layout.wells.size:  # That takes one factorisation a pass, a search several.
            refinement.refined(_BARRIERS, nested=False, factorised=True)
        oblique = self._resolve_oblique_waves()
        lower, moved = refinement.lengthened(self._search(False), self._shifts)
        spectrum, uncertainty = refinement.checked(self._search(False))
        uncertainty += refinement.missed_at_cusps
        if not (spectrum.complete and (self._surveyed or spectrum).complete):
            refinement.limited, uncertainty = _INCOMPLETE if self._steady else _UNSETTLED, 1.0
        if self._lacks_modes:
            refinement.limited, uncertainty = _FAR, 1.0
        if not oblique:
            refinement.limited, uncertainty = _OBLIQUE, 1.0
        if len(spectrum.values) >= count and self._on_root(
            lambda: self._in_continuum(spectrum, moved)
        ):
            refinement.limited, uncertainty = _CONTINUOUS.format(self._edge), 1.0
        ends = refinement.layout.degenerate.values() if self._steady else ()
        rates = -spectrum.values[not self._coefficients.problem.loses_mass : count].real
        for end in ends:  # It does not move, so every rate past its edge is the mesh's own.
            if np.any(rates >= end.continuum):
                refinement.limited, uncertainty = _DEGENERATE.format(end.continuum), 1.0
            elif np.any(rates >= _NEAR_FLAT * end.flat):
                refinement.limited, uncertainty = _FLAT.format(end.flat), 1.0
        grids, higher = [*map(refinement.mesh.grid, refinement.degrees)], (spectrum, uncertainty)
        return self._on_root(
            lambda: estimates.of_modes(
                refinement.layout, grids, lower, higher, moved, self._request
            )
        )

    def _resolve_oblique_waves(self) -> bool:
        """Refine until no wave that the mesh lacks can be among the slowest. Return if that is so.

        On a periodic axis the wave that a diffusivity damps least may be a very short one.
        """
        refinement, least = self._refinement, self._on_root(self._least_diffusivities)
        while least:
            found = refinement.refined(self._search(False), nested=False, factorised=True)[0]
            rates, mesh = -found.values[: self._count].real, refinement.mesh
            pieces = [np.ones(len(edges) - 1) for edges in mesh.edges]
            for j, diffusivity in least.items():
                wavenumber = math.sqrt(np.ptp(rates) / diffusivity)
                nodes = np.diff(mesh.edges[j]) * wavenumber * _A_RADIAN
                pieces[j] = np.where(nodes > refinement.degrees[0], 2.0, 1.0)
            if all(np.all(each == 1) for each in pieces):
                break
            finer = mesh.divided(pieces, nested=False)
            if math.prod(finer.shape(refinement.degrees[1])) > _MOST_NODES[mesh.domain.dim > 2]:
                return False
            if not (refinement.layout.adapts and refinement.can_factorise(finer)):
                return False
            refinement.mesh = finer
        return True

    def _least_diffusivities(self) -> dict[int, float]:
        """Return those along the axes on which K makes an oblique wave far slower than others."""
        domain, found = self._coefficients.domain, {}
        values = self._coefficients.at(
            [*scattered(64, domain.lengths)], self._refinement.layout.times[0]
        )
        if any(i != j and domain.axes[i].periodic for i, j in values.diffusivity):
            for j in range(domain.dim):
                least = float(np.mean(values.least_diffusivity(j, domain.dim)))
                if 0 < least < 0.1 * np.mean(values.diffusivity.get((j, j), 0.0)):
                    found[j] = least
        return found

    def _search(self, widen: bool) -> Work[estimates.Modes]:
        searches = self._surveyed.searches if self._surveyed else None

        def run(evolution: Evolution) -> tuple[estimates.Modes, Needs]:
            mesh = evolution.grid.mesh
            # On a line, a longer mesh would bring no mode out of the continuum.
            edge = self._edge if mesh.domain.dim == 1 and mesh.farthest > _LONG else math.inf
            spectrum, needs = evolution.spectrum(self._count, searches, widen, self._balanced, edge)
            return (spectrum, float(needs.at_ends.max())), needs

        kind = None if self._steady else FloquetEvolution
        return Work(("modes", self._count, widen, searches, self._balanced), run, kind)

    def _shifts(self, first: estimates.Modes, second: estimates.Modes) -> Real:
        # Below a continuum a mode may fall as a power, and a step outward then shows little.
        factor = _SLOW_TAIL if math.isfinite(self._edge) else 1.0
        return factor * self._on_root(lambda: estimates.shifts(first[0], second[0], self._count))

    def _in_continuum(self, spectrum: Spectrum, moved: Real) -> bool:
        """Return whether a mode lies in the continuum, where it moves with the open ends.

        On a line its edge is exact, however little a high barrier lets the modes feel that.
        """
        problem, rates = self._coefficients.problem, -spectrum.values[: self._count].real
        if problem.domain.dim == 1 and np.any(rates[not problem.loses_mass :] >= self._edge):
            return True
        return bool(np.any((rates >= self._edge) & (moved > 1e-9 * _SLOW_TAIL)))
