"""The examples in the manual run, and its links lead somewhere."""

import re
import sys

import pytest
from support import PARHALF, ROOT, launch

import parhalf
from parhalf.io.case.keys import TABLES

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_python_examples(tmp_path, page):
    program = "\n".join(blocks(page, "python"))
    assert "assert" in program
    launch([sys.executable, "-c", program], cwd=tmp_path)


@pytest.mark.parametrize("page", ["cases", "domains", "sphere"])
def test_the_example_case(tmp_path, page):
    (tmp_path / "example.toml").write_text(blocks(f"docs/{page}.md", "toml")[0])
    launch([*PARHALF, "run", "example.toml"], cwd=tmp_path)
    assert parhalf.open_result(tmp_path / "runs/example")["error_bound"][-1] < 1e-4


@pytest.mark.parametrize(
    "page",
    ["README.md", "docs/accuracy.md", "docs/fokker-planck.md", "docs/sets.md", "docs/mixing.md"],
)
def test_the_example_with_an_accuracy(tmp_path, page):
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


def test_the_example_with_a_data_file(tmp_path):
    launch([sys.executable, "-c", *blocks("docs/data.md", "python")], cwd=tmp_path)
    (tmp_path / "spill.toml").write_text(blocks("docs/data.md", "toml")[0])
    for line in re.findall(r"^    parhalf (.*)", (ROOT / "docs/data.md").read_text(), re.M):
        launch([*PARHALF, *line.split()], cwd=tmp_path)
    assert parhalf.open_result(tmp_path / "runs/spill")["estimate_density_lon_lat"].max() < 1e-3
    assert (tmp_path / "runs/spill/plot.png").exists()


def test_the_table_of_keys_has_each_key_and_no_other():
    rows = re.findall(r"^\| (`\w+[.`].*?) \|", (ROOT / "docs/cases.md").read_text(), re.M)
    listed = {key for row in rows for key in re.findall(r"`([\w.]+)`", row)}
    declared = {f"{table}.{key}" for table, keys in TABLES.items() for key in keys or ["NAME"]}
    assert listed == {"title"} | {key for key in declared - TABLES.keys() if key[0] != "."}
