import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jesf
from jesf.engine.laplace import batches, search
from jesf.inputs.tables.values import warn_of_fractions
from tests import dense


def draw(case, family):
    """y, the offset and the weights."""
    rng = np.random.default_rng(5)
    offset, trials = rng.normal(0, 0.3, 300), rng.integers(1, 4, 300)
    eta = 0.5 + case.x @ [0.4, -0.3] + np.sin(case.xy[:, 1] / 1.5) + offset
    if family == "binomial":
        return rng.binomial(trials, special.expit(eta)) / trials, offset, trials
    return rng.poisson(np.exp(eta)), offset, np.ones(300)


@pytest.mark.parametrize("family", ["poisson", "quasipoisson", "binomial"])
def test_esf_against_statsmodels(case, family):
    y, offset, weights = draw(case, family)
    fit = jesf.esf(y, case.x, family=family, offset=offset, weights=weights, **case.given)
    vectors = case.vectors - np.average(case.vectors, axis=0, weights=weights)
    successes = np.column_stack([y * weights, (1 - y) * weights]) if family == "binomial" else y
    kind = sm.families.Binomial() if family == "binomial" else sm.families.Poisson()
    model = sm.GLM(successes, np.hstack([case.design, vectors]), kind, offset=offset)
    expected = model.fit(tol=1e-12, scale="X2" if family == "quasipoisson" else None)
    assert_allclose(np.r_[fit.coef, fit.gamma], expected.params, rtol=1e-6)
    assert_allclose(fit.se, expected.bse[:3], rtol=1e-6)
    assert_allclose(fit.fitted, expected.fittedvalues, rtol=1e-6)
    assert fit.dispersion == pytest.approx(expected.pearson_chi2 / expected.df_resid)
    if family != "quasipoisson":
        assert_allclose(fit.tidy()["p_value"], expected.pvalues[:3], rtol=1e-4)
        assert fit.glance()["aic"][0] == pytest.approx(expected.aic)
    mean, se = fit.predict(case.x, coords=case.xy, offset=offset, se=True)
    noise = expected.scale * (mean * (1 - mean) if family == "binomial" else mean)
    assert_allclose(
        se**2, expected.get_prediction(model.exog, offset=offset).se_mean ** 2 + noise, rtol=1e-5
    )
    assert family in str(fit)


def laplace(case, family, theta, reml):
    """The approximate log-likelihood, and the mode with its covariance."""
    y, offset, weights = draw(case, family)
    vectors = case.vectors - np.average(case.vectors, axis=0, weights=weights)
    z = np.hstack([vectors * np.sqrt(dense.prior(case.basis.eigenvalues, *theta)), case.design])
    ridge, mode = np.diag(np.arange(33) < 30), np.zeros(33)
    for _ in range(25):
        mean = (special.expit if family == "binomial" else np.exp)(z @ mode + offset)
        hessian = z.T * (weights * mean * (1 - mean * (family == "binomial"))) @ z + ridge
        mode += np.linalg.solve(hessian, z.T @ (weights * (y - mean)) - ridge @ mode)
    binomial = stats.binom.logpmf(np.rint(y * weights), weights, np.minimum(mean, 1))
    value = np.sum(binomial if family == "binomial" else stats.poisson.logpmf(y, mean))
    value -= (
        mode @ ridge @ mode + np.linalg.slogdet(hessian if reml else hessian[:30, :30])[1]
    ) / 2
    return value + reml * 1.5 * np.log(2 * np.pi), mode[30:], np.linalg.inv(hessian)[30:, 30:]


@pytest.mark.parametrize(
    ("family", "method"), [("poisson", "reml"), ("binomial", "reml"), ("binomial", "ml")]
)
def test_resf_maximises_the_laplace_approximation(case, family, method):
    (y, offset, weights), reml = draw(case, family), method == "reml"
    options = {"family": family, "offset": offset, "weights": weights, "method": method}
    fit = jesf.resf(y, case.x, **options, **case.given)
    value, coef, covariance = laplace(case, family, (fit.alpha, fit.sigma_gamma), reml)
    assert fit.loglik == pytest.approx(value, abs=1e-7)
    assert_allclose(fit.coef, coef, rtol=1e-6)
    assert_allclose(fit.se, np.sqrt(np.diag(covariance)), rtol=1e-6)
    other = optimize.minimize(
        lambda theta: -laplace(case, family, np.exp(theta), reml)[0],
        [0, 0],
        bounds=[(np.log(0.05), np.log(10)), (-4, 3)],
    )
    assert fit.loglik > -other.fun - 1e-6


@pytest.mark.parametrize("model", [jesf.esf, jesf.resf])
def test_hopeless_responses_get_a_status_and_stop_no_other(case, model):
    good = np.random.default_rng(0).random(300) < special.expit(case.x[:, 0])
    gappy = np.where(np.arange(300) % 9 == 0, np.nan, good)
    y = np.column_stack([good, np.zeros(300), case.x[:, 1] > 0, np.full(300, np.nan), gappy])
    with pytest.warns(jesf.JesfWarning) as caught:
        fits = model(y, case.x, family="binomial", **case.given)
        alone = model(gappy, case.x, family="binomial", **case.given)
    assert "3 of 5 responses" in str(caught[1].message)
    assert list(fits.status[1:4]) == ["constant", "separation", "no data"]
    assert np.isnan(fits.coef[1:4]).all()
    dense.assert_same_fit(fits[4], alone, 1e-4)
    assert np.isfinite(fits.predict(case.x, coords=case.xy, se=True)[1][:, [0, 4]]).all()
    assert "separation" in str(fits[2])


@pytest.mark.filterwarnings("ignore:Overdispersed")
def test_a_level_with_no_counts_is_separation(case):
    empty = np.arange(300) < 20
    with pytest.warns(jesf.JesfWarning, match="separation"):
        jesf.resf(draw(case, "poisson")[0] * ~empty, empty, family="poisson", **case.given)


def test_large_and_overdispersed_counts(case):
    rng = np.random.default_rng(0)
    y = 1e5 * rng.poisson(30 * np.exp(0.3 * case.x[:, 0] + np.sin(case.xy[:, 0] / 2)))
    with pytest.warns(jesf.JesfWarning, match="Overdispersed"):
        plain = jesf.resf(y, case.x, family="poisson", **case.given)
    quasi = jesf.resf(y, case.x, family="quasipoisson", **case.given)
    assert "quasipoisson" in str(plain)
    assert abs(quasi.coef[1] - 0.3) < 3 * quasi.se[1] < 0.1
    assert quasi.dispersion == pytest.approx(1e5, rel=0.3)


def test_a_gaussian_offset_is_subtracted(case):
    table = case.table.assign(known=np.cos(np.arange(300)) * 5)
    fit = jesf.resf("y ~ a + b", data=table, offset="known", **case.given)
    less = jesf.resf(case.y - table["known"], case.x, **case.given)
    dense.assert_same_fit(fit, less)
    assert_allclose(fit.predict(data=table, coords=case.xy), less.fitted + table["known"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poisson"}, "must hold counts"),
        ({"family": "binomial"}, "0 or 1"),
        ({"family": "cauchy"}, "one of 'gaussian', 'poisson'"),
        ({"local": True, "precision": "float32"}, "local=True is not supported .*float32"),
    ],
)
def test_what_is_not_supported_is_named(case, options, message):
    with pytest.raises(ValueError, match=message):
        jesf.resf(case.y, case.x, **options, **case.given)


# From mgcv 1.8-41, with E the exact vectors and prior = Λ(α) at the α given here:
#   gam(y ~ RM + AGE + E, family = family, paraPen = list(E = list(diag(1 / prior))),
#       method = "REML")
# σγ is 1 / sqrt(sp), the standard errors come from Vp, and the log-likelihood is -gcv.ubre.
MGCV = {
    "poisson": {
        "alpha": 2.4571075,
        "sigma_gamma": 0.19436651,
        "coef": [0.010810971, 0.30405384, -0.0035075199],
        "se": [0.19717138, 0.027749934, 0.0010540907],
        "loglik": -989.69047,
    },
    "binomial": {
        "alpha": 0.66460949,
        "sigma_gamma": 2.9907168,
        "coef": [-11.586192, 2.5126366, -0.066654298],
        "se": [2.3933968, 0.37729190, 0.011616070],
        "loglik": -180.06013,
    },
}


@pytest.mark.parametrize("family", MGCV)
def test_resf_against_mgcv_with_the_same_penalty(boston, family):
    y = (boston["CMEDV"] / 4).round() if family == "poisson" else boston["CMEDV"] > 22
    fit = jesf.resf(y, ["RM", "AGE"], data=boston, coords=["x", "y"], family=family)
    for name, expected in MGCV[family].items():
        assert_allclose(getattr(fit, name), expected, rtol=1e-4, atol=1e-5, err_msg=name)


def test_quasipoisson_with_nothing_left_over_has_a_status(case):
    with pytest.warns(jesf.JesfWarning, match="perfect fit"):
        jesf.resf(np.full(300, 3), family="quasipoisson", **case.given)


# From mgcv 1.8-41, with E the exact vectors times Λ(α)^½ at the α given here:
#   gam(y ~ RM + CMEDV + E, family = ..., method = "REML", paraPen = list(E = list(diag(ncol(E)))))
@pytest.mark.slow
def test_the_negative_binomial_against_mgcv(boston):
    """`family = nb()`. Its standard errors come from the expected information."""
    given = {"data": boston, "coords": ["x", "y"], "family": "negative_binomial"}
    fit = jesf.resf("round(CRIM) ~ RM + CMEDV", **given)
    assert_allclose([fit.alpha, fit.sigma_gamma, fit.size], [1.160723, 4.366446, 3.378788], 3e-4)
    assert_allclose(fit.coef, [-1.438002, 0.1437561, -0.05055949], rtol=1e-4)
    assert fit.loglik == pytest.approx(-658.048007, abs=1e-5)
    assert_allclose(fit.se, [0.554174, 0.0811971, 0.00787818], rtol=0.05)
    assert "size" in str(fit)


def test_the_quasibinomial_against_mgcv(boston):
    """With `scale.est = "pearson"`: first at the given σ² / σγ² as `sp`, then at mgcv's own."""
    given = {"data": boston, "coords": ["x", "y"], "weights": np.full(506, 100)}
    fit = jesf.resf(boston["AGE"].round() / 100, ["RM", "CMEDV"], family="quasibinomial", **given)
    assert_allclose([fit.alpha, (fit.sigma / fit.sigma_gamma) ** 2], [0.978563, 3.764422], 3e-4)
    assert_allclose(fit.coef, [-0.5690821, 0.4850338, -0.0580398], rtol=1e-4)
    assert_allclose(fit.se, [0.5189658, 0.1059882, 0.0090596], rtol=1e-4)
    assert fit.dispersion == pytest.approx(8.795128, rel=1e-4)
    assert np.abs((fit.coef - [-0.577797, 0.486479, -0.058006]) / fit.se).max() < 0.05


def test_counts_that_are_not_overdispersed_get_poissons_fit(case):
    y = np.random.default_rng(0).binomial(6, special.expit(np.sin(case.xy[:, 1])))
    poisson, fit = (
        jesf.resf(y, case.x, family=family, **case.given)
        for family in ("poisson", "negative_binomial")
    )
    assert fit.status == "converged"
    assert fit.size == pytest.approx(1e6)
    dense.assert_same_fit(fit, poisson, 1e-3)


def test_rounds_that_run_out_are_no_separation(case, monkeypatch):
    """Counts that are all positive have a finite optimum."""
    monkeypatch.setattr(batches, "MAX_ROUNDS", 2)
    monkeypatch.setattr(search, "MAX_ROUNDS", 2)
    y = 1 + draw(case, "poisson")[0] ** 2
    with pytest.warns(jesf.JesfWarning):
        fit = jesf.resf(y, case.x, family="poisson", **case.given)
    assert fit.status == "not converged"


def test_an_offset_that_is_no_log_is_named(case):
    y, offset, _ = draw(case, "poisson")
    with pytest.raises(jesf.JesfWarning, match=r"offset reaches .* pass its log"):
        jesf.resf(y, case.x, family="poisson", offset=1000 * np.exp(offset), **case.given)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_logs_are_not_taken_for_counts(case, family):
    y, _, _ = draw(case, "poisson")
    with pytest.raises(jesf.JesfWarning, match=r"Not whole numbers: 1 of 2 responses \('y1'\)"):
        jesf.resf(np.c_[y, np.log1p(y)], case.x, family=family, **case.given)


def test_shares_without_trials_are_named(case):
    y, _, _ = draw(case, "binomial")
    with pytest.raises(jesf.JesfWarning, match=r"^'y1' holds shares"):
        jesf.resf(np.c_[y > 0, y], case.x, family="binomial", **case.given)


def test_large_counts_rounded_by_float32_are_whole():
    counts = np.arange(30_000, 30_300, dtype=np.float32)[:, None]
    rescaled = counts / np.float32(7.3) * np.float32(7.3)
    assert np.abs(rescaled - counts).max() > 1e-3
    warn_of_fractions(rescaled, np.ones(300, bool), ["y"])  # a warning fails a test


@pytest.mark.filterwarnings("ignore:The offset reaches")
def test_an_overflow_is_no_separation_and_stops_no_other(case):
    y, offset, _ = draw(case, "poisson")
    offsets = np.column_stack([offset, 2000 * offset])
    with pytest.warns(jesf.JesfWarning, match="1 numerical failure"):
        fits = jesf.resf(np.c_[y, y], case.x, family="poisson", offset=offsets, **case.given)
    assert list(fits.status) == ["converged", "numerical failure"]
    assert np.isnan(fits.coef[1]).all()
