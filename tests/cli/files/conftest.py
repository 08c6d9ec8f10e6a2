import pytest

from jesf.cli.options import make_parser
from jesf.cli.reading import read_for_fit


@pytest.fixture
def read(tmp_path, monkeypatch):
    """The table that `jesf fit` would hand to the model. Text or bytes are first saved as CSV."""
    monkeypatch.chdir(tmp_path)

    def read(source, formula, *flags):
        if isinstance(source, bytes) or "\n" in source:
            content = source if isinstance(source, bytes) else source.encode()
            source = "table.csv"
            (tmp_path / source).write_bytes(content)
        options = make_parser().parse_args(["fit", source, formula, *flags])
        return read_for_fit(options, options.groups or [], options.time)[0]

    return read
