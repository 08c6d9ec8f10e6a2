"""The rows' residuals under a fit: scores, working weights and leave-one-out errors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jesf.engine.estimates import Estimates
from jesf.engine.posterior import Posterior
from jesf.families import Family
from jesf.families.base import ANY_SUPPORT, Observed, Working
from jesf.inputs.roles.exposures import by_response
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import BLOCK_VALUES, on_host
from jesf.runtime.compilation import compiled
from jesf.runtime.placement import Placement
from jesf.terms.layout import Layout

NO_RESIDUAL = 1e-8  # of 1 - leverage, where a row has a coefficient to itself


class Residuals(NamedTuple):
    """The rows' scores and weights (n, R), which are zero where a response has no value."""

    y: np.ndarray
    eta: np.ndarray
    scores: np.ndarray  # the slope of the log-likelihood in η, scaled to the variance `weights`
    weights: np.ndarray

    @property
    def pearson(self) -> np.ndarray:
        return np.asarray(self.scores / np.sqrt(np.where(self.weights > 0, self.weights, 1)))

    def noise(self, variances: np.ndarray) -> np.ndarray:
        """Each score's variance estimated from its square (HC2), given the variances of η."""
        left = 1 - self.weights * variances
        shows = left > NO_RESIDUAL
        return np.where(shows, self.scores**2 / np.where(shows, left, 1), self.weights)


def _working(eta: Array, rows: Observed, parameters: Array, *, family: Family) -> Working:
    return family.working(eta, rows, parameters)


@dataclass(frozen=True)
class Predictors:
    """The linear predictors of R fitted responses, each with σ > 0."""

    posterior: Posterior
    family: Family
    columns: np.ndarray  # (R,) among those of y
    sigma: np.ndarray  # (R,)
    parameters: np.ndarray  # (k, R) the family's own
    n_obs: np.ndarray  # (R,)
    ranks: np.ndarray  # (R,) of X

    @staticmethod
    def of(
        layout: Layout, family: Family, estimates: Estimates, placement: Placement
    ) -> "Predictors":
        columns = np.arange(len(estimates.sigma))
        posterior = estimates.posterior(layout, placement.quiet)
        predictors = Predictors(
            posterior,
            family,
            columns,
            estimates.sigma,
            estimates.parameters(family),
            estimates.n_obs,
            estimates.ranks,
        )
        return predictors.take(columns[estimates.sigma > 0])

    def take(self, chosen: np.ndarray | slice) -> "Predictors":
        return replace(
            self,
            posterior=self.posterior.take(chosen),
            columns=self.columns[chosen],
            sigma=self.sigma[chosen],
            parameters=self.parameters[:, chosen],
            n_obs=self.n_obs[chosen],
            ranks=self.ranks[chosen],
        )

    def in_columns(self, columns: np.ndarray) -> "Predictors":
        """Renumber `columns`, for estimates that cover only these columns of y."""
        return replace(self, columns=columns[self.columns])

    def chunks(self, values_each: int) -> Iterator["Predictors"]:
        """Split the responses into chunks that fit in a block, at `values_each` values each."""
        size = max(BLOCK_VALUES // max(values_each, 1), 1)
        return (
            self.take(slice(start, start + size)) for start in range(0, len(self.columns), size)
        )

    def residuals(self, rows: Rows) -> Residuals:
        y = on_host(rows.y[:, self.columns])
        response_rows = rows.of_responses(self.columns)
        eta = self.posterior.mean(response_rows)
        used = rows.keep[:, None] & ~np.isnan(y)
        prior = np.where(used, by_response(response_rows.kept_weights), 1)
        observed = Observed._make((np.where(used, y, ANY_SUPPORT), prior))
        working: Callable[..., Working] = self.family.working  # a linear one's is plain arithmetic
        if not self.family.is_linear:
            working = compiled(_working, quick=True, family=self.family)
        where_used = np.where(used, eta, 0)
        scores, weights, _ = jax.device_get(working(where_used, observed, self.parameters))
        scores, weights = scores * used, self.family.information(where_used, scores, weights) * used
        return Residuals(y, eta, scores / self.sigma, weights)

    def at_expected_weights(self, rows: Rows) -> Residuals:
        """The residuals, with expected information as the weights.

        An observed weight grows with y, so that `pearson` would not have the mean zero.
        """
        residuals = self.residuals(rows)
        family = self.family
        if family.is_linear:
            return residuals
        prior = by_response(rows.of_responses(self.columns).kept_weights)
        with np.errstate(all="ignore"):  # where a mean is on a bound, or a value is missing
            variances = family.variance(residuals.eta, self.parameters)
            expected = prior * family.link.slope(residuals.eta) ** 2 / variances
        is_used = np.isfinite(expected) & (residuals.weights > 0)
        return residuals._replace(weights=np.where(is_used, expected, 0))

    def left_out(self, rows: Rows) -> np.ndarray:
        """(n, R) leave-one-out residuals, approximated by one Newton step from the fit."""
        residuals = self.residuals(rows)
        variances = self.posterior.variance(rows)
        left = 1 - residuals.weights * variances
        step = (
            self.sigma * residuals.scores * variances / np.where(left > NO_RESIDUAL, left, np.nan)
        )
        with np.errstate(over="ignore"):
            return np.asarray(residuals.y - self.family.link.mean(residuals.eta - step))
