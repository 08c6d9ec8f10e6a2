"""Vecchia's whitener A, for which A'A = Σ⁻¹, and the sums over rows that need it.

`places` (n, m + 1) picks from some values those of each row's neighbours, and then its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jesf.core.algebra import matmul
from jesf.core.vecchia import Conditional

TILE_ROWS = 512  # the rows are padded to a multiple of this


class Whitener(NamedTuple):
    """n rows of A. A row that is padding has zeros throughout."""

    entries: Array  # (n, 3, m + 1) of A, and of its derivative in each of the two parameters
    log_variance: Array  # (n,)
    variance_slopes: Array  # (n, 2)


class ResidualSums(NamedTuple):
    """The sums of residuals r that give the score and the information of the two parameters."""

    log_det: Array  # of Σ
    log_det_slopes: Array  # (2,)
    squares: Array  # r'Σ⁻¹r
    squares_slopes: Array  # (2,)
    variance_information: Array  # (2, 2) from the conditional variances
    mean_information: Array  # (2, 2) from the conditional means, times σ²


def whitening_row(conditional: Conditional) -> Whitener:
    contrast = jnp.pad(-conditional.weights, (0, 1), constant_values=1)
    moves = jnp.pad(conditional.weight_slopes, ((0, 0), (0, 1)))
    slopes = -moves - contrast * conditional.variance_slopes[:, None] / 2
    entries = jnp.vstack([contrast, slopes]) * jnp.exp(-conditional.log_variance / 2)
    return Whitener(entries, conditional.log_variance, conditional.variance_slopes)


def gram_and_slopes(columns: Array, places: Array, entries: Array, at_once: int) -> Array:
    """Z'Σ⁻¹Z and its two derivatives, (3, W, W), for columns Z (any, W).

    The rows come in tiles of `TILE_ROWS`, and `at_once` rows gather their neighbours together.
    """
    width = columns.shape[1]

    def whiten(row: tuple[Array, ...]) -> Array:
        row_places, row_entries = row
        return matmul(row_entries, columns[row_places]).ravel()

    def add_tile(total: Array, tile: tuple[Array, ...]) -> tuple[Array, None]:
        white = lax.map(whiten, tile, batch_size=at_once)
        return total + matmul(white[:, :width].T, white), None

    tiles = tuple(array.reshape(-1, TILE_ROWS, *array.shape[1:]) for array in (places, entries))
    total, _ = lax.scan(add_tile, jnp.zeros((width, 3 * width)), tiles)
    halves = total.reshape(width, 3, width).swapaxes(0, 1)
    return (halves + halves.mT).at[0].divide(2)


def precision_times(places: Array, response: tuple[Whitener, Array]) -> tuple[Array, Array, Array]:
    """Σ⁻¹y, y'Σ⁻¹y and log|Σ|. `response` is its whitener and y."""
    whitener, y = response
    entries = whitener.entries[:, 0]
    white = jnp.sum(entries * y[places], axis=1, keepdims=True)
    weighted = jnp.zeros_like(y).at[places].add(entries * white)
    return weighted, jnp.sum(white**2), whitener.log_variance.sum()


def residual_sums(places: Array, response: tuple[Whitener, Array]) -> ResidualSums:
    (entries, log_variance, slopes), residuals = response
    products = jnp.sum(entries * residuals[places][:, None], axis=2)
    white, white_slopes = products[:, 0], products[:, 1:]
    mean_slopes = white_slopes + white[:, None] * slopes / 2
    return ResidualSums(
        log_det=log_variance.sum(),
        log_det_slopes=slopes.sum(axis=0),
        squares=jnp.sum(white**2),
        squares_slopes=2 * matmul(white, white_slopes),
        variance_information=matmul(slopes.T, slopes) / 2,
        mean_information=matmul(mean_slopes.T, mean_slopes),
    )
