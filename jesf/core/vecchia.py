"""Vecchia's conditional of one row, for an error that is a short-range process plus a nugget.

Its covariance is σ² (diag(1 / weights) + τ kernel(distance / ρ)), and `params` is (log τ, log ρ).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jesf.core.kernels import Kernel, distances, exponential


def matern32(scaled: Array) -> Array:
    """The Matérn 3/2 kernel, whose process is once differentiable."""
    reach = 3**0.5 * scaled
    return (1 + reach) * jnp.exp(-reach)


def matern52(scaled: Array) -> Array:
    """The Matérn 5/2 kernel, whose process is twice differentiable."""
    reach = 5**0.5 * scaled
    return (1 + reach + reach**2 / 3) * jnp.exp(-reach)


LOCAL_KERNELS: dict[str, Kernel] = {  # from the roughest to the smoothest
    "exponential": exponential,
    "matern32": matern32,
    "matern52": matern52,
}


class Conditional(NamedTuple):
    """A row's error given its m neighbours' errors, with derivatives in the two parameters."""

    weights: Array  # (m,)
    log_variance: Array  # () relative to σ²
    weight_slopes: Array  # (2, m)
    variance_slopes: Array  # (2,)


def _regress_last(covariance: Array) -> tuple[Array, Array, Array]:
    """Regress the last variable on the others.

    Returns their inverse covariance, the coefficients and the residual variance.
    """
    size = len(covariance) - 1

    def edges(tableau: Array, pivot: Array | int) -> tuple[Array, Array]:
        edge = tableau[pivot] - jax.nn.one_hot(pivot, size + 1, dtype=tableau.dtype)
        return edge, edge / tableau[pivot, pivot]

    # The sweep operator as one outer product, which leaves 2 too much on the diagonal. Its
    # factors are carried, or XLA would divide again for every entry.
    def sweep(pivot: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tableau = state[0] - state[1][:, None] * state[2]
        return tableau, *edges(tableau, pivot + 1)

    swept = lax.fori_loop(0, size, sweep, (covariance, *edges(covariance, 0)))[0]
    return 2 * jnp.eye(size, dtype=swept.dtype) - swept[:-1, :-1], swept[-1, :-1], swept[-1, -1]


def conditional(
    params: Array, neighbourhood: tuple[Array, Array, Array], *, kernel: Kernel
) -> Conditional:
    """The distribution of one row's error given its neighbours' errors.

    `neighbourhood` is their offsets (m, D) to the row, which (m,) exist, and the nuggets (m + 1,).
    It makes no LAPACK call, so `vmap` turns it into plain arithmetic on a block of rows.
    """
    offsets, present, nuggets = neighbourhood
    points = jnp.pad(offsets, ((0, 1), (0, 0)))
    present = jnp.pad(present, (0, 1), constant_values=True)
    scaled = distances(points, points) * jnp.exp(-params[1])
    ratios = jnp.where(present & present[:, None], jnp.exp(params[0]), 0)
    process, with_range = jax.jvp(lambda at: ratios * kernel(at), (scaled,), (-scaled,))
    inverse, weights, variance = _regress_last(process + jnp.diag(nuggets))

    def slopes(of_covariance: Array) -> tuple[Array, Array]:
        contrast = jnp.pad(-weights, (0, 1), constant_values=1)
        moved = jnp.sum(of_covariance * contrast, axis=1)
        return jnp.sum(inverse * moved[:-1], 1), jnp.sum(moved * contrast) / variance

    return Conditional(
        weights, jnp.log(variance), *jax.vmap(slopes)(jnp.stack([process, with_range]))
    )
