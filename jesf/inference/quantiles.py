"""The recentred influence function of a quantile, and the bootstrap of a regression on it."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jesf.engine.estimates import Estimates
from jesf.engine.problem import Problem
from jesf.inference.residuals import Predictors
from jesf.inference.sandwich import influences, with_covariance
from jesf.inputs.tables.columns import Matrix
from jesf.inputs.tables.values import on_host, row_blocks
from jesf.messages import warn, which
from jesf.runtime.progress import tracking

MANY_TIES = 0.1  # of the rows, at a quantile's value
FEW_ROWS = 5
LEAST_TAIL_ROWS = 10  # beyond a quantile; with fewer its intervals cover about 80% or less
KERNEL_ROWS = 5  # at least this many lie within two bandwidths of any value
GAP_BANDWIDTHS = 3  # from a quantile to its nearest row


class Quantile(NamedTuple):
    """One quantile of one column of y."""

    column: int
    level: float  # τ
    value: float
    bandwidth: float  # of the density, where rows are not sparse
    is_tied: bool  # many rows have its value, but not all
    lacks_rows: bool  # few are beyond it, or none is near

    def influence(self, y: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(B, n) the recentred influence function of sorted y (n,).

        The quantile is each of `values` (B,), and its density is found under `weights` (B, n).
        """
        distances = y - values[:, None]
        # Between far rows a kernel of fixed width gives a density of all but zero.
        bandwidths = np.maximum(self.bandwidth, _distance_to_neighbours(y, values) / 2)
        kernel = np.exp(-((distances / bandwidths[:, None]) ** 2) / 2)
        heights = np.einsum("bn,bn->b", weights, kernel) / weights.sum(axis=1)
        density = heights / (bandwidths * np.sqrt(2 * np.pi))
        return np.asarray(values[:, None] + (self.level - (distances <= 0)) / density[:, None])


def _distance_to_neighbours(y: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(B,) the distance from each value to its `KERNEL_ROWS`-th nearest in the sorted y."""
    count = min(KERNEL_ROWS, len(y))
    # The nearest are consecutive, so try each run of that length around the value.
    starts = np.searchsorted(y, values)[:, None] - np.arange(count + 1)
    starts = starts.clip(0, len(y) - count)
    reaches = np.maximum(values[:, None] - y[starts], y[starts + count - 1] - values[:, None])
    return np.asarray(reaches.min(axis=1))


def _lacks_rows(y: np.ndarray, level: float, value: float, bandwidth: float) -> bool:
    n_beyond = round(len(y) * min(level, 1 - level), 6)
    is_in_gap = np.abs(y - value).min() > GAP_BANDWIDTHS * bandwidth
    return bool(np.ptp(y) > 0 and (n_beyond < LEAST_TAIL_ROWS or is_in_gap))


def _sorted_rows(values: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """The rows that a column of y has, from its lowest value to its highest."""
    used = np.flatnonzero(keep & ~np.isnan(values))
    return used[np.argsort(values[used], kind="stable")]


def _bandwidth(y: np.ndarray) -> float:
    """Silverman's bandwidth. If the quartiles are tied, it uses the standard deviation alone."""
    spread = float(np.std(y, ddof=len(y) > 1)) or 1.0
    of_quartiles = float(np.ptp(np.quantile(y, [0.25, 0.75]))) / 1.34
    return float(0.9 * min(spread, of_quartiles or spread) * len(y) ** -0.2)


def recentred(y: Matrix, keep: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, list[Quantile]]:
    """The recentred influence function for each column of y and level, levels running fastest."""
    responses = np.full((len(keep), y.shape[1], len(levels)), np.nan)
    quantiles = []
    for column in range(y.shape[1]):
        values = on_host(y[:, column : column + 1])[:, 0]
        used = _sorted_rows(values, keep)
        sorted_y = values[used] if used.size else np.full(1, np.nan)
        bandwidth = _bandwidth(sorted_y)
        is_constant = np.ptp(sorted_y) == 0
        for place, (level, value) in enumerate(
            zip(levels, np.quantile(sorted_y, levels), strict=True)
        ):
            is_tied = (
                max(MANY_TIES * len(sorted_y), FEW_ROWS) < np.sum(sorted_y == value) < len(sorted_y)
            )
            lacks_rows = _lacks_rows(sorted_y, level, value, bandwidth)
            quantiles.append(Quantile(column, level, value, bandwidth, is_tied, lacks_rows))
            influence = quantiles[-1].influence(
                sorted_y, np.array([value]), np.ones((1, len(sorted_y)))
            )
            responses[used, column, place] = value if is_constant else influence[0, : used.size]
    return responses.reshape(len(keep), -1), quantiles


def warn_of_ties(quantiles: Sequence[Quantile], responses: Sequence[Hashable]) -> None:
    is_tied = np.array([quantile.is_tied for quantile in quantiles])
    if is_tied.any():
        warn(
            f"Over {MANY_TIES:.0%} of the rows are tied at the quantile of "
            f"{which(responses, is_tied)}. It has no density there, so the estimates mean little. "
            "For counts or presences use resf with a family."
        )


def warn_of_few_rows(quantiles: Sequence[Quantile], responses: Sequence[Hashable]) -> None:
    lacks_rows = np.array([quantile.lacks_rows for quantile in quantiles])
    if lacks_rows.any():
        warn(
            f"Too few rows at the quantile of {which(responses, lacks_rows)}: under "
            f"{LEAST_TAIL_ROWS} lie in the tail beyond it, or it falls in a gap between the values "
            "of y. Its density is a rough guess, so the estimates may be far off and the "
            "intervals too narrow. Choose a level where y has more rows."
        )


class _Fitted(NamedTuple):
    """The fit of one response, on the rows that it has, in the order of y."""

    quantile: Quantile
    rows: np.ndarray
    y: np.ndarray
    eta: np.ndarray
    influence: np.ndarray  # (n, K)

    def replicates(self, all_weights: np.ndarray) -> np.ndarray:
        """(B, K) the coefficients under other weights of the rows, up to a constant.

        The quantile and its density are found again. The fit is linear in the response at the
        fitted variances, so the weighted residuals give its move.
        """
        weights = all_weights[:, self.rows]
        totals = np.cumsum(weights, axis=1)
        places = np.argmax(totals >= self.quantile.level * totals[:, -1:], axis=1)
        residuals = self.quantile.influence(self.y, self.y[places], weights) - self.eta
        return np.asarray((weights * residuals) @ self.influence * (len(self.y) / totals[:, -1:]))


def _fitted(
    problem: Problem, chunk: Predictors, y: Matrix, quantiles: Sequence[Quantile]
) -> list[_Fitted]:
    rows = problem.source.sample.rows
    fitted = []
    eta = chunk.posterior.mean(rows)
    influence = influences(chunk, rows)
    for place, quantile in enumerate(quantiles[column] for column in chunk.columns):
        values = on_host(y[:, quantile.column : quantile.column + 1])[:, 0]
        used = _sorted_rows(values, rows.keep)
        fitted.append(
            _Fitted(quantile, used, values[used], eta[used, place], influence[used, place])
        )
    return fitted


def with_bootstrap(
    problem: Problem,
    estimates: Estimates,
    y: Matrix,
    quantiles: Sequence[Quantile],
    n_boot: int,
    seed: int,
) -> Estimates:
    """Rubin's Bayesian bootstrap of the rows. Every response has the same weights."""
    layout = problem.layout
    n_rows = y.shape[0]
    predictors = Predictors.of(layout, problem.spec.family, estimates, problem.placement)
    if not predictors.columns.size:
        return estimates
    covariances = []
    with tracking(len(predictors.columns), "bootstraps", problem.placement.progress) as progress:
        for chunk in predictors.chunks(n_rows * layout.n_terms):
            fitted = _fitted(problem, chunk, y, quantiles)
            rng = np.random.default_rng(seed)
            draws = np.empty((len(fitted), n_boot, layout.n_terms))
            for block in row_blocks(n_boot, 16 * n_rows):
                weights = rng.standard_exponential((len(range(n_boot)[block]), n_rows))
                draws[:, block] = [response.replicates(weights) for response in fitted]
            draws = (draws - draws.mean(axis=1, keepdims=True)) / chunk.sigma[:, None, None]
            covariances.append(draws.swapaxes(1, 2) @ draws / (n_boot - 1))
            progress.finished(len(fitted))
    # Residuals are smaller than the noise by what the fit takes.
    left = (1 - estimates.edf / np.maximum(estimates.n_obs, 1))[predictors.columns]
    return with_covariance(estimates, predictors, np.vstack(covariances) / left[:, None, None])
