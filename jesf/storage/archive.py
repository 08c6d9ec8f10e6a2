"""The container of a saved file: a ZIP archive of one JSON document and NumPy arrays.

Reading trusts nothing that a file declares. Sizes are checked against the file's real size
before anything is unpacked, and a member's checksum is verified before any of it is parsed.
"""

import io
import json
import math
import re
import sys
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import BinaryIO

import numpy as np

DOCUMENT = "jesf.json"
ARRAY_NAME = re.compile(r"[0-9]+\.npy")

# jesf does not compress, so these three limits matter only for a file that was zipped again.
MAX_RATIO = 20  # of the unpacked size to the file's
FREE_BYTES = 16_000_000  # which any file may unpack to
FREE_DOCUMENT_BYTES = 1_000_000  # less, since parsed JSON takes up to 50 times its text

MAX_DEPTH = 100  # of the document's brackets
MAX_HEADER_BYTES = 1024  # of an array
PLAIN_KINDS = "biufcmMSU"  # of dtype: neither objects, which need pickle, nor records
CHUNK_BYTES = 2**20
# zipfile cannot be told where to stop unpacking the others, bzip2 and LZMA.
METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, OverflowError, RuntimeError)
REPACK = "If it was zipped again, zip it without compression."


@dataclass(frozen=True)
class Archive:
    """The verified contents of a file."""

    document: object
    _arrays: dict[str, np.ndarray]

    def take(self, number: int) -> np.ndarray:
        """Hand over an array, once, so that a small file cannot ask for many copies of it."""
        try:
            return self._arrays.pop(_array_name(number))
        except KeyError:
            raise ValueError(f"array {number!r} is missing, or is used twice.") from None


def write_archive(file: BinaryIO, document: object, arrays: Sequence[np.ndarray]) -> None:
    text = json.dumps(document)
    if _depth(text) > MAX_DEPTH:
        raise ValueError(f"Cannot save values that are nested over {MAX_DEPTH} levels deep.")
    with zipfile.ZipFile(file, "w") as zipped:
        zipped.writestr(zipfile.ZipInfo(DOCUMENT), text)
        for number, array in enumerate(arrays):
            with zipped.open(zipfile.ZipInfo(_array_name(number)), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(file: BinaryIO) -> Archive:
    """Read a whole file. If it is damaged or beyond the limits, a ValueError says how."""
    file_size = file.seek(0, io.SEEK_END)
    try:
        with zipfile.ZipFile(file) as zipped:
            members = _members(zipped)
            _check_sizes(members, file_size)
            contents = {name: _unpack(zipped, member) for name, member in members.items()}
    except ZIP_ERRORS as error:
        raise ValueError(str(error) or "it ends too soon.") from error
    document = _parse_document(contents.pop(DOCUMENT))
    max_cells = _allowance(file_size)
    arrays = {name: _parse_array(name, content, max_cells) for name, content in contents.items()}
    return Archive(document, arrays)


def _array_name(number: int) -> str:
    return f"{number}.npy"


def _allowance(file_size: int) -> int:
    """The bytes that a file may unpack to."""
    return max(MAX_RATIO * file_size, FREE_BYTES)


def _members(zipped: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """The document and the arrays, without what an archiver may have added."""
    members = {}
    for member in zipped.infolist():
        name = member.filename
        if name in members:
            raise ValueError(f"it holds {name} twice.")
        if name == DOCUMENT or ARRAY_NAME.fullmatch(name):
            members[name] = member
    if DOCUMENT not in members:
        raise ValueError(f"it holds no {DOCUMENT}.")
    return members


def _check_sizes(members: dict[str, zipfile.ZipInfo], file_size: int) -> None:
    if sum(member.compress_size for member in members.values()) > file_size:
        raise ValueError("its members overlap, or run past its end.")
    unpacked = sum(member.file_size for member in members.values())
    if unpacked > _allowance(file_size):
        raise ValueError(
            f"it would unpack to {unpacked:,} bytes, over {MAX_RATIO} times its size. {REPACK}"
        )
    text_size = members[DOCUMENT].file_size
    if text_size > max(file_size, FREE_DOCUMENT_BYTES):
        raise ValueError(
            f"{DOCUMENT} would unpack to {text_size:,} bytes, more than the whole file. {REPACK}"
        )


def _unpack(zipped: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytearray:
    """A member's bytes. It is read to its end, which is where zipfile verifies the checksum."""
    if member.compress_type not in METHODS:
        raise ValueError(f"{member.filename} is compressed, and not by deflate. {REPACK}")
    content = bytearray()
    with zipped.open(member) as stream:
        # One plain read would inflate all there is, and only then cut it to the declared size.
        while chunk := stream.read(CHUNK_BYTES):
            content += chunk
    return content


def _depth(text: str) -> int:
    """How deep the brackets of a JSON text nest, found without recursion."""
    unescaped = re.sub(r"\\.", "", text)
    brackets = re.sub(r'"[^"]*"|[^][{}]', "", unescaped)
    return max(accumulate(1 if bracket in "[{" else -1 for bracket in brackets), default=0)


def _parse_document(content: bytearray) -> object:
    text = content.decode("utf-8-sig")
    if _depth(text) > MAX_DEPTH:
        raise ValueError(f"{DOCUMENT} is nested over {MAX_DEPTH} levels deep.")
    return json.loads(text)


def _parse_array(name: str, content: bytearray, max_cells: int) -> np.ndarray:
    """Parse a .npy member as a view of its bytes, so that a false header allocates nothing."""
    header = io.BytesIO(content[:MAX_HEADER_BYTES])
    try:
        np.lib.format.read_magic(header)
        shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(header)
    except Exception as error:  # NumPy lets through whatever Python's own parser raises
        raise ValueError(f"{name} has no readable header.") from error
    if dtype.kind not in PLAIN_KINDS:
        raise ValueError(f"{name} holds {dtype}, not numbers, times or text.")
    if any(isinstance(length, bool) or length < 0 for length in shape):
        raise ValueError(f"{name} declares the impossible shape {shape}.")
    start = header.tell()
    # An empty array takes no bytes however long its other axes, but what is made from it would.
    cells = math.prod(max(length, 1) for length in shape)
    if math.prod(shape) * dtype.itemsize != len(content) - start or cells > max_cells:
        raise ValueError(f"{name} does not hold the {dtype} of shape {shape} that it declares.")
    values = np.frombuffer(content, dtype, offset=start)
    if dtype.kind == "U" and (values.view(f"{dtype.byteorder}u4") > sys.maxunicode).any():
        raise ValueError(f"{name} does not hold the text that it declares.")
    return values.reshape(shape, order="F" if is_fortran else "C")
