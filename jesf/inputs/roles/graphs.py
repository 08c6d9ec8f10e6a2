"""Neighbour matrices, and which of their areas each row of the data is."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jesf.inputs.tables.libraries import library_of
from jesf.messages import listed, warn

BY_POSITION = (
    "To match by position without a warning, pass their matrix: W.sparse, or Graph.to_W().sparse."
)


class Graph(NamedTuple):
    matrix: sparse.csr_array  # square, not negative, without its diagonal
    ids: tuple[Hashable, ...] | None = None  # of its rows, from libpysal
    numbered: bool = False  # libpysal was given no ids, and counted the rows from zero

    def areas(self, index: pd.Index | None) -> np.ndarray:
        """Each data row's position in the matrix. `index` is the data's, if it has one."""
        positions = np.arange(self.matrix.shape[0])
        if self.ids is None and not self.numbered:
            return positions
        ids = pd.Index(positions if self.ids is None else self.ids, tupleize_cols=False)
        matched = _look_up(ids, index)
        if matched is None:
            if not _is_count(ids):
                _warn_of_unmatched(ids, index)
            return positions
        if np.array_equal(matched, positions):
            return positions
        if self.numbered:
            warn(
                "The libpysal weights have no ids, so rows are matched by position, but the "
                "data's index shows that they were reordered. If the weights were made before "
                f"that, put the rows back with .sort_index(). {BY_POSITION}"
            )
            return positions
        # Numbers from zero may be ids, or what is left of an index that was reset or never set.
        if _is_count(ids) or _is_count(ids[matched]):
            warn(
                "Rows are matched to the libpysal weights by the data's index, which has their "
                "ids in another order. But one of the two just counts from zero: if it does not "
                f"name the areas, that is wrong. {BY_POSITION} To match by id without one, put the "
                "rows in the order of the ids."
            )
        return matched

    def among(self, areas: np.ndarray) -> sparse.csr_array:
        """The matrix with its rows and columns in the order of `areas`."""
        in_order = np.array_equal(areas, np.arange(len(areas)))
        return self.matrix if in_order else self.matrix[areas][:, areas]


def _is_count(labels: pd.Index) -> bool:
    return list(labels) == list(range(len(labels)))


def _look_up(ids: pd.Index, index: pd.Index | None) -> np.ndarray | None:
    """The position of each row among the ids, if the index or a level has each id once."""
    if index is None or not ids.is_unique:
        return None
    levels = [index.get_level_values(k) for k in range(index.nlevels)] if index.nlevels > 1 else []
    for labels in (index.to_flat_index(), *levels):
        positions: np.ndarray = ids.astype(object).get_indexer(labels.astype(object))
        if np.array_equal(np.sort(positions), np.arange(len(ids))):
            return positions
    return None


def _warn_of_unmatched(ids: pd.Index, index: pd.Index | None) -> None:
    shown = "no pandas index" if index is None else f"an index that differs ({listed(index[:3])})"
    warn(
        f"The libpysal weights have ids ({listed(ids[:3])}, …), but the data has {shown}, so "
        f"rows are matched by position. To match by id, make the ids its index. {BY_POSITION}"
    )


def _from_adjacency(adjacency: pd.Series, argument: str) -> Graph:
    """A graph from weights indexed by (focal, neighbor), with areas in order of appearance."""
    rows, ids = adjacency.index.get_level_values("focal").factorize()
    neighbours = adjacency.index.get_level_values("neighbor")
    columns = ids.get_indexer(neighbours)
    if (columns < 0).any():
        raise ValueError(
            f"{argument} has neighbours that are not among its areas: "
            f"{listed(neighbours[columns < 0].unique())}. Give each a row as a focal area."
        )
    links = sparse.coo_array((adjacency.to_numpy(float), (rows, columns)), (len(ids), len(ids)))
    return Graph(_checked(links, argument), tuple(ids.tolist()))


def _from_libpysal(weights: Any, argument: str) -> Graph:
    # A libpysal.graph.Graph. Its .sparse need not be in the order of its ids: read from Parquet,
    # it is in their sorted order.
    if hasattr(weights, "unique_ids"):
        return _from_adjacency(weights.adjacency, argument)
    matrix = _checked(weights.sparse, argument)
    given = range(matrix.shape[0]) if weights.id_order is None else weights.id_order
    ids = pd.Index(given, tupleize_cols=False)
    # Its builders, given no ids, leave their order unset or take NumPy's arange for them.
    unset = type(weights).__name__ != "W" and not getattr(weights, "id_order_set", False)
    if _is_count(ids) and (unset or isinstance(given[0], np.integer)):
        return Graph(matrix, numbered=True)
    return Graph(matrix, tuple(ids.tolist()))


def read_graph(weights: object, argument: str) -> Graph:
    if library_of(weights) == "libpysal":
        return _from_libpysal(weights, argument)
    return Graph(_checked(weights, argument))


def _checked(weights: Any, argument: str) -> sparse.csr_array:
    if not (sparse.issparse(weights) or isinstance(weights, np.ndarray)):
        raise TypeError(
            f"{argument} must be a SciPy sparse matrix or libpysal weights; "
            f"got {type(weights).__name__}."
        )
    if weights.ndim != 2 or weights.shape[0] != weights.shape[1]:
        raise ValueError(f"{argument} must be square; got shape {weights.shape}.")
    if np.ma.isMaskedArray(weights):
        weights = weights.filled(0)
    matrix = sparse.csr_array(weights, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    matrix.data[rows == matrix.indices] = 0  # whatever it was: 1 / distance is infinite there
    invalid = np.flatnonzero(~np.isfinite(matrix.data) | (matrix.data < 0))
    if invalid.size:
        first = invalid[0]
        raise ValueError(
            f"{argument} must be finite and not negative, but is {matrix.data[first]:g} between "
            f"rows {rows[first]} and {matrix.indices[first]}."
        )
    matrix.eliminate_zeros()
    if matrix.nnz == 0:
        raise ValueError(f"{argument} links no two rows.")
    return matrix
