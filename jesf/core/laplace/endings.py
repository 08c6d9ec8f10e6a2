"""When a response has ended, and when it needs more accurate products."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jesf.core.algebra import tree_where
from jesf.core.laplace.records import (
    Accuracy,
    Ending,
    Iterate,
    Response,
    RoundEstimates,
    Shared,
    Tolerances,
)

MAX_ROUNDS = 200
MAX_COARSE_ROUNDS = 24
MAX_STRICT_ROUNDS = 40  # after which rounding is taken to be what keeps a small fit from ending
# `Tolerances` for a small fit, for any other, and for a trial fit that is only compared.
STRICT = (1e-10, 1e-10, 1e-4)
USUAL = (0.25, 0.005, 0.025)
FOR_TRIALS = (10.0, 0.2, 0.1)
FEW_EFFECTS = 15.0  # beyond this edf the tolerances grow with it
MAX_SLACK = 6.0
DISPERSION_LAG = 0.2  # of the weights' tolerance: it follows the effects a round behind
NEARLY = 64  # within this multiple of the tolerances, one more round mostly reaches them
COARSE_EDF = 12.0  # the largest edf at which the cells alone give the estimates
COARSE_LEVERAGES = 8.0  # the largest `nonlinearity` at which the cells' leverages suffice
ROUNDING = 0.05  # the most log-likelihood that float32 may cost
FLOAT32_EPS = float(np.finfo(np.float32).eps)
LARGE_ETA = 10.0  # its rounding error, times each row's score, is that of the log-likelihood
VANISHED = 1e-9  # a fit diverges if a step's squared length in standard errors is below this
STILL_MOVING = 0.3  # while it still changes the weights by more than this
EVIDENCE = 1.645  # the z at which a rare response is overdispersed
NO_DISPERSION = 1e-14


class StepSizes(NamedTuple):
    """Measures of the step that a round proposes. The first three are as in `Tolerances`."""

    length: Array
    gain: Array
    weight_change: Array
    dispersion_change: Array  # the last change: Pearson's estimate has no slope to predict one
    newton_change: Array  # of the weights, had the hyperparameters stayed
    inflation: Array  # the sum of the coefficients' variance inflation factors
    edf: Array  # of the random coefficients
    leverage: Array  # the typical variance of η, at rows that have weight
    nonlinearity: Array  # Σ w h², for leverages h: the size of the weights' slope in θ

    def is_within(self, tolerances: Tolerances) -> Array:
        is_short = self.length < tolerances.length
        # Many effects pin θ down, and average out what a step does to single weights.
        slack = jnp.clip(self.edf / FEW_EFFECTS, 1, MAX_SLACK)
        is_level = self.gain < slack * tolerances.gain
        # The less the rows say of η, the more the estimates move with what is left of θ.
        change = self.weight_change * jnp.sqrt(jnp.maximum(self.leverage, 1))
        is_steady = self.dispersion_change < DISPERSION_LAG * tolerances.weight_change
        return is_short & is_level & is_steady & (change < slack * tolerances.weight_change)


def _needed_accuracy(
    shared: Shared, at: Iterate, estimates: RoundEstimates, progress: StepSizes
) -> Array:
    """The accuracy for the next round. The cells serve until a response has nearly converged."""
    is_nearly = progress.gain < NEARLY * shared.tolerances.gain
    is_nearly &= progress.length < NEARLY * shared.tolerances.length
    is_nearly &= progress.newton_change < STILL_MOVING
    of_loglik = LARGE_ETA * jnp.sqrt(estimates.totals.squared_score) / estimates.dispersion
    is_slow = at.n_rounds >= MAX_COARSE_ROUNDS
    rounding = FLOAT32_EPS * (progress.inflation + jnp.where(is_nearly | is_slow, of_loglik, 0))
    needs = {
        Accuracy.FLOAT64: rounding > ROUNDING,
        Accuracy.EXACT: is_slow | (is_nearly & (progress.nonlinearity > COARSE_LEVERAGES)),
        Accuracy.EXACT_GRAM: is_nearly & (progress.edf > COARSE_EDF),
    }
    return jnp.maximum(_first(needs), at.accuracy)


def _first(conditions: Mapping[Accuracy, Array] | Mapping[Ending, Array]) -> Array:
    """The enum value of the first condition that holds, or zero."""
    return jnp.select(list(conditions.values()), [kind.value for kind in conditions]).astype(int)


def judge(
    shared: Shared, response: Response, at: Iterate, estimates: RoundEstimates, progress: StepSizes
) -> Iterate:
    """Set the iterate's accuracy and ending. If the round failed, keep the previous iterate."""
    is_finite = jnp.isfinite(at.step.sum() + estimates.penalised + estimates.volume)
    needed = _needed_accuracy(shared, at, estimates, progress)
    accuracy = jnp.where(is_finite, needed, Accuracy.FLOAT64.value)
    is_usual = progress.is_within(Tolerances._make(map(jnp.asarray, USUAL)))
    has_settled = progress.is_within(shared.tolerances)
    has_settled |= is_usual & (at.n_rounds >= MAX_STRICT_ROUNDS)
    has_evidence = (response.survey.multiples > 0) & (estimates.totals.excess_z > EVIDENCE)
    is_freed = has_settled & at.is_plain & has_evidence
    is_changed = is_freed | (accuracy > at.accuracy)
    endings = {
        Ending.GOES_ON: is_changed,
        Ending.NO_RESIDUAL: estimates.dispersion <= NO_DISPERSION,
        Ending.FAILED: ~is_finite,
        Ending.RUNS_OFF: (progress.length < VANISHED) & (progress.newton_change > STILL_MOVING),
        Ending.CONVERGED: has_settled,
        Ending.OUT_OF_ROUNDS: at.n_rounds >= response.given.most_rounds,
    }
    before = response.at
    still = before._replace(step=0 * before.effects, weight_change=0 * before.weight_change)
    at = tree_where(is_finite, at, still)
    return at._replace(
        trust=at.trust.forgetting(is_changed),  # the last gradient was of another surface
        is_plain=at.is_plain & ~is_freed,
        accuracy=accuracy,
        ending=_first(endings),
    )
