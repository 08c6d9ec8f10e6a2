"""The pass over the rows for a family: the same moments, at each response's working weights.

The columns of a piece are made once for all responses. Their products run in the pass's
precision, and all that is done to a single row in float64.
"""

from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jesf.core.algebra import gram, map_batch, matmul
from jesf.core.posterior import Root
from jesf.core.working import Observed, Sensitivity, Working, pearson_squares, sensitivity
from jesf.families import Family
from jesf.inputs.rows import Rows
from jesf.inputs.values import on_host
from jesf.passes.blocks import Accumulator, BlockReader, Piece
from jesf.passes.features import Block, Features
from jesf.passes.levels import add_by_level
from jesf.passes.products import Roots
from jesf.passes.sources import Partition
from jesf.runtime.padding import pad
from jesf.runtime.placement import FLOAT32_BLOCK_ROWS, Placement
from jesf.runtime.progress import tracking

CERTAIN = 1e-4  # of a row's working weight; a separated row's ends far below it


class Iterate(NamedTuple):
    """Where the linear predictors of R responses stand."""

    responses: np.ndarray  # (R,) among the columns of y
    from_y: np.ndarray  # (R,) whether to start η at the data instead
    random: np.ndarray  # (R, W) all but Xβ and the absorbed levels, as weights of the columns
    coef: np.ndarray  # (R, K)
    level_effects: np.ndarray  # (R, Q)
    log_parameter: np.ndarray  # (R,) the family's own
    # For the tilt, either the roots of the covariance that the likelihood integrates over, or
    # each row's variance under it.
    roots: Roots | None = None
    leverages: np.ndarray | None = None  # (R, n)


class WorkingSums(NamedTuple):
    """For R responses, over the evaluated columns Z and then the absorbed levels."""

    gram: np.ndarray  # (R, W, W) Z'WZ
    links: np.ndarray  # (R, Q, W)
    # (R, 3, W + Q) the score, the tilt, and the score's slope in the family's parameter.
    products: np.ndarray
    loglik: np.ndarray
    pearson: np.ndarray  # the sum of squared Pearson residuals
    n_certain: np.ndarray  # rows whose outcome the fit leaves in no doubt
    # (R, 3) in the family's parameter: the log-likelihood's slope and curvature, and the slope
    # of log|Z'WZ + V⁻²| at fixed effects.
    sensitivity: np.ndarray


class _ByRow(NamedTuple):
    """(..., R) for each row and response."""

    working: Working[Array]
    score_moves: Array  # with the family's parameter, as is the next
    weight_moves: Array


class _Given(NamedTuple):
    y: Array  # (..., R)
    level_effects: Array | None  # (..., R)
    weights_and_offset: Array  # (..., 2)


def _linear(random: Array, columns: Array, *, vectorise: bool) -> Array:
    return map_batch(lambda z: matmul(z, random.T), columns, vectorise)


def _by_row(
    shared: tuple[Array, Array, Array],
    batch: tuple[Block, _Given, Array],
    *,
    family: Family,
    precision: str,
) -> tuple[_ByRow, Array]:
    """Also each block's totals (5, R), in the order of `WorkingSums`."""
    (coef, from_y, log_parameter), (block, given, random) = shared, batch
    prior, offset = jnp.split(given.weights_and_offset, 2, axis=-1)
    used = (block.roots > 0) & ~jnp.isnan(given.y)
    rows = Observed(jnp.where(used, given.y, 0), jnp.where(used, prior, 0))
    linear = matmul(block.x, coef.T) + random.astype(coef.dtype) + offset
    if given.level_effects is not None:
        linear += given.level_effects
    linear = jnp.where(used, linear, 0)
    eta = jnp.where(from_y, family.start(rows), linear)
    working = family.working(eta, rows, log_parameter)
    working = working._replace(scores=working.scores + working.weights * (eta - linear))
    moves = Sensitivity._make([jnp.zeros_like(eta)] * 4)
    if family.parameter_name:
        moves = sensitivity(family, eta, rows, log_parameter)
    loglik = jnp.where(used, family.loglik(eta, rows, log_parameter) + family.constant(rows), 0)
    pearson = pearson_squares(family, eta, rows, log_parameter)
    is_certain = (working.weights < CERTAIN * rows.weights).astype(eta.dtype)
    parts = loglik, pearson, is_certain, moves.loglik, moves.curvature
    totals = [part.sum(axis=1) for part in parts]
    by_row = _ByRow(working, moves.scores, moves.weights)
    return jax.tree.map(lambda array: array.astype(precision), by_row), jnp.stack(totals, axis=1)


def _weighted_sums(
    roots: Root | None, batch: tuple[Array, Array | None, _ByRow, Array | None], *, vectorise: bool
) -> tuple[tuple[Array, Array, Array], Array]:
    """Each block's Gram matrices, products and determinant's slopes, and each row's factors."""

    def of_block(
        one: tuple[Array, Array | None, _ByRow, Array | None],
    ) -> tuple[tuple[Array, ...], Array]:
        z, levels, (working, score_moves, weight_moves), known = one

        def of_response(own: tuple[Array, Root | None]) -> tuple[Array, Array]:
            weights, root = own
            leverages = jnp.zeros_like(weights) if root is None else root.of_rows(z, levels)
            return gram(z * jnp.sqrt(weights)[:, None]), leverages

        grams, found = map_batch(of_response, (working.weights.T, roots), vectorise)
        leverages = found.T if known is None else known.astype(z.dtype)
        factors = jnp.stack(
            [working.scores, working.weight_slopes * leverages, score_moves], axis=2
        )
        products = matmul(factors.reshape(len(z), -1).T, z).reshape(len(grams), 3, -1)
        return (grams, products, jnp.sum(weight_moves * leverages, axis=0)), factors

    (grams, products, of_weights), factors = map_batch(of_block, batch, vectorise)
    return (grams, products, of_weights), factors


class _Chunk:
    """Some responses, and their running sums."""

    def __init__(self, reader: BlockReader, family: Family, at: Iterate, width: int) -> None:
        self._reader, self._family, self._at, self._width = reader, family, at, width
        placement, features, count = reader.placement, reader.features, len(at.responses)
        precision = placement.precision
        self._random = placement.rows.share(pad(at.random, width).astype(precision))
        self._roots = placement.rows.share(at.roots and at.roots.for_pass(width, precision))
        exact = tuple(pad(array, width) for array in (at.coef, at.from_y, at.log_parameter))
        self._exact = placement.algebra.share(exact)
        self.sums: Accumulator[tuple[Array, ...]] = Accumulator(reader)
        self._links = np.zeros((count, features.n_levels, features.n_evaluated))
        self._of_levels = np.zeros((features.n_levels, 3 * count))

    def _given(self, rows: Rows, y: np.ndarray, levels: np.ndarray | None) -> _Given:
        reader = self._reader
        weights = np.ones(len(y)) if rows.weights is None else rows.weights
        offset = np.zeros(len(y)) if rows.offset is None else rows.offset
        effects = None if levels is None else self._at.level_effects.T[levels]
        return _Given(
            y=reader.fold(y, self._width),
            level_effects=None if effects is None else reader.fold(effects, self._width),
            weights_and_offset=reader.fold(np.column_stack([weights, offset])),
        )

    def add(self, piece: Piece, columns: Array, rows: Rows, y: np.ndarray) -> None:
        reader, placement, known = self._reader, self._reader.placement, self._at.leverages
        read_levels = reader.features.read_levels
        levels = None if read_levels is None else read_levels(rows)
        random = reader.heavy(_linear)(self._random, columns)
        batch = piece.exact, *placement.algebra.split((self._given(rows, y, levels), random))
        step = reader.exact(_by_row, family=self._family, precision=placement.precision)
        by_row, totals = step(self._exact, batch)
        if known is not None:
            known = reader.fold(known[:, piece.rows].T, self._width).astype(placement.precision)
        batch_of_rows = columns, piece.blocks.levels, *placement.rows.split((by_row, known))
        sums, factors = reader.heavy(_weighted_sums)(self._roots, batch_of_rows)
        self.sums.add((*sums, totals))
        if levels is not None:
            own = columns, by_row.working.weights, factors
            self._add_levels(levels, *(reader.unfold(array, piece) for array in own))

    def _add_levels(
        self, levels: np.ndarray, z: np.ndarray, weights: np.ndarray, factors: np.ndarray
    ) -> None:
        for links, own in zip(self._links, weights.T, strict=False):
            add_by_level(links, levels, own.astype(np.float64), z)
        of_rows = factors[:, : len(self._links)].reshape(len(levels), -1)
        add_by_level(self._of_levels, levels, np.ones(len(levels)), of_rows)

    def total(self) -> WorkingSums:
        count = len(self._links)
        grams, products, of_weights, totals = self.sums.total()
        loglik, pearson, n_certain, slope, curvature = totals[:, :count]
        of_levels = self._of_levels.T.reshape(count, 3, len(self._of_levels))
        return WorkingSums(
            gram=grams[:count],
            links=self._links,
            products=np.concatenate([products[:count], of_levels], axis=2),
            loglik=loglik,
            pearson=pearson,
            n_certain=n_certain,
            sensitivity=np.column_stack([slope, curvature, of_weights[:count]]),
        )


def working_sums(
    features: Features, family: Family, at: Iterate, partition: Partition, placement: Placement
) -> WorkingSums:
    rows, size, n_levels = partition.rows, features.n_evaluated, features.n_levels
    count = len(at.responses)
    if not len(rows.keep):
        shapes = (size, size), (n_levels, size), (3, size + n_levels), (), (), (), (3,)
        return WorkingSums._make(np.zeros((count, *shape)) for shape in shapes)
    devices = placement.rows
    # On a CPU, rounds of ever fewer responses would pay for a chunk's padding again and again.
    cpu_widths = (1,) if at.leverages is None else (1, 8)
    each = 24 * size * ((0 if devices.is_cpu else FLOAT32_BLOCK_ROWS) + size + n_levels)
    width = devices.width(count * devices.count, each, cpu_widths) // devices.count
    reader = BlockReader(features, placement, len(rows.keep), 2 * width * size)
    spans = [slice(start, start + width) for start in range(0, count, width)]
    chunks = [_Chunk(reader, family, jax.tree.map(itemgetter(s), at), width) for s in spans]
    with tracking(None, "rows", False) as progress:
        for piece in reader.pieces(rows.unweighted):
            columns, part = reader.columns_on_device(piece), rows.take(piece.rows)
            y = on_host(rows.y[piece.rows][:, at.responses])
            for span, chunk in zip(spans, chunks, strict=True):
                chunk.add(piece, columns, part, y[:, span])
                progress.started(chunk.sums.running, 0)
    totals = zip(*(chunk.total() for chunk in chunks), strict=True)
    return WorkingSums._make(map(np.concatenate, totals))
