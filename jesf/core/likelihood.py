"""The one likelihood (Eqs. 20 to 23), for one response and any diagonal V(θ)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jesf.core.algebra import gram_of_lower, invert_lower, matmul, solve_lower
from jesf.core.moments import Moments
from jesf.core.posterior import Gram, Root, factorise, posterior


class System(NamedTuple):
    """All that the likelihood of one response needs from the rows."""

    n_rows: Array  # ()
    gram: Gram
    cross: Array  # (P + Q,) y'Z, then y'G
    squares: Array  # () y'y

    @staticmethod
    def of(moments: Moments) -> "System":
        return System(moments.n_rows, Gram.of(moments.gram), moments.cross, moments.squares)

    def absorbed(self, variance: Array) -> Moments:
        """The moments with the levels integrated out. `cross` may have a leading axis."""
        dense, totals = jnp.split(self.cross, [len(self.gram.dense)], axis=-1)
        shrunk = self.gram.shrinkage(variance) * totals
        return Moments(
            n_rows=self.n_rows,
            gram=self.gram.absorbed(variance),
            cross=dense - matmul(shrunk, self.gram.links),
            squares=self.squares - jnp.sum(shrunk * totals, axis=-1),
        )


class Estimate(NamedTuple):
    """The solution of Eq. 22 at one V(θ)."""

    coef: Array  # (K,) β
    gamma: Array  # (L,) V u
    covariance: Array  # (K, K) of β, to be multiplied by σ² (Eq. 24)
    residual_squares: Array  # ε'ε (Eq. 21)
    penalty: Array  # u'u
    loglik: Array  # Eq. 20
    edf: Array  # the trace of the hat matrix, provided that V(θ) maximises Eq. 20


def degrees_of_freedom(n_rows: Array, n_terms: int, reml: bool) -> Array:
    return n_rows - n_terms if reml else n_rows


def loglik(system: System, n_terms: int, log_det: Array, squares: Array, reml: bool) -> Array:
    """Eq. 20 from its log-determinant and ε'ε + u'u."""
    dof = degrees_of_freedom(system.n_rows, n_terms, reml)
    return -(log_det + dof * (1 + jnp.log(2 * jnp.pi * squares / dof))) / 2


def solve(system: System, scales: Array, reml: bool) -> tuple[Estimate, Array]:
    """Eqs. 20 to 22 at the prior standard deviations (N + 1,), and the levels' effects (Q,)."""
    n_random, variance, gram = len(scales) - 1, scales[-1] ** 2, system.gram
    moments = system.absorbed(variance)
    factor = factorise(moments.gram, scales[:-1])
    rotated = solve_lower(factor.lower, factor.scales * moments.cross)
    u = solve_lower(factor.lower, rotated, transpose=True)
    effects = factor.scales * u
    unexplained = system.cross[len(u) :] - matmul(gram.links, effects)
    of_levels = scales[-1] / (1 + variance * gram.counts) * unexplained
    squares = moments.squares - jnp.sum(rotated**2)
    penalty = jnp.sum(factor.ridge * u**2) + jnp.sum(of_levels**2)
    log_det = factor.log_det(reml) + jnp.log1p(variance * gram.counts).sum()

    root = invert_lower(factor.lower[n_random:, n_random:])
    n_terms = len(root)
    # A zero slope in σγ equates the random part of the trace with u'u / σ², which saves an
    # inverse. ML's determinant leaves X out, so X's share is taken off.
    dof = degrees_of_freedom(system.n_rows, n_terms, reml)
    edf = jnp.sum(1 - factor.ridge) + dof * penalty / squares
    if not reml:
        last = jnp.eye(len(u), n_terms, -n_random, u.dtype)
        edf -= jnp.sum(factor.ridge * solve_lower(factor.lower, last, transpose=True).T ** 2)
    found = Estimate(
        coef=effects[n_random:],
        gamma=effects[:n_random],
        covariance=matmul(root.T, root),
        residual_squares=squares - penalty,
        penalty=penalty,
        loglik=loglik(system, n_terms, log_det, squares, reml),
        edf=edf,
    )
    return found, scales[-1] * of_levels


def estimate(moments: Moments, scales: Array, *, reml: bool = True) -> Estimate:
    """Eqs. 20 to 22 and 24 for one response, at the diagonal `scales` (L,) of V(θ)."""
    return solve(System.of(moments), jnp.pad(scales, (0, 1)), reml)[0]


def determinant_slopes(root: Root, n_random: int) -> tuple[Array, Array]:
    """The diagonal (N + 1,) of u's covariance and its squared entries, with the levels summed."""
    dense, offsets, own = root.dense[:, :n_random], root.offsets, root.own
    of_dense, of_levels = root.diagonal()
    between = jnp.sum(matmul(offsets, dense) ** 2, axis=0)
    shorter = offsets if len(offsets) < offsets.shape[1] else offsets.T
    among = jnp.sum(matmul(shorter, shorter.T) ** 2) + jnp.sum(own * (2 * of_levels - own))
    squared = jnp.block([[gram_of_lower(dense) ** 2, between[:, None]], [between, among]])
    return jnp.append(of_dense[:n_random], of_levels.sum()), squared


def expanded_loglik(system: System, log_variances: Array, reml: bool) -> Array:
    """Eq. 20 as a function of log V² (N + 1,), true in its value and first two derivatives.

    θ moves only a diagonal, so one inverse holds every derivative. Differentiating this
    expansion costs O(N²) a parameter; differentiating the factorisation costs O(N³).
    """
    gram, centre = system.gram, lax.stop_gradient(log_variances)
    n_random, n_levels = len(centre) - 1, len(gram.counts)
    n_terms = len(gram.dense) - n_random
    there = posterior(gram, jnp.exp(centre))
    step = log_variances - centre
    change = jnp.expm1(-step)  # in the ridge of Eq. 22

    diagonal, squared = determinant_slopes(there.integrated(there.standard, reml), n_random)
    log_det = (
        there.factor.log_det(reml)
        + jnp.log1p(jnp.exp(centre[-1]) * gram.counts).sum()
        + step[:-1].sum()
        + n_levels * step[-1]
        + jnp.sum(diagonal * change)
        - jnp.sum(change * matmul(squared, change)) / 2
    )

    ridge = jnp.append(jnp.pad(change[:-1], (0, n_terms)), jnp.full(n_levels, change[-1]))
    rotated = there.standard.times(there.scales * system.cross)
    u = there.standard.transposed_times(rotated)
    second_order = jnp.sum(there.standard.times(ridge * u) ** 2)
    explained = jnp.sum(rotated**2) - jnp.sum(ridge * u**2) + second_order
    return loglik(system, n_terms, log_det, system.squares - explained, reml)
