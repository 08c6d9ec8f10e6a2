"""Satterthwaite's degrees of freedom: how well the data know a coefficient's variance."""

import jax.numpy as jnp
from jax import Array

from jesf.core.algebra import matmul
from jesf.core.likelihood import determinant_slopes
from jesf.core.posterior import Gram, posterior

NO_INFORMATION = 1e-9  # as of a term whose variance is zero


def satterthwaite(
    gram: Gram, variances: Array, owned: Array, contrasts: Array, noise_dof: Array
) -> Array:
    """2 / Var(log v), for the variance v of each contrast (K, K) of X's coefficients.

    v moves with the log of σ² and with each term's strength, whose covariance is the inverse of
    REML's expected information. `owned` (B, N + 1) marks each term's variances. `noise_dof` is
    n - K, or zero if σ² is known.
    """
    n_random, root = len(variances) - 1, posterior(gram, variances).standard
    diagonal, squared = determinant_slopes(root, n_random)
    sizes = jnp.append(jnp.ones(n_random), len(gram.counts))
    of_terms = matmul(owned, matmul(jnp.diag(sizes - 2 * diagonal) + squared, owned.T))
    with_noise = jnp.where(noise_dof > 0, matmul(owned, sizes - diagonal), 0)
    information = jnp.block([[of_terms, with_noise[:, None]], [with_noise, noise_dof]]) / 2

    rotated = matmul(root.dense[:, n_random:], contrasts.T)
    of_columns = matmul(root.dense[:, :n_random].T, rotated) ** 2
    of_levels = jnp.sum(matmul(root.offsets, rotated) ** 2, axis=0)
    shares = matmul(owned, jnp.vstack([of_columns, of_levels])) / jnp.sum(rotated**2, axis=0)
    slopes = jnp.vstack([shares, jnp.ones(len(contrasts))])

    own = jnp.diag(information)
    unit = jnp.where(own > NO_INFORMATION, own**-0.5, 0)[:, None]
    inverse = jnp.linalg.pinv(unit * information * unit.T, rtol=1e-8, hermitian=True)
    return 2 / jnp.sum(unit * slopes * matmul(inverse, unit * slopes), axis=0)
