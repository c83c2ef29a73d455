"""The package's imports, with those inside functions and those for typing."""

import graphlib
import sys

import grimp
import pytest
from support import launch

import parhalf

LAYERS = [  # From the top down. Those in one set do not import each other.
    {"__main__"},
    {"cli"},
    {"api"},
    {"driver"},
    {"methods", "report"},
    {"elements"},
    {"adapt", "trajectories"},
    {"integrate", "evaluation"},
    {"spaces"},
    {"kernels", "sampling", "parallel"},
    {"io"},
    {"outputs"},
    {"problem"},
    {"formulas"},
    {"errors", "launcher", "install", "messages", "arrays", "version"},
]
HOMES = {
    "mpi4py_fft": ("parallel", "spaces"),
    "petsc4py": ("parallel",),
    "slepc4py": ("parallel",),
    "llvmlite": ("kernels",),
    "mpi4py": ("parallel", "spaces", "adapt", "trajectories", "elements", "methods", "driver"),
}


@pytest.fixture(scope="module")
def graph():
    return grimp.build_graph("parhalf", include_external_packages=True, cache_dir=None)


def circle(graph):
    """Some modules that import each other, if any do."""
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return []


def test_no_imports_go_in_a_circle(graph):
    assert circle(graph) == []


def test_a_circle_inside_a_function_or_for_typing_is_seen(tmp_path, monkeypatch):
    (tmp_path / "ring").mkdir()
    (tmp_path / "ring/__init__.py").touch()
    (tmp_path / "ring/a.py").write_text("def f():\n    import ring.b\n")
    (tmp_path / "ring/b.py").write_text("if TYPE_CHECKING:\n    import ring.a\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert set(circle(grimp.build_graph("ring", cache_dir=None))) == {"ring.a", "ring.b"}


def test_imports_point_down(graph):
    level = {part: index for index, layer in enumerate(LAYERS) for part in layer}
    for module in graph.find_descendants("parhalf"):
        part = module.split(".")[1]
        for imported in graph.find_modules_directly_imported_by(module):
            package, _, rest = imported.partition(".")
            other = rest.partition(".")[0]
            assert part in HOMES.get(package, [part]), f"{module} imports {imported}"
            if package == "parhalf" and other != part:
                assert level[other or "api"] > level[part], f"{module} imports {imported}"


@pytest.mark.parametrize("part", ["integrate", "methods"])
def test_integrators_and_methods_do_not_know_the_kind_of_space(graph, part):
    kinds = tuple(f"parhalf.spaces.{kind}" for kind in ("fourier", "nodal", "sphere"))
    for module in graph.find_descendants(f"parhalf.{part}"):
        imported = graph.find_modules_directly_imported_by(module)
        assert not [name for name in imported if name.startswith(kinds)], module


def test_the_public_names_are_those_promised():
    assert set(parhalf.__all__) >= {
        *(
            "Box",
            "Torus",
            "Flow",
            "Density",
            "HalfDensity",
            "Operator",
            "run",
            "open_result",
            "Result",
        ),
        *("ParhalfError", "AccuracyError", "InputError", "RunError", "Stopped"),
    }
    assert all(getattr(parhalf, name).__doc__ for name in parhalf.__all__)
    with pytest.raises(AttributeError):
        parhalf.Stencil  # noqa: B018


def test_only_run_starts_mpi(tmp_path):
    parhalf.run("circle", tmp_path)
    program = """if True:
        import sys
        from parhalf.cli import main
        for line in "cases", "check abc", "check trap", "info .", "plot .", "export . -o a.xdmf":
            assert main(line.split()) == 0
        assert "mpi4py.MPI" not in sys.modules
    """
    launch([sys.executable, "-c", program], cwd=tmp_path)
