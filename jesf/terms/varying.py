"""x ∘ Eγ: a coefficient that varies over space (Murakami et al. 2017)."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from jesf.core.algebra import matmul
from jesf.core.priors import POWER, Prior
from jesf.inputs import formulas
from jesf.inputs.roles.covariates import find_terms
from jesf.inputs.rows import Rows
from jesf.inputs.tables.columns import as_names
from jesf.inputs.tables.values import on_host, row_blocks
from jesf.messages import check_choice, listed, number, p_value, warn
from jesf.passes.features import Recipe, RecipeInputs, Vectors, of_vectors
from jesf.storage.fields import Fields, Record
from jesf.terms.base import Setting, Term, TermEstimates
from jesf.terms.spatial import power_parameters

FAR_FROM_ZERO = 2.0  # standard deviations


class _Asked(NamedTuple):
    names: object
    center: object
    select: object


def _times_covariate(given: RecipeInputs) -> Array:
    [carrier] = given.constants
    return given.vectors * (matmul(given.x, carrier[:-1]) + carrier[-1])[:, None]


def _moments(setting: Setting, rows: Rows, position: int) -> tuple[float, float]:
    """The mean and the standard deviation of one of X's columns, at unit size."""
    standard = setting.standard
    total = 0.0
    weights, _ = standard.column(position)
    if standard.ones.any():
        mean = float(weights @ standard.ones)
        return mean, float(np.linalg.norm(weights - mean * standard.ones))
    for block in row_blocks(len(rows.keep), len(weights)):
        total += np.sum(standard.apply(on_host(rows.x[block]))[rows.keep[block]] @ weights)
    mean = float(total / np.count_nonzero(rows.keep))
    return mean, max(1 - mean**2, 0) ** 0.5


def _check_no_factor(names: object, setting: Setting) -> None:
    formula = setting.labels.covariates.formula
    for name in as_names(names):
        if formula and name not in setting.names and formulas.find_factor(formula, name):
            columns = (setting.names[place] for place in formulas.columns_named(formula, name))
            raise ValueError(
                f"varying names the factor {name!r}. To find what is spatial within each level, "
                f"use jesf.spatial_test(..., by={name!r}). To let the differences between levels "
                f"vary over space, name its columns: {listed(columns, 30)}."
            )


@dataclass(frozen=True)
class Varying(Term):
    """A varying coefficient: the vectors times (x - origin) / unit, which has unit size."""

    position: int  # among X's columns
    origin: float
    unit: float
    is_selected_by_bic: bool

    option = "varying"
    is_spatial = True

    @classmethod
    def asked_in(cls, options: Mapping[str, object]) -> object:
        check_choice("center_varying", options["center_varying"], (None, True, False))
        check_choice("varying_select", options["varying_select"], (None, "bic"))
        asked = _Asked(options["varying"], options["center_varying"], options["varying_select"])
        return None if asked.names is None else asked

    @classmethod
    def build(cls, asked: Any, setting: Setting, rows: Rows) -> Sequence[Self]:
        names, center, select = asked
        _check_no_factor(names, setting)
        positions = find_terms(names, setting.names, "varying")
        intercept = setting.standard.find_intercept()  # which always varies
        terms = []
        far: list[Hashable] = []
        for position in (position for position in positions if position != intercept):
            name = setting.names[position]
            size = setting.standard.column(position)[1]
            mean, spread = _moments(setting, rows, position)
            origin, unit = (mean * size, spread * size) if center and spread else (0.0, size)
            terms.append(cls(setting, name, position, origin, unit, select is not None))
            if abs(mean) > FAR_FROM_ZERO * spread:
                far.append(name)
        if far and center is None:
            warn(
                f"varying names {listed(far)}, far from zero. Such a map is mixed up with the "
                "intercept's, and depends on the origin. Pass center_varying=True, or False to "
                "keep it as it is."
            )
        return terms

    @property
    def prior(self) -> Prior:
        return POWER

    @property
    def is_selectable(self) -> bool:
        return self.is_selected_by_bic

    def recipe(self, vectors: Vectors) -> Recipe:
        standard = self.setting.standard
        weights, size = standard.column(self.position)
        carrier = np.append(weights * (size / self.unit), -self.origin / self.unit)
        if standard.ones.any():  # so that float32 never takes a difference of large numbers
            carrier = np.append(carrier[:-1] + carrier[-1] * standard.ones, 0)
        return of_vectors(vectors, carrier, _times_covariate, (carrier,))

    def report(self, estimates: TermEstimates) -> dict[str, np.ndarray]:
        alpha, sigma_gamma = power_parameters(estimates)
        return {f"alpha[{self.name}]": alpha, f"sigma_gamma[{self.name}]": sigma_gamma / self.unit}

    def describe(self, reported: Mapping[str, float]) -> dict[str, str]:
        sigma_gamma, alpha = reported[f"sigma_gamma[{self.name}]"], reported[f"alpha[{self.name}]"]
        cells = {
            "varying coefficient": str(self.name),
            "sigma_gamma": number(sigma_gamma) if sigma_gamma else "constant",
            "alpha": number(alpha) if sigma_gamma else "-",
        }
        p = reported.get(f"spatial_p[{self.name}]")
        return cells if p is None else cells | {"p (constant)": p_value(p)}

    def to_record(self) -> Record:
        names = "position", "origin", "unit", "is_selected_by_bic"
        return {name: getattr(self, name) for name in names}

    @classmethod
    def from_fields(cls, fields: Fields, setting: Setting) -> Self:
        position = fields.index("position", len(setting.names))
        origin, unit = 0.0, setting.standard.column(position)[1]
        if fields.has("origin"):  # format 1 has none
            origin, unit = fields.get("origin", float), fields.get("unit", float)
        is_selected = fields.get("is_selected_by_bic", bool)
        return cls(setting, setting.names[position], position, origin, unit, is_selected)
