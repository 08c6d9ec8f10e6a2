"""Dates, in the forms that tables hold them."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jesf.inputs.tables import check_known, holds_numbers, to_floats
from jesf.inputs.values import find_gaps
from jesf.messages import listed

DAY, MONTH, YEAR = r"[0-3]?\d", r"(0?[1-9]|1[0-2])", r"(1[6-9]|2[01])\d\d"
NAMED = (
    r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?)\.?"
)
FORMS = (
    rf"{YEAR}[-/.]{MONTH}[-/.]{DAY}",
    rf"{YEAR}[-/]{MONTH}",
    rf"{DAY}[-/.]{DAY}[-/.]{YEAR}",
    rf"{DAY}/{DAY}/\d\d",
    rf"({DAY}[- ])?{NAMED}[- ]({YEAR}|\d\d)",
    rf"{NAMED} {DAY},? {YEAR}",
)
WRITTEN_DATE = re.compile(rf"\s*({'|'.join(FORMS)})([T ]\d\d?:\d\d.*)?\s*", re.IGNORECASE)


def _is_season(text: str) -> bool:
    """Whether it spans two years, as 2010-11 does."""
    match = re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", text.strip())
    return match is not None and int(match[2]) == int(match[1]) + 1


def _is_date(value: object) -> bool:
    if isinstance(value, str):
        return WRITTEN_DATE.fullmatch(value) is not None and not _is_season(value)
    return isinstance(value, datetime.date | np.datetime64 | pd.Period)


def holds_dates(values: Sequence[object]) -> bool:
    return 2 * sum(map(_is_date, values)) > len(values)


def days(dates: object) -> np.ndarray:
    """Since 1 January 1970, in UTC; or the length of a duration. Text must be ISO 8601."""
    column = pd.Series(dates)
    if column.dtype.kind == "m":
        return np.asarray(column / pd.Timedelta(days=1), np.float64)
    if holds_numbers(column):
        raise TypeError("days() takes dates, not numbers")
    if column.dtype.kind != "M":
        column = column.astype(object).map(_first_moment)
    # Other orders are not guessed: 01/02/2024 is January in some places and February in others.
    moments = pd.to_datetime(column, format="ISO8601", utc=True, errors="coerce")
    unread = column[moments.isna() & column.notna()]
    if len(unread):
        raise ValueError(
            f"days() reads text as year-month-day, and cannot read {listed(unread.unique(), 2)}. "
            "Convert the column with pandas.to_datetime(..., format=...)"
        )
    return days(moments - pd.Timestamp(0, tz="UTC"))


def _first_moment(value: object) -> object:
    return value.start_time if isinstance(value, pd.Period) else value


def read_time(time: Any) -> tuple[np.ndarray, bool]:
    """(n,) numbers as they are, and dates and durations in days; also whether they were dates."""
    if isinstance(time, pd.DataFrame) and time.shape[1] == 1:
        time = time.iloc[:, 0]
    check_known(time, "time")
    if np.ndim(time) != 1:
        raise ValueError(f"time must have one value a row; got shape {np.shape(time)}.")
    column = pd.Series(time if isinstance(time, pd.Series | pd.Index | list) else np.asarray(time))
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if holds_numbers(column):
        values = to_floats(column)
        find_gaps(values[:, None], "time")
        return values, False
    try:
        return days(column), column.dtype.kind != "m"
    except ValueError as error:
        raise ValueError(
            f"time must hold numbers or dates. {error}.".replace("days()", "It")
        ) from None
