"""A cheap trial with trajectories, which tells their own cost and that of modes."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

from parhalf.methods.method import Job
from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.problem.settings import ACCURACY
from parhalf.trajectories.marginals import MOST_INTEGRATED
from parhalf.trajectories.solution import TrajectorySolution
from parhalf.trajectories.velocity import for_trajectories

PATIENCE = 600.0  # Seconds that a run may take, before it gives up an exact mix-norm or points.
_MOST_TRIED = 1 << 22  # Samples in files, which take about a second to read and fit.


@dataclass(frozen=True)
class Cells:
    """The marginals that are written as means over cells, each with the cause if none was asked."""

    causes: dict[str, str]

    def settle(self, job: Job) -> Job:
        return job.with_request(cells=job.request.cells.union(self.causes))

    @property
    def warnings(self) -> tuple[str, ...]:
        """A script shows no notices, and would take such means for values at points."""
        return tuple(
            f"{name} holds means over cells, since {cause}. Set output.sampling to choose."
            for name, cause in self.causes.items()
        )


class Trial:
    """The trial of one job. Making it refuses a start with no mass. Collective."""

    def __init__(self, job: Job) -> None:
        problem, self._job, self.team = job.problem, job, Team(job.comm)
        with together(job.comm):
            velocity = for_trajectories(problem)
            self.solution = TrajectorySolution(problem, job.request, velocity, job.solver)
            self.solution.forward.masses(1.0)
        # With such files a trial would cost about as much as the run.
        large = problem.stored_samples > _MOST_TRIED and problem.domain.dim < 3
        self.too_large = large and "mix_norm" not in job.request.statistics

    @staticmethod
    def of(job: Job) -> Trial:
        """Return the job's trial, which is made once."""
        if Trial not in job.trials:
            job.trials[Trial] = Trial(job)
        trial: Trial = job.trials[Trial]
        return trial

    @functools.cached_property
    def cells(self) -> Cells:
        """The marginals whose points would be too dear, or would miss the mass."""
        job, causes = self._job, {}
        if not job.chooses_cells or (self.too_large and not job.comm):
            return Cells({})
        times = job.request.times
        times = tuple(dict.fromkeys(times[n] for n in (-1, len(times) // 2, 0)))
        for name, kept in job.request.marginals.items():
            if job.problem.domain.dim - len(kept) >= MOST_INTEGRATED:
                causes[name] = "each point would take an integral over three axes or more"
            elif any(self.solution.misses_mass(kept, time, self.team) for time in times):
                causes[name] = "the density is so fine that its points would miss the mass"
        return Cells(causes)

    def seconds(self, cells: Cells) -> float:
        """Return one core's time by trajectories."""
        if self.too_large:
            return self.solution.untried_seconds()
        accuracy, binned = (
            self._job.solver.accuracy or ACCURACY,
            cells.settle(self._job).request.cells,
        )
        return self.solution.seconds(accuracy, binned, self.team)

    def without_thin_points(self) -> tuple[Cells, float]:
        """Return `cells` and the marginals whose points miss the accuracy, and the time."""
        job, causes = self._job, dict(self.cells.causes)
        accuracy, last = job.solver.accuracy or ACCURACY, job.request.times[-1]
        for name, kept in job.request.marginals.items():
            if name not in causes and not self.solution.has_a_rule(kept, last, accuracy, self.team):
                causes[name] = "the density is too thin for an integral at each point"
        cells = replace(self.cells, causes=causes)
        seconds = self.seconds(cells)
        return (cells, seconds) if seconds <= PATIENCE else (self.cells, math.inf)
