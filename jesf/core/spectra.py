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

from jesf.core.algebra import cholesky, matmul
from jesf.core.likelihood import degrees_of_freedom, profile_loglik
from jesf.core.moments import Moments, project_out_terms

ALPHA_BOUNDS = (0.05, 10.0)
# Evenly spaced in log(1 + α): the likelihood is as smooth in that as in anything.
NODES = np.linspace(np.log1p(ALPHA_BOUNDS[0]), np.log1p(ALPHA_BOUNDS[1]), 24)
ALPHAS = np.expm1(NODES)
# Of log τ, for vectors of unit length. Below the grid the likelihood is within 1e-5 of
# its limit; above it rounding in d takes over.
LEVEL_STEP = 0.5
LEVELS = np.arange(-9.0, 31.0, LEVEL_STEP)
# Enough to find the highest hill, or the top of a flat one.
COARSE_GRID = ALPHAS[[0, 3, 6, 9, 12, 16, 19, 23]], np.arange(-9.0, 22.0)
TO_SERIES = np.linalg.inv(np.vander(np.arange(-3.0, 4.0), increasing=True))


class Spectra(NamedTuple):
    """What all responses of a design share, at A values of α and T of τ."""

    log_ratios: Array  # (L,) log(λ / λ₁)
    lengths: Array  # (L,) the diagonal of S
    unit_level: Array  # ()
    rotations: Array  # (L, A, L) w^½ U
    values: Array  # (A, L) d
    det_values: Array  # (A, L) d for REML; for ML, the same before X is projected out
    gains: Array  # (A, L, T) τ / (1 + τ d)
    log_dets: Array  # (A, T)
    dof: Array  # ()


def unit_level(lengths: Array) -> Array:
    """The log τ at which the longest vector has unit variance, from squared lengths (L,)."""
    return -jnp.log(jnp.maximum(lengths.max(), jnp.finfo(lengths.dtype).tiny ** 0.25))


def shared_spectra(
    moments: Moments,
    eigenvalues: Array,
    reml: bool,
    alphas: np.ndarray = ALPHAS,
    levels: np.ndarray = LEVELS,
) -> Spectra:
    n_vectors, dtype = len(eigenvalues), moments.gram.dtype
    raw = moments.gram[:n_vectors, :n_vectors]
    reduced = project_out_terms(moments, n_vectors).gram
    log_ratios = jnp.log(eigenvalues / eigenvalues.max())

    def at_alpha(alpha: Array) -> tuple[Array, Array, Array]:
        roots = jnp.exp(alpha * log_ratios / 2)[:, None]
        values, axes = jnp.linalg.eigh(roots * reduced * roots.T, symmetrize_input=False)
        det_values = values if reml else jnp.linalg.eigvalsh(roots * raw * roots.T)
        return roots * axes, jnp.maximum(values, 0), jnp.maximum(det_values, 0)

    rotations, values, det_values = lax.map(at_alpha, jnp.asarray(alphas, dtype))
    unit = unit_level(jnp.diag(raw))
    taus = jnp.exp(unit + jnp.asarray(levels, dtype))
    return Spectra(
        log_ratios=log_ratios,
        lengths=jnp.maximum(jnp.diag(reduced), 0),
        unit_level=unit,
        rotations=rotations.transpose(1, 0, 2),
        values=values,
        det_values=det_values,
        gains=taus / (1 + taus * values[..., None]),
        log_dets=jnp.log1p(taus * det_values[..., None]).sum(axis=1),
        dof=degrees_of_freedom(moments, n_vectors, reml),
    )


def explained_shares(spectra: Spectra, cross: Array, squares: Array) -> Array:
    """z² / y'y, (A, L), from the reduced moments of one response."""
    n_vectors, n_alphas, _ = spectra.rotations.shape
    flat = spectra.rotations.reshape(n_vectors, -1)
    rotated = matmul(cross / jnp.sqrt(squares), flat)
    return rotated.reshape(n_alphas, n_vectors) ** 2


def gain_over_null(log_det: Array, explained: Array, dof: Array) -> Array:
    """Eq. 20 less its value at σγ = 0, given the share of y'y that is explained."""
    return -(log_det + dof * jnp.log1p(-explained)) / 2


def null_loglik(moments: Moments, n_vectors: int, reml: bool) -> Array:
    """Eq. 20 at σγ = 0."""
    log_det = 2 * jnp.log(jnp.diag(cholesky(moments.gram[n_vectors:, n_vectors:]))).sum()
    squares = project_out_terms(moments, n_vectors).squares
    return profile_loglik(log_det * reml, squares, degrees_of_freedom(moments, n_vectors, reml))


def gain_table(moments: Moments, spectra: Spectra) -> Array:
    """One response's gain over the null at every α and τ of the grid, (A, T)."""
    reduced = project_out_terms(moments, len(spectra.log_ratios))
    shares = explained_shares(spectra, reduced.cross, reduced.squares)
    explained = matmul(shares[:, None], spectra.gains)[:, 0]
    below_one = 1 - jnp.finfo(explained.dtype).eps
    return gain_over_null(spectra.log_dets, jnp.minimum(explained, below_one), spectra.dof)


def ridge(table: Array) -> tuple[Array, Array]:
    """Along the last axis of a table, the highest gain and its fractional index."""
    best = table.argmax(axis=-1)
    middle = jnp.clip(best, 3, table.shape[-1] - 4)
    near = jnp.take_along_axis(table, middle[..., None] + jnp.arange(-3, 4), axis=-1)
    # Between grid points: Halley's step on the polynomial through seven of them.
    series = matmul(near - near[..., 3:4], jnp.asarray(TO_SERIES.T, table.dtype))
    _, slope, bend, twist, fourth, *_ = jnp.moveaxis(series, -1, 0)
    shift = -slope / (2 * bend)
    shift = -slope / (2 * bend + shift * (3 * twist + 4 * fourth * shift))
    shift = jnp.where((best == middle) & (jnp.abs(shift) < 1), shift, 0)
    lift = shift * (slope + shift * (bend + shift * (twist + shift * fourth)))
    return table.max(axis=-1) + lift, best.astype(table.dtype) + shift
