"""The choice among the schemes that advance a system, by what each would cost."""

from __future__ import annotations

import math

from parhalf.arrays import Real
from parhalf.elements.stepping import SplitStepper, Stepper, explicit_steps
from parhalf.elements.system import System
from parhalf.problem.fields import Analytic
from parhalf.problem.sphere import Spherical
from parhalf.problem.terms.decay import Decay
from parhalf.problem.terms.diffusion import Diffusion

_STEP_NS = 55.0  # Of an explicit step, for each node and axis.
_SOLVES = 10.0  # What a span by Krylov spaces costs, over one factorisation.
_IMPLICIT = 25.0  # What an implicit step costs, over an explicit one.
_SPLIT = 3.0  # The same for one that is implicit only in the diffusion.
_A_NODE = 3.0  # What its iterations cost for each node that the flow passes, likewise.
_A_DECADE = 6.0  # Further implicit steps, for each by which a tail lies below the peak.
# Of the peak: the least errors that a dense eigenbasis allows, by itself and as a preconditioner.
_SPLIT_FLOOR, _GMRES_FLOOR = 1e-12, 1e-18
_FACTORED = 6.0  # What an implicit step costs with factors, over one without.
_FEW_STEPS = 12  # Implicit ones that any span takes.
_A_CROSSING = 0.12  # Those for each element crossed, times the tolerance's fifth root.


def cheapest(
    system: System,
    y: Real,
    start: float,
    end: float,
    tolerance: float,
    depth: float,
    factor_seconds: float,
) -> Stepper | None:
    """Return the stepper for a span, or None if Krylov spaces are cheaper. Collective.

    `factor_seconds` is the time of one factorisation, and infinite if the memory has no room.
    """
    grid, span, factorise = system.grid, end - start, math.isfinite(factor_seconds)
    if system.problem.steady and factorise and (grid.domain.dim < 3 or grid.cut):
        return None
    if grid.cut:  # A sliver would hold explicit steps back without limit.
        return Stepper(system, start, end, True, True)
    # A tail's solve is dear, and so is worth a closer look at an unsteady diffusivity.
    moments = [0.5] if system.problem.steady or depth == 1 else [0.12, 0.38, 0.62, 0.88]
    explicit = sum(explicit_steps(system, start + x * span, span) for x in moments) / len(moments)
    crossings = system.crossing_rate(y[: grid.size]) * span
    implicit = _IMPLICIT * (_FEW_STEPS + _A_CROSSING * crossings / tolerance**0.2)
    faint = grid.domain.dim > 1 and factorise and tolerance * depth < _GMRES_FLOOR
    if grid.domain.dim > 1:
        implicit = (implicit - _IMPLICIT * _A_DECADE * math.log10(depth)) * (
            _FACTORED if faint else 1
        )
    if grid.domain.dim > 2:  # Factors are dear, and without them GMRES must follow the flow.
        implicit += _A_NODE * system.courant_rate() * span
    split = math.inf
    if tolerance * depth > _SPLIT_FLOOR and _only_diffusion_is_stiff(system, (start + end) / 2):
        steps = _FEW_STEPS + (1 + _A_CROSSING * crossings) / tolerance**0.25
        split = _SPLIT * (steps + 0.6 * system.undamped_rate() * span)
    stepping = 1e-9 * _STEP_NS * grid.size * grid.domain.dim * min(explicit, implicit, split)
    if system.problem.steady and stepping > _SOLVES * factor_seconds:
        return None
    if split < min(explicit, implicit):
        return SplitStepper(system, start, end)
    return Stepper(system, start, end, implicit < explicit, factorise, diagonalise=not faint)


def _only_diffusion_is_stiff(system: System, time: float) -> bool:
    """Return whether a diagonalisation holds all that is stiff."""
    problem, diffusion = system.problem, system.problem.term(Diffusion)
    if problem.domain.dim == 1 or isinstance(problem.domain, Spherical):
        return False
    if problem.has_land or problem.has_supplying_ends or problem.term(Decay):
        return False
    if any(condition.fields for condition in problem.conditions.values()):
        return False
    if not diffusion or type(system) is not System:
        return False
    if diffusion.constants:
        return True
    # One that varies in time alone is the same matrix along each axis, times a number.
    axes, entries = range(problem.domain.dim), system.form.values(time).diffusivity
    uniform = all(
        isinstance(f, Analytic) and not any(map(f.varies_along, axes)) for f in diffusion.fields
    )
    return uniform and system.agreed(all(i == j and x.all() for (i, j), x in entries.items()))
