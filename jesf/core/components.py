"""Eq. 20 with a longer diagonal V(θ): B blocks of vectors, and F grouping factors.

Columns run [blocks, levels, X]. The factor with the most levels is not among them: its own
Gram matrix is diagonal, so it is absorbed at a cost linear in its levels.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jesf.core.algebra import cholesky, invert_lower, matmul, solve_lower
from jesf.core.likelihood import Estimate, estimate, expanded_loglik, factorise
from jesf.core.moments import Moments
from jesf.core.newton import Maximum, maximise
from jesf.core.search import FIRST, LAST, LEVEL_BOUNDS, Peak, log_variances, pivot_of, scan
from jesf.core.spectra import null_loglik

OFF = -300.0  # a log variance that stands for zero


class Absorbed(NamedTuple):
    """The moments of one factor's indicators G, over its Q levels."""

    counts: Array  # (Q,) the diagonal of G'G
    links: Array  # (Q, P) G'Z
    totals: Array  # (Q,) G'y


class System(NamedTuple):
    moments: Moments
    eigenvalues: Array  # (L,)
    factor_of: Array  # (levels among the columns,)
    absorbed: Absorbed | None = None
    tilt: Array | None = None  # (P,) adds -tilt'(γ, β) / 2, for the Laplace approximation


class Theta(NamedTuple):
    levels: Array  # (B,) as in `search`
    log_alphas: Array  # (B,)
    factors: Array  # (F,) log variances relative to σ², the absorbed factor's last


class Posterior(NamedTuple):
    """A mean at a row z with absorbed level q has variance σ² (|root z + offset_q|² + own_q)."""

    root: Array  # (P, P)
    offsets: Array  # (Q, P)
    own: Array  # (Q,)


class Solution(NamedTuple):
    estimate: Estimate  # `gamma` runs over the blocks, the levels, then the absorbed levels
    variances: Array  # of those, given the data, relative to σ²
    priors: Array  # and before it


def _log_ratios(system: System) -> Array:
    return jnp.log(system.eigenvalues / system.eigenvalues.max())


def log_diagonal(system: System, theta: Theta) -> Array:
    """log V(θ)²."""
    blocks = log_variances(_log_ratios(system), theta.log_alphas[:, None], theta.levels[:, None])
    levels = [theta.factors[system.factor_of]] if system.factor_of.size else []
    return jnp.concatenate([blocks.ravel(), *levels])


def absorb(system: System, theta: Theta) -> tuple[Moments, Array]:
    """The moments with the absorbed factor integrated out, and its log-determinant."""
    if system.absorbed is None:
        return system.moments, jnp.zeros_like(system.moments.squares)
    (counts, links, totals), variance = system.absorbed, jnp.exp(theta.factors[-1])
    n_rows, gram, cross, squares = system.moments
    shrink = variance / (1 + variance * counts)
    moments = Moments(
        n_rows,
        gram - matmul(links.T * shrink, links),
        cross - matmul(totals * shrink, links),
        squares - jnp.sum(shrink * totals**2),
    )
    return moments, jnp.log1p(variance * counts).sum()


def loglik(system: System, theta: Theta, reml: bool) -> Array:
    diagonal = log_diagonal(system, theta)
    if system.absorbed is None and system.tilt is None:
        return expanded_loglik(system.moments, diagonal, reml)
    moments, log_det = absorb(system, theta)
    solved = estimate(moments, jnp.exp(diagonal / 2), reml=reml)
    effects = jnp.concatenate([solved.gamma, solved.coef])
    tilt = 0 if system.tilt is None else jnp.sum(system.tilt * effects)
    return solved.loglik - (log_det + tilt) / 2


def climb(system: System, start: Theta, tolerance: Array, reml: bool) -> tuple[Theta, Maximum]:
    """Newton's method on all parameters together. Those that are OFF stay so."""
    n_blocks, log_ratios = len(start.levels), _log_ratios(system)
    lengths = jnp.diag(system.moments.gram)[: n_blocks * len(log_ratios)].reshape(n_blocks, -1)
    pivots = jax.vmap(pivot_of, (None, 0, 0, 0))(log_ratios, lengths, *start[1::-1])

    def unpack(params: Array) -> Theta:
        heights, log_alphas, factors = jnp.split(params, [n_blocks, 2 * n_blocks])
        return Theta(heights - jnp.exp(log_alphas) * pivots, log_alphas, factors)

    params = jnp.concatenate([start.levels + jnp.exp(start.log_alphas) * pivots, *start[1:]])
    is_alpha = jnp.arange(len(params)) // n_blocks == 1
    on = jnp.concatenate([start.levels, start.levels, start.factors]) > OFF / 2
    reach = LEVEL_BOUNDS[1] - LEVEL_BOUNDS[0]
    lower = jnp.where(on, jnp.where(is_alpha, FIRST, params - reach), params)
    upper = jnp.where(on, jnp.where(is_alpha, LAST, params + reach), params)
    top = maximise(lambda p: loglik(system, unpack(p), reml), params, lower, upper, tolerance)
    return unpack(top.params), top


def scan_block(system: System, theta: Theta, block: Array, reml: bool) -> tuple[Peak, Array]:
    """One block's highest peak with the other components held, and its gain where it is now."""
    moments, scales = absorb(system, theta)[0], jnp.exp(log_diagonal(system, theta) / 2)
    size, n_random = len(system.eigenvalues), len(scales)
    order = jnp.roll(jnp.arange(n_random), -block * size)
    own = jnp.concatenate([order[:size], jnp.arange(n_random, len(moments.gram))])
    gram, cross, squares = moments.gram[own][:, own], moments.cross[own], moments.squares
    if n_random > size:
        others, held = order[size:], scales[order[size:]]
        rows = held[:, None] * moments.gram[others]
        factor = cholesky(rows[:, others] * held + jnp.eye(len(held), dtype=held.dtype))
        of_own = solve_lower(factor, rows[:, own])
        of_y = solve_lower(factor, held * moments.cross[others])
        gram, cross = gram - matmul(of_own.T, of_own), cross - matmul(of_y, of_own)
        squares -= jnp.sum(of_y**2)
    left = Moments(moments.n_rows, gram, cross, squares)
    now = estimate(left, scales[order[:size]], reml=reml).loglik - null_loglik(left, size, reml)
    return scan(left, system.eigenvalues, reml), now


def posterior(
    gram: Array, scales: Array, counts: Array, links: Array, variance: Array
) -> Posterior:
    """Eq. 24, given the absorbed factor's moments and variance."""
    shrink = variance / (1 + variance * counts)
    factor, columns = factorise(gram - matmul(links.T * shrink, links), scales)
    root = invert_lower(factor) * columns
    return Posterior(root, -shrink[:, None] * matmul(links, root.T), shrink)


def solve_components(system: System, theta: Theta, reml: bool) -> Solution:
    """Eqs. 20 to 24, with the absorbed levels put back."""
    moments, log_det = absorb(system, theta)
    priors, gram = jnp.exp(log_diagonal(system, theta)), system.moments.gram
    solved = estimate(moments, jnp.sqrt(priors), reml=reml)
    counts, links, totals = system.absorbed or Absorbed(gram[0, :0], gram[:0], gram[0, :0])
    variance = jnp.exp(theta.factors[-1:].sum())
    root, offsets, own = posterior(gram, jnp.sqrt(priors), counts, links, variance)
    effects = own * (totals - matmul(links, jnp.concatenate([solved.gamma, solved.coef])))
    penalty = jnp.sum(effects**2) / variance
    variances = jnp.concatenate([jnp.sum(root**2, 0)[: len(priors)], jnp.sum(offsets**2, 1) + own])
    priors = jnp.concatenate([priors, jnp.full_like(own, variance)])
    whole = solved._replace(
        gamma=jnp.concatenate([solved.gamma, effects]),
        residual_squares=solved.residual_squares - penalty,
        penalty=solved.penalty + penalty,
        loglik=solved.loglik - log_det / 2,
        edf=len(solved.coef) + jnp.where(priors > 0, 1 - variances / priors, 0).sum(),
    )
    return Solution(whole, variances, priors)
