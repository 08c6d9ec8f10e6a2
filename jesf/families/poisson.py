"""Counts, with the log link."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jesf.core.working import Observed, Values
from jesf.families.base import Family


class Poisson(Family):
    bounds = (0, np.inf)
    holds = "counts"

    def mean(self, eta: Values) -> Values:
        mean: Values = eta.__array_namespace__().exp(eta)
        return mean

    def slope(self, eta: Values) -> Values:
        return self.mean(eta)

    def skew(self, eta: Values) -> Values:
        ones: Values = eta.__array_namespace__().ones_like(eta)
        return ones

    def loglik(self, eta: Array, rows: Observed[Array], log_parameter: Array) -> Array:
        return rows.weights * (rows.y * eta - jnp.exp(eta))

    def constant(self, rows: Observed[Array]) -> Array:
        return -rows.weights * gammaln(rows.y + 1)

    def start(self, rows: Observed[Array]) -> Array:
        return jnp.log(rows.y + 0.1 / jnp.maximum(rows.weights, 1))
