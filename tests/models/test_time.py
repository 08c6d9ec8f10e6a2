"""Space and time. test_combinations.py holds them to the dense formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_less

import jesf

N_ROWS = 2000


@pytest.fixture(scope="module")
def wave(case):
    """It crosses the map, at irregular times with a gap."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, 10, (N_ROWS, 2)), columns=["u", "v"])
    table["day"] = rng.choice(np.r_[0:50, 70:100], N_ROWS) + rng.integers(24, size=N_ROWS) / 24
    table["truth"] = np.sin(2 * np.pi * (table["u"] / 10 - table["day"] / 60))
    table["y"] = table["truth"] + rng.normal(0, 0.5, N_ROWS)
    given = {"coords": ["u", "v"], "basis": case.basis}
    return table, given, jesf.resf("y ~ 1", data=table, time="day", **given)


@pytest.mark.slow
def test_a_moving_wave_is_recovered_with_a_bounded_number_of_columns(wave):
    table, _, fit = wave
    assert np.corrcoef(fit.fitted, table["truth"])[0, 1] > 0.97
    assert fit.glance()["spatial_p[space-time]"].item() < 1e-10
    assert fit._model.layout.n_random == 30 + 40 + 200


@pytest.mark.slow
@pytest.mark.slow
def test_dates_of_any_kind_are_their_days(wave, tmp_path):
    table, given, fit = wave
    dates = pd.Timestamp("2024-02-01", tz="UTC") + pd.to_timedelta(table["day"], "D")
    dated = jesf.resf("y ~ 1", data=table, time=dates.dt.tz_localize(None).to_numpy(), **given)
    dated.save(tmp_path / "fit.jesf")
    loaded, expected = jesf.load(tmp_path / "fit.jesf"), fit.predict(data=table, se=True)
    for own in (dates.dt.tz_convert("Asia/Tokyo"), dates.astype(str)):
        with pytest.warns(jesf.JesfWarning, match="taken as UTC"):
            assert_allclose(loaded.predict(data=table, time=own, se=True), expected, atol=1e-4)
    with pytest.raises(TypeError, match="holds numbers, but in the fit it held dates"):
        loaded.predict(data=table, time="day")
    with pytest.raises(ValueError, match="pass time="):
        loaded.predict(data=table)


@pytest.mark.slow
def test_new_times_have_a_wider_se(wave):
    table, _, fit = wave
    sites = table.head(50)
    se = {day: fit.predict(data=sites.assign(day=day), se=True)[1] for day in (40, 60, 103, 130)}
    assert_array_less(1.05 * se[40], se[60])
    assert_array_less(se[40], se[103])
    assert_array_less(se[103], se[130])


@pytest.mark.slow
def test_forecasts_of_a_random_walk_cover(wave):
    table, given, _ = wave
    rng, days = np.random.default_rng(1), table["day"].to_numpy(int)
    walks = np.cumsum(rng.normal(0, 0.2, (120, 24)), axis=0)
    y = walks[days] + rng.normal(0, 0.5, (N_ROWS, 24))
    fits = jesf.resf(y, data=table, time=days, **given)
    new = np.r_[52:68, 101:120]
    mean, se = fits.predict(data=table[: len(new)], time=new, se=True, interval="mean")
    assert 0.88 < np.mean(np.abs(walks[new] - mean) < 1.96 * se) < 0.99


@pytest.mark.slow
def test_lucas_county_is_predicted_as_well_as_by_spmoran(homes):
    held = np.arange(len(homes)) % 5 == 0
    formula = "log(price) ~ log(TLA) + age + log(lotsize)"
    fit = jesf.resf(formula, data=homes[~held], coords=["x", "y"], time="syear")
    errors = fit.predict(data=homes[held]) - np.log(homes["price"][held])
    assert np.sqrt(np.mean(errors**2)) <= 0.3095


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (np.ones(300), "only one value"),
        (np.arange(299), "one row per observation"),
        (np.r_[np.inf, 1:300], "time is infinite"),
        (np.array(["01/02/2024", "02/02/2024"] * 150), "year-month-day"),
    ],
)
def test_bad_times_are_named(case, time, message):
    with pytest.raises(ValueError, match=message):
        jesf.resf(case.y, time=time, **case.given)


def test_a_missing_time_drops_its_row(case):
    time = pd.to_datetime([None, *["2020-01-01", "2020-02-01", "2020-04-01"] * 100][:300])
    with pytest.raises(ValueError, match=r"missing time \(rows 0\)"):
        jesf.resf(case.y, time=time, missing="raise", **case.given)
