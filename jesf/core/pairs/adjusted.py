"""The sums over pairs of responses whose null mean depends on covariates.

Each response gets a generalised linear model of its own. The null moments of its scores are then
taken to be smooth functions of the fitted mean.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, nn

from jesf.core.algebra import map_batch, matmul
from jesf.core.cell_scores import CellScores, CellSums, cell_scores
from jesf.core.pairs.forms import CellSites, PairStatistics, tested_values, triangles_off_diagonal
from jesf.core.pairs.shared import KNEE, bounded
from jesf.core.scores import (
    ROUNDING,
    Scores,
    prior_variances,
    quadratic_forms,
    spatial_share,
)

MAX_STEPS = 50
MAX_RISE = 2.0  # of any row's η in one step
SETTLED = 0.1  # the squared length of a step, in standard errors
PRIOR_PRECISION = 0.1  # of each slope, which keeps it finite where X separates the rows
RIDGE = 1e-9  # of the total weight, for columns that repeat others


class NullColumns(NamedTuple):
    """The null model's inputs at the n places; zero where there is no row."""

    x: Array  # (n, K) ones, then orthogonal columns with a mean square of one, or zeros
    offset: Array  # (n,)
    weights: Array  # (n,)
    cubed_kernels: Array  # (A, C, C) as `cubed_kernels` gives them


class NullDerivatives(NamedTuple):
    """A response's null residuals, slopes and means (n,) at one η, before the rows' weights."""

    residuals: Array  # about zero on average
    slopes: Array  # minus the derivative of their mean in η
    levels: Array  # the mean, on a scale from zero to one


Link = Callable[[Array, Array], NullDerivatives]


def of_counts(y: Array, eta: Array) -> NullDerivatives:
    mean = jnp.exp(eta)
    residuals = bounded(y, mean) - bounded(mean, mean)
    return NullDerivatives(residuals, KNEE * mean / (KNEE + 2 * mean), mean / (KNEE + mean))


def of_presences(y: Array, eta: Array) -> NullDerivatives:
    mean = nn.sigmoid(eta)
    return NullDerivatives(y - mean, mean * nn.sigmoid(-eta), mean)


class _Step(NamedTuple):
    coef: Array
    length: Array
    number: Array


def _null_model(covariates: NullColumns, y: Array, link: Link) -> NullDerivatives:
    """Fit the null GLM by Fisher scoring in float32, starting from the mean rate."""
    x, offset, weights, values = (part.astype(jnp.float32) for part in (*covariates[:3], y))
    precision = jnp.full(x.shape[1], PRIOR_PRECISION, x.dtype).at[0].set(RIDGE)
    unseen = -jnp.log(weights.sum())  # below this η a row would hardly ever have a count

    def step(last: _Step) -> _Step:
        eta = matmul(x, last.coef) + offset
        residuals, slopes, _ = link(values, eta)
        score = matmul(weights * residuals, x) - precision * last.coef
        information = matmul(x.T * weights * slopes, x) + jnp.diag(precision)
        move = jnp.linalg.solve(information, score)
        # Only a rise overshoots.
        excess = jnp.max(matmul(x, move) / jnp.maximum(unseen - eta, MAX_RISE), initial=1)
        return _Step(last.coef + move / excess, jnp.sum(move * score), last.number + 1)

    rate = jnp.sum(weights * values) / jnp.sum(weights * jnp.exp(offset))
    first = _Step(jnp.zeros_like(precision).at[0].set(jnp.log(rate)), jnp.inf * rate, jnp.array(0))
    last = lax.while_loop(lambda at: (at.length > SETTLED) & (at.number < MAX_STEPS), step, first)
    working = link(values, matmul(x, last.coef) + offset)
    return NullDerivatives._make(part.astype(y.dtype) for part in working)


def _standardised(values: Array, weights: Array) -> Array:
    centred = values - jnp.average(values, weights=weights)
    return centred / jnp.sqrt(jnp.average(centred**2, weights=weights) + RIDGE)


def _regress(columns: Array, weights: Array, values: Array) -> tuple[Array, Array]:
    """The fit (n, ...) of values whose mean is weights × (columns @ coef), and the Gram matrix."""
    weighted = columns * weights[:, None]
    gram = matmul(weighted.T, columns) + RIDGE * weights.sum() * jnp.eye(columns.shape[1])
    return matmul(weighted, jnp.linalg.solve(gram, matmul(columns.T, values))), gram


class _OfRows(NamedTuple):
    """One response's sums over rows, with its scores scaled to unit variance."""

    sums: CellSums
    squares: Array  # (C,) the sums of squared scores, inflated as their variances are
    squared_variances: Array  # (C,)
    skews: Array  # (C,) the sums of the scores' third moments
    squared_skews: Array  # (C,)
    neighbours: Array  # (3,) the neighbours' sum less its null mean, and its next two cumulants


def _of_rows(sites: CellSites, covariates: NullColumns, y: Array, link: Link) -> _OfRows:
    x = covariates.x
    n_rows = sites.is_row.sum()
    residuals, slopes, levels = _null_model(covariates, y, link)
    weights = covariates.weights * slopes
    level = _standardised(levels, weights)
    # The bounded scores' mean is not quite that of the link, and these two columns take the rest.
    columns = jnp.column_stack([x, level, level**2])
    scores = covariates.weights * residuals
    means, gram = _regress(columns, weights, scores)
    scores -= means
    mean_square = jnp.sum(scores**2) / n_rows
    scores /= jnp.sqrt(jnp.where(mean_square > ROUNDING, mean_square, jnp.nan))

    of_level = [x[:, 0], level, level**2, _standardised(covariates.weights, weights)]
    powers = jnp.column_stack([scores**2, scores**3])
    fitted_squares, skews = _regress(jnp.column_stack(of_level), weights, powers)[0].T
    n_columns = len(gram) - RIDGE * weights.sum() * jnp.trace(jnp.linalg.inv(gram))
    inflation = n_rows / jnp.maximum(n_rows - n_columns, 1)
    variances = inflation * jnp.maximum(fitted_squares, 0)

    # Residuals are negatively correlated: their covariance is about V - V D (D'WD)⁻¹ D'W.
    with_noise = columns * jnp.sqrt(weights * variances)[:, None]
    null_mean = -jnp.trace(jnp.linalg.solve(gram, sites.neighbour_gram(with_noise)))
    of_squares = sites.neighbour_sum(variances, 2)
    unevenness = of_squares / sites.neighbour_sum(sites.is_row, 2)
    third = 8 * sites.triangles * unevenness**2 + 4 * jnp.maximum(sites.neighbour_sum(skews, 3), 0)
    neighbours = jnp.stack([sites.neighbour_sum(scores) - null_mean, 2 * of_squares, third])

    by_row = scores, variances, weights, columns * weights[:, None]
    sums = CellSums._make((*map(sites.cell_sums, by_row), gram))
    moments = inflation * scores**2, variances**2, skews, skews**2
    return _OfRows._make((sums, *map(sites.cell_sums, moments), neighbours))


def _of_response(
    sites: CellSites, rows: _OfRows, cells: CellScores, of_skews: Array
) -> PairStatistics:
    """One response's statistics and their null cumulants, in float32.

    `of_skews` (A,) is Σ Kᵢⱼ³ times both rows' third moments, over the pairs.
    """
    total = rows.sums.noise.sum()
    scores = cells.scores(sites.vectors)
    scores = Scores(scores.values * jnp.sqrt(total), scores.covariance * total)
    priors = prior_variances(sites.spectrum)
    values, power_sums = quadratic_forms(scores, priors)
    diagonals = matmul(priors, cells.left(sites.vectors).T ** 2)  # (A, C)
    on_diagonal = matmul(diagonals, rows.squares) / matmul(diagonals, rows.sums.noise)
    values -= power_sums[:, 0] * on_diagonal
    diagonal_squares = matmul(diagonals**2, rows.squared_variances)
    variances = 2 * (power_sums[:, 1] - diagonal_squares)
    third = 8 * triangles_off_diagonal(power_sums[:, :3], diagonal_squares) + 4 * of_skews
    share = spatial_share(scores, priors[0], values[0], sites.is_row.sum())
    cumulants = jnp.column_stack([jnp.stack([values, variances, third]), rows.neighbours])
    return PairStatistics._make((*cumulants, share))


def forms(
    sites: CellSites, covariates: NullColumns, y: Array, link: Link, vectorise: bool
) -> PairStatistics:
    """The pair statistics of responses y (n, R). NaN where the null model leaves no residual."""
    exact = sites.astype(covariates.x.dtype)
    y = tested_values(exact, y)
    rows = map_batch(lambda values: _of_rows(exact, covariates, values, link), y.T, vectorise)
    cells = cell_scores(exact.vectors, rows.sums, vectorise)
    rows, cells = jax.tree.map(lambda array: array.astype(jnp.float32), (rows, cells))

    cubes = covariates.cubed_kernels
    of_skews = jnp.sum(rows.skews.T * matmul(cubes, rows.skews.T), axis=1)
    of_skews -= matmul(jnp.diagonal(cubes, axis1=1, axis2=2), rows.squared_skews.T)
    batch = rows, cells, jnp.maximum(of_skews.T, 0)
    return map_batch(lambda response: _of_response(sites, *response), batch, vectorise)
