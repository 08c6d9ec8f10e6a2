"""Counts with the variance μ + μ² / size, and the log link, which is not their canonical one."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jesf.families.base import Observed, Parameter, Working
from jesf.families.links import Values
from jesf.families.poisson import Poisson
from jesf.families.special import log_rising_ratio

LARGEST_SIZE = 1e6  # which is Poisson's variance for all but huge counts


@dataclass(frozen=True)
class Size(Parameter):
    """The size, whose working scale is nearly the log of the squared coefficient of variation.

    In log size the likelihood would level off, with the Poisson limit a dozen Newton steps away.
    """

    def to_working(self, value: Array, mean: Array) -> Array:
        return jnp.log(1 / value + 1 / (1 + mean))

    def from_working(self, working: Array, mean: Array) -> Array:
        return 1 / (jnp.exp(working) - 1 / (1 + mean))


SIZE = Size(
    "size",
    "For the negative binomial: the variance is μ + μ² / size.",
    bounds=(1e-4, LARGEST_SIZE),
    start=5,
    plain=LARGEST_SIZE,
)


class NegativeBinomial(Poisson):
    parameters = (SIZE,)
    weights_repeat_rows = True

    def variance(self, eta: Values, parameters: Values) -> Values:
        mean = self.link.mean(eta)
        variance: Values = mean + mean**2 / parameters[0]
        return variance

    def loglik(self, eta: Array, rows: Observed, parameters: Array) -> Array:
        y = rows.y
        size = parameters[0]
        return rows.weights * (y * eta - (y + size) * jnp.log1p(jnp.exp(eta) / size))

    def normaliser(self, rows: Observed, parameters: Array) -> Array:
        return rows.weights * log_rising_ratio(parameters[0], rows.y)

    def working(self, eta: Array, rows: Observed, parameters: Array) -> Working:
        """The derivatives in η, with the observed information that Laplace's method needs."""
        mean = jnp.exp(eta)
        size = parameters[0]
        damping = 1 / (1 + mean / size)
        scores = rows.weights * (rows.y - mean) * damping
        weights = rows.weights * (1 + rows.y / size) * mean * damping**2
        return Working(scores, weights, weights * (2 * damping - 1))

    def deviance(self, y: np.ndarray, mean: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        size = parameters[0]
        of_excess = (y + size) * np.log1p((y - mean) / (mean + size))
        return np.asarray(2 * (special.rel_entr(y, mean) - of_excess))
