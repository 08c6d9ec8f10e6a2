"""Excel workbooks, in which each cell has a type of its own."""

import datetime
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jesf.cli.files.columns import Sheet, Use, as_factor, has_few_values, has_significant_zeros
from jesf.cli.files.layout import HEAD_ROWS, Line, choose_sheet, find_header, tabulate
from jesf.cli.files.numbers import SPREADSHEET_ERRORS, to_numbers
from jesf.messages import counted, listed, warn

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import ReadOnlyCell

OLD_OR_LOCKED = b"\xd0\xcf\x11\xe0"  # the container of .xls files and of encrypted workbooks
MERGED_RANGE = re.compile(rb'<(?:\w+:)?mergeCell\s+ref="([A-Z]+\d+:[A-Z]+\d+)"')
FORMULA_TAG = re.compile(rb"<(?:\w+:)?f[\s>/]")
COMPUTE_ON_OPENING = re.compile(rb'fullCalcOnLoad="(1|true)"')


class Kind(Enum):
    TEXT = auto()
    NUMBER = auto()
    ERROR = auto()
    EMPTY = auto()
    UNCOMPUTED = auto()  # a formula that no spreadsheet program has yet given a value


class Cell(NamedTuple):
    text: str
    kind: Kind


EMPTY = Cell("", Kind.EMPTY)
Grid = list[list[Cell]]


@dataclass(frozen=True)
class Worksheet(Sheet):
    kinds: pd.DataFrame  # of the table's cells; its columns are the worksheet's letters

    def _kinds(self, column: pd.Series) -> pd.Series:
        return self.kinds.iloc[:, list(self.table.columns).index(column.name)]

    def _addresses(self, column: pd.Series, kind: Kind) -> list[str]:
        kinds = self._kinds(column)
        return [f"{kinds.name}{row}" for row in kinds.index[kinds == kind]]

    def _text(self, column: pd.Series) -> pd.Series:
        if cells := self._addresses(column, Kind.UNCOMPUTED):
            raise ValueError(
                f"Column {column.name!r} has formulas that were never computed, in "
                f"{listed(cells)}. Recalculate the workbook in Excel or LibreOffice, and save it."
            )
        is_error = self._kinds(column) == Kind.ERROR
        if cells := self._addresses(column, Kind.ERROR):
            warn(
                f"Column {column.name!r} has {counted(len(cells), 'error cell')}, taken as "
                f"missing: {listed(cells)} ({', '.join(column[is_error].unique())})."
            )
        return super()._text(column).mask(is_error)

    def _numbers(self, text: pd.Series, *, labels: bool) -> pd.Series | None:
        """Convert a column to numbers. The decimal mark applies only to cells stored as text."""
        is_stored = self._kinds(text) == Kind.NUMBER
        stored = text[is_stored].astype(np.float64)
        typed = to_numbers(text.mask(is_stored), self.decimal, labels=labels, n_stored=len(stored))
        return None if typed is None else typed.fillna(stored)

    def _column(self, column: pd.Series, use: Use) -> pd.Series:
        if use in (Use.TERM, Use.FACTOR) and self._holds_codes(column):
            return as_factor(self._text(column))
        return super()._column(column, use)

    def _holds_codes(self, column: pd.Series) -> bool:
        """Whether numerals are text on purpose, to keep zeros that a number would lose."""
        cells = super()._text(column)
        if not has_few_values(cells):
            return False
        text = cells.where(self._kinds(column) == Kind.TEXT)
        numbers = to_numbers(text, self.decimal, labels=True)
        return numbers is not None and has_significant_zeros(text, numbers)


def _read_cell(cell: "ReadOnlyCell") -> Cell:
    value = cell.value
    if value is None:
        return Cell("", Kind.TEXT) if cell.data_type == "str" else EMPTY  # a formula can give ""
    if cell.data_type == "n":
        return Cell(repr(value).removesuffix(".0"), Kind.NUMBER)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    text = str(value).strip()
    is_error = cell.data_type == "e" or text in SPREADSHEET_ERRORS
    return Cell(text, Kind.ERROR if is_error else Kind.TEXT)


def _rows(worksheet: Any) -> Iterator[tuple["ReadOnlyCell", ...]]:
    worksheet.reset_dimensions()  # which some programs declare wrongly
    yield from worksheet.iter_rows()


def _lines(grid: Grid) -> list[Line]:
    """The rows that are not blank, padded to one width."""
    rows = {number: [cell.text for cell in row] for number, row in enumerate(grid, 1)}
    rows = {number: cells for number, cells in rows.items() if any(cells)}
    width = max(map(len, rows.values()), default=0)
    return [(number, cells + [""] * (width - len(cells))) for number, cells in rows.items()]


@contextmanager
def _opened(path: Path, *, formulas: bool = False) -> Iterator["Workbook"]:
    import openpyxl

    # Given a file and not its path, openpyxl does not judge it by its name.
    with path.open("rb") as file, warnings.catch_warnings():
        if file.read(len(OLD_OR_LOCKED)) == OLD_OR_LOCKED:
            raise ValueError(
                f"{path} has Excel's old format or a password. Save it as .xlsx without one."
            )
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it cannot keep
        try:
            book = openpyxl.load_workbook(file, read_only=True, data_only=not formulas)
            with closing(book):
                yield book
        except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError) as error:
            raise ValueError(
                f"{path} is empty, damaged or not an .xlsx workbook ({error}). Save it again, as "
                ".xlsx or CSV."
            ) from None


def _mark_uncomputed(grid: Grid, path: Path, title: str) -> None:
    """Mark the cells whose formulas were never computed.

    A program that writes formulas leaves their values out, or writes 0 for every one.
    """
    with _opened(path, formulas=True) as book:
        formulas = {
            (cell.row - 1, cell.column - 1)
            for row in _rows(book[title])
            for cell in row
            if cell.data_type == "f"
        }
    with zipfile.ZipFile(path) as archive:
        parts = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
        is_stale = any(map(COMPUTE_ON_OPENING.search, parts))
    are_placeholders = is_stale and all(grid[i][j].text in ("", "0") for i, j in formulas)
    for i, j in formulas:
        if are_placeholders or grid[i][j] == EMPTY:
            grid[i][j] = Cell("", Kind.UNCOMPUTED)


def _fill_merged(grid: Grid, xml: bytes) -> None:
    """Copy a cell that is merged over several rows into each of them that is not blank."""
    from openpyxl.utils import range_boundaries

    for area in MERGED_RANGE.findall(xml):
        left, top, _, bottom = range_boundaries(area.decode())
        if top > len(grid) or left > len(grid[top - 1]):
            continue
        for row in grid[top:bottom]:
            if any(cell.text for cell in row):
                row += [EMPTY] * (left - len(row))
                row[left - 1] = grid[top - 1][left - 1]


def _kinds(grid: Grid, table: pd.DataFrame) -> pd.DataFrame:
    from openpyxl.utils import get_column_letter

    width = table.shape[1]
    rows = ((grid[number - 1] + [EMPTY] * width)[:width] for number in table.index)
    letters = [get_column_letter(place + 1) for place in range(width)]
    return pd.DataFrame([[cell.kind for cell in row] for row in rows], table.index, letters)


def read_workbook(
    path: Path, wanted: set[str], name: str | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The cells' text and kinds, from the named sheet or else the one with most wanted columns."""
    with _opened(path) as book:
        grids = {
            worksheet.title: [list(map(_read_cell, row)) for row in _rows(worksheet)]
            for worksheet in book.worksheets
        }
        heads = {title: _lines(grid)[:HEAD_ROWS] for title, grid in grids.items()}
        scores = {title: find_header(head, wanted)[1] for title, head in heads.items() if head}
        if not scores:
            raise ValueError(f"The workbook {path} is empty: no sheet has a value.")
        likely = [title for title in scores if scores[title] == max(scores.values())]
        title = choose_sheet(name, list(grids), likely, "sheet")
        if title not in scores:
            raise ValueError(f"The sheet {title!r} is empty. There are values in {listed(scores)}.")
        with book[title]._get_source() as source:  # openpyxl's streaming omits merged ranges
            xml = source.read()
    grid = grids[title]
    if FORMULA_TAG.search(xml):
        _mark_uncomputed(grid, path, title)
    _fill_merged(grid, xml)
    table = tabulate(_lines(grid), wanted, aligned=True)
    return table, _kinds(grid, table)
