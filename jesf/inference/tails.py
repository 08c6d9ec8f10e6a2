"""From the quadratic forms of a score test to one p-value."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from jesf.core.scores import TESTED_ALPHAS, Form

GAUSSIAN_KURTOSIS = 3.0
LEAST_SPREAD = 1e-5  # of the eigenvalues, relative to their mean; float32 resolves no less
TINY_P = 1e-12
LEAST_SKEW = 1e-3  # of a χ² variable that is as good as normal


class Tested(NamedTuple):
    """The test results of R responses; NaN for one that has no test."""

    log_p: np.ndarray
    shares: np.ndarray  # the spatial share of the variance that X leaves

    @staticmethod
    def blank(count: int) -> "Tested":
        return Tested(np.full(count, np.nan), np.full(count, np.nan))

    @staticmethod
    def of(statistics: "Statistics", shares: np.ndarray) -> "Tested":
        log_p = np.full(len(shares), np.nan)
        log_p[statistics.exists] = statistics.take(statistics.exists).log_p()
        return Tested(log_p, shares)


@dataclass(frozen=True)
class Statistics(ABC):
    """Test statistics of R responses, with what their null distributions need.

    Those of independent sets of rows add.
    """

    values: np.ndarray  # (R, A) NaN for a response that has none

    @property
    def exists(self) -> np.ndarray:
        return np.asarray(~np.isnan(self.values).all(axis=1))

    @abstractmethod
    def log_p(self) -> np.ndarray:
        """(R,) one log p-value from all of each response's statistics."""

    @abstractmethod
    def weighted(self, weights: np.ndarray) -> Self:
        """Multiply each response's statistics by its weight (R,). The weight zero clears NaN."""

    def take(self, chosen: np.ndarray) -> Self:
        return type(self)(*(array[chosen] for array in vars(self).values()))

    def put(self, chosen: np.ndarray, part: Self) -> None:
        for whole, new in zip(vars(self).values(), vars(part).values(), strict=True):
            whole[chosen] = new

    def plus(self, other: Self | None) -> Self:
        if other is None:
            return self
        return type(self)(*map(np.add, vars(self).values(), vars(other).values()))


@dataclass(frozen=True)
class QuadraticForms(Statistics):
    """A `Form` for each response."""

    power_sums: np.ndarray  # (R, A, 4)
    diagonal_squares: np.ndarray  # (R, A) the part of Σ λ² that `diagonal_shares` gives

    @staticmethod
    def of(form: Form, diagonal_shares: np.ndarray) -> "QuadraticForms":
        values = np.asarray(form.value)
        power_sums = np.asarray(form.power_sums, np.float64)
        return QuadraticForms(
            values, power_sums, diagonal_shares[:, None] * power_sums[..., 0] ** 2
        )

    @staticmethod
    def blank(count: int) -> "QuadraticForms":
        shape = count, len(TESTED_ALPHAS)
        return QuadraticForms(np.full(shape, np.nan), np.zeros((*shape, 4)), np.zeros(shape))

    def weighted(self, weights: np.ndarray) -> "QuadraticForms":
        powers = weights[:, None, None] ** np.arange(1, 5)
        return QuadraticForms(
            np.nan_to_num(self.values) * powers[..., 0],
            np.nan_to_num(self.power_sums) * powers,
            np.nan_to_num(self.diagonal_squares) * powers[..., 1],
        )

    def log_p(self) -> np.ndarray:
        mean, squares = self.power_sums[..., 0], self.power_sums[..., 1]
        varying = np.maximum(squares - self.diagonal_squares, squares / 2)
        stretched = mean + (self.values - mean) * np.sqrt(squares / varying)
        return _by_cauchy(special.log_ndtr(-normal_scores(stretched, self.power_sums)))


@dataclass(frozen=True)
class PairSums(Statistics):
    """Centred sums over pairs of rows: one for each α, and last that of the nearest neighbours."""

    variances: np.ndarray
    third_cumulants: np.ndarray

    @staticmethod
    def blank(count: int) -> "PairSums":
        return PairSums(*np.full((3, count, len(TESTED_ALPHAS) + 1), np.nan))

    def weighted(self, weights: np.ndarray) -> "PairSums":
        """Weight the sums. The neighbours' grows with the rows, so it is only kept or dropped."""
        factors = np.column_stack([*[weights] * len(TESTED_ALPHAS), weights > 0])
        cumulants = map(np.nan_to_num, vars(self).values())
        return PairSums(*(cumulant * factors**order for order, cumulant in enumerate(cumulants, 1)))

    def log_p(self) -> np.ndarray:
        return log_p_by_cumulants(self.values, self.variances, self.third_cumulants)


def diagonal_shares(noise: np.ndarray, squared_noise: np.ndarray, n_rows: np.ndarray) -> np.ndarray:
    """How much of (Σ λ)² is in Σ λ² only because each row's noise is its own squared score.

    That part of the form does not vary, and leaving it in would cost power on few rows. No more
    is taken off than Gaussian noise has, since heavy tails need the margin.
    """
    return np.asarray(np.minimum(squared_noise / noise**2, GAUSSIAN_KURTOSIS / n_rows))


def _two_eigenvalues(power_sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two eigenvalues (2, ...), and their parts of Σ λ, that match these four power sums."""
    total, *higher = np.moveaxis(power_sums, -1, 0)
    mean, second, third = np.array(higher) / total
    variance = np.maximum(second - mean**2, LEAST_SPREAD * mean**2)
    lean = (third - 3 * mean * variance - mean**3) / (2 * variance)
    reach = np.sqrt(lean**2 + variance)
    values = np.maximum(mean + lean + np.array([reach, -reach]), LEAST_SPREAD * mean)
    return values, total * np.array([reach - lean, reach + lean]) / (2 * reach)


def normal_scores(forms: np.ndarray, power_sums: np.ndarray) -> np.ndarray:
    """The z with the same upper tail as Σ λ χ²₁, by Barndorff-Nielsen's saddlepoint formula."""
    values, parts = _two_eigenvalues(power_sums)
    mean = parts.sum(axis=0)
    margin = 1e-3 * np.sqrt(power_sums[..., 1])
    forms = np.maximum(forms, margin)
    forms = np.where(np.abs(forms - mean) < margin, mean + margin, forms)  # where it is 0 / 0
    # Twice the saddlepoint is the smaller root of a quadratic.
    linear = forms * values.sum(axis=0) - np.sum(parts * values[::-1], axis=0)
    discriminant = linear**2 - 4 * forms * values.prod(axis=0) * (forms - mean)
    point = 2 * (forms - mean) / (linear + np.sqrt(np.maximum(discriminant, 0)))
    deviance = point * forms + np.sum(parts / values * np.log1p(-values * point), axis=0)
    signed_root = np.sign(point) * np.sqrt(deviance)
    wald = point * np.sqrt(np.sum(parts * values / (1 - values * point) ** 2, axis=0) / 2)
    return np.asarray(signed_root + np.log(wald / signed_root) / signed_root)


def _by_cauchy(log_p: np.ndarray) -> np.ndarray:
    """Cauchy's combination of log p-values along the last axis, under any dependence."""
    harmonic = np.log(log_p.shape[-1]) - special.logsumexp(-log_p, axis=-1)  # its limit
    quantiles = 1 / np.tan(np.pi * np.exp(log_p).clip(TINY_P**2, 1 - 1e-3))
    combined = np.log(np.arctan2(1, quantiles.mean(axis=-1)) / np.pi)
    return np.asarray(np.where(harmonic < np.log(TINY_P), harmonic, combined))


def _log_chi_square_tail(values: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """The log of χ²'s upper tail. On underflow, the first term of its asymptotic series."""
    shape, half = dof / 2, values / 2
    tail = special.gammaincc(shape, half)
    with np.errstate(divide="ignore", invalid="ignore"):
        far = shape * np.log(half) - half - special.gammaln(shape) - np.log(half - shape + 1)
        return np.asarray(np.where(tail > np.finfo(float).tiny, np.log(tail), far))


def log_p_by_cumulants(values: np.ndarray, variances: np.ndarray, third: np.ndarray) -> np.ndarray:
    """(R,) log p-values from centred statistics (R, any), each taken as χ² with its cumulants.

    One that has no variance, as the neighbours' sum of rows without any, has the p-value 1/2.
    """
    varies = variances > 0
    spread = np.sqrt(np.where(varies, variances, 1))
    dof = 8 / np.maximum(third / spread**3, LEAST_SKEW) ** 2
    as_chi_square = np.maximum(dof + np.sqrt(2 * dof) * values / spread, 0)
    # Under a huge skew the χ² tail is small even at the mean, where the normal one is safe.
    log_p = np.maximum(_log_chi_square_tail(as_chi_square, dof), special.log_ndtr(-values / spread))
    log_p = np.where(varies, log_p, np.log(0.5))
    return np.where(varies.any(axis=1), _by_cauchy(log_p), np.nan)
