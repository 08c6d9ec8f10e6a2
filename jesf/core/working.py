"""What a family's rows give to the weighted linear model that stands for it."""

from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Of the log of a family's own parameter. A size of a million is Poisson's to all purposes.
PARAMETER_BOUNDS = (float(np.log(1e-4)), float(np.log(1e6)))
MAX_PARAMETER_STEP = 2.0
DIFFERENCE = 0.01
Values = TypeVar("Values", Array, np.ndarray)


class Observed(NamedTuple, Generic[Values]):
    y: Values
    weights: Values  # the prior ones


class Working(NamedTuple, Generic[Values]):
    """The first three derivatives of each row's log-likelihood in η, the last two negated."""

    scores: Values
    weights: Values
    weight_slopes: Values


class Distribution(Protocol):
    """A family, as far as the core needs it."""

    parameter_name: ClassVar[str | None]

    @property
    def has_dispersion(self) -> bool: ...

    def mean(self, eta: Array) -> Array: ...

    def variance(self, eta: Array, log_parameter: Array) -> Array: ...

    def working(
        self, eta: Array, rows: Observed[Array], log_parameter: Array
    ) -> Working[Array]: ...

    def loglik(self, eta: Array, rows: Observed[Array], log_parameter: Array) -> Array: ...

    def start(self, rows: Observed[Array]) -> Array: ...


def pearson_squares(
    family: Distribution, eta: Array, rows: Observed[Array], log_parameter: Array
) -> Array:
    variance = jnp.maximum(family.variance(eta, log_parameter), 1e-300)
    return rows.weights * (rows.y - family.mean(eta)) ** 2 / variance


class Sensitivity(NamedTuple):
    """How each row moves with the log of the family's own parameter."""

    loglik: Array
    curvature: Array  # of the log-likelihood, negated
    scores: Array
    weights: Array


def sensitivity(
    family: Distribution, eta: Array, rows: Observed[Array], log_parameter: Array
) -> Sensitivity:
    ones = (jnp.ones_like(log_parameter),)

    def slope_at(point: Array) -> Array:
        return jnp.asarray(jax.jvp(lambda at: family.loglik(eta, rows, at), (point,), ones)[1])

    _, moved = jax.jvp(lambda at: family.working(eta, rows, at), (log_parameter,), ones)
    slope = slope_at(log_parameter)
    # A difference, since the trigamma function would cost more than all the rest.
    curvature = (slope_at(log_parameter - DIFFERENCE) - slope) / DIFFERENCE
    return Sensitivity(slope, curvature, moved.scores, moved.weights)


class ParameterStep(NamedTuple, Generic[Values]):
    step: Values
    gain: Values  # twice what it promises, which is its squared length in standard errors
    allowance: Values  # how far it may lower the rows' log-likelihood


def parameter_step(
    log_parameter: Values, of_rows: Values, of_determinant: Values, curvature: Values
) -> ParameterStep[Values]:
    """Newton's, from the slopes of the rows' log-likelihood and of the log-determinant."""
    xp = log_parameter.__array_namespace__()
    slope = of_rows - of_determinant / 2
    step = slope / xp.maximum(xp.maximum(curvature, xp.abs(slope) / MAX_PARAMETER_STEP), 1e-300)
    step = xp.clip(log_parameter + step, *PARAMETER_BOUNDS) - log_parameter
    allowance = 2 * xp.maximum(step**2 * xp.abs(curvature) / 2 - step * of_rows, 0)
    return ParameterStep(step, slope * step, allowance)
