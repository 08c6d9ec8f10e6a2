"""The global maximum of Eq. 20 over (log α, log σγ).

`search` scans the shared spectra, then climbs from the best few peaks on a surface
interpolated between them. `polish` climbs the exact likelihood, for the responses whose
interpolation cannot be trusted.

σγ is carried as the `level`: the log prior variance of the first vector, relative to σ².
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jesf.core.likelihood import expanded_loglik
from jesf.core.moments import Moments, project_out_terms
from jesf.core.newton import maximise
from jesf.core.spectra import LEVELS, LOG_ALPHAS, Spectra, explained_shares, gain_over_null, scan

N_STARTS = 3
WINDOW = 6  # values of α in the interpolating polynomial
NEGLIGIBLE_GAIN = 1e-6  # in log-likelihood; a smaller one is reported as σγ = 0
INTERPOLATION_TOLERANCE = 1e-5  # the most log-likelihood that interpolation may cost
FIRST, LAST = float(LOG_ALPHAS[0]), float(LOG_ALPHAS[-1])
SPACING = float(LOG_ALPHAS[1] - LOG_ALPHAS[0])
# Row p holds the coefficient of xᵖ in each Lagrange polynomial, x counting from mid-window.
LAGRANGE = np.linalg.inv(np.vander(np.arange(WINDOW) - (WINDOW - 1) / 2, increasing=True))


class Peak(NamedTuple):
    log_alpha: Array
    level: Array
    gain: Array  # over σγ = 0 from `search`; the log-likelihood itself from `polish`
    settled: Array


def log_variances(log_ratios: Array, log_alpha: Array, level: Array) -> Array:
    """log V(θ)², (L,)."""
    return level + jnp.exp(log_alpha) * log_ratios


def peak_scales(log_ratios: Array, peak: Peak) -> Array:
    """The diagonal of V(θ) at a peak."""
    return jnp.exp(log_variances(log_ratios, peak.log_alpha, peak.level) / 2)


def pivot_of(log_ratios: Array, lengths: Array, log_alpha: Array, level: Array) -> Array:
    """The log eigenvalue ratio whose prior variance the data pin down best.

    Holding that variance while α moves follows the likelihood's ridge, along which it
    is smooth enough to interpolate and Newton's steps are straight.
    """
    signal = lengths * jnp.exp(log_variances(log_ratios, log_alpha, level))
    information = (signal / (1 + signal)) ** 2
    return jnp.sum(information * log_ratios) / (information.sum() + jnp.finfo(signal.dtype).tiny)


def box(unit_level: Array, headroom: float = 0.0) -> tuple[Array, Array]:
    """Bounds on (level at the pivot, log α)."""
    lower = jnp.stack([unit_level + float(LEVELS[0]) - 3, jnp.full_like(unit_level, FIRST)])
    upper = jnp.stack([unit_level + float(LEVELS[-1]) + headroom, jnp.full_like(unit_level, LAST)])
    return lower, upper


def _climb(spectra: Spectra, shares: Array, log_alpha: Array, level: Array) -> Peak:
    """From one start, climb the surface interpolated across α."""
    dtype = shares.dtype
    pivot = pivot_of(spectra.log_ratios, spectra.lengths, log_alpha, level)

    def window(params: Array) -> tuple[Array, Array]:
        """Exact gains at the nearest values of α, and the position among them."""
        position = (params[1] - FIRST) / SPACING
        first = jnp.clip(position.astype(jnp.int32) - WINDOW // 2 + 1, 0, len(LOG_ALPHAS) - WINDOW)
        alphas, values, det_values, near = (
            lax.dynamic_slice_in_dim(array, first, WINDOW)
            for array in (
                jnp.asarray(np.exp(LOG_ALPHAS), dtype),
                spectra.values,
                spectra.det_values,
                shares,
            )
        )
        taus = jnp.exp(params[0] - alphas * pivot)[:, None]
        log_det = jnp.log1p(taus * det_values).sum(axis=1)
        explained = jnp.sum(near * taus / (1 + taus * values), axis=1)
        offset = position - first.astype(dtype) - (WINDOW - 1) / 2
        return gain_over_null(log_det, explained, spectra.dof), offset

    def surface(params: Array) -> Array:
        gains, offset = window(params)
        coefficients = jnp.sum(jnp.asarray(LAGRANGE, dtype) * gains, axis=1)
        return jnp.polyval(coefficients[::-1], offset)

    lower, upper = box(spectra.unit_level)
    start = jnp.stack([level + jnp.exp(log_alpha) * pivot, log_alpha])
    top = maximise(surface, start, lower, upper)

    # The highest difference bounds the error in slope, and so the height that is missed.
    gains, _ = window(top.params)
    slope_error = jnp.abs(jnp.diff(gains, WINDOW - 1)[0]) / 60
    curvature = jnp.abs(jnp.diff(gains, 2)).min()
    missed = jnp.minimum(slope_error, slope_error**2 / (2 * curvature + jnp.finfo(dtype).tiny))
    level = top.params[0] - jnp.exp(top.params[1]) * pivot
    settled = top.converged & (missed < INTERPOLATION_TOLERANCE) & (level < upper[0] - 5)
    return Peak(top.params[1], level, top.value, settled)


def search(moments: Moments, spectra: Spectra) -> Peak:
    """The highest local maxima of each of R responses: arrays of shape (R, N_STARTS)."""
    reduced = project_out_terms(moments, len(spectra.log_ratios))
    shares = explained_shares(spectra, reduced.cross, reduced.squares)
    profile, levels = scan(spectra, shares)
    padded = jnp.pad(profile, ((0, 0), (1, 1)), constant_values=-jnp.inf)
    is_peak = (profile >= padded[:, :-2]) & (profile > padded[:, 2:])
    heights, nodes = lax.top_k(jnp.where(is_peak, profile, -jnp.inf), N_STARTS)
    exists = jnp.isfinite(heights)
    nodes = jnp.where(exists, nodes, nodes[:, :1])
    log_alphas = jnp.asarray(LOG_ALPHAS, profile.dtype)[nodes]
    climb_all = jax.vmap(jax.vmap(_climb, (None, None, 0, 0)), (None, 0, 0, 0))
    peaks = climb_all(spectra, shares, log_alphas, jnp.take_along_axis(levels, nodes, axis=1))
    return peaks._replace(gain=jnp.where(exists, peaks.gain, -jnp.inf))


def polish(moments: Moments, spectra: Spectra, start: Peak, reml: bool) -> Peak:
    """Climb the exact likelihood of one response from `start`."""
    pivot = pivot_of(spectra.log_ratios, spectra.lengths, start.log_alpha, start.level)

    def loglik(params: Array) -> Array:
        variances = log_variances(spectra.log_ratios - pivot, params[1], params[0])
        return expanded_loglik(moments, variances, reml)

    params = jnp.stack([start.level + jnp.exp(start.log_alpha) * pivot, start.log_alpha])
    top = maximise(loglik, params, *box(spectra.unit_level, headroom=20.0), tolerance=1e-7)
    level = top.params[0] - jnp.exp(top.params[1]) * pivot
    return Peak(top.params[1], level, top.value, top.converged)
