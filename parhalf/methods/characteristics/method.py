"""What the method of characteristics takes, and what it costs."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from parhalf.io.results.checkpoint import Checkpoint
from parhalf.methods.characteristics.solution import CharacteristicsSolution
from parhalf.methods.characteristics.trial import PATIENCE, Trial
from parhalf.methods.method import LOST, Job, Method, Offer, Plan
from parhalf.methods.solution import Monitor, Solution
from parhalf.outputs.fields import Function, Marginal, Slice, Values
from parhalf.outputs.integrals import PASSAGE, Average, Mass
from parhalf.outputs.output import Dataset
from parhalf.outputs.statistics import Covariance, Entropy, Mean, MixNorm
from parhalf.problem.ends import Absorbing, Open, Outflow, Periodic, Wall
from parhalf.problem.settings import ACCURACY
from parhalf.problem.terms.advection import Advection
from parhalf.problem.terms.decay import Decay
from parhalf.trajectories.marginals import MOST_INTEGRATED

# The most that a rank keeps of forward trajectories, and takes for a mix norm's histograms.
_TRAJECTORY_BYTES, _HISTOGRAM_BYTES = 1.6e8, 1.3e8
_LONGEST = 1e30  # A cost without end, which still beats that of a method with no hope.


class Characteristics(Method):
    name = "characteristics"
    takes = (
        *(Advection, Decay),
        *(Periodic, Wall, Open, Absorbing, Outflow),
        *(
            Mass,
            Marginal,
            Values,
            Slice,
            Function,
            Average,
            Mean,
            Covariance,
            Entropy,
            MixNorm,
            *PASSAGE,
        ),
    )
    preference = 30
    stateless = True
    savings = "fewer output.points or times, output.marginals = [] for statistics alone"

    def obstacles(self, job: Job) -> Iterator[str]:
        yield from super().obstacles(job)
        problem, request, domain = job.problem, job.request, job.problem.domain
        if problem.initial.point:
            yield '"characteristics" cannot start from a point'
        if any(axis.ends.count(Wall) == 1 for axis in domain.axes):
            yield '"characteristics" does not take an axis with a wall at one end only'
        if domain.absorbs and domain.dim > 4:
            yield '"characteristics" does not take an absorbing end among over four axes'
        binned = job.chooses_cells or request.sampling == "cells"
        for name, kept in request.marginals.items():
            if domain.dim - len(kept) > MOST_INTEGRATED and not (binned or name in request.cells):
                yield (
                    f'"characteristics" gives {name} only with output.sampling = "cells", as it '
                    f"drops over {MOST_INTEGRATED} axes"
                )

    def settled(self, job: Job) -> Job:
        return super().settled(job.with_solver(accuracy=job.solver.accuracy or ACCURACY))

    def offer(self, job: Job, contested: bool) -> Offer:
        if not contested and (job.begun_by or not (job.announced and job.request.times)):
            return Offer(job, math.nan)  # A trial would only delay the run.
        trial = Trial.of(job)
        cells = trial.cells
        seconds = cost = trial.seconds(cells)
        if math.isinf(seconds) and job.chooses_cells:
            cells, seconds = trial.without_thin_points()
            cost = max(seconds, PATIENCE)
        if "mix_norm" in job.request.statistics:  # It comes from histograms.
            cost = max(cost, PATIENCE)
        return Offer(cells.settle(job), seconds, min(cost, _LONGEST), warnings=cells.warnings)

    def plan(self, job: Job) -> Plan:
        solution = Trial.of(job).solution
        return replace(
            super().plan(replace(job, velocity=solution.engine.velocity)), study=solution
        )

    def start(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> Solution:
        return CharacteristicsSolution(plan, monitor, checkpoint)

    def datasets(self, plan: Plan) -> list[Dataset]:
        return [LOST]

    def bytes(self, job: Job) -> float:
        histograms = _HISTOGRAM_BYTES if "mix_norm" in job.request.statistics else 0.0
        return job.ranks * (_TRAJECTORY_BYTES + histograms)

    def remedy(self, plan: Plan) -> str:
        return "Earlier times and fewer output.points are cheaper."
