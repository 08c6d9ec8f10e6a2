"""What a factor evaluates to: numbers, or categories with known levels."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.materializers.types.factor_values import FactorValuesMetadata

from jesf.inputs.tables.columns import holds_numbers, to_floats
from jesf.inputs.tables.dates import holds_calendar_dates, holds_dates
from jesf.messages import listed, warn

NUMBER = r"[\s$€£]*[-+−]?[\d.,'\s]*\d[.,]?([eE][-+]?\d+)?[\s%$€£]*"
MAX_UNDECLARED_LEVELS = 500


@dataclass(frozen=True)
class Numbers:
    array: np.ndarray  # (n, columns)
    names: tuple[Hashable, ...] | None  # None for a single column without a name
    coding: FactorValuesMetadata | None = None  # how to name and reduce the columns

    def take(self, positions: np.ndarray) -> "Numbers":
        """The rows at these positions. Position -1 gives a missing value."""
        array = np.full((len(positions), self.array.shape[1]), np.nan)
        array[positions >= 0] = self.array[positions[positions >= 0]]
        return replace(self, array=array)

    def ranks(self) -> np.ndarray:
        return self.array[:, 0]

    def equals(self, other: "Values") -> bool:
        if not isinstance(other, Numbers) or other.array.shape != self.array.shape:
            return False
        size = np.abs(self.array).max(axis=0, initial=0, where=np.isfinite(self.array))
        return bool(np.isclose(other.array, self.array, 1e-9, 1e-12 * size, equal_nan=True).all())

    def for_formulaic(self) -> object:
        columns = self.array.T
        values = columns[0] if self.names is None else dict(zip(self.names, columns, strict=True))
        return values if self.coding is None else FactorValues(values, metadata=self.coding)


@dataclass(frozen=True)
class Categories:
    codes: np.ndarray  # (n,) -1 where missing
    levels: tuple[Hashable, ...]
    coding: FactorValuesMetadata | None = None  # the contrasts

    def take(self, positions: np.ndarray) -> "Categories":
        return replace(self, codes=np.where(positions < 0, -1, self.codes[positions]))

    def ranks(self) -> np.ndarray:
        return self.codes

    def equals(self, other: "Values") -> bool:
        def labels(categories: Categories) -> list[Hashable]:
            return [categories.levels[code] if code >= 0 else None for code in categories.codes]

        return isinstance(other, Categories) and labels(self) == labels(other)

    def seen(self) -> tuple[Hashable, ...]:
        return tuple(self.levels[code] for code in np.unique(self.codes) if code >= 0)

    def recoded(self, label: str, levels: Sequence[Hashable]) -> "Categories":
        """The same values coded by a fit's levels, which must include all that occur."""
        known = {level: code for code, level in enumerate(levels)}

        def find(level: Hashable) -> int:
            rounded = float(level) if isinstance(level, int) else level
            return known.get(level, known.get(rounded, -1))

        unseen = [level for level in self.seen() if find(level) < 0]
        if unseen:
            raise ValueError(
                f"{label!r} has levels that the fit never saw: {listed(unseen)}. "
                f"It knows {listed(levels)}."
            )
        codes = np.array([*map(find, self.levels), -1])[self.codes]
        return replace(self, codes=codes, levels=tuple(levels))

    def for_formulaic(self) -> object:
        levels = pd.Index(self.levels, dtype=object, tupleize_cols=False)
        # formulaic would code a missing value as the reference. Those rows are masked afterwards.
        values = pd.Series(pd.Categorical.from_codes(np.maximum(self.codes, 0), levels))
        return values if self.coding is None else FactorValues(values, metadata=self.coding)


Values = Numbers | Categories


def _numbers(column: object) -> np.ndarray:
    series = pd.Series(column)
    if series.dtype.kind in "mM" or holds_calendar_dates(series):
        raise TypeError("it holds dates or times; write days() for a trend, or C() for a factor")
    if not holds_numbers(series):
        raise TypeError(f"it holds {pd.api.types.infer_dtype(series)} values, not numbers")
    return to_floats(series)


def interpret(result: Any, n_rows: int, *, as_categories: bool) -> Values:
    """Convert what a factor's code returned. With `as_categories`, numbers are levels."""
    coding = getattr(result, "__formulaic_metadata__", None)
    result = result.__wrapped__ if isinstance(result, FactorValues) else result
    names = None
    if isinstance(result, Mapping | pd.DataFrame):
        names = tuple(result)
        columns = [column for _, column in result.items()]
    elif np.ndim(result) == 2:
        columns = list(np.asarray(result).T)
        names = getattr(coding, "column_names", None) or tuple(range(len(columns)))
    else:
        columns = [result]
    if not columns or any(np.shape(column) != (n_rows,) for column in columns):
        raise ValueError("it must give one value for each row")
    if names is None:
        series = pd.Series(result)
        declared = coding is not None and coding.kind.value == "categorical"
        is_dated = series.dtype.kind in "mM" or holds_calendar_dates(series)
        is_numeric = holds_numbers(series) or series.dtype.kind == "c"
        if declared or as_categories or not (is_dated or is_numeric):
            categorical = pd.Categorical(series)
            return Categories(
                np.asarray(categorical.codes), tuple(categorical.categories.tolist()), coding
            )
    return Numbers(np.column_stack([_numbers(column) for column in columns]), names, coding)


def check_text(name: Hashable, levels: Sequence[Hashable]) -> None:
    """Refuse, or warn of, a column that would become a factor by accident."""
    as_factor = f"If it is meant as a factor, write C({_as_written(name)})."
    if holds_dates(levels):
        message = (
            f"{name!r} holds dates, which make a factor with {len(levels):,} levels. For a trend "
            f"write days({_as_written(name)}). {as_factor}"
        )
        if len(levels) > MAX_UNDECLARED_LEVELS:
            raise ValueError(message)
        warn(message)
        return
    texts = pd.Series(levels, dtype=object).astype(str)
    numeric = texts.str.fullmatch(NUMBER)
    if numeric.mean() > 0.5:
        odd = f" (but also {listed(texts[~numeric], 3)})" if not numeric.all() else ""
        raise TypeError(
            f"{name!r} holds numbers stored as text, such as {listed(texts[numeric][:2])}"
            f"{odd}. Convert it with pandas.to_numeric. {as_factor}"
        )
    if len(levels) > MAX_UNDECLARED_LEVELS:
        raise ValueError(f"{name!r} is text with {len(levels):,} different values. {as_factor}")


def _as_written(name: Hashable) -> str:
    return str(name) if str(name).isidentifier() else f"`{name}`"
