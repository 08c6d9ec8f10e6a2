"""A file's table, whose columns become numbers or labels only as the model needs them."""

import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from enum import Enum, auto

import pandas as pd

from jesf.cli.files.numbers import MISSING, is_numeral, to_numbers
from jesf.cli.files.spelling import unify
from jesf.inputs.tables.columns import select
from jesf.messages import listed, warn

MOST_CODES = 30  # numerals with more different values than this are taken for measurements
FIRST_INEXACT = 2**53  # from here on, a float cannot hold every identifier
LEADING_ZERO = re.compile(r"0\d")
ZERO_DECIMALS = re.compile(r"[.,]0+$")


class Use(Enum):
    """What the model does with a column."""

    NUMBER = auto()  # computes with it
    TERM = auto()  # has it alone in a formula, as a slope or a factor
    FACTOR = auto()  # has it in C() or among the groups
    TEXT = auto()  # compares it with text
    TIME = auto()  # takes it as numbers, or else as dates


def has_few_values(column: pd.Series) -> bool:
    return bool(column.nunique() <= min(MOST_CODES, column.count() / 2))


def merged_codes(text: pd.Series, numbers: pd.Series) -> list[str]:
    """Two cells that are one number but may be two codes, as 1.1 and 1.10 are; or none."""
    first_seen: dict[float, str] = {}
    cells = unify(text[numbers.notna()]).drop_duplicates()
    for cell, number in zip(cells, numbers[cells.index], strict=True):
        other = first_seen.setdefault(number, cell)
        if ZERO_DECIMALS.sub("", other) != ZERO_DECIMALS.sub("", cell):
            return [other, cell]
    return []


def has_significant_zeros(text: pd.Series, numbers: pd.Series) -> bool:
    """Whether numerals have zeros that only codes need, as in 007, or in 1.10 beside 1.1."""
    is_padded = any(map(LEADING_ZERO.match, text.dropna().unique()))
    return is_padded or bool(merged_codes(text, numbers))


def as_factor(text: pd.Series) -> pd.Series:
    """Labels that a formula takes as a factor even if they look like numbers."""
    return unify(text).astype("category")


@dataclass(frozen=True)
class Sheet:
    """A table of delimited text, whose columns' types must be inferred from their cells."""

    table: pd.DataFrame  # indexed by line or row number
    decimal: str | None
    missing: tuple[str, ...]  # the user's own spellings

    def typed(
        self, uses: Mapping[Hashable, Use], levels: Mapping[Hashable, Collection[str]] | None = None
    ) -> pd.DataFrame:
        """The columns in use. Those with `levels` are text, spelt as the levels are."""
        columns = {}
        for name, column in select(self.table, list(uses), "The model").items():
            if levels and name in levels:
                columns[name] = self._with_levels(column, levels[name])
            else:
                columns[name] = self._without_missing_codes(self._column(column, uses[name]))
        return pd.DataFrame(columns, self.table.index)

    def plain(self) -> pd.DataFrame:
        """The whole table as it was read, for writing out again."""
        return self.table

    def _text(self, column: pd.Series) -> pd.Series:
        return column.mask(column.isin({*MISSING, *self.missing}))

    def _numbers(self, text: pd.Series, *, labels: bool) -> pd.Series | None:
        return to_numbers(text, self.decimal, labels=labels)

    def _with_levels(self, column: pd.Series, levels: Collection[str]) -> pd.Series:
        is_level = column.isin(set(levels).difference(self.missing))  # even if it is "NA"
        return unify(self._text(column).mask(is_level, column), levels)

    def _without_missing_codes(self, column: pd.Series) -> pd.Series:
        """Mask the numeric codes for missing by value, so that --na -999 also covers -999.0."""
        if not self.missing or isinstance(column.dtype, pd.CategoricalDtype):
            return column
        numerals = pd.Series(list(filter(is_numeral, self.missing)), dtype=object)
        codes = to_numbers(numerals, self.decimal or ".", labels=True)
        return column if codes is None else column.mask(column.isin(codes))

    def _column(self, column: pd.Series, use: Use) -> pd.Series:
        text = self._text(column)
        numbers = None if use is Use.TEXT else self._numbers(text, labels=use is Use.FACTOR)
        if numbers is None:
            return unify(text)
        if use is Use.FACTOR and (numbers.abs() >= FIRST_INEXACT).any():
            return unify(text)
        if use is Use.FACTOR and (codes := merged_codes(text, numbers)):
            warn(
                f"In column {column.name!r}, {codes[0]!r} and {codes[1]!r} are taken as two levels."
            )
            return unify(text)
        if use is Use.TERM and has_few_values(text) and (codes := merged_codes(text, numbers)):
            warn(
                f"In column {column.name!r}, {codes[0]!r} and {codes[1]!r} are taken as one "
                f"number. If they are codes, write C({column.name})."
            )
        return numbers


def _holds_text(column: pd.Series) -> bool:
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    values = column.cat.categories if is_categorical else column.dropna()
    return bool(pd.api.types.infer_dtype(values) == "string")


class TypedSheet(Sheet):
    """Parquet and geographic files, which store each column's type and its missing values."""

    @property
    def _has_geometry(self) -> bool:
        return "geometry" in map(str, self.table.dtypes)

    def typed(
        self, uses: Mapping[Hashable, Use], levels: Mapping[Hashable, Collection[str]] | None = None
    ) -> pd.DataFrame:
        """The columns in use, and any geometry."""
        table = super().typed(uses, levels)
        if not self._has_geometry:
            return table
        return type(self.table)(table, geometry=self.table.geometry)

    def plain(self) -> pd.DataFrame:
        """The whole table, with any geometry as WKT text."""
        return self.table.to_wkt(rounding_precision=-1) if self._has_geometry else self.table

    def _with_levels(self, column: pd.Series, levels: Collection[str]) -> pd.Series:
        if not _holds_text(column):
            return column
        return super()._with_levels(column.astype(object), levels)

    def _column(self, column: pd.Series, use: Use) -> pd.Series:
        if use is Use.FACTOR and column.dtype.kind == "f" and column.abs().max() >= FIRST_INEXACT:
            warn(
                f"Column {column.name!r} is read as floats, in which identifiers this long may "
                "have merged. Store it as text."
            )
        if not _holds_text(column):
            return column
        if isinstance(column.dtype, pd.CategoricalDtype):
            return self._categorical(column)
        if use is Use.TERM:
            return self._codes(column) if has_few_values(column) else self._measurements(column)
        is_numeric = use in (Use.NUMBER, Use.TIME)
        numbers = self._numbers(self._text(column), labels=False) if is_numeric else None
        return self._labels(column) if numbers is None else numbers

    def _labels(self, column: pd.Series) -> pd.Series:
        labels = unify(column.mask(column.isin({"", *self.missing})).astype(object))
        if doubtful := sorted(MISSING.intersection(labels.unique())):
            warn(
                f"In column {column.name!r}, {listed(doubtful)} is taken as a label. If it means "
                "missing, list it after --na."
            )
        return labels

    def _measurements(self, column: pd.Series) -> pd.Series:
        """Type a text column with many values that stands alone in a formula.

        Numerals become numbers, since as a factor they would fit nonsense.
        """
        numbers = self._numbers(self._text(column), labels=False)
        if numbers is None:
            return self._labels(column)
        warn(
            f"Column {column.name!r} is stored as text, but is taken as numbers. Write "
            f"I({column.name}) to confirm that, or C({column.name}) for a factor."
        )
        return numbers

    def _codes(self, column: pd.Series) -> pd.Series:
        """Type a text column with few values that stands alone in a formula, as a factor."""
        labels = self._labels(column)
        if not any(map(is_numeral, labels.dropna().unique())):
            return labels
        numbers = self._numbers(self._text(labels), labels=True)
        if numbers is not None and not has_significant_zeros(labels, numbers):
            warn(
                f"Column {column.name!r} is stored as text, so it is taken as a factor. Write "
                f"C({column.name}) to confirm that, or I({column.name}) for a number."
            )
        return as_factor(labels)

    def _categorical(self, column: pd.Series) -> pd.Series:
        """Tidy a categorical's labels. The file's order of levels stays: it sets the reference."""
        levels = self._labels(column.cat.categories.to_series(name=column.name))
        kind = pd.CategoricalDtype(levels.dropna().unique(), column.cat.ordered)
        return column.astype(object).map(levels).astype(kind)
