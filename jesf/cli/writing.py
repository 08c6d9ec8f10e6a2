"""Writing tables as CSV, TSV, Parquet or JSON records."""

import re
import sys
from collections.abc import Hashable
from pathlib import Path

import numpy as np
import pandas as pd

from jesf.cli.files.sheets import needing
from jesf.storage.atomic import check_writable, replacing

SEPARATORS = {".csv": ",", ".tsv": "\t"}
SPREADSHEET_FORMULA = re.compile(r"(?![-+][\d.,]+([eE][-+]?\d+)?$)\s*[-=+@]|[\t\r]")


def _as_text(cell: object) -> object:
    """Prefix an apostrophe to text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and SPREADSHEET_FORMULA.match(cell) else cell


def plain_name(response: Hashable) -> Hashable:
    """A response's name as one cell: (response, quantile) becomes "response@quantile"."""
    return "@".join(map(str, response)) if isinstance(response, tuple) else response


def with_plain_names(table: pd.DataFrame) -> pd.DataFrame:
    labels = table.filter(["response", "first", "second"])
    return table.assign(**{name: column.map(plain_name) for name, column in labels.items()})


def check_table_path(path: Path) -> None:
    if path.suffix.lower() not in (*SEPARATORS, ".parquet"):
        raise ValueError(f"--out must end in .csv, .tsv or .parquet; got {path.name!r}.")
    check_writable(path)


def write_table(table: pd.DataFrame, path: Path | None) -> None:
    """Write a table in the format of the path's suffix, or as CSV to standard output."""
    if path and path.suffix.lower() == ".parquet":
        with needing("files"), replacing(path) as file:
            table.to_parquet(file, index=False)
        return
    cells = {
        _as_text(name): column if column.dtype.kind in "biuf" else column.map(_as_text)
        for name, column in table.items()
    }
    if path is None:
        pd.DataFrame(cells).to_csv(sys.stdout, index=False, lineterminator="\n")
        return
    with replacing(path) as file:
        pd.DataFrame(cells).to_csv(file, index=False, sep=SEPARATORS[path.suffix.lower()])


def to_records(table: pd.DataFrame) -> list[dict[Hashable, object]]:
    """The rows as dicts for JSON, with None in place of NaN and infinities."""
    finite = table.replace([np.inf, -np.inf], np.nan)
    return list(finite.astype(object).where(finite.notna(), None).to_dict("records"))
