"""Particles for the whole equation: noise moves them, a source adds some, and ends absorb them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from parhalf.arrays import Real
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.methods.particles.births import Births
from parhalf.methods.particles.pace import least_pace, rate_at_sets
from parhalf.methods.particles.solution import ParticleSolution
from parhalf.methods.start import outside_the_sets
from parhalf.outputs.estimated import Estimated
from parhalf.outputs.integrals import BY_SET
from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.problem.fields import constant_value
from parhalf.trajectories.paths import Paths
from parhalf.trajectories.sobol import GROUPS, error_of_mean
from parhalf.trajectories.start import InitialSampler

# The rows between the coordinates and the weight. `_CLOCK` is the time of birth, and later that of
# death. `_EXIT` is the end that has absorbed the particle, or -1.
# A particle that an end has supplied has that `_ENTRY`, and has `_BROUGHT` its mass when `_BORN`.
_ENTRY, _BORN, _BROUGHT, _FIRST, _RESIDENCE, _CLOCK, _EXIT = range(-8, -1)
# For each unit of the paths' rate, over the root of the count. So the bias falls with the noise.
_STEPS = 0.25
_WINDOW = 0.1  # Of the time gone by: the span of the deaths from which the outflux is fitted.


class NoisyParticles(ParticleSolution):
    """Particles on random paths. The row `_FIRST` has each particle's weight at the start."""

    further_rows = 7

    def _prepare_paths(self) -> None:
        self._least_pace, self._walk = least_pace(self.problem), Paths(self.problem)
        self._least_rate = max(
            4 / (self.problem.end - self.problem.start), rate_at_sets(self.problem)
        )

    def _restore(self, checkpoint: Checkpoint, held: slice) -> None:
        if checkpoint.shape("particles")[0] == len(self.particles):
            return super()._restore(checkpoint, held)
        # Before format 6, particles had the last four of the further rows, or none.
        stored, dim = (
            np.empty((checkpoint.shape("particles")[0], self.particles.shape[1])),
            self.problem.domain.dim,
        )
        checkpoint.read_into(stored, "particles", (slice(None), held))
        self.particles[:dim], self.particles[[_FIRST, -1]] = stored[:dim], stored[-1]
        self.particles[_ENTRY:_FIRST] = np.c_[[-1.0, 0.0, 0.0]]
        self.particles[_RESIDENCE:-1] = np.c_[[np.nan, self.problem.start, -1.0]]
        self.particles[dim - len(stored) :] = stored[dim:]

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
        pace = _STEPS * math.sqrt(self._count) * max(self._walk.rate, self._least_rate)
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
        elapsed, team, dim = self.time - problem.start, Team(self.comm), problem.domain.dim

        def total(terms: Real) -> Real:
            return GROUPS * team.sum(np.bincount(groups, terms, GROUPS).astype(float))

        def by_account(terms: Real, row: int) -> Real:
            accounts = range(2 * (dim + len(problem.cut_out)))
            totals = [total(terms * (particles[row] == n)) for n in accounts]
            return np.transpose(totals).reshape(GROUPS, -1, 2)

        def net(weight: Callable[[Real], Real]) -> Real:
            """Return what has left, less what has entered, with a weight by its age."""
            left = by_account(particles[-1] * weight(self.time - particles[_CLOCK]), _EXIT)
            ages = self.time - particles[_BORN]
            return left - by_account(particles[_BROUGHT] * weight(ages) * (ages >= 0), _ENTRY)

        def outflux(window: float) -> Real:
            """A line is fitted to the latest crossings, and taken at its end."""
            window = window or 1.0
            return net(lambda ages: (ages < window) * (4 - 6 * ages / window) / window)

        first = total(particles[_FIRST]).mean()
        size = np.maximum(total(np.abs(particles[_FIRST])).mean(), outputs["mass"].scale)
        residence = total(particles[_RESIDENCE]) / (first or np.nan)
        found = {"mass": replace(outputs["mass"], scale=size)}
        if problem.absorbs or problem.loses_mass:
            error = error_of_mean(residence)
            found["residence_time"] = Estimated(residence.mean(), error, abs(residence.mean()))
        if not (problem.absorbs or problem.cut_out):
            return found
        absorbed = net(np.ones_like)
        rates, wider = outflux(_WINDOW * elapsed), outflux(2 * _WINDOW * elapsed)
        errors = error_of_mean(rates) + np.abs(rates - wider).mean(axis=0) / 3
        parts: list[tuple[Any, Sequence[str]]] = []
        parts += [(slice(dim), ("absorbed", "outflux"))] if problem.domain.absorbs else []
        parts += [
            ((n, 0), [kind(one).name for kind in BY_SET])
            for n, one in enumerate(problem.cut_out, dim)
        ]
        for part, names in parts:
            left, rate = absorbed.mean(axis=0)[part], rates.mean(axis=0)[part]
            scale = np.maximum(size, np.abs(left).max())
            typical = max(np.abs(left).max(), 1e-3 * size) / (elapsed or 1.0)
            found[names[0]] = Estimated(left, error_of_mean(absorbed)[part], scale)
            found[names[1]] = Estimated(rate, errors[part], np.maximum(np.abs(rate).max(), typical))
        return found

    def _draw(self) -> None:
        problem, dim = self.problem, self.problem.domain.dim
        with together(self.comm):
            start, mass = self._sampler()
            births = Births(problem) if problem.gains_mass else None
            for index, block in self._blocks.items():
                random = np.random.default_rng([self.plan.solver.seed, index])
                block[...], block[_CLOCK], block[[_EXIT, _ENTRY]] = 0.0, problem.start, -1
                first, later = np.array_split(
                    block, [block.shape[1] // (2 if births else 1)], axis=1
                )
                if problem.initial.point:
                    first[:dim], first[_FIRST] = np.c_[list(problem.initial.point)], 1.0
                elif start:
                    first[:dim], first[_FIRST] = start.random(first.shape[1], random)
                if births:
                    drawn = births.drawn(later.shape[1], random)
                    later[:dim], later[_CLOCK], later[-1], later[_ENTRY] = drawn
                    later[_BORN] = later[_CLOCK]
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
        particles[_BROUGHT] = particles[-1] * later

    def _sampler(self) -> tuple[InitialSampler | None, float]:
        """Return the start's sampler and its mass. If mass is added, it may be zero."""
        problem = self.problem
        if problem.initial.point:
            return None, 1.0
        if problem.gains_mass and all(constant_value(f) == 0 for f in problem.initial.fields):
            return None, 0.0
        sampler = InitialSampler(replace(problem, initial=outside_the_sets(problem)))
        return sampler, sampler.masses(1e-5)[0]
