"""The one likelihood (Eqs. 20 to 23), for one response and any diagonal V(θ)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jesf.core.algebra import gram_of_lower, invert_lower, matmul, solve_lower
from jesf.core.moments import Moments
from jesf.core.posterior import Gram, Posterior, Root, factorise, posterior


class Known(NamedTuple):
    """What a family adds to a weighted linear model."""

    dispersion: Array  # () σ², which is then not estimated
    # (P + Q,) the slope of the log-determinant in the coefficients, through the weights.
    tilt: Array


class System(NamedTuple):
    """All that the likelihood of one response needs from the rows."""

    n_rows: Array  # ()
    gram: Gram
    cross: Array  # (P + Q,) y'Z, then y'G
    squares: Array  # () y'y
    known: Known | None = None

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
    """Eq. 20 from its log-determinant and ε'ε + u'u.

    With a known dispersion it leaves out the constant of the rows, which is the family's to give.
    """
    dof = degrees_of_freedom(system.n_rows, n_terms, reml)
    if system.known is None:
        return -(log_det + dof * (1 + jnp.log(2 * jnp.pi * squares / dof))) / 2
    dispersion = system.known.dispersion
    integrated = (system.n_rows - dof) * jnp.log(2 * jnp.pi * dispersion)
    return -(log_det + squares / dispersion - integrated) / 2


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


def tilted(system: System, found: Estimate, of_levels: Array) -> Array:
    """The log-likelihood of a solution, with any tilt."""
    if system.known is None:
        return found.loglik
    effects = jnp.concatenate([found.gamma, found.coef, of_levels])
    return found.loglik - jnp.sum(system.known.tilt * effects) / 2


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


def expanded_loglik(
    system: System, log_variances: Array, reml: bool, there: Posterior | None = None
) -> Array:
    """Eq. 20 as a function of log V² (N + 1,), true in its value and first two derivatives.

    θ moves only a diagonal, so one inverse holds every derivative. Differentiating this
    expansion costs O(N²) a parameter; differentiating the factorisation costs O(N³).
    With a tilt its maximum is a step towards that of the Laplace approximation.
    `there` is the posterior at these variances, if it is at hand.
    """
    gram, centre = system.gram, lax.stop_gradient(log_variances)
    n_random, n_levels = len(centre) - 1, len(gram.counts)
    n_terms = len(gram.dense) - n_random
    there = there or posterior(gram, jnp.exp(centre))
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

    def expansion(cross: Array) -> tuple[Array, Array, Array]:
        rotated = there.standard.times(there.scales * cross)
        u = there.standard.transposed_times(rotated)
        return rotated, u, there.standard.times(ridge * u)

    left = right = expansion(system.cross)
    if system.known is not None:
        right = expansion(system.cross - system.known.dispersion * system.known.tilt)
    constant, linear, quadratic = (one * other for one, other in zip(left, right, strict=True))
    explained = jnp.sum(constant) - jnp.sum(ridge * linear) + jnp.sum(quadratic)
    return loglik(system, n_terms, log_det, system.squares - explained, reml)
