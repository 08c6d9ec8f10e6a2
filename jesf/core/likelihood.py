"""The likelihood that all models share (Eqs. 20 to 23), for one response and any diagonal V(θ)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jesf.core import blocks
from jesf.core.algebra import gram, gram_of_lower, invert_lower, matmul, solve_lower
from jesf.core.moments import Moments
from jesf.core.posterior import Absorbed, Gram, Root, eliminate, posterior


class System(NamedTuple):
    """All that the likelihood of one response needs from the rows."""

    n_rows: Array  # ()
    gram: Gram
    cross: Array  # (P + Q,) y'Z, then y'G
    squares: Array  # () y'y

    @staticmethod
    def of(moments: Moments) -> "System":
        return System(moments.n_rows, Gram.of(moments.gram), moments.cross, moments.squares)

    def without(self, absorbed: Absorbed) -> Moments:
        """The moments of the dense columns, with the blocks integrated out."""
        dense, totals = self.gram.split(self.cross)
        rotated = absorbed.rotated(totals)
        return Moments(
            n_rows=self.n_rows,
            gram=absorbed.dense,
            cross=dense - matmul(rotated, absorbed.links),
            squares=self.squares - jnp.sum(rotated**2),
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
    """The log-likelihood (Eq. 20), from its log-determinant and ε'ε + u'u."""
    dof = degrees_of_freedom(system.n_rows, n_terms, reml)
    return -(log_det + dof * (1 + jnp.log(2 * jnp.pi * squares / dof))) / 2


def solve(system: System, scales: Array, reml: bool) -> tuple[Estimate, Array]:
    """Solve Eqs. 20 to 22 at the prior standard deviations (N + Q,).

    Returns the dense columns' estimate and the blocks' effects (Q,).
    """
    n_random = len(scales) - len(system.gram.links)
    absorbed, factor = eliminate(system.gram, scales)
    moments = system.without(absorbed)
    rotated = solve_lower(factor.lower, factor.scales * moments.cross)
    u = solve_lower(factor.lower, rotated, transpose=True)
    effects = factor.scales * u
    of_blocks = absorbed.solve(absorbed.rotated(system.cross[len(u) :]), effects)
    squares = moments.squares - jnp.sum(rotated**2)
    penalty = jnp.sum(factor.ridge * u**2) + jnp.sum(of_blocks**2)
    log_det = factor.log_det(reml) + absorbed.log_det()

    root = invert_lower(factor.lower[n_random:, n_random:])
    n_terms = len(root)
    # A zero slope in σγ equates the random part of the trace with u'u / σ², which saves an
    # inverse. ML's determinant leaves X out, so X's share is taken off.
    dof = degrees_of_freedom(system.n_rows, n_terms, reml)
    edf = jnp.sum(1 - factor.ridge) + dof * penalty / squares
    if not reml:
        last = jnp.eye(len(u), n_terms, -n_random, u.dtype)
        edf -= jnp.sum(factor.ridge * solve_lower(factor.lower, last, transpose=True).T ** 2)
    solution = Estimate(
        coef=effects[n_random:],
        gamma=effects[:n_random],
        covariance=matmul(root.T, root),
        residual_squares=squares - penalty,
        penalty=penalty,
        loglik=loglik(system, n_terms, log_det, squares, reml),
        edf=edf,
    )
    return solution, absorbed.scales * of_blocks


def estimate(moments: Moments, scales: Array, *, reml: bool = True) -> Estimate:
    """Solve for one response's coefficients and likelihood at given variances (Eqs. 20 to 24).

    Args:
        moments: Those of one response, from `row_moments`.
        scales: The diagonal (L,) of V(θ), as from `prior_scales`.
        reml: Whether the likelihood integrates β out.

    Returns:
        An `Estimate`, with `coef` (K,), `gamma` (L,) and `loglik`.

    Examples:
        >>> import jax.numpy as jnp
        >>> sites = jnp.linspace(0, 10, 50)[:, None]
        >>> eigenvalues, functions = jesf.core.nystrom_basis(sites[::5], 50, 4)
        >>> vectors = jesf.core.eigenvectors(functions, sites)
        >>> moments = jesf.core.row_moments(jnp.sin(sites[:, 0]), jnp.ones((50, 1)), vectors)
        >>> jesf.core.estimate(moments, jnp.ones(4)).gamma.shape
        (4,)
    """
    return solve(System.of(moments), scales, reml)[0]


def _among_blocks(root: Root, directions: Array) -> Array:
    """The part of `curvatures` that lies in the blocks, for directions (Q, d)."""
    offsets, block_roots = root.offsets, root.within_blocks
    through_dense = lax.map(lambda along: gram(offsets, along), directions.T)
    flat = through_dense.reshape(len(through_dense), -1)
    within = blocks.outer_products(block_roots.mT)
    squared = within * (within + 2 * blocks.outer_products(blocks.in_blocks(block_roots, offsets)))
    return matmul(flat, flat.T) + matmul(directions.T, blocks.times(squared, directions))


def curvatures(root: Root, directions: Array, in_blocks: Array) -> Array:
    """tr(C diag(a) C diag(b)), (D, D), for u's covariance C and every two directions (N + Q, D).

    `in_blocks` (d,) numbers the directions that are not zero in the blocks, which cost more.
    """
    n_random = len(directions) - len(root.offsets)
    dense = root.dense[:, :n_random]
    of_dense, of_blocks = jnp.split(directions, [n_random])
    among_dense = matmul(of_dense.T, matmul(gram_of_lower(dense) ** 2, of_dense))
    if not len(of_blocks):
        return among_dense
    between = matmul(of_blocks.T, matmul(matmul(root.offsets, dense) ** 2, of_dense))
    total = among_dense + between + between.T
    among_blocks = _among_blocks(root, of_blocks[:, in_blocks])
    return total.at[in_blocks[:, None], in_blocks].add(among_blocks)


def random_diagonal(root: Root, n_variances: int) -> Array:
    """The variances (N + Q,) of the random coefficients, from a root of the covariance."""
    dense, absorbed = root.diagonal()
    return jnp.append(dense[: n_variances - len(absorbed)], absorbed)


def expanded_loglik(
    system: System,
    log_variances: Callable[[Array], Array],
    params: Array,
    in_blocks: Array,
    reml: bool,
) -> Array:
    """Eq. 20 at log V² = `log_variances(params)`, exact in its value and first two derivatives.

    θ moves only a diagonal, so one inverse holds every derivative. Differentiating this
    expansion costs O(N²) a parameter; differentiating the factorisation costs O(N³).
    `in_blocks` numbers the parameters that move the blocks' variances.
    """
    origin = lax.stop_gradient(params)
    centre = log_variances(origin)
    move = params - origin
    n_terms = len(system.cross) - len(centre)
    factorised = posterior(system.gram, jnp.exp(centre))
    step = log_variances(params) - centre
    change = jnp.expm1(-step)  # in the ridge of Eq. 22

    root = factorised.integrated(factorised.standard, reml)
    curvature = curvatures(root, jax.jacfwd(log_variances)(origin), in_blocks)
    log_det = (
        factorised.log_det(reml)
        + jnp.sum(step + random_diagonal(root, len(centre)) * change)
        - jnp.sum(move * matmul(curvature, move)) / 2
    )

    of_dense, of_blocks = system.gram.split(change)
    ridge = jnp.append(jnp.pad(of_dense, (0, n_terms)), of_blocks)
    rotated = factorised.standard.times(factorised.scales * system.cross)
    u = factorised.standard.transposed_times(rotated)
    second_order = jnp.sum(factorised.standard.times(ridge * u) ** 2)
    explained = jnp.sum(rotated**2) - jnp.sum(ridge * u**2) + second_order
    return loglik(system, n_terms, log_det, system.squares - explained, reml)
