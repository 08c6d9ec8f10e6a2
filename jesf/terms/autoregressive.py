"""The terms that replace the spatial term in the low-rank error and lag models."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from jesf.core.priors import AUTOREGRESSIVE, Prior
from jesf.inputs.rows import Rows
from jesf.messages import listed, warn
from jesf.passes.features import Recipe, Vectors, of_vectors
from jesf.storage.fields import Fields, Record
from jesf.terms.base import Setting, TermEstimates
from jesf.terms.spatial import Spatial

NOTABLE_MEAN = 0.5  # what a covariate's mean gives the lag, against what the rest of it gives


class AutoregressiveTerm(Spatial):
    option = "spatial_error"

    @property
    def prior(self) -> Prior:
        return AUTOREGRESSIVE

    def recipe(self, vectors: Vectors) -> Recipe:
        """The vectors as columns, not centred."""
        return of_vectors(vectors, np.zeros(len(self.setting.names) + 1))

    def report(self, estimates: TermEstimates) -> dict[str, np.ndarray]:
        sigma_gamma = (
            estimates.sigma * np.sqrt(estimates.variances[:, 0]) * np.exp(-estimates.shape)
        )
        return {"rho": -np.expm1(-estimates.shape) + 0.0, "sigma_gamma": sigma_gamma}


def lag_factors(eigenvalues: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """(R, L) g = ρλ / (1 - ρλ), the share of each vector's part of X that the lag adds again."""
    products = np.outer(rho, eigenvalues)
    return np.asarray(products / (1 - products))


def _warn_of_origins(x: np.ndarray, vectors: np.ndarray, names: Sequence[Hashable]) -> None:
    means = x.mean(axis=0)
    of_means = np.abs(means) * np.linalg.norm(vectors.sum(axis=0))
    is_far = of_means > NOTABLE_MEAN * np.linalg.norm(vectors.T @ (x - means), axis=0)
    if far := [name for name, is_flagged in zip(names, is_far, strict=True) if is_flagged]:
        warn(
            f"Not centred: {listed(far)}. The lag spreads a covariate's mean but not the "
            "intercept, so rho and the impacts depend on the origin. Pass center_lag=True, or "
            "False to keep it as it is."
        )


@dataclass(frozen=True, eq=False)
class Lag(AutoregressiveTerm):
    """The lag term, whose coefficients have the mean diag(g) E'X β, where g = ρλ / (1 - ρλ)."""

    lagged: np.ndarray  # (L, K) E'X in standard form, with the intercept left out

    option = "spatial_lag"

    @classmethod
    def build(cls, asked: Any, setting: Setting, rows: Rows) -> Sequence[Self]:
        """Project X on the vectors. A row that lacks a value of X counts as the mean row."""
        vectors, center = asked
        x = np.column_stack([setting.column(k, rows) for k in range(len(setting.names))])
        is_complete = ~np.isnan(x).any(axis=1)
        x[~is_complete] = x[is_complete].mean(axis=0)
        if (intercept := setting.standard.find_intercept()) is not None:
            x[:, intercept] = 0
        if center:
            x -= x.mean(axis=0)
        if center is None:
            _warn_of_origins(x, vectors, setting.names)
        return [cls(setting, "spatial", vectors.T @ x @ setting.standard.to_terms)]

    def mean_slopes(self, spectrum: np.ndarray, reported: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.asarray(lag_factors(spectrum, reported["rho"])[..., None] * self.lagged)

    def to_record(self) -> Record:
        return {"lagged": self.lagged}

    @classmethod
    def from_fields(cls, fields: Fields, setting: Setting) -> Self:
        return cls(setting, "spatial", fields.array("lagged", None, len(setting.names)))
