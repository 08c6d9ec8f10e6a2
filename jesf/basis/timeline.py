"""Moran eigenvectors of time.

They are those of an exponential kernel whose range is long beside the period, which is the
covariance of a random walk. At even times they are cosines.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from jesf.storage.fields import Fields, Record

MAX_VECTORS = 40
LEAST_GAP = 1 / 200  # of the period
MAX_CHANGE = np.pi**2 / 4  # a little over two, with which the changes add up to a walk's
FAR = 1e12  # in periods; it stands for infinity before the first time and after the last
ROUNDING = 1e-12  # of the largest eigenvalue


@dataclass(frozen=True, eq=False)
class Timeline:
    """T temporal eigenvectors, linear between the knots and constant beyond them."""

    knots: np.ndarray  # (k,)
    values: np.ndarray  # (k, T) the vectors at the knots, each with mean square one
    eigenvalues: np.ndarray  # (T,) descending
    gaps: np.ndarray  # (G, 2) the start and end of each interval with no data, in order

    @staticmethod
    def of(times: np.ndarray) -> "Timeline":
        """Build the vectors from two or more distinct times, in ascending order."""
        ranks = np.linspace(0, len(times) - 1, min(MAX_VECTORS + 1, len(times)))
        knots = times[ranks.round().astype(int)]
        centre = np.eye(len(knots)) - 1 / len(knots)
        lags = np.abs(knots - knots[:, None]) / np.ptp(knots)
        eigenvalues, vectors = np.linalg.eigh(-centre @ lags @ centre)
        kept = np.flatnonzero(eigenvalues > ROUNDING * eigenvalues[-1])[::-1]
        values = vectors[:, kept] * np.sqrt(len(knots))
        spells = np.column_stack([times[:-1], times[1:]])
        gaps = spells[np.diff(times) > LEAST_GAP * np.ptp(times)]
        return Timeline(knots, values, eigenvalues[kept], gaps)

    def vectors(self, times: np.ndarray) -> np.ndarray:
        """Evaluate the vectors at these times, (n, T)."""
        within = np.nan_to_num(times, nan=self.knots[0]).clip(self.knots[0], self.knots[-1])
        return np.asarray(make_interp_spline(self.knots, self.values, k=1)(within))

    def lags(self, times: np.ndarray) -> np.ndarray:
        """Each time's distance from the data, (n,).

        In a gap it is the lag at which a random walk is as uncertain as the bridge over the gap.
        """
        lags = np.fmax(np.fmax(self.knots[0] - times, times - self.knots[-1]), 0)
        if len(self.gaps):
            start, end = self.gaps[np.searchsorted(self.gaps[:, 0], times).clip(min=1) - 1].T
            lags = np.fmax(lags, (times - start) * (end - times) / (end - start))
        return np.asarray(lags)

    def persistence(self, times: np.ndarray) -> np.ndarray:
        """A random walk's squared correlation between each time and the one before.

        The times ascend and have no data. The data pin the walk down at both ends of a gap, so
        different gaps are independent.
        """
        first, last = self.knots[0], self.knots[-1]
        far = FAR * np.ptp(self.knots)
        spells = np.vstack([[first - far, first], self.gaps, [last, last + far]])
        before, now = times[:-1], times[1:]
        start, end = spells[np.searchsorted(spells[:, 0], before) - 1].T
        shared = (before - start) * (end - now) / ((now - start) * (end - before))
        return np.append(0, shared.clip(0, 1))

    def changes(self, lags: np.ndarray) -> np.ndarray:
        """The mean squared change (n, T) of each vector over each lag, capped at no correlation."""
        widths = np.diff(self.knots)
        rates = np.sum(np.diff(self.values, axis=0) ** 2 / widths[:, None], axis=0) / widths.sum()
        # Between knots a walk is rougher than the straight vectors.
        step = np.median(widths)
        changes = np.minimum((lags * np.maximum(lags, step))[:, None] * rates, MAX_CHANGE)
        # In a walk, all the vectors finer than the last have T times its variance.
        changes[:, -1] += len(rates) * MAX_CHANGE * np.minimum(lags / step, 1)
        return np.asarray(changes)

    def to_record(self) -> Record:
        return {name: getattr(self, name) for name in ("knots", "values", "eigenvalues", "gaps")}

    @staticmethod
    def from_fields(fields: Fields) -> "Timeline":
        knots = fields.array("knots", None)
        eigenvalues = fields.array("eigenvalues", None)
        values = fields.array("values", len(knots), len(eigenvalues))
        return Timeline(knots, values, eigenvalues, fields.array("gaps", None, 2))
