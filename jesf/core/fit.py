"""RE-ESF from moments to estimates in one differentiable function."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jesf.core.likelihood import Estimate, estimate, prior_scales
from jesf.core.moments import Moments
from jesf.core.newton import solve_definite
from jesf.core.search import FIRST, LAST, NEGLIGIBLE_GAIN, Peak, log_variances, polish, search
from jesf.core.spectra import shared_spectra


class RandomEffects(NamedTuple):
    """The maximum of Eq. 20. With R responses every array has a leading axis R."""

    alpha: Array
    sigma_gamma: Array  # relative to σ, as `prior_scales` takes it
    converged: Array
    estimate: Estimate


def _highest_peaks(moments: Moments, eigenvalues: Array, reml: bool) -> Peak:
    spectra = shared_spectra(moments, eigenvalues, reml)

    def best_of(response: tuple[Array, Array, Peak]) -> Peak:
        cross, squares, starts = response
        one = moments._replace(cross=cross, squares=squares)

        def finish(start: Peak) -> Peak:
            return lax.cond(
                jnp.isfinite(start.gain),
                lambda: polish(one, eigenvalues, start, reml),
                lambda: start,
            )

        peaks = lax.map(finish, starts)
        return jax.tree.map(lambda array: array[peaks.gain.argmax()], peaks)

    search_all = jax.vmap(search, (Moments(None, None, 0, 0), None))  # type: ignore[arg-type]
    return lax.map(best_of, (moments.cross, moments.squares, search_all(moments, spectra)))


def _loglik(params: Array, moments: Moments, eigenvalues: Array, reml: bool) -> Array:
    scales = prior_scales(eigenvalues, *jnp.exp(params))
    return estimate(moments, scales, reml=reml).loglik


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _follow(reml: bool, params: Array, free: Array, moments: Moments, eigenvalues: Array) -> Array:
    """A maximum (log α, log σγ), whose `free` parts move with the data under autodiff."""
    return params


@_follow.defjvp
def _follow_jvp(reml: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The implicit function theorem: the gradient stays zero.
    params, free, *data = primals
    loglik = partial(_loglik, reml=reml)
    hessian = jax.hessian(loglik)(params, *data)
    _, push = jax.jvp(partial(jax.grad(loglik), params), tuple(data), tangents[2:])
    curvature = jnp.where(free * free[:, None] > 0, -hessian, jnp.eye(2, dtype=params.dtype))
    inverse, _ = jax.vmap(solve_definite, (None, 0))(curvature, jnp.diag(free))
    return params, jnp.sum(inverse * push, axis=1)


def fit_resf(moments: Moments, eigenvalues: Array, *, reml: bool = True) -> RandomEffects:
    """Maximise Eq. 20 for the one or R responses in `moments`, given `eigenvalues` (L,).

    Derivatives with respect to the arguments include the movement of α and σγ.
    """
    batch = moments._replace(
        cross=jnp.atleast_2d(moments.cross), squares=jnp.atleast_1d(moments.squares)
    )
    # One data set at a time under vmap: batched LAPACK calls in a loop can deadlock a CPU.
    find = jax.custom_batching.sequential_vmap(partial(_highest_peaks, reml=reml))
    peaks = find(*lax.stop_gradient((batch, eigenvalues)))

    def at_peak(response: tuple[Array, Array, Peak]) -> RandomEffects:
        cross, squares, peak = response
        one = moments._replace(cross=cross, squares=squares)
        variances = log_variances(jnp.log(eigenvalues / eigenvalues.max()), *peak[:2])
        log_sigma = (jax.nn.logsumexp(variances) - jnp.log(eigenvalues.sum())) / 2
        spatial = peak.gain > NEGLIGIBLE_GAIN
        inside = (peak.log_alpha > FIRST) & (peak.log_alpha < LAST) & (len(eigenvalues) > 1)
        free = jnp.stack([spatial & inside, spatial]).astype(log_sigma.dtype)
        found = lax.stop_gradient(jnp.stack([peak.log_alpha, log_sigma]))
        alpha, sigma_gamma = jnp.exp(_follow(reml, found, free, one, eigenvalues))
        alpha, sigma_gamma = jnp.where(spatial, alpha, 1), jnp.where(spatial, sigma_gamma, 0)
        scales = prior_scales(eigenvalues, alpha, sigma_gamma)
        return RandomEffects(alpha, sigma_gamma, peak.settled, estimate(one, scales, reml=reml))

    fits = lax.map(at_peak, (batch.cross, batch.squares, peaks))
    return fits if moments.cross.ndim == 2 else jax.tree.map(lambda array: array[0], fits)
