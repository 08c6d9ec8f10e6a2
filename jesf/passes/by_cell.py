"""Sums of a linear model's scores, and of X, in cells of neighbouring rows."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jesf.inputs.roles.exposures import by_response
from jesf.inputs.tables.values import as_index
from jesf.passes.blocks import Accumulator, BlockReader, Piece
from jesf.passes.features import Block, Features
from jesf.passes.pilot import Pilot, less_offset
from jesf.passes.sources import Partition, without
from jesf.passes.sums import response_width, weighted_residuals
from jesf.runtime.compilation import compiled
from jesf.runtime.mapping import launch_each
from jesf.runtime.placement import Placement
from jesf.runtime.progress import tracking

BlockSums = tuple[Array, Array]
CPU_WIDTHS = (1, 8, 64, 256)  # so that a block's powers stay in cache


class CellTotals(NamedTuple):
    """Sums by cell for R responses. Those of different rows can be added."""

    scores: np.ndarray  # (C, R)
    squares: np.ndarray  # (C, R)
    fourth_powers: np.ndarray  # (R,) of all cells
    x: np.ndarray  # (D, C, K + 1) of the weighted [X, 1], for each of D gap patterns


def _block_sums(fit: Pilot, batch: tuple[Block, Array, Array | None], *, n_cells: int) -> BlockSums:
    """Sum the scores and their squares by cell, and their fourth powers over all rows.

    Weights that the responses share are in the block; their own come beside y.
    """
    block, y, weights = batch
    assert block.levels is not None
    scores = weighted_residuals(fit, (block, y), precision="float64") * block.roots
    if weights is not None:
        scores = jnp.where(weights > 0, scores * weights, 0)  # a gap's weight may be NaN
    scores = scores.reshape(-1, y.shape[-1])
    powers = jnp.stack([scores, scores**2], axis=1)
    by_cell = jax.ops.segment_sum(powers, block.levels.ravel(), n_cells)
    return by_cell[None], jnp.sum(scores**4, axis=0)[None]


def _sums_of_x(reader: BlockReader, piece: Piece, weights: np.ndarray) -> np.ndarray:
    """(D, C, K + 1) the sums of [X, 1] by cell, for each of D sets of weights (D, piece's rows)."""
    assert piece.exact.levels is not None
    cells = reader.unfold(piece.exact.levels, piece)
    x = np.column_stack([reader.unfold(piece.exact.x, piece), np.ones(piece.n_rows)])
    starts = np.arange(piece.n_rows + 1)
    shape = reader.features.n_levels, piece.n_rows
    return np.array(
        [sparse.csc_array((of_pattern, cells, starts), shape) @ x for of_pattern in weights]
    )


@dataclass(frozen=True)
class CellPass:
    """Gives a partition's `CellTotals` for some responses."""

    features: Features  # with the cells as levels
    fit: Pilot  # of these responses
    columns: np.ndarray  # (R,) their columns of y, ascending
    patterns: np.ndarray  # (D,)
    examples: np.ndarray  # (D,) a column of y that has each pattern

    def __call__(self, partition: Partition, placement: Placement) -> CellTotals:
        rows = partition.rows
        count = len(self.fit.scale)
        n_cells = self.features.n_levels
        x = np.zeros((len(self.patterns), n_cells, self.features.n_terms + 1))
        if not len(rows.keep):
            scores, squares = np.zeros((2, n_cells, count))
            return CellTotals(scores, squares, np.zeros(count), x)

        kept = np.array(
            [without(rows.keep, partition.lacking[pattern]) for pattern in self.patterns]
        )
        y = less_offset(rows)
        response_weights = rows.weights if rows.has_weights_by_response else None
        of_patterns = by_response(rows.of_responses(self.examples).kept_weights).T
        devices = placement.algebra
        width = response_width(placement, count, CPU_WIDTHS)
        reader = BlockReader(self.features, placement, len(rows.keep), width)
        step = compiled(_block_sums, mesh=devices.mesh, n_cells=n_cells)
        chunks = {start: Accumulator[BlockSums](reader) for start in range(0, count, width)}

        def add(piece: Piece, start: int) -> object:
            fit = devices.share(self.fit.padded(slice(start, start + width), width))
            columns = as_index(self.columns[start : start + width])
            values = devices.split(reader.fold(y[piece.rows, columns], width))
            weights = None
            if response_weights is not None:
                weights = devices.split(reader.fold(response_weights[piece.rows, columns], width))
            chunks[start].add(step(fit, (piece.exact, values, weights)))
            return chunks[start].running

        with tracking(None, "rows", False) as progress:
            for piece in reader.pieces(rows if response_weights is None else rows.unweighted):
                weights = np.where(kept[:, piece.rows], of_patterns[:, piece.rows], 0)
                x += _sums_of_x(reader, piece, weights)
                for running in launch_each(partial(add, piece), chunks, devices):
                    progress.started(running, 0)
        parts = zip(*(sums.total() for sums in chunks.values()), strict=True)
        by_cell, fourth_powers = (np.concatenate(part, axis=-1)[..., :count] for part in parts)
        return CellTotals(by_cell[:, 0], by_cell[:, 1], fourth_powers, x)
