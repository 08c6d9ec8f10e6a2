"""The one likelihood (Eqs. 20 to 24), for one response and any diagonal V(θ)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jesf.core.algebra import cholesky, invert_lower, matmul, solve_lower
from jesf.core.moments import Moments


class Estimate(NamedTuple):
    """The solution of Eq. 22 at one V(θ)."""

    coef: Array  # (K,) β
    gamma: Array  # (L,) V u
    covariance: Array  # (K, K) of β, to be multiplied by σ² (Eq. 24)
    residual_squares: Array  # ε'ε (Eq. 21)
    penalty: Array  # u'u
    loglik: Array  # Eq. 20
    edf: Array  # the trace of the hat matrix, provided that V(θ) maximises Eq. 20


def prior_scales(eigenvalues: Array, alpha: Array, sigma_gamma: Array) -> Array:
    """The diagonal (L,) of V(θ) = σγ Λ(α)^½, with σγ relative to σ (Eq. 4)."""
    log_shares = jax.nn.log_softmax(alpha * jnp.log(eigenvalues))
    return sigma_gamma * jnp.sqrt(eigenvalues.sum()) * jnp.exp(log_shares / 2)


def profile_loglik(log_det: Array, squares: Array, dof: Array) -> Array:
    """Eq. 20 from its log-determinant and ε'ε + u'u."""
    return -log_det / 2 - dof / 2 * (1 + jnp.log(2 * jnp.pi * squares / dof))


def degrees_of_freedom(moments: Moments, n_vectors: int, reml: bool) -> Array:
    return moments.n_rows - (len(moments.gram) - n_vectors) * reml


def factorise(gram: Array, scales: Array, ridge: Array | float = 1.0) -> tuple[Array, Array]:
    """The Cholesky factor of the matrix in Eq. 22, and the scale of each of its columns.

    A ridge of one makes a vector's coefficient random, and zero makes it fixed.
    """
    n_terms = len(gram) - len(scales)
    columns = jnp.pad(scales, (0, n_terms), constant_values=1)
    diagonal = jnp.pad(ridge * jnp.ones_like(scales), (0, n_terms))
    return cholesky(columns[:, None] * gram * columns + jnp.diag(diagonal)), columns


def solve(moments: Moments, scales: Array, ridge: Array | float, reml: bool) -> Estimate:
    """Eqs. 20 to 22 and 24, with the ridge of `factorise`."""
    n_vectors = len(scales)
    factor, columns = factorise(moments.gram, scales, ridge)
    rotated = solve_lower(factor, columns * moments.cross)
    solution = solve_lower(factor, rotated, transpose=True)
    squares = moments.squares - jnp.sum(rotated**2)
    penalty = jnp.sum(ridge * solution[:n_vectors] ** 2)
    pivots = jnp.diag(factor) if reml else jnp.diag(factor)[:n_vectors]
    dof = degrees_of_freedom(moments, n_vectors, reml)
    root = invert_lower(factor[n_vectors:, n_vectors:])
    # A zero slope in σγ equates the vectors' part of the trace with u'u / σ², which saves
    # an inverse. ML's determinant leaves X out, so X's share is taken off.
    edf = len(root) + dof * penalty / squares
    if not reml:
        last = jnp.eye(len(factor), len(root), -n_vectors, factor.dtype)
        edf -= jnp.sum((ridge * solve_lower(factor, last, transpose=True)[:n_vectors].T) ** 2)
    return Estimate(
        coef=solution[n_vectors:],
        gamma=scales * solution[:n_vectors],
        covariance=matmul(root.T, root),
        residual_squares=squares - penalty,
        penalty=penalty,
        loglik=profile_loglik(2 * jnp.log(pivots).sum(), squares, dof),
        edf=edf,
    )


def estimate(moments: Moments, scales: Array, *, reml: bool = True) -> Estimate:
    """Eqs. 20 to 22 and 24 for one response, at the diagonal `scales` (L,) of V(θ)."""
    return solve(moments, scales, 1.0, reml)


def expanded_loglik(moments: Moments, log_variances: Array, reml: bool) -> Array:
    """Eq. 20 as a function of log V², true in its value and first two derivatives.

    θ moves only a diagonal, so one inverse holds every derivative. Differentiating this
    expansion costs O(L²) a parameter; differentiating the factorisation costs O(L³).
    """
    n_vectors = len(log_variances)
    centre = lax.stop_gradient(log_variances)
    factor, columns = factorise(moments.gram, jnp.exp(centre / 2))
    root = invert_lower(factor)
    rotated = matmul(root, columns * moments.cross)
    u = matmul(rotated, root)[:n_vectors]
    in_det = len(factor) if reml else n_vectors
    inverse = matmul(root[:in_det, :n_vectors].T, root[:in_det, :n_vectors])

    step = log_variances - centre
    log_det = (
        2 * jnp.log(jnp.diag(factor)[:in_det]).sum()
        + jnp.sum(step - jnp.diag(inverse) * (step - step**2 / 2))
        - jnp.sum(step * matmul(inverse**2, step)) / 2
    )
    squares = (
        moments.squares
        - jnp.sum(rotated**2)
        - jnp.sum(u**2 * (step - step**2 / 2))
        - jnp.sum(matmul(root[:, :n_vectors], u * step) ** 2)
    )
    return profile_loglik(log_det, squares, degrees_of_freedom(moments, n_vectors, reml))
