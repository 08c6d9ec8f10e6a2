"""Eγ, the term that every model has."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from jesf.core.priors import FLAT, POWER, Prior
from jesf.inputs.rows import Rows
from jesf.passes.features import Recipe, Vectors, of_vectors
from jesf.storage.fields import Fields, Record
from jesf.terms.base import Setting, Term, TermEstimates


def power_parameters(estimates: TermEstimates) -> tuple[np.ndarray, np.ndarray]:
    """α, and σγ in the units of y (Eq. 4)."""
    relative = np.sqrt(estimates.variances.sum(axis=1) / estimates.spectrum.sum())
    return np.exp(estimates.shape), estimates.sigma * relative


class Spatial(Term):
    option = "basis"
    is_spatial = True

    @classmethod
    def build(cls, asked: Any, setting: Setting, rows: Rows) -> Sequence[Self]:
        return [cls(setting, "spatial")]

    @property
    def prior(self) -> Prior:
        return POWER if self.setting.is_random else FLAT

    def recipe(self, vectors: Vectors) -> Recipe:
        return of_vectors(vectors, np.eye(len(self.setting.names) + 1)[-1])

    def report(self, estimates: TermEstimates) -> dict[str, np.ndarray]:
        if not self.setting.is_random:
            return {}
        return dict(zip(("alpha", "sigma_gamma"), power_parameters(estimates), strict=True))

    def describe(self, reported: Mapping[str, float]) -> dict[str, str]:
        return {}  # its parameters stand beside σ

    def to_record(self) -> Record:
        return {}

    @classmethod
    def from_fields(cls, fields: Fields, setting: Setting) -> Self:
        return cls(setting, "spatial")
