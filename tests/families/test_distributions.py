"""Each family's formulas, against SciPy's."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn import metrics

from jesf.families import FAMILIES, Family
from jesf.families.base import Observed
from jesf.families.observations import Observations
from jesf.families.special import log_gamma, log_rising_ratio
from jesf.runtime.compilation import float64
from tests import dense

ETA, WEIGHTS = np.linspace(-6, 6, 25), np.resize([1.0, 4.0], 25)
COUNTS = np.resize([0.0, 1, 3, 40, 2000], 25)
MEAN, SHARES = np.exp(ETA), np.resize([1e-9, 0.02, 0.5, 0.9999], 25)
# y, the parameters, and the distribution of one row of unit weight.
CASES = {
    "poisson": (COUNTS, [], stats.poisson(MEAN)),
    "negative_binomial": (COUNTS, [0.7], stats.nbinom(0.7, 0.7 / (0.7 + MEAN))),
    "binomial": (np.minimum(COUNTS, 1), [], stats.bernoulli(special.expit(ETA))),
    "gamma": (COUNTS + 0.01, [0.7], stats.gamma(0.7, scale=MEAN / 0.7)),
    "beta": (SHARES, [3.0], stats.beta(3 * special.expit(ETA), 3 * special.expit(-ETA))),
}


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_the_variance_and_the_working_values(name, x64):
    family, (y, parameters, distribution) = FAMILIES[name], CASES[name]

    @jax.jit
    def of_rows(rows, parameters):
        loglik = family.loglik(ETA + 0 * rows.y, rows, parameters)
        working = (kind.working(family, ETA + 0 * rows.y, rows, parameters) for kind in kinds)
        return loglik + family.normaliser(rows, parameters) + family.constant(rows), *working

    kinds = type(family), Family
    loglik, *_ = of_rows(Observed(y, np.ones(25)), np.array(parameters))
    expected = distribution.logpmf(y) if family.is_discrete else distribution.logpdf(y)
    assert_allclose(loglik, expected, rtol=1e-9, atol=1e-10)
    assert_allclose(family.variance(ETA, np.array(parameters)), distribution.var())
    _, own, by_autodiff = of_rows(Observed(y, WEIGHTS), np.array(parameters))
    # At zero the binomial's likelihood changes between two formulas, which autodiff cannot join.
    assert_allclose(np.array(own)[:, ETA != 0], np.array(by_autodiff)[:, ETA != 0], atol=1e-9)


@given(st.floats(-4, 7), st.integers(0, 50))
def test_the_log_of_the_gamma_function(power, count):
    x = 10.0**power
    with float64():
        assert_allclose(jax.jit(log_gamma)(x), special.gammaln(x), rtol=1e-13, atol=1e-10)
        exact = np.log1p(np.arange(count) / x).sum()
        assert_allclose(jax.jit(log_rising_ratio)(x, float(count)), exact, rtol=1e-12, atol=1e-10)


@jax.jit
def tweedie_logpdf(eta, rows, parameters):
    family = FAMILIES["tweedie"]
    kernel = family.loglik(eta, rows, parameters)
    return kernel + family.normaliser(rows, parameters) + family.constant(rows)


@given(power=st.floats(1.01, 1.99), log_dispersion=st.floats(-2, 5))
def test_the_tweedie_density_is_its_series(power, log_dispersion):
    y, dispersion = np.append(0, np.geomspace(1e-4, 30, 24)), np.exp(log_dispersion)
    with float64():
        found = tweedie_logpdf(ETA, Observed(y, WEIGHTS), np.array([dispersion, power]))
    expected = dense.tweedie_logpdf(y, MEAN, dispersion / WEIGHTS, power)
    assert_allclose(found, expected, rtol=1e-9, atol=1e-4 if power > 1.05 else 5e-3)


PARAMETERS = {"negative_binomial": [2], "gamma": [2], "beta": [5], "tweedie": [2, 1.4]}


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("eta", [-1.0, 4.0])
def test_draws_have_the_moments_and_the_distribution_function(name, eta):
    family, rng = FAMILIES[name], np.random.default_rng(0)
    eta = min(eta, 1) if family.support.high == 1 else eta
    parameters, dispersion = np.array(PARAMETERS.get(name, []), float), 1 + family.has_dispersion
    rows = Observations.given(family, np.full(4000, eta), np.array(3.0), parameters, dispersion)
    y = rows.draw(rng)
    variance = dispersion * family.variance(np.array(eta), parameters)
    variance /= 1 if name in ("negative_binomial", "beta") else 3  # whose weights repeat rows
    assert abs(y.mean() - family.link.mean(np.array(eta))) < 4 * np.sqrt(variance / len(y))
    assert y.var() == pytest.approx(variance, rel=0.15)
    assert stats.kstest(rows.ranks(y, rng), "uniform").pvalue > 0.001
    one = Observations.given(family, np.array([eta]), np.array(3.0), parameters, dispersion)
    assert np.mean(y < one.quantile(0.9) - 1e-9) < 0.92
    assert np.mean(y <= one.quantile(0.9) + 1e-9) > 0.88


@pytest.mark.parametrize(
    ("name", "power"), [("gaussian", 0), ("poisson", 1), ("tweedie", 1.4), ("gamma", 2)]
)
def test_the_deviance_is_that_of_scikit_learn(name, power):
    y = COUNTS + 0.1 * (name == "gamma")
    found = FAMILIES[name].deviance(y, MEAN, np.array([2, power]))
    assert found.mean() == pytest.approx(metrics.mean_tweedie_deviance(y, MEAN, power=power))
