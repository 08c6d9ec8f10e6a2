"""Eq. 20 for the low-rank spatial lag and error models, in which ρ may also move X.

The lag makes X into X + E diag(g) E'X, with g = ρλ / (1 - ρλ). So the vectors are integrated out
first, and X and y are K + 1 columns that change with ρ. The parameters are the first vector's
log variance, and the shape of the prior.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jesf.core.algebra import map_batch, matmul, solve_lower
from jesf.core.climbing import STRENGTH_BOUNDS, TOLERANCE, Peak
from jesf.core.likelihood import System, loglik
from jesf.core.newton import derivatives, maximise
from jesf.core.posterior import Gram, factorise
from jesf.core.priors import AUTOREGRESSIVE, OFF, unit_log_variance

STRENGTHS = np.arange(-6.0, 22.0, 1.5)
LEAST_CURVATURE = 1e-6  # the least curvature, used where the likelihood is flat


class Areas(NamedTuple):
    spectrum: Array  # (L,)
    lagged: Array  # (L, K) E'X, with zeros for what has no lag


class AreaOptions(NamedTuple):
    """The static options, on which the compiled program depends."""

    reml: bool
    is_orthogonal: bool  # E'E is diagonal, as with every area at one weight: no factorisation


def _eliminate(matrix: Array) -> tuple[Array, Array]:
    """Gauss-Jordan pivots, and the last variable's regression on the others, without LAPACK."""

    def step(rows: Array, k: Array) -> tuple[Array, Array]:
        pivot_row = rows[k] / rows[k, k]
        is_pivot = (jnp.arange(len(rows)) == k)[:, None]
        return jnp.where(is_pivot, pivot_row, rows - rows[:, k, None] * pivot_row), rows[k, k]

    rows, pivots = lax.scan(step, matrix, jnp.arange(len(matrix) - 1))
    return jnp.append(pivots, rows[-1, -1]), rows[:-1, -1]


def lag_shift(areas: Areas, pilot: Array, shape: Array) -> Array:
    """The multiples (L, K + 1) of the vectors that the lag adds to X and to y less the pilot."""
    reach = -jnp.expm1(-shape) * areas.spectrum
    of_x = (reach / (1 - reach))[:, None] * areas.lagged
    return jnp.column_stack([of_x, -matmul(of_x, pilot)])


def lagged(system: System, shift: Array) -> System:
    """The system of the shifted X and y."""
    n_vectors = len(shift)
    last_row = jnp.append(system.cross, system.squares)
    sums = jnp.vstack([jnp.column_stack([system.gram.dense, system.cross]), last_row])
    for _ in range(2):  # its columns, then its rows
        sums = sums.at[:, n_vectors:].add(matmul(sums[:, :n_vectors], shift)).T
    return System(system.n_rows, Gram.of(sums[:-1, :-1]), sums[-1, :-1], sums[-1, -1])


def _solve(
    system: System,
    areas: Areas,
    pilot: Array,
    model: AreaOptions,
    log_variance: Array,
    shape: Array,
) -> tuple[Array, Array]:
    """The log-likelihood, and β beyond the pilot, which was taken off y with no lag."""
    n_vectors = len(areas.spectrum)
    gram = system.gram.dense
    of_vectors = gram[:n_vectors, :n_vectors]
    lengths = jnp.diag(gram)[:n_vectors]
    others = jnp.column_stack([gram[:, n_vectors:], system.cross])
    with_vectors = others[:n_vectors]
    among = jnp.vstack([others[n_vectors:], jnp.append(system.cross[n_vectors:], system.squares)])

    shift = lag_shift(areas, pilot, shape)
    moved = lengths[:, None] * shift if model.is_orthogonal else matmul(of_vectors, shift)
    among += matmul(shift.T, with_vectors + moved) + matmul(with_vectors.T, shift)
    with_vectors += moved

    variances = jnp.exp(log_variance) * jnp.exp(AUTOREGRESSIVE.relative(areas.spectrum, shape))
    if model.is_orthogonal:
        pivots = 1 + variances * lengths
        # In this order, all the variances of a grid are one product.
        products = with_vectors[:, :, None] * with_vectors[:, None]
        explained = matmul(variances / pivots, products.reshape(n_vectors, -1))
        among -= explained.reshape(among.shape)
    else:
        factor = factorise(of_vectors, jnp.sqrt(variances))
        pivots = jnp.diag(factor.lower) ** 2
        rotated = solve_lower(factor.lower, factor.scales[:, None] * with_vectors)
        among -= matmul(rotated.T, rotated)
    of_terms, coef = _eliminate(among)
    log_det = jnp.log(pivots).sum() + (jnp.log(of_terms[:-1]).sum() if model.reml else 0)
    return loglik(system, len(coef), log_det, of_terms[-1], model.reml), coef


def search(system: System, areas: Areas, pilot: Array, *, model: AreaOptions) -> Peak:
    """Maximise Eq. 20 by Newton's method from the best grid point. The gain is over X alone."""

    def loglik_at(log_variance: Array, shape: Array) -> Array:
        return _solve(system, areas, pilot, model, log_variance, shape)[0]

    unit = unit_log_variance(jnp.diag(system.gram.dense)[: len(areas.spectrum)])
    shapes = jnp.asarray(AUTOREGRESSIVE.shapes)
    log_variances = unit + np.append(OFF, STRENGTHS[:: 1 if model.is_orthogonal else 2])

    def at_shape(shape: Array) -> Array:
        return map_batch(partial(loglik_at, shape=shape), log_variances, model.is_orthogonal)

    grid = map_batch(at_shape, shapes, model.is_orthogonal)
    with_variance = jnp.nan_to_num(grid[:, 1:], nan=-np.inf)
    row, column = jnp.unravel_index(with_variance.argmax(), with_variance.shape)
    start = jnp.stack([log_variances[1 + column], shapes[row]])
    ends = shapes[jnp.array([0, -1])]
    lower, upper = jnp.column_stack([unit + jnp.array(STRENGTH_BOUNDS), ends])
    top = maximise(lambda params: loglik_at(*params), start, lower, upper, TOLERANCE)
    return Peak(top.params[1], top.params[0] - unit, top.value - grid[0, 0], top.converged)


def shape_uncertainty(
    system: System, areas: Areas, pilot_and_params: tuple[Array, Array], *, model: AreaOptions
) -> tuple[Array, Array]:
    """The shape's standard error at a maximum, and β's slope (K,) in it along the ridge."""
    pilot, params = pilot_and_params
    solve = partial(_solve, system, areas, pilot, model)
    *_, hessian = derivatives(lambda at: solve(*at)[0], params)
    follows = hessian[0, 1] / jnp.maximum(-hessian[0, 0], LEAST_CURVATURE)
    information = jnp.maximum(-hessian[1, 1] - follows * hessian[0, 1], LEAST_CURVATURE)
    _, drift = jax.jvp(lambda at: solve(*at)[1], (params,), (jnp.append(follows, 1),))
    return information**-0.5, drift
