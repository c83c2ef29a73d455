"""Monte Carlo: weighted particles along trajectories, binned about the output points.

Particles come in blocks. Each has its own random stream and its own time steps, so the answer
does not depend on which rank holds it.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from parhalf.arrays import Real
from parhalf.io.results.checkpoint import Checkpoint
from parhalf.methods.method import Monitor
from parhalf.methods.plan import Plan
from parhalf.methods.roots import initial_roots
from parhalf.parallel.block import Block
from parhalf.parallel.index_box import IndexBox
from parhalf.parallel.world import together
from parhalf.problem.domain import Kept
from parhalf.problem.fields import Analytic
from parhalf.problem.schedule import even_step, just_after
from parhalf.problem.settings import dataset_name
from parhalf.problem.terms.decay import Decay
from parhalf.problem.terms.diffusion import Diffusion
from parhalf.sampling.envelope import scattered
from parhalf.spaces import kinds
from parhalf.spaces.initial import InitialField
from parhalf.spaces.space import Record
from parhalf.trajectories.characteristics import Trajectories, chart_for
from parhalf.trajectories.sde import sde_steps

_DECAY_PIECES = 8  # Of a stride. The rule's error is then far below that of sampling.
_MOST_CELLS = {1: 65536, 2: 1024, 3: 96, 4: 32, 5: 16, 6: 10}


class ParticleMethod:
    """See `Method`. `particles` has a row for each coordinate, then one of weights."""

    def __init__(self, plan: Plan, monitor: Monitor, checkpoint: Checkpoint | None) -> None:
        assert plan.comm is not None
        problem, comm = plan.problem, plan.comm
        self.plan, self.problem, self.comm, self._monitor = plan, problem, comm, monitor
        self._trajectories = Trajectories(plan.velocity, plan.solver.time_error())
        self._chart = chart_for(plan.velocity, problem.term(Diffusion))
        self._averages = {
            name: kinds.study(field, None, problem.start)
            for name, field in plan.output.averages.items()
        }
        decay = problem.term(Decay)
        self._decay = kinds.study(decay.rate, None, problem.start) if decay else None
        count = self.plan.solver.particles
        size = min(max(count // 16, 256), 4096)
        shares = np.array_split(np.arange(-(-count // size)), comm.size)
        self._rounds, mine = len(shares[0]), shares[comm.rank].tolist()
        self._first = min(size * sum(map(len, shares[: comm.rank])), count)
        self.particles = np.empty(
            (problem.domain.dim + 1, min(size * len(mine), count - self._first))
        )
        self._blocks = {b: self.particles[:, n * size : (n + 1) * size] for n, b in enumerate(mine)}
        if checkpoint:
            self.time: float = checkpoint.record["time"]
            held = slice(self._first, self._first + self.particles.shape[1])
            with together(comm):
                if mine:
                    checkpoint.read_into(self.particles, "particles", (slice(None), held))
        else:
            self.time = problem.start
            self._draw()

    def describe(self) -> str:
        return f"{self.plan.solver.particles} particles on {self.comm.size} rank(s)"

    def error_bound(self) -> None:
        return None

    def advance(self, end: float) -> None:
        while self.time != end:
            stop = even_step(self.time, end, self._stride())
            moved = []
            for _, index in itertools.zip_longest(range(self._rounds), self._blocks):
                self._monitor.poll()
                with together(self.comm):
                    if index is not None:
                        moved.append(self._moved(index, stop))
            for block, particles in zip(self._blocks.values(), moved, strict=True):
                block[...] = particles
            self.time = stop
            self._monitor.observe()

    def frame(self) -> dict[str, Block]:
        problem, positions, weights = self.problem, self.particles[:-1], self.particles[-1]
        local = {"mass": np.array(weights.sum())}
        with together(self.comm):
            for name, function in self._averages.items():
                values = function.at(positions, self.time)
                local[dataset_name("average", name)] = np.array(weights @ values)
        local |= {name: self._binned(kept) for name, kept in self.plan.output.marginals.items()}
        frame = {name: self.comm.allreduce(value) for name, value in local.items()}
        if names := self.plan.output.statistics:
            frame |= kinds.statistics_of_particles(
                problem.domain, positions, weights, names, self.comm
            )
        return {name: Block.on_root(value, self.comm) for name, value in frame.items()}

    def save(self) -> tuple[Record, dict[str, Block]]:
        shape = (self.problem.domain.dim + 1, self.plan.solver.particles)
        box = IndexBox.of_shape(self.particles.shape, (0, self._first))
        return {}, {"particles": Block(shape, box, self.particles)}

    def _moved(self, index: int, stop: float) -> Real:
        """Return a block at a later time. Its weights decay, by the trapezoid rule on each path."""
        points, weights = self._blocks[index][:-1], self._blocks[index][-1]
        # A stream for this block and this time, so that a restart repeats it.
        key = [self.plan.solver.seed, index, int(np.float64(self.time).view(np.uint64))]
        random, pieces = np.random.default_rng(key), _DECAY_PIECES if self._decay else 1
        for first, last in itertools.pairwise(np.linspace(self.time, stop, pieces + 1).tolist()):
            before = points
            if self.problem.term(Diffusion):
                points = sde_steps(self._chart, points, first, last, random)
            else:
                points = self._trajectories.move(points, first, last)
            points = np.array(self.problem.domain.inside(points))
            if self._decay:
                rates = self._decay.at(before, just_after(first, last))
                rates = rates + self._decay.at(points, just_after(last, first))
                weights = weights * np.exp(-(last - first) * rates / 2)
        return np.vstack([points, weights])

    def _binned(self, kept: Kept) -> Real:
        """This rank's share of a marginal. A bin at an end is half as wide."""
        domain, points, weights = self.problem.domain, self.plan.output.points, self.particles[-1]
        nearest = []
        for j in kept:
            axis, x = domain.axes[j], self.particles[j]
            spacing = axis.length / axis.cells(points[j])
            nearest.append(np.rint(x.clip(0, axis.length) / spacing).astype(int))
            weights = weights * (axis.periodic | (x.clip(0, axis.length) == x))
        cells = math.prod(np.ix_(*domain.cells(kept, [points[j] for j in kept])), start=np.ones(()))
        bins = np.ravel_multi_index(tuple(nearest), cells.shape, mode="wrap")
        return np.bincount(bins, weights, cells.size).reshape(cells.shape) / cells

    def _stride(self) -> float:
        """A time that takes a block few steps, so that the run can stop or save often."""
        problem, chart = self.problem, self._chart
        rates = chart.rates(chart.lift(scattered(64, problem.domain.lengths)), self.time)
        crossings = (np.abs(rates).max(axis=1) / chart.scales).max()
        return float(
            min(abs(problem.end - problem.start) / 8, 1 / crossings if crossings else math.inf)
        )

    def _draw(self) -> None:
        """Importance sampling, from a density that is constant on cells and close to |rho|."""
        problem = self.problem
        roots, _ = initial_roots(
            problem,
            self.plan.solver.signed,
            (min(16, _MOST_CELLS[problem.domain.dim] // 2),) * problem.domain.dim,
            None,
        )
        most = _MOST_CELLS[problem.domain.dim]
        if not isinstance(roots[0].function.field, Analytic):
            most //= 4  # Interpolation is slow.
        bandwidth = np.max([root.function.envelope.bandwidth for root in roots], axis=0)
        cells = np.broadcast_to(np.clip(4 * bandwidth, most // 4, most), problem.domain.dim)
        widths = np.c_[np.divide(problem.domain.lengths, cells)]
        corners = np.indices(cells.tolist()).reshape(problem.domain.dim, -1) * widths
        chances = np.abs(_density(roots, corners + widths / 2))
        chances += 0.01 * chances.mean() or 1.0  # No cell may be out of reach.
        chances /= chances.sum()
        cumulative = np.cumsum(chances)

        with together(self.comm):
            for index, block in self._blocks.items():
                random = np.random.default_rng([self.plan.solver.seed, index])
                cell = np.searchsorted(cumulative[:-1], random.random(block.shape[1]))
                block[:-1] = corners[:, cell] + widths * random.random(block[:-1].shape)
                block[-1] = _density(roots, block[:-1]) * widths.prod() / chances[cell]
        weights = self.particles[-1]
        weights /= self.plan.solver.particles
        # The mass is known, so spread its sampling error over the particles.
        mass = sum(root.sign * root.norm() ** 2 for root in roots)
        total, size = self.comm.allreduce(np.array([weights.sum(), np.abs(weights).sum()]))
        if size:
            weights += (mass - total) * np.abs(weights) / size


def _density(roots: list[InitialField], points: Real) -> Real:
    """For a unit of the coordinates."""
    squares = np.sum([r.sign * r.function.at(points, r.time) ** 2 for r in roots], axis=0)
    return np.asarray(squares * roots[0].function.field.domain.measure(points))
