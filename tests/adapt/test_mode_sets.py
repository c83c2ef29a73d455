"""Sets of modes: against the box, dense matrices and characteristics, and across restarts."""

import itertools
import logging
import shutil

import numpy as np
import pytest
from support import (
    ABC,
    GAUSSIAN,
    PARHALF,
    REFERENCE,
    ROOT,
    TRIALS,
    RandomFlow,
    dense_generator,
    grid,
    l1_error,
    launch,
    make_case,
    random_waves,
)

import parhalf
from parhalf.adapt.memory import MemoryModel
from parhalf.api.given import as_field
from parhalf.integrate.chebyshev import Exponential
from parhalf.io.case.field_reader import FieldReader
from parhalf.problem.domain import Domain
from parhalf.problem.schedule import Breaks
from parhalf.report import advice, report
from parhalf.spaces.fourier import folding
from parhalf.spaces.fourier.expansion import expand
from parhalf.spaces.fourier.generator import FourierGenerator
from parhalf.spaces.fourier.mode_box import ModeBox
from parhalf.spaces.fourier.mode_set import ModeSet
from parhalf.spaces.fourier.outputs import FourierOutputs
from parhalf.spaces.fourier.series import FourierSeries
from parhalf.spaces.fourier.stencil.shares import Shares, _bisect
from parhalf.spaces.fourier.stencil.support import Support, lengths_of
from parhalf.spaces.fourier.velocity import FourierVelocity

LENGTHS = (1.0, 2.5, 0.7)


def ragged(random, cutoff, comm):
    """A set of random rows, some of them empty; the box around it; and two fields on the set."""
    full, lengths = Support.full(cutoff), LENGTHS[: len(cutoff)]
    ends = np.sort(random.integers(-cutoff[0], cutoff[0] + 1, (2, *full.low.shape)), axis=0)
    ends[0][random.random(full.low.shape) < 0.25] = 10**6
    support = Support.around(len(cutoff), *ends) | Support.full([0] * len(cutoff))
    space, box = (
        ModeSet(Shares.even(support, comm), lengths),
        ModeBox(support.cutoff, lengths, comm),
    )
    noise = [
        FourierSeries.of_samples(random.normal(size=box.modes), box.cutoff, lengths)
        for _ in range(2)
    ]
    return space, box, space.adopt(box, np.array([box.take(one) for one in noise]))[0]


def whole(box, space, field):
    return box.series(box.adopt(space, field[None])[0][0]).full_spectrum().ravel()


@pytest.mark.mpi
@pytest.mark.parametrize("trial", range(TRIALS))
def test_the_exponential_and_its_leak_are_those_of_the_dense_matrix(comm, trial):
    random = np.random.default_rng([comm.size, trial])
    cutoff = random.integers(1, [12, 6]) if trial % 2 else random.integers(1, [5, 3, 3])
    space, box, (field, _) = ragged(random, cutoff.tolist(), comm)
    flow = RandomFlow(trial, np.array(space.lengths), reach=1 + trial % 4 // 3)
    fields = FieldReader(Domain.torus(space.lengths), {}).vector(
        "velocity", as_field(flow.components, steady=True)
    )
    frozen = FourierGenerator(space, FourierVelocity(fields, 0, 1, Breaks(), comm)).at([0.0])
    out = space.zeros()
    errors = Exponential(space, lambda: None)(frozen, 0.5, 1.5, field, out, True)

    wide = box.with_cutoff(np.add(box.cutoff, 1 + trial % 4 // 3).tolist())
    kept = whole(wide, space, space.zeros() + 1) != 0
    matrix = dense_generator(flow.components, wide.modes, space.lengths, np.add(wide.modes, 2))
    rates, vectors = np.linalg.eigh(1j * matrix[np.ix_(kept, kept)])
    exact = vectors @ (np.exp(1.5j * rates) * (vectors.conj().T @ whole(wide, space, field)[kept]))
    assert whole(wide, space, out)[kept] == pytest.approx(exact, abs=1e-12)
    if all(np.multiply(space.cutoff, 2) >= 1 + trial % 4 // 3):  # No mode of the flow is dropped.
        leak = np.linalg.norm(matrix[np.ix_(~kept, kept)] @ exact) * space.volume**0.5
        assert errors.rate[0] == pytest.approx(leak, rel=1e-9, abs=1e-13)


@pytest.mark.mpi
@pytest.mark.parametrize("cutoff", [[9, 7], [6, 5, 7]])
def test_outputs_are_those_of_the_box_around_the_set(comm, cutoff, monkeypatch):
    space, box, fields = ragged(np.random.default_rng(1), cutoff, comm)
    padded, lost = box.adopt(space, fields)
    assert lost == [0, 0] and space.inner(*fields) == pytest.approx(box.inner(*padded))
    small = box.with_cutoff([2] * space.dim)
    assert small.adopt(space, fields)[1] == pytest.approx(small.adopt(box, padded)[1])

    outputs = FourierOutputs(Domain.torus(space.lengths))
    monkeypatch.setattr(folding, "_PIECE", 700)
    subsets = [c for n in (1, 2, 3) for c in itertools.combinations(range(space.dim), n)]
    for kept, points in itertools.product(subsets, ([4, 5, 6], [7, 2, 3], [20, 16, 17])):
        found, exact = (
            outputs.marginal(s, f, [1, -1], kept, points[: space.dim]).gathered(comm)
            for s, f in ((space, fields), (box, padded))
        )
        assert found == pytest.approx(exact, abs=1e-13), (kept, points)

    monkeypatch.setattr(folding, "_PIECE", 3000)
    monkeypatch.setattr(folding, "MAX_POINTS", 8)
    waves = ["cos(2*pi*x + 1)", "sin(2*pi*y/2.5)", "sin(2*pi*z/0.7)"][: space.dim]
    for text in ("3", " + ".join(waves), f"exp({waves[0]})", f"({' + '.join(waves)})^4"):
        function = expand(FieldReader(Domain.torus(space.lengths), {}).scalar("f", text), comm, 0.0)
        exact = outputs.average(box, padded, [1, -1], function, 0.0)[0]
        assert outputs.average(space, fields, [1, -1], function, 0.0)[0] == pytest.approx(
            exact, abs=1e-11
        )


def test_the_shares_of_a_cone_are_even():
    plane, row = np.ix_(np.arange(120), np.arange(-60, 61))
    half = np.sqrt(np.maximum((0.3 * plane + 5) ** 2 - (row - 0.1 * plane) ** 2, 0)).astype(int)
    support = Support.around(3, plane // 2 - half + (half == 0), plane // 2 + half)
    counts = lengths_of(support.low, support.high)
    for ranks in range(2, 17):
        sizes = [
            counts[b.slices(support.box)].sum() for b in _bisect(counts, support.box, ranks, 2)
        ]
        assert sum(sizes) == support.size and max(sizes) <= 1.15 * np.mean(sizes)


@pytest.mark.parametrize("trial", range(TRIALS))
def test_the_bound_holds_on_sets(tmp_path, trial, record_property):
    random, dim = np.random.default_rng(trial), 2 + trial % 3 // 2
    lengths, end = random.uniform(1, 3, dim), random.choice([-1, 1]) * random.uniform(0.05, 0.2)
    velocity = [random_waves(random, lengths, 1, 2)[0] for _ in range(dim)]
    velocity[0] = f"({velocity[0]})*{'cos(9*t)' if trial % 4 == 1 else 1}"
    density = f"exp({random_waves(random, lengths, 1, 2)[0]}) - {trial % 5 // 4}"
    key, goal = ("tail", "tolerance")[trial % 2], 10 ** random.uniform(-5 + dim / 2, -2)
    points, axes = [(41, 13)[dim - 2]] * dim, "xyz"[:dim]
    output = {"points": points, "marginals": [axes]}
    solver = {key: goal, "time_tolerance": 1e-5}
    result = parhalf.run(
        make_case(velocity, density, 3, end, lengths, solver=solver, output=output), tmp_path
    )
    flow = parhalf.Flow(parhalf.Torus([3] * dim, lengths), velocity)
    exact = flow.density_at(density, *grid(points, lengths), end=end)
    error, bound = l1_error(result[f"density_{axes}"][-1], exact), result["error_bound"][-1]
    record_property("ratio", float(bound / error))
    assert error <= bound and (bound <= goal if key == "tolerance" else error <= 10 * goal)
    assert result["mass"][-1] == pytest.approx(result["mass"][0], rel=1e-12, abs=1e-12)


def abc(end=0.4, **solver):
    output = {"every": 0.2, "averages": {"c": "cos(2*pi*x)"}}
    return make_case(ABC, GAUSSIAN, 9, end, 1, solver={"tail": 1e-3} | solver, output=output)


def stop_and_go(case, folder):
    for stops in itertools.count():
        try:
            return parhalf.run(case, folder, wall_time="0s"), stops
        except parhalf.Stopped:
            continue


def test_a_set_is_sparse_and_right_and_the_same_after_restarts(tmp_path):
    result = parhalf.run(abc(estimate=True), tmp_path / "whole")
    exact = np.loadtxt(REFERENCE / "abc.csv", delimiter=",", skiprows=1)[-256:, -1]
    error = np.abs(result["density_xy"][-1].ravel() - exact).max() / exact.max()
    assert error <= result["estimate_density_xy"][-1] <= min(10 * error, 1e-3)
    assert result["stored_modes"][-1] < result["modes"][-1].prod() / 4
    assert not advice.warnings(result) and "of density_xy" in report.info(result)

    again, stops = stop_and_go(abc(estimate=True), tmp_path / "stopped")
    assert stops > 10 and np.array_equal(again["stored_modes"], result["stored_modes"])
    for name in result.names:
        assert again[name] == pytest.approx(result[name], rel=1e-9, abs=1e-13)


@pytest.mark.parametrize("solver", ["solver.tail=1e-2", "solver.tolerance=1e-2"])
@pytest.mark.long
def test_the_set_does_not_depend_on_the_ranks(tmp_path, solver):
    command = [*PARHALF, "run", "abc", "--set", "domain.modes=5", "--set", "time.end=0.4"]
    command += ["--set", solver, "-o"]
    launch([*command, tmp_path / "one"])
    launch([*command, tmp_path / "many", "--wall-time", "0s"], 2, status=75)
    launch([*command, tmp_path / "many"], 5)
    one, many = (parhalf.open_result(tmp_path / name) for name in ("one", "many"))
    assert np.array_equal(one["stored_modes"], many["stored_modes"])
    assert many["density_xy"] == pytest.approx(one["density_xy"], abs=1e-12)


@pytest.mark.mpi
def test_format_2_resumes_and_is_taken_over(comm, folder):
    if comm.rank == 0:
        shutil.copytree(ROOT / "tests/data/format-2", folder / "run")
    comm.barrier()
    assert parhalf.open_result(folder / "run").status == "stopped"
    for name, solver in {"set": {"tail": 1e-3, "estimate": True}, "box": {}}.items():
        case = make_case(ABC, None, 25, 0.4, 1, initial={"run": folder / "run"}, solver=solver)
        parhalf.run(case, folder / name)
    parhalf.run(folder / "run/case.toml", folder / "run")
    exact = np.loadtxt(REFERENCE / "abc.csv", delimiter=",", skiprows=1)[-256:, -1]
    for name in ("set", "box", "run"):
        values = parhalf.open_result(folder / name)["density_xy"][-1].ravel()
        assert np.abs(values - exact).max() < 2e-3 * exact.max()


def test_format_1_is_taken_over_by_a_set(tmp_path):
    origin = ROOT / "tests/data/format-1/half-density"
    settings = {"initial.run": origin, "solver.tail": 1e-6}
    result = parhalf.run(origin / "case.toml", tmp_path, settings=settings)
    assert result["average_c"] == pytest.approx(8 * np.pi**2 * np.cos(result.times), abs=1e-3)
    settings["solver.estimate"] = True
    result = parhalf.run(origin / "case.toml", tmp_path / "b", settings=settings)
    errors = np.abs(result["average_c"] - 8 * np.pi**2 * np.cos(result.times))
    assert (errors < result["estimate_average_c"]).all()


def test_a_run_at_the_end_of_its_memory_goes_on_and_says_so(tmp_path, caplog, monkeypatch):

    allows = MemoryModel.allows
    monkeypatch.setattr(
        MemoryModel, "allows", lambda *a, stored=0: stored <= 3000 and allows(*a, stored=stored)
    )
    with caplog.at_level(logging.WARNING):
        result = parhalf.run(abc(), tmp_path)
    assert caplog.text.count("fill the memory") == 1 and 2000 < result["stored_modes"][-1] <= 3000
    assert result["mass"] == pytest.approx(result["mass"][0], rel=1e-13)


def test_a_set_grows_to_feel_a_fine_velocity(tmp_path):
    case = make_case(["1e-4*sin(300*x)", "1"], 1, [129, 3], 0.1, solver={"tolerance": 1e-4})
    result = parhalf.run(case, tmp_path)
    assert result["error_bound"][-1] <= 1e-4 and 601 <= result["modes"][-1, 0] < 5000


def test_a_tail_that_an_edge_puts_out_of_reach_is_refused_at_once(tmp_path):
    case = make_case(["sin(y)", "sin(x)"], "hypot(x - 3, y - 3) < 1", 9, 1, solver={"tail": 1e-3})
    with pytest.raises(parhalf.InputError, match=r"solver\.tail: .* a jump"):
        parhalf.run(case, tmp_path)
    result = parhalf.run(case, tmp_path, settings={"solver.max_modes": 33})
    assert "reached solver.max_modes" in advice.warnings(result)[0]


@pytest.mark.parametrize("diffusivity", [0, 1e-9])  # By trajectories, and by a companion.
def test_the_estimate_counts_a_bump_that_the_modes_miss(tmp_path, diffusivity):
    bump, solver = "1 + 0.5*exp(-((x - pi)^2 + (y - pi)^2)/0.001)", {"tail": 1e-2, "estimate": True}
    case = make_case([1, 0], bump, 9, "pi/4", solver=solver, flow={"diffusivity": diffusivity})
    result = parhalf.run(case, tmp_path)
    assert result["density_xy"].max() < 1.1 and result["estimate_density_xy"].min() > 0.2


def test_max_modes_caps_each_axis(tmp_path):
    result = parhalf.run(abc(max_modes=[21, 201, 15]), tmp_path)
    assert result["modes"][-1, ::2].tolist() == [21, 15] and result["modes"][-1, 1] < 60


@pytest.mark.parametrize(("name", "modes"), [("kuramoto", 17), ("jets", 49), ("abc", 25)])
def test_the_estimate_on_a_box(tmp_path, name, modes):
    settings = {"domain.modes": modes, "solver.estimate": True, "output.averages.c": "cos(2*pi*x)"}
    if name != "abc":
        del settings["output.averages.c"]
    result = parhalf.run(REFERENCE / f"{name}.toml", tmp_path, settings=settings)
    dataset = report.default_dataset(result)
    exact = np.loadtxt(REFERENCE / f"{name}.csv", delimiter=",", skiprows=1)[:, -1]
    exact = exact.reshape(result[dataset].shape)[-1]
    error = np.abs(result[dataset][-1] - exact).max() / exact.max()
    assert error <= result[f"estimate_{dataset}"][-1] <= 10 * error


def test_a_poor_output_is_named_and_a_companion_that_is_no_coarser_hides_nothing(tmp_path):
    result = parhalf.run("circle", tmp_path / "a", settings={"solver.estimate": True})
    assert "error of density_x (" in advice.warnings(result)[0]
    settings = {"solver.estimate": True, "domain.modes": 1, "output.averages.c": "cos(2*x)"}
    result = parhalf.run("circle", tmp_path / "b", settings=settings)
    assert result["estimate_density_x"][-1] > 0.9 and result["estimate_average_c"][-1] > 5


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        ({"tail": 0.1, "tolerance": 0.1}, "alternatives"),
        ({"tail": 0.1, "method": "galerkin"}, "galerkin.* no error bound .* solver.tail"),
        ({"tail": 2}, "solver.tail"),
        ({"estimate": "perhaps"}, "solver.estimate"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, solver, message):
    with pytest.raises(parhalf.InputError, match=message):
        parhalf.run(make_case([1], 1, 9, 1, solver=solver), tmp_path)


def test_the_time_remaining_allows_for_growth():
    from parhalf.driver.progress import Progress

    progress = Progress(0, 1, False, grows=True)
    progress._history = [(done, 1000 * done**4) for done in np.linspace(0, 0.49, 50)]
    hours, minutes, seconds = map(int, progress._remaining(0.5, 62.5).split(":"))
    assert 3600 * hours + 60 * minutes + seconds == pytest.approx(937.5, rel=0.1)


def test_a_rank_without_rows_has_a_box_that_is_empty_along_both_axes():
    support = Support.full([2, 1, 0])
    counts = lengths_of(support.low, support.high)
    boxes = _bisect(counts, support.box, 7, 2)
    assert sum(box.size for box in boxes) == support.box.size
    assert {box.shape for box in boxes if not box.size} == {(0, 0)}
