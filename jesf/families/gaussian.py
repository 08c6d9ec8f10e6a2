"""Measurements with normal noise, and the identity link."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jesf.families.base import Distribution, Family, Observed, Support, Working
from jesf.families.links import IDENTITY, Values


class Gaussian(Family):
    link = IDENTITY
    support = Support("numbers")
    is_linear = True

    def variance(self, eta: Values, parameters: Values) -> Values:
        return self.link.slope(eta)

    def loglik(self, eta: Array, rows: Observed, parameters: Array) -> Array:
        return -rows.weights * (rows.y - eta) ** 2 / 2

    def constant(self, rows: Observed) -> Array:
        return jnp.log(rows.weights / (2 * jnp.pi)) / 2

    def working(self, eta: Array, rows: Observed, parameters: Array) -> Working:
        return Working(rows.weights * (rows.y - eta), rows.weights, 0 * rows.weights)

    def deviance(self, y: np.ndarray, mean: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return np.asarray((y - mean) ** 2)

    def distribution(
        self, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, parameters: np.ndarray
    ) -> Distribution:
        from scipy import stats

        distribution: Distribution = stats.norm(mean, np.sqrt(variance))
        return distribution
