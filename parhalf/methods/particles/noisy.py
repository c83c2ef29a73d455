"""Particles for the whole equation: noise moves them, a source adds some, and ends absorb them."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np

from parhalf.arrays import Real
from parhalf.evaluation.program import PointField
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.methods.particles.pace import least_pace
from parhalf.methods.particles.solution import ParticleSolution
from parhalf.outputs.estimated import Estimated
from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.problem.fields import Field, constant_value
from parhalf.problem.problem import Initial
from parhalf.problem.terms.source import Source
from parhalf.trajectories.paths import Paths
from parhalf.trajectories.sobol import GROUPS, error_of_mean
from parhalf.trajectories.start import InitialSampler

# The rows between the coordinates and the weight. `_CLOCK` is the time of birth, and later that of
# death. `_EXIT` is the end that has absorbed the particle, or -1.
_FIRST, _RESIDENCE, _CLOCK, _EXIT = range(-5, -1)
# For each unit of the paths' rate, over the root of the count. So the bias falls with the noise.
_STEPS = 0.25
_WINDOW = 0.1  # Of the time gone by: the span of the deaths from which the outflux is fitted.


class NoisyParticles(ParticleSolution):
    """Particles on random paths. The row `_FIRST` has each particle's weight at the start."""

    further_rows = 4

    def _prepare_paths(self) -> None:
        self._least_pace, self._walk = least_pace(self.problem), Paths(self.problem)

    def _restore(self, checkpoint: Checkpoint, held: slice) -> None:
        if checkpoint.shape("particles")[0] == len(self.particles):
            return super()._restore(checkpoint, held)
        # Before format 6, particles with a constant diffusivity had none of the further rows.
        stored = np.empty((self.problem.domain.dim + 1, self.particles.shape[1]))
        checkpoint.read_into(stored, "particles", (slice(None), held))
        self.particles[:_FIRST], self.particles[[_FIRST, -1]] = stored[:-1], stored[-1]
        self.particles[_RESIDENCE:-1] = np.c_[[0.0, self.problem.start, -1.0]]

    def _stream(self, index: int) -> np.random.Generator:
        """Return random numbers for this block and this time, so that a restart repeats them."""
        key = [self.plan.solver.seed, index, int(np.float64(self.time).view(np.uint64))]
        return np.random.default_rng(key)

    def _weights(self) -> Real:
        present = (self.particles[_EXIT] < 0) & (self.particles[_CLOCK] <= self.time)
        return self.particles[-1] * present

    def _moved(self, index: int, stop: float) -> Real:
        problem, block, breaks = self.problem, self._blocks[index].copy(), self.plan.velocity.breaks
        random, dim, time = self._stream(index), problem.domain.dim, self.time
        pace = (
            _STEPS
            * math.sqrt(self._count)
            * max(self._walk.rate, 4 / (problem.end - problem.start))
        )
        pace = max(pace, self._least_pace)
        while time < stop:
            until = breaks.next_stop(time, stop)
            times = np.linspace(time, until, max(math.ceil((until - time) * pace), 8) + 1).tolist()
            for first, last in itertools.pairwise(times):
                live = np.flatnonzero(
                    (block[_EXIT] < 0) & (block[_CLOCK] < last) & ~np.isnan(block[0])
                )
                steps = last - np.maximum(block[_CLOCK, live], first)
                nudged = first + 1e-9 * (last - first)  # Clear of a jump at either end.
                points, kept, exits = self._walk.step(
                    block[:dim, live], nudged, steps * (1 - 2e-9), random
                )
                lived = np.where(exits < 0, 1.0, random.random(len(live)))  # The share of the step.
                kept **= lived
                block[_RESIDENCE, live] += block[-1, live] * (1 + kept) / 2 * steps * lived
                block[:dim, live], block[_EXIT, live] = points, exits
                block[-1, live] *= np.nan_to_num(kept, nan=1.0)
                block[_CLOCK, live[exits >= 0]] = (last - steps * (1 - lived))[exits >= 0]
            time = until
        block[:dim, ~np.isfinite(block[:dim]).all(axis=0)] = np.nan
        return block

    def _accounts(self, outputs: dict[str, Estimated]) -> dict[str, Estimated]:
        particles, problem = self.particles, self.problem
        groups = (self._first + np.arange(particles.shape[1])) % GROUPS
        elapsed, team = self.time - problem.start, Team(self.comm)

        def total(terms: Real) -> Real:
            return GROUPS * team.sum(np.bincount(groups, terms, GROUPS).astype(float))

        def by_end(terms: Real) -> Real:
            ends = range(2 * problem.domain.dim)
            return np.transpose([total(terms * (particles[_EXIT] == n)) for n in ends]).reshape(
                GROUPS, -1, 2
            )

        def outflux(window: float) -> Real:
            """A line is fitted to the latest deaths, and taken at its end."""
            ages = (self.time - particles[_CLOCK]) / (window or 1.0)
            return by_end(particles[-1] * (ages < 1) * (4 - 6 * ages)) / (window or 1.0)

        first = total(particles[_FIRST]).mean()
        size = np.maximum(total(np.abs(particles[_FIRST])).mean(), outputs["mass"].scale)
        found = {"mass": replace(outputs["mass"], scale=size)}
        if not problem.domain.absorbs:
            return found
        absorbed, residence = (
            by_end(particles[-1]),
            total(particles[_RESIDENCE]) / (first or np.nan),
        )
        rates, wider = outflux(_WINDOW * elapsed), outflux(2 * _WINDOW * elapsed)
        error = error_of_mean(rates) + np.abs(rates - wider).mean(axis=0) / 3
        typical = max(np.abs(absorbed.mean(axis=0)).max(), 1e-3 * size) / (elapsed or 1.0)
        return found | {
            "absorbed": Estimated(absorbed.mean(axis=0), error_of_mean(absorbed), size),
            "outflux": Estimated(
                rates.mean(axis=0), error, np.maximum(rates.mean(axis=0).max(), typical)
            ),
            "residence_time": Estimated(
                residence.mean(), error_of_mean(residence), abs(residence.mean())
            ),
        }

    def _draw(self) -> None:
        problem, source, dim = self.problem, self.problem.term(Source), self.problem.domain.dim
        with together(self.comm):
            start, mass = self._sampler(None if problem.initial.point else problem.initial, source)
            births = None
            if source and source.rate.steady:
                births = self._sampler(Initial(density=source.rate), source)[0]
            for index, block in self._blocks.items():
                random = np.random.default_rng([self.plan.solver.seed, index])
                block[...], block[_CLOCK], block[_EXIT] = 0.0, problem.start, -1
                first, later = np.array_split(
                    block, [block.shape[1] // (2 if source else 1)], axis=1
                )
                if problem.initial.point:
                    first[:dim], first[_FIRST] = np.c_[list(problem.initial.point)], 1.0
                elif start:
                    first[:dim], first[_FIRST] = start.random(first.shape[1], random)
                if source:
                    self._give_birth(later, source.rate, births, random)
        particles = self.particles
        later = particles[_CLOCK] > problem.start
        counts = self.comm.allreduce(np.array([np.sum(~later), np.sum(later)]))
        particles[_FIRST] /= max(counts[0], 1)
        # The mass is known, so spread its sampling error over the particles.
        total, size = self.comm.allreduce(
            np.array([particles[_FIRST].sum(), abs(particles[_FIRST]).sum()])
        )
        particles[_FIRST] += (mass - total) * np.abs(particles[_FIRST]) / (size or 1.0)
        particles[-1] = particles[_FIRST] + particles[-1] / max(counts[1], 1)

    def _sampler(
        self, initial: Initial | None, source: Source | None
    ) -> tuple[InitialSampler | None, float]:
        """Return a field's sampler and its mass. With a source, the field may be zero."""
        if initial is None:
            return None, 1.0
        if source and all(constant_value(field) == 0 for field in initial.fields):
            return None, 0.0
        sampler = InitialSampler(replace(self.problem, initial=initial))
        return sampler, sampler.masses(1e-5)[0]

    def _give_birth(
        self, block: Real, rate: Field, sampler: InitialSampler | None, random: np.random.Generator
    ) -> None:
        """An unsteady source is sampled evenly in the box, at one of many times."""
        problem, count, dim = self.problem, block.shape[1], self.problem.domain.dim
        span = problem.end - problem.start
        block[_CLOCK] = problem.start + span * (np.arange(count) + 1 - random.random(count)) / count
        if sampler:
            block[:dim], weights = sampler.random(count, random)
        else:
            points = block[:dim] = random.random((dim, count)) * np.c_[list(problem.domain.lengths)]
            weights = problem.domain.measure(points) * np.full(
                count, math.prod(problem.domain.lengths)
            )
            field = PointField.of(rate)
            for part in np.array_split(np.arange(count), min(count, 512)):
                block[_CLOCK, part] = time = float(random.choice(block[_CLOCK, part]))
                weights[part] *= field(points[:, part], time)
        block[-1] = span * weights
