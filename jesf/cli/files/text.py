"""From delimited text to rows of cells."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice

from jesf.cli.files.layout import HEAD_ROWS, Line, find_header

SEPARATORS = ",;\t| "
HEAD_CHARACTERS = 2**22
LONGEST_FIELD = 2**31 - 1  # csv keeps its limit in a C long, which has 32 bits on Windows


@contextmanager
def _long_fields() -> Iterator[None]:
    """Lift csv's process-wide limit on a field's length, which a polygon's text can exceed."""
    limit = csv.field_size_limit(LONGEST_FIELD)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell runs on over lines that have as many fields as the row itself."""
    for cell in cells:
        inner = cell.split("\n")[1:]
        n_rows = sum(line.count(separator) >= len(cells) - 1 for line in inner)
        is_bracketed = cell.endswith((")", "]", "}")) and cell.count("(") == cell.count(")")
        if n_rows > 1 and cell.count(separator) > 2 * len(cells) and not is_bracketed:
            return True
    return False


def _lines(text: str, separator: str, strict: bool = False) -> Iterator[Line]:
    """Parse the lines that are not blank. A malformed one raises if `strict`, or else ends them."""
    source = io.StringIO(text, newline=None)
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if strict and reader.line_num > number + 1 and _swallows_rows(cells, separator):
                raise csv.Error("a quotation mark is never closed")
            if any(cells):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise ValueError(f"Cannot read line {number}: {error}.") from None


def split_lines(text: str, wanted: set[str]) -> tuple[list[Line], str]:
    """Split the text into lines of cells, and say which separator was used.

    Unless the file declares one, it is that which gives the header the most wanted names.
    """

    def merit(separator: str) -> tuple[int, int]:
        head = list(islice(_lines(text[:HEAD_CHARACTERS], separator), HEAD_ROWS))
        header, n_wanted = find_header(head, wanted)
        width = len(head[header][1]) if head else 0
        return n_wanted * (width > 1), width * (separator != " ")

    declared = re.match(r'"?sep=(.)"?[\r\n]', text)
    with _long_fields():
        separator = declared[1] if declared else max(SEPARATORS, key=merit)
        lines = list(_lines(text, separator, strict=True))
    return lines[bool(declared) :], separator
