"""Counts, with the log link."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jesf.families.base import Distribution, Family, Observed, Support
from jesf.families.links import LOG, Values
from jesf.families.special import log_gamma

LEAST_EXCESS = 1e-8  # the least by which the ratio of variance to mean exceeds one


class Poisson(Family):
    link = LOG
    support = Support("counts", low=0)
    is_discrete = True

    def variance(self, eta: Values, parameters: Values) -> Values:
        return self.link.mean(eta)

    def loglik(self, eta: Array, rows: Observed, parameters: Array) -> Array:
        return rows.weights * (rows.y * eta - jnp.exp(eta))

    def constant(self, rows: Observed) -> Array:
        return -rows.weights * log_gamma(rows.y + 1)

    def deviance(self, y: np.ndarray, mean: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return np.asarray(2 * special.kl_div(y, mean))

    def distribution(
        self, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, parameters: np.ndarray
    ) -> Distribution:
        """The negative binomial with these moments, or Poisson if there is no overdispersion."""
        from scipy import stats

        ratio = np.maximum(weights * variance / mean, 1 + LEAST_EXCESS)
        distribution: Distribution = stats.nbinom(weights * mean / (ratio - 1), 1 / ratio)
        return distribution
