"""Dates, in the forms that tables hold them."""

import datetime
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jesf.inputs.tables.columns import check_array_like, holds_numbers, to_floats, to_numpy
from jesf.inputs.tables.libraries import is_xarray, library_of
from jesf.inputs.tables.values import find_gaps
from jesf.messages import listed, warn

DAY = r"[0-3]?\d"
MONTH = r"(0?[1-9]|1[0-2])"
YEAR = r"(1[6-9]|2[01])\d\d"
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
WRITTEN_ZONE = re.compile(r"\d[T ]\d[\d:.,]*\s*(Z|[+-]\d\d?(:?\d\d)?)\s*$")
# In seconds, since pandas computes in the finer unit, and nanoseconds overflow in the year 2262.
EPOCH = pd.Timestamp(0, tz="UTC").as_unit("s")
ONE_DAY = pd.Timedelta(days=1).as_unit("s")

# A clock is what times are counted on: one of these three, or the name of a model's calendar.
NUMBERS, NAIVE, ZONED = "numbers", "naive", "zoned"
DESCRIPTIONS = {
    NUMBERS: "numbers",
    NAIVE: "dates without a time zone",
    ZONED: "dates with a time zone",
}
GREGORIAN = ("standard", "proleptic_gregorian")  # cftime's names of the calendar of pandas
UNRECORDED = {"clock": None}  # the state of days() in a file of format 2


class Times(NamedTuple):
    values: np.ndarray  # (n,) dates are in days since 1970
    clock: str


def _is_season(text: str) -> bool:
    """Whether text such as "2010-11" names two consecutive years, and not a month."""
    match = re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", text.strip())
    return match is not None and int(match[2]) == int(match[1]) + 1


def _is_date(value: object) -> bool:
    if isinstance(value, str):
        return WRITTEN_DATE.fullmatch(value) is not None and not _is_season(value)
    return isinstance(value, datetime.date | np.datetime64 | pd.Period)


def holds_dates(values: Sequence[object]) -> bool:
    return 2 * sum(map(_is_date, values)) > len(values)


def holds_calendar_dates(values: pd.Series | np.ndarray) -> bool:
    """Whether the values are cftime's dates, judged by the first that is not missing."""
    if values.dtype != object:
        return False
    return library_of(next((value for value in values if pd.notna(value)), None)) == "cftime"


def calendar_days(dates: np.ndarray) -> Times:
    """cftime's dates, as days since 1970 in their own calendar."""
    import cftime

    present = pd.notna(dates)
    calendars = {getattr(date, "calendar", "none") for date in dates[present]}
    clocks = {NAIVE if calendar in GREGORIAN else calendar for calendar in calendars}
    if len(clocks) > 1 or "none" in clocks:
        raise ValueError(f"the dates mix the calendars {listed(sorted(calendars))}")
    values = np.full(dates.shape, np.nan)
    values[present] = cftime.date2num(dates[present], "days since 1970-01-01")
    return Times(values, clocks.pop())


def _first_moment(value: object) -> object:
    return value.start_time if isinstance(value, pd.Period) else value


def _has_zone(value: object) -> bool:
    if isinstance(value, str):
        return WRITTEN_ZONE.search(value) is not None
    return getattr(value, "tzinfo", None) is not None


def _clock_of(column: pd.Series) -> str:
    if column.dtype.kind == "M":
        return NAIVE if column.dt.tz is None else ZONED
    has_zone = set(map(_has_zone, column.dropna().unique()))
    if len(has_zone) > 1:
        warn("Some dates have a time zone and some have none. Those without are taken as UTC.")
    return ZONED if has_zone == {True} else NAIVE


def _read_days(dates: object) -> Times:
    """Dates as days since 1 January 1970 in UTC, and durations in days. Text must be ISO 8601."""
    column = pd.Series(dates)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if pd.api.types.infer_dtype(column) == "timedelta":  # such as differences of cftime's dates
        column = pd.to_timedelta(column)
    if column.dtype.kind == "m":
        return Times(np.asarray(column / ONE_DAY, np.float64), NUMBERS)
    if holds_numbers(column):
        raise TypeError("days() takes dates, not numbers")
    if holds_calendar_dates(column):
        return calendar_days(column.to_numpy())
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
    return Times(_read_days(moments - EPOCH).values, _clock_of(column))


def _described(clock: str) -> str:
    return DESCRIPTIONS.get(clock, f"dates of the calendar {clock!r}")


def check_clock(given: str, expected: str, subject: str) -> None:
    """Refuse new times on another clock than the fit's. All time zones are one clock.

    Dates with a time zone get only a warning where the fit's had none.
    """
    if given == expected:
        return
    problem = f"{subject} holds {_described(given)}, but in the fit it held {_described(expected)}"
    if (given, expected) == (ZONED, NAIVE):
        warn(f"{problem}, which are taken as UTC. If they were local, use .dt.tz_localize(None).")
    elif (given, expected) == (NAIVE, ZONED):
        raise TypeError(f"{problem}. Say which zone they are in, with .dt.tz_localize().")
    else:
        raise TypeError(f"{problem}. Convert it.")


def calendar_dates_as_text(dates: object) -> object:
    """Turn cftime's dates into text, and pass other values through.

    That is how a fit that records no clock read the dates of a table.
    """
    column = pd.Series(dates)
    return column.map(str, na_action="ignore") if holds_calendar_dates(column) else dates


def days(dates: object, *, state: dict[str, Any]) -> np.ndarray:
    """The formula's days(), which keeps in `state` the clock of the fit's dates."""
    if state == UNRECORDED:
        return _read_days(calendar_dates_as_text(dates)).values
    values, clock = _read_days(dates)
    check_clock(clock, state.setdefault("clock", clock), "The argument of days()")
    return values


def read_time(time: Any, calendar: str | None = None) -> Times:
    """Times and their clock. Numbers stay as they are; dates and durations become days.

    With a `calendar` the numbers are a cube's dates, as days on that clock.
    """
    if isinstance(time, pd.DataFrame) and time.shape[1] == 1:
        time = time.iloc[:, 0]
    if is_xarray(time):
        time = time.to_numpy()  # which keeps a time zone, where np.asarray gives nanoseconds
    check_array_like(time, "time")
    if np.ndim(time) != 1:
        raise ValueError(f"time must have one value a row; got shape {np.shape(time)}.")
    column = pd.Series(time if isinstance(time, pd.Series | pd.Index | list) else to_numpy(time))
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if holds_numbers(column):
        values = to_floats(column)
        find_gaps(values[:, None], "time")
        return Times(values, calendar or NUMBERS)
    try:
        return _read_days(column)
    except ValueError as error:
        reason = str(error).replace("days()", "it")
        raise ValueError(f"time must hold numbers or dates: {reason}.") from None
