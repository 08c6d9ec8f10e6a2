import re
from pathlib import Path

import nbclient
import nbformat
import pytest

import jesf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def with_marks(page):
    """Each page's data has shapes of its own, and so compiles its own programs."""
    marks = [] if page.name == "README.md" else [pytest.mark.slow]
    return pytest.param(page, marks=marks, id=page.name)


@pytest.mark.filterwarnings("ignore:Dropped .* cells")
@pytest.mark.parametrize("page", [with_marks(page) for page in PAGES if examples(page)])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(examples(page)), {})


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_every_public_name_is_in_the_reference():
    reference = "".join(
        (ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "plots.md")
    )
    members = [name for kind in (jesf.Fit, jesf.Basis) for name in dir(kind) if name[0] != "_"]
    names = [*jesf.__all__, *jesf.core.__all__, *jesf.plot.__all__, *jesf.sklearn.__all__, *members]
    assert [name for name in names if not re.search(rf"\b{name}\b", reference)] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_notebooks_run_and_name_their_device(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel then draws inline
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=200)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("Running on" in output.get("text", "") for output in outputs)
    assert any("image/png" in output.get("data", {}) for output in outputs)
