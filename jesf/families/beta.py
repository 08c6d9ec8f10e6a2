"""Cover and shares, with the variance μ (1 - μ) / (1 + precision), and the logit link."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jesf.families.base import Distribution, Family, Observed, Parameter, Support, Working
from jesf.families.binomial import share_deviance
from jesf.families.links import LOGIT, Values
from jesf.families.special import log_gamma, scaled_polygammas

PRECISION = Parameter(
    "precision",
    "For the beta family: the variance is μ (1 - μ) / (1 + precision).",
    bounds=(1e-2, 1e8),
    start=3,
)


class Beta(Family):
    link = LOGIT
    support = Support("shares strictly between 0 and 1", low=0, high=1, is_open=True)
    parameters = (PRECISION,)
    weights_repeat_rows = True
    is_concave = False

    def variance(self, eta: Values, parameters: Values) -> Values:
        variance: Values = self.link.slope(eta) / (1 + parameters[0])
        return variance

    def loglik(self, eta: Array, rows: Observed, parameters: Array) -> Array:
        first, second = (parameters[0] * self.link.mean(side) for side in (eta, -eta))
        kernel = first * jnp.log(rows.y) + second * jnp.log1p(-rows.y)
        return rows.weights * (kernel - log_gamma(first) - log_gamma(second))

    def normaliser(self, rows: Observed, parameters: Array) -> Array:
        return rows.weights * log_gamma(parameters[0])

    def constant(self, rows: Observed) -> Array:
        return -rows.weights * jnp.log(rows.y * (1 - rows.y))

    def working(self, eta: Array, rows: Observed, parameters: Array) -> Working:
        """The derivatives in η. The observed information is negative at a row far from its mean."""
        mean, rest = self.link.mean(eta), self.link.mean(-eta)
        of_mean, of_rest = (scaled_polygammas(parameters[0] * side) for side in (mean, rest))
        slope = parameters[0] * mean * rest
        skew = rest - mean
        scores = slope * self.link.predictor(rows.y) - rest * of_mean[0] + mean * of_rest[0]
        expected = rest**2 * of_mean[1] + mean**2 * of_rest[1]
        bend = rest**3 * of_mean[2] - mean**3 * of_rest[2]
        weight_slopes = bend + 3 * skew * expected - (1 - 6 * mean * rest) * scores
        derivatives = scores, expected - skew * scores, weight_slopes
        return Working._make(rows.weights * values for values in derivatives)

    def information(self, eta: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The expected information, from the observed one in `weights`."""
        return np.asarray(weights - np.tanh(eta / 2) * scores)

    def deviance(self, y: np.ndarray, mean: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """The binomial deviance, since both families have the same variance function."""
        return share_deviance(y, mean)

    def distribution(
        self, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, parameters: np.ndarray
    ) -> Distribution:
        from scipy import stats

        precision = np.maximum(mean * (1 - mean) / variance - 1, PRECISION.bounds[0])
        distribution: Distribution = stats.beta(precision * mean, precision * (1 - mean))
        return distribution
