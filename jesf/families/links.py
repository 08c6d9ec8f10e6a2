"""How the mean follows from the linear predictor η. They take NumPy's arrays or JAX's."""

from abc import ABC, abstractmethod
from typing import TypeVar

import numpy as np
from jax import Array

N_NODES = 32
Values = TypeVar("Values", Array, np.ndarray)


class Link(ABC):
    @abstractmethod
    def mean(self, eta: Values) -> Values: ...

    @abstractmethod
    def slope(self, eta: Values) -> Values:
        """The derivative of the mean in η."""

    @abstractmethod
    def predictor(self, mean: Values) -> Values:
        """The η that has this mean."""

    def expected(self, eta: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The mean, averaged over a normal η, by Gauss and Hermite's quadrature."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(N_NODES)
        spread, total = np.sqrt(variance), np.zeros_like(eta)
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            total += weight * self.mean(eta + node * spread)
        return total


class Identity(Link):
    def mean(self, eta: Values) -> Values:
        return eta

    def slope(self, eta: Values) -> Values:
        ones: Values = eta.__array_namespace__().ones_like(eta)
        return ones

    def predictor(self, mean: Values) -> Values:
        return mean


class Log(Link):
    def mean(self, eta: Values) -> Values:
        mean: Values = eta.__array_namespace__().exp(eta)
        return mean

    def slope(self, eta: Values) -> Values:
        return self.mean(eta)

    def predictor(self, mean: Values) -> Values:
        eta: Values = mean.__array_namespace__().log(mean)
        return eta


class Logit(Link):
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
