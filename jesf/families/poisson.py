"""Counts, with the log link."""

import jax.numpy as jnp
from jax import Array

from jesf.families.base import Family, Observed, Support
from jesf.families.links import LOG, Values
from jesf.families.special import log_gamma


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
