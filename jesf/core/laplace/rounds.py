"""One round: a line search, the moments, the weights' slopes, and a step in all unknowns."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import jax.numpy as jnp
from jax import Array

from jesf.core.laplace.linear import Variances, linearise
from jesf.core.laplace.proposal import propose
from jesf.core.laplace.records import FixedInputs, LaplaceOptions, Reached, Response, Shared
from jesf.core.laplace.starting import start
from jesf.core.laplace.sums import RowSums, trial_shares

SURELY_UPHILL = 0.1  # the relative change in the weights below which a step needs no line search
ROUNDING = 1e-6  # the relative error of the log-likelihoods along a step, in float32
Result = TypeVar("Result")


class Supplier(Protocol):
    """Runs the parts of a round for a batch. Arguments and results have an axis of responses."""

    def total(self, add_up: Callable[..., Result], is_active: Array, *batch: object) -> Result:
        """Add up a method of `RowSums` over all rows."""

    def each(self, step: Callable[..., Result], is_active: Array, *batch: object) -> Result:
        """Call `step(model, shared, ...)` for each response."""


def _advance(model: LaplaceOptions, shared: Shared, response: Response, logliks: Array) -> Response:
    """Move the effects to the best point of the line search along the step."""
    at = response.at
    shares = trial_shares(response.at.weight_change)
    variances = Variances.of(model, shared, response)
    heights = logliks - variances.penalty(at.effects + shares[:, None] * at.step)
    # The whole step stands unless another is better by more than float32's rounding.
    heights += jnp.where(shares == 1, ROUNDING * jnp.abs(logliks[0]), 0)
    best = shares[jnp.nan_to_num(heights, nan=-jnp.inf).argmax()]
    share = jnp.where(at.weight_change > SURELY_UPHILL, best, 1)
    effects = jnp.where(variances.is_on, at.effects + share * at.step, 0)
    return response._replace(at=at._replace(effects=effects))


def begin(supplier: Supplier, given: FixedInputs, is_active: Array) -> Response:
    return supplier.each(start, is_active, given, supplier.total(RowSums.survey, is_active))


def one_round(supplier: Supplier, responses: Response, is_active: Array) -> Reached:
    """Take one round for a batch. The results of a response that is not active mean nothing."""
    searches = is_active & (responses.at.weight_change > SURELY_UPHILL)
    logliks = supplier.total(RowSums.along_steps, searches, responses)
    responses = supplier.each(_advance, is_active, responses, logliks)

    moments = supplier.total(RowSums.moments, is_active, responses)
    linear, roots = supplier.each(linearise, is_active, responses, moments)
    slopes = supplier.total(RowSums.weight_slopes, is_active, responses, roots, linear.step)
    at, estimates = supplier.each(propose, is_active, responses, moments, linear, slopes)
    return Reached(at, estimates, moments.gram)
