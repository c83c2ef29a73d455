"""Monte Carlo: weighted particles along trajectories, binned about the output points.

Particles come in blocks. Each has its own random stream and its own time steps, so the answer
does not depend on which rank holds it.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from dataclasses import replace

import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.messages import quiet
from parhalf.methods.method import Plan
from parhalf.methods.particles.rare_paths import RarePaths
from parhalf.methods.solution import Frame, Monitor, Solution
from parhalf.methods.spectral.roots import initial_roots
from parhalf.outputs.checks import checked
from parhalf.outputs.estimated import Estimated
from parhalf.outputs.request import Request
from parhalf.parallel.block import Block
from parhalf.parallel.index_box import IndexBox
from parhalf.parallel.team import Team
from parhalf.parallel.world import together
from parhalf.problem.schedule import even_step
from parhalf.sampling.envelope import scattered
from parhalf.spaces import kinds
from parhalf.spaces.space import Record
from parhalf.trajectories.engine import Effort, Engine
from parhalf.trajectories.sobol import GROUPS, error_of_mean
from parhalf.trajectories.start import InfiniteMassError, InitialSampler
from parhalf.trajectories.sums import Sums, Wanted

_MANY = 1 << 12  # Particles from which a kernel repays its compiling.
_MASS_ERROR = 1e-6
_CUTOFFS = {5: 6, 6: 3}  # By dimension, for the mass on a grid.


class ParticleSolution(Solution):
    """Particles on trajectories. `particles` has a row for each coordinate, then one of weights.

    A particle whose trajectory meets a pole or leaves every bound has NaN for its coordinates.
    """

    further_rows = 0  # Before the weights, for a subclass.
    time = 0.0

    def __init__(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> None:
        problem, comm, solver = plan.problem, plan.comm, plan.solver
        self.plan, self.problem, self.comm, self._monitor = plan, problem, comm, monitor
        assert solver.particles
        count = self._count = solver.particles
        with together(comm):
            self._engine = Engine(problem, plan.velocity)
            self._prepare_paths()
            for field in plan.request.averages.values():
                kinds.study(field, None, problem.start)  # It refuses one with no value.
        tolerance = solver.time_error(solver.accuracy and 1e-3 * solver.accuracy)
        self._effort = Effort(tolerance / 10, count >= _MANY)
        size = self._size = min(max(count // 16, 256), 4096)
        shares = np.array_split(np.arange(-(-count // size)), comm.size)
        self._rounds, mine = len(shares[0]), shares[comm.rank].tolist()
        self._first = min(size * sum(map(len, shares[: comm.rank])), count)
        rows = problem.domain.dim + self.further_rows + 1
        self.particles = np.empty((rows, min(size * len(mine), count - self._first)))
        self._blocks = {b: self.particles[:, n * size : (n + 1) * size] for n, b in enumerate(mine)}
        self._residence = np.zeros(GROUPS)  # By group, and on all ranks together.
        if checkpoint:
            self.time = checkpoint.record["time"]
            self._residence += checkpoint.record.get("residence", np.nan)
            self._first_mass = checkpoint.record.get("first_mass", np.nan)
            held = slice(self._first, self._first + self.particles.shape[1])
            with together(comm):
                if mine:
                    self._restore(checkpoint, held)
        else:
            self.time = problem.start
            self._draw()
            self._first_mass = comm.allreduce(float(self.particles[-1].sum()))

    def describe(self) -> str:
        return f"{self._count} particles on {self.comm.size} rank(s)"

    def advance(self, end: float) -> None:
        while self.time != end:
            stop = even_step(self.time, end, self._stride())
            moved, self._gained = [], np.zeros(GROUPS)
            for _, index in itertools.zip_longest(range(self._rounds), self._blocks):
                self._monitor.poll()
                with together(self.comm):
                    if index is not None:
                        moved.append(self._moved(index, stop))
            for block, particles in zip(self._blocks.values(), moved, strict=True):
                block[...] = particles
            self.time, self._residence = stop, self._residence + self.comm.allreduce(self._gained)
            self._monitor.observe()

    def frame(self, request: Request) -> Frame:
        comm, names, kept = self.comm, request.statistics, ~np.isnan(self.particles[0])
        wanted = Wanted.of(self.problem.domain, request, request.marginals)
        domain, weights = self.problem.domain, self._weights()
        positions, weights, sizes = self.particles[: domain.dim, kept], weights[kept], abs(weights)
        lost, size = comm.allreduce(np.array([sizes[~kept].sum(), sizes.sum()]))
        found = kinds.statistics_of_particles(domain, positions, weights, {*names, "mean"}, comm)
        sums = Sums(wanted, self.time, np.zeros(len(domain.directions)))
        sums = Sums(wanted, self.time, np.nan_to_num(sums.shift_of(found["mean"])))
        with together(comm):
            sums.add(positions, weights, (self._first + np.flatnonzero(kept)) % GROUPS, None)
        outputs = sums.outputs(Team(comm), np.full(GROUPS, float(GROUPS)))
        outputs.pop("residence", None)  # A subclass keeps its own accounts.
        if self.problem.keeps_mass:  # The draw has made it right.
            outputs["mass"] = replace(outputs["mass"], error=_MASS_ERROR * size)
        for name in names:
            value, error = np.array(found[name]), np.array(found.get(f"aliasing_{name}", 0.0))
            if name in ("mean", "covariance"):
                outputs[name] = replace(outputs[name], value=value)
            else:  # It comes from a histogram, whose error is estimated there.
                outputs[name] = Estimated(
                    value, error, value if name == "mix_norm" else np.ones(())
                )
        share = lost / (size or 1.0)
        outputs |= self._accounts(outputs)
        outputs = {name: one.worse_by(share * one.scale) for name, one in outputs.items()}
        for name in wanted.averages:
            if size and not outputs[name].scale and self.time != self.problem.start:
                # No particle has met its weight, which does not show that no mass does.
                outputs[name] = Estimated(outputs[name].value, np.array(math.inf), np.ones(()))
        if RarePaths.matter(self.problem, request, self.time):
            with together(comm):
                lacking = RarePaths(self.problem, self.time).errors(outputs, request, self._count)
            outputs |= {name: outputs[name].worse_by(error) for name, error in lacking.items()}
        signed = bool(comm.allreduce((self.particles[-1] < 0).any(), op=max))
        outputs = checked(outputs, domain, request, self.time, signed)
        errors = {name: value for name, value in found.items() if name.startswith("aliasing_")}
        return Frame.of(outputs, lost=share, **errors)

    def save(self) -> tuple[Record, dict[str, Block]]:
        shape = (len(self.particles), self._count)
        box = IndexBox.of_shape(self.particles.shape, (0, self._first))
        record = {"residence": self._residence.tolist(), "first_mass": self._first_mass}
        return record, {"particles": Block(shape, box, self.particles)}

    def _prepare_paths(self) -> None:
        """Make what a subclass needs to move its particles."""

    def _restore(self, checkpoint: Checkpoint, held: slice) -> None:
        checkpoint.read_into(self.particles, "particles", (slice(None), held))

    def _weights(self) -> Real:
        """Return the mass that each particle has now."""
        return self.particles[-1]

    def _accounts(self, outputs: dict[str, Estimated]) -> dict[str, Estimated]:
        """Return the outputs of what is gained or lost. Collective."""
        if not self.problem.loses_mass:
            return {}
        times = self._residence * GROUPS / (self._first_mass or np.nan)
        return {"residence_time": Estimated(times.mean(), error_of_mean(times), abs(times.mean()))}

    def _moved(self, index: int, stop: float) -> Real:
        """Return a block at a later time."""
        points, weights = self._blocks[index][:-1], self._blocks[index][-1]
        bundle = self._engine.move(points, self.time, stop, self._effort)
        left = np.exp(np.nan_to_num(bundle.log_mass))
        if self.problem.loses_mass:
            groups = (index * self._size + np.arange(len(weights))) % GROUPS
            self._gained += np.bincount(groups, weights * np.nan_to_num(bundle.residence), GROUPS)
        return np.vstack([*self.problem.domain.inside(bundle.points), weights * left])

    def _stride(self) -> float:
        """A time that takes a block few steps, so that the run can stop or save often."""
        problem = self.problem
        with together(self.comm):
            rates = self._engine.rates(scattered(64, problem.domain.lengths), self.time)
        crossings = float(np.quantile(np.abs(rates).max(axis=0), 0.9))
        return min(abs(problem.end - problem.start) / 8, 1 / crossings if crossings else math.inf)

    def _mass(self, sampler: InitialSampler) -> float:
        """A grid has a smooth density's mass to round-off, but can miss a narrow one."""
        problem, (sampled, _, error) = self.problem, sampler.masses(_MASS_ERROR)
        cutoff = (_CUTOFFS.get(problem.domain.dim, 16),) * problem.domain.dim
        with contextlib.suppress(InputError), quiet():
            roots, _ = initial_roots(problem, self.plan.solver.signed, cutoff, None)
            gridded = sum(root.sign * root.norm() ** 2 for root in roots)
            if abs(gridded - sampled) <= 3 * error + 1e-12 * sampler.size:
                return float(gridded)
        return sampled

    def _draw(self) -> None:
        with together(self.comm):
            try:
                sampler = InitialSampler(self.problem)
            except InfiniteMassError:
                sampler = InitialSampler(self.problem, in_box=True)
            mass = self._mass(sampler)
            for index, block in self._blocks.items():
                random = np.random.default_rng([self.plan.solver.seed, index])
                block[:-1], block[-1] = sampler.random(block.shape[1], random)
        weights = self.particles[-1]
        weights /= self._count
        # The mass is known, so spread its sampling error over the particles.
        total, size = self.comm.allreduce(np.array([weights.sum(), np.abs(weights).sum()]))
        if size:
            weights += (mass - total) * np.abs(weights) / size
