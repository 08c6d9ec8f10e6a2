"""Large batches take short cuts. Each response must still end where it would alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jesf
from tests import dense

NEAR = 0.05  # in standard errors, and in log-likelihood
GROUPS = np.arange(300) % 7


def linear_predictors(case, count):
    """From no spatial signal to a strong one, and from rare outcomes to common ones."""
    rng = np.random.default_rng(1)
    gamma = rng.normal(size=(30, count)) * np.sqrt(case.basis.eigenvalues)[:, None]
    fields = case.vectors @ gamma
    fields *= np.resize([0, 0.2, 1], count) / fields.std(axis=0)
    return fields + 0.3 * case.x[:, :1] + np.resize([-3, -1, 0, 2], count)


def draw(case, model, count=12):
    """y, and the options that fit it."""
    rng, eta = np.random.default_rng(2), linear_predictors(case, count)
    noisy, mean = eta + rng.normal(size=eta.shape), np.exp(eta)
    by_group = rng.normal(size=(7, count))[GROUPS] * np.resize([0, 0.5], count)
    return {
        "poisson": (rng.poisson(mean), {"family": "poisson"}),
        "binomial": (rng.binomial(1, special.expit(eta)), {"family": "binomial"}),
        "negative_binomial": (
            rng.negative_binomial(2, 2 / (2 + mean)),
            {"family": "negative_binomial"},
        ),
        "groups": (noisy + by_group, {"groups": GROUPS}),
        "gaps": (np.where(rng.random(eta.shape) < 0.3, np.nan, noisy), {}),
        "varying": (noisy + 0.5 * case.x[:, :1] * np.roll(eta, 1, axis=1), {"varying": "x0"}),
        "all at once": (
            np.where(rng.random(eta.shape) < 0.1, np.nan, rng.poisson(mean * np.exp(by_group))),
            {"family": "poisson", "groups": GROUPS, "offset": case.x[:, 1] / 4},
        ),
    }[model]


SLOW_MODELS = ["binomial", "negative_binomial", "groups", "varying", "all at once"]
MODELS = ["poisson", "gaps", *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW_MODELS)]


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("model", MODELS)
def test_a_batch_ends_where_its_responses_do_alone(case, model):
    y, options = draw(case, model)
    fits = jesf.resf(y, case.x, **options, **case.given)
    for number, own in enumerate(y.T):
        alone = jesf.resf(own, case.x, **options, **case.given)
        assert np.abs((fits.coef[number] - alone.coef) / alone.se).max() < NEAR
        assert abs(fits.loglik[number] - alone.loglik) < NEAR
        assert_allclose(fits.se[number], alone.se, rtol=NEAR)


def test_a_batch_of_counts_against_the_dense_laplace_approximation(case):
    y, options = draw(case, "poisson")
    fits, vectors = jesf.resf(y, case.x, **options, **case.given), case.vectors
    for number, own in enumerate(y.T):
        prior = dense.prior(case.basis.eigenvalues, fits.alpha[number], fits.sigma_gamma[number])
        random = vectors - vectors.mean(axis=0)
        expected = dense.laplace(own, case.design, random, prior, "poisson", np.ones(300))
        assert np.abs((fits.coef[number] - expected.effects[-3:]) / fits.se[number]).max() < NEAR
        assert abs(fits.loglik[number] - expected.loglik) < NEAR


def test_bad_responses_leave_a_batch_alone(case):
    y, options = draw(case, "binomial")
    bad = np.column_stack([np.zeros(300), case.x[:, 0] > 0, np.full(300, np.nan)])
    with pytest.warns(jesf.JesfWarning):
        fits = jesf.resf(np.hstack([bad, y]), case.x, **options, **case.given)
    assert list(fits.status[:3]) == ["constant", "separation", "no data"]
    assert_allclose(fits.coef[3:], jesf.resf(y, case.x, **options, **case.given).coef, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_a_batch_finds_counts_that_are_absent_from_a_class(case, family):
    """The likelihood rises for ever as that class's coefficient falls."""
    in_class = np.arange(300) < 5
    y = np.random.default_rng(3).poisson(20, (300, 12)) * ~in_class[:, None]
    x = np.column_stack([case.x[:, 0], in_class])
    with pytest.warns(jesf.JesfWarning, match="separat"):
        fits = jesf.resf(y, x, family=family, **case.given)
    assert set(fits.status) == {"separation"}


@pytest.mark.slow
def test_rare_presences_with_a_dispersion_end_where_they_do_alone(case):
    """From a coarse start the last three would end up to three standard errors away."""
    shares = special.expit(np.sin(case.xy[:, :1] / 2) - 3.6)
    y = np.random.default_rng(0).binomial(1, shares, (300, 24))[:, [1, 2, 3, 4, 6, 8, 10, 12]]
    given = {"family": "quasibinomial", **case.given}
    for own, fit in zip(y.T[-3:], jesf.resf(y, case.x, **given)[-3:], strict=True):
        alone = jesf.resf(own, case.x, **given)
        assert np.abs((fit.coef - alone.coef) / alone.se).max() < NEAR
