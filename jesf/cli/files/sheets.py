"""Reading any supported file as one table."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jesf.cli.files.columns import FIRST_INEXACT, Sheet, TypedSheet
from jesf.cli.files.decoding import read_text
from jesf.cli.files.layout import choose_sheet, tabulate
from jesf.cli.files.numbers import decimal_marks
from jesf.cli.files.spelling import fold, tidy
from jesf.cli.files.text import split_lines
from jesf.cli.files.workbooks import Kind, Worksheet, read_workbook

SAMPLE_CELLS = 200  # the rows, and the columns, that are searched for the decimal mark
GEOGRAPHIC = (".gpkg", ".geojson", ".json", ".shp", ".zip")


class Dialect(NamedTuple):
    """The user's options for reading a file. None is left to be detected."""

    encoding: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    sheet: str | None = None


@contextmanager
def needing(extra: str) -> Iterator[None]:
    """Turn an ImportError in the block into one that names the extra to install."""
    try:
        yield
    except ImportError as error:
        raise ImportError(f"This needs jesf's extra [{extra}]: {error}") from None


def _decimal_mark(text: pd.DataFrame, otherwise: str | None) -> str | None:
    marks = decimal_marks(text.iloc[:SAMPLE_CELLS, :SAMPLE_CELLS].to_numpy().ravel())
    return marks.pop() if len(marks) == 1 else otherwise


def _read_delimited(path: Path, wanted: set[str], dialect: Dialect) -> Sheet:
    lines, separator = split_lines(read_text(path, dialect.encoding, wanted), wanted)
    table = tabulate(lines, wanted, aligned=False)
    decimal = dialect.decimal or _decimal_mark(table, None if separator == ";" else ".")
    return Sheet(table, decimal, dialect.missing)


def _read_workbook(path: Path, wanted: set[str], dialect: Dialect) -> Sheet:
    with needing("files"):
        table, kinds = read_workbook(path, wanted, dialect.sheet)
    typed_as_text = table.where(kinds.to_numpy() == Kind.TEXT, "")
    decimal = dialect.decimal or _decimal_mark(typed_as_text, ".")
    return Worksheet(table, decimal, dialect.missing, kinds)


def _read_parquet(path: Path) -> pd.DataFrame:
    with needing("files"):
        import pyarrow.parquet
    if path.is_file() and b"geo" in (pyarrow.parquet.read_schema(path).metadata or {}):
        with needing("geo"):
            import geopandas
        table = geopandas.read_parquet(path)
    else:
        table = pd.read_parquet(path)
    # pandas makes floats of integers that stand beside a null, and large identifiers then merge.
    floats = table.select_dtypes("float64")
    if large := [name for name in floats if floats[name].abs().max() >= FIRST_INEXACT]:
        exact = pd.read_parquet(path, columns=large, dtype_backend="numpy_nullable")
        for name, column in exact.select_dtypes("integer").items():
            table[name] = column.array
    is_new = [name is not None and name not in table.columns for name in table.index.names]
    return table.reset_index(drop=not any(is_new))


def _read_geographic(path: Path, name: str | None) -> pd.DataFrame:
    with needing("geo"):
        import geopandas
    layers = geopandas.list_layers(path)
    spatial = layers.dropna()["name"].tolist()
    layer = choose_sheet(name, layers["name"].tolist(), spatial, "layer")
    return geopandas.read_file(path, layer=layer)


def _spelt_as(wanted: Sequence[Hashable], columns: Sequence[Hashable]) -> list[Hashable]:
    """The columns, with those that differ from a wanted name only in case or spacing renamed."""
    names: list[Hashable] = [tidy(str(column)) for column in columns]
    folded = list(map(fold, columns))
    for name in wanted:
        if name not in names and folded.count(fold(name)) == 1:
            place = folded.index(fold(name))
            names[place] = names[place] if names[place] in wanted else name
    return names


def read_sheet(file: str, wanted: Sequence[Hashable], dialect: Dialect) -> Sheet:
    """Read a file's table. Likely column names in `wanted` help find its header and separator."""
    path = Path(file)
    folded = set(map(fold, wanted))
    suffix = path.suffix.lower()
    if not path.exists():
        raise FileNotFoundError(f"There is no file {file}.")
    sheet: Sheet
    if suffix in (".parquet", ".pq"):
        sheet = TypedSheet(_read_parquet(path), dialect.decimal, dialect.missing)
    elif suffix in GEOGRAPHIC:
        sheet = TypedSheet(_read_geographic(path, dialect.sheet), dialect.decimal, dialect.missing)
    elif suffix in (".xlsx", ".xlsm"):
        sheet = _read_workbook(path, folded, dialect)
    else:
        sheet = _read_delimited(path, folded, dialect)
    sheet.table.columns = _spelt_as(wanted, list(sheet.table.columns))
    return sheet
