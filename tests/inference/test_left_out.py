"""loo_residuals, against fits that leave the row out."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import jesf
from tests import dense
from tests.models.test_local import rough


def by_refitting(y, x, covariance, rows):
    """Universal kriging of each of these rows from all the others."""
    residuals = []
    for row in rows:
        others = np.arange(len(y)) != row
        found = dense.gls(y[others], x[others], covariance[np.ix_(others, others)])
        residuals.append(y[row] - x[row] @ found.coef - covariance[row, others] @ found.weighted)
    return residuals


def signal(fit, vectors):
    return vectors * dense.prior(fit.basis.eigenvalues, fit.alpha, fit.sigma_gamma) @ vectors.T


def test_esf_has_the_press_residuals_of_statsmodels(case):
    y = np.column_stack([np.ones(300), case.y, case.y])
    y[:9, 2] = np.nan
    with pytest.warns(jesf.JesfWarning):
        fits = jesf.esf(y, case.x, **case.given)
    z = np.hstack([case.design, case.vectors])
    expected = np.full(y.shape, np.nan)
    for column, start in [(1, 0), (2, 9)]:
        other = sm.OLS(case.y[start:], z[start:]).fit()
        expected[start:, column] = other.get_influence().resid_press
    assert_allclose(fits.loo_residuals, expected, atol=1e-8)
    assert_allclose(fits[2].loo_residuals, expected[:, 2], atol=1e-8)


@pytest.mark.slow
def test_weights_and_groups(case):
    rng = np.random.default_rng(0)
    groups, weights = rng.integers(100, size=300), rng.uniform(0.5, 2, 300)
    y = case.y + rng.normal(size=100)[groups]
    fit = jesf.resf(y, case.x, groups=groups, weights=weights, **case.given)
    covariance = signal(fit, case.vectors) + np.diag(fit.sigma**2 / weights)
    covariance += fit.glance()["sigma[group]"].item() ** 2 * (groups == groups[:, None])
    expected = by_refitting(y, case.design, covariance, range(30))
    assert_allclose(fit.loo_residuals[:30], expected, atol=1e-7)


def test_counts_are_one_step_from_their_refits(case):
    y = np.random.default_rng(1).poisson(np.exp(1 + case.y / 5))
    fit = jesf.resf(y, case.x, family="poisson", **case.given)
    prior, expected = dense.prior(case.basis.eigenvalues, fit.alpha, fit.sigma_gamma), []
    for row in range(20):
        weights = np.where(np.arange(300) == row, 1e-12, 1)
        refit = dense.laplace(y, case.design, case.vectors, prior, "poisson", weights)
        expected.append(y[row] - refit.mean[row])
    error, correction = (
        np.abs(own[:20] - expected).max() for own in (fit.loo_residuals, fit.residuals)
    )
    assert error < 0.02 * correction


@pytest.mark.parametrize(("n_neighbors", "tolerance"), [(70, 1e-7), (15, 0.02)])
@pytest.mark.slow
def test_a_local_error_is_exact_with_every_row_as_a_neighbour(case, n_neighbors, tolerance):
    rows = np.argsort(case.xy.sum(axis=1))[:70]
    sites, x = case.xy[rows], case.design[rows]
    sites[1] = sites[0]
    y = x[:, 1] + 2 * rough(sites + 1e-6 * x[:, 1:], 0.7, 0)
    y += np.random.default_rng(2).normal(0, 0.4, 70)
    fit = jesf.resf(y, x, coords=sites, basis=case.basis, local=True, n_neighbors=n_neighbors)
    row = fit.glance().iloc[0]
    covariance = signal(fit, case.basis.vectors(sites)) + fit.sigma**2 * np.eye(70)
    covariance += row["sigma_local"] ** 2 * np.exp(-cdist(sites, sites) / row["local_range"])
    assert row["sigma_local"] > 0
    expected = by_refitting(y, x, covariance, range(70))
    assert np.std(fit.loo_residuals - expected) < tolerance * np.std(expected)
