"""The pass over the rows of a linear model (section 4.3, step 1)."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jesf.core.algebra import gram, map_batch, matmul
from jesf.inputs.rows import Rows
from jesf.passes.blocks import Accumulator, BlockReader, DeviceConstants, Piece
from jesf.passes.features import Block, Evaluator, Features
from jesf.passes.pilot import Pilot
from jesf.runtime.placement import Placement
from jesf.runtime.progress import Progress

CPU_WIDTHS = (1, 8, 64, 256, 1024)
BlockSums = tuple[Array, Array, Array]


class Sums(NamedTuple):
    """Cross-products of the evaluated columns Z and r = (y - X pilot) / scale, additive by row."""

    gram: np.ndarray  # (W, W) Z'Z
    cross: np.ndarray  # (R, W) r'Z
    squares: np.ndarray  # (R,) r'r


def response_width(
    placement: Placement, n_responses: int, cpu_widths: Sequence[int] = CPU_WIDTHS
) -> int:
    """How many responses a block of rows takes at once."""
    devices = placement.rows
    return devices.width(n_responses * devices.count, 8 * 4096, cpu_widths) // devices.count


def weighted_residuals(pilot: Pilot, batch: tuple[Block, Array], *, precision: str) -> Array:
    """(y - X pilot) / scale, times the roots of the weights. Zero where y is missing."""
    block, y = batch
    residuals = (y - matmul(block.x, pilot.coef.T)) / pilot.scale * block.roots
    return jnp.where(jnp.isnan(residuals), 0, residuals).astype(precision)


def _block_sums(
    constants: DeviceConstants, batch: tuple[Block, Array], *, evaluate: Evaluator, vectorise: bool
) -> BlockSums:
    def of_block(inputs: tuple[Block, Array]) -> BlockSums:
        block, residuals = inputs
        z = evaluate(constants, block)
        return gram(z), matmul(residuals.T, z), jnp.sum(residuals**2, axis=0)

    return map_batch(of_block, batch, vectorise)


class _RunningSums:
    """The running sums of one chunk of responses."""

    def __init__(self, reader: BlockReader, pilot: Pilot, start: int, width: int) -> None:
        self._reader = reader
        self._width = width
        self._responses = slice(start, start + width)
        self._count = len(pilot.scale[self._responses])
        self._pilot = reader.placement.algebra.share(pilot.padded(self._responses, width))
        self.sums: Accumulator[BlockSums] = Accumulator(reader)

    def add(self, piece: Piece, rows: Rows) -> None:
        reader = self._reader
        placement = self._reader.placement
        y = placement.algebra.split(reader.fold(rows.y[piece.rows, self._responses], self._width))
        prepare = reader.exact(weighted_residuals, precision=placement.precision)
        residuals = placement.rows.split(prepare(self._pilot, (piece.exact, y)))
        self.sums.add(reader.evaluating(_block_sums)(reader.constants, (piece.blocks, residuals)))

    def total(self) -> Sums:
        gram, cross, squares = self.sums.total()
        return Sums(gram, cross[: self._count], squares[: self._count])


def _dense_sums(
    rows: Rows, features: Features, pilot: Pilot, placement: Placement, progress: Progress
) -> Sums:
    width = response_width(placement, len(pilot.scale))
    reader = BlockReader(features, placement, len(rows.keep), width)
    chunks = [
        _RunningSums(reader, pilot, start, width) for start in range(0, len(pilot.scale), width)
    ]
    for piece in reader.pieces(rows):
        for chunk in chunks:
            chunk.add(piece, rows)
            progress.started(chunk.sums.running, piece.n_rows if chunk is chunks[-1] else 0)
    grams, crosses, squares = zip(*(chunk.total() for chunk in chunks), strict=True)
    return Sums(grams[0], np.concatenate(crosses), np.concatenate(squares))


def _no_sums(size: int, n_responses: int) -> Sums:
    return Sums(np.zeros((size, size)), np.zeros((n_responses, size)), np.zeros(n_responses))


def _sparse_sums(rows: Rows, features: Features, placement: Placement, progress: Progress) -> Sums:
    """The sums for a sparse y, from its stored values. The pilot must be zero, to keep y sparse."""
    reader = BlockReader(features, placement, len(rows.keep))
    total, cross, squares = _no_sums(features.n_evaluated, rows.y.shape[1])
    for piece in reader.pieces(rows):
        z = reader.columns(piece).astype(np.float64)
        y = rows.y[piece.rows].astype(np.float64)
        y.sum_duplicates()
        y.data = np.nan_to_num(y.data) * np.repeat(z[:, -1], np.diff(y.indptr))
        total += z.T @ z
        cross += y.T @ z
        squares += np.bincount(y.indices, y.data**2, len(squares))
        progress.finished(piece.n_rows)
    return Sums(total, cross, squares)


def sum_rows(
    rows: Rows, features: Features, pilot: Pilot, placement: Placement, progress: Progress
) -> Sums:
    """The sums of all kept rows. A missing value of y adds nothing to its response."""
    if not len(rows.keep):
        return _no_sums(features.n_evaluated, len(pilot.scale))
    if sparse.issparse(rows.y):
        return _sparse_sums(rows, features, placement, progress)
    return _dense_sums(rows, features, pilot, placement, progress)
