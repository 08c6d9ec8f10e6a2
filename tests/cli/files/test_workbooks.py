import datetime
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from jesf import JesfWarning

BOOK = "book.xlsx"


def save(*rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for area in merged:
        book.active.merge_cells(area)
    book.save(BOOK)
    return BOOK


def save_column(cells):
    return save(["y", "x"], *enumerate(cells))


def rewrite(old, new):
    """Put into the XML what other programs write and openpyxl does not."""
    with zipfile.ZipFile(BOOK) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    parts = {
        name: part.replace("<v></v>", "<v/>").replace(" />", "/>") for name, part in parts.items()
    }
    assert any(old in part for part in parts.values())
    with zipfile.ZipFile(BOOK, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part.replace(old, new))


def test_error_cells_are_missing_and_named(read):
    rows = [[1, "#DIV/0!", "a", "#REF!"], [2, 5, "b", 1], [3, "#N/A", "#NAME?", 1]]
    save(["Survey"], [], [None, "y", "x", "site", "unused"], *([None, *row] for row in rows))
    with pytest.warns(JesfWarning) as caught:
        table = read(BOOK, "y ~ x + site")
    assert [str(warning.message) for warning in caught] == [
        "Column 'x' has 2 error cells, taken as missing: 'C4', 'C6' (#DIV/0!, #N/A).",
        "Column 'site' has 1 error cell, taken as missing: 'D6' (#NAME?).",
    ]
    assert_array_equal(table["x"], [np.nan, 5, np.nan])
    assert list(table["site"].isna()) == [False, False, True]


def test_formulas_without_a_value(read):
    save_column([4, "=1+1", 5])
    with pytest.raises(ValueError, match=r"'x' has formulas that were never computed, in 'B3'\."):
        read(BOOK, "y ~ x")
    assert list(read(BOOK, "y ~ 1")["y"]) == [0, 1, 2]


def test_formulas_with_a_placeholder_for_a_value(read):
    save_column([4, "=1-1", 5])
    rewrite("<v/>", "<v>0</v>")
    with pytest.raises(ValueError, match="never computed, in 'B3'"):
        read(BOOK, "y ~ x")
    rewrite(' fullCalcOnLoad="1"', "")
    assert list(read(BOOK, "y ~ x")["x"]) == [4, 0, 5]


def test_formulas_with_values(read):
    save_column(["=1+1", '=""', 5])
    rewrite("1+1</f><v/>", "1+1</f><v>2</v>")
    rewrite('<c r="B3">', '<c r="B3" t="str">')
    assert_array_equal(read(BOOK, "y ~ x")["x"], [2, np.nan, 5])


def test_an_empty_workbook_or_sheet(read):
    with pytest.raises(ValueError, match=r"workbook book\.xlsx is empty"):
        read(save(), "y ~ x")
    book = openpyxl.load_workbook(save_column([4, 5]))
    book.create_sheet("Blank", 0)
    book.save(BOOK)
    assert list(read(BOOK, "y ~ x")["x"]) == [4, 5]
    with pytest.raises(ValueError, match="sheet 'Blank' is empty"):
        read(BOOK, "y ~ x", "--sheet", "Blank")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty, damaged or not an .xlsx"),
        (b"y,x\n1,2\n", "empty, damaged or not an .xlsx"),
        (b"PK\x05\x06" + bytes(18), "empty, damaged or not an .xlsx"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "old format or a password"),
    ],
)
def test_files_that_are_no_workbook(read, content, message):
    Path(BOOK).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read(BOOK, "y ~ x")


def test_dates_are_iso_text(read):
    save_column([datetime.date(2020, 2, 29), datetime.datetime(2020, 3, 1, 8, 30), "2020-03-02"])
    assert list(read(BOOK, "y ~ x")["x"]) == ["2020-02-29", "2020-03-01 08:30:00", "2020-03-02"]


@pytest.mark.parametrize("flags", [(), ("--decimal", ",")])
def test_a_decimal_comma_concerns_only_text(read, flags):
    assert list(read(save_column([1.234, "2,5", "1.000"]), "y ~ x", *flags)["x"]) == [
        1.234,
        2.5,
        1000,
    ]


def test_a_word_among_numbers(read):
    with pytest.raises(ValueError, match="Line 4: 'dry' in column 'x'"):
        read(save_column([1.5, 2.5, "dry"]), "y ~ x")


@pytest.mark.parametrize("codes", [["01", "02"], ["1.1", "1.10"], ["01", 1.1, "1.10"]], ids=str)
def test_codes_typed_as_text_are_a_factor(read, codes):
    column = read(save_column(codes * 2), "y ~ x")["x"]
    assert list(column.cat.categories) == list(map(str, codes))


def test_numbers_typed_as_text_are_numbers(read):
    assert list(read(save_column(["1", "2", 2, "1"]), "y ~ x")["x"]) == [1, 2, 2, 1]


def test_a_cell_merged_over_rows_holds_for_each(read):
    rows = ["y", "site"], [1, "a"], [2], [3, "b"], [4], [5], [6]
    table = read(save(*rows, merged=["B2:B3", "B4:B6"]), "y ~ site")
    assert list(table["site"].fillna("none")) == ["a", "a", "b", "b", "b", "none"]
