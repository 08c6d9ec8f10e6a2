"""Decoding a file's bytes, and detecting its encoding.

A table holds a few words among many numbers, too few for detectors that count the frequencies of
letters. So a legacy encoding is told by whether it turns those words into possible words.
"""

import codecs
import gzip
import re
import string
import unicodedata
import zlib
from pathlib import Path
from typing import NamedTuple

from jesf.cli.files.spelling import fold
from jesf.messages import warn

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
MIXED = "utf-8 mixed with cp1252"  # as when a second program has added rows
# Where several fit equally well, the earliest is taken.
LEGACY = (
    *("cp1252", MIXED, "mac_roman", "cp1250", "cp1251", "cp932", "cp949", "gbk", "big5"),
    *("cp1254", "cp1257", "cp1253", "cp1255", "cp1256", "cp874"),
    *("cp850", "iso8859_2", "cp852", "cp866", "koi8_r", "euc_jp"),
)
STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
PADDING = re.compile(r'(?<![\0\d])\0++(?=[,;|\t\r\n"])')
FIELD = re.compile(rb'[^,;\t\r\n"]+')
# The signs that tables use. Any other, or one in another place, is most likely a misread letter.
BETWEEN_WORDS = r"\0-@\[-`{-\x7f\xa0’–—·×\u3000-\u3002\u30fb\uff01-\uff20"
PUNCTUATION = "«»‘“”„…¿¡©®™"
UNIT_SIGNS = "°ºª¹²³µ€£¥‰±§½¼¾´•†"
WORD = re.compile(f"[^{BETWEEN_WORDS}]+")
CAMEL_CASE = re.compile(r"(?<=[a-zß-ÿ]{2})(?=[A-ZÀ-Þ][a-zß-ÿ]{2})")
EAST_ASIAN = ("HIRAGANA", "KATAKANA", "KATAKANA-HIRAGANA", "IDEOGRAPHIC", "FULLWIDTH")
JUDGED_FIELDS = 1000
SHOWN_IF_NONE_FITS = 5


class Reading(NamedTuple):
    """The non-ASCII fields as one encoding decodes them, and how plausible they then are."""

    encoding: str
    fields: tuple[str, ...]
    n_wanted: int  # fields that are names which the user typed
    n_garbled: int  # words that no language would have

    @property
    def merit(self) -> tuple[int, int]:
        return self.n_wanted, -self.n_garbled


def _decode(data: bytes, encoding: str) -> str:
    if encoding == MIXED:
        return data.decode("utf-8", "surrogateescape").translate(STRAY_BYTES)
    return data.decode(encoding)


def _is_letter(character: str) -> bool:
    """Whether it is a letter or an accent, other than the florin sign (a letter in Unicode)."""
    return unicodedata.category(character)[0] in "LM" and character != "ƒ"


def _script(letter: str) -> str:
    script = unicodedata.name(letter, "").partition(" ")[0]
    return "CJK" if script in EAST_ASIAN else script


def _is_possible(word: str) -> bool:
    """Whether a word is plausible: letters of one script, with no capital after a small letter."""
    word = word.strip(PUNCTUATION)
    if word.strip(UNIT_SIGNS).isascii():
        return True
    scripts = set(map(_script, word))
    if "CJK" in scripts:  # written without spaces, also after the capitals of a code
        scripts = set(map(_script, word.strip(string.ascii_uppercase)))
    if len(scripts) > 1 or not all(map(_is_letter, word)):
        return False
    if scripts == {"LATIN"} and len(word) > 3 and not any(map(str.isascii, word)):
        return False  # an accent on every letter
    return word.isupper() or word[1:] == word[1:].lower()


def _readings(data: bytes, wanted: set[str]) -> list[Reading]:
    """The distinct readings of the data under the legacy encodings, most plausible first."""
    lines = (line for line in data.splitlines() if not line.isascii())
    distinct = dict.fromkeys(field for line in lines for field in FIELD.findall(line))
    non_ascii = b"\n".join(field for field in distinct if not field.isascii())
    by_fields: dict[tuple[str, ...], Reading] = {}
    for encoding in LEGACY:
        try:
            fields = tuple(_decode(non_ascii, encoding).split("\n")[:JUDGED_FIELDS])
        except UnicodeDecodeError:
            continue
        n_wanted = len(wanted.intersection(map(fold, fields)))
        words = WORD.findall(CAMEL_CASE.sub(" ", " ".join(fields)))
        n_garbled = sum(not _is_possible(word) for word in words)
        by_fields.setdefault(fields, Reading(encoding, fields, n_wanted, n_garbled))
    return sorted(by_fields.values(), key=lambda reading: reading.merit, reverse=True)


def _show(readings: list[Reading]) -> str:
    """List the encodings, each with its version of the field on which they differ most."""
    versions = zip(*(reading.fields for reading in readings), strict=True)
    most_varied = max(versions, key=lambda fields: len(set(fields)))
    pairs = zip(readings, most_varied, strict=True)
    return ", ".join(f"{reading.encoding} ({field.strip()[:30]!r})" for reading, field in pairs)


def _legacy_encoding(path: Path, data: bytes, wanted: set[str]) -> str:
    """The likeliest legacy encoding, with a warning unless it alone makes sense of every word."""
    readings = _readings(data, wanted)
    best = readings[0]
    likely = [reading for reading in readings if reading.merit == best.merit]
    if best.n_garbled:
        likely = readings[:SHOWN_IF_NONE_FITS]
    if len(likely) > 1:
        warn(
            f"{path} is not UTF-8 and was read as {best.encoding}. If that is wrong, pass "
            f"--encoding. The likely ones are {_show(likely)}."
        )
    return best.encoding


def _unicode_encoding(data: bytes) -> str | None:
    """Detect UTF-16 or UTF-32 by a byte order mark, or UTF-16 by the zero bytes of digits."""
    for mark, encoding in MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:400]
    if head.count(0) <= len(head) / 3:
        return None
    return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"


def _read_bytes(path: Path) -> bytes:
    data = path.read_bytes()
    try:
        return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is a truncated or damaged gzip file: {error}") from None


def _without_padding(text: str, path: Path) -> str:
    """Strip the zero bytes that pad fixed-width fields. Any others mean a binary file: raise."""
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        text = PADDING.sub("", text)
    if "\0" in text:
        raise ValueError(
            f"{path} is not text. Name it .parquet, .xlsx or .gpkg if it is one, or else save it "
            "as CSV or .xlsx."
        )
    return text


def read_text(path: Path, encoding: str | None, wanted: set[str]) -> str:
    """Read and decode a file. The folded column names in `wanted` help to pick the encoding."""
    data = _read_bytes(path)
    encoding = encoding or _unicode_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding!r} is not a known encoding.") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"{path} is not {encoding}: {error}") from None
        _without_padding(data.decode("latin-1"), path)  # no encoding is sought for a binary file
        data = data.removeprefix(codecs.BOM_UTF8)
        text = _decode(data, _legacy_encoding(path, data, wanted))
    return _without_padding(text.replace("\ufeff", ""), path)
