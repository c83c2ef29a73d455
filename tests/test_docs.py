"""The examples in the manual run, and its links lead somewhere."""

import re
import runpy
import sys

import pytest
from support import PARHALF, ROOT, launch

import parhalf
from parhalf.io.case.keys import DECLARED, TABLES

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/tutorial.md"])
def test_the_python_examples(tmp_path, page):
    program = "\n".join(blocks(page, "python"))
    assert "assert" in program
    launch([sys.executable, "-c", program], cwd=tmp_path)


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        *(f"docs/{name}.md" for name in ("cases", "domains", "fokker-planck", "sets", "mixing")),
        *(f"docs/{name}.md" for name in ("sphere", "accuracy", "hard-problems")),
    ],
)
def test_the_example_cases(tmp_path, page):
    assert blocks(page, "toml")
    for n, case in enumerate(blocks(page, "toml")):
        (tmp_path / f"{n}.toml").write_text(case)
        assert "warning" not in launch([*PARHALF, "run", f"{n}.toml"], cwd=tmp_path).stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_recipes(tmp_path):
    program = "\n".join(blocks("docs/recipes.md", "python"))
    launch([sys.executable, "-c", program], cwd=tmp_path, env={"MPLBACKEND": "agg"})


def test_the_example_with_a_data_file(tmp_path):
    (currents,) = (code for code in blocks("docs/recipes.md", "python") if "to_netcdf" in code)
    launch([sys.executable, "-c", f"import numpy as np\n{currents}"], cwd=tmp_path)
    (tmp_path / "spill.toml").write_text(blocks("docs/data.md", "toml")[0])
    for line in re.findall(r"^    parhalf (.*)", (ROOT / "docs/data.md").read_text(), re.M):
        launch([*PARHALF, *line.split()], cwd=tmp_path)
    assert parhalf.open_result(tmp_path / "runs/spill")["estimate_density_lon_lat"].max() < 1e-3
    assert (tmp_path / "runs/spill/plot.png").exists()


def test_every_key_is_described():
    keys = {f"{t}.{key}".lstrip(".") for t, names in TABLES.items() for key in names or ["NAME"]}
    assert keys - TABLES.keys() == DECLARED.keys()


def test_the_table_of_keys_is_current():
    script = runpy.run_path(str(ROOT / "scripts/key_table.py"))
    written = script["PAGE"].read_text(encoding="utf-8")
    assert written == script["current_page"](), "Run python scripts/key_table.py."


def test_the_gallery_has_every_built_in_case():
    names = re.findall(r"^\S+", launch([*PARHALF, "cases"]).stdout, re.M)
    gallery = (ROOT / "docs/gallery.md").read_text()
    assert names and not [name for name in names if f"`{name}`" not in gallery]
