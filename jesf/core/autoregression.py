"""Eq. 20 for the low-rank spatial lag and error models, in which ρ may also move X.

The lag makes X into X + E diag(g) E'X, with g = ρλ / (1 - ρλ). So the vectors are integrated out
first, and X and y are K + 1 columns that change with ρ. `params` is the first vector's log
variance, and the shape of the prior.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jesf.core.algebra import matmul, solve_lower
from jesf.core.climbing import STRENGTH_BOUNDS, Peak
from jesf.core.likelihood import System, loglik
from jesf.core.newton import derivatives, maximise
from jesf.core.posterior import factorise
from jesf.core.priors import AUTOREGRESSIVE, OFF, unit_log_variance

FINE_STRENGTHS = np.arange(-6.0, 22.0)
FLAT = 1e-6  # a curvature that stands for none


class Areas(NamedTuple):
    spectrum: Array  # (L,)
    lagged: Array  # (L, K) E'X, with zeros for what has no lag


class Model(NamedTuple):
    """What is compiled in."""

    reml: bool
    is_orthogonal: bool  # E'E is diagonal, as with every area at one weight: no factorisation


def _eliminate(matrix: Array) -> tuple[Array, Array]:
    """Gauss and Jordan's pivots, and the last variable's regression on the others. No LAPACK."""

    def step(rows: Array, k: Array) -> tuple[Array, Array]:
        pivot_row = rows[k] / rows[k, k]
        is_pivot = (jnp.arange(len(rows)) == k)[:, None]
        return jnp.where(is_pivot, pivot_row, rows - rows[:, k, None] * pivot_row), rows[k, k]

    rows, pivots = lax.scan(step, matrix, jnp.arange(len(matrix) - 1))
    return jnp.append(pivots, rows[-1, -1]), rows[:-1, -1]


def _solve(
    system: System, areas: Areas, pilot: Array, model: Model, params: Array
) -> tuple[Array, Array]:
    """The log-likelihood, and β beyond the pilot, which was taken off y with no lag."""
    n_vectors, gram = len(areas.spectrum), system.gram.dense
    of_vectors, lengths = gram[:n_vectors, :n_vectors], jnp.diag(gram)[:n_vectors]
    others = jnp.column_stack([gram[:, n_vectors:], system.cross])
    with_vectors = others[:n_vectors]
    among = jnp.vstack([others[n_vectors:], jnp.append(system.cross[n_vectors:], system.squares)])

    reach = -jnp.expm1(-params[1]) * areas.spectrum
    shift = (reach / (1 - reach))[:, None] * areas.lagged
    shift = jnp.column_stack([shift, -matmul(shift, pilot)])
    moved = lengths[:, None] * shift if model.is_orthogonal else matmul(of_vectors, shift)
    among += matmul(shift.T, with_vectors + moved) + matmul(with_vectors.T, shift)
    with_vectors += moved

    scales = jnp.exp((params[0] + AUTOREGRESSIVE.relative(areas.spectrum, params[1])) / 2)
    if model.is_orthogonal:
        roots = jnp.sqrt(1 + scales**2 * lengths)
        explained = (scales / roots)[:, None] * with_vectors
    else:
        lower = factorise(of_vectors, scales).lower
        roots, explained = jnp.diag(lower), solve_lower(lower, scales[:, None] * with_vectors)
    pivots, coef = _eliminate(among - matmul(explained.T, explained))
    log_det = 2 * jnp.log(roots).sum() + model.reml * jnp.log(pivots[:-1]).sum()
    return loglik(system, len(coef), log_det, pivots[-1], model.reml), coef


def search(system: System, areas: Areas, pilot: Array, *, model: Model) -> Peak:
    """Newton's method from the best point of a grid. The gain is over X alone."""

    def loglik_at(params: Array) -> Array:
        return _solve(system, areas, pilot, model, params)[0]

    unit = unit_log_variance(jnp.diag(system.gram.dense)[: len(areas.spectrum)])
    shapes, strengths = AUTOREGRESSIVE.shapes, FINE_STRENGTHS[:: 1 if model.is_orthogonal else 3]
    grid = np.dstack(np.meshgrid(strengths, shapes)).reshape(-1, 2)
    points = jnp.asarray(np.vstack([[OFF, 0], grid])) + jnp.array([unit, 0])
    values = jax.vmap(loglik_at)(points) if model.is_orthogonal else lax.map(loglik_at, points)
    start = points[1:][jnp.nan_to_num(values[1:], nan=-np.inf).argmax()]
    lower, upper = jnp.column_stack([unit + jnp.array(STRENGTH_BOUNDS), shapes[[0, -1]]])
    top = maximise(loglik_at, start, lower, upper)
    return Peak(top.params[1], top.params[0] - unit, top.value - values[0], top.converged)


def doubt_of_shape(
    system: System, areas: Areas, given: tuple[Array, Array], *, model: Model
) -> tuple[Array, Array]:
    """At a maximum: the shape's standard error, and β's slope (K,) along the ridge."""
    pilot, params = given
    solve = partial(_solve, system, areas, pilot, model)
    *_, hessian = derivatives(lambda at: solve(at)[0], params)
    follows = hessian[0, 1] / jnp.maximum(-hessian[0, 0], FLAT)
    information = jnp.maximum(-hessian[1, 1] - follows * hessian[0, 1], FLAT)
    _, drift = jax.jvp(lambda at: solve(at)[1], (params,), (jnp.append(follows, 1),))
    return information**-0.5, drift
