"""Penalised splines. test_combinations.py holds them to the dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jesf
from jesf.basis.ties import distinct_values
from tests import dense


@pytest.fixture(scope="module")
def fits(case):
    """Half are curves in b, and half are straight."""
    b = case.x[:, 1]
    truth = np.where(np.arange(120) < 60, np.sin(2 * b)[:, None], 0.5 * b[:, None])
    y = np.sin(case.xy[:, :1]) + truth + np.random.default_rng(0).normal(0, 0.5, truth.shape)
    return jesf.resf(y, case.x, smooth="x1", **case.given), truth - truth.mean(axis=0)


@pytest.mark.slow
def test_bands_cover_a_curve(case, fits):
    fits, truth = fits
    curves = fits[:60].smooth_effect("x1", case.x[:, 1])
    truth = truth[:, :60].T.ravel()
    assert 0.92 < np.mean((curves["conf_low"] < truth) & (truth < curves["conf_high"])) < 0.98
    assert np.sqrt(np.mean((curves["estimate"] - truth) ** 2)) < 0.12


def test_a_straight_line_stays_one(fits):
    edf = fits[0].glance()["edf[x1]"]
    assert edf[60:].median() == 1
    assert edf[60:].mean() < 1.6 < 6 < edf[:60].min()
    straight = fits[0][60 + int(edf[60:].argmin())]
    curve = straight.smooth_effect("x1", [0, 1])
    assert np.diff(curve["estimate"]) == pytest.approx(straight.coef[2])
    assert "straight" in str(straight)


def test_beyond_the_data_it_goes_on_straight_with_more_uncertainty(case, fits):
    for side in (-1, 1):
        values = side * (side * case.x[:, 1]).max() + side * np.array([0, 1, 2, 3.0])
        curve = fits[0][0].smooth_effect("x1", values)
        new = {"X": np.column_stack([np.zeros(4), values]), "coords": case.xy[[0] * 4]}
        assert_allclose(np.diff(curve["estimate"], 2), 0, atol=1e-9)
        assert_allclose(np.diff(fits[0][0].predict(**new)), np.diff(curve["estimate"]))
        assert curve["std_error"].is_monotonic_increasing


def test_a_fast_wave_is_found_though_no_slow_one_leads_to_it(case):
    rng = np.random.default_rng(1)
    x = np.column_stack([case.x[:, 0], rng.uniform(size=300)])
    fit = jesf.resf(np.cos(30 * x[:, 1]) + rng.normal(size=300), x, smooth="x1", **case.given)
    assert fit.glance()["edf[x1]"].item() > 10


def test_units_and_an_origin_do_not_matter(case, fits):
    one = fits[0][0]
    other = jesf.resf(one.fitted + one.residuals, 1e3 * case.x + 1e6, smooth="x1", **case.given)
    assert_allclose(other.fitted, one.fitted, atol=0.005)


@pytest.mark.slow
def test_lucas_county_is_predicted_as_well_as_by_mgcv(homes):
    held = np.arange(len(homes)) % 5 == 0
    terms = ["log(TLA)", "age", "log(lotsize)"]
    formula = f"log(price) ~ {' + '.join(terms)}"
    fit = jesf.resf(formula, data=homes[~held], coords=["x", "y"], smooth=terms)
    errors = fit.predict(data=homes[held]) - np.log(homes["price"][held])
    assert np.sqrt(np.mean(errors**2)) < 1.003 * 0.3118


def test_bad_terms_are_named(case, fits):
    with pytest.raises(ValueError, match="'x1' has too few distinct values"):
        jesf.resf(case.y, np.c_[case.x[:, 0], np.arange(300) % 3], smooth="x1", **case.given)
    with pytest.raises(ValueError, match="'Intercept' has too few"):
        jesf.resf(case.y, case.x, smooth="Intercept", **case.given)
    with pytest.raises(ValueError, match="smooth names 'c', but the terms are"):
        jesf.resf(case.y, case.x, smooth="c", **case.given)
    with pytest.raises(ValueError, match="one that is smooth: 'x1'"):
        fits[0].smooth_effect("x0")


def test_a_wald_test_says_that_it_is_of_the_line(fits):
    with pytest.warns(jesf.JesfWarning, match="'x1' this tests only the straight line"):
        assert (fits[0].wald_test(np.array(["x0", "x1"]))["df_num"] == 2).all()


@pytest.mark.parametrize("option", ["smooth", pytest.param("time", marks=pytest.mark.slow)])
def test_ties_that_differ_by_rounding_are_ties(case, option):
    steps = np.arange(300) % 20
    exact = steps / 10 - 0.7
    rounded = np.where(np.arange(300) < 140, exact, (steps - 7) * 0.1)
    assert len(np.unique(rounded)) > 25

    def fit(values):
        table = case.table.assign(y=case.y + np.sin(3 * exact), b=values)
        return jesf.resf("y ~ a + b", data=table, **{option: "b"}, **case.given)

    dense.assert_same_fit(fit(rounded), fit(exact))


def test_rounding_is_told_from_small_differences():
    tenths = 1 + np.arange(30) / 10
    assert_allclose(distinct_values(np.r_[tenths, tenths.astype(np.float32)]), tenths, rtol=1e-7)
    assert_allclose(distinct_values(np.r_[tenths, 2000 + tenths - 2000]), tenths)
    seconds = 1.7e9 + np.r_[0:500, 86_400:86_900]
    for values in (seconds, np.r_[tenths, 1e12], 10.0 ** np.arange(-8, 8), np.ones(1)):
        assert_allclose(distinct_values(values), values, rtol=0)
