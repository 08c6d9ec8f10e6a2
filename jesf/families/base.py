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
    """The y and prior weights of some rows. Every y is in the support, every weight positive."""

    y: Array
    weights: Array


class Working(NamedTuple):
    """The first three derivatives of each row's log-likelihood in η, the last two negated."""

    scores: Array
    weights: Array
    weight_slopes: Array


class Distribution(Protocol):
    """The distribution of y at some rows, on the host, with SciPy's interface."""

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
        """The least and the greatest floating-point number in the support."""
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
        """Map to a scale on which the log-likelihood is nearly quadratic, for y with that mean."""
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
    for_excess: str = ""  # the families to advise where y is overdispersed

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
        """The variance of y at unit weight and dispersion. It takes NumPy's arrays or JAX's."""

    @abstractmethod
    def loglik(self, eta: Array, rows: Observed, parameters: Array) -> Array:
        """Each row's log-likelihood at unit dispersion, less `normaliser` and `constant`."""

    @abstractmethod
    def deviance(self, y: np.ndarray, mean: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Each value's deviance at unit weight, without any factor that all share."""

    @abstractmethod
    def distribution(
        self, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, parameters: np.ndarray
    ) -> Distribution:
        """The family's distribution with these moments. If it is discrete, of weights times y."""

    def in_units_of_y(self, parameters: Array, mean: Array) -> Array:
        """Rescale to y the parameters of y / mean, to which their bounds and starts apply."""
        return parameters

    def normaliser(self, rows: Observed, parameters: Array) -> Array:
        """The log-likelihood's part with the parameters and no η, which a line search skips."""
        return jnp.zeros_like(rows.y)

    def constant(self, rows: Observed) -> Array:
        """The log-likelihood's part with neither η nor the parameters. It is computed once."""
        return jnp.zeros_like(rows.y)

    def working(self, eta: Array, rows: Observed, parameters: Array) -> Working:
        """The first three derivatives of the log-likelihood in η, by autodiff.

        A closed form may be quicker, or more exact in the tails.
        """
        ones = (jnp.ones_like(eta),)

        def scores(at: Array) -> Array:
            return jax.grad(lambda point: self.loglik(point, rows, parameters).sum())(at)  # type: ignore[no-any-return]

        def first_two(at: Array) -> tuple[Array, Array]:
            return jax.jvp(scores, (at,), ones)

        (first, second), (_, third) = jax.jvp(first_two, (eta,), ones)
        return Working(first, -second, -third)

    def information(self, eta: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each row's information, taken as its score's variance. It must not be negative."""
        return weights

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def has_likelihood(self) -> bool:
        """False for a quasi family, which has only a mean and a variance."""
        return self.is_linear or not self.has_dispersion

    @property
    def holds_counts(self) -> bool:
        return self.is_discrete and not self.weights_are_trials

    def can_show_excess(self, has_weights: bool) -> bool:
        """Whether single rows can show overdispersion. Zeros and ones cannot."""
        is_bounded = self.weights_are_trials and not has_weights
        return self.is_discrete and not self.has_dispersion and not is_bounded
