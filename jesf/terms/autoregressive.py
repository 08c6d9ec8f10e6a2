"""What takes the spatial term's place in the low-rank error and lag models."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from jesf.core.priors import AUTOREGRESSIVE, Prior
from jesf.inputs.rows import Rows
from jesf.passes.features import Recipe, Vectors, of_vectors
from jesf.storage.fields import Fields, Record
from jesf.terms.base import Found, Setting
from jesf.terms.spatial import Spatial


class Autoregressive(Spatial):
    option = "spatial_error"

    @property
    def prior(self) -> Prior:
        return AUTOREGRESSIVE

    def recipe(self, vectors: Vectors) -> Recipe:
        """They are not centred."""
        return of_vectors(vectors, np.zeros(len(self.setting.names) + 1))

    def report(self, found: Found) -> dict[str, np.ndarray]:
        sigma_gamma = found.sigma * np.sqrt(found.variances[:, 0]) * np.exp(-found.shape)
        return {"rho": -np.expm1(-found.shape) + 0.0, "sigma_gamma": sigma_gamma}


@dataclass(frozen=True, eq=False)
class Lag(Autoregressive):
    """Its coefficients have the mean diag(g) E'X β, where g = ρλ / (1 - ρλ)."""

    lagged: np.ndarray  # (L, K) E'X in standard form, with the intercept left out

    option = "spatial_lag"

    @classmethod
    def build(cls, asked: Any, setting: Setting, rows: Rows) -> Sequence[Self]:
        """`asked` holds the vectors at the rows. A value that X lacks counts as its mean."""
        x = np.column_stack([setting.column(k, rows) for k in range(len(setting.names))])
        x = np.where(np.isnan(x), np.nanmean(x, axis=0), x)
        if (intercept := setting.standard.find_intercept()) is not None:
            x[:, intercept] = 0
        return [cls(setting, "spatial", asked.T @ x @ setting.standard.to_terms)]

    def to_record(self) -> Record:
        return {"lagged": self.lagged}

    @classmethod
    def from_fields(cls, fields: Fields, setting: Setting) -> Self:
        return cls(setting, "spatial", fields.array("lagged", None, len(setting.names)))
