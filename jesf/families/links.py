"""Link functions between the mean and the linear predictor η, for NumPy's arrays or JAX's."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TypeVar

import numpy as np
from jax import Array

N_NODES = 32
Values = TypeVar("Values", Array, np.ndarray)


class Link(ABC):
    largest_predictor = np.inf
    largest_variance = np.inf  # of η, up to which two moments give the quantiles of y

    @abstractmethod
    def mean(self, eta: Values) -> Values: ...

    @abstractmethod
    def slope(self, eta: Values) -> Values:
        """The derivative of the mean in η."""

    @abstractmethod
    def predictor(self, mean: Values) -> Values:
        """The η that has this mean."""

    def within_range(self, eta: np.ndarray) -> np.ndarray:
        """Clip η, so that the mean does not round to an end of its range."""
        return eta.clip(-self.largest_predictor, self.largest_predictor)

    @staticmethod
    def quadrature(
        eta: np.ndarray, variance: np.ndarray, n_nodes: int = N_NODES
    ) -> Iterator[tuple[float, np.ndarray]]:
        """The Gauss-Hermite weights and nodes for a normal η."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
        spread = np.sqrt(variance)
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            yield weight, eta + node * spread

    def expected(self, eta: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The mean, averaged over a normal η."""
        terms = (weight * self.mean(node) for weight, node in self.quadrature(eta, variance))
        return np.asarray(sum(terms))


class Identity(Link):
    def mean(self, eta: Values) -> Values:
        return eta

    def slope(self, eta: Values) -> Values:
        ones: Values = eta.__array_namespace__().ones_like(eta)
        return ones

    def predictor(self, mean: Values) -> Values:
        return mean


class Log(Link):
    largest_predictor = 300.0
    largest_variance = 4.0

    def mean(self, eta: Values) -> Values:
        mean: Values = eta.__array_namespace__().exp(eta)
        return mean

    def slope(self, eta: Values) -> Values:
        return self.mean(eta)

    def predictor(self, mean: Values) -> Values:
        eta: Values = mean.__array_namespace__().log(mean)
        return eta


class Logit(Link):
    largest_predictor = 30.0

    def mean(self, eta: Values) -> Values:
        xp = eta.__array_namespace__()
        odds = xp.exp(-xp.abs(eta))  # of the rarer outcome, so that it cannot overflow
        mean: Values = xp.where(eta < 0, odds, 1) / (1 + odds)
        return mean

    def slope(self, eta: Values) -> Values:
        xp = eta.__array_namespace__()
        odds = xp.exp(-xp.abs(eta))
        slope: Values = odds / (1 + odds) ** 2
        return slope

    def predictor(self, mean: Values) -> Values:
        eta: Values = mean.__array_namespace__().log(mean / (1 - mean))
        return eta


IDENTITY, LOG, LOGIT = Identity(), Log(), Logit()
