"""Some columns of y at a time, with as many rows as the test has places."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jesf.inputs.tables.columns import Matrix
from jesf.inputs.tables.values import as_index, row_blocks
from jesf.passes.cells import NO_ROW

SLAB_VALUES = 2**24  # of y, or of its stored values


class Slab(NamedTuple):
    columns: np.ndarray  # (R,) among those of y
    values: Matrix  # (places, R) in float32, dense or CSC: the tested rows, and zeros
    positions: np.ndarray  # (places,) of each place's row in `values`; any where it has none

    def take(self, chosen: np.ndarray | slice) -> "Slab":
        return Slab(self.columns[chosen], self.values[:, chosen], self.positions)

    @property
    def n_stored(self) -> np.ndarray:
        """(R,) the number of stored values in each column of a sparse slab."""
        return np.asarray(np.diff(self.values.indptr))

    def made_dense(self, width: int) -> Iterator["Slab"]:
        """Split a sparse slab into dense ones, in multiples of `width` columns."""
        for run in _dense_runs(self.values.shape[0], len(self.columns), width):
            yield Slab(self.columns[run], self.values[:, run].toarray(), self.positions)


def _dense_runs(n_places: int, n_columns: int, width: int) -> Iterator[slice]:
    size = width * max(SLAB_VALUES // (width * n_places), 1)
    return (slice(start, start + size) for start in range(0, n_columns, size))


def runs(sizes: np.ndarray, limit: int) -> Iterator[slice]:
    """Slices of consecutive items whose sizes add up to about `limit`."""
    starts = np.unique((np.cumsum(sizes) - sizes) // limit, return_index=True)[1]
    return (slice(*ends) for ends in pairwise([*starts.tolist(), len(sizes)]))


def dense_slabs(y: Matrix, columns: np.ndarray, order: np.ndarray, width: int) -> Iterator[Slab]:
    """Slabs of a dense y, in multiples of `width` columns.

    The rows keep their order, since a device sorts them faster.
    """
    rows = np.sort(order[order != NO_ROW])
    positions = np.searchsorted(rows, order).astype(np.int32)
    for run in _dense_runs(len(order), len(columns), width):
        slab_columns = columns[run]
        part = np.asarray(y[:, as_index(slab_columns)][as_index(rows)])
        values = np.empty_like(part, np.float32, shape=(len(order), len(slab_columns)))
        values[: len(rows)], values[len(rows) :] = part, 0
        yield Slab(slab_columns, values, positions)


def sparse_slabs(y: sparse.csr_array, columns: np.ndarray, order: np.ndarray) -> Iterator[Slab]:
    """Slabs of a sparse y, with the rows in their places and no duplicate entries."""
    places = np.flatnonzero(order != NO_ROW).astype(np.int32)
    counts = (np.bincount(y.indices[block], minlength=y.shape[1]) for block in row_blocks(y.nnz))
    n_stored = sum(counts, np.zeros(y.shape[1], int))
    for run in runs(n_stored[columns], SLAB_VALUES):
        slab_columns = columns[run]
        part = y[:, as_index(slab_columns)][order[places]].tocsc()
        entries = part.data.astype(np.float32, copy=False), places[part.indices], part.indptr
        values = sparse.csc_array(entries, (len(order), len(slab_columns)))
        values.sum_duplicates()
        yield Slab(slab_columns, values, np.arange(len(order), dtype=np.int32))
