"""Writing and reading the record of a whole file."""

import os
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jesf._version import __version__
from jesf.storage import version1
from jesf.storage.archive import read_archive, write_archive
from jesf.storage.atomic import replacing
from jesf.storage.fields import Fields, Record
from jesf.storage.values import Decoder, FunctionNeeded, Functions, encode

VERSION = 3
NONSENSE = (AttributeError, LookupError, TypeError, ValueError, ArithmeticError, RuntimeError)
Path = str | os.PathLike[str]
Built = TypeVar("Built")


def write_file(path: Path, content: Record) -> None:
    arrays: list[np.ndarray] = []
    document = {"version": VERSION, "written_by": __version__, "content": encode(content, arrays)}
    with replacing(path) as file:
        write_archive(file, document, arrays)


def read_file(path: Path, functions: Functions, build: Callable[[Fields], Built]) -> Built:
    """Read a file, and pass its content in the current format to `build`.

    An error of a type in `NONSENSE`, also from `build`, is reported as damage to the file.
    """
    with open(path, "rb") as file:
        try:
            archive = read_archive(file)
            document = Fields(archive.document)
            version = document.count("version", least=1)
            content = document.value("content")
            if version == 1:
                return build(Fields(version1.read(content, archive.take, functions)))
            if version <= VERSION:  # version 3 only adds fields to version 2
                return build(Fields(Decoder(archive.take, functions).decode(content)))
        except FunctionNeeded:
            raise
        except NONSENSE as error:
            raise ValueError(
                f"{path} is truncated, damaged or not a file that jesf saved: {error}"
            ) from error
    raise ValueError(
        f"{path} has format version {version}, from a newer jesf; this one reads up to version "
        f"{VERSION}. Upgrade jesf."
    )
