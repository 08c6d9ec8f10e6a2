"""Samples and replicates: a factor whose levels each have a field as well as an intercept."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from jesf.core.priors import POWER, Prior
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import row_blocks
from jesf.messages import number
from jesf.passes.features import Recipe, Vectors, as_given
from jesf.passes.levels import rows_by_level
from jesf.runtime.randomness import NormalDraws
from jesf.storage.fields import Fields, Record, require
from jesf.terms.base import Setting, Term, TermEstimates, VectorsAt
from jesf.terms.group import Group
from jesf.terms.spatial import power_parameters


class Blocks(Group):
    """The intercepts of the samples or replicates, which are the last of the fit's groupings."""

    @classmethod
    def _of_last_grouping(cls, setting: Setting) -> Self:
        groups = setting.labels.groups
        return cls(setting, groups[-1].name, len(groups) - 1)

    @classmethod
    def build(cls, asked: Any, setting: Setting, rows: Rows) -> Sequence[Self]:
        return [cls._of_last_grouping(setting)]

    def to_record(self) -> Record:
        return {}

    @classmethod
    def from_fields(cls, fields: Fields, setting: Setting) -> Self:
        require(setting.labels.blocks == cls.option, f"the fit has no {cls.option}")
        return cls._of_last_grouping(setting)


class Samples(Blocks):
    """The intercepts of samples. Each has its own map, so every term on the vectors is nested."""

    option = "samples"

    def check_levels(self, n_rows: int, *, shows_excess: bool) -> None:
        """Accept a single sample too: an intercept in X then leaves it no variance."""
        if self.n_levels > 1:
            super().check_levels(n_rows, shows_excess=False)


class Replicates(Blocks):
    """The intercepts of replicates, which share one map."""

    option = "replicates"


class ReplicateField(Term):
    """What each replicate adds to the common field. Its vectors are not centred."""

    option = "replicate_field"
    is_spatial = True

    @classmethod
    def asked_in(cls, options: Mapping[str, object]) -> object:
        return options.get(Replicates.option)

    @classmethod
    def build(cls, asked: Any, setting: Setting, rows: Rows) -> Sequence[Self]:
        return [cls(setting, setting.labels.groups[-1].name)]

    @property
    def is_nested(self) -> bool:
        return True

    @property
    def prior(self) -> Prior:
        return POWER

    def recipe(self, vectors: Vectors) -> Recipe:
        return Recipe(as_given, vectors.eigenvalues, width=vectors.width, rotation=vectors.rotation)

    def unmodelled(self, rows: Rows, variances: np.ndarray, vectors_at: VectorsAt) -> np.ndarray:
        """(n, R) the field's whole prior variance, in a replicate that the fit never saw."""
        new = np.flatnonzero(rows.keep & (rows.blocks < 0))
        added = np.zeros((len(rows.keep), len(variances)))
        n_vectors = variances.shape[1] // len(self.setting.labels.groups[-1].levels)
        for block in row_blocks(len(new), n_vectors):
            added[new[block]] = vectors_at(rows.sites[new[block]]) ** 2 @ variances[:, :n_vectors].T
        return added

    def draw_unmodelled(
        self, rows: Rows, variances: np.ndarray, vectors_at: VectorsAt, normals: NormalDraws
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        prior = variances.reshape(len(self.setting.labels.groups[-1].levels), -1)[0]
        for _, new in rows_by_level(rows.distinct_blocks, rows.blocks < 0):
            effects = np.sqrt(prior)[:, None] * normals(len(prior))
            for block in row_blocks(len(new), len(prior)):
                yield new[block], vectors_at(rows.sites[new[block]]) @ effects

    def report(self, estimates: TermEstimates) -> dict[str, np.ndarray]:
        names = "alpha_replicate", "sigma_gamma_replicate"
        return dict(zip(names, power_parameters(estimates), strict=True))

    def describe(self, reported: Mapping[str, float]) -> dict[str, str]:
        sigma_gamma, alpha = reported["sigma_gamma_replicate"], reported["alpha_replicate"]
        return {
            "a field for each": str(self.name),
            "sigma_gamma": number(sigma_gamma) if sigma_gamma else "none",
            "alpha": number(alpha) if sigma_gamma else "-",
        }

    def to_record(self) -> Record:
        return {}

    @classmethod
    def from_fields(cls, fields: Fields, setting: Setting) -> Self:
        require(setting.labels.blocks == Replicates.option, "the fit has no replicates")
        return cls(setting, setting.labels.groups[-1].name)
