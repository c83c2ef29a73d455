"""The true error of a spectral run without diffusion, from trajectories.

Along each one the density is known exactly, so a few hundred tell the L1 error. Each output is
compared with what the method of characteristics gives for it, at some of its points.
"""

from __future__ import annotations

import contextlib
import functools
import math
from dataclasses import astuple, replace

import numpy as np

from parhalf.arrays import IntArray, Real
from parhalf.errors import InputError
from parhalf.methods.method import Plan
from parhalf.methods.solution import Frame, Monitor
from parhalf.methods.spectral.cost import spectral_seconds
from parhalf.methods.spectral.half_density import HalfDensityRun
from parhalf.methods.spectral.pullback import Pullback
from parhalf.methods.spectral.run import SpectralRun
from parhalf.outputs.estimated import Estimated, mean_gap
from parhalf.outputs.mixing import OfAScalar, PowerSpectrum
from parhalf.outputs.request import Request
from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.problem.domain import Kept
from parhalf.sampling.envelope import scattered
from parhalf.spaces.space import Record
from parhalf.trajectories.backward import lattice_points
from parhalf.trajectories.engine import Effort
from parhalf.trajectories.forward import Cloud
from parhalf.trajectories.sobol import GROUPS
from parhalf.trajectories.solution import TrajectorySolution

_POINTS = 512  # For the L1 error, whose relative noise is then a fifth or less.
_LARGE = 1 << 20  # Modes from which each point is so dear that half are left out.
# With more of any of these, a kernel repays its compiling.
_FEW_FRAMES, _FEW_SECONDS, _FEW_MODES = 20, 3.0, 100_000
_MOST_SAMPLES = 1 << 21  # Of one field. Splines through more would slow a run with no estimate.
_WHOLE = 1 << 16  # Points of a full density, up to which all are compared.
_LINES = {1: 256, 2: 32}  # Points of a marginal that are compared, by the axes that are integrated.
_UNSEEN = 1.4  # The worst of all points, over the worst of those that are compared.
_MARGIN = 1.1  # The same if all are, since the reference's own error is only estimated.
_TAILS = 3.0  # An integral's error over the density's, since ripples reach far into the tails.
_MOST_FORWARD = 1 << 20
# A step of order 8 is judged by one of order 5. In a flow that modes resolve, this is round-off.
_SMOOTH_STEP = 1e-11
_FINEST = 1e-11  # The accuracy of a reference.
_OF_A_TAIL = 1e-2  # The same over a tail. Early frames are far better, which is dear to measure.


class Reference:
    """What a `run` is measured against. Every method is collective.

    It has no `trajectories` if the start is not known at every point, or if they are too dear.
    """

    def __init__(self, run: SpectralRun, monitor: Monitor) -> None:
        self.run, self.plan, self._comm = run, run.plan, run.comm
        self.trajectories = _trajectories_for(run.plan)
        self._team, self._last = Team(self._comm, monitor.poll), (math.nan, math.nan)
        self._cloud: Cloud | None = None
        self._request: Request | None = None
        self._pullback = run.pullback
        if self.plan.solver.estimates and self.plan.problem.functions and not self._pullback:
            self._pullback = Pullback(self.plan, monitor.poll)

    def serves(self, request: Request) -> bool:
        """Return whether trajectories can give every estimate of a request."""
        at_points = [kept for name, kept in request.marginals.items() if name not in request.cells]
        dropped = max((self.plan.problem.domain.dim - len(kept) for kept in at_points), default=0)
        squared = any(isinstance(one, OfAScalar | PowerSpectrum) for one in request.computed)
        return self.trajectories is not None and dropped <= max(_LINES) and not squared

    def measure(self, frame: Frame, request: Request) -> None:
        """Add the measured error to one of the run's frames, and any estimates that it lacks."""
        time, exact = self.run.time, self.trajectories
        error = frame.values["measured_error"] = self._l1_error(exact) if exact else math.nan
        self._last = time, error
        if not self.plan.solver.estimates:
            return
        if exact and not frame.estimates:
            if request is not self._request:  # The mix-norm's error follows from the density's.
                self._request, rest = request, request.keeping(lambda one: one.name != "mix_norm")
                self.trajectories = exact = exact.for_request(rest)
            frame.estimates = self._estimates(exact, frame, request, error)
            frame.values["lost"] = exact.lost
        if self._pullback:
            for name, function in self._pullback.estimated(time).items():
                gap = np.nan_to_num(np.abs(frame.whole(name, self._comm) - function.value)).max()
                frame.estimates[name] = function.worse_by(gap)

    def record(self) -> Record:
        time, error = self._last
        return {"measured_error": error} if time == self.run.time and error >= 0 else {}

    @functools.cached_property
    def _lasts(self) -> bool:
        plan = self.plan
        many = len(plan.request.times) > _FEW_FRAMES
        return many or spectral_seconds(plan, plan.solver.cutoff) > _FEW_SECONDS

    def _l1_error(self, solution: TrajectorySolution) -> float:
        run, problem, forward = self.run, self.plan.problem, solution.forward
        bound = min(run.error_bound() or 0.0, 1.0)
        tolerance = max(1e-6 * bound, _SMOOTH_STEP) if bound else 1e-12
        compiles = run.state.space.stored > _FEW_MODES or self._lasts
        effort = Effort(tolerance, compiles)
        with together(self._comm):
            # The bound only rises, so the earlier frames' steps are close enough for this one.
            cloud = self._cloud or forward.cloud(0, _POINTS // GROUPS, problem.start, effort)
            cloud = self._cloud = forward.carried(cloud, self.run.time, effort)
        used = cloud.draw.groups < (GROUPS if run.state.space.stored < _LARGE else GROUPS // 2)
        sizes = np.abs(cloud.draw.weights[used])
        sizes = sizes / sizes.sum() * np.exp(np.nan_to_num(cloud.bundle.log_mass[used]))
        exact = np.nan_to_num(cloud.densities[used], nan=1.0).clip(-1e300, 1e300)
        gaps = exact - run.density_at(cloud.bundle.points[:, used])
        if isinstance(run, HalfDensityRun) and min(run.squares.signs) > 0:
            # What is missing in some places is too much in others, but for the mass's own error.
            missing = float(sizes @ (np.maximum(gaps, 0.0) / np.maximum(exact, 1e-300)))
            unheld = 1 - run.squares.mass(run.state) / np.square(run.squares.norms).sum()
            return max(2 * missing - unheld, missing, abs(unheld))
        # Otherwise evenly spread points stand for the places where the density is below its mean.
        domain, level = problem.domain, forward.sampler.size / problem.domain.volume
        points = scattered(_POINTS // 2, domain.lengths)
        with together(self._comm):
            there = solution.density(self.run.time)(points, effort)
        faint = np.abs(there - run.density_at(points)) / (np.abs(there) + level)
        spread = np.average(faint, weights=domain.measure(points) * np.ones(len(faint)))
        return float(sizes @ (np.abs(gaps) / (np.abs(exact) + level)) + spread)

    def _estimates(
        self, solution: TrajectorySolution, frame: Frame, request: Request, l1_error: float
    ) -> dict[str, Estimated]:
        domain, found, binned = self.plan.problem.domain, {}, {}
        finest = max(_FINEST, _OF_A_TAIL * (self.plan.solver.tail or 0.0))
        # In powers of ten, so that forward trajectories serve the next frame too.
        fine = 10.0 ** math.floor(math.log10(np.clip(l1_error / 10, finest, 1e-2)))
        accuracy = self.plan.solver.accuracy / 4 if self.plan.solver.accuracy else fine
        for name, kept in request.marginals.items():
            if name in request.cells and domain.dim > max(_LINES):
                binned[name] = kept
            else:
                values = frame.whole(name, self._comm)
                found[name] = self._of_marginal(
                    solution, values, kept, name in request.cells, accuracy
                )
        most = 0 if l1_error < (self.plan.solver.accuracy or 0.0) / 2 else _MOST_FORWARD
        sums = solution.sums(binned, self.run.time, max(accuracy, 1e-6), most, self._team).outputs
        if "residence_time" in frame.values:
            times = np.array(astuple(sums["residence"])) / (
                solution.forward.masses(1.0)[0] or np.nan
            )
            sums["residence_time"] = Estimated(times[0], *np.abs(times[1:]))
        for name in sorted(sums.keys() & frame.values.keys()):
            exact, value = sums[name], frame.whole(name, self._comm)
            gap = np.abs(value - exact.value)
            gap = mean_gap(domain, value, exact.value) if name == "mean" else gap
            gap = gap.max() if name in binned else gap
            # Where the sums are too noisy to tell, the full density's error stands in.
            likely = _TAILS * l1_error * exact.scale + frame.values.get(f"aliasing_{name}", 0.0)
            error = np.clip(likely, gap * (gap > exact.error), gap + exact.error)
            found[name] = replace(exact, error=error + 1e-15 * exact.scale)
        for name, points in request.samples.items():
            exact = solution.values(name, points, self.run.time, accuracy, self._team)
            gap = np.abs(frame.values[name] - exact.value).max(initial=0.0)
            found[name] = exact.worse_by(gap)
        if "mix_norm" in frame.values:
            value = frame.whole("mix_norm", self._comm)
            error = l1_error * value + frame.values.get("aliasing_mix_norm", 0.0)
            found["mix_norm"] = Estimated(value, error, value)
        return found

    def _of_marginal(
        self, solution: TrajectorySolution, values: Real, kept: Kept, cells: bool, accuracy: float
    ) -> Estimated:
        domain, flat, team = self.plan.problem.domain, values.ravel(), self._team
        peaks = np.argsort(-np.abs(flat), kind="stable")
        if integrated := domain.dim - (0 if cells else len(kept)):
            marginal, tuned = solution.sampled(kept, cells, self.run.time, accuracy, team)
            count = _LINES[integrated]
            chosen = np.union1d(marginal.sample(count), peaks[: count // 2 : 4])
            chosen = np.union1d(chosen, _roughest(values)[: count // 2 : 2])
            chosen = np.union1d(chosen, marginal.beside_marks(count // 2))
            exact, error = marginal.values(tuned.rule.check, team, chosen), tuned.error / 4
        else:
            anywhere = np.random.default_rng(0).permutation(len(flat))
            chosen = np.union1d(anywhere[:_WHOLE], peaks[: _WHOLE // 4])
            points = lattice_points(domain, solution.request.points, kept)[:, chosen]
            found = solution.density(self.run.time).refined(points, accuracy, team)
            exact, error = found.value, float(found.error)
        gap = np.abs(flat[chosen] - exact).max() * (_UNSEEN if len(chosen) < len(flat) else _MARGIN)
        return Estimated(values, gap + error, np.abs(exact).max())


def _roughest(values: Real) -> IntArray:
    """Return the flat indices by falling fourth differences. Modes fail where those are large."""
    bends = np.zeros(values.shape)
    for j in range(values.ndim):
        terms = (weight * np.roll(values, n, j) for n, weight in enumerate((1, -4, 6, -4, 1), -2))
        bends += np.abs(sum(terms))
    # Rounded, so that no choice hangs on round-off.
    return np.argsort(-np.round(bends / (np.abs(values).max() or 1.0), 7), None, "stable")


def _trajectories_for(plan: Plan) -> TrajectorySolution | None:
    """Return what a plan's run can be measured against, if anything. Collective."""
    problem = plan.problem
    large = problem.stored_samples > _MOST_SAMPLES
    if not problem.initial.fields or (large and not plan.solver.estimates):
        return None
    with contextlib.suppress(InputError), together(plan.comm):  # A density may have no finite mass.
        solution = TrajectorySolution(problem, plan.request, plan.velocity, plan.solver)
        if solution.forward.sampler.size:
            return solution
    return None
