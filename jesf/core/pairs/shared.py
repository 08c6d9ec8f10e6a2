"""The sums over pairs of R responses whose null distribution depends on the offset alone.

A score's null mean is a spline in the offset, and its variance and skew are constant in each of B
bins of the offset. So the null cumulants are small polynomials in the bins' moments, with
coefficients that all responses share. Everything is in float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jesf.core.algebra import gram, matmul
from jesf.core.pairs.forms import (
    CellSites,
    PairStatistics,
    cubed_kernels,
    tested_values,
    triangles_off_diagonal,
)
from jesf.core.scores import ROUNDING, Scores, prior_variances, spatial_share
from jesf.families.links import Values

# Counts up to about this many enter a score as they are. With 1, hot spots are found a tenth less
# often; with 6, a few large counts hide a patchy gene.
KNEE = 2.0


class Exposure(NamedTuple):
    """The offset's shares, spline and bins at the n places; zero where there is no row."""

    shares: Array  # (n,) each row's share of the total exposure
    spline: Array  # (n, k) orthonormal columns, or zeros
    bins: Array  # (n, B) indicators


class Tables(NamedTuple):
    """The coefficients of the null cumulants, for each of the A + 1 kernels K.

    The spline is projected out of the kernels that come from the basis.
    """

    diagonals: Array  # (n, A + 1) times s² these give a sum's null mean, or its pairs i = j
    squared: Array  # (A + 1, B, B) Σ Kᵢⱼ² over the pairs i ≠ j of every two bins
    cubed: Array  # (A + 1, B, B) Σ Kᵢⱼ³
    triangles: Array  # (A + 1,) Σ Kᵢⱼ Kⱼₖ Kₖᵢ over distinct rows
    covariance: Array  # (L, L) of the vectors' scores, at unit variance


class ScoreSums(NamedTuple):
    """Sums over rows of the scores s of R responses."""

    cells: Array  # (C, R) Σ s
    diagonals: Array  # (A + 1, R) Σ s² times `Tables.diagonals`
    squares: Array  # (B, R) Σ s²
    cubes: Array  # (B, R) Σ s³
    neighbours: Array  # (R,) Σ sᵢ sⱼ Kᵢⱼ


def bounded(y: Values, mean: Values) -> Values:
    """The score of a count: zero stays zero, and one huge count weighs little."""
    scores: Values = KNEE * y.__array_namespace__().log1p(y / (KNEE + mean))
    return scores


def _basis_tables(sites: CellSites, exposure: Exposure) -> Tables:
    vectors = sites.vectors
    variances = prior_variances(sites.spectrum)
    _, spline, bins = exposure
    counts = sites.cell_sums(bins)
    on_spline = matmul(sites.cell_sums(spline).T, vectors)

    def gram_of_bin(in_bin: Array) -> Array:
        spline_in_bin = spline * in_bin[:, None]
        between = matmul(vectors.T, matmul(sites.cell_sums(spline_in_bin), on_spline))
        of_spline = matmul(on_spline.T, matmul(gram(spline_in_bin), on_spline))
        of_vectors = gram(vectors * jnp.sqrt(sites.cell_sums(in_bin))[:, None])
        return of_vectors - between - between.T + of_spline

    grams = lax.map(gram_of_bin, bins.T)
    size = len(spline) // len(vectors)

    def at_alpha(variance: Array) -> tuple[Array, Array, Array]:
        weighted = on_spline * variance
        with_spline = matmul(spline, matmul(weighted, on_spline.T))
        with_spline -= 2 * matmul(vectors, weighted.T).repeat(size, axis=0)
        of_cells = matmul(vectors**2, variance).repeat(size)
        diagonal = sites.is_row * of_cells + jnp.sum(with_spline * spline, axis=1)

        scaled = grams * jnp.sqrt(variance * variance[:, None])
        whole = scaled.sum(axis=0)
        square = matmul(whole, whole)
        power_sums = jnp.stack([jnp.trace(whole), jnp.trace(square), jnp.sum(square * whole)])
        squared = gram(scaled.reshape(len(scaled), -1).T) - jnp.diag(matmul(diagonal**2, bins))
        return diagonal, squared, triangles_off_diagonal(power_sums, jnp.sum(diagonal**2))

    diagonals, squared, triangles = lax.map(at_alpha, variances)
    means = sites.cell_sums(spline) / jnp.maximum(counts.sum(axis=1, keepdims=True), 1)
    left = vectors - matmul(means, on_spline)
    cubes = cubed_kernels(left, variances)
    on_diagonal = matmul(jnp.diagonal(cubes, axis1=1, axis2=2), counts)
    cubed = matmul(counts.T, matmul(cubes, counts)) - jax.vmap(jnp.diag)(on_diagonal)
    return Tables(diagonals.T, squared, cubed, triangles, grams.sum(axis=0))


def tables(sites: CellSites, exposure: Exposure) -> Tables:
    of_basis = _basis_tables(sites, exposure)
    n_rows = sites.is_row.sum()
    # Residuals on the spline are negatively correlated, and smaller than the scores.
    null_mean = -sites.neighbour_sum(exposure.spline).sum() / n_rows
    diagonals = jnp.column_stack([of_basis.diagonals, null_mean * sites.is_row])
    return of_basis._replace(
        diagonals=diagonals * n_rows / (n_rows - jnp.sum(exposure.spline**2)),
        squared=jnp.vstack([of_basis.squared, sites.neighbour_gram(exposure.bins, 2)[None]]),
        cubed=jnp.vstack([of_basis.cubed, sites.neighbour_gram(exposure.bins, 3)[None]]),
        triangles=jnp.append(of_basis.triangles, sites.triangles),
    )


def dense_sums(sites: CellSites, exposure: Exposure, shared: Tables, y: Array) -> ScoreSums:
    """The sums of the scores of dense responses y (n, R)."""
    y = tested_values(sites, y)
    scores = bounded(y, exposure.shares[:, None] * matmul(sites.is_row, y))
    scores -= matmul(exposure.spline, matmul(exposure.spline.T, scores))
    return ScoreSums(
        cells=sites.cell_sums(scores),
        diagonals=matmul(shared.diagonals.T, scores**2),
        squares=matmul(exposure.bins.T, scores**2),
        cubes=matmul(exposure.bins.T, scores**3),
        neighbours=sites.neighbour_sum(scores),
    )


def forms(sites: CellSites, exposure: Exposure, shared: Tables, sums: ScoreSums) -> PairStatistics:
    """The pair statistics, for scores scaled to unit variance. NaN where the scores vanish."""
    counts = jnp.maximum(exposure.bins.sum(axis=0), 1)[:, None]
    n_rows = sites.is_row.sum()
    mean_square = sums.squares.sum(axis=0) / n_rows
    unit = jnp.where(mean_square > ROUNDING, mean_square, jnp.nan)
    of_vectors = matmul(sums.cells.T, sites.vectors) / jnp.sqrt(unit)[:, None]
    scores = Scores(of_vectors, shared.covariance)
    priors = prior_variances(sites.spectrum)
    with_diagonals = jnp.vstack([matmul(priors, scores.values.T**2), sums.neighbours / unit])
    values = with_diagonals - sums.diagonals / unit

    variances = sums.squares / counts / unit
    skews = sums.cubes / counts / unit**1.5
    of_squares = jnp.sum(variances * matmul(shared.squared, variances), axis=1)
    of_cubes = jnp.sum(skews * matmul(shared.cubed, skews), axis=1)
    # Variance that gathers on a share f of the rows scales the pairs by 1 / f, triangles by 1 / f².
    unevenness = of_squares / shared.squared.sum(axis=(1, 2))[:, None]
    third = 8 * shared.triangles[:, None] * unevenness**2 + 4 * jnp.maximum(of_cubes, 0)
    shares = spatial_share(scores, priors[0], values[0], n_rows)
    return PairStatistics(values.T, 2 * of_squares.T, third.T, shares)
