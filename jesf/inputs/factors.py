"""Columns on their way into a formula: numbers, or factors with known levels."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from jesf.inputs.messages import listed
from jesf.inputs.tables import holds_numbers, to_floats

NUMBER = r"[\s$€£]*[-+−]?[\d.,'\s]*\d[.,]?([eE][-+]?\d+)?[\s%$€£]*"
MAX_UNDECLARED_LEVELS = 500


def normalise(column: pd.Series) -> pd.Series:
    """Floats, objects or a categorical, so that every kind of table gives the same matrix."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if column.dtype.kind in "mM":
        return column
    if not holds_numbers(column):
        return column.astype(object)
    # Integers too become floats: their powers and products would overflow unseen.
    return pd.Series(to_floats(column), name=column.name)


def check_not_numbers(column: pd.Series) -> None:
    """Refuse text that would become a factor by accident."""
    if column.dtype.kind in "mM":
        raise TypeError(f"{column.name!r} holds dates or times. Convert it to numbers or a factor.")
    if column.dtype != object:
        return
    levels = pd.Series(column.dropna().unique()).astype(str)
    numeric = levels.str.fullmatch(NUMBER)
    remedy = f"If it is meant as a factor, write C({column.name})."
    if numeric.mean() > 0.5:
        odd = f" (but also {listed(levels[~numeric], 3)})" if not numeric.all() else ""
        raise TypeError(
            f"{column.name!r} holds numbers stored as text, such as {listed(levels[numeric][:2])}"
            f"{odd}. Convert it with pandas.to_numeric. {remedy}"
        )
    if len(levels) > MAX_UNDECLARED_LEVELS:
        raise ValueError(f"{column.name!r} is text with {len(levels):,} different values. {remedy}")


def check_levels(name: str, found: Iterable[Any], known: Sequence[Any]) -> None:
    allowed = set(known)
    unseen = [level for level in found if level not in allowed]
    if unseen:
        raise ValueError(
            f"{name!r} has levels that the fit never saw: {listed(unseen)}. "
            f"It knows {listed(known)}."
        )
