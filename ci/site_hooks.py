"""What MkDocs needs beyond docs/: the README as the first page, the notebooks, and a reference."""

from pathlib import Path

from mkdocs.structure.files import File

import jesf
import jesf.plot
import jesf.sklearn

ROOT = Path(__file__).parents[1]
MODULES = (jesf, jesf.plot, jesf.datasets, jesf.sklearn, jesf.core)


def _reference():
    lines = ["# Reference"]
    for module in MODULES:
        names = [name for name in module.__all__ if callable(getattr(module, name))]
        lines += [f"## {module.__name__}", *(f"::: {module.__name__}.{name}" for name in names)]
    return "\n\n".join(lines)


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    files.append(File.generated(config, "reference.md", content=_reference()))
    for path in ROOT.glob("notebooks/*.ipynb"):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace("](../notebooks/", "](notebooks/")
