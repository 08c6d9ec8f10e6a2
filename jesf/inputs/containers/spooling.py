"""Arrays on disk or in Dask's chunks, read once and a block at a time.

A fit reads y by rows and by columns, often many times, which compressed chunks make slow.
"""

import shutil
import tempfile
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from jesf.inputs.tables.columns import Matrix, computed, is_lazy

IN_MEMORY_BYTES = 2**29
BLOCK_BYTES = 2**27
SPARSE_BLOCK_CELLS = 2**25  # zeros included


def _allocate(shape: tuple[int, ...], dtype: np.dtype[Any]) -> np.ndarray:
    size = prod(shape) * dtype.itemsize
    if size <= IN_MEMORY_BYTES:
        return np.empty(shape, dtype)
    folder = tempfile.gettempdir()
    if size > shutil.disk_usage(folder).free:  # a mapped write to a full disk kills the process
        raise ValueError(
            f"y needs a temporary file of {size / 1e9:.1f} GB, for which {folder} has no room. "
            "Set TMPDIR to another folder, or fit some of the responses at a time."
        )
    with tempfile.TemporaryFile(dir=folder) as file:  # it lives as long as its memory map
        return np.memmap(file, dtype, "w+", shape=shape)


def _cuts(source: Any) -> tuple[int, list[int]]:
    """The axis to read along, and the edges of blocks on it that split no Dask chunk."""
    axis = int(np.argmax(source.numblocks)) if is_lazy(source) else 0
    length = source.shape[axis]
    edges = np.cumsum([0, *source.chunks[axis]]) if is_lazy(source) else np.arange(length + 1)
    size = prod(source.shape) * source.dtype.itemsize
    _, firsts = np.unique(edges * (size / max(length, 1)) // BLOCK_BYTES, return_index=True)
    return axis, sorted({*edges[firsts].tolist(), length})


def spool(source: Any) -> np.ndarray:
    """Read an array into memory, or if it is large into a temporary file. Masks become NaN."""
    if isinstance(source, np.ndarray):
        return source
    values = _allocate(source.shape, source.dtype)
    axis, edges = _cuts(source)
    for start, stop in pairwise(edges):
        block = (*[slice(None)] * axis, slice(start, stop))
        part = computed(source[block])
        if np.ma.is_masked(part):
            if values.dtype.kind != "f":  # only the chunks show a mask, and NaN needs floats
                return spool(source.astype(np.float64))
            part = part.filled(np.nan)
        values[block] = part.toarray() if sparse.issparse(part) else part
    return values


class Spool:
    """Collects blocks of rows, in memory or, once they are large, in a temporary file."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES)  # noqa: SIM115
        self._dtype = np.dtype(dtype)
        self._shape: tuple[int, ...] = (0,)

    def append(self, block: Matrix) -> None:
        values = np.asarray(block.toarray() if sparse.issparse(block) else block, self._dtype)
        self._file.write(values.tobytes())
        self._shape = self._shape[0] + len(values), *values.shape[1:]

    def joined(self) -> np.ndarray:
        """All blocks as one array. Nothing can be appended afterwards."""
        with self._file as file:
            size = file.tell()
            file.seek(0)
            if size > IN_MEMORY_BYTES:
                return np.memmap(file, self._dtype, "r+", shape=self._shape)
            return np.frombuffer(bytearray(file.read()), self._dtype).reshape(self._shape)


class SparseSpool:
    """Like `Spool`, for a sparse matrix."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._values = Spool(dtype)
        self._columns = Spool(np.int32)
        self._counts = [np.zeros(1, int)]
        self._n_columns = 0

    def append(self, block: Matrix) -> None:
        part = sparse.csr_array(block)
        self._values.append(part.data[: part.nnz])
        self._columns.append(part.indices[: part.nnz])
        self._counts.append(np.diff(part.indptr))
        self._n_columns = part.shape[1]

    def joined(self) -> sparse.csr_array:
        starts = np.cumsum(np.concatenate(self._counts))
        if starts[-1] <= np.iinfo(np.int32).max:  # or SciPy would copy the columns to match
            starts = starts.astype(np.int32)
        entries = self._values.joined(), self._columns.joined(), starts
        return sparse.csr_array(entries, (len(starts) - 1, self._n_columns))


def spool_sparse(source: Any) -> sparse.csr_array:
    """As `spool`, for a sparse matrix that is stored by rows, on disk or in Dask's chunks."""
    n_rows, n_columns = source.shape
    edges = [*range(0, n_rows, max(SPARSE_BLOCK_CELLS // max(n_columns, 1), 1)), n_rows]
    joined = SparseSpool(source.dtype)
    for start, stop in pairwise(np.cumsum([0, *source.chunks[0]]) if is_lazy(source) else edges):
        joined.append(computed(source[start:stop]))
    return joined.joined()
