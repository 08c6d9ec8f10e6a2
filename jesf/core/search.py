"""The global maximum of Eq. 20 over (log α, log σγ).

`search` scans the shared spectra, then climbs from the best few peaks on a surface
interpolated between them. `polish` climbs the exact likelihood, for the responses whose
interpolation cannot be trusted.

σγ is carried as the `level`: the log prior variance of the first vector, relative to σ².
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jesf.core.algebra import matmul
from jesf.core.likelihood import expanded_loglik
from jesf.core.moments import Moments
from jesf.core.newton import maximise
from jesf.core.spectra import (
    ALPHA_BOUNDS,
    ALPHAS,
    COARSE_GRID,
    LEVEL_STEP,
    LEVELS,
    NODES,
    Spectra,
    gain_table,
    null_loglik,
    ridge,
    shared_spectra,
    unit_level,
)

N_STARTS = 3
WINDOW = 6  # grid points along each side of an interpolating polynomial
NEGLIGIBLE_GAIN = 1e-6  # in log-likelihood; a smaller one is reported as σγ = 0
INTERPOLATION_TOLERANCE = 3e-5  # the most log-likelihood that interpolation may cost
LEVEL_BOUNDS = (-16.0, 50.0)  # for vectors of unit length
LOWEST_START = -5.0
FIRST, LAST = (float(bound) for bound in np.log(ALPHA_BOUNDS))
NODE_STEP = float(NODES[1] - NODES[0])
MIDDLE = (WINDOW - 1) / 2
# Row p holds the coefficient of xᵖ in each Lagrange polynomial, x counting from mid-window.
LAGRANGE = np.linalg.inv(np.vander(np.arange(WINDOW) - MIDDLE, increasing=True))


class Peak(NamedTuple):
    log_alpha: Array
    level: Array
    gain: Array  # in log-likelihood, over σγ = 0
    settled: Array


def log_variances(log_ratios: Array, log_alpha: Array, level: Array) -> Array:
    """log V(θ)², (L,)."""
    return level + jnp.exp(log_alpha) * log_ratios


def pivot_of(log_ratios: Array, lengths: Array, log_alpha: Array, level: Array) -> Array:
    """The log eigenvalue ratio whose prior variance the data pin down best.

    Holding that variance while α moves follows the likelihood's ridge, along which it
    is smooth enough to interpolate and Newton's steps are straight.
    """
    signal = lengths * jnp.exp(log_variances(log_ratios, log_alpha, level))
    information = (signal / (1 + signal)) ** 2
    return jnp.sum(information * log_ratios) / (information.sum() + jnp.finfo(signal.dtype).tiny)


def _interpolate(values: Array, offset: Array) -> Array:
    """The polynomial through `values` (..., WINDOW), at `offset` (...) from their middle."""
    powers = jnp.stack([offset**power for power in range(WINDOW)], axis=-1)
    return jnp.sum(matmul(values, jnp.asarray(LAGRANGE.T, values.dtype)) * powers, axis=-1)


def _climb(spectra: Spectra, table: Array, node: Array, height: Array, index: Array) -> Peak:
    """Climb a polynomial patch of one response's table (A, T), laid along its ridge."""
    alphas = jnp.asarray(ALPHAS, table.dtype)
    bottom = spectra.unit_level + float(LEVELS[0])
    pivot = pivot_of(
        spectra.log_ratios, spectra.lengths, jnp.log(alphas[node]), bottom + LEVEL_STEP * index
    )
    first = jnp.clip(node - WINDOW // 2, 0, len(ALPHAS) - WINDOW)
    rows = first + jnp.arange(WINDOW)
    along = index + (alphas[node] - alphas[rows]) * pivot / LEVEL_STEP
    origins = jnp.clip(jnp.round(along - MIDDLE), 0, len(LEVELS) - WINDOW)
    patch = table[rows[:, None], origins.astype(rows.dtype)[:, None] + jnp.arange(WINDOW)]
    offsets = jnp.maximum(along, 0) - origins - MIDDLE
    # Resampled on the ridge, the patch is a plain product of polynomials.
    steps = jnp.arange(WINDOW, dtype=table.dtype)[:, None] - MIDDLE
    patch = _interpolate(patch - height, offsets + steps)

    def surface(params: Array) -> Array:
        position = (jnp.log1p(jnp.exp(params[1])) - float(NODES[0])) / NODE_STEP
        by_level = _interpolate(patch, position - first.astype(table.dtype) - MIDDLE)
        return _interpolate(by_level, params[0] / LEVEL_STEP)

    reach = jnp.log(alphas[jnp.clip(node + jnp.array([-1, 0, 1]), 0, len(ALPHAS) - 1)])
    lower, start, upper = jnp.stack([jnp.array([-1.0, 0.0, 1.0], table.dtype), reach], axis=1)
    top = maximise(surface, start, lower, upper)
    shift, log_alpha = top.params

    # The highest difference bounds the error in slope, and so the height that is missed.
    by_alpha = _interpolate(patch.T, shift / LEVEL_STEP)
    slope_error = jnp.abs(jnp.diff(by_alpha, WINDOW - 1)[0]) / 60
    curvature = jnp.abs(jnp.diff(by_alpha, 2)).min()
    missed = jnp.minimum(slope_error, slope_error**2 / (2 * curvature + 1e-30))
    inside = (jnp.abs(shift) < 1) & ((log_alpha == start[1]) | (log_alpha != reach[::2]).all())
    in_table = along.max() < len(LEVELS) - WINDOW
    gain = height + top.value
    settled = top.converged & inside & in_table & (missed < INTERPOLATION_TOLERANCE)
    level = bottom + LEVEL_STEP * index + shift + (alphas[node] - jnp.exp(log_alpha)) * pivot
    return Peak(log_alpha, level, gain, settled | (gain < NEGLIGIBLE_GAIN))


def search(moments: Moments, spectra: Spectra) -> Peak:
    """The highest local maxima of one response: arrays of shape (N_STARTS,).

    Under `vmap` its work becomes two matrix products and a few Newton steps.
    """
    table = gain_table(moments, spectra)
    profile, indices = ridge(table)
    padded = jnp.pad(profile, 1, constant_values=-jnp.inf)
    is_peak = (profile >= padded[:-2]) & (profile > padded[2:])
    heights, nodes = lax.top_k(jnp.where(is_peak, profile, -jnp.inf), N_STARTS)
    exists = jnp.isfinite(heights)
    nodes = jnp.where(exists, nodes, nodes[0])
    peaks = jax.vmap(partial(_climb, spectra, table))(nodes, profile[nodes], indices[nodes])
    return peaks._replace(gain=jnp.where(exists, peaks.gain, -jnp.inf))


def polish(moments: Moments, eigenvalues: Array, start: Peak, reml: bool) -> Peak:
    """Climb the exact likelihood of one response from `start`."""
    log_ratios = jnp.log(eigenvalues / eigenvalues.max())
    lengths = jnp.diag(moments.gram)[: len(eigenvalues)]
    # Far down the surface is flat, and Newton's method would stop where it started.
    unit = unit_level(lengths)
    level = jnp.maximum(start.level, unit + LOWEST_START)
    pivot = pivot_of(log_ratios, lengths, start.log_alpha, level)

    def loglik(params: Array) -> Array:
        return expanded_loglik(moments, log_variances(log_ratios - pivot, *params[::-1]), reml)

    params = jnp.stack([level + jnp.exp(start.log_alpha) * pivot, start.log_alpha])
    lower, upper = (
        jnp.stack([unit + LEVEL_BOUNDS[0], FIRST]),
        jnp.stack([unit + LEVEL_BOUNDS[1], LAST]),
    )
    top = maximise(loglik, params, lower, upper, tolerance=1e-7)
    level = top.params[0] - jnp.exp(top.params[1]) * pivot
    gain = top.value - null_loglik(moments, len(eigenvalues), reml)
    return Peak(top.params[1], level, gain, top.converged)


def scan(moments: Moments, eigenvalues: Array, reml: bool) -> Peak:
    """The highest peak of a response that shares no spectra: a coarse grid, then `polish`."""
    spectra = shared_spectra(moments, eigenvalues, reml, *COARSE_GRID)
    table = gain_table(moments, spectra)
    profile, indices = ridge(table)
    alphas, levels = (jnp.asarray(axis, table.dtype) for axis in COARSE_GRID)
    best = profile.argmax()
    level = spectra.unit_level + levels[0] + indices[best] * (levels[1] - levels[0])
    start = Peak(jnp.log(alphas[best]), level, profile[best], jnp.asarray(False))
    return polish(moments, eigenvalues, start, reml)
