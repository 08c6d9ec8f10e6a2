"""Presences and shares, with the logit link. The weights are the trials."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jesf.families.base import Distribution, Family, Observed, Support, Working
from jesf.families.links import LOGIT, Values
from jesf.families.special import log_gamma

LEAST_SHARE = 1e-15
LEAST_CORRELATION = 1e-6  # between the trials of a row


def share_deviance(y: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The binomial unit deviance. A mean that has rounded to zero or one is clipped inside."""
    mean = mean.clip(LEAST_SHARE, 1 - LEAST_SHARE)
    return np.asarray(2 * (special.rel_entr(y, mean) + special.rel_entr(1 - y, 1 - mean)))


class Binomial(Family):
    link = LOGIT
    support = Support("0 or 1, or shares with the trials as weights=", low=0, high=1)
    is_discrete = True
    weights_are_trials = True

    def variance(self, eta: Values, parameters: Values) -> Values:
        return self.link.slope(eta)

    def loglik(self, eta: Array, rows: Observed, parameters: Array) -> Array:
        against = jnp.where(eta < 0, -rows.y * eta, (1 - rows.y) * eta)
        return -rows.weights * (against + jnp.log1p(jnp.exp(-jnp.abs(eta))))

    def constant(self, rows: Observed) -> Array:
        y, trials = rows
        return log_gamma(trials + 1) - log_gamma(trials * y + 1) - log_gamma(trials * (1 - y) + 1)

    def working(self, eta: Array, rows: Observed, parameters: Array) -> Working:
        present, absent = self.link.mean(eta), self.link.mean(-eta)
        scores = rows.weights * (rows.y * absent - (1 - rows.y) * present)
        weights = rows.weights * present * absent
        return Working(scores, weights, weights * (absent - present))

    def deviance(self, y: np.ndarray, mean: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return share_deviance(y, mean)

    def distribution(
        self, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, parameters: np.ndarray
    ) -> Distribution:
        """The beta-binomial, where several trials vary more than the binomial allows."""
        from scipy import stats

        trials = np.maximum(np.rint(weights), 1).astype(int)
        excess = weights * variance / (mean * (1 - mean)) - 1
        correlation = np.where(trials > 1, excess / np.maximum(trials - 1, 1), 0)
        distribution: Distribution = stats.binom(trials, mean)
        if (correlation > LEAST_CORRELATION).any():
            precision = 1 / correlation.clip(LEAST_CORRELATION, 1 - LEAST_CORRELATION) - 1
            distribution = stats.betabinom(trials, precision * mean, precision * (1 - mean))
        return distribution
