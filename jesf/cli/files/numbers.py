"""Columns of text that hold numbers."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jesf.cli.files.spelling import FULL_WIDTH, tidy

SPREADSHEET_ERRORS = {"#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#NULL!", "#REF!", "#NAME?"}
SPREADSHEET_ERRORS |= {"#SPILL!", "#CALC!", "#ERROR!"}
MISSING = {"", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "\\N", "<NA>", *SPREADSHEET_ERRORS}
# These mean missing only in a column of numbers. Among labels they could be real.
MISSING_NUMBERS = {"na", "n/a", "n.a.", "nan", "null", "none", "nil", "missing", ".", "?"}
MISSING_NUMBERS |= {"-", "--", "–", "—", "..", "#na", *map(str.lower, MISSING)}
TRUTHS = {"true": 1.0, "false": 0.0}
DECORATION = re.compile(r"^'|^=\"|\"$|\s*[$€£¥￥]\s*")
EXPONENT = r"([eE][-+]?\d+)?"
WRITTEN_WITH = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{other}\s'’]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+){EXPONENT}"
    )
    for mark, other in (".,", ",.")
}
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")


def _bare(cell: str) -> str:
    return DECORATION.sub("", tidy(cell).translate(FULL_WIDTH)).replace("−", "-")


def is_numeral(cell: str) -> bool:
    return any(form.fullmatch(_bare(cell)) for form in WRITTEN_WITH.values())


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks for which there is a cell that can be read with no other."""
    fitting = ([m for m, form in WRITTEN_WITH.items() if form.fullmatch(_bare(c))] for c in cells)
    return {marks[0] for marks in fitting if len(marks) == 1}


def _as_written(cells: np.ndarray, decimal: str | None) -> np.ndarray | None:
    """Convert cells that are all plain floats, as a fast path. None if any needs more care."""
    try:
        values = cells.astype(np.float64)
    except ValueError:
        return None
    doubtful = decimal != "." and any(map(GROUPED.fullmatch, cells))
    return None if doubtful or "_" in "".join(cells) else values


def _refusal(column: pd.Series, cell: str, problem: str) -> ValueError:
    line = column.index[(column == cell).to_numpy()][0]
    return ValueError(f"Line {line}: {cell!r} in column {column.name!r} {problem}.")


def to_numbers(
    column: pd.Series, decimal: str | None, *, labels: bool = False, n_stored: int = 0
) -> pd.Series | None:
    """The numbers in a column of text whose index holds the lines, or None if it holds words.

    Args:
        decimal: The file's mark, for a column that does not show its own.
        labels: Whether a word may stand among numerals. Otherwise a few words are an error.
        n_stored: How many more cells of the column the file stores as numbers.
    """
    present = column.dropna()
    if (values := _as_written(present.to_numpy(object), decimal)) is not None:
        return pd.Series(values, present.index).reindex(column.index)
    cells = [cell for cell in present.unique() if cell.lower() not in MISSING_NUMBERS]
    if all(cell.lower() in TRUTHS for cell in cells):
        return column.map({cell: TRUTHS[cell.lower()] for cell in cells}).astype(np.float64)

    marks = decimal_marks(cells)
    mark = marks.pop() if len(marks) == 1 else decimal
    numerals = [cell for cell in cells if WRITTEN_WITH[mark or "."].fullmatch(_bare(cell))]
    if len(numerals) < len(cells):
        n_numbers = present.isin(numerals).sum() + n_stored
        if labels or n_numbers < (len(present) + n_stored) / 2:
            return None
        odd = next(iter(pd.Index(cells).difference(numerals, sort=False)))
        problem = "is not a number like the rest. Correct it, or list it after --na"
        raise _refusal(column, odd, problem)
    for cell in numerals if mark is None else ():
        if "." in _bare(cell) or "," in _bare(cell):
            problem = "could have decimals or thousands. Pass --decimal . or --decimal ,"
            raise _refusal(column, cell, problem)
    noise = re.compile(r"[\s'’.]" if mark == "," else r"[\s'’,]")
    read = {cell: float(noise.sub("", _bare(cell)).replace(",", ".")) for cell in numerals}
    return column.map(read).astype(np.float64)
