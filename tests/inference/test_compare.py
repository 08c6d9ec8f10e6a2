"""jesf.compare."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jesf
from tests import dense

OLD = Path(__file__).parents[1] / "data" / "version-1" / "plots"


@pytest.mark.parametrize("variance", ["paper", "reml"])
def test_a_reml_fit_gets_the_full_likelihood_whatever_the_units(case, variance):
    fits = [jesf.resf(case.y, x, variance=variance, **case.given) for x in (case.x, 1e3 * case.x)]
    by_ml = jesf.resf(case.y, case.x, method="ml", **case.given)
    table = jesf.compare(*fits, by_ml, jesf.resf(case.y, **case.given), names=list("abcd"))
    prior = dense.prior(case.basis.eigenvalues, fits[0].alpha, fits[0].sigma_gamma / fits[0].sigma)
    expected = dense.mixed(case.y, case.design, case.vectors, prior, reml=False).loglik
    assert abs(fits[0].loglik - fits[1].loglik) > 10
    assert_allclose(table["loglik"][:3], [expected, expected, by_ml.loglik], atol=1e-6, rtol=0)
    assert_allclose(table["aic"][0], 2 * 6 - 2 * expected)
    assert_allclose(table["loo_rmse"][0], np.sqrt(np.mean(fits[0].loo_residuals ** 2)))
    assert_array_equal(table["fit"], list("abcd"))
    assert table["delta_aic"][2] == 0 and table["delta_aic"][3] > 100


def test_counts_get_the_laplace_approximation_of_ml(case):
    y = np.random.default_rng(0).poisson(np.exp(case.y / 4))
    fit = jesf.resf(y, 1e3 * case.x, family="poisson", **case.given)
    prior = dense.prior(case.basis.eigenvalues, fit.alpha, fit.sigma_gamma)
    expected = dense.laplace(y, case.design, case.vectors, prior, "poisson", 1, reml=False)
    with pytest.warns(jesf.JesfWarning, match="do not compare"):
        table = jesf.compare(fit, jesf.esf(y, case.x, **case.given))
    assert table["loglik"][0] == pytest.approx(expected.loglik, abs=1e-5)


@pytest.mark.filterwarnings("ignore:Dropped", "ignore:No ordinary fit")
def test_many_responses_in_any_order_and_from_a_file(case, tmp_path):
    table = case.table.assign(gappy=case.table["y"].mask(case.table["u"] > 9), flat=1.0)
    given = {"data": table, "coords": ["u", "v"], "basis": case.basis}
    small = jesf.resf("y + gappy + flat ~ a", **given)
    large = jesf.resf("flat + gappy + y ~ a + b", **given)
    large.save(tmp_path / "fit.jesf")
    found = jesf.compare(small, large, jesf.load(tmp_path / "fit.jesf"))
    assert list(found["response"]) == ["y", "gappy", "flat"] * 3
    assert_array_equal(found["delta_aic"][3:], [0, 0, np.nan] * 2)
    assert_array_equal(found["loo_rmse"].notna(), [True, True, False] * 2 + [False] * 3)
    filtered = jesf.resf("y ~ a", **given | {"data": table.dropna()})
    assert jesf.compare(small["gappy"], filtered)["delta_aic"].max() < 1e-3


@pytest.mark.filterwarnings("ignore:Dropped")
def test_other_rows_and_responses_are_refused(case, tmp_path):
    def fit(y, without=0):
        x = np.where(np.arange(300)[:, None] == without, np.nan, case.x)
        return jesf.resf(y, x, **case.given)

    fit(case.y).save(tmp_path / "fit.jesf")
    others = {
        "different rows": jesf.resf(case.y, case.x, **case.given),
        "different values": fit(case.y, without=1),
        "other responses": fit(2 * case.y),
        "different responses": fit(np.column_stack([case.y, case.y])),
    }
    for message, other in others.items():
        with pytest.raises(ValueError, match=message):
            jesf.compare(jesf.load(tmp_path / "fit.jesf"), other)
    with pytest.raises(TypeError, match="got list"):
        jesf.compare([other, other])


def test_files_of_the_first_release_are_compared_with_a_caution():
    with pytest.warns(jesf.JesfWarning, match="not at hand"):
        table = jesf.compare(jesf.load(OLD / "lonlat.jesf"), jesf.load(OLD / "crs.jesf"))
    assert table["aic"].notna().all()


@pytest.mark.filterwarnings("ignore:Dropped")
def test_other_rows_with_the_same_values_are_refused(case):
    y = np.r_[1.0, 1.0, case.y[2:]]
    lacking = [np.where(np.arange(300) == row, np.nan, case.x[:, 0]) for row in (0, 1)]
    with pytest.raises(ValueError, match="different rows"):
        jesf.compare(*(jesf.resf(y, x, **case.given) for x in lacking))


@pytest.mark.filterwarnings("ignore:Overdispersed")
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_other_weights_of_counts_and_shares_are_refused(case, family, tmp_path):
    y = np.random.default_rng(0).binomial(1, 1 / (1 + np.exp(-case.x[:, 0])))
    plain, ones, doubled = (
        jesf.resf(y, case.x, family=family, weights=weights, **case.given)
        for weights in (None, np.ones(300), 1 + np.arange(300) % 2)
    )
    doubled.save(tmp_path / "fit.jesf")
    loaded = jesf.load(tmp_path / "fit.jesf")
    for other in (doubled, loaded):
        with pytest.raises(ValueError, match="different weights"):
            jesf.compare(plain, other)
    for alike in ((plain, ones), (doubled, loaded)):
        assert jesf.compare(*alike)["delta_aic"].max() < 1e-3


def test_weights_that_a_file_lacks_are_named():
    fit = jesf.load(OLD.parents[1] / "version-2" / "plots" / "binomial.jesf")
    with pytest.warns(jesf.JesfWarning, match="weights of 2 fits are not at hand"):
        jesf.compare(fit, fit)


def test_gaussian_weights_are_chosen_among_whatever_their_units(case):
    spread = np.where(np.arange(300) % 2, 1.0, 5.0)
    y = case.x[:, 0] + spread * np.random.default_rng(0).normal(size=300)
    fits = [
        jesf.resf(y, case.x, weights=w, **case.given) for w in (spread**-2, 9 / spread**2, None)
    ]
    assert_allclose(jesf.compare(*fits)["delta_aic"][:2], 0, atol=1e-3)
    assert jesf.compare(*fits)["delta_aic"][2] > 100
