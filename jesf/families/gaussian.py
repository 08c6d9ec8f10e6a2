"""Measurements."""

import jax.numpy as jnp
from jax import Array

from jesf.core.working import Observed, Values
from jesf.families.base import Family


class Gaussian(Family):
    is_linear = True

    def mean(self, eta: Values) -> Values:
        return eta

    def slope(self, eta: Values) -> Values:
        ones: Values = eta.__array_namespace__().ones_like(eta)
        return ones

    def skew(self, eta: Values) -> Values:
        zeros: Values = eta.__array_namespace__().zeros_like(eta)
        return zeros

    def loglik(self, eta: Array, rows: Observed[Array], log_parameter: Array) -> Array:
        return -rows.weights * (rows.y - eta) ** 2 / 2

    def constant(self, rows: Observed[Array]) -> Array:
        return jnp.log(rows.weights / (2 * jnp.pi)) / 2

    def start(self, rows: Observed[Array]) -> Array:
        return rows.y
