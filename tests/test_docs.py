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


def assert_prints_as_shown(printed, shown):
    """The same words, and numbers within one in their last digit: rounding may tip either way."""
    for word, expected in zip(printed.split(), shown.split(), strict=True):
        if number := re.fullmatch(r"-?\d+(?:\.(\d+))?", expected):
            last_digit = 10.0 ** -len(number[1] or "")
            assert float(word) == pytest.approx(float(expected), abs=1.01 * last_digit), shown
        else:
            assert word == expected, shown


def text_of(cell):
    outputs = [output for output in cell.get("outputs", []) if output.get("name") != "stderr"]
    shown = [output for output in outputs if output.output_type != "display_data"]
    return "\n".join(output.get("text") or output.data["text/plain"] for output in shown)


def with_marks(page):
    """Each page's data has shapes of its own, and so compiles its own programs."""
    marks = [] if page.name == "README.md" else [pytest.mark.slow]
    return pytest.param(page, marks=marks, id=page.name)


@pytest.mark.filterwarnings("ignore:Dropped .* cells")
@pytest.mark.parametrize("page", [with_marks(page) for page in PAGES if examples(page)])
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(examples(page)), {})
    if page.name == "README.md":
        [shown] = re.findall(r"^```text\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
        assert_prints_as_shown(capsys.readouterr().out, shown)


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
def test_notebooks_print_what_they_show(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel then draws inline
    notebook = nbformat.read(path, as_version=4)
    stored = [text_of(cell) for cell in notebook.cells]
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=200)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("Running on" in output.get("text", "") for output in outputs)
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("Warning" in output.get("text", "") for output in outputs)
    for cell, shown in zip(notebook.cells, stored, strict=True):
        if shown and "Running on" not in shown:
            assert_prints_as_shown(text_of(cell), shown)
