"""Eq. 20 on a grid of a prior's shapes, for every strength and every response at once.

With X projected out, S = E'E and b = E'y. Write the prior variances as τ w, where w depends on
the shape alone, and let w^½ S w^½ = U diag(d) U'. Then with z = U' w^½ b,

    log-determinant = constant + Σ log(1 + τ d)
    ε'ε + u'u       = y'y - Σ z² τ / (1 + τ d)

so one decomposition for each shape serves all τ and all responses.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jesf.core.algebra import cholesky, matmul
from jesf.core.likelihood import System, degrees_of_freedom, loglik
from jesf.core.moments import Moments, project_out_terms
from jesf.core.priors import ALPHAS, POWER, Prior, unit_log_variance

# Below the grid the likelihood is within 1e-5 of its limit; above it rounding in d takes over.
STRENGTH_STEP = 0.5
STRENGTHS = np.arange(-9.0, 31.0, STRENGTH_STEP)
TO_SERIES = np.linalg.inv(np.vander(np.arange(-3.0, 4.0), increasing=True))


class PriorGrid(NamedTuple):
    prior: Prior
    shapes: np.ndarray  # (A,)
    strengths: np.ndarray  # (T,) evenly spaced

    @staticmethod
    def coarse(prior: Prior) -> "PriorGrid":
        """A grid just fine enough to find the highest local maximum, or the top of a flat one."""
        return PriorGrid(prior, prior.shapes, np.arange(-9.0, 22.0))


FINE_GRID = PriorGrid(POWER, np.log(ALPHAS), STRENGTHS)


class Spectra(NamedTuple):
    """The decompositions of a design on a grid of shapes and strengths, shared by its responses."""

    spectrum: Array  # (L,)
    lengths: Array  # (L,) the diagonal of S, relative to the longest vector's squared length
    rotations: Array  # (L, A, L) w^½ U
    gains: Array  # (A, L, T) τ / (1 + τ d)
    log_dets: Array  # (A, T)
    dof: Array  # ()


def shared_spectra(
    moments: Moments, spectrum: Array, reml: bool, grid: PriorGrid = FINE_GRID
) -> Spectra:
    n_vectors = len(spectrum)
    dtype = moments.gram.dtype
    raw = moments.gram[:n_vectors, :n_vectors]
    reduced = project_out_terms(moments, n_vectors).gram

    def at_shape(shape: Array) -> tuple[Array, Array, Array]:
        roots = jnp.exp(grid.prior.relative(spectrum, shape) / 2)[:, None]
        values, axes = jnp.linalg.eigh(roots * reduced * roots.T, symmetrize_input=False)
        # ML's determinant does not project X out.
        det_values = values if reml else jnp.linalg.eigvalsh(roots * raw * roots.T)
        return roots * axes, jnp.maximum(values, 0), jnp.maximum(det_values, 0)

    rotations, values, det_values = lax.map(at_shape, jnp.asarray(grid.shapes, dtype))
    unit = unit_log_variance(jnp.diag(raw))
    taus = jnp.exp(unit + jnp.asarray(grid.strengths, dtype))
    return Spectra(
        spectrum=spectrum,
        lengths=jnp.maximum(jnp.diag(reduced), 0) * jnp.exp(unit),
        rotations=rotations.transpose(1, 0, 2),
        gains=taus / (1 + taus * values[..., None]),
        log_dets=jnp.log1p(taus * det_values[..., None]).sum(axis=1),
        dof=degrees_of_freedom(moments.n_rows, len(moments.gram) - n_vectors, reml),
    )


def gain_over_null(log_det: Array, explained: Array, dof: Array) -> Array:
    """Eq. 20 less its value at σγ = 0, given the share of y'y that is explained."""
    return -(log_det + dof * jnp.log1p(-explained)) / 2


def null_loglik(moments: Moments, n_vectors: int, reml: bool) -> Array:
    """The log-likelihood (Eq. 20) at σγ = 0."""
    pivots = jnp.diag(cholesky(moments.gram[n_vectors:, n_vectors:]))
    squares = project_out_terms(moments, n_vectors).squares
    log_det = 2 * jnp.log(pivots).sum() if reml else jnp.zeros(())
    return loglik(System.of(moments), len(pivots), log_det, squares, reml)


def gain_table(moments: Moments, spectra: Spectra) -> Array:
    """One response's gain over the null at every point of the grid, (A, T)."""
    n_vectors, n_shapes, _ = spectra.rotations.shape
    reduced = project_out_terms(moments, n_vectors)
    cross = reduced.cross / jnp.sqrt(reduced.squares)
    shares = matmul(cross, spectra.rotations.reshape(n_vectors, -1)).reshape(n_shapes, 1, -1) ** 2
    explained = matmul(shares, spectra.gains)[:, 0]
    below_one = 1 - np.finfo(explained.dtype).eps
    return gain_over_null(spectra.log_dets, jnp.minimum(explained, below_one), spectra.dof)


def crest(table: Array) -> tuple[Array, Array]:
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
