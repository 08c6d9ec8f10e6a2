"""Time zones and calendars, in `time` and in days()."""

from dataclasses import replace

import cftime
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jesf
from jesf.inputs.containers import unpack, unpack_new
from jesf.inputs.reading.new_rows import read_new_rows
from jesf.inputs.reading.training import read_inputs
from jesf.inputs.roles.sites import read_sites
from jesf.inputs.rows import Arguments
from jesf.inputs.tables.columns import to_pandas
from jesf.inputs.tables.dates import read_time
from jesf.storage.fields import Fields
from jesf.storage.labels import labels_record, read_labels

UV = ["u", "v"]
STEPS = np.arange(300) % 75
NAIVE = pd.Series(pd.Timestamp("1971-01-01") + pd.to_timedelta(STEPS, "D"))
ZONED = NAIVE.dt.tz_localize("Etc/GMT-6")  # six hours east
USES = [{"y": "y ~ 1", "time": "t"}, {"y": "y ~ 0 + days(t)"}]


def in_calendar(calendar, year=1971):
    return cftime.num2date(STEPS, f"days since {year:04}-01-01", calendar)


def as_table(case, times):
    return case.table.assign(t=times)


def as_cube(case, times):
    index = pd.Index(times[:75], name="t")
    sites = {name: ("site", case.table[name][:4]) for name in UV}
    return xr.Dataset({"y": (("t", "site"), case.y.reshape(75, 4))}, {"t": index, **sites})


def read(data, **use):
    return read_inputs(unpack(Arguments(data=data, coords=UV, **use)), read_sites)


def new_days(labels, data, **given):
    rows, _ = read_new_rows(labels, unpack_new(labels, Arguments(data=data, **given)), read_sites)
    return np.unique(rows.time if labels.time else rows.x)


@pytest.mark.parametrize(
    ("calendar", "year", "first"),
    [("360_day", 2000, 30 * 360), ("noleap", 1, -1969 * 365), ("all_leap", 2300, 330 * 366)],
)
@pytest.mark.parametrize("use", USES)
def test_a_calendar_counts_its_own_days(case, use, calendar, year, first):
    rows = read(as_table(case, in_calendar(calendar, year)), **use).rows
    assert_allclose(rows.time if "time" in use else rows.x[:, 0], first + STEPS)


@pytest.mark.parametrize("holder", [as_table, as_cube])
@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ 0 + days(t)"])
def test_new_times_are_held_to_the_clock_of_the_fit(case, holder, formula):
    def predicted(fitted, new):
        time = "t" if holder is as_cube or "days" not in formula else None
        labels = read(holder(case, fitted), y=formula, time=time).labels
        return new_days(read_labels(Fields(labels_record(labels))), holder(case, new))

    days = 365 + np.arange(75)
    assert_allclose(predicted(ZONED, ZONED.dt.tz_convert("America/Lima")), days - 0.25)
    assert_allclose(predicted(ZONED, ZONED.astype(str)), days - 0.25)
    assert_allclose(predicted(NAIVE, in_calendar("standard")), days)
    assert_allclose(predicted(in_calendar("365_day"), in_calendar("noleap")), days)
    with pytest.warns(jesf.JesfWarning, match="taken as UTC"):
        assert_allclose(predicted(NAIVE, ZONED), days - 0.25)
    for fitted, new, message in [
        (ZONED, NAIVE, "without a time zone, but.*with a time zone"),
        (ZONED.astype(str), NAIVE.astype(str), "without a time zone, but.*with a time zone"),
        (in_calendar("360_day"), in_calendar("noleap"), "'noleap', but.*'360_day'"),
        (in_calendar("360_day"), NAIVE, "without a time zone, but.*'360_day'"),
        (NAIVE, in_calendar("julian"), "'julian', but"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            predicted(fitted, new)


def test_a_saved_fit_keeps_the_calendar_of_days(case, tmp_path):
    table = as_table(case, in_calendar("360_day"))
    given = {"data": table.assign(step=STEPS), "coords": UV, "basis": case.basis}
    jesf.esf("y ~ a + days(t)", **given).save(tmp_path / "fit.jesf")
    loaded = jesf.load(tmp_path / "fit.jesf")
    assert_allclose(loaded.predict(data=table), jesf.esf("y ~ a + step", **given).fitted)
    with pytest.raises(ValueError, match="'noleap', but in the fit"):
        loaded.predict(data=as_table(case, in_calendar("noleap")))


@pytest.mark.parametrize("use", USES)
def test_a_record_without_a_clock_reads_a_table_in_the_gregorian_calendar(case, use):
    table = as_table(case, in_calendar("noleap", 2001))
    record = labels_record(read(table, **use).labels)
    del record["clock"]
    for factor in record["formula"]["factors"]:
        factor["states"] = []
    assert_allclose(new_days(read_labels(Fields(record)), table), 31 * 365 + 8 + np.arange(75))


def test_a_cube_of_a_model_calendar_has_a_trend_and_takes_one_date(case):
    cube = as_cube(case, in_calendar("360_day"))
    inputs = read(cube, y="y ~ 0 + t", time="t")
    assert_allclose(np.unique(inputs.rows.x), 360 + np.arange(75))
    without_clock = replace(inputs.labels, dated=False, clock=None)
    assert_allclose(new_days(without_clock, cube), 360 + np.arange(75))
    labels = read(cube, y="y ~ 1", time="t").labels
    date = cftime.Datetime360Day(1970, 2, 30)
    assert_allclose(new_days(labels, cube.isel(t=0, drop=True), time=date), [59])


def test_model_dates_are_a_factor_only_on_purpose(case):
    table = as_table(case, in_calendar("360_day"))
    with pytest.raises(TypeError, match=r"write days\(\) for a trend"):
        read(table, y="y ~ t")
    assert read(table, y="y ~ C(t)").rows.x.shape == (300, 75)
    assert_allclose(read(table, y="y ~ 0 + days(t - t.min())").rows.x[:, 0], STEPS)


def test_gaps_far_years_and_mixtures():
    date = cftime.DatetimeNoLeap(1971, 1, 2)
    assert_allclose(read_time([None, date]).values, [np.nan, 366])
    far = np.array(["2300-01-01"], "datetime64[D]")
    assert_allclose(read_time(far).values, far.astype(int))
    with pytest.raises(ValueError, match="mix the calendars '360_day', 'noleap'"):
        read_time([date, cftime.Datetime360Day(1971, 1, 2)])
    with pytest.warns(jesf.JesfWarning, match="some have none"):
        assert_allclose(read_time(["1970-01-02", "1970-01-02T06:00+06:00"]).values, [1, 1])


def test_polars_keeps_its_time_zone():
    hours = pd.Series(pd.date_range("2021-06-01", periods=3, freq="h", tz="Australia/Sydney"))
    found, expected = read_time(to_pandas(pl.from_pandas(hours))), read_time(hours)
    np.testing.assert_equal(tuple(found), tuple(expected))


def test_a_masked_time_is_missing():
    times, _ = read_time(np.ma.masked_equal([3.0, -1, 5], -1))
    np.testing.assert_array_equal(times, [3, np.nan, 5])
