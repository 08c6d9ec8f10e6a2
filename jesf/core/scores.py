"""The score test for a term's variance, with no assumption on the noise.

With s the rows' scores under the model that lacks the term, and T its columns, the score is a
quadratic form in T's. The covariance of T's is estimated from the squares of s themselves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jesf.core.algebra import gram, matmul
from jesf.core.posterior import Gram, posterior

TESTED_ALPHAS = np.array([0.1, 0.6, 2.5])  # from local dependence to global
ROUNDING = 1e-10  # of a column's variance, so that one which X spans adds nothing


class Form(NamedTuple):
    """For each α, the quadratic form, which is Σ λ χ²₁ if the term is absent."""

    value: Array  # (A,)
    power_sums: Array  # (A, 4) Σ λ, Σ λ², Σ λ³, Σ λ⁴


class CellSums(NamedTuple):
    """Of one response of a linear model, in C cells of neighbouring rows."""

    scores: Array  # (C,)
    noise: Array  # (C,) the scores' variances
    weights: Array  # (C,)
    x: Array  # (C, K) weighted
    x_gram: Array  # (K, K) of all rows


def _form(score: Array, covariance: Array, spectrum: Array) -> Form:
    """In units of its mean, and so safe in float32. The spectrum is zero for padding."""

    def at(alpha: Array) -> Form:
        variances = spectrum**alpha
        variances /= jnp.sum(variances * jnp.diag(covariance))
        roots = jnp.sqrt(variances)
        matrix = (roots[:, None] * covariance * roots).astype(jnp.float32)
        square = matmul(matrix, matrix)
        sums = jnp.trace(matrix), jnp.trace(square), jnp.sum(square * matrix), jnp.sum(square**2)
        return Form(jnp.sum(variances * score**2), jnp.stack(sums))

    forms: Form = jax.lax.map(at, jnp.asarray(TESTED_ALPHAS))
    return forms


def form_on_cells(shared: tuple[Array, Array], sums: CellSums) -> Form:
    """Against X alone, for vectors (C, L) that are constant in each cell."""
    (vectors, spectrum), total = shared, sums.weights.sum()
    products = matmul(jnp.vstack([sums.scores, sums.weights / total, sums.x.T]), vectors)
    score, mean, with_x = products[0], products[1], products[2:]
    on_x = jnp.linalg.solve(sums.x_gram, with_x - sums.x.sum(axis=0)[:, None] * mean)
    x_means = sums.x / jnp.where(sums.weights > 0, sums.weights, 1)[:, None]
    explained = jnp.pad(x_means, ((0, 0), (0, 1)), constant_values=1), jnp.vstack([on_x, mean])
    shares = jnp.sqrt(sums.noise / sums.noise.sum())[:, None]
    of_cells = gram((shares * (vectors - matmul(*explained))).astype(jnp.float32))
    # X also varies within the cells, which is taken at the mean noise.
    within = matmul(on_x.T, matmul(sums.x_gram - matmul(sums.x.T, x_means), on_x)) / total
    rounding = ROUNDING * jnp.mean(vectors[:, 0] ** 2) * jnp.eye(len(spectrum))
    covariance = sums.noise.sum() * (of_cells.astype(within.dtype) + within + rounding)
    return _form(score - sums.scores.sum() * mean, covariance, spectrum)


def _times(matrix: Gram, weights: Array) -> Array:
    """The whole Gram matrix times (P + Q, L)."""
    dense, levels = jnp.split(weights, [len(matrix.dense)])
    of_dense = matmul(matrix.dense, dense) + matmul(matrix.links.T, levels)
    return jnp.vstack([of_dense, matmul(matrix.links, dense) + matrix.counts[:, None] * levels])


def form_on_rows(
    information: Gram, noise: Gram, variances: Array, score: Array, columns: Array, spectrum: Array
) -> tuple[Form, Array]:
    """Against any other terms. Also the share of the covariance that comes from the rows.

    The two Gram matrices have the working weights and the scores' variances as their weights.
    The `variances` (N + 1,) of the priors are zero at the tested `columns`, which may end in -1.
    """
    root = posterior(information, variances).root()
    size = len(information.dense) + len(information.counts)
    tested = (jnp.arange(size)[:, None] == columns).astype(score.dtype)
    with_tested = _times(information, tested)
    explained = jax.vmap(lambda own: root.transposed_times(root.times(own)), 1, 1)(with_tested)
    left = tested - explained
    of_rows = matmul(left.T, _times(noise, left))
    of_priors = matmul(explained.T, _times(information, left))
    rounding = ROUNDING * jnp.diag(jnp.sum(tested * with_tested, axis=0))
    covariance = of_rows + of_priors + rounding
    return _form(score, covariance, spectrum), jnp.trace(of_rows) / jnp.trace(covariance)
