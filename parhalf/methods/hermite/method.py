"""What the method of Hermite functions takes, and where it is worth a try."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from parhalf.io.results.checkpoint import Checkpoint
from parhalf.methods.hermite.closure import Gaussian, gaussian_of
from parhalf.methods.method import Job, Method, Offer, Plan
from parhalf.methods.solution import Monitor, Solution
from parhalf.outputs.fields import Marginal
from parhalf.outputs.integrals import Average, Mass
from parhalf.outputs.spectrum import DecayRate, Eigenmode, Frequency
from parhalf.outputs.statistics import Covariance, Mean
from parhalf.problem.ends import Open
from parhalf.problem.features import features
from parhalf.problem.fields import constant_value, stored_in
from parhalf.problem.settings import ACCURACY
from parhalf.problem.terms.advection import Advection
from parhalf.problem.terms.diffusion import Diffusion, Noise

_AXES = range(3, 5)  # On fewer, elements are as quick and see more. On more, no grid fits.


class Hermite(Method):
    """The plan's study is the Gaussian about which its functions lie."""

    name = "hermite"
    takes = (
        *(Advection, Diffusion, Noise, Open),
        *(Mass, Marginal, Average, Mean, Covariance, DecayRate, Frequency, Eigenmode),
    )
    preference = 35
    falls_back = True

    def obstacles(self, job: Job) -> Iterator[str]:
        yield from super().obstacles(job)
        problem, diffusion = job.problem, job.problem.term(Diffusion)
        fields = [*problem.velocity, *job.request.averages.values()]
        if job.request.times != (math.inf,) or not problem.steady:
            yield '"hermite" gives only the limit of a steady equation, and its spectrum'
        elif not diffusion or None in map(constant_value, diffusion.fields):
            yield '"hermite" needs a constant noise'
        elif stored_in(fields) or any(features(f, 0.0, 0.0, far=True).points.size for f in fields):
            yield '"hermite" needs smooth formulas, with no narrow feature'
        elif problem.domain.dim > _AXES[-1] or _gaussian(job) is None:
            yield '"hermite" needs a drift with one well, on four axes at most'

    def serves_unasked(self, job: Job) -> bool:
        return super().serves_unasked(job) and job.problem.domain.dim in _AXES and job.is_whole

    def settled(self, job: Job) -> Job:
        return super().settled(job.with_solver(accuracy=job.solver.accuracy or ACCURACY))

    def offer(self, job: Job, contested: bool) -> Offer:
        return Offer(job, cost=0.0, remark="the drift has one well")

    def plan(self, job: Job) -> Plan:
        return replace(super().plan(job), study=_gaussian(job))

    def start(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> Solution:
        from parhalf.methods.hermite.solution import HermiteSolution

        return HermiteSolution(plan, monitor, checkpoint)

    def bytes(self, job: Job) -> float:
        return 3e5 * 8 * (40 + 12 * job.request.eigenvalues * job.ranks)

    def remedy(self, plan: Plan) -> str:
        return 'Use solver.method = "elements".'


def _gaussian(job: Job) -> Gaussian | None:
    if Gaussian not in job.trials:
        job.trials[Gaussian] = gaussian_of(job.problem)
    return job.trials[Gaussian]  # type: ignore[no-any-return]
