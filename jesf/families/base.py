"""What a family must say. What is written here holds for a canonical link."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jesf.core.working import Observed, Values, Working


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of y given its linear predictor η.

    It may have one positive parameter of its own for each response, which is estimated with θ.
    The functions of `Values` take NumPy's arrays or JAX's.
    """

    name: str
    has_dispersion: bool = False  # otherwise it is one
    for_excess: str = ""  # the advice where y varies more than it allows

    is_linear: ClassVar[bool] = False  # so that one pass over the rows is enough
    bounds: ClassVar[tuple[float, float]] = (-np.inf, np.inf)  # of y
    holds: ClassVar[str] = "numbers"  # what y must be, for messages
    weights_are_trials: ClassVar[bool] = False
    parameter_name: ClassVar[str | None] = None  # its column of `glance`

    @property
    def has_likelihood(self) -> bool:
        """A quasi family has only a mean and a variance."""
        return self.is_linear or not self.has_dispersion

    def can_show_excess(self, has_weights: bool) -> bool:
        """Whether single rows can vary more than it allows. Zeros and ones cannot."""
        return not self.has_dispersion and (has_weights or not self.weights_are_trials)

    @abstractmethod
    def mean(self, eta: Values) -> Values: ...

    @abstractmethod
    def slope(self, eta: Values) -> Values:
        """Of the mean."""

    def variance(self, eta: Values, log_parameter: Values) -> Values:
        """At unit weight and dispersion."""
        return self.slope(eta)

    @abstractmethod
    def skew(self, eta: Values) -> Values:
        """The slope of the log of `slope`."""

    def working(
        self, eta: Values, rows: Observed[Values], log_parameter: Values
    ) -> Working[Values]:
        weights = rows.weights * self.slope(eta)
        return Working(rows.weights * (rows.y - self.mean(eta)), weights, weights * self.skew(eta))

    @abstractmethod
    def loglik(self, eta: Array, rows: Observed[Array], log_parameter: Array) -> Array:
        """Of each row, at unit dispersion, less `constant`."""

    def constant(self, rows: Observed[Array]) -> Array:
        """The part of each row's log-likelihood that no parameter moves."""
        return jnp.zeros_like(rows.y)

    @abstractmethod
    def start(self, rows: Observed[Array]) -> Array:
        """A finite η near y, and the nearer the larger its weight."""
