"""What stepping and the methods ask of a space, of its generator and of its refinement."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from parhalf.arrays import Coefficients, Real
from parhalf.problem.domain import Domain
from parhalf.problem.schedule import Breaks

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from parhalf.parallel.block import Block
    from parhalf.sampling.envelope import AnalysedField
    from parhalf.spaces.fourier.expansion import GriddedExpansion

HALF_DENSITY, DENSITY, FUNCTION = 0.5, 0.0, 1.0  # theta in L = X . grad + (1 - theta) div X
_STEP_SHARE = 0.8  # Of what is left of a tolerance, the part that residuals may take.
Poll = Callable[[], None]
Record = dict[str, Any]  # For JSON.
Signs = Sequence[float] | None  # Of a stack's squares. None stands for its first field itself.


@dataclass(frozen=True)
class Recurrence:
    """`residuals[q]` is ||(1 - pi) L psi|| for the q-th sum: in all, then past each axis's cutoff.

    The first also counts what reaches an open end.
    """

    residuals: Real
    last_norm: float


class LinearOperator(Protocol):
    """L_N for one velocity field. Every method is collective."""

    span: float
    """The longest exponential worth taking at once, as time times `speed`."""

    @property
    def speed(self) -> float:
        """An estimate of ||L_N|| for half-densities: the largest sum of kappa_K |X| by axis."""

    def compression(self) -> float:
        """The largest |div X|."""

    def apply(self, field: Coefficients, theta: float, out: Coefficients) -> None:
        """out = L_N field"""

    def residual(self, field: Coefficients, theta: float) -> Real:
        """One row of `Recurrence.residuals`."""

    def nodes(self, span: float) -> int:
        """Into how many intervals to cut an exponential of that span, to integrate its residual."""

    def recur(
        self,
        field: Coefficients,
        theta: float,
        scale: float,
        weights: Real,
        out: Coefficients,
        poll: Poll,
    ) -> Recurrence:
        """Sum U[n+1] = U[n-1] + scale L_N U[n], from U[-1] = 0 and U[0] = field.

        Each row of `weights` gives one sum. The last goes to `out`, which may be `field`.
        If there are several, each one's residual is measured. `poll` may raise, to give up.
        """


class Space(Protocol):
    """Finitely many basis functions, shared among the ranks. Every method is collective.

    A field is this rank's array of coefficients, and `fields` is a stack of them.
    """

    comm: Intracomm
    dim: int
    volume: float
    modes: tuple[int, ...]
    """Its extent along each axis."""
    stored: int
    """The coefficients of one field, over all ranks."""

    def zeros(self, *leading: int) -> Coefficients: ...

    def sum(self, local: Any) -> Any:
        """The sum over the ranks of a number or an array."""

    def inner(self, a: Coefficients, b: Coefficients) -> float:
        """The integral of a times b."""

    def norm(self, field: Coefficients) -> float: ...

    def make_real(self, field: Coefficients) -> None:
        """Undo, in place, what round-off has done to a real field's symmetry."""

    def adopt(self, source: Any, fields: Coefficients) -> tuple[Coefficients, list[float]]:
        """Fields of another space on the same domain, projected, and the norm that each loses."""

    def describe(self, velocity: Any) -> str:
        """One line on its size, and on how it applies that velocity."""

    def generator(self, velocity: Any) -> Generator: ...

    def marginal(
        self, fields: Coefficients, signs: Signs, kept: Sequence[int], points: Sequence[int]
    ) -> Block:
        """The integral of sum_c signs[c] fields[c]^2 over all axes but `kept`, at the points."""

    def average(
        self, fields: Coefficients, signs: Signs, function: Any, time: float
    ) -> tuple[float, float]:
        """The integral of a function times that sum, and an estimate of its aliasing."""

    def statistics(
        self, fields: Coefficients, signs: Signs, domain: Domain, names: Collection[str]
    ) -> dict[str, Any]:
        """Those of that sum, and what sampling may cost them, by the names of their datasets."""

    def at(self, field: Coefficients, points: Real) -> Real:
        """Its values at offsets, given as an array (axis, point)."""

    def save(self, fields: Coefficients) -> tuple[Record, dict[str, Block]]:
        """What describes the space, and arrays by suffix. The fields have the empty one."""


class Grid(Space, Protocol):
    """A space that is a whole box of modes or nodes. It can be resized, axis by axis."""

    cutoff: tuple[int, ...]
    """Half of the extent along each axis, rounded down."""

    def with_cutoff(self, cutoff: Sequence[int]) -> Grid: ...

    def spectra(self, fields: Coefficients) -> list[Real]:
        """For each axis, the energy in each step from 0 to its cutoff."""

    def constant(self, value: float) -> Coefficients: ...

    def integral(self, field: Coefficients) -> float: ...

    def square(self, field: Coefficients) -> Coefficients:
        """It is exact if the field lies within half of the cutoff."""

    def project(self, roots: Sequence[Any]) -> tuple[Coefficients, Real]:
        """Roots as fields, not rescaled, and the L2 errors of those."""

    def multiplier(self, function: Any, time: float) -> Callable[[Coefficients], Coefficients]:
        """The symmetric operator that stands for a function, to apply to a stack of fields."""

    def generic(self) -> Coefficients:
        """A field with no symmetry, the same on any number of ranks."""


class InitialField(Protocol):
    """One half-density at the start, before it is projected. Every method is collective."""

    sign: float
    time: float

    @property
    def expansion(self) -> AnalysedField | GriddedExpansion: ...

    @property
    def outside(self) -> float:
        """Its L2 norm past the open ends."""

    def norm(self) -> float:
        """Within the box."""

    def is_seen(self) -> bool:
        """Whether the samples hold nearly all of the norm."""

    def unseen(self, cutoff: Sequence[int]) -> Real:
        """What a projection misses of the square, over its largest value: at the worst point, and
        as the root mean square on the worst line."""

    def round_off(self) -> tuple[float, float]:
        """Of the values that it comes from: a share of the largest, and an amount."""

    def decays_slowly(self, depth: float) -> bool:
        """Whether its spectrum does, for a density whose least value is that share of its peak."""

    def cutoff_for(self, error: float, cutoff: Sequence[int]) -> tuple[int, ...]:
        """The least cutoff, from the given one up, that it will surely need for that error."""


class VelocityField(Protocol):
    """What stepping knows of a velocity."""

    steady: bool
    breaks: Breaks
    knots: set[float]
    """The breaks at which only its slope jumps."""
    sampled: bool
    """Whether its course in time is known only by samples, as a callable's is."""

    def require_bounded(self, start: float, end: float) -> None: ...


class Diffusion(Protocol):
    """A density's advection and diffusion on a grid. Every method is collective."""

    rates: Real
    """The eigenvalues of diffusion, which broadcast over a field in its eigenbasis."""
    unit: Coefficients
    """The constant field of norm 1."""

    def forward(self, field: Coefficients) -> Coefficients:
        """To that basis, which keeps inner products. It may be the same array."""

    def backward(self, field: Coefficients) -> Coefficients: ...

    def drift(self, field: Coefficients, time: float) -> Coefficients:
        """-div(X rho), with no flux through a wall."""

    def residual(self, field: Coefficients, time: float) -> Real:
        """Its L1 norm at most, over the root of the volume: in all, then by axis."""


class Generator(Protocol):
    """L_N(t) of a velocity on a space. Every method is collective."""

    @property
    def space(self) -> Space: ...

    @property
    def velocity(self) -> VelocityField: ...

    def at(self, times: Sequence[float], weights: Sequence[float] = (1.0,)) -> LinearOperator:
        """The operator sum_i weights[i] L_N(times[i]), valid until the next call."""

    def allow_aliasing(self) -> None:
        """From now on only half-densities are carried, with their residual, which may include some."""

    def diffusion(self, diffusivity: Sequence[float]) -> Diffusion: ...

    def nodal_view(self) -> NodalView | None:
        """Where to take Runge-Kutta steps, if a product costs far more than a sum of fields."""

    def release(self) -> None:
        """Free the work arrays until they are next needed."""

    def seconds(self) -> float:
        """Roughly, for one product."""

    def is_constant(self, times: Sequence[float]) -> bool: ...

    def multiples(self, times: Sequence[float]) -> tuple[float, Real] | None:
        """One of the times, and the factors g with X(times) = g X(that time), if there are any."""

    def jitter(self, field: Coefficients) -> float:
        """How fast the rounding of t adds error to a field."""

    def defect(self, field: Coefficients) -> Real:
        """How fast the part of the velocity that is left out does: in all, then by axis."""


class NodalView(Protocol):
    """A generator, and the maps of a stack of fields to its space and back, which keep norms."""

    @property
    def generator(self) -> Generator: ...

    def enter(self, fields: Coefficients) -> Coefficients: ...

    def leave(self, fields: Coefficients) -> Coefficients: ...


@dataclass(frozen=True)
class SameSpace:
    """The staging of a generator whose own space serves."""

    generator: Generator

    def enter(self, fields: Coefficients) -> Coefficients:
        return fields

    leave = enter


@dataclass(frozen=True)
class Trial:
    """A step that is computed. By field: the L2 error `spent` before it, the `residual` during it, and
    that residual's `rate` at its end. The last two are given in all, then by axis."""

    start: float
    end: float
    fields: Coefficients
    spent: Real
    residual: Real
    rate: Real


@dataclass(frozen=True)
class Goal:
    """An error to stay below until the time `end`. `sensitivities` weigh each field's L2 error.

    A step from the time `rough`, if there is one, may take a good part of it at once.
    """

    tolerance: float
    sensitivities: Real
    end: float
    rough: float | None = None

    def share(self, spent: float, start: float, stop: float) -> float:
        """The error allowed between two times, once that much is spent."""
        # Once the tolerance is lost, keep what is added of its order. Never chase round-off.
        left = self.tolerance - spent if spent < self.tolerance else self.tolerance
        part = max(abs((stop - start) / (self.end - start)), 0.3 * (start == self.rough))
        return max(_STEP_SHARE * left * part, 1e-15)


class TooManyModesError(Exception):
    """The velocity has gained modes that a space cannot take. Its refinement has another."""


class Refinement(Protocol):
    """Chooses the space for one stretch of time after another. Every method is collective.

    Its choices depend on the fields and on its `record` alone, so a restart repeats them.
    """

    def plan(
        self, generator: Any, fields: Coefficients, time: float, end: float, spent: Real
    ) -> tuple[Space, float]:
        """The space to go on with, and the time up to which it should serve, at most `end`."""

    def judge(self, space: Any, trial: Trial) -> bool:
        """Whether to take the step. If not, the next plan has a larger space."""

    def record(self) -> Record: ...
