"""Arrays on disk or in Dask's chunks, read once and a block at a time.

A fit reads y by rows and by columns, often many times, which compressed chunks make slow.
"""

import shutil
import tempfile
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from jesf.inputs.tables import computed, is_lazy

IN_MEMORY_BYTES = 2**29
BLOCK_BYTES = 2**27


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
    with tempfile.TemporaryFile(dir=folder) as file:  # which lives as long as its map
        return np.memmap(file, dtype, "w+", shape=shape)


def _cuts(source: Any) -> tuple[int, list[int]]:
    """An axis and the edges of blocks along it, which split no chunk of Dask's."""
    axis = int(np.argmax(source.numblocks)) if is_lazy(source) else 0
    length = source.shape[axis]
    edges = np.cumsum([0, *source.chunks[axis]]) if is_lazy(source) else np.arange(length + 1)
    size = prod(source.shape) * source.dtype.itemsize
    _, firsts = np.unique(edges * (size / max(length, 1)) // BLOCK_BYTES, return_index=True)
    return axis, sorted({*edges[firsts].tolist(), length})


def spool(source: Any) -> np.ndarray:
    """Its values in memory, or if they are many in a temporary file. Masked ones become NaN."""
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
