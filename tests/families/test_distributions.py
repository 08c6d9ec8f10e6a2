"""Each family's formulas, against SciPy's."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from jesf.families import FAMILIES, Family
from jesf.families.base import Observed
from jesf.families.special import log_gamma, log_rising_ratio
from jesf.runtime.compilation import float64

ETA, WEIGHTS = np.linspace(-6, 6, 25), np.resize([1.0, 4.0], 25)
COUNTS = np.resize([0.0, 1, 3, 40, 2000], 25)
MEAN = np.exp(ETA)
# y, the parameters, and the distribution of one row of unit weight.
CASES = {
    "poisson": (COUNTS, [], stats.poisson(MEAN)),
    "negative_binomial": (COUNTS, [0.7], stats.nbinom(0.7, 0.7 / (0.7 + MEAN))),
    "binomial": (np.minimum(COUNTS, 1), [], stats.bernoulli(special.expit(ETA))),
    "gamma": (COUNTS + 0.01, [0.7], stats.gamma(0.7, scale=MEAN / 0.7)),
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
