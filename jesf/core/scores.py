"""The score test for a term's variance, with no assumption on the noise.

With s the rows' scores under the model that lacks the term, and T its columns, the score is a
quadratic form in T's. The covariance of T's is estimated from the squares of s themselves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jesf.core.algebra import matmul
from jesf.core.posterior import Gram, posterior

TESTED_ALPHAS = np.array([0.1, 0.6, 2.5])  # from local dependence to global
FAINT = 3e-4  # of the largest prior variance
ROUNDING = 1e-10  # of a column's variance, so that one which X spans adds nothing


class Scores(NamedTuple):
    """The scores T's of L tested columns T, under the model that lacks them."""

    values: Array  # (L,)
    covariance: Array  # (L, L)


class Form(NamedTuple):
    """For each α, the quadratic form, which is Σ λ χ²₁ if the term is absent."""

    value: Array  # (A,)
    power_sums: Array  # (A, 4) Σ λ, Σ λ², Σ λ³, Σ λ⁴


def prior_variances(spectrum: Array) -> Array:
    """The prior variances λ^α (A, L) at each tested α.

    The eigenvalues λ are at most one, and zero for padding.
    """
    return spectrum ** jnp.asarray(TESTED_ALPHAS, spectrum.dtype)[:, None]


def unit_mean_variances(scores: Scores, spectrum: Array) -> Array:
    """Prior variances (A, L) that give each form the null mean one, which is safe in float32."""
    variances = prior_variances(spectrum)
    return variances / matmul(variances, jnp.diag(scores.covariance))[:, None]


def _power_sums(matrix: Array) -> Array:
    """The traces of a symmetric matrix's first four powers, from three quarters of its square."""
    half = len(matrix) // 2
    top, corner = matmul(matrix[:half], matrix), matmul(matrix[half:], matrix[:, half:])
    mirrored = top * np.where(np.arange(len(matrix)) < half, 1, 2).astype(matrix.dtype)
    third = jnp.sum(mirrored * matrix[:half]) + jnp.sum(corner * matrix[half:, half:])
    fourth = jnp.sum(mirrored * top) + jnp.sum(corner**2)
    return jnp.stack([jnp.trace(matrix), jnp.trace(top) + jnp.trace(corner), third, fourth])


def quadratic_forms(scores: Scores, variances: Array) -> Form:
    """The forms Σ variances × scores² and their power sums, for each row of `variances` (A, L)."""
    covariance = scores.covariance.astype(jnp.float32)

    def of_leading(roots: Array) -> Array:
        return _power_sums(roots[:, None] * covariance[: len(roots), : len(roots)] * roots)

    def power_sums(roots: Array) -> Array:
        # At a large α the later vectors count in the trace alone.
        leading = roots[: len(roots) // 3 + 1]
        is_rest_faint = roots[len(leading) - 1 :].max() ** 2 < FAINT * roots[0] ** 2
        sums: Array = jax.lax.cond(
            is_rest_faint, lambda: of_leading(leading), lambda: of_leading(roots)
        )
        return sums.at[0].set(jnp.sum(roots**2 * jnp.diag(covariance)))

    roots = jnp.sqrt(variances).astype(jnp.float32)
    return Form(matmul(variances, scores.values**2), jax.lax.map(power_sums, roots))


def spatial_share(
    scores: Scores,
    variances: Array,
    excess: Array,
    n_rows: Array,
    field_squares: Array | None = None,
) -> Array:
    """The share of the rows' variance that the field T diag(variances) T's explains beyond chance.

    It is the adjusted R² of a regression on that one field. `excess` is the quadratic form less
    its null mean. The scores may have a leading axis of responses, which share a covariance.
    That also gives the field's sum of squares, unless it is a robust one: then pass the sum.
    """
    effects = variances * scores.values
    form = jnp.sum(effects * scores.values, axis=-1)
    if field_squares is None:
        field_squares = jnp.sum(matmul(effects, scores.covariance) * effects, axis=-1)
    slope = form / field_squares
    by_chance = slope * jnp.sum(variances * jnp.diag(scores.covariance))
    return slope * excess / jnp.maximum(n_rows - by_chance, 1)


def form_on_rows(
    information: Gram, noise: Gram, variances: Array, score: Array, columns: Array, spectrum: Array
) -> tuple[Form, Array]:
    """A term's score form given any other terms, and the rows' share of its covariance.

    The two Gram matrices have the working weights and the scores' variances as their weights.
    The `variances` (N + Q,) of the priors are zero at the tested `columns`, which may end in -1.
    """
    root = posterior(information, variances).root()
    size = len(information.dense) + len(information.links)
    tested = (jnp.arange(size)[:, None] == columns).astype(score.dtype)
    with_tested = information.times(tested)
    explained = jax.vmap(lambda cross: root.transposed_times(root.times(cross)), 1, 1)(with_tested)
    left = tested - explained
    of_rows = matmul(left.T, noise.times(left))
    of_priors = matmul(explained.T, information.times(left))
    rounding = ROUNDING * jnp.diag(jnp.sum(tested * with_tested, axis=0))
    covariance = of_rows + of_priors + rounding
    total = jnp.trace(covariance)
    scores = Scores(score / jnp.sqrt(total), covariance / total)  # for float32's range
    form = quadratic_forms(scores, unit_mean_variances(scores, spectrum))
    return form, jnp.trace(of_rows) / total
