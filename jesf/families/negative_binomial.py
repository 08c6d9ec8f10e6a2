"""Counts with the variance μ + μ² / size, and the log link, which is not their canonical one."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jesf.core.working import Observed, Values, Working
from jesf.families.binomial import logistic
from jesf.families.poisson import Poisson


class NegativeBinomial(Poisson):
    parameter_name = "size"

    def variance(self, eta: Values, log_parameter: Values) -> Values:
        variance: Values = self.mean(eta) + self.mean(2 * eta - log_parameter)
        return variance

    def working(
        self, eta: Values, rows: Observed[Values], log_parameter: Values
    ) -> Working[Values]:
        """With the observed information as the weight, as the Laplace approximation needs."""
        size = log_parameter.__array_namespace__().exp(log_parameter)
        share, rest = logistic(eta - log_parameter), logistic(log_parameter - eta)
        weights = rows.weights * (size + rows.y) * share * rest
        scores = rows.weights * (rows.y * rest - size * share)
        return Working(scores, weights, weights * (rest - share))

    def loglik(self, eta: Array, rows: Observed[Array], log_parameter: Array) -> Array:
        y, size, log_odds = rows.y, jnp.exp(log_parameter), eta - log_parameter
        orderings = gammaln(y + size) - gammaln(size)
        return rows.weights * (orderings + y * log_odds - (y + size) * jax.nn.softplus(log_odds))
