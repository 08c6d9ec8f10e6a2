"""The scores of vectors that are constant in each of C cells of rows, against X alone."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jesf.core.algebra import gram, map_batch, matmul
from jesf.core.scores import Form, Scores, quadratic_forms, spatial_share, unit_mean_variances

MANY = 32  # from this many responses on, products of the vectors are worth sharing
ROUNDING = 1e-6  # of a vector's variance, in float32, so that one which X spans adds nothing


class CellSums(NamedTuple):
    """Sums over each cell's rows, for R responses of a weighted linear model."""

    scores: Array  # (R, C)
    noise: Array  # (R, C) the scores' variances
    weights: Array  # (R, C)
    x: Array  # (R, C, K) weighted
    x_gram: Array  # (R, K, K) of all rows


def _banded_grams(vectors: Array, weights: Array) -> Array:
    """The wrapped-around diagonals of F' diag(weights) F, for each row of `weights` (R, C).

    Half of them hold the whole matrix, and each is one product for all responses.
    """
    size = vectors.shape[1]
    twice = jnp.tile(vectors, 2)

    def diagonal(shift: Array) -> Array:
        return matmul(weights, vectors * lax.dynamic_slice_in_dim(twice, shift, size, axis=1))

    diagonals: Array = lax.map(diagonal, jnp.arange(size // 2 + 1))
    return diagonals.swapaxes(0, 1)


def _from_bands(bands: Array) -> Array:
    size = bands.shape[1]
    row, column = np.indices((size, size), np.int32)
    shift = (column - row) % size
    places = np.where(shift <= size // 2, shift * size + row, (size - shift) * size + column)
    return bands.ravel().at[places].get(mode="promise_in_bounds")


class CellScores(NamedTuple):
    """The vectors' scores for R responses, and the parts of their covariance.

    The total noise is the unit of variance. With U the cells' means of [X, 1], the vectors F leave
    the residuals F - U B. The covariance of their scores is F' diag(shares) F + B'H + H'B.
    """

    values: Array  # (R, L)
    shares: Array  # (R, C) of the noise; this and the rest are in float32
    bands: Array | None  # (R, L / 2 + 1, L) of F' diag(shares) F, if it was made for all at once
    means: Array  # (R, C, K + 1) U
    coef: Array  # (R, K + 1, L) B
    correction: Array  # (R, K + 1, L) H
    weights: Array  # (R, C) as shares of their total
    within: Array  # (R, K, K) the covariance of X within the cells

    def left(self, vectors: Array) -> Array:
        """The vectors' residuals F - U B, (C, L), for one response."""
        return vectors.astype(jnp.float32) - matmul(self.means, self.coef)

    def mean_square(self, vectors: Array, effects: Array) -> Array:
        """The mean square over rows of one response's field F effects, with X regressed out."""
        coef = matmul(self.coef, effects)
        of_cells = matmul(vectors.astype(jnp.float32), effects) - matmul(self.means, coef)
        return matmul(self.weights, of_cells**2) + matmul(coef[:-1], matmul(self.within, coef[:-1]))

    def scores(self, vectors: Array) -> Scores:
        """One response's scores and their covariance."""
        if self.bands is None:
            raw = gram(vectors.astype(jnp.float32) * jnp.sqrt(self.shares)[:, None])
        else:
            raw = _from_bands(self.bands)
        of_x = matmul(
            jnp.vstack([self.coef, self.correction]).T, jnp.vstack([self.correction, self.coef])
        )
        return Scores(self.values, raw + of_x + ROUNDING * jnp.diag(jnp.diag(raw)))


def cell_scores(vectors: Array, sums: CellSums, vectorise: bool) -> CellScores:
    """The scores of vectors (C, L) of about unit size, with X and a constant regressed out."""
    n_terms = sums.x.shape[2]
    total_weight = sums.weights.sum(axis=1)[:, None, None]
    total_noise = sums.noise.sum(axis=1, keepdims=True)
    shares = sums.noise / total_noise
    x_means = sums.x / jnp.where(sums.weights > 0, sums.weights, 1)[..., None]
    means = jnp.pad(x_means, ((0, 0), (0, 0), (0, 1)), constant_values=1)

    by_cell = jnp.dstack([sums.scores, sums.weights, sums.x, means * shares[..., None]])
    products = matmul(by_cell.mT, vectors)
    score, of_ones, with_x, with_means = jnp.split(products, [1, 2, 2 + n_terms], axis=1)
    centre = of_ones / total_weight
    with_x -= sums.x.sum(axis=1)[..., None] * centre
    on_x = map_batch(
        lambda equations: jnp.linalg.solve(*equations), (sums.x_gram, with_x), vectorise
    )
    coef = jnp.concatenate([on_x, centre], axis=1)

    # X also varies within the cells, which is taken at the mean noise.
    within = (sums.x_gram - matmul(sums.x.mT, x_means)) / total_weight
    of_means = matmul(means.mT * shares[:, None], means).at[:, :-1, :-1].add(within)
    correction = matmul(of_means, coef) / 2 - with_means
    values = score[:, 0] - sums.scores.sum(axis=1, keepdims=True) * centre[:, 0]
    parts = shares, means, coef, correction, sums.weights / total_weight[:, 0], within
    shares, *of_x = (part.astype(jnp.float32) for part in parts)
    bands = _banded_grams(vectors.astype(jnp.float32), shares) if len(shares) >= MANY else None
    return CellScores(values / jnp.sqrt(total_noise), shares, bands, *of_x)


def forms_on_cells(
    vectors: Array, spectrum: Array, sums: CellSums, n_rows: Array, vectorise: bool
) -> tuple[Form, Array]:
    """Each response's quadratic forms, and its spatial share."""
    in_float32 = vectors.astype(jnp.float32)

    def of_response(response: tuple[CellScores, Array]) -> tuple[Form, Array]:
        of_cells, count = response
        scores = of_cells.scores(in_float32)
        scores = scores._replace(values=scores.values.astype(jnp.float32))
        variances = unit_mean_variances(scores, spectrum.astype(jnp.float32))
        form = quadratic_forms(scores, variances)
        excess, count = form.value[0] - 1, count.astype(jnp.float32)
        # The robust covariance grows with the field itself, and would shrink a large share.
        squares = of_cells.mean_square(in_float32, variances[0] * scores.values)
        return form, spatial_share(scores, variances[0], excess, count, squares)

    return map_batch(of_response, (cell_scores(vectors, sums, vectorise), n_rows), vectorise)
