"""A density on a mesh with its accounts, and what the mesh lacked for it."""

from __future__ import annotations

from dataclasses import dataclass

from parhalf.arrays import Real
from parhalf.elements.notes import Stride


@dataclass(frozen=True)
class State:
    """A density at a grid's nodes, with its accounts. Those by end are [axis, end].

    `left` is the mass that has gone, and `outflux` its rate. `residence` is the integral of the
    mass over time. `size` is the density's L1 norm at the start, `added` that of all that a source
    has given, and `error` a bound on the L1 norm of the error. `uncertainty` is the relative error
    that a second degree would not show, and `at_boundary` the density at an open end now, over its
    peak. `roughness` is the largest error that an element has shown so far.
    `step` is the next that a Krylov space should try, and `growth` the fastest rate at which a
    negative decay raises an error. `stepping` is the relative error that time steps may
    leave in any output. `escaped` is the mass that has gone to infinity, in a limit.

    What lies at an open end may outlast the rest. `outlying` is the most that it can have come to.
    Time steps have watched the density down to `floor` times its peak.
    In a limit, `each_way` is the flux to and from each end where nearly all that enters comes back,
    and `supply` the rate at which mass enters.
    `passed` holds the states at several times up to this one, with a leading axis for those.
    """

    density: Real
    left: Real
    outflux: Real
    mass: float
    size: float
    signed: bool
    residence: Real | float = 0.0
    added: float = 0.0
    error: float = 0.0
    uncertainty: float = 0.0
    at_boundary: float = 0.0
    roughness: float = 0.0
    step: float = 0.0
    growth: float = 0.0
    stepping: float = 0.0
    escaped: float = 0.0
    outlying: Real | float = 0.0
    floor: float = 0.0
    each_way: Real | float = 0.0
    supply: float = 0.0
    passed: State | None = None


@dataclass(frozen=True)
class Needs:
    """Each element's error along each axis, and how much of the density met each open end.

    `causes` are as in `Indicators`. `wells` and `barrier` are those of the `Factors`.
    """

    errors: list[Real]
    causes: list[Real]
    at_ends: Real
    wells: Real | None
    barrier: float = 1.0
    refusal: str = ""  # Why the problem has no answer, if the mesh can be trusted.


@dataclass(frozen=True)
class Underway:
    """A state within a frame: a `stride` from the `time` of the last break.

    `residual` is the bound's integral over that stride. The rest are the `Indicators`' so far.
    """

    state: State
    time: float
    stride: Stride
    residual: float
    errors: list[Real]
    causes: list[Real]
    at_ends: Real
