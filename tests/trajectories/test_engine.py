"""The engine, against NumPy's functions, exact flows and SciPy's integrator."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import parhalf
from parhalf.formulas.expression import Program, derivative, variable
from parhalf.formulas.functions import COMPARISONS, FUNCTIONS, OPERATIONS
from parhalf.formulas.primitives import expression_of
from parhalf.spaces import kinds
from parhalf.trajectories.engine import Effort, Engine

BOX = parhalf.Box([3, 3], 8, origin=-4, boundary="open")
POINTS = np.random.default_rng(0).uniform(0, 8, (2, 999))
ARGUMENTS = {1: "x", 2: "x, y", 3: "x, 0.1 + y^2/9, 3", None: "x, y, 0.3"}
TEXTS = [
    *(f"{name}({ARGUMENTS[count]})" for name, (_, count) in FUNCTIONS.items() if name != "tan"),
    "tan(x/3)",
    *(f"floor(x) {sign} floor(y)" for sign in COMPARISONS),
    *("x^y", "x^7", "x^-2.5", "2^x", "x^0.3", "x^101", "sin(300*x)", "exp(20*x)", "log(x^8)"),
    *(f"1e6*{name}(1e-6*x)" for name in ("tanh", "sinh", "expm1", "log1p", "asinh", "atanh")),
    *(f"wrapped_gaussian(x, {sigma}, 2)" for sigma in (0.05, 0.6, 0.8)),
]


def engine(box, velocity, **options):
    problem = parhalf.Flow(box, velocity, **options)._problem(0, 1)
    return Engine(problem, kinds.velocity(problem, None))


@pytest.mark.parametrize("single", [False, True])
def test_every_function_in_lanes_is_numpys(single):
    from parhalf.evaluation.program import FieldProgram

    program, fields = FieldProgram(BOX._geometry), [BOX._read.scalar("f", text) for text in TEXTS]
    program.finish([program.field(field, [variable("0"), variable("1")]) for field in fields])
    found = program.compiled_values(POINTS, 0.0, single)
    for text, field, values in zip(TEXTS, fields, found, strict=True):
        exact = field.anywhere(POINTS, 0.0, np.nan)
        if single and text in ("x^101", "exp(20*x)", "sin(300*x)"):
            continue
        close = np.isclose(
            values, exact, 2e-4 if single else 2e-13, 2e-5 if single else 3e-13, True
        )
        assert close.mean() >= (0.99 if single else 1), text


def test_every_derivative_is_that_of_differences():
    x, y, t = map(variable, "01t")
    for text in TEXTS:
        field = BOX._read.scalar("f", text)
        program, table = Program.of([derivative(expression_of(field.function, [x, y, t]), x)])
        with np.errstate(all="ignore"):
            variables = {"0": POINTS[0], "1": POINTS[1]}
            (slope,) = program.run(variables, table.item, lambda name, a: OPERATIONS[name](*a))
        ahead, behind = (field.anywhere(POINTS + np.c_[[h, 0]], 0.0, np.nan) for h in (1e-6, -1e-6))
        differences = (ahead - behind) / 2e-6
        close = np.isclose(slope, differences, 1e-5, 1e-6) | np.isnan(differences)
        assert close.mean() > 0.99, text


@pytest.mark.parametrize("dim", [1, 3, 6])
@pytest.mark.parametrize(
    "effort", [Effort(1e-11), Effort(1e-11, many=False), Effort(1e-6, single=True)]
)
def test_a_linear_system_with_forcing_and_decay(dim, effort):
    matrix, names = np.random.default_rng(dim).normal(size=(dim, dim)), "abcdfg"[:dim]
    box = parhalf.Box(3, 4, origin=-2, boundary="open", axes=[*names])
    velocity = [" + ".join(f"{m}*{x}" for m, x in zip(row, names, strict=True)) for row in matrix]
    velocity[0] += " + where(t < 0.3, cos(5*t), 0)"
    start = np.random.default_rng(1).uniform(1, 3, (dim, 37))
    moved = engine(box, velocity, decay="2*t").move(start, 0, 1, effort)

    def slope(t, y, forced):
        return (matrix @ y.reshape(dim, -1) + np.eye(dim, 1) * np.cos(5 * t) * forced).ravel()

    exact = start.ravel() - 2
    for span, forced in (((0, 0.3), 1), ((0.3, 1), 0)):
        exact = solve_ivp(slope, span, exact, "DOP853", args=[forced], rtol=1e-13, atol=1e-13).y[
            :, -1
        ]
    error = 100 * effort.tolerance
    assert moved.points.ravel() - 2 == pytest.approx(exact, abs=error)
    assert moved.log_volume == pytest.approx(np.trace(matrix), abs=error)
    assert moved.log_mass == pytest.approx(-1, abs=error)


def test_a_point_has_the_same_result_in_any_batch():
    follow = engine(BOX, ["y", "(1 - x^2)*y - x"]).move
    whole = follow(POINTS, 0, 1, Effort(1e-6)).state
    assert np.array_equal(whole[:, 5:800:7], follow(POINTS[:, 5:800:7], 0, 1, Effort(1e-6)).state)


@pytest.mark.parametrize("many", [True, False])
def test_points_that_meet_a_pole_or_leave_every_bound_are_lost(many):
    line = parhalf.Box(3, 8, origin=-4, boundary="open")
    start = np.array([[0.5, 1.2, 2.0]])
    escaping = engine(line, ["x^2"]).move(start + 4, 0, 1, Effort(1e-9, many))
    assert [*escaping.lost] == [False, True, True] and escaping.points[0, 0] == pytest.approx(5)
    falling = engine(line, ["-1/(x + 1e-9)"]).move(start + 4, 0, 1, Effort(1e-9, many))
    assert [*falling.lost] == [True, True, False] and falling.points[0, 2] == pytest.approx(
        4 + 2**0.5
    )


@pytest.mark.parametrize("boundary", ["periodic", "wall", "open"])
def test_callables_and_snapshots_follow_their_formula(boundary):
    box = parhalf.Box([3, 3], 2, boundary=["periodic", boundary])
    texts = ["(1 + t)*cos(pi*y)*(1 + 0.3*sin(pi*x))", "(0.4 - t)*sin(pi*y)*cos(pi*x)"]
    callables = [box._read.scalar("f", text).function for text in texts]
    x, y = (
        np.arange(16) / 8,
        np.arange(64) / 32 if boundary == "periodic" else np.linspace(0, 2, 64),
    )
    times = [0, 0.4, 1]
    samples = np.array([[f(*np.ix_(x, y), t) for f in callables] for t in times])
    exact = engine(box, texts).move(POINTS / 4, 0, 1, Effort(1e-11)).state[:-1]
    stored = [{"file": samples[:, j], "times": times} for j in range(2)]
    for velocity in (
        [lambda x, y, t, f=f: f(x, y, t) for f in callables],
        stored,
        [stored[0], callables[1]],
    ):
        found = engine(box, velocity).move(POINTS / 4, 0, 1, Effort(1e-9)).state[:-1]
        assert found == pytest.approx(exact, abs=3e-6)


def test_a_point_that_rests_on_a_pole_takes_few_steps():
    sink = engine(parhalf.Sphere(3), ["-z*x", "-z*y", "1 - z^2"])
    moved = sink.move(np.array([[1.0, 1.0], [0.0, np.pi]]), 0, 1, Effort(1e-13))
    assert moved.log_volume == pytest.approx([2, -2], abs=1e-6) and sink.evaluations < 1e4


def test_on_the_sphere_through_the_poles_and_from_a_file():
    sphere, (lon, lat) = (
        parhalf.Sphere(3, 2),
        np.ix_(np.arange(16) * np.pi / 8, np.linspace(0, np.pi, 9)),
    )
    start = np.hstack([POINTS * [[0.78], [0.39]], [[0, 0], [0, np.pi]]])
    x = np.sin(start[1]) * np.cos(start[0])
    wind = np.array(np.broadcast_arrays(-2 * np.sin(lon), 2 * np.cos(lat) * np.cos(lon)))
    for velocity in (["2*(1 - x^2)", "-2*x*y", "-2*x*z"], {"file": wind}):
        moved = engine(sphere, velocity).move(start, 0, 1, Effort(1e-10))
        later = np.tanh(np.arctanh(x) + 1)
        assert moved.state[0] == pytest.approx(later, abs=1e-7)
        assert np.exp(moved.log_volume) == pytest.approx((1 - later**2) / (1 - x**2), rel=2e-6)
