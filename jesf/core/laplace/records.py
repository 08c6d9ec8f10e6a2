"""The records that the rounds pass on. Shapes are for one response; a batch adds a leading axis."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from jax import Array

from jesf.core.posterior import Gram
from jesf.core.priors import Prior, Structure, Theta
from jesf.families import Family

NEAR_MODE = 0.3  # a step that changes the weights by less than this share is near the mode


class Accuracy(IntEnum):
    """How exactly the products that cost n P² are computed.

    Scores and likelihoods are always summed over the rows.
    """

    COARSE = 0  # the Gram matrix and the leverages come from cells of neighbouring rows
    EXACT_GRAM = 1
    EXACT = 2
    FLOAT64 = 3  # the others multiply in float32


class Ending(IntEnum):
    GOES_ON = 0
    CONVERGED = 1
    OUT_OF_ROUNDS = 2
    RUNS_OFF = 3  # the likelihood rises for ever in some fixed coefficients
    NO_RESIDUAL = 4
    FAILED = 5  # the numbers are not finite, even in float64


class Tolerances(NamedTuple):
    """Convergence limits on the last step. The estimates include that step; the weights do not."""

    length: Array  # squared, of the effects, in standard errors
    gain: Array  # in log-likelihood, by the variances and the family's parameters
    weight_change: Array  # relative


@dataclass(frozen=True)
class LaplaceOptions:
    """The static options, on which the compiled program depends."""

    family: Family
    priors: tuple[Prior, ...]
    reml: bool


class Shared(NamedTuple):
    """What all responses of a launch have in common, beside the rows."""

    structure: Structure
    ones: Array  # (K,) the coefficients that give a column of ones, if any do
    has_dispersion: Array  # so that a quasi family shares the programs of its plain one
    tolerances: Tolerances
    accuracy: Array
    n_rounds: Array  # the most rounds in a launch


class FixedInputs(NamedTuple):
    """What the rounds hold fixed for a response."""

    n_rows: Array
    centring: Array  # (K + 1, N) multiples of [X, 1] that centre the vectors on its own rows
    pins: Array  # (K, K) added to X'WX, where the rows say nothing of a direction
    selected: Array  # (N,) ESF's vectors
    is_barred: Array  # (B,) terms that get no variance
    most_rounds: Array
    prior_mean: Array  # (P + Q,) from which the effects are measured


class Survey(NamedTuple):
    """Sums over rows that do not depend on any estimate."""

    weight: Array
    y: Array
    exposure: Array  # the mean that the offset alone would give
    constant: Array  # of the log-likelihood
    off_bounds: Array  # (2,) rows above the least of the support, and below the most
    multiples: Array  # rows with more than one event
    fractions: Array  # rows that are no whole number of events

    @property
    def mean(self) -> Array:
        return self.y / self.weight


class Point(NamedTuple):
    """The D hyperparameters."""

    theta: Theta
    working: Array  # (k,) the family's parameters, on their working scales


class Trust(NamedTuple):
    """The trust region and secant correction of the surrogate, which holds the weights fixed."""

    origin: Point  # of the last move
    target: Point  # the surrogate's maximum from there
    is_comparable: Array  # whether that surrogate and the next may be compared
    stiffness: Array  # (D, D) the true curvature over the surrogate's
    radius: Array
    gain: Array  # that the surrogate predicted

    def forgetting(self, condition: Array) -> "Trust":
        return self._replace(is_comparable=self.is_comparable & ~condition)


class Iterate(NamedTuple):
    """A response's state between rounds. Its best estimate of the effects is `effects + step`."""

    effects: Array  # (P + Q,)
    step: Array  # (P + Q,)
    weight_change: Array  # the relative change in the weights that the step would bring
    point: Point
    lengths: Array  # (N + Q,) of the columns at the first weights, which are the unit of θ
    ceiling: Array  # (B,) of each term's strength
    trust: Trust
    dispersion: Array  # of the last round
    is_plain: Array  # the response has few events, and has shown no overdispersion
    n_revivals: Array  # how often terms without variance were switched on
    n_rounds: Array
    accuracy: Array
    ending: Array

    @property
    def is_near_mode(self) -> Array:
        return (self.n_rounds > 0) & (self.weight_change < NEAR_MODE)


class Response(NamedTuple):
    given: FixedInputs
    survey: Survey
    at: Iterate


class RowTotals(NamedTuple):
    loglik: Array
    pearson: Array  # the sum of squared Pearson residuals
    n_certain: Array  # rows whose outcome the fit predicts with certainty
    weight: Array  # the sum of the working weights
    squared_weight: Array
    squared_score: Array
    # In the family's parameters:
    gradient: Array  # (k,) of the log-likelihood
    hessian: Array  # (k, k)
    weight_gradient: Array  # (k,) of `weight`

    def dispersion(self, n_rows: Array, edf: Array) -> Array:
        """Pearson's estimate of the dispersion. Rows whose outcome is certain do not count."""
        spare = n_rows - self.n_certain - edf
        return self.pearson / spare.clip(min=1)

    @property
    def excess_z(self) -> Array:
        """A z statistic of overdispersion, from the squared scores.

        In Pearson's squares one count at a tiny mean would decide the test.
        """
        variance = self.weight + 2 * self.squared_weight  # Poisson's; the binomial's is less
        spread = variance / (9 * self.weight**2)
        # Wilson and Hilferty's normal approximation to a χ² variable.
        z: Array = ((self.squared_score / self.weight) ** (1 / 3) - 1 + spread) / spread**0.5
        return z


class RoundEstimates(NamedTuple):
    """What a round has estimated, beside the `Iterate`."""

    variances: Array  # (N + Q,) relative to the dispersion
    parameters: Array  # (k,)
    covariance: Array  # (K, K) relative to the dispersion
    dispersion: Array
    penalised: Array  # the part of the Laplace approximation that the dispersion divides
    volume: Array  # the rest of it, chiefly -½ log|A|, without constants
    edf: Array
    term_edf: Array  # (B,)
    totals: RowTotals
    score: Array  # (P + Q,) at `effects`
    skew: Array  # (P + Q,) the posterior mean of the effects less their mode, to first order
    rival: Theta  # for each term, another local maximum that may be higher
    has_rival: Array  # (B,)
    is_capped: Array  # some term is above the ceiling


class Reached(NamedTuple):
    """The result of a round."""

    at: Iterate
    found: RoundEstimates
    gram: Gram  # without the pins
