"""Text that reads the same, but that a keyboard, a web page or a Mac has spelt differently."""

import re
import unicodedata
from collections.abc import Collection

import pandas as pd

# Soft hyphens, zero-width spaces and marks of direction. Between the letters of other scripts, the
# two joiners (200c and 200d) are part of the spelling.
INVISIBLE = re.compile(
    r"[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]"
    r"|(?<![^\0-\u024f])[\u200c\u200d]|[\u200c\u200d](?![^\0-\u024f])"
)
TYPOGRAPHIC_SPACE = re.compile(r"[\u00a0\u2000-\u200a\u202f\u205f]")
FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
# What a word processor makes of hyphens and quotation marks.
AUTOCORRECTED = str.maketrans("‐‑‒–—−‘’“”", "------''\"\"")


def tidy(text: str) -> str:
    """The text as it looks: no padding, nothing invisible, plain spaces and composed accents."""
    if not text.isascii():
        text = TYPOGRAPHIC_SPACE.sub(" ", INVISIBLE.sub("", text))
        text = unicodedata.normalize("NFC", text)
    return text.strip()


def fold(name: object) -> str:
    """Normalise a column's name for matching, in case, spacing, dashes and quotation marks."""
    plain = unicodedata.normalize("NFKC", tidy(str(name))).translate(AUTOCORRECTED)
    return re.sub(r"[\s_-]+", " ", plain.casefold()).strip()


def _spelling_key(label: str) -> str:
    """A key that is equal for two spellings of a label. Case counts, as in genotypes Aa and aa."""
    plain = tidy(label).translate(FULL_WIDTH).translate(AUTOCORRECTED)
    return " ".join(plain.split()).removesuffix(" 00:00:00")


def unify(column: pd.Series, known: Collection[str] = ()) -> pd.Series:
    """Each label in one spelling: the `known` one, or else the column's commonest."""
    labels = column.value_counts().index
    spellings: dict[str, str] = {}
    for spelling in (*known, *map(tidy, labels)):
        spellings.setdefault(_spelling_key(spelling), spelling)
    chosen = {label: spellings[_spelling_key(label)] for label in labels}
    chosen |= {label: label for label in known}
    return column.map(chosen).astype(object)
