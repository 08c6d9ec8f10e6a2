"""What a family declares: a link, a support, any parameters, a variance and a log-likelihood."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jesf.families.links import Link, Values

ANY_SUPPORT = 0.5  # stands in for y where a row is not used


class Observed(NamedTuple):
    """Some rows. Every y is in the support, and every weight is positive."""

    y: Array
    weights: Array  # the prior ones


class Working(NamedTuple):
    """The first three derivatives of each row's log-likelihood in η, the last two negated."""

    scores: Array
    weights: Array
    weight_slopes: Array


class Distribution(Protocol):
    """Of some rows, on the host, in the manner of SciPy's."""

    def cdf(self, y: np.ndarray) -> np.ndarray: ...

    def ppf(self, share: float) -> np.ndarray: ...

    def rvs(self, *, random_state: np.random.Generator) -> np.ndarray: ...


class Support(NamedTuple):
    """The values that y may take."""

    description: str  # completes "y must hold ..."
    low: float = -np.inf
    high: float = np.inf
    is_open: bool = False  # so that y may not be on a bound

    @property
    def attainable(self) -> np.ndarray:
        """The least and the greatest floating-point number in it."""
        ends = np.array([self.low, self.high], float)
        return np.nextafter(ends, ANY_SUPPORT) if self.is_open else ends

    @property
    def may_round(self) -> bool:
        """Whether float32 keeps y inside. It would put a share near one on that bound."""
        return not (self.is_open and np.isfinite(self.high))

    def excludes(self, y: np.ndarray) -> np.ndarray:
        if self.is_open:
            return (y <= self.low) | (y >= self.high)
        return (y < self.low) | (y > self.high)


@dataclass(frozen=True)
class Parameter:
    """A positive number that is estimated for each response, together with the variances."""

    name: str  # of its column in `glance`, and of its attribute of a fit
    meaning: str  # that attribute's docstring
    bounds: tuple[float, float]
    start: float
    plain: float | None = None  # any value at which the family has no overdispersion

    def to_working(self, value: Array, mean: Array) -> Array:
        """A scale on which the log-likelihood is near a parabola, for a y with that mean."""
        return jnp.log(value)

    def from_working(self, working: Array, mean: Array) -> Array:
        return jnp.exp(working)


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of y given its linear predictor η.

    The argument `parameters` has a value for each declared one along its first axis.
    """

    name: str
    has_dispersion: bool = False  # a factor of the variance; otherwise it is one
    for_excess: str = ""  # the advice where y varies more than it allows

    link: ClassVar[Link]
    support: ClassVar[Support]
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    is_discrete: ClassVar[bool] = False  # y counts events, in any trials
    weights_are_trials: ClassVar[bool] = False
    weights_repeat_rows: ClassVar[bool] = False  # and so leave the distribution of each as it is
    is_concave: ClassVar[bool] = True  # in η, so that no working weight is negative
    is_linear: ClassVar[bool] = False  # so that one pass over the rows is enough

    @abstractmethod
    def variance(self, eta: Values, parameters: Values) -> Values:
        """Of y, at unit weight and dispersion. It takes NumPy's arrays or JAX's."""

    @abstractmethod
    def loglik(self, eta: Array, rows: Observed, parameters: Array) -> Array:
        """Of each row at unit dispersion, less the two parts below."""

    @abstractmethod
    def deviance(self, y: np.ndarray, mean: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Of each value, at unit weight, and without any factor that all share."""

    @abstractmethod
    def distribution(
        self, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, parameters: np.ndarray
    ) -> Distribution:
        """That of its kind which has these moments. If it is discrete, of weights times y."""

    def in_units_of_y(self, parameters: Array, mean: Array) -> Array:
        """From the parameters of y over its mean, to which their bounds and starts apply."""
        return parameters

    def normaliser(self, rows: Observed, parameters: Array) -> Array:
        """Any part that holds the parameters and not η, so that a line search can skip it."""
        return jnp.zeros_like(rows.y)

    def constant(self, rows: Observed) -> Array:
        """Any part that depends on y alone. It is computed once."""
        return jnp.zeros_like(rows.y)

    def working(self, eta: Array, rows: Observed, parameters: Array) -> Working:
        """By autodiff. A closed form may be quicker, or more exact in the tails."""
        ones = (jnp.ones_like(eta),)

        def scores(at: Array) -> Array:
            return jax.grad(lambda point: self.loglik(point, rows, parameters).sum())(at)  # type: ignore[no-any-return]

        def first_two(at: Array) -> tuple[Array, Array]:
            return jax.jvp(scores, (at,), ones)

        (first, second), (_, third) = jax.jvp(first_two, (eta,), ones)
        return Working(first, -second, -third)

    def information(self, eta: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """What stands for the variance of the working scores. It must not be negative."""
        return weights

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def has_likelihood(self) -> bool:
        """A quasi family has only a mean and a variance."""
        return self.is_linear or not self.has_dispersion

    @property
    def holds_counts(self) -> bool:
        return self.is_discrete and not self.weights_are_trials

    def can_show_excess(self, has_weights: bool) -> bool:
        """Whether single rows can vary more than it allows. Zeros and ones cannot."""
        is_bounded = self.weights_are_trials and not has_weights
        return self.is_discrete and not self.has_dispersion and not is_bounded
