"""The left side of a formula: the responses, each with gaps of its own."""

import re

import numpy as np
import pandas as pd

from jesf.inputs.formulas.factors import Evaluated, evaluate_factor, having
from jesf.inputs.formulas.matrix import check_not_pooled, finish
from jesf.inputs.formulas.side import Side
from jesf.inputs.formulas.values import Categories, Numbers
from jesf.messages import warn

# Code that matches handles missing values itself, so it is given the rows that have them.
FILLS_GAPS = re.compile(
    r"\.(fillna|ffill|bfill|interpolate|combine_first|isna|isnull|notna|notnull"
    r"|nan_to_num|isnan|isfinite|fmax|fmin|nansum|nanmean|nanmax|nanmin)\("
    r"|\bfill_value=|\.replace\(\W*\w+\.nan\b"
)


def _evaluate_response(side: Side, label: str, frame: pd.DataFrame) -> Evaluated:
    """Evaluate a response where its columns are present, so that a gap stays one even in y > 0.

    Code that may fill gaps is evaluated on all rows.
    """
    factor = side.factors[label]
    rows = having(frame, factor.columns)
    all_rows = np.ones(len(frame), bool)
    user_functions = [name for name, value in side.scope.items() if callable(value)]
    calls_user_function = any(re.search(rf"\b{name}\(", factor.code) for name in user_functions)
    if rows.all() or not (calls_user_function or FILLS_GAPS.search(factor.code)):
        if not rows.any():  # a column that is all missing has no type to compute with
            return Evaluated(factor, Numbers(np.empty((0, 1)), None), rows)
        return evaluate_factor(side, label, frame, rows)
    evaluated = evaluate_factor(side, label, frame, all_rows)
    if isinstance(evaluated.values, Categories):
        return evaluated
    filled = ~rows & ~np.isnan(evaluated.values.array).all(axis=1)
    return Evaluated(evaluated.factor, evaluated.at(rows | filled), rows | filled)


def _warn_if_filled(label: str, evaluated: Evaluated, frame: pd.DataFrame) -> None:
    if (~evaluated.missing() & ~having(frame, evaluated.factor.columns)).any():
        warn(f"{label!r} gives values where its columns are missing, and those rows are fitted.")


def _without_undefined(evaluated: Evaluated, weightless: np.ndarray | None) -> Evaluated:
    """Make a gap of an undefined value in a row of zero weight, such as a share of no trials."""
    if isinstance(evaluated.values, Categories) or weightless is None:
        return evaluated
    undefined = np.zeros_like(evaluated.rows)
    undefined[evaluated.rows] = np.isnan(evaluated.values.array).all(axis=1)
    rows = evaluated.rows & ~(undefined & weightless)
    return Evaluated(evaluated.factor, evaluated.at(rows), rows)


def responses(
    side: Side, frame: pd.DataFrame, weightless: np.ndarray | None = None
) -> tuple[Side, np.ndarray]:
    """The side with what it learns, and the matrix of responses.

    `weightless` (n,) marks the rows with a zero weight.
    """
    check_not_pooled(side)
    evaluations = {
        label: _without_undefined(_evaluate_response(side, label, frame), weightless)
        for label in side.factors
    }
    for label, evaluated in evaluations.items():
        if not side.names and not FILLS_GAPS.search(evaluated.factor.code):
            _warn_if_filled(label, evaluated, frame)
        if isinstance(evaluated.values, Categories) and evaluated.values.coding is None:
            raise TypeError(
                f"The response must be numeric, but {label!r} is not. Convert it with "
                "pandas.to_numeric, or compare it with one of its values."
            )
    return finish(side, evaluations, frame, np.ones(len(frame), bool))


def responses_present(side: Side, frame: pd.DataFrame) -> np.ndarray:
    """(n, R) whether each response has a value, judged from these rows alone."""
    try:
        missing = {
            label: _evaluate_response(side, label, frame).missing() for label in side.factors
        }
    except (TypeError, ValueError):  # these rows may be too few to learn from
        missing = {label: ~having(frame, factor.columns) for label, factor in side.factors.items()}
    lacking = [np.any([missing[f] for f in term if f in missing], axis=0) for term in side.terms]
    return ~np.column_stack(lacking)
