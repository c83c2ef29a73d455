"""Outputs with their errors, from the gap between two degrees."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from parhalf.arrays import Complex, Real
from parhalf.elements.ends import is_graded
from parhalf.elements.layout import LOWER, Layout
from parhalf.elements.loads import Integrand
from parhalf.elements.mesh import Grid, Mesh
from parhalf.elements.outputs import marginal
from parhalf.elements.spectrum import Spectrum
from parhalf.elements.state import State
from parhalf.elements.tails import Tails
from parhalf.errors import RunError
from parhalf.outputs.estimated import Estimated, mean_gap
from parhalf.outputs.fields import Current
from parhalf.outputs.integrals import BY_SET
from parhalf.outputs.mixing import PowerSpectrum
from parhalf.outputs.request import Request
from parhalf.outputs.spectrum import Eigenmode, eigenvalue_outputs, gaps_between
from parhalf.problem.problem import Problem
from parhalf.problem.terms.diffusion import Diffusion

# On a gap. It is far too much where the density is smooth, and about right at a corner.
SAFETY = 1.5
_SINGULAR = 2.0  # On it too where a density goes as x^a, whose error falls only as degree^(-2a).
_AT_A_ZERO = 4.0  # The same for a rate, where the noise vanishes: a mode is less smooth there.
_LEAST_POWER = 0.02
_MOMENT = 10.0  # The least weight in a statistic of what lies at an open end, some deviations out.
_ROUND_OFF = 1e-14
_ACCOUNTS = ("mass", "absorbed", "outflux", "residence_time")  # Their scales are the whole run's.
_FAINT = 1e-3  # Of the mass over the time gone by: the least scale of an outflux.
_NET = 1e-6  # Of the flux each way: the same, in a limit.
_RARE, _UNREACHED = 1e-2, 1e-15  # Of the mass: what a set in a tail absorbs, and its least scale.
_ALIKE = 1e-2  # Of the spectrum's extent: a gap within which two modes may have mixed.

Modes = tuple[Spectrum, float]  # With the share of a mode that lies at an open end.


def safety_for(layout: Layout, degree: int) -> float:
    """Return the factor on a gap, which is large where errors go as a small power of the degree.

    That is -2 where an absorbing edge meets another, or where diffusion rests while an end drains
    its own node. It is -2 times its own at a degenerate end.
    """
    problem, ratio, factors = layout.coefficients.problem, degree / (degree - LOWER), [SAFETY]
    mixed = problem.cut_out or any(one.fields for one in problem.conditions.values())
    diffusion = problem.term(Diffusion)
    may_rest = diffusion and not all(field.steady for field in diffusion.fields)
    if (problem.domain.dim > 1 and mixed) or (may_rest and problem.absorbs):
        factors.append(1.2 / (ratio**2 - 1))
    for end in layout.degenerate.values():
        # Mass that drifts into an end never comes back to tell what the mesh has done there.
        power = min(max(abs(end.power), _LEAST_POWER), 9.0)
        factors.append(SAFETY / (ratio ** (2 * power) - 1))
    return max(factors)


def accounts(
    problem: Problem,
    state: State,
    time: float,
    largest: Mapping[str, float],
    outputs: Mapping[str, Estimated],
) -> dict[str, Estimated]:
    """Return the mass with its scale, and what absorbing ends have done."""
    mass, zero = outputs["mass"], np.zeros(())
    size = np.array(max(float(mass.scale), state.size, largest["mass"]))
    found = {"mass": replace(mass, value=mass.value + state.escaped, scale=size)}
    if not (problem.absorbs or problem.loses_mass or problem.cut_out):
        return found
    dim, absorbing = problem.domain.dim, problem.domain.absorbing_ends
    span = (problem.end if math.isfinite(problem.end) else time) - problem.start

    def by_end(name: str, values: Real, least: Real | float) -> Estimated:
        scale = max(
            np.abs(values[np.isfinite(values)]).max(initial=0.0), largest.get(name, 0.0), least
        )
        return Estimated(values, zero, np.array(scale))

    def passage(
        names: Sequence[str], left: Real, outflux: Real, least: Real, each_way: Real
    ) -> dict[str, Estimated]:
        absorbed = by_end(names[0], left, least)
        # An outflux that is faint throughout the run has no digits of its own.
        faint = _FAINT * absorbed.scale / span if span else 0.0
        faint += _NET * each_way.max()
        return {names[0]: absorbed, names[1]: by_end(names[1], outflux, faint)}

    each_way = np.broadcast_to(state.each_way, state.left.shape[-2:])
    if problem.domain.absorbs:
        left, outflux = (
            np.where(absorbing, x[..., :dim, :], 0) for x in (state.left, state.outflux)
        )
        found |= passage(("absorbed", "outflux"), left, outflux, size, each_way[:dim])
    for row, one in enumerate(problem.cut_out, dim):
        names = [kind(one).name for kind in BY_SET]
        least = size * (_UNREACHED if one.edge.kind.absorbs and time != problem.start else 1.0)
        left, outflux = state.left[..., row, 0], state.outflux[..., row, 0]
        found |= passage(names, left, outflux, least, each_way[row])
    with np.errstate(invalid="ignore"):
        residence = np.divide(state.residence, state.mass or math.nan)
    scale = np.nan_to_num(np.abs(residence), posinf=0)
    return found | {"residence_time": Estimated(np.array(residence), zero, scale)}


def depths_of_sets(problem: Problem, outputs: Mapping[str, Estimated]) -> dict[str, float]:
    """Return about the density's level, over its peak, at each set that little mass reaches."""
    found: dict[str, float] = {}
    for one in problem.cut_out:
        names = [kind(one).name for kind in BY_SET]
        share = float(outputs[names[0]].scale / (outputs["mass"].scale or 1.0))
        if 0 < share < _RARE and np.isfinite(outputs[names[0]].value):
            found |= dict.fromkeys(names, share)
    return found


def depths_of_fluxes(state: State, outputs: Mapping[str, Estimated]) -> dict[str, float]:
    """Return about the density's level on a barrier that holds a limit's fluxes down."""
    level = float(np.max(state.each_way) / state.supply) if state.supply else 1.0
    fluxes = (name for name in outputs if name.startswith("outflux"))
    return dict.fromkeys(fluxes, level) if 0 < level < _RARE else {}


def beyond_the_mesh(
    tails: Tails, outputs: Mapping[str, Estimated], time: float, request: Request
) -> dict[str, Real]:
    """Return each output's relative error from what lies past each open [axis, end]."""
    mass = tails.of_mass()
    found = dict.fromkeys(outputs, mass)
    if "mean" in outputs and mass.any():
        found["mean"] = mass + np.sqrt(mass * tails.of_variance())  # By Cauchy and Schwarz.
    if "covariance" in outputs and mass.any():
        found["covariance"] = mass + tails.of_variance()
    if "entropy" in outputs:
        # It lacks the tail's mass, times how far the density's logarithm there is below its mean.
        folds = math.log(tails.volume) - np.log(mass + 1e-300) - outputs["entropy"].value
        found["entropy"] = (_MOMENT + 2 * np.nan_to_num(np.abs(folds))) * mass
    for name, field in request.averages.items():
        if field.domain.open_ends.any():
            past = tails.of_average(Integrand(field, time), time)
            with np.errstate(all="ignore"):
                found[name] = mass + np.nan_to_num(past / outputs[name].scale).clip(0, 1e9)
    return found


def compared(
    mesh: Mesh,
    lower: Mapping[str, Estimated],
    higher: Mapping[str, Estimated],
    states: tuple[State, State],
    beyond: Mapping[str, Real],
    depths: Mapping[str, float],
    norm: float,
    request: Request,
    safety: float,
) -> dict[str, Estimated]:
    """Return the higher degree's outputs with their errors. An infinite one has none.

    What an open end disturbs counts for more in an output that lies at a depth. `norm` is the
    density's, in L1.
    """
    found, state, domain = {}, states[1], mesh.domain
    # The gap is the lower degree's error. A marginal has less where the series are seen to fall.
    falls = state.roughness / states[0].roughness if states[0].roughness else 1.0
    smooth = float(np.clip(4 * falls, 1 / 3, 1.0))
    # A start of both signs may cancel itself, and its round-off is then all that stays.
    cancelled = state.size / norm if state.signed and norm else 1.0
    currents = [one.name for one in request.of(Current)]
    for name, answer in higher.items():
        rounding = _ROUND_OFF * (1.0 if name.startswith(_ACCOUNTS) else 10 * max(cancelled, 0.1))
        value, other = answer.value, lower[name].value
        with np.errstate(invalid="ignore"):
            gap = mean_gap(domain, value, other) if name == "mean" else np.abs(value - other)
        gap = np.where(np.isfinite(value), np.where(np.isfinite(gap), gap, np.abs(value)), 0.0)
        if name in request.marginals:
            singular = _at_graded_ends(mesh, request.marginals[name], gap)
            value = value if state.signed else value.clip(0)
            gap = max(smooth * gap.max(), _SINGULAR * singular)
        if name == "mean":  # Faint ripples far off may make up most of a narrow density's spread.
            ratios = np.divide(lower[name].scale, answer.scale + 1e-300) ** 2
            answer = replace(answer, scale=answer.scale * np.sqrt((1 - abs(ratios - 1)).clip(1e-6)))
        if name == PowerSpectrum.name:
            gap = np.max(gap)
        if name in currents:
            # If it cannot be told from zero, the fluxes that cancel are its scale.
            peak, gap = np.nanmax(np.abs(value)), np.max(gap)
            answer = replace(
                answer, scale=peak if peak > 2 * SAFETY * gap else _FAINT * answer.scale
            )
        moment = name in request.statistics or name in request.averages
        uncertainty = (
            _MOMENT * max(state.uncertainty, state.at_boundary) if moment else state.uncertainty
        )
        uncertainty = min(uncertainty / depths.get(name, 1.0), 1e9) + SAFETY * beyond[name].sum()
        error = (
            safety * gap + answer.error + (uncertainty + state.stepping + rounding) * answer.scale
        )
        if not np.any(answer.scale) and name in request.averages and beyond[name].any():
            error = np.array(math.inf)  # All of it lies past the mesh.
        found[name] = Estimated(value, error, answer.scale)
    return found


def _at_graded_ends(mesh: Mesh, kept: Sequence[int], gap: Real) -> float:
    """Return a marginal's largest gap at an end that the mesh closes in on."""
    found = 0.0
    for place, j in enumerate(kept):
        for side in (0, 1):
            if is_graded(mesh, j, side):
                found = max(found, float(gap.take(-side, place).max()))
    return found


def settled(outflux: Estimated, accuracy: float) -> Estimated:
    """Return the outflux at the start, with NaN where the start just touches an end."""
    unsettled = outflux.error > accuracy * outflux.scale
    value, error = np.where(unsettled, np.nan, outflux.value), np.where(unsettled, 0, outflux.error)
    return Estimated(value, error, outflux.scale)


def shifts(first: Spectrum, second: Spectrum, count: int) -> Real:
    """Return how far each of the slowest eigenvalues has moved, over the spectrum's `_depth`."""
    if min(len(first.values), len(second.values)) < count:
        return np.ones(count)
    return gaps_between(first.values[:count], second.values) / _depth(first.values)


def _depth(values: Complex) -> float:
    """Return the fastest rate. Beside a high frequency, a shift in a rate would pass for none."""
    return float(max(np.abs(values.real).max(), _ALIKE * np.abs(values).max()))


def of_modes(
    layout: Layout,
    grids: Sequence[Grid],
    lower: Modes,
    higher: Modes,
    moved: Real,
    request: Request,
) -> dict[str, Estimated]:
    """Return the datasets of the slowest modes. `moved` has the open ends' `shifts`."""
    (coarse, _), (fine, uncertainty), count = lower, higher, len(moved)
    if min(len(coarse.values), len(fine.values)) < count:
        raise RunError(
            f"output.eigenvalues: fewer than {count} were found. Ask for fewer, or raise the modes."
        )
    values, uncertainty = fine.values[:count].copy(), uncertainty + _ROUND_OFF
    extent = np.abs(fine.values).max()
    distances = np.abs(values[:, None] - coarse.values)
    gaps = gaps_between(values, coarse.values) + moved * _depth(fine.values)
    if not layout.coefficients.problem.loses_mass:
        values[0], gaps[0] = 0.0, 0.0
    safety = safety_for(layout, grids[1].degree) * (_AT_A_ZERO if layout.degenerate else 1.0)
    errors = safety * gaps + uncertainty * np.abs(values)
    errors += SAFETY * fine.errors
    found = eigenvalue_outputs(values, errors)
    theirs = np.array([grids[1].adopted(grids[0], m.reshape(grids[0].shape)) for m in coarse.modes])
    roots, pairs = np.sqrt(grids[1].masses * grids[1].visible.reshape(grids[1].shape)), []
    for mode, row in zip(fine.modes[:count], distances, strict=True):
        mode = mode.reshape(grids[1].shape)
        near = theirs[row <= row.min() + _ALIKE * extent]
        matrix = (near * roots).reshape(len(near), -1).T
        nearest = np.tensordot(np.linalg.lstsq(matrix, (mode * roots).ravel(), None)[0], near, 1)
        pairs.append([[part.real, part.imag] for part in (mode, mode - nearest)])
    for output in request.of(Eigenmode):
        kept, cells, shown = (
            output.marginal.kept,
            output.marginal.name in request.cells,
            np.array(pairs),
        )
        lattice = [
            marginal(grids[1], part, kept, request.points, cells)
            for part in shown.reshape(-1, *grids[1].shape)
        ]
        modes, changes = np.reshape(lattice, (count, 2, 2, *lattice[0].shape)).swapaxes(0, 1)
        scale = np.abs(modes).max()
        error = SAFETY * np.abs(changes).reshape(count, -1).max(axis=1)
        error += (uncertainty + moved) * scale
        found[output.name] = Estimated(modes, error, scale)
    return found
