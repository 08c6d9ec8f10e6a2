"""Eq. 20 on a grid of α, for every σγ and every response at once.

With X projected out, S = E'E and b = E'y. Write the prior variances as τ w(α), where
w = (λ / λ₁)^α, and let w^½ S w^½ = U diag(d) U'. Then with z = U' w^½ b,

    log-determinant = constant + Σ log(1 + τ d)
    ε'ε + u'u       = y'y - Σ z² τ / (1 + τ d)

so one decomposition for each α serves all τ and all responses.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jesf.core.algebra import matmul
from jesf.core.likelihood import degrees_of_freedom, profile_loglik
from jesf.core.moments import Moments, project_out_terms

ALPHA_BOUNDS = (0.05, 10.0)
LOG_ALPHAS = np.linspace(*np.log(ALPHA_BOUNDS), 24)
# Of log τ, for vectors of unit length. Below the grid the likelihood is within 1e-5 of
# its limit; above it rounding in d takes over.
LEVELS = np.arange(-9.0, 31.0, 0.5)


class Spectra(NamedTuple):
    """What all responses of a design share, at A values of α and T of τ."""

    log_ratios: Array  # (L,) log(λ / λ₁)
    lengths: Array  # (L,) the diagonal of S
    unit_level: Array  # () the log τ at which the longest vector has unit variance
    rotations: Array  # (L, A, L) w^½ U
    values: Array  # (A, L) d
    det_values: Array  # (A, L) d for REML; for ML, the same before X is projected out
    gains: Array  # (A, L, T) τ / (1 + τ d)
    log_dets: Array  # (A, T)
    dof: Array  # ()


def shared_spectra(moments: Moments, eigenvalues: Array, reml: bool) -> Spectra:
    n_vectors, dtype = len(eigenvalues), moments.gram.dtype
    raw = moments.gram[:n_vectors, :n_vectors]
    reduced = project_out_terms(moments, n_vectors).gram
    log_ratios = jnp.log(eigenvalues / eigenvalues.max())

    def at_alpha(alpha: Array) -> tuple[Array, Array, Array]:
        roots = jnp.exp(alpha * log_ratios / 2)[:, None]
        values, axes = jnp.linalg.eigh(roots * reduced * roots.T, symmetrize_input=False)
        det_values = values if reml else jnp.linalg.eigvalsh(roots * raw * roots.T)
        return roots * axes, jnp.maximum(values, 0), jnp.maximum(det_values, 0)

    rotations, values, det_values = lax.map(at_alpha, jnp.asarray(np.exp(LOG_ALPHAS), dtype))
    unit_level = -jnp.log(jnp.maximum(jnp.diag(raw).max(), jnp.finfo(dtype).eps))
    taus = jnp.exp(unit_level + jnp.asarray(LEVELS, dtype))
    return Spectra(
        log_ratios=log_ratios,
        lengths=jnp.maximum(jnp.diag(reduced), 0),
        unit_level=unit_level,
        rotations=rotations.transpose(1, 0, 2),
        values=values,
        det_values=det_values,
        gains=taus / (1 + taus * values[..., None]),
        log_dets=jnp.log1p(taus * det_values[..., None]).sum(axis=1),
        dof=degrees_of_freedom(moments, n_vectors, reml),
    )


def explained_shares(spectra: Spectra, cross: Array, squares: Array) -> Array:
    """z² / y'y, (R, A, L), from the reduced moments of R responses."""
    n_vectors, n_alphas, _ = spectra.rotations.shape
    flat = spectra.rotations.reshape(n_vectors, -1)
    rotated = matmul(cross / jnp.sqrt(squares)[:, None], flat)
    return rotated.reshape(-1, n_alphas, n_vectors) ** 2


def gain_over_null(log_det: Array, explained: Array, dof: Array) -> Array:
    """Eq. 20 less its value at σγ = 0, given the share of y'y that is explained."""
    return -(log_det + dof * jnp.log1p(-explained)) / 2


def null_loglik(moments: Moments, n_vectors: int, reml: bool) -> Array:
    """Eq. 20 at σγ = 0."""
    _, log_det = jnp.linalg.slogdet(moments.gram[n_vectors:, n_vectors:])
    squares = project_out_terms(moments, n_vectors).squares
    return profile_loglik(log_det * reml, squares, degrees_of_freedom(moments, n_vectors, reml))


def scan(spectra: Spectra, shares: Array) -> tuple[Array, Array]:
    """For each response and α, the best gain over the null and its log τ: two (R, A)."""
    explained = matmul(shares.transpose(1, 0, 2), spectra.gains)
    table = gain_over_null(spectra.log_dets[:, None], explained, spectra.dof)
    table = jnp.where(explained < 1, table, -jnp.inf)

    # A parabola through the best level and its neighbours finds the top between them.
    best = table.argmax(axis=-1)
    middle = jnp.clip(best, 1, table.shape[-1] - 2)
    three = jnp.take_along_axis(table, middle[..., None] + jnp.arange(-1, 2), axis=-1)
    slope = (three[..., 2] - three[..., 0]) / 2
    curvature = three[..., 0] - 2 * three[..., 1] + three[..., 2]
    shift = jnp.where((best == middle) & (curvature < 0), -slope / curvature, 0)
    lift = jnp.nan_to_num(slope * shift / 2)
    index = best.astype(table.dtype) + jnp.nan_to_num(shift)
    levels = spectra.unit_level + float(LEVELS[0]) + float(LEVELS[1] - LEVELS[0]) * index
    return (table.max(axis=-1) + lift).T, levels.T
