"""Positive amounts with the variance μ² / shape, and the log link. Weights multiply the shape."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jesf.families.base import Distribution, Family, Observed, Parameter, Support
from jesf.families.links import LOG, Values
from jesf.families.special import log_gamma


class Gamma(Family):
    link = LOG
    support = Support("positive numbers", low=0, is_open=True)
    parameters = (
        Parameter(
            "shape",
            "For the gamma family: the variance is μ² / shape.",
            bounds=(1e-3, 1e8),
            start=2,
        ),
    )

    def variance(self, eta: Values, parameters: Values) -> Values:
        variance: Values = self.link.mean(eta) ** 2 / parameters[0]
        return variance

    def loglik(self, eta: Array, rows: Observed, parameters: Array) -> Array:
        log_ratio = jnp.log(rows.y) - eta
        return parameters[0] * rows.weights * (1 + log_ratio - jnp.exp(log_ratio))

    def normaliser(self, rows: Observed, parameters: Array) -> Array:
        shape = parameters[0] * rows.weights
        return shape * (jnp.log(shape) - 1) - log_gamma(shape)

    def constant(self, rows: Observed) -> Array:
        return -jnp.log(rows.y)

    def deviance(self, y: np.ndarray, mean: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return np.asarray(2 * (y / mean - 1 - np.log(y / mean)))

    def distribution(
        self, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, parameters: np.ndarray
    ) -> Distribution:
        from scipy import stats

        distribution: Distribution = stats.gamma(mean**2 / variance, scale=variance / mean)
        return distribution
