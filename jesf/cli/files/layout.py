"""Finding the table among titles, units, notes and totals."""

from collections import Counter

import pandas as pd

from jesf.cli.files.numbers import MISSING_NUMBERS, SPREADSHEET_ERRORS, is_numeral
from jesf.cli.files.spelling import fold
from jesf.messages import listed, warn

HEAD_ROWS = 60
TOTALS = ("total", "totals", "grand total", "sum", "subtotal", "average", "mean")
Line = tuple[int, list[str]]  # its number in the file, and its cells


def find_header(head: list[Line], wanted: set[str]) -> tuple[int, int]:
    """The header's position in `head`, and how many of the wanted names it has.

    It is the line with most of them, or else the first line of full width.
    """
    n_wanted = [len(wanted.intersection(map(fold, cells))) for _, cells in head]
    widths = [sum(map(bool, cells)) for _, cells in head]
    usual = Counter(widths).most_common(1)[0][0] if head else 0
    ranks = [(count, width >= usual) for count, width in zip(n_wanted, widths, strict=True)]
    return (ranks.index(max(ranks)), max(n_wanted)) if head else (0, 0)


def _is_comment(cells: list[str], width: int) -> bool:
    """Whether it starts with a '#' that is neither an error nor a label such as #12."""
    first = next(filter(None, cells))
    if not first.startswith("#") or first in SPREADSHEET_ERRORS:
        return False
    return len(cells) != width or first[1:2] in ("", " ", "#")


def _without_notes(header: list[str], body: list[Line]) -> list[Line]:
    """Drop repeats of the header, and the notes and totals below the table."""
    body = [line for line in body if line[1] != header]
    notes = []
    while body and len(header) > 2:
        _, cells = body[-1]
        first, *rest = filter(None, cells)
        is_note = not rest and any(map(str.isalpha, first))
        if not (is_note or _is_comment(cells, len(header)) or fold(first).rstrip(":") in TOTALS):
            break
        notes.append((body.pop()[0], first))
    if notes:
        lines, texts = zip(*reversed(notes), strict=True)
        warn(f"Left out the notes or totals on lines {listed(lines)}: {listed(texts, 2)}.")
    return body


def _without_units(body: list[Line]) -> list[Line]:
    """Drop a first row of units: it has no number, and has words above columns of numbers."""
    if len(body) < 3 or any(map(is_numeral, body[0][1])):
        return body
    columns = zip(*(cells for _, cells in body[:HEAD_ROWS]), strict=False)
    units = [
        top
        for top, *below in columns
        if top.lower() not in MISSING_NUMBERS and sum(map(is_numeral, below)) > len(below) / 2
    ]
    if len(units) < 2:
        return body
    warn(f"Left out line {body[0][0]}, which holds units or more names: {listed(units, 3)}.")
    return body[1:]


def tabulate(lines: list[Line], wanted: set[str], *, aligned: bool) -> pd.DataFrame:
    """The table of text below the header, indexed by line number.

    `aligned` cells, as a workbook's, cannot slip a column, so those beyond the header are ignored.
    """
    start, _ = find_header(lines[:HEAD_ROWS], wanted)
    header = lines[start][1] if lines else []
    body = _without_units(_without_notes(header, lines[start + 1 :]))
    if not body:
        raise ValueError("The file has no rows of data below a header.")
    while not header[-1]:
        header = header[:-1]
    longer = all(len(cells) == len(header) + 1 and cells[-1] for _, cells in body)
    if longer and all(cells[0] == str(row) for row, (_, cells) in enumerate(body, 1)):
        header = ["", *header]  # R writes no name above its row numbers
    for number, cells in body:
        if len(cells) < len(header) or (any(cells[len(header) :]) and not aligned):
            raise ValueError(
                f"Line {number} has {len(cells)} fields, but the header has {len(header)}. Is it "
                "cut short, or is a separator or a quotation mark out of place?"
            )
    names = [name or f"column_{place + 1}" for place, name in enumerate(header)]
    rows = [cells[: len(names)] for _, cells in body]
    return pd.DataFrame(rows, [number for number, _ in body], names, dtype=object)


def choose_sheet(name: str | None, names: list[str], likely: list[str], noun: str) -> str:
    """The sheet or layer that the user named, or else the only likely one."""
    if name not in names and (name is not None or len(likely) != 1):
        raise ValueError(f"Name one {noun} with --sheet: the file has {listed(names)}.")
    return name or likely[0]
