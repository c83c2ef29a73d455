import ast
import re
import sys

import pytest
from support import ROOT, launch

import parhalf

LAYERS = [
    {"errors", "launcher", "install"},
    {"case"},
    {"results"},
    {"parallel"},
    {"spaces"},
    {"stepping"},
    {"methods"},
    {"driver", "api"},
    {"cli", "__init__", "__main__"},
]
HOMES = {"mpi4py_fft": "spaces", "petsc4py": "parallel", "llvmlite": "spaces"}


def level(part):
    return next(index for index, layer in enumerate(LAYERS) if part in layer)


def test_imports_point_down():
    for path in (ROOT / "parhalf").rglob("*.py"):
        part = path.relative_to(ROOT / "parhalf").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            for name in [node.module] if isinstance(node, ast.ImportFrom) else names:
                package, *inner = name.split(".")
                assert HOMES.get(package, part) == part, f"{path} imports {name}"
                if package == "parhalf" and inner:
                    assert level(inner[0]) <= level(part), f"{path} imports {name}"


def test_stepping_and_the_methods_do_not_know_the_kind_of_space():
    for path in [
        *(ROOT / "parhalf/stepping").glob("*.py"),
        *(ROOT / "parhalf/methods").glob("*.py"),
    ]:
        assert not re.search(r"parhalf\.spaces\.(stencil|torus|product)", path.read_text()), path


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
        *("ParhalfError", "InputError", "RunError", "Stopped"),
    }
    assert all(getattr(parhalf, name).__doc__ for name in parhalf.__all__)
    with pytest.raises(AttributeError):
        parhalf.Stencil  # noqa: B018


def test_only_run_starts_mpi(tmp_path):
    parhalf.run("circle", tmp_path)
    program = """if True:
        import sys
        from parhalf.cli import main
        for line in "cases", "check abc", "info .", "plot .", "export . -o a.xdmf":
            assert main(line.split()) == 0
        assert "mpi4py.MPI" not in sys.modules
    """
    launch([sys.executable, "-c", program], cwd=tmp_path)
