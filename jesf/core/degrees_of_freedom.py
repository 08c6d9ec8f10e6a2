"""Satterthwaite's degrees of freedom: how well the data know a coefficient's variance."""

import jax.numpy as jnp
from jax import Array

from jesf.core.algebra import matmul
from jesf.core.likelihood import curvatures, random_diagonal
from jesf.core.posterior import Gram, posterior
from jesf.core.priors import Structure

NO_INFORMATION = 1e-9  # less counts as none, as for a term whose variance is zero


def satterthwaite(
    gram: Gram,
    variances: Array,
    structure: Structure,
    n_priors: int,
    contrasts: Array,
    noise_dof: Array,
) -> Array:
    """2 / Var(log v), for the variance v of each contrast (K, K) of X's coefficients.

    v moves with the log of σ² and with each term's strength, whose covariance is the inverse of
    REML's expected information. `noise_dof` is n - K, or zero if σ² is known.
    """
    n_random = len(variances) - len(gram.links)
    root = posterior(gram, variances).standard
    owned = structure.owned(n_priors).astype(variances.dtype)
    diagonal = random_diagonal(root, len(variances))
    of_terms = jnp.diag(matmul(owned, 1 - 2 * diagonal)) + curvatures(
        root, owned.T, structure.absorbed
    )
    with_noise = jnp.where(noise_dof > 0, matmul(owned, 1 - diagonal), 0)
    information = jnp.block([[of_terms, with_noise[:, None]], [with_noise, noise_dof]]) / 2

    rotated = matmul(root.dense[:, n_random:], contrasts.T)
    with_columns = matmul(jnp.vstack([root.dense[:, :n_random].T, root.offsets]), rotated)
    shares = matmul(owned, with_columns**2) / jnp.sum(rotated**2, axis=0)
    slopes = jnp.vstack([shares, jnp.ones(len(contrasts))])

    by_parameter = jnp.diag(information)
    unit = jnp.where(by_parameter > NO_INFORMATION, by_parameter**-0.5, 0)[:, None]
    inverse = jnp.linalg.pinv(unit * information * unit.T, rtol=1e-8, hermitian=True)
    return 2 / jnp.sum(unit * slopes * matmul(inverse, unit * slopes), axis=0)
