"""What MkDocs needs beyond docs/: the README as the first page, the guides, and a reference."""

import re
from pathlib import Path

from mkdocs.structure.files import File
from nbconvert import MarkdownExporter
from nbconvert.preprocessors import TagRemovePreprocessor
from traitlets.config import Config

import jesf
import jesf.plot
import jesf.sklearn

ROOT = Path(__file__).parents[1]
MODULES = (jesf, jesf.plot, jesf.datasets, jesf.sklearn, jesf.core)
GUIDES = ("genes", "survey", "climate", "houses")


def _reference():
    lines = ["# Reference", "This page has the docstring of every public name."]
    for module in MODULES:
        names = [name for name in module.__all__ if callable(getattr(module, name))]
        lines += [f"## {module.__name__}", *(f"::: {module.__name__}.{name}" for name in names)]
    return "\n\n".join(lines)


def _guide(name, config):
    """A notebook's page and pictures, from its stored outputs."""
    without_html = {"NbConvertBase": {"display_data_priority": ["image/png", "text/plain"]}}
    exporter = MarkdownExporter(config=Config(without_html))
    exporter.register_preprocessor(TagRemovePreprocessor(remove_cell_tags={"setup"}), enabled=True)
    text, resources = exporter.from_filename(ROOT / f"notebooks/{name}.ipynb", {"unique_key": name})
    text += f"\n\n[Download this guide as a notebook.](./{name}.ipynb)"
    yield File.generated(config, f"notebooks/{name}.md", content=text)
    for picture, content in resources["outputs"].items():
        yield File.generated(config, f"notebooks/{picture}", content=content)


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    files.append(File.generated(config, "reference.md", content=_reference()))
    for path in ROOT.glob("notebooks/*.ipynb"):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    for name in GUIDES:
        for file in _guide(name, config):
            files.append(file)
    return files


def on_page_markdown(markdown, **_):
    markdown = markdown.replace("](../notebooks/", "](notebooks/")
    return re.sub(rf"(notebooks/(?:{'|'.join(GUIDES)}))\.ipynb", r"\1.md", markdown)
