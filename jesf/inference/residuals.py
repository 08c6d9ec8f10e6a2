"""What each row says against a fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jesf.core.working import Observed
from jesf.engine.estimates import Estimates
from jesf.engine.posterior import Posterior
from jesf.families import Family
from jesf.inputs.rows import Rows
from jesf.inputs.values import BLOCK_VALUES, on_host
from jesf.runtime.placement import Placement
from jesf.terms.layout import Layout

NO_RESIDUAL = 1e-8  # of 1 - leverage, where a row has a coefficient to itself


class Residuals(NamedTuple):
    """(n, R). Scores and weights are zero where a response has no value."""

    y: np.ndarray
    eta: np.ndarray
    scores: np.ndarray  # the slope of the log-likelihood in η, scaled so that its variance is:
    weights: np.ndarray

    @property
    def pearson(self) -> np.ndarray:
        return np.asarray(self.scores / np.sqrt(np.where(self.weights > 0, self.weights, 1)))

    def noise(self, variances: np.ndarray) -> np.ndarray:
        """Each score's variance as the row itself shows it (HC2), from the variances of η."""
        left = 1 - self.weights * variances
        shows = left > NO_RESIDUAL
        return np.where(shows, self.scores**2 / np.where(shows, left, 1), self.weights)


@dataclass(frozen=True)
class Predictors:
    """The linear predictors of R responses, each with a residual to speak of."""

    posterior: Posterior
    family: Family
    columns: np.ndarray  # (R,) among those of y
    sigma: np.ndarray  # (R,)
    log_parameter: np.ndarray  # (R,)
    n_obs: np.ndarray  # (R,)
    ranks: np.ndarray  # (R,) of X

    @staticmethod
    def of(
        layout: Layout, family: Family, estimates: Estimates, placement: Placement
    ) -> "Predictors":
        columns = np.arange(len(estimates.sigma))
        posterior = estimates.posterior(layout, placement.quiet)
        every = Predictors(
            posterior,
            family,
            columns,
            estimates.sigma,
            estimates.log_parameter(family),
            estimates.n_obs,
            estimates.ranks,
        )
        return every.take(columns[estimates.sigma > 0])

    def take(self, chosen: np.ndarray | slice) -> "Predictors":
        return replace(
            self,
            posterior=self.posterior.take(chosen),
            columns=self.columns[chosen],
            sigma=self.sigma[chosen],
            log_parameter=self.log_parameter[chosen],
            n_obs=self.n_obs[chosen],
            ranks=self.ranks[chosen],
        )

    def chunks(self, values_each: int) -> Iterator["Predictors"]:
        """Of as many responses as may each hold that many values."""
        size = max(BLOCK_VALUES // max(values_each, 1), 1)
        return (self.take(slice(at, at + size)) for at in range(0, len(self.columns), size))

    def residuals(self, rows: Rows) -> Residuals:
        y, eta = on_host(rows.y[:, self.columns]), self.posterior.mean(rows)
        used = rows.keep[:, None] & ~np.isnan(y)
        observed = Observed(np.where(used, y, 0), used * rows.kept_weights[:, None])
        scores, weights, _ = self.family.working(
            np.where(used, eta, 0), observed, self.log_parameter
        )
        return Residuals(y, eta, scores / self.sigma, weights)

    def left_out(self, rows: Rows) -> np.ndarray:
        """(n, R) y less its prediction from the other rows: one step of Newton's from the fit."""
        found, variances = self.residuals(rows), self.posterior.variance(rows)
        left = 1 - found.weights * variances
        step = self.sigma * found.scores * variances / np.where(left > NO_RESIDUAL, left, np.nan)
        with np.errstate(over="ignore"):
            return np.asarray(found.y - self.family.mean(found.eta - step))
