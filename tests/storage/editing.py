"""Edits of saved files under valid checksums. `python -m tests.storage.editing` tries them all."""

import copy
import io
import sys
import tempfile
import traceback
import warnings
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jesf
from jesf.errors import KINDS as ERRORS
from jesf.families import FAMILIES
from jesf.families.transforms import TRANSFORMS
from jesf.messages import PACKAGE
from jesf.spec import MODELS
from jesf.storage.archive import read_archive, write_archive
from jesf.terms import KINDS as TERMS
from tests.release.observing import DATA, NEW_ROWS, UV
from tests.release.saved import FUNCTIONS, table

FILES = [
    *sorted(DATA.glob("version-[12]/plots/*.jesf")),
    *sorted(DATA.glob("version-3/[!p]*/*.jesf")),  # what is new in it
]
REMOVED = object()
NAMES = {
    "family": FAMILIES,
    "model": MODELS,
    "transform": TRANSFORMS,
    "option": TERMS,
    "kind": ERRORS,
    "method": ["ml", "reml", "exact", "nystrom", "graph"],
    "select": ["all", "lasso"],
    "precision": ["float32"],
    "absorbed": range(4),
}
LONGEST_LIST = 3  # of which every item is edited


class Edit(NamedTuple):
    place: tuple[str | int, ...]  # the keys that lead to a value
    name: str
    value: object

    def __str__(self):
        return f"{'.'.join(map(str, self.place))}: {self.name}"


def _array_edits(array):
    edits = {"as a scalar": np.zeros((), array.dtype), "as text": array.astype(str)}
    for axis, length in enumerate(array.shape):
        edits[f"axis {axis} empty"] = array.take([], axis)
        if length:
            edits[f"axis {axis} shorter"] = array.take(range(length - 1), axis)
            edits[f"axis {axis} longer"] = array.take([*range(length), 0], axis)
    edits["byte-swapped"] = array.astype(array.dtype.newbyteorder())
    fills = {"f": [0, -1, 1e300, np.nan, np.inf], "i": [0, -1, 10**6], "U": ["x", "constant"]}
    kinds = {"f": [np.float16, np.float32, np.longdouble, int], "i": [np.int8, float]}
    with np.errstate(all="ignore"):
        for fill in fills.get(array.dtype.kind, []):
            edits[f"all {fill}"] = np.full_like(array, fill)
        for kind in kinds.get(array.dtype.kind, []):
            edits[f"as {kind.__name__}"] = array.astype(kind)
    return edits


def _value_edits(key, value):
    others = [None, True, False, -1, 0, 10**6, 0.0, -1.5, float("nan"), "x", "", [], {}, [[1]]]
    others += NAMES.get(key, [])
    edits = {repr(other): other for other in others if repr(other) != repr(value)}
    if isinstance(value, list) and value:
        edits |= {"longer": [*value, value[-1]], "reversed": value[::-1]}
    return edits | {"removed": REMOVED} | (_array_edits(value) if hasattr(value, "dtype") else {})


def edits_of(node, place=()):
    """Every edit of one value, at any depth."""
    if place:
        yield from (Edit(place, *edit) for edit in _value_edits(place[-1], node).items())
    if isinstance(node, dict):
        for key, value in node.items():
            yield from edits_of(value, (*place, key))
    if isinstance(node, list):
        for position, value in enumerate(node[:LONGEST_LIST]):
            yield from edits_of(value, (*place, position))


class Editor:
    """One file's content as JSON, with its arrays in place of their numbers."""

    def __init__(self, path):
        archive = read_archive(io.BytesIO(path.read_bytes()))
        self.version = archive.document["version"]
        self.tag = "array" if self.version == 1 else "$array"
        self.content = self._with_arrays(archive.document["content"], archive)

    def _with_arrays(self, node, archive):
        if isinstance(node, list):
            return [self._with_arrays(item, archive) for item in node]
        if not isinstance(node, dict):
            return node
        if self.tag in node:
            return archive.take(node[self.tag])
        return {key: self._with_arrays(value, archive) for key, value in node.items()}

    def _with_numbers(self, node, arrays):
        if isinstance(node, np.ndarray):
            arrays.append(node)
            return {self.tag: len(arrays) - 1}
        if isinstance(node, list):
            return [self._with_numbers(item, arrays) for item in node]
        if isinstance(node, dict):
            return {key: self._with_numbers(value, arrays) for key, value in node.items()}
        return node

    def write(self, edit, path):
        parent = content = copy.deepcopy(self.content)
        *way, last = edit.place
        for key in way:
            parent = parent[key]
        if edit.value is REMOVED:
            del parent[last]
        else:
            parent[last] = edit.value
        arrays = []
        document = {"version": self.version, "content": self._with_numbers(content, arrays)}
        with path.open("wb") as file:
            write_archive(file, document, arrays)


@contextmanager
def refusing_rows():
    """An edit can give a sound fit of other columns or levels, which refuses ours in words."""
    try:
        yield
    except (TypeError, ValueError) as error:
        origin = traceback.extract_tb(error.__traceback__)[-1]
        if not (origin.filename.startswith(PACKAGE) and origin.line.startswith("raise")):
            raise


def use(item, rows, path):
    """Call all that a loaded fit or basis offers."""
    str(item)
    item.save(path)
    if isinstance(item, jesf.Basis):
        item.vectors(None if item.method == "graph" else rows[UV])
        return
    item.tidy()
    columns = item.glance().columns
    item.vcov()
    item.wald_test(item.terms[-1:])
    str(next(iter(item)))
    with refusing_rows():
        jesf.compare(item, item)
    if hasattr(item, "group_effects"):
        assert len(item.group_effects)
    if "rho" in columns:
        item.impacts()
    for term in (term for term in item.terms if f"edf[{term}]" in columns):
        item.smooth_effect(term)
    if item.basis.method != "graph":
        with refusing_rows():
            item.varying_coef(rows[UV])
        with refusing_rows():
            item.predict(data=rows, se=True)


def try_edit(editor, edit, rows, folder):
    """Return whether the file opens. Whatever is raised is a crash."""
    editor.write(edit, folder / "edited.jesf")
    with warnings.catch_warnings(action="ignore"):
        try:
            item = jesf.load(folder / "edited.jesf", functions=FUNCTIONS)
        except ValueError:
            return False
        use(item, rows, folder / "saved.jesf")
    return True


def crashes(path, edits, folder):
    """What those edits of a file raise that are neither refused at once nor harmless."""
    editor, rows, found = Editor(path), table()[NEW_ROWS], []
    for edit in edits:
        try:
            try_edit(editor, edit, rows, folder)
        except Exception as error:
            found.append(f"{path.name}, {edit}: {error!r}")
    return found


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for path in map(Path, sys.argv[1:] or FILES):
            found = crashes(path, edits_of(Editor(path).content), Path(folder))
            print(f"{path}: {len(found)} crashes", *found, sep="\n", flush=True)
