"""The columns that a command needs from its file, typed for what the model does with them."""

import fnmatch
import re
from argparse import Namespace
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path
from typing import TypeGuard
from zipfile import BadZipFile

import pandas as pd
from scipy import io, sparse

from jesf.cli.files.columns import Sheet, Use
from jesf.cli.files.sheets import Dialect, read_sheet
from jesf.inputs import formulas
from jesf.inputs.roles.groups import (
    factor_names,
    group_columns,
    levels_by_column,
    mentioned_columns,
)
from jesf.inputs.rows import Labels
from jesf.inputs.tables.columns import as_names
from jesf.messages import listed, warn

# What follows a column's name in soil == 'a', soil.isin(['a']) and soil.str[0].
AS_TEXT = r"""\s*([=!]=\s*['"]|\.isin\(\W*['"]|\.str\b)"""


def _dialect(options: Namespace) -> Dialect:
    return Dialect(options.encoding, options.decimal, tuple(options.na), options.sheet)


def _numbers(names: Iterable[Hashable]) -> dict[Hashable, Use]:
    return {name: Use.NUMBER for name in names if name is not None}


def _uses(side: formulas.Side) -> dict[Hashable, Use]:
    """How one side of a formula uses each of its columns."""
    factors = formulas.declared_factors(side)
    computed = [factor for factor in side.factors.values() if factor.column is None]
    calculated_with = {name for factor in computed for name in factor.columns}

    def use(name: Hashable) -> Use:
        read = re.escape(f"Q({name!r})")
        if any(re.search(rf"{read}{AS_TEXT}|days\({read}", factor.code) for factor in computed):
            return Use.TEXT
        if name in factors:
            return Use.FACTOR
        return Use.NUMBER if name in calculated_with else Use.TERM

    return {name: use(name) for name in side.columns}


def _texts(side: formulas.Side | None) -> dict[Hashable, Use]:
    return {name: use for name, use in (_uses(side) if side else {}).items() if use is Use.TEXT}


def _offset_words(offset: str | None) -> list[str]:
    """The words of an offset that may name columns, including the whole of it."""
    return [offset, *formulas.mentioned(offset)] if offset else []


def _offset_uses(offset: str | None, sheet: Sheet) -> dict[Hashable, Use]:
    expression = formulas.parse_expression(offset, sheet.table, "offset")
    return _numbers([offset]) if expression is None else _uses(expression)


def _are_text(levels: Sequence[Hashable]) -> TypeGuard[Sequence[str]]:
    return isinstance(levels[0], str)


def _matching(patterns: list[str], columns: list[str]) -> list[str]:
    matched: list[str] = []
    for pattern in patterns:
        matches = [
            c for c in columns if c == pattern or fnmatch.fnmatchcase(c.lower(), pattern.lower())
        ]
        if not matches:
            raise ValueError(f"--responses {pattern!r} matches none of {listed(columns)}.")
        matched += matches
    return list(dict.fromkeys(matched))


def _empty(table: pd.DataFrame, names: Iterable[Hashable]) -> list[Hashable]:
    return [name for name in names if table[name].isna().all()]


def _check_not_empty(table: pd.DataFrame, responses: Sequence[Hashable], file: str) -> None:
    """Refuse a column with no values.

    An empty response among others that have values is left to the fit, which gives it a status.
    """
    empty = _empty(table, table.columns)
    if not set(responses) <= set(empty):
        empty = [name for name in empty if name not in responses]
    if empty:
        raise ValueError(
            f"{file} has no values in {listed(empty)}: every cell there is empty or missing. "
            "Fill them in, or leave the column out of the model."
        )


def read_for_fit(
    options: Namespace, groups: list[str], time: str | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """Read the columns that the model needs. Also give the names that --responses matches."""
    if "~" not in options.formula:
        raise ValueError(f"FORMULA needs a '~', as in 'y ~ a + b'; got {options.formula!r}.")
    if bool(options.responses) == bool(options.formula.partition("~")[0].strip()):
        raise ValueError("Name the responses either before the formula's '~' or by --responses.")
    named = _numbers([*(options.coords or ()), options.weights])
    named |= {time: Use.TIME} if time else {}
    wanted = [*named, *_offset_words(options.offset), *formulas.mentioned(options.formula)]
    sheet = read_sheet(options.file, [*mentioned_columns(groups), *wanted], _dialect(options))
    # Against the header alone, since as many names as rows would be taken for labels.
    named = dict.fromkeys(group_columns(groups, sheet.table[:0]), Use.FACTOR) | named
    named |= _offset_uses(options.offset, sheet)

    left, right = formulas.parse(options.formula, sheet.table, True, list(named))
    responses = list(left.columns) if left else []
    uses = _uses(right) | named | _numbers(responses) | _texts(left)
    picked = _matching(options.responses or [], [c for c in sheet.table if c not in uses])
    table = sheet.typed(uses | _numbers(picked))
    _check_not_empty(table, responses + picked, options.file)
    return table, picked


def _blocks(options: Namespace, labels: Labels) -> list[Hashable]:
    """The name of the new rows' samples or replicates, if the fit has any."""
    return [
        options.samples or options.replicates or grouping.name for grouping in labels.block_groups
    ]


def _levels_of_groups(
    options: Namespace, labels: Labels, table: pd.DataFrame
) -> dict[Hashable, Sequence[Hashable]]:
    """For each column that the groups of new rows are made of, the fit's labels."""
    fitted = [grouping.name for grouping in labels.plain_groups]
    factors = factor_names(options.groups, table) if options.groups else fitted
    if factors and not fitted:
        raise ValueError("--groups was passed, but the fit has no groups.")
    if len(factors) != len(fitted):
        raise ValueError(f"--groups must name a column for each of the fit's: {listed(fitted)}.")
    return levels_by_column([*factors, *_blocks(options, labels)], labels.groups, table)


def read_for_prediction(options: Namespace, labels: Labels) -> tuple[Sheet, pd.DataFrame]:
    """The whole file, and the columns that the fit needs, each with the type that it had there."""
    side = labels.covariates.formula
    uses = _numbers(side.columns if side else labels.covariates.labels)
    uses |= _texts(side)
    groups = options.groups or [grouping.name for grouping in labels.plain_groups]
    groups = [*groups, *_blocks(options, labels)]
    offsets = as_names(options.offset or labels.offset)
    uses = _numbers([options.weights, *labels.named]) | uses
    if time := options.time or (labels.time if isinstance(labels.time, str) else None):
        uses = {time: Use.TIME} | uses
    coords = options.coords or labels.coords or ()
    wanted = [*mentioned_columns(groups), *uses, *coords]
    wanted += [word for offset in offsets for word in _offset_words(offset)]
    sheet = read_sheet(options.file, wanted, _dialect(options))
    group_levels = _levels_of_groups(options, labels, sheet.table)
    offset_uses = {
        name: use for entry in offsets for name, use in _offset_uses(entry, sheet).items()
    }
    uses = _numbers(group_levels) | offset_uses | uses
    uses |= _numbers(name for name in coords if options.coords or name in sheet.table)

    # A column of codes is text if it was text in the fit, even where these rows look numeric.
    known = {**formulas.levels_by_column(side), **group_levels}
    text = {name: levels for name, levels in known.items() if _are_text(levels)}
    table = sheet.typed(uses, text)
    if empty := _empty(table, uses):
        warn(f"{options.file} has no values in {listed(empty)}, so no row can be predicted.")
    return sheet, table


def read_knots(options: Namespace) -> pd.DataFrame | pd.Series:
    """Read the knots from a file that has the columns of --coords, or geometry."""
    coords = options.coords or []
    dialect = _dialect(options)._replace(sheet=None)
    table = read_sheet(options.knots, coords, dialect).typed(_numbers(coords))
    if not coords and not hasattr(table, "crs"):
        raise ValueError(
            f"Without --coords the knots must be geometry, which {options.knots} lacks."
        )
    return table[coords] if coords else table.geometry


def _read_gal(path: Path) -> object:
    try:
        import libpysal
    except ImportError:
        raise ImportError(f"{path} needs libpysal: pip install libpysal.") from None
    file = libpysal.io.open(str(path))
    try:
        weights = file.read()
    finally:
        file.close()
    ids = pd.Index(weights.id_order)
    numbers = pd.to_numeric(ids, errors="coerce")
    if not (numbers.is_monotonic_increasing or (numbers.hasnans and ids.is_monotonic_increasing)):
        warn(
            f"The areas of {path} ({listed(ids[:3])}, …) are not in the order of their ids. They "
            "are matched to the rows by position, so the table must be in that same order."
        )
    return weights.sparse


def read_neighbors(path: Path) -> object:
    """Read a neighbour matrix, whose rows must be in the order of the table's."""
    readers = {".npz": sparse.load_npz, ".mtx": io.mmread, ".gal": _read_gal}
    if path.suffix.lower() not in readers:
        raise ValueError(f"--neighbors must end in .npz, .mtx, .gal or .jesf; got {path.name!r}.")
    path.stat()  # so that a missing file is named as such
    try:
        return readers[path.suffix.lower()](path)
    except (ValueError, KeyError, IndexError, EOFError, BadZipFile) as error:
        raise ValueError(f"{path} is not a neighbour matrix in its format: {error}") from None
