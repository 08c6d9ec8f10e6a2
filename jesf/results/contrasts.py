"""Differences between the levels of a factor."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from jesf.inputs import formulas
from jesf.messages import listed, warn
from jesf.results.combinations import Coefficients
from jesf.results.model import FittedModel
from jesf.results.tables import coefficient_table


def _coding(model: FittedModel, factor: Hashable) -> tuple[Sequence[Hashable], np.ndarray]:
    """The factor's levels, and the row of X that codes each one, (J, K)."""
    side = model.labels.covariates.formula
    label = None if side is None else formulas.find_factor(side, factor)
    if side is None or label is None:
        known = listed(formulas.levels_by_column(side))
        raise ValueError(
            f"contrasts needs a factor of the formula, as in '~ C(layer)'; got {factor!r}. "
            + (f"The factors are {known}." if known else "This fit has none.")
        )
    if products := [":".join(term) for term in side.terms if label in term and len(term) > 1]:
        warn(
            f"{label!r} is also in {listed(products)}. The contrasts hold where the other parts "
            "of those terms are zero, or at their reference level."
        )
    return formulas.coding_of(side, label)


def _against_rest(coefficients: Coefficients, coding: np.ndarray) -> np.ndarray:
    """The weights (R, J, K) that contrast each level with the mean of the others.

    That mean omits levels that a response lacks or that are separated, unless none would remain.
    """
    n_levels = len(coding)
    is_other = ~np.eye(n_levels, dtype=bool)
    differences = [(row - coding)[None] for row in coding]
    is_known = is_other & ~np.stack(list(map(coefficients.are_inestimable, differences)), axis=1)
    is_finite = is_known & ~np.stack(list(map(coefficients.are_separated, differences)), axis=1)
    rest = np.where(is_known.any(axis=2, keepdims=True), is_known, is_other)
    rest = np.where(is_finite.any(axis=2, keepdims=True), is_finite, rest)
    return np.asarray(coding - rest / rest.sum(axis=2, keepdims=True) @ coding)


def _pairs(levels: Sequence[Hashable], against: Hashable) -> list[tuple[int, int]]:
    places = range(len(levels))
    if against == "pairs":
        return [(second, first) for first in places for second in places[first + 1 :]]
    if against not in levels:
        raise ValueError(
            f"against must be 'rest', 'pairs' or a level ({listed(levels, 20)}); got {against!r}."
        )
    return [(place, levels.index(against)) for place in places if levels[place] != against]


def _written(level: Hashable) -> str:
    """A level as text. A whole number has no decimals, as in the names of the terms."""
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def contrasts(
    model: FittedModel,
    coefficients: Coefficients,
    responses: Sequence[Hashable],
    factor: Hashable,
    against: Hashable,
    confidence: float,
) -> pd.DataFrame:
    levels, coding = _coding(model, factor)
    names = list(map(_written, levels))
    if against == "rest":
        terms = [f"{name} - rest" for name in names]
        weights = _against_rest(coefficients, coding)
    else:
        pairs = _pairs(levels, against)
        terms = [f"{names[first]} - {names[second]}" for first, second in pairs]
        weights = np.array([[coding[first] - coding[second] for first, second in pairs]])

    combined = [coefficients.combine(weights[:, [place]])[:2] for place in range(len(terms))]
    values, se = map(np.hstack, zip(*combined, strict=True))
    is_separated = coefficients.are_separated(weights) | np.isinf(values)
    values = np.where(is_separated, np.copysign(np.inf, values), values)
    se = np.where(is_separated, np.inf, se)
    is_lacking = coefficients.are_inestimable(weights)
    values[is_lacking] = se[is_lacking] = np.nan
    return coefficient_table(
        responses, terms, values, se, coefficients.least_dof(weights), confidence
    )
