"""Amounts with zeros, as a Poisson number of gamma amounts, with the log link.

The variance is φ μ^p for a power p between one and two. Weights divide the dispersion φ.

The density is a series in the number of amounts. Summing it for every row would take most of a
fit. But where μ = y it depends on two numbers only, the expected count and each amount's shape,
so it is summed once on a grid of those, and interpolated.
"""

from dataclasses import dataclass
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jesf.families.base import Distribution, Family, Observed, Parameter, Support
from jesf.families.links import LOG, Values

LOG_SHAPES = np.linspace(-5.2, 5.2, 105)  # a little beyond the power's bounds
N_NEAREST_SHAPES = 8
WARPED_COUNTS = np.linspace(-1, 1, 1025)
WARP = 3.0  # the log count within which the nodes lie densest
LARGEST_LOG_COUNT = 16.0  # beyond it, and below its negative, the trend is the whole series
N_TERMS = 24  # on either side of the series's largest term
MOST_SPREADS = 8.0  # standard deviations of the count, over which the cdf is summed


def _trend(log_count: Values, shape: Values) -> Values:
    """The asymptote of the log series for few amounts and for many, up to constants."""
    xp = log_count.__array_namespace__()
    trend: Values = log_count / 2 - (shape + 0.5) * xp.log1p(xp.exp(-log_count))
    return trend


def _log_series(log_count: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The log series log(y f(y)) at μ = y, for the density f.

    Where many terms matter they vary smoothly, so evenly spaced ones stand for the rest.
    """
    count = np.exp(log_count)
    stride = np.maximum(np.sqrt(count / (1 + shape)) // 1.5, 1)
    numbers = np.round(count) + stride * np.arange(-N_TERMS, N_TERMS + 1)[:, None, None]
    of_poisson = numbers * log_count - count - special.gammaln(numbers + 1)
    of_gamma = shape * (numbers * np.log(count * shape) - count) - special.gammaln(numbers * shape)
    terms = np.where(numbers > 0, of_poisson + of_gamma, -np.inf)
    return np.asarray(special.logsumexp(terms, axis=0) + np.log(stride))


@cache
def _spline() -> np.ndarray:
    """The cubic spline's coefficients (shapes, counts) for the log series less its trend."""
    from scipy import ndimage

    with np.errstate(divide="ignore"):
        log_counts = WARP * WARPED_COUNTS / np.sqrt(1 - WARPED_COUNTS**2)
    grid = log_counts.clip(-LARGEST_LOG_COUNT, LARGEST_LOG_COUNT), np.exp(LOG_SHAPES)[:, None]
    return np.asarray(ndimage.spline_filter1d(_log_series(*grid) - _trend(*grid)))


def _at_shape(shape: Array) -> Array:
    """The spline's coefficients (counts,), by Lagrange's polynomial through the nearest shapes."""
    place = (jnp.log(shape) - LOG_SHAPES[0]) / (LOG_SHAPES[1] - LOG_SHAPES[0])
    start = jnp.floor(place) + 1 - N_NEAREST_SHAPES // 2
    steps = jnp.arange(N_NEAREST_SHAPES, dtype=shape.dtype)
    on_diagonal = jnp.eye(N_NEAREST_SHAPES, dtype=bool)
    gaps = jnp.where(on_diagonal, 1, steps[:, None] - steps)
    weights = jnp.where(on_diagonal, 1, (place - start - steps) / gaps).prod(axis=1)
    rows = jnp.asarray(_spline(), shape.dtype)[(start + steps).astype(int)]
    return jnp.sum(weights[:, None] * rows, axis=0)


def _at_counts(coefficients: Array, log_counts: Array) -> Array:
    """Evaluate the cubic B-spline at these log counts."""
    points = log_counts / jnp.sqrt(WARP**2 + log_counts**2)
    nodes = WARPED_COUNTS
    place = (points - nodes[0]) / (nodes[1] - nodes[0])
    start = jnp.floor(place).astype(int).clip(1, len(nodes) - 3)
    after = place - start.astype(place.dtype)
    before = 1 - after
    weights = before**3, 4 - 3 * after**2 * (1 + before), 4 - 3 * before**2 * (1 + after), after**3
    values = (weight * coefficients[start + k - 1] for k, weight in enumerate(weights))
    return jnp.asarray(sum(values)) / 6


@dataclass(frozen=True)
class Power(Parameter):
    """The variance's power p, whose working scale is the log of each amount's gamma shape."""

    def to_working(self, value: Array, mean: Array) -> Array:
        return jnp.log((2 - value) / (value - 1))

    def from_working(self, working: Array, mean: Array) -> Array:
        return 1 + jax.nn.sigmoid(-working)


@dataclass(frozen=True)
class _CompoundPoisson:
    count: np.ndarray  # the expected number of amounts
    shape: np.ndarray  # and each one's
    scale: np.ndarray

    def rvs(self, *, random_state: np.random.Generator) -> np.ndarray:
        return random_state.gamma(random_state.poisson(self.count) * self.shape, self.scale)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        from scipy import stats

        spread = np.sqrt(self.count)
        stride = np.maximum(spread / np.sqrt(1 + self.shape) // 1.5, 1)
        numbers = np.maximum(np.floor(self.count - MOST_SPREADS * spread), 1)
        total = np.exp(-self.count) + 0 * y
        while (numbers < self.count + MOST_SPREADS * (spread + 1)).any():
            below = special.gammainc(numbers * self.shape, y / self.scale)
            total += stride * stats.poisson.pmf(numbers, self.count) * below
            numbers = numbers + stride
        return np.asarray(total)

    def ppf(self, share: float) -> np.ndarray:
        """The quantile, by bisection between zero and Cantelli's bound."""
        mean = self.count * self.shape * self.scale
        variance = mean * (1 + self.shape) * self.scale
        low, width = 0 * mean, mean + np.sqrt(variance * share / (1 - share))
        for _ in range(20):
            width = width / 2
            low = low + width * (self.cdf(low + width) < share)
        return np.asarray(low)


class Tweedie(Family):
    link = LOG
    support = Support("numbers that are not negative", low=0)
    parameters = (
        Parameter(
            "dispersion",
            "Pearson's χ² over its degrees of freedom; for the Tweedie, the estimate of φ.",
            bounds=(1e-8, 1e6),
            start=2,
        ),
        Power(
            "tweedie_power",
            "For the Tweedie family: the variance is dispersion × μ to this power.",
            bounds=(1.01, 1.99),
            start=1.5,
        ),
    )

    def in_units_of_y(self, parameters: Array, mean: Array) -> Array:
        dispersion, power = parameters
        return jnp.array([dispersion * mean ** (2 - power), power])

    def variance(self, eta: Values, parameters: Values) -> Values:
        variance: Values = parameters[0] * self.link.mean(parameters[1] * eta)
        return variance

    def loglik(self, eta: Array, rows: Observed, parameters: Array) -> Array:
        dispersion, power = parameters[0], parameters[1]
        of_amounts = rows.y * jnp.exp((1 - power) * eta) / (power - 1)
        of_count = jnp.exp((2 - power) * eta) / (2 - power)
        return -rows.weights * (of_amounts + of_count) / dispersion

    def normaliser(self, rows: Observed, parameters: Array) -> Array:
        dispersion, power = parameters
        shape = (2 - power) / (power - 1)
        log_count = jnp.log(rows.weights) - jnp.log(dispersion * (2 - power))
        log_count -= (2 - power) * self.constant(rows)
        rest = _at_counts(_at_shape(shape), log_count)
        series = _trend(log_count, shape) + rest + (1 + shape) * jnp.exp(log_count)
        return jnp.where(rows.y > 0, series, 0)

    def constant(self, rows: Observed) -> Array:
        return -jnp.log(jnp.where(rows.y > 0, rows.y, 1))

    def deviance(self, y: np.ndarray, mean: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        first, second = 1 - parameters[1], 2 - parameters[1]
        at_y = y**second / (first * second)
        return np.asarray(2 * (at_y - y * mean**first / first + mean**second / second))

    def distribution(
        self, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, parameters: np.ndarray
    ) -> Distribution:
        power = parameters[1]
        count = mean**2 / variance / (2 - power)
        return _CompoundPoisson(count, (2 - power) / (power - 1), (power - 1) * variance / mean)
