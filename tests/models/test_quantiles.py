"""Unconditional quantile regression."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jesf


def influence(y, level):
    value = np.quantile(y, level)
    bandwidth = 0.9 * min(y.std(ddof=1), stats.iqr(y) / 1.34) / len(y) ** 0.2
    return value + (level - (y <= value)) / stats.gaussian_kde(y, bandwidth / y.std(ddof=1))(value)


@pytest.fixture(scope="module")
def fit(case):
    return jesf.quantile_resf("y ~ a + b", data=case.table, quantiles=[0.2, 0.5], **case.given)


def test_it_is_the_regression_of_the_influence_function(case, fit, tmp_path):
    expected = jesf.resf(influence(case.y, 0.2), case.x, **case.given)
    fit.save(tmp_path / "fit.jesf")
    loaded = jesf.load(tmp_path / "fit.jesf")
    assert loaded.responses == [0.2, 0.5]
    assert_allclose(loaded[0.2].coef, expected.coef, rtol=1e-6)
    assert_allclose(loaded[0.2].predict(data=case.table, coords=case.xy), expected.fitted, 1e-6)
    assert_array_equal(loaded.glance()["value"], np.quantile(case.y, [0.2, 0.5]))
    assert str(loaded) == str(fit)


@pytest.mark.slow
def test_intervals_cover(case):
    """Where a covariate shifts y, it shifts every quantile by as much."""
    rng, covered = np.random.default_rng(0), []
    for _ in range(20):
        x = rng.normal(size=(300, 2))
        y = x @ [[1], [0.3]] + np.sin(case.xy[:, :1] + rng.uniform(0, 7, 10))
        y += rng.normal(size=y.shape)
        table = jesf.quantile_resf(y, x, quantiles=[0.15, 0.5], n_boot=100, **case.given).tidy()
        truth = table["term"].map({"x0": 1, "x1": 0.3})
        covered += list(((table["conf_low"] < truth) & (truth < table["conf_high"]))[truth > 0])
    assert 0.92 < np.mean(covered) < 0.98


def test_the_seed_and_not_the_batch_sets_the_errors(case, fit):
    table = case.table.assign(gappy=case.table["y"].mask(case.table["u"] > 9), flat=1.0)
    given = {"data": table, "quantiles": [0.2, 0.5], **case.given}
    with pytest.warns(jesf.JesfWarning):
        many = jesf.quantile_resf("gappy + y + flat ~ a + b", **given)
        alone = jesf.quantile_resf("gappy ~ a + b", **given)
    assert many.responses[:3] == [("gappy", 0.2), ("gappy", 0.5), ("y", 0.2)]
    assert_allclose(many["y"].se, fit.se, rtol=1e-5)
    assert_allclose(many["gappy"].se, alone.se, rtol=1e-5)
    assert many["flat", 0.5].status == "constant"
    assert "3 responses" in str(many)
    other = jesf.quantile_resf("y ~ a + b", seed=1, **given)
    assert 0.005 < np.abs(other.se / fit.se - 1).max() < 0.25


def test_other_terms(case):
    given = {"groups": np.arange(300) % 7, **case.given}
    y = case.y + given["groups"]
    found = jesf.quantile_resf(y, case.x, quantiles=0.5, **given)
    assert_allclose(found.coef, jesf.resf(influence(y, 0.5), case.x, **given).coef, rtol=1e-6)


@pytest.mark.parametrize("quantiles", [[0.5, 1], 0, [np.nan], [50], [], [0.5, 0.5]], ids=str)
def test_bad_levels_are_named(case, quantiles):
    with pytest.raises(ValueError, match="quantiles must"):
        jesf.quantile_resf(case.y, quantiles=quantiles, **case.given)


def test_dask_is_refused(case):
    with pytest.raises(ValueError, match="does not take Dask"):
        jesf.quantile_resf(da.from_array(case.y), **case.given)


def test_ties_are_named_and_a_constant_is_itself(case):
    y = np.column_stack([case.y > np.median(case.y), np.full(300, 3), case.y])
    with pytest.warns(jesf.JesfWarning) as caught:
        fits = jesf.quantile_resf(y, quantiles=[0.25], n_boot=5, **case.given)
    tied, constant = (str(warning.message) for warning in caught)
    assert "tied at the quantile of 1 of 3" in tied and "1 constant" in constant
    assert fits.coef[1, 0] == pytest.approx(3)
    with pytest.raises(ValueError, match="none twice"):
        jesf.quantile_resf(case.y, quantiles=[0.3, 0.1 + 0.2], **case.given)


def test_a_sparse_tail_has_slopes_of_the_right_size_and_a_warning(case):
    """A covariate that adds b to log y moves the quantile q by b q."""
    rng = np.random.default_rng(3)
    x = rng.normal(size=(300, 2))
    y = np.exp(x[:, :1] + rng.normal(size=(300, 3)))
    with pytest.warns(jesf.JesfWarning, match="Too few rows at the quantile of 6 of 6") as caught:
        fits = jesf.quantile_resf(y, x, quantiles=[0.985, 0.99], **case.given)
    right = np.tile(stats.lognorm(np.sqrt(2)).ppf([0.985, 0.99]), 3)
    assert len(caught) == 1 and fits.converged.all()
    assert_allclose(np.log(fits.coef[:, 1]), np.log(right), atol=np.log(4))
    assert (fits.se[:, 1] < 4 * right).all()


def test_a_quantile_in_a_gap_is_finite_and_named(case):
    far = np.where(np.arange(300) == 7, 1e6, case.y)
    with pytest.warns(jesf.JesfWarning, match=r"quantile of 1 of 2 responses \(0.999\)") as caught:
        fits = jesf.quantile_resf(far, case.x, quantiles=[0.5, 0.999], **case.given)
    assert len(caught) == 1 and np.isfinite([fits.coef, fits.se]).all()
    two_humps = case.y + 1e3 * (np.arange(300) < 60)
    with pytest.warns(jesf.JesfWarning, match=r"quantile of 1 of 2 responses \(0.8\)"):
        fits = jesf.quantile_resf(two_humps, case.x, quantiles=[0.5, 0.8], **case.given)
    assert np.abs(fits.coef).max() < 1e4
