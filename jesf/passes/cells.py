"""Grouping rows into cells of neighbours, and approximating the vectors by cell."""

import numpy as np

CELLS_PER_VECTOR = 5
N_AXES = 6  # of a graph's vectors, which stand in for coordinates
NO_ROW = -1


def in_cells(points: np.ndarray, n_cells: int) -> np.ndarray:
    """Order the points into equal cells, by repeated halving along the widest axis.

    Returns their positions, cell after cell, padded with NO_ROW. `n_cells` is a power of two.
    """
    size = n_cells * -(-len(points) // n_cells)
    # The padding repeats points from everywhere, so that every cell has its share of it.
    filling = np.linspace(0, len(points) - 1, size - len(points)).astype(int)
    axes = np.hstack([points.T, points[filling].T])
    order = np.arange(size)
    for level in range(n_cells.bit_length() - 1):
        parts = order.reshape(2**level, -1)
        coordinates = axes.take(parts, axis=1)
        along = coordinates[np.ptp(coordinates, axis=2).argmax(axis=0), np.arange(len(parts))]
        halves = np.argpartition(along, parts.shape[1] // 2, axis=1)
        order = np.take_along_axis(parts, halves, axis=1).ravel()
    return np.where(order < size - len(filling), order, NO_ROW)


def _root_and_inverse(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, axes = np.linalg.eigh(matrix)
    roots = np.sqrt(np.maximum(values, 1e-6 * values.max()))
    return axes * roots @ axes.T, axes / roots @ axes.T


def coarse_copy(vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The means (L, C) of vectors (L, m, C) in C cells of m rows, mapped to keep their Gram."""
    totals = weights.sum(axis=0)
    shares = (weights / np.maximum(totals, 1e-300)).astype(vectors.dtype)
    means = np.einsum("lmc,mc->lc", vectors, shares)
    exact = np.zeros((len(vectors), len(vectors)))
    coarse = (means * totals) @ means.T
    for layer, roots in zip(
        vectors.swapaxes(0, 1), np.sqrt(weights).astype(vectors.dtype), strict=True
    ):
        rooted = layer * roots
        exact += rooted @ rooted.T
    # Of all linear maps that restore the Gram matrix, this one moves the means least.
    root, inverse = _root_and_inverse(coarse)
    middle, _ = _root_and_inverse(root @ exact @ root)
    return np.asarray(inverse @ middle @ inverse @ means, vectors.dtype)
