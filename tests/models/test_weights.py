import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jesf
from tests import dense

WEIGHTS = np.random.default_rng(0).gamma(2, size=300)


def test_esf_is_weighted_least_squares(case):
    fit = jesf.esf(case.y, case.x, weights=WEIGHTS, **case.given)
    vectors = case.vectors - np.average(case.vectors, axis=0, weights=WEIGHTS)
    expected = sm.WLS(case.y, np.hstack([case.design, vectors]), WEIGHTS).fit()
    assert_allclose(fit.coef, expected.params[:3])
    assert_allclose(fit.se, expected.bse[:3])
    assert fit.loglik == pytest.approx(expected.llf)


def test_resf_against_the_dense_formula_at_any_scale_of_the_weights(case):
    fit = jesf.resf(case.y, case.x, weights=WEIGHTS, **case.given)
    variances = dense.prior(case.basis.eigenvalues, fit.alpha, fit.sigma_gamma / fit.sigma)
    covariance = np.diag(1 / WEIGHTS) + case.vectors * variances @ case.vectors.T
    expected = dense.gls(case.y, case.design, covariance)
    assert fit.loglik == pytest.approx(expected.loglik)
    assert_allclose(fit.coef[1:], expected.coef[1:])
    scaled = jesf.resf(case.y, case.x, weights=WEIGHTS * 1e8, **case.given)
    assert_allclose([scaled.coef, scaled.se], [fit.coef, fit.se], rtol=1e-5)


@pytest.mark.parametrize("model", [jesf.esf, jesf.resf])
def test_zero_drops_a_row_and_negative_is_an_error(case, model):
    used = np.arange(300) % 7 > 0
    fit = model(case.y, case.x, weights=used, **case.given)
    dense.assert_same_fit(
        fit, model(case.y[used], case.x[used], coords=case.xy[used], basis=case.basis)
    )
    assert fit.n_obs == used.sum()
    with pytest.raises(ValueError, match="negative at rows 0, 7"):
        model(case.y, case.x, weights=used - 0.5, **case.given)


@pytest.mark.parametrize(("southmost", "unit"), [(-90, 1), (-90, 1e9), (-90, 1e-9), (88, 1)])
def test_area_weights_in_float32_are_zero_at_the_poles(case, southmost, unit):
    latitudes = np.linspace(southmost, 90, 300, dtype=np.float32)
    areas = unit * np.cos(np.deg2rad(latitudes))
    assert areas.min() < 0
    fit = jesf.esf(case.y, case.x, weights=areas, **case.given)
    exact = np.where(np.abs(latitudes) == 90, 0, areas)
    dense.assert_same_fit(fit, jesf.esf(case.y, case.x, weights=exact, **case.given))
    with pytest.raises(ValueError, match="negative at rows 299"):
        jesf.esf(case.y, weights=np.r_[exact[:-1], -1e-5 * unit], **case.given)


def test_a_share_of_no_trials_is_dropped(case):
    rng = np.random.default_rng(1)
    trials = np.r_[np.zeros(100, int), rng.integers(0, 6, 200)]  # so a whole partition has none
    table = case.table.assign(n=trials, k=rng.binomial(trials, 0.4))
    given = {"coords": ["u", "v"], "basis": case.basis, "family": "binomial", "weights": "n"}
    expected = jesf.esf("k / n ~ a + b", data=table[trials > 0], **given)
    cube = table.to_xarray()
    for data in (table, dd.from_pandas(table, 3), cube.set_coords(["u", "v"])):
        dense.assert_same_fit(jesf.esf("k / n ~ a + b", data=data, **given), expected, 1e-4)
    with pytest.raises(ValueError, match="infinite or undefined at rows 0, 1"):
        jesf.esf("k / n ~ a + b", data=table.assign(k=1), **given)
