import pytest

from benchmarks.paper.__main__ import main as paper


@pytest.mark.slow
def test_the_papers_experiments_run_and_resume(tmp_path, capsys):
    paper(["--quick", "--out", str(tmp_path)])
    folder = tmp_path / "paper-quick"
    tables = (folder / "tables.md").read_text(encoding="utf-8")
    assert "| E_lasso |" in tables
    assert len(list(folder.glob("*.png"))) == 5
    capsys.readouterr()

    (folder / "section5-1.csv").unlink()
    paper(["--quick", "--out", str(tmp_path)])
    finished = [line for line in capsys.readouterr().out.splitlines() if "finished" in line]
    assert finished == ["finished section5-1"]
    assert (folder / "tables.md").read_text(encoding="utf-8") == tables
