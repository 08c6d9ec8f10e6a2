"""From bytes to rows of cells."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from jesf.inputs.messages import warn

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
SEPARATORS = ",;\t| "
HEAD_ROWS = 60
Line = tuple[int, list[str]]  # its number in the file, and its cells


def fold(name: object) -> str:
    """A name without what typing it again might change."""
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", str(name)).casefold()).strip()


def read_text(path: Path, encoding: str | None) -> str:
    data = path.read_bytes()
    try:
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is a truncated or damaged gzip file: {error}") from None
    encoding = encoding or next((name for m, name in MARKS.items() if data.startswith(m)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) / 3:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding!r} is not a known encoding.") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"{path} is not {encoding}: {error}") from None
        text = data.decode("cp1252", errors="replace")
        if "\0" not in text:
            warn(
                f"{path} is not UTF-8 and was read as cp1252. If names look wrong, pass --encoding."
            )
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(f"{path} is not text. Name it .parquet, .xlsx or .gpkg if it is one.")
    return text


def _lines(text: str, separator: str, strict: bool = False) -> Iterator[Line]:
    """Those that are not blank."""
    source = io.StringIO(text, newline=None)
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if (
                strict
                and reader.line_num > number + 1
                and max(c.count(separator) for c in cells) > 2 * len(cells)
            ):
                raise csv.Error("a quotation mark is never closed")
            if any(cells):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise ValueError(f"Cannot read line {number}: {error}.") from None


def find_header(head: list[Line], wanted: set[str]) -> tuple[int, int]:
    """The line with most of the wanted names, or else the first full one; and how many it has."""
    found = [len(wanted.intersection(map(fold, cells))) for _, cells in head]
    widths = [sum(map(bool, cells)) for _, cells in head]
    usual = Counter(widths).most_common(1)[0][0] if head else 0
    ranks = [(count, width >= usual) for count, width in zip(found, widths, strict=True)]
    return (ranks.index(max(ranks)), max(found)) if head else (0, 0)


def split_lines(text: str, wanted: set[str]) -> tuple[list[Line], str]:
    """The lines, and the separator under which the header shows most."""

    def merit(separator: str) -> tuple[int, int]:
        head = list(islice(_lines(text[: 2**22], separator), HEAD_ROWS))
        header, found = find_header(head, wanted)
        width = len(head[header][1]) if head else 0
        return found * (width > 1), width * (separator != " ")

    declared = re.match(r'"?sep=(.)"?[\r\n]', text)
    separator = declared[1] if declared else max(SEPARATORS, key=merit)
    return list(_lines(text, separator, strict=True))[bool(declared) :], separator
