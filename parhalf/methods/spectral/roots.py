"""A density as a signed sum of squares, rho = sum_c sign_c psi_c^2, and the roots' projections."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.messages import log
from parhalf.problem.domain import Domain
from parhalf.problem.ends import Open
from parhalf.problem.features import feature_points
from parhalf.problem.fields import Analytic, Field, Pointwise
from parhalf.problem.problem import Problem
from parhalf.spaces import kinds
from parhalf.spaces.initial import InitialField
from parhalf.trajectories.cloud import cloud

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_RANGE = 1e250


class _SquareRoot:
    """sqrt(max(sign * rho + shift, 0)), which remembers the range of rho that it has met."""

    def __init__(self, sign: float = 1.0, shift: float = 0.0) -> None:
        self.sign, self.shift = sign, shift
        self.lowest, self.highest = math.inf, -math.inf

    def __call__(self, density: Real, _: Sequence[Real]) -> Real:
        self.lowest = min(self.lowest, float(density.min(initial=math.inf)))
        self.highest = max(self.highest, float(density.max(initial=-math.inf)))
        return np.sqrt(np.maximum(self.sign * density + self.shift, 0.0))


def roots_of(
    density: Field, signed: str, time: float, cutoff: Sequence[int], comm: Intracomm | None
) -> tuple[list[InitialField], float]:
    """The roots of a density, and its L1 norm. Collective."""

    def root(take: Pointwise, sign: float = 1.0) -> InitialField:
        return kinds.initial_field(replace(density, pointwise=take), sign, time, cutoff, comm)

    def extremes(take: _SquareRoot) -> tuple[float, float]:
        met = comm.allgather((take.lowest, take.highest)) if comm else [(take.lowest, take.highest)]
        return min(low for low, _ in met), max(high for _, high in met)

    positive = root(plain := _SquareRoot())
    lowest, highest = extremes(plain)
    if lowest == highest == 0:
        raise InputError(f"{density.key}: it is zero everywhere. Give a density with some mass.")
    epsilon, quantum = positive.round_off()
    if lowest >= -epsilon * highest - quantum:
        _require_sane(density.key, [positive], highest)
        if lowest < 0:
            log.warning(f"{density.key}: values down to {lowest:.1e} are round-off; set to zero.")
        if positive.is_seen() and positive.decays_slowly(lowest / highest):
            log.warning(
                f"{density.key}: the spectrum of its square root decays slowly, so the run "
                "converges slowly. If it touches zero, a smooth root that changes sign, given as "
                "initial.half_density, restores the rate. A kink or a jump does the same harm."
            )
        return [positive], positive.norm() ** 2

    log.warning(
        f"{density.key}: it {'takes both signs' if highest > 0 else 'is negative'} "
        f"(down to {lowest:.3g}), so it is carried as a "
        f'difference of two squares (signed = "{signed}"). Its mass is kept, not its L1 norm.'
    )
    negative = root(_SquareRoot(-1.0), -1.0)
    _require_sane(density.key, [positive, negative], max(highest, -lowest))
    size = positive.norm() ** 2 + negative.norm() ** 2
    if signed == "split":
        return [positive, negative], size
    if density.domain.having(Open):
        takes = _under_a_bell(kinds.pointwise(density, time), time)
        return [root(take, sign) for take, sign in takes], size
    shift = 0.0
    while shift < -1.5 * lowest:  # Again, if the shifted root's own grid finds a deeper trough.
        shift = -2 * lowest
        lifted = root(take := _SquareRoot(shift=shift))
        lowest = min(lowest, extremes(take)[0])
    level = Analytic(density.key, lambda *_: math.sqrt(shift), density.domain, steady=True)
    return [lifted, kinds.initial_field(level, -1.0, time, cutoff, comm)], size


def _under_a_bell(density: Analytic, time: float) -> list[tuple[Pointwise, float]]:
    """Smooth roots that vanish along open axes, as no constant shift does, with their signs.

    rho = ((s + rho / s) / 2)^2 - ((s - rho / s) / 2)^2 for any s. Here s^4 = rho^2 + G^2, with a
    Gaussian G that is a little taller and wider than |rho|.
    """
    far, seeds = np.array(density.lengths), feature_points(density, time, time)
    points, sizes = cloud(lambda x: np.abs(density(x, time)), 0 * far, far, 1e-8, seeds)
    axes, peak = density.domain.having(Open), sizes.max()
    centres = np.average(points, 1, sizes)
    variances = 1.3 * np.average((points - centres[:, None]) ** 2, 1, sizes) + 1e-300

    def take(sign: float) -> Pointwise:
        def root(rho: Real, x: Sequence[Real]) -> Real:
            folds = sum((x[j] - centres[j]) ** 2 / (2 * variances[j]) for j in axes)
            s = np.sqrt(np.hypot(rho, 2 * peak * np.exp(-folds)) + 1e-300)
            return (s + sign * rho / s) / 2

        return root

    return [(take(sign), sign) for sign in (1.0, -1.0)]


def given_roots(
    fields: Sequence[Field], time: float, cutoff: Sequence[int], comm: Intracomm | None
) -> tuple[list[InitialField], float]:
    """Roots as the user gave them, and the mass of the sum of their squares. Collective."""
    roots = [kinds.initial_field(field, 1.0, time, cutoff, comm) for field in fields]
    largest = max(root.function.size for root in roots)
    if not largest:
        raise InputError(f"{fields[0].key}: it is zero everywhere. Give a root with some mass.")
    _require_sane(fields[0].key, roots, largest * largest)
    return roots, sum(root.norm() ** 2 for root in roots)


def initial_roots(
    problem: Problem, signed: str, cutoff: Sequence[int], comm: Intracomm | None
) -> tuple[list[InitialField], float]:
    """Return the roots of a problem's initial density, and its L1 norm. Collective."""
    if problem.initial.density:
        return roots_of(problem.initial.density, signed, problem.start, cutoff, comm)
    return given_roots(problem.initial.half_density, problem.start, cutoff, comm)


def _require_sane(key: str, roots: Sequence[InitialField], peak: float) -> None:
    """Refuse a density whose squared errors would leave floating point. Warn of an unseen one."""
    domain = roots[0].function.field.domain
    volume = domain.volume
    if not all(1 / _RANGE < value < _RANGE for value in (peak, peak * volume)):
        raise InputError(
            f"{key}: the density or its mass lies outside {1 / _RANGE:g} to {_RANGE:g}, where its "
            "errors cannot be computed. Scale it by a constant."
        )
    if not sum(root.norm() ** 2 for root in roots) > 1e-30 * peak * volume:
        raise InputError(f"{key}: it is so narrow that no sample meets it. Widen it.")
    warn_if_unseen(key, roots, domain)


def warn_if_unseen(key: str, roots: Sequence[InitialField], domain: Domain) -> None:
    if not all(root.is_seen() for root in roots if root.norm()):
        log.warning(
            f"{key}: it has a spike or an edge that is too fine for the grid that samples it, so "
            f"its mass may be wrong. Widen the feature, or raise {domain.resolution}."
        )
