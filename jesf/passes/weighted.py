"""Gram matrices and cross-products for arbitrary weights and values by row, held on the host."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jesf.core.algebra import gram, map_batch, matmul
from jesf.inputs.rows import Rows
from jesf.passes.blocks import Accumulator, BlockReader
from jesf.passes.features import Features
from jesf.passes.levels import BlockGrams, add_by_level, nested_levels
from jesf.runtime.placement import FLOAT32_BLOCK_ROWS, Placement
from jesf.runtime.progress import tracking


class WeightedSums(NamedTuple):
    """Sums over the evaluated columns Z, for M columns of weights and of values."""

    gram: np.ndarray  # (M, W, W)
    links: np.ndarray  # (M, Q, W)
    blocks: np.ndarray  # (M, J, size, size)
    products: np.ndarray  # (M, W)


def _block_sums(
    _: None, batch: tuple[Array, Array, Array], *, vectorise: bool
) -> tuple[Array, Array]:
    def of_block(inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        z, weights, values = inputs
        grams = map_batch(lambda column: gram(z * jnp.sqrt(column)[:, None]), weights.T, vectorise)
        return grams, matmul(values.T, z)

    return map_batch(of_block, batch, vectorise)


def _by_level(
    rows: Rows, features: Features, weights: np.ndarray, values: np.ndarray, placement: Placement
) -> WeightedSums:
    grams = BlockGrams(features, weights.shape[1])
    products = np.zeros((weights.shape[1], features.n_evaluated))
    for number, level, positions in nested_levels(rows, features):
        sums = weighted_sums(
            rows.take(positions), level.features, weights[positions], values[positions], placement
        )
        grams.add(number, level, sums.gram)
        products += level.split(sums.products)[0]
    return WeightedSums(grams.dense, grams.links, grams.blocks, products)


def weighted_sums(
    rows: Rows, features: Features, weights: np.ndarray, values: np.ndarray, placement: Placement
) -> WeightedSums:
    """Z'diag(w)Z and v'Z for each column of `weights` and `values`, both (n, M).

    The rows' own weights are not used.
    """
    if features.nested:
        return _by_level(rows, features, weights, values, placement)
    devices = placement.rows
    size = features.n_evaluated
    count = weights.shape[1]
    links = np.zeros((count, features.n_levels, size))
    blocks = links[..., -1:, None]  # a view
    if not len(rows.keep):
        return WeightedSums(np.zeros((count, size, size)), links, blocks, np.zeros((count, size)))
    each = 24 * size * ((0 if devices.is_cpu else FLOAT32_BLOCK_ROWS) + size)
    width = devices.width(count * devices.count, each, (1, 8)) // devices.count
    reader = BlockReader(features, placement, len(rows.keep), 2 * width * size)
    chunks: dict[int, Accumulator[tuple[Array, Array]]]
    chunks = {start: Accumulator(reader) for start in range(0, count, width)}
    with tracking(None, "rows", False) as progress:
        for piece in reader.pieces(rows.unweighted):
            columns = reader.columns_on_device(piece)
            for start, sums in chunks.items():
                parts = (array[piece.rows, start : start + width] for array in (weights, values))
                given = [reader.fold(part, width).astype(placement.precision) for part in parts]
                sums.add(reader.heavy(_block_sums)(None, (columns, *devices.split(given))))
                progress.started(sums.running, 0)
            if features.read_levels is not None:
                levels = features.read_levels(rows.take(piece.rows))
                z = reader.unfold(columns, piece)
                for totals, row_weights in zip(links, weights[piece.rows].T, strict=True):
                    add_by_level(totals, levels, row_weights, z)
    grams, products = zip(*(sums.total() for sums in chunks.values()), strict=True)
    return WeightedSums(np.vstack(grams)[:count], links, blocks, np.vstack(products)[:count])
