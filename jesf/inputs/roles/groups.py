"""Grouping factors, as codes into their levels.

As in lme4, the name "a:b" is one factor whose labels are the pairs (a, b), and "a/b" stands for
the two factors "a" and "a:b". A column with exactly that name takes precedence.
"""

import re
from collections.abc import Hashable, Iterable, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from jesf.inputs.tables.columns import (
    as_names,
    check_array_like,
    check_lengths,
    has_names,
    holds_numbers,
    resolve,
    select,
    to_pandas,
)
from jesf.inputs.tables.frames import Table, is_table
from jesf.messages import listed


class Grouping(NamedTuple):
    name: Hashable
    levels: tuple[Hashable, ...]


def _split(name: str, sign: str) -> list[str]:
    parts = [part.strip() for part in name.split(sign)]
    return parts if len(parts) > 1 and all(parts) else [name]


def _columns_of(name: Hashable, frame: pd.DataFrame) -> Sequence[Hashable]:
    """The columns that one factor is made of."""
    if not isinstance(name, str) or has_names(frame, [name]):
        return [name]
    return _split(name, ":")


def factor_names(names: Iterable[str], frame: pd.DataFrame) -> list[str]:
    """The factors that the names stand for, each once."""
    by_columns: dict[frozenset[Hashable], str] = {}  # since "a:b" and "b:a" are one factor
    for name in names:
        nested = [name] if has_names(frame, [name]) else _split(name, "/")
        for factor in accumulate(nested, "{}:{}".format):
            by_columns.setdefault(frozenset(_columns_of(factor, frame)), factor)
    return list(by_columns.values())


def _columns(factors: Iterable[Hashable], frame: pd.DataFrame) -> list[Hashable]:
    return list(dict.fromkeys(column for name in factors for column in _columns_of(name, frame)))


def _combined(columns: pd.DataFrame) -> pd.Series:
    """Each row's labels as a tuple, which is missing if one of them is."""
    by_labels = columns.reset_index(drop=True).groupby(list(columns), observed=True)
    codes = by_labels.ngroup().fillna(-1).to_numpy(int)
    distinct, first_rows = np.unique(codes, return_index=True)
    levels = columns.iloc[first_rows[distinct >= 0]].itertuples(index=False, name=None)
    categories = pd.Index(list(levels), dtype=object, tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(codes, categories), columns.index)


def _labels(factors: Sequence[Hashable], frame: pd.DataFrame) -> pd.DataFrame:
    """A table with a column of labels for each factor."""
    labels = {}
    for name in factors:
        columns = select(frame, _columns([name], frame), "groups")
        labels[name] = (_combined(columns) if columns.shape[1] > 1 else columns.iloc[:, 0]).array
    return pd.DataFrame(labels, frame.index)


def mentioned_columns(names: Iterable[Hashable]) -> list[Hashable]:
    """Every column that factor names such as "a:b" could refer to, before the table is known."""
    names = list(names)
    parts = (part for name in names if isinstance(name, str) for part in re.split("[/:]", name))
    return list(dict.fromkeys([*names, *(part.strip() for part in parts)]))


def levels_by_column(
    factors: Sequence[Hashable], groupings: Sequence[Grouping], frame: pd.DataFrame
) -> dict[Hashable, Sequence[Hashable]]:
    """The labels that a fit knows for each column of `factors`, which match its `groupings`."""
    known: dict[Hashable, Sequence[Hashable]] = {}
    for name, grouping in zip(factors, groupings, strict=True):
        columns = _columns_of(name, frame)
        if len(columns) == 1:
            known[columns[0]] = grouping.levels
        else:
            parts = pd.DataFrame(list(grouping.levels), dtype=object)
            if parts.shape[1] != len(columns):
                raise ValueError(f"groups: {name!r} cannot stand for the fit's {grouping.name!r}.")
            known |= {column: parts[k].unique().tolist() for k, column in enumerate(columns)}
    return known


def read_factors(names: Sequence[str], frame: pd.DataFrame) -> pd.DataFrame:
    """A column of labels for each factor that the names stand for."""
    return _labels(factor_names(names, frame), frame)


def group_columns(
    groups: object, frame: pd.DataFrame | None, known: Sequence[Grouping] = ()
) -> list[Hashable]:
    """The columns that `groups` names, or if it is None those of the `known` factors.

    There are none if `groups` holds the labels themselves.
    """
    names = as_names(groups)
    if frame is None:
        return [groups] if isinstance(groups, str) else []
    if groups is None:
        return _columns((grouping.name for grouping in known), frame)
    if isinstance(groups, str) or len(names) != len(frame) or not names:
        return _columns(factor_names(names, frame), frame)
    # A string for each row is a label, unless a few rows happen to match the number of factors.
    if len(set(names)) < len(names) or any(names[0] in grouping.levels for grouping in known):
        return []
    columns = _columns(factor_names(names, frame), frame)
    return columns if has_names(frame, columns) else []


def find_groups(
    groups: object,
    frame: pd.DataFrame | None,
    known: Sequence[Grouping] = (),
    argument: str = "groups",
) -> object:
    """The group labels, looked up in the frame if `groups` names columns."""
    if frame is None and isinstance(groups, str):
        return resolve(groups, frame, argument)  # which asks for the table
    if groups is None or frame is None or not group_columns(groups, frame, known):
        return to_pandas(groups)
    return read_factors(as_names(groups), frame)


def _as_array(groups: object) -> np.ndarray:
    """Group labels as an array, with integers kept as integers and missing values as missing."""
    check_array_like(groups, "groups")
    if isinstance(groups, np.ma.MaskedArray):
        return np.array(groups.tolist(), object)
    if isinstance(groups, pd.Index | ExtensionArray):
        return np.asarray(groups.astype(object))
    if isinstance(groups, list | tuple):
        return np.array(groups, object)
    return np.asarray(groups)


def as_table(groups: object, argument: str = "groups") -> pd.DataFrame:
    """Group labels of any form, as a table with a column for each factor."""
    if isinstance(groups, pd.Series):
        return groups.to_frame("group" if groups.name is None else groups.name)
    if isinstance(groups, pd.DataFrame) and groups.shape[1]:
        return select(groups, list(dict.fromkeys(groups.columns)), argument)
    values = _as_array(groups)
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(f"{argument} must have a label for each row; got shape {values.shape}.")
    names = ["group"] if values.ndim == 1 else [f"group{k}" for k in range(values.shape[1])]
    return pd.DataFrame(values, columns=names)


def one_factor(labels: object, argument: str) -> pd.DataFrame:
    """The labels of `samples` or `replicates`, as a table of exactly one column."""
    is_named = isinstance(labels, pd.DataFrame) or getattr(labels, "name", None) is not None
    table = as_table(labels, argument)
    if table.shape[1] > 1:
        raise ValueError(
            f"{argument} takes one factor, but got {listed(table)}. Combine two as 'a:b'."
        )
    return table if is_named else table.set_axis([argument.removesuffix("s")], axis=1)


def join_factors(groups: object, blocks: object, argument: str) -> pd.DataFrame | None:
    """The labels of the groups, and then of the samples or replicates, which `argument` names."""
    tables = {} if groups is None else {"groups": as_table(groups)}
    if blocks is not None:
        tables[argument] = one_factor(blocks, argument)
    if len(tables) < 2:
        return next(iter(tables.values()), None)
    check_lengths({name: table.shape[:1] for name, table in tables.items()})
    return pd.concat([table.reset_index(drop=True) for table in tables.values()], axis=1)


def _in_order(labels: pd.Series) -> tuple[Hashable, ...]:
    return tuple(pd.factorize(labels, sort=True)[1].tolist())


def learn_groupings(table: pd.DataFrame, keep: np.ndarray) -> tuple[Grouping, ...]:
    return tuple(Grouping(name, _in_order(column[keep])) for name, column in table.items())


def unite(first: Grouping, second: Grouping) -> Grouping:
    """The union of two groupings' levels. It is sorted, unless one of them has all levels.

    That keeps the order of a categorical.
    """
    levels = list(dict.fromkeys(first.levels + second.levels))
    whole = (grouping for grouping in (first, second) if len(grouping.levels) == len(levels))
    return next(whole, None) or Grouping(first.name, _in_order(pd.Series(levels, dtype=object)))


def _kind(labels: pd.Series) -> list[bool]:
    """Whether the labels are numbers: one flag, or for tuples a flag for each part."""
    if not all(isinstance(label, tuple) for label in labels):
        return [holds_numbers(labels)]
    parts = pd.DataFrame(labels.drop_duplicates().tolist(), dtype=object)
    return [holds_numbers(part) for _, part in parts.items()]


def encode(table: pd.DataFrame, groupings: Sequence[Grouping]) -> np.ndarray:
    """Each row's level codes (n, F), with -1 for a level that is not among the known ones."""
    codes = []
    for (name, levels), (_, column) in zip(groupings, table.items(), strict=True):
        known = pd.Series(levels, dtype=object)
        values = column.astype(object)
        present = values.dropna()
        if len(present) and len(known) and _kind(known) != _kind(present):
            raise TypeError(
                f"{name!r} has labels such as {listed(present.unique()[:2])}, but in the "
                f"fit such as {listed(levels[:2])}. Convert them to the fit's type."
            )
        codes.append(pd.Index(known, dtype=object).get_indexer(pd.Index(values, dtype=object)))
    return np.column_stack(codes)


def new_groups(
    groups: object, frame: pd.DataFrame | None, groupings: Sequence[Grouping], argument: str
) -> object:
    """The group labels of new rows, in the order of the fit's factors; None if it has none."""
    if not groupings:
        return None
    names = [grouping.name for grouping in groupings]
    if groups is None and frame is None:
        raise ValueError(f"The fit has the {argument} {listed(names)}: pass {argument}= or data=.")
    if groups is None and frame is not None:
        return _labels(names, frame)
    groups = find_groups(groups, frame, groupings, argument)
    if is_table(groups):
        outline = Table(groups).outline
        columns = _columns(names, outline)
        if has_names(outline, columns):
            return _labels(names, Table(groups).pick(columns, "groups"))
    if as_table(groups, argument).shape[1] != len(names):
        raise ValueError(f"{argument} must have a column for each of {listed(names)}.")
    return groups
