"""A trend in time, and the products of its vectors with the spatial ones."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import linalg

from jesf.basis.ties import distinct_values
from jesf.basis.timeline import Timeline
from jesf.core.algebra import matmul
from jesf.core.priors import POWER, Prior
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import on_host, row_blocks
from jesf.messages import number, p_value
from jesf.passes.features import Recipe, RecipeInputs, Vectors, as_read
from jesf.passes.levels import rows_by_level
from jesf.runtime.randomness import NormalDraws
from jesf.storage.fields import Fields, Record
from jesf.terms.base import Setting, Term, TermEstimates, VectorsAt
from jesf.terms.spatial import power_parameters

MAX_PRODUCTS = 200
LEAST_PRODUCTS = 150
CHEAP_COLUMNS = 350  # vectors and products; more of them need a larger program
# The share of the trend's variance that X's periods may leave. m equal periods leave 1 / m of a
# random walk's, so this takes four periods, or short seasons.
LEFT_BY_PERIODS = 0.3


def _pairs(counts: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Each product's spatial and temporal vector, when temporal vector j has counts[j]."""
    spatial = np.concatenate([np.arange(count) for count in counts])
    return spatial, np.repeat(np.arange(len(counts)), counts)


def _periods(times: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(n,) each row's period, where a new one begins at every step in time that X spans."""
    order = np.argsort(times)
    # The step after the k-th row has the squared length k, which its projection then keeps.
    projections = np.cumsum(linalg.orth(x[order], rcond=1e-8), axis=0)[:-1]
    left = np.arange(1, len(times)) - np.sum(projections**2, axis=1)
    is_step = (left < 1e-3) & (np.diff(times[order]) > 0)
    return np.searchsorted(times[order][:-1][is_step], times)


@dataclass(frozen=True)
class _Products:
    counts: tuple[int, ...]

    def __call__(self, given: RecipeInputs) -> Array:
        spatial, temporal = _pairs(self.counts)
        vectors = matmul(given.vectors, *given.constants) if given.constants else given.vectors
        return jnp.take(vectors, spatial, axis=1) * jnp.take(given.values, temporal, axis=1)


@dataclass(frozen=True, eq=False)
class _OfTime(Term):
    timeline: Timeline

    @property
    def prior(self) -> Prior:
        return POWER

    def _read(self, rows: Rows) -> np.ndarray:
        assert rows.time is not None
        return self.timeline.vectors(rows.time)

    def _changes(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The rows at times without data, and how far each vector may have moved by then."""
        assert rows.time is not None
        lags = self.timeline.lags(rows.time)
        new = np.flatnonzero(rows.keep & (lags > 0))
        return new, self.timeline.changes(lags[new])

    def _walks(
        self, rows: Rows, count: int, normals: NormalDraws
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each time without data: its rows, its changes (T,), and `count` standard walks."""
        assert rows.time is not None
        new, changes = self._changes(rows)
        times, numbers = np.unique(rows.time[new], return_inverse=True)
        walks = np.zeros((count, normals.n_draws))
        kept = self.timeline.persistence(times)
        for step, positions in rows_by_level(numbers, numbers >= 0):
            walks = np.sqrt(kept[step]) * walks + np.sqrt(1 - kept[step]) * normals(count)
            yield new[positions], changes[positions[0]], walks

    def _row(self, alpha: float, sigma: float, p: float) -> dict[str, str]:
        return {
            "in time": str(self.name),
            "sigma": number(sigma) if sigma else "none",
            "alpha": number(alpha) if sigma else "-",
            "p (none)": p_value(p),
        }

    def to_record(self) -> Record:
        return self.timeline.to_record()


class Time(_OfTime):
    option = "time"

    @classmethod
    def build(cls, asked: Any, setting: Setting, rows: Rows) -> Sequence[Self]:
        return [cls(setting, "trend", _timeline(rows))]

    def recipe(self, vectors: Vectors) -> Recipe:
        return Recipe(as_read, self.timeline.eigenvalues, read=self._read)

    def part_in_x(self, rows: Rows) -> np.ndarray | None:
        """The columns' means in X's periods, as in C(year), if those hold most of a trend.

        A line or a few steps are tested against the trend, so their errors must include its error.
        """
        assert rows.time is not None
        periods = _periods(rows.time, self.setting.standard.apply(on_host(rows.x)))
        vectors = self._read(rows)
        variances = self.timeline.eigenvalues
        means = pd.DataFrame(vectors).groupby(periods).transform("mean").to_numpy()
        left = np.var(vectors - means, axis=0) @ variances
        return means if left < LEFT_BY_PERIODS * np.var(vectors, axis=0) @ variances else None

    def unmodelled(self, rows: Rows, variances: np.ndarray, vectors_at: VectorsAt) -> np.ndarray:
        new, changes = self._changes(rows)
        added = np.zeros((len(rows.keep), len(variances)))
        added[new] = changes @ variances.T
        return added

    def draw_unmodelled(
        self, rows: Rows, variances: np.ndarray, vectors_at: VectorsAt, normals: NormalDraws
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for new, changes, walks in self._walks(rows, len(variances), normals):
            yield new, np.sqrt(changes * variances) @ walks

    def report(self, estimates: TermEstimates) -> dict[str, np.ndarray]:
        sigma = estimates.sigma * np.sqrt(estimates.variances.sum(axis=1))
        return {"alpha_time": np.exp(estimates.shape), "sigma_time": sigma}

    def describe(self, reported: Mapping[str, float]) -> dict[str, str]:
        return self._row(reported["alpha_time"], reported["sigma_time"], np.nan)

    @classmethod
    def from_fields(cls, fields: Fields, setting: Setting) -> Self:
        return cls(setting, "trend", _read_timeline(fields, setting))


class SpaceTime(_OfTime):
    option = "space_time"
    is_spatial = True

    @classmethod
    def asked_in(cls, options: Mapping[str, object]) -> object:
        return options["time"]

    @classmethod
    def build(cls, asked: Any, setting: Setting, rows: Rows) -> Sequence[Self]:
        return [cls(setting, "space-time", _timeline(rows))]

    def _counts(self, n_vectors: int) -> tuple[int, ...]:
        """For each temporal vector, how many of the leading spatial vectors it multiplies.

        The pairs whose ranks have the least product are kept: fine patterns change slowly, or not
        at all.
        """
        n_temporal = len(self.timeline.eigenvalues)
        ranks = np.outer(np.arange(1, n_temporal + 1), np.arange(1, n_vectors + 1))
        n_products = np.clip(CHEAP_COLUMNS - n_vectors, LEAST_PRODUCTS, MAX_PRODUCTS)
        chosen = np.argsort(ranks, axis=None, kind="stable")[:n_products]
        return tuple(np.bincount(chosen // n_vectors).tolist())

    def recipe(self, vectors: Vectors) -> Recipe:
        counts = self._counts(len(vectors.eigenvalues))
        spatial, temporal = _pairs(counts)
        spectrum = vectors.eigenvalues[spatial] * self.timeline.eigenvalues[temporal]
        spectrum /= self.timeline.eigenvalues[0]
        constants = () if vectors.rotation is None else (vectors.rotation[:, : counts[0]],)
        return Recipe(_Products(counts), spectrum, constants, self._read)

    def unmodelled(self, rows: Rows, variances: np.ndarray, vectors_at: VectorsAt) -> np.ndarray:
        new, changes = self._changes(rows)
        added = np.zeros((len(rows.keep), len(variances)))
        for block in row_blocks(len(new), 2 * MAX_PRODUCTS):
            vectors = vectors_at(rows.sites[new[block]])
            spatial, temporal = _pairs(self._counts(vectors.shape[1]))
            added[new[block]] = vectors[:, spatial] ** 2 * changes[block, temporal] @ variances.T
        return added

    def draw_unmodelled(
        self, rows: Rows, variances: np.ndarray, vectors_at: VectorsAt, normals: NormalDraws
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for new, changes, walks in self._walks(rows, len(variances), normals):
            for block in row_blocks(len(new), 2 * MAX_PRODUCTS):
                vectors = vectors_at(rows.sites[new[block]])
                spatial, temporal = _pairs(self._counts(vectors.shape[1]))
                yield (
                    new[block],
                    vectors[:, spatial] * np.sqrt(changes[temporal] * variances) @ walks,
                )

    def report(self, estimates: TermEstimates) -> dict[str, np.ndarray]:
        names = "alpha_space_time", "sigma_space_time"
        return dict(zip(names, power_parameters(estimates), strict=True))

    def describe(self, reported: Mapping[str, float]) -> dict[str, str]:
        p = reported.get(f"spatial_p[{self.name}]", np.nan)
        return self._row(reported["alpha_space_time"], reported["sigma_space_time"], p)

    @classmethod
    def from_fields(cls, fields: Fields, setting: Setting) -> Self:
        return cls(setting, "space-time", _read_timeline(fields, setting))


def _timeline(rows: Rows) -> Timeline:
    assert rows.time is not None
    times = distinct_values(rows.time[rows.keep])
    if len(times) < 2:
        raise ValueError("time has only one value on the rows used, so nothing changes with it.")
    return Timeline.of(times)


def _read_timeline(fields: Fields, setting: Setting) -> Timeline:
    if not setting.labels.time:
        raise ValueError("a term needs times that the fit lacks")
    return Timeline.from_fields(fields)
