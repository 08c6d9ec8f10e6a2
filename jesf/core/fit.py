"""RE-ESF from moments to estimates in one differentiable function."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jesf.core.climbing import NEGLIGIBLE_GAIN, Peak
from jesf.core.likelihood import Estimate, estimate
from jesf.core.moments import Moments
from jesf.core.newton import solve_with_absolute_pivots
from jesf.core.priors import POWER, prior_scales, unit_log_variance
from jesf.core.search import polish, search
from jesf.core.spectra import shared_spectra

ON_BOUND = 1e-6  # the distance in log α within which it counts as on a bound


class RandomEffects(NamedTuple):
    """The maximum of Eq. 20. With R responses every array has a leading axis R."""

    alpha: Array
    sigma_gamma: Array  # relative to σ, as `prior_scales` takes it
    converged: Array
    estimate: Estimate


def _highest_peaks(moments: Moments, spectrum: Array, reml: bool) -> Peak:
    spectra = shared_spectra(moments, spectrum, reml)

    def best_of(response: tuple[Array, Array, Peak]) -> Peak:
        cross, squares, starts = response
        of_response = moments._replace(cross=cross, squares=squares)

        def finish(start: Peak) -> Peak:
            peak: Peak = lax.cond(
                jnp.isfinite(start.gain),
                lambda: polish(of_response, spectrum, start, reml),
                lambda: start,
            )
            return peak

        peaks = lax.map(finish, starts)
        return Peak._make(field[peaks.gain.argmax()] for field in peaks)

    def starts_of(cross: Array, squares: Array) -> Peak:
        return search(moments._replace(cross=cross, squares=squares), spectra)

    responses = moments.cross, moments.squares
    highest: Peak = lax.map(best_of, (*responses, jax.vmap(starts_of)(*responses)))
    return highest


def _loglik(params: Array, moments: Moments, eigenvalues: Array, reml: bool) -> Array:
    scales = prior_scales(eigenvalues, *jnp.exp(params))
    return estimate(moments, scales, reml=reml).loglik


_Inputs = tuple[Array, Array, Moments, Array]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _follow(reml: bool, params: Array, free: Array, moments: Moments, eigenvalues: Array) -> Array:
    """Return a maximum (log α, log σγ), whose `free` parts move with the data under autodiff."""
    return params


@_follow.defjvp
def _follow_jvp(reml: bool, primals: _Inputs, tangents: _Inputs) -> tuple[Array, Array]:
    # The implicit function theorem: the gradient stays zero.
    params, free, *data = primals
    loglik = partial(_loglik, reml=reml)
    hessian = jax.hessian(loglik)(params, *data)
    _, push = jax.jvp(partial(jax.grad(loglik), params), tuple(data), tangents[2:])
    curvature = jnp.where(free * free[:, None] > 0, -hessian, jnp.eye(2, dtype=params.dtype))
    inverse, _ = jax.vmap(solve_with_absolute_pivots, (None, 0))(curvature, jnp.diag(free))
    return params, jnp.sum(inverse * push, axis=1)


def fit_resf(moments: Moments, eigenvalues: Array, *, reml: bool = True) -> RandomEffects:
    """Fit Gaussian RE-ESF from moments, by maximising the likelihood over α and σγ (Eq. 20).

    It runs under `jit`, `vmap` and `grad`, and its derivatives include the movement of α and σγ.

    Args:
        moments: Those of one response or of R, from `row_moments`.
        eigenvalues: (L,), positive.
        reml: Whether the likelihood integrates β out.

    Returns:
        The `RandomEffects`, whose arrays have a leading axis R if the moments have one.

    Examples:
        >>> import jax.numpy as jnp
        >>> sites = jnp.linspace(0, 10, 50)[:, None]
        >>> eigenvalues, functions = jesf.core.nystrom_basis(sites[::5], 50, 4)
        >>> vectors = jesf.core.eigenvectors(functions, sites)
        >>> moments = jesf.core.row_moments(jnp.sin(sites[:, 0]), jnp.ones((50, 1)), vectors)
        >>> jesf.core.fit_resf(moments, eigenvalues).estimate.coef.shape
        (1,)
    """
    batch = moments._replace(
        cross=jnp.atleast_2d(moments.cross), squares=jnp.atleast_1d(moments.squares)
    )
    # One data set at a time under vmap: batched LAPACK calls in a loop can deadlock a CPU.
    one_at_a_time: Callable[..., Callable[..., Peak]] = jax.custom_batching.sequential_vmap
    find = one_at_a_time(partial(_highest_peaks, reml=reml))
    spectrum = eigenvalues / eigenvalues.max()
    peaks = find(*lax.stop_gradient((batch, spectrum)))
    unit = unit_log_variance(jnp.diag(moments.gram)[: len(spectrum)])
    lowest, highest = (float(bound) for bound in POWER.shapes[[0, -1]])

    def at_peak(response: tuple[Array, Array, Peak]) -> RandomEffects:
        cross, squares, peak = response
        of_response = moments._replace(cross=cross, squares=squares)
        variances = unit + peak.strength + POWER.relative(spectrum, peak.shape)
        log_sigma = (jax.nn.logsumexp(variances) - jnp.log(eigenvalues.sum())) / 2
        spatial = peak.gain > NEGLIGIBLE_GAIN
        inside = (
            (peak.shape > lowest + ON_BOUND)
            & (peak.shape < highest - ON_BOUND)
            & (len(eigenvalues) > 1)
        )
        free = jnp.stack([spatial & inside, spatial]).astype(log_sigma.dtype)
        maximum = lax.stop_gradient(jnp.stack([peak.shape, log_sigma]))
        alpha, sigma_gamma = jnp.exp(_follow(reml, maximum, free, of_response, eigenvalues))
        alpha, sigma_gamma = jnp.where(spatial, alpha, 1), jnp.where(spatial, sigma_gamma, 0)
        scales = prior_scales(eigenvalues, alpha, sigma_gamma)
        return RandomEffects(
            alpha, sigma_gamma, peak.settled, estimate(of_response, scales, reml=reml)
        )

    fits: RandomEffects = lax.map(at_peak, (batch.cross, batch.squares, peaks))
    if moments.cross.ndim == 1:
        fits = jax.tree.map(lambda array: array[0], fits)
    return fits
