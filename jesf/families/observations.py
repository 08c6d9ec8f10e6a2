"""The distribution of y at some rows, in its own units and on the host."""

from dataclasses import dataclass

import numpy as np

from jesf.families.base import ANY_SUPPORT, Distribution, Family

ROUNDING = 1e-16


def _of_one_row(family: Family, weights: np.ndarray) -> np.ndarray:
    return np.sign(weights) if family.weights_repeat_rows else weights


@dataclass(frozen=True)
class Observations:
    """A family's distribution with given moments. Results are NaN where they are not finite."""

    family: Family
    mean: np.ndarray
    variance: np.ndarray
    weights: np.ndarray
    parameters: np.ndarray  # (k, ...) the family's

    @staticmethod
    def given(
        family: Family,
        eta: np.ndarray,
        weights: np.ndarray,
        parameters: np.ndarray,
        dispersion: np.ndarray,
    ) -> "Observations":
        eta, weights = family.link.within_range(eta), _of_one_row(family, weights)
        with np.errstate(divide="ignore"):  # where a response's own weight is zero
            variance = dispersion * family.variance(eta, parameters) / weights
        return Observations(family, family.link.mean(eta), variance, weights, parameters)

    @staticmethod
    def around(
        family: Family,
        eta: np.ndarray,
        eta_variance: np.ndarray,
        weights: np.ndarray,
        parameters: np.ndarray,
        dispersion: np.ndarray,
    ) -> "Observations":
        """The family's distribution with the mean and variance that y has if η is normal."""
        link, weights = family.link, _of_one_row(family, weights)
        centre = link.mean(link.within_range(eta))
        excess, squares = 0 * eta, 0 * eta
        for weight, node in link.quadrature(eta, np.minimum(eta_variance, link.largest_variance)):
            at_node = Observations.given(family, node, weights, parameters, dispersion)
            excess += weight * (at_node.mean - centre)
            squares += weight * (at_node.variance + (at_node.mean - centre) ** 2)
        return Observations(family, centre + excess, squares - excess**2, weights, parameters)

    @property
    def _is_random(self) -> np.ndarray:
        return np.asarray(np.isfinite(self.mean) & np.isfinite(self.variance) & (self.variance > 0))

    @property
    def _events(self) -> np.ndarray | float:
        """The multiplier of y in its distribution: the weights if it is discrete, else one."""
        return self._known(self.weights, 1) if self.family.is_discrete else 1.0

    def _known(self, values: np.ndarray, stand_in: float) -> np.ndarray:
        return np.where(self._is_random, values, stand_in)

    @property
    def _distribution(self) -> Distribution:
        moments = self._known(self.mean, ANY_SUPPORT), self._known(self.variance, ANY_SUPPORT**3)
        parameters = np.nan_to_num(self.parameters, nan=1 + ANY_SUPPORT)
        return self.family.distribution(*moments, self._known(self.weights, 1), parameters)

    def _as_y(self, values: np.ndarray) -> np.ndarray:
        """Convert draws or quantiles to y's units. Rows with zero variance get their mean."""
        otherwise = np.where(self.variance == 0, self.mean, np.nan)
        values = (values / self._events).clip(*self.family.support.attainable)
        return np.where(self._is_random, values, otherwise)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self._as_y(self._distribution.rvs(random_state=rng))

    def quantile(self, share: float) -> np.ndarray:
        return self._as_y(self._distribution.ppf(share))

    def cdf_limits(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distribution function just below y, and at it."""
        distribution = self._distribution
        values = np.nan_to_num(y * self._events)
        values = np.rint(values) if self.family.is_discrete else values
        upper = np.where(self._is_random & ~np.isnan(y), distribution.cdf(values), np.nan)
        lower = distribution.cdf(values - 1) if self.family.is_discrete else upper
        return np.where(values > self.family.support.low, lower, 0), upper

    def ranks(self, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The distribution function at y, spread at random over any step that it has there."""
        lower, upper = self.cdf_limits(y)
        return np.asarray(lower + rng.random(y.shape) * (upper - lower)).clip(
            ROUNDING, 1 - ROUNDING
        )
