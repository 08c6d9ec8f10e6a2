"""Terms of which X spans all or a part. What X spans belongs to its coefficients."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_less

import jesf
from jesf.inputs.reading.training import read_inputs
from jesf.inputs.roles.covariates import standardise
from jesf.inputs.roles.sites import read_sites
from jesf.inputs.rows import Arguments
from jesf.terms.base import Setting
from jesf.terms.time import Time


@pytest.fixture(scope="module")
def survey(case):
    """Four summers. The map does not change, but its level does."""
    rng, year = np.random.default_rng(2), np.arange(300) % 4
    season = rng.uniform(0, 0.2, 300)
    eta = np.sin(case.xy[:, 0] / 2) + np.array([0, 0.6, -0.4, 0.3])[year]
    return case.table.assign(
        year=year,
        date=year + season,
        gaussian=eta + rng.normal(0, 0.5, 300),
        poisson=rng.poisson(np.exp(1 + eta)),
        seasonal=eta + np.sin(np.pi * season / 0.2) + rng.normal(0, 0.5, 300),
    )


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_factor_of_the_times_leaves_no_trend(case, survey, family):
    given = {"data": survey, "family": family, **case.given}
    fit = jesf.resf(f"{family} ~ C(year)", time="year", **given)
    without_time = jesf.resf(f"{family} ~ C(year)", **given)
    assert fit.glance()["sigma_time"].item() == 0
    assert_allclose(fit.se, without_time.se, rtol=0.1)


@pytest.mark.slow
def test_years_beside_a_trend_in_dates_are_the_means_of_the_years(case, survey):
    given = {"data": survey, **case.given}
    fit = jesf.resf("seasonal ~ C(year)", time="date", **given)
    known = np.sin(np.pi * (survey["date"] % 1) / 0.2)
    within_years = known - known.groupby(survey["year"]).transform("mean")
    right = jesf.resf("seasonal ~ C(year)", offset=within_years, variance="reml", **given)
    assert fit.glance()["sigma_time"].item() > 0.1
    assert_allclose(fit.se, right.se, rtol=0.1)
    assert_array_less(np.abs(fit.coef - right.coef), 0.3 * right.se)


@pytest.mark.parametrize(
    ("columns", "takes_means"),
    [("day", False), ("I(day > 150)", False), ("C(day % 12)", False), ("C(day // 60)", True)],
)
def test_only_periods_take_a_part_of_the_trend(case, columns, takes_means):
    """A slope or a step is tested against the trend, so it must keep that uncertainty."""
    table = case.table.assign(day=np.arange(300))
    inputs = read_inputs(
        Arguments(f"y ~ {columns}", data=table, coords=case.xy, time="day"), read_sites
    )
    labels, rows = inputs.labels, inputs.rows
    setting = Setting(
        labels, *standardise(rows.x, rows.keep, labels.covariates.labels, False), True
    )
    [trend] = Time.build("day", setting, rows)
    part = trend.part_in_x(rows)
    assert (part is not None) == takes_means
    if takes_means:
        means = trend.timeline.vectors(rows.time).reshape(5, 60, -1).mean(axis=1)
        assert_allclose(part, means.repeat(60, axis=0), atol=1e-12)


@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "robust", "weights": "w"}, {"groups": "year"}], ids=str
)
def test_the_slope_of_a_smooth_is_that_over_the_rows_of_its_response(case, survey, options):
    """Twelve values, of which the response lacks a few: its splines are then those of the batch."""
    table = survey.assign(b=np.arange(300) // 25, w=1 + np.arange(300) % 3)
    table["y"] = table["gaussian"] + 2 * np.sin(table["b"] / 2)
    table["early"] = table["y"].mask(table["b"] > 6)
    given = {"smooth": "b", "coords": ["u", "v"], "basis": case.basis, **options}
    with pytest.warns(jesf.JesfWarning, match="Dropped"):
        fits = jesf.resf(["y", "early"], "~ a + b", data=table, **given)
    alone = jesf.resf("early ~ a + b", data=table.dropna(), **given)
    assert fits.coef[0, 2] < 0 < alone.coef[2]
    numbers = ["estimate", "std_error", "conf_low"]
    assert_allclose(fits["early"].tidy()[numbers], alone.tidy()[numbers], atol=1e-4)
