"""Spatial weights W, as something that multiplies columns a block of rows at a time.

Moran's coefficient sees only U = (W + W') / 2, with a zero diagonal.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import sparse
from scipy.spatial import KDTree

from jesf.basis.kernels import check_kernel
from jesf.basis.knots import distinct
from jesf.basis.tree import longest_edge
from jesf.core.algebra import matmul
from jesf.core.kernels import KERNELS, Kernel, distances
from jesf.inputs.roles.graphs import read_graph
from jesf.inputs.roles.sites import set_apart
from jesf.messages import check_between, check_choice, check_count
from jesf.passes.levels import rows_by_level
from jesf.runtime.compilation import compiled
from jesf.runtime.padding import bucket, pad
from jesf.runtime.placement import Placement
from jesf.runtime.progress import Progress, tracking

ColumnsAt = Callable[[np.ndarray], np.ndarray]
SPARSE_BLOCK_ROWS = 16_384


class Strip(NamedTuple):
    """A block of rows of some columns C and of U C, with U's row sums and sum of squares there."""

    columns: np.ndarray
    lagged: np.ndarray
    sums: np.ndarray
    squares: float


def nearest_neighbours(points: np.ndarray, k: int) -> tuple[sparse.csr_array, np.ndarray]:
    """Binary weights to each point's k nearest others, and an order that keeps them close."""
    size = len(points)
    k = min(k, len(points) - 1)
    tree = KDTree(points - points.mean(axis=0))
    nearest = tree.query(tree.data, k + 1, workers=-1)[1]
    # Among repeated sites a point need not come first in its own list, or at all.
    others = nearest != np.arange(size)[:, None]
    others[others.all(axis=1), -1] = False
    starts = np.arange(size + 1) * k
    matrix = sparse.csr_array((np.ones(size * k), nearest[others], starts), shape=(size, size))
    return matrix, tree.indices


def _sparse_strips(
    matrix: sparse.csr_array, order: np.ndarray, columns_at: ColumnsAt
) -> Iterator[Strip]:
    symmetric = sparse.csr_array((matrix + matrix.T) / 2)
    for start in range(0, len(order), SPARSE_BLOCK_ROWS):
        rows = order[start : start + SPARSE_BLOCK_ROWS]
        part = symmetric[rows]
        needed = np.union1d(rows, part.indices)
        columns = columns_at(needed)
        at_rows = columns[np.searchsorted(needed, rows)]
        yield Strip(at_rows, part[:, needed] @ columns, part.sum(axis=1), np.sum(part.data**2))


def _add_tile(
    totals: Sequence[Array], sites: Array, others: Sequence[Array], *, kernel: Kernel
) -> tuple[Array, Array]:
    points, columns = others  # the last column marks the rows that are not padding
    tile = kernel(distances(sites, points))
    return totals[0] + matmul(tile, columns), totals[1] + jnp.sum(tile**2 * columns[:, -1], axis=1)


def _kernel_strips(
    points: np.ndarray, kernel: Kernel, columns_at: ColumnsAt, placement: Placement
) -> Iterator[Strip]:
    size = 1024 if placement.rows.is_cpu else 8192
    while 32 * size**2 > placement.rows.budget:  # a tile holds a few such matrices
        size //= 2
    device = placement.rows.mesh.devices[0]
    tiles = []
    kept = []
    for start in range(0, len(points), size):
        rows = np.arange(start, min(start + size, len(points)))
        kept.append(columns_at(rows))
        width = 1 if kept[-1].shape[1] == 1 else bucket(kept[-1].shape[1])
        marked = np.column_stack([pad(kept[-1], width, axis=1), np.ones(len(rows))])
        tile = [pad(array, size).astype(placement.precision) for array in (points[rows], marked)]
        tiles.append(jax.device_put(tile, device))
    zeros = [np.zeros(shape, placement.precision) for shape in (tiles[0][1].shape, size)]
    add = compiled(_add_tile, kernel=kernel)
    empty = tuple(jax.device_put(zeros, device))
    for (sites, _), columns in zip(tiles, kept, strict=True):
        totals = empty
        for tile in tiles:
            totals = add(totals, sites, tile)
        lagged, squares = (array[: len(columns)].astype(float) for array in jax.device_get(totals))
        # Each tile held the diagonal of ones, which W does not have.
        yield Strip(
            columns, lagged[:, : columns.shape[1]] - columns, lagged[:, -1] - 1, np.sum(squares - 1)
        )


def tracked(strips: Iterator[Strip], progress: Progress) -> Iterator[Strip]:
    """The same strips, with their rows counted as they are used."""
    for strip in strips:
        yield strip
        progress.finished(len(strip.sums))


@dataclass(frozen=True)
class Weights:
    """The user's choice of W, checked."""

    kind: str | sparse.csr_array  # "kernel", "knn", or a matrix over all rows
    n_neighbors: int
    kernel: Kernel
    kernel_range: float | None

    @staticmethod
    def read(
        weights: object,
        n_rows: int,
        index: pd.Index | None,
        n_neighbors: int,
        kernel: str | Kernel,
        kernel_range: float | None,
    ) -> "Weights":
        """Check the user's options for W. The rows' `index` matches them to libpysal's ids."""
        check_count("n_neighbors", n_neighbors)
        check_kernel(kernel)
        if kernel_range is not None:
            check_between("kernel_range", kernel_range, 0, np.inf)
        if isinstance(weights, str):
            check_choice("weights", weights, ("kernel", "knn"))
        else:
            graph = read_graph(weights, "weights")
            if graph.matrix.shape[0] != n_rows:
                raise ValueError(
                    f"weights has shape {graph.matrix.shape}, but there are {n_rows:,} rows."
                )
            weights = graph.among(graph.areas(index))
        function = KERNELS[kernel] if isinstance(kernel, str) else kernel
        return Weights(weights, n_neighbors, function, kernel_range)

    @property
    def needs_sites(self) -> bool:
        return isinstance(self.kind, str)

    def within(self, points: np.ndarray, levels: np.ndarray) -> tuple["Weights", np.ndarray]:
        """These weights and points, changed so that only the rows of one level are neighbours.

        A kernel with no range given takes that of each level's own sites.
        """
        if self.kernel_range or not (self.needs_sites and self.kind == "kernel"):
            return self, set_apart(points, levels)
        scaled = np.zeros_like(points)
        for _, rows in rows_by_level(levels, np.ones(len(levels), bool)):
            if len(sites := distinct(points[rows])[0]) > 1:
                scaled[rows] = (points[rows] - sites[0]) / longest_edge(sites).length
        return replace(self, kernel_range=1.0), set_apart(scaled, levels)

    def among(
        self, rows: np.ndarray, points: np.ndarray, placement: Placement
    ) -> Callable[[ColumnsAt], Iterator[Strip]]:
        """W among `rows`, whose sites are `points`, ready to multiply any number of columns."""
        if not isinstance(self.kind, str):
            return partial(_sparse_strips, self.kind[rows][:, rows], np.arange(len(rows)))
        if not np.ptp(points, axis=0).any():
            raise ValueError("coords has 1 distinct site; a spatial test needs sites that differ.")
        if self.kind == "knn":
            return partial(_sparse_strips, *nearest_neighbours(points, self.n_neighbors))
        reach = self.kernel_range or longest_edge(distinct(points)[0]).length
        scaled = (points - points.mean(axis=0)) / reach
        return partial(_kernel_strips, scaled, self.kernel, placement=placement)

    def strips(
        self, rows: np.ndarray, points: np.ndarray, columns_at: ColumnsAt, placement: Placement
    ) -> Iterator[Strip]:
        """The product of W among `rows` with some columns, given at positions in `rows`."""
        multiply = self.among(rows, points, placement)
        with tracking(len(rows), "rows", placement.progress) as progress:
            yield from tracked(multiply(columns_at), progress)
