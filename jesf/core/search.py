"""The global maximum of Eq. 20 over α and σγ, for responses that share their spectra.

`search` scans the spectra, then climbs from the best few peaks on a surface interpolated between
them. `polish` climbs the exact likelihood, where the interpolation cannot be trusted.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jesf.core.algebra import matmul
from jesf.core.climbing import FAINT, NEGLIGIBLE_GAIN, Peak, climb, information_shares
from jesf.core.likelihood import System
from jesf.core.moments import Moments
from jesf.core.newton import maximise
from jesf.core.priors import ALPHA_NODES, ALPHAS, POWER, Structure, Theta
from jesf.core.spectra import STRENGTH_STEP, STRENGTHS, Spectra, crest, gain_table, null_loglik

N_STARTS = 3
WINDOW = 6  # grid points along each side of an interpolating polynomial
INTERPOLATION_TOLERANCE = 3e-5  # the most log-likelihood that interpolation may cost
NODE_STEP = float(ALPHA_NODES[1] - ALPHA_NODES[0])
MIDDLE = (WINDOW - 1) / 2
# Row p holds the coefficient of xᵖ in each Lagrange polynomial, x counting from mid-window.
LAGRANGE = np.linalg.inv(np.vander(np.arange(WINDOW) - MIDDLE, increasing=True))


def _interpolate(values: Array, offset: Array) -> Array:
    """The polynomial through `values` (..., WINDOW), at `offset` (...) from their middle."""
    powers = jnp.stack([offset**power for power in range(WINDOW)], axis=-1)
    return jnp.sum(matmul(values, jnp.asarray(LAGRANGE.T, values.dtype)) * powers, axis=-1)


def _climb(spectra: Spectra, table: Array, node: Array, height: Array, index: Array) -> Peak:
    """Maximise a polynomial interpolant of one response's table (A, T), laid along its ridge."""
    alphas = jnp.asarray(ALPHAS, table.dtype)
    strength = float(STRENGTHS[0]) + STRENGTH_STEP * index
    relative = POWER.relative(spectra.spectrum, jnp.log(alphas[node]))
    shares = information_shares(spectra.lengths * jnp.exp(strength + relative))
    pivot = jnp.sum(shares * relative) / alphas[node]  # the ridge's slope in α
    first = jnp.clip(node - WINDOW // 2, 0, len(ALPHAS) - WINDOW)
    across = jnp.arange(WINDOW, dtype=first.dtype)
    rows = first + across
    along = index + (alphas[node] - alphas[rows]) * pivot / STRENGTH_STEP
    origins = jnp.clip(jnp.round(along - MIDDLE), 0, len(STRENGTHS) - WINDOW)
    patch = table[rows[:, None], origins.astype(rows.dtype)[:, None] + across]
    offsets = jnp.maximum(along, 0) - origins - MIDDLE
    # Resampled on the ridge, the patch is a plain product of polynomials.
    steps = jnp.arange(WINDOW, dtype=table.dtype)[:, None] - MIDDLE
    patch = _interpolate(patch - height, offsets + steps)

    def surface(params: Array) -> Array:
        position = (jnp.log1p(jnp.exp(params[1])) - float(ALPHA_NODES[0])) / NODE_STEP
        by_strength = _interpolate(patch, position - first.astype(table.dtype) - MIDDLE)
        return _interpolate(by_strength, params[0] / STRENGTH_STEP)

    reach = jnp.log(alphas[jnp.clip(node + jnp.array([-1, 0, 1], node.dtype), 0, len(ALPHAS) - 1)])
    lower, start, upper = jnp.stack([jnp.array([-1.0, 0.0, 1.0], table.dtype), reach], axis=1)
    top = maximise(surface, start, lower, upper)
    shift, log_alpha = top.params

    # The highest difference bounds the error in slope, and so the height that is missed.
    by_alpha = _interpolate(patch.T, shift / STRENGTH_STEP)
    slope_error = jnp.abs(jnp.diff(by_alpha, WINDOW - 1)[0]) / 60
    curvature = jnp.abs(jnp.diff(by_alpha, 2)).min()
    missed = jnp.minimum(slope_error, slope_error**2 / (2 * curvature + 1e-30))
    inside = (jnp.abs(shift) < 1) & ((log_alpha == start[1]) | (log_alpha != reach[::2]).all())
    in_table = along.max() < len(STRENGTHS) - WINDOW
    gain = height + top.value
    settled = top.converged & inside & in_table & (missed < INTERPOLATION_TOLERANCE)
    strength += shift + (alphas[node] - jnp.exp(log_alpha)) * pivot
    # Below the table the likelihood is at its limit, and any gain is one of extrapolation.
    gain = jnp.where(strength < float(STRENGTHS[0]), jnp.minimum(gain, 0), gain)
    return Peak(log_alpha, strength, gain, settled | (gain < NEGLIGIBLE_GAIN))


def search(moments: Moments, spectra: Spectra) -> Peak:
    """The highest local maxima of one response: arrays of shape (N_STARTS,).

    Under `vmap` its work becomes two matrix products and a few Newton steps.
    """
    table = gain_table(moments, spectra)
    profile, indices = crest(table)
    padded = jnp.pad(profile, 1, constant_values=-jnp.inf)
    is_peak = (profile >= padded[:-2]) & (profile > padded[2:])
    heights, nodes = lax.top_k(jnp.where(is_peak, profile, -jnp.inf), N_STARTS)
    exists = jnp.isfinite(heights)
    nodes = jnp.where(exists, nodes, nodes[0])
    peaks = jax.vmap(partial(_climb, spectra, table))(nodes, profile[nodes], indices[nodes])
    return peaks._replace(gain=jnp.where(exists, peaks.gain, -jnp.inf))


def polish(moments: Moments, spectrum: Array, start: Peak, reml: bool) -> Peak:
    """Maximise the exact likelihood of one response from `start`."""
    theta = Theta(jnp.maximum(start.strength, FAINT)[None], start.shape[None])
    top = climb(System.of(moments), [POWER], Structure.of_one(spectrum), theta, reml)
    gain = top.loglik - null_loglik(moments, len(spectrum), reml)
    return Peak(top.theta.shapes[0], top.theta.strengths[0], gain, top.converged)
