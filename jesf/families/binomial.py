"""Presences and shares, with the logit link. The weights are the trials."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from scipy import special

from jesf.core.working import Observed, Values
from jesf.families.base import Family


def logistic(eta: Values) -> Values:
    if isinstance(eta, np.ndarray):
        return np.asarray(special.expit(eta))
    return jax.nn.sigmoid(eta)


class Binomial(Family):
    bounds = (0, 1)
    holds = "0 or 1, or shares with the trials as weights="
    weights_are_trials = True

    def mean(self, eta: Values) -> Values:
        return logistic(eta)

    def slope(self, eta: Values) -> Values:
        xp = eta.__array_namespace__()
        odds = xp.exp(-xp.abs(eta))
        slope: Values = odds / (1 + odds) ** 2
        return slope

    def skew(self, eta: Values) -> Values:
        skew: Values = 1 - 2 * self.mean(eta)
        return skew

    def loglik(self, eta: Array, rows: Observed[Array], log_parameter: Array) -> Array:
        against = jnp.where(eta < 0, -rows.y * eta, (1 - rows.y) * eta)
        return -rows.weights * (against + jnp.log1p(jnp.exp(-jnp.abs(eta))))

    def constant(self, rows: Observed[Array]) -> Array:
        y, trials = rows
        return gammaln(trials + 1) - gammaln(trials * y + 1) - gammaln(trials * (1 - y) + 1)

    def start(self, rows: Observed[Array]) -> Array:
        y, trials = rows
        return jnp.log((trials * y + 0.5) / (trials * (1 - y) + 0.5))
