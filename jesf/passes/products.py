"""Passes that give a value for each row: the columns, means, and the variances of means."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jesf.core.algebra import map_batch, matmul
from jesf.core.posterior import Root
from jesf.inputs.rows import Rows
from jesf.inputs.tables.columns import Matrix
from jesf.passes.blocks import BlockReader, DeviceConstants
from jesf.passes.features import Block, Evaluator, Features, Vectors
from jesf.passes.sums import response_width
from jesf.runtime.padding import bucket, pad
from jesf.runtime.placement import Placement
from jesf.runtime.progress import tracking
from jesf.runtime.randomness import NormalDraws


class Roots(NamedTuple):
    """A `Root` for each of R responses, on the host."""

    dense: np.ndarray  # (R, P, columns)
    offsets: np.ndarray  # (R, Q, P)
    within_blocks: np.ndarray  # (R, J, M, M)

    @staticmethod
    def of(dense: np.ndarray) -> "Roots":
        """The roots of a model that has no blocks."""
        return Roots(dense, dense[:, :0, :0], dense[:, :0, :1, None])

    def take(self, chunk: slice) -> "Roots":
        return Roots._make(part[chunk] for part in self)

    def with_rows(self, added: np.ndarray) -> "Roots":
        """Append rows (R, any, P + Q), which raises each covariance by added' added."""
        dense, of_blocks = np.split(added, [self.dense.shape[2]], axis=2)
        return Roots(
            np.hstack([self.dense, dense]),
            np.dstack([self.offsets, of_blocks.mT]),
            self.within_blocks,
        )

    def draw(self, normals: NormalDraws) -> np.ndarray:
        """Draw (draws, P + Q) normal vectors with mean zero and the first response's covariance."""
        dense, offsets, within_blocks = (part[0] for part in self)
        shared = normals.leading(len(dense))
        within = normals(len(offsets)).reshape(*within_blocks.shape[:2], normals.n_draws)
        of_blocks = offsets @ shared + (within_blocks.mT @ within).reshape(-1, normals.n_draws)
        return np.vstack([dense.T @ shared, of_blocks]).T

    def for_pass(self, width: int, precision: str) -> Root:
        """Pad and cast roots over the evaluated columns. The unseen level, -1, gets zeros."""
        size = max(self.dense.shape[1:])
        n_levels = self.within_blocks.shape[1]
        n_levels = bucket(n_levels + 1) if n_levels else 0
        offsets = pad(pad(self.offsets, n_levels, axis=1), size, axis=2)
        arrays = pad(self.dense, size, axis=1), offsets, pad(self.within_blocks, n_levels, axis=1)
        return Root._make(pad(array, width).astype(precision) for array in arrays)


def _products(
    shared: tuple[DeviceConstants, Array], blocks: Block, *, evaluate: Evaluator, vectorise: bool
) -> Array:
    constants, matrix = shared
    return map_batch(lambda block: matmul(evaluate(constants, block), matrix.T), blocks, vectorise)


def _variances(
    shared: tuple[DeviceConstants, Root], blocks: Block, *, evaluate: Evaluator, vectorise: bool
) -> Array:
    constants, roots = shared

    def of_block(block: Block) -> Array:
        z = evaluate(constants, block)
        return jnp.transpose(lax.map(lambda root: root.of_rows(z, block.levels), roots))

    return map_batch(of_block, blocks, vectorise)


def _apply(
    step: Callable[..., Array],
    chunk_of: Callable[[slice], object],
    n_responses: int,
    width: int,
    rows: Rows,
    reader: BlockReader,
) -> np.ndarray:
    placement, rows = reader.placement, rows.unweighted
    result = np.empty((len(rows.keep), n_responses))
    starts = range(0, n_responses, width)
    with tracking(len(rows.keep) * len(starts), "rows", placement.progress) as progress:
        for start in starts:
            chunk = slice(start, start + width)
            shared = reader.constants, placement.rows.share(chunk_of(chunk))
            for piece in reader.pieces(rows):
                values = reader.unfold(reader.evaluating(step)(shared, piece.blocks), piece)
                result[piece.rows, chunk] = values[:, : n_responses - start]
                progress.finished(piece.n_rows)
    result[~rows.keep] = np.nan
    return result


def multiply(
    rows: Rows, features: Features, placement: Placement, matrix: np.ndarray
) -> np.ndarray:
    """Z @ matrix.T, (n, R), for weights (R, W) of the evaluated columns."""
    width = response_width(placement, len(matrix))
    size = np.maximum(np.abs(matrix).max(axis=1), np.finfo(float).tiny)  # for float32's range

    def chunk_of(chunk: slice) -> np.ndarray:
        return np.asarray(pad(matrix[chunk] / size[chunk, None], width), placement.precision)

    reader = BlockReader(features, placement, len(rows.keep), width)
    values = _apply(_products, chunk_of, len(matrix), width, rows, reader)
    values *= size
    return values


def row_variances(
    rows: Rows,
    features: Features,
    placement: Placement,
    roots_of: Callable[[slice], Roots],
    n_responses: int,
) -> np.ndarray:
    """(n, R) the variance of the linear predictor at each row.

    `roots_of` gives covariance roots over the evaluated columns, for a few responses at a time.
    """
    devices = placement.rows
    size = features.n_evaluated
    each = 32 * size * (size + features.n_levels)
    width = devices.width(n_responses * devices.count, each, (1, 8)) // devices.count

    def chunk_of(chunk: slice) -> Root:
        return roots_of(chunk).for_pass(width, placement.precision)

    reader = BlockReader(features, placement, len(rows.keep), size)
    return _apply(_variances, chunk_of, n_responses, width, rows, reader)


def evaluate_vectors(vectors: Vectors, sites: Matrix, placement: Placement) -> np.ndarray:
    """The vectors E, (n, L), at these sites."""
    features = Features.of(vectors)
    values = np.empty((len(sites), len(vectors.eigenvalues)))
    reader = BlockReader(features, placement, len(sites))
    with tracking(len(sites), "rows", placement.progress) as progress:
        for piece in reader.pieces(Rows.at(sites, np.ones(len(sites), bool))):
            values[piece.rows] = features.rotate(reader.columns(piece))[:, :-1]
            progress.finished(piece.n_rows)
    return values


def combine_vectors(
    vectors: Vectors, rows: Rows, gammas: np.ndarray, placement: Placement
) -> np.ndarray:
    """E γ, (n, R), for coefficients (R, L), without holding E."""
    features = Features.of(vectors)
    weights = features.to_evaluated(gammas, np.zeros(gammas.shape[1]))
    return multiply(rows, features, placement, weights)
