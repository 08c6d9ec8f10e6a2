"""Counts and proportions, with their canonical links. Arrays may be NumPy's or JAX's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln


class Family(NamedTuple):
    """Functions of the linear predictor η, y and the prior weights."""

    mean: Callable[[Any], Any]
    variance: Callable[[Any], Any]  # which is also the slope of the mean
    skew: Callable[[Array], Array]  # the slope of the log variance
    loglik: Callable[[Array, Array, Array], Array]
    start: Callable[[Array, Array], Array]  # an η near y


def _exp(eta: Any) -> Any:
    return eta.__array_namespace__().exp(eta)


def _logistic(eta: Any) -> Any:
    return _exp(-eta.__array_namespace__().logaddexp(0, -eta))


def _binomial_loglik(eta: Array, y: Array, trials: Array) -> Array:
    choices = gammaln(trials + 1) - gammaln(trials * y + 1) - gammaln(trials * (1 - y) + 1)
    return choices - trials * (y * jnp.logaddexp(0, -eta) + (1 - y) * jnp.logaddexp(0, eta))


POISSON = Family(
    mean=_exp,
    variance=_exp,
    skew=jnp.ones_like,
    loglik=lambda eta, y, weights: weights * (y * eta - jnp.exp(eta) - gammaln(y + 1)),
    start=lambda y, weights: jnp.log(y + 0.1),
)
BINOMIAL = Family(
    mean=_logistic,
    variance=lambda eta: _logistic(eta) * _logistic(-eta),
    skew=lambda eta: -jnp.tanh(eta / 2),
    loglik=_binomial_loglik,
    start=lambda y, trials: jnp.log((trials * y + 0.5) / (trials * (1 - y) + 0.5)),
)
FAMILIES = {"poisson": POISSON, "quasipoisson": POISSON, "binomial": BINOMIAL}
