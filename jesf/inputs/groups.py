"""Grouping factors, as codes into their levels."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from jesf.inputs.frames import pick_if_present
from jesf.inputs.tables import (
    as_names,
    check_known,
    has_names,
    holds_numbers,
    resolve,
    select,
    to_pandas,
)
from jesf.messages import listed


class Grouping(NamedTuple):
    name: Hashable
    levels: tuple[Hashable, ...]


def group_columns(
    groups: object, frame: pd.DataFrame | None, known: Sequence[Grouping] = ()
) -> list[str]:
    """The columns that `groups` names; none if it holds the labels themselves."""
    names = as_names(groups)
    if isinstance(groups, str) or not names:
        return names
    if frame is None:
        return []
    if len(names) != len(frame):
        return names
    # A string for each row is a label, unless a few rows happen to match the number of factors.
    are_columns = len(set(names)) == len(names) and has_names(frame, names)
    are_levels = any(names[0] in grouping.levels for grouping in known)
    return names if are_columns and not are_levels else []


def find_groups(
    groups: object, frame: pd.DataFrame | None, known: Sequence[Grouping] = ()
) -> object:
    """The labels themselves."""
    if group_columns(groups, frame, known):
        return resolve(groups, frame, "groups")
    return to_pandas(groups)


def _as_array(groups: object) -> np.ndarray:
    """With whole numbers kept whole, and what is missing kept missing."""
    check_known(groups, "groups")
    if isinstance(groups, np.ma.MaskedArray):
        return np.array(groups.tolist(), object)
    if isinstance(groups, pd.Index | ExtensionArray):
        return np.asarray(groups.astype(object))
    if isinstance(groups, list | tuple):
        return np.array(groups, object)
    return np.asarray(groups)


def as_table(groups: object) -> pd.DataFrame:
    """A column of labels for each factor."""
    if isinstance(groups, pd.Series):
        return groups.to_frame("group" if groups.name is None else groups.name)
    if isinstance(groups, pd.DataFrame) and groups.shape[1]:
        return select(groups, list(dict.fromkeys(groups.columns)), "groups")
    values = _as_array(groups)
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(f"groups must have a label for each row; got shape {values.shape}.")
    names = ["group"] if values.ndim == 1 else [f"group{k}" for k in range(values.shape[1])]
    return pd.DataFrame(values, columns=names)


def _in_order(labels: pd.Series) -> tuple[Hashable, ...]:
    return tuple(pd.factorize(labels, sort=True)[1].tolist())


def learn_groupings(table: pd.DataFrame, keep: np.ndarray) -> tuple[Grouping, ...]:
    return tuple(Grouping(name, _in_order(column[keep])) for name, column in table.items())


def unite(first: Grouping, second: Grouping) -> Grouping:
    """The levels of two sets of rows. The order of a categorical is kept while one set has all."""
    levels = list(dict.fromkeys(first.levels + second.levels))
    whole = (grouping for grouping in (first, second) if len(grouping.levels) == len(levels))
    return next(whole, None) or Grouping(first.name, _in_order(pd.Series(levels, dtype=object)))


def encode(table: pd.DataFrame, groupings: Sequence[Grouping]) -> np.ndarray:
    """Codes (n, F), with -1 for a level that is not among the known ones."""
    codes = []
    for (name, levels), (_, column) in zip(groupings, table.items(), strict=True):
        known = pd.Series(levels, dtype=object)
        values = column.astype(object)
        if values.notna().any() and holds_numbers(known) != holds_numbers(values):
            raise TypeError(
                f"groups: {name!r} has labels such as {listed(values.dropna()[:2])}, but in the "
                f"fit such as {listed(levels[:2])}. Convert them to the fit's type."
            )
        codes.append(pd.Index(known).get_indexer(pd.Index(values, dtype=object)))
    return np.column_stack(codes)


def new_groups(groups: object, frame: pd.DataFrame | None, groupings: Sequence[Grouping]) -> object:
    """The labels of new rows, in the order of the fit's factors."""
    names = [grouping.name for grouping in groupings]
    if groups is None and frame is None:
        raise ValueError(f"The fit has the groups {listed(names)}: pass groups= or data=.")
    if groups is None and frame is not None:
        return select(frame, names, "groups")
    groups = pick_if_present(find_groups(groups, frame, groupings), names, "groups")
    if as_table(groups).shape[1] != len(names):
        raise ValueError(f"groups must have a column for each of {listed(names)}.")
    return groups
