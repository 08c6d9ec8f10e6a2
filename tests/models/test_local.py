import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.spatial.distance import cdist

import jesf
from benchmarks.calibration.fields import smooth_fields
from jesf.errors.local import neighbours, rounds, whitening
from tests import dense


def rough(xy, reach, seed):
    covariance = np.exp(-cdist(xy, xy) / reach) + 1e-9 * np.eye(len(xy))
    return np.linalg.cholesky(covariance) @ np.random.default_rng(seed).normal(size=len(xy))


def rough_case(n, reach):
    rng = np.random.default_rng(1)
    xy = rng.uniform(0, 10, (n, 2))
    xy[-5:] = xy[:5]  # repeated sites
    x = rough(xy, reach, 2) + rng.normal(size=n) / 2
    return xy, x, 2 * x + 2 * np.sin(xy[:, 0] / 2) + rough(xy, reach, 3) + 0.3 * rng.normal(size=n)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.filterwarnings("ignore:The local error ends on a bound")
def test_with_every_earlier_row_it_is_the_dense_gaussian_model(method):
    (xy, x, y), reml, n = rough_case(110, 1.0), method == "reml", 100
    new, xy, x_new, x, y = xy[:10], xy[10:], x[:10], x[10:], y[10:]
    xy[-5:] = xy[:5]
    basis = jesf.moran_basis(xy, n_vectors=4, method="nystrom")
    fit = jesf.resf(y, x, coords=xy, basis=basis, local=True, n_neighbors=n, method=method)
    design, row = np.column_stack([np.ones(n), x]), fit.glance().iloc[0]

    def covariance(sites, alpha, sigma_gamma, sigma_local, reach):
        vectors = basis.vectors(sites) - basis.vectors(xy).mean(axis=0)
        smooth = vectors * dense.prior(basis.eigenvalues, alpha, sigma_gamma) @ vectors.T
        return smooth + sigma_local**2 * np.exp(-cdist(sites, sites) / reach) + np.eye(len(sites))

    theta = (
        fit.alpha,
        fit.sigma_gamma / fit.sigma,
        row["sigma_local"] / fit.sigma,
        row["local_range"],
    )
    expected = dense.gls(y, design, covariance(xy, *theta), reml)
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-7)
    assert_allclose(fit.coef, expected.coef, rtol=1e-7)
    assert_allclose(fit.se, fit.sigma * np.sqrt(np.diag(expected.unscaled)), rtol=1e-7)

    other = optimize.minimize(
        lambda logs: -dense.gls(y, design, covariance(xy, *np.exp(logs)), reml).loglik,
        np.zeros(4),
        bounds=[(np.log(0.05), np.log(10)), (-9, 5), (-3, 4), (-4, 2)],
    )
    assert fit.loglik > -other.fun - 2 * rounds.TOLERANCE

    # Universal kriging.
    joint, rows = covariance(np.vstack([new, xy]), *theta), np.column_stack([np.ones(10), x_new])
    weights = joint[:10, 10:] @ expected.precision
    left = rows - weights @ design
    variance = np.diag(
        joint[:10, :10] - weights @ joint[10:, :10] + left @ expected.unscaled @ left.T
    )
    mean, se = fit.predict(x_new, coords=new, se=True)
    assert_allclose(mean, rows @ expected.coef + joint[:10, 10:] @ expected.weighted, atol=1e-7)
    assert_allclose(se, fit.sigma * np.sqrt(variance), rtol=1e-7)
    assert_allclose(fit.fitted, y - expected.weighted, atol=1e-7)


@pytest.fixture(scope="module")
def medium(case):
    xy, x, y = rough_case(1500, 0.3)
    return xy, x, y, jesf.resf(y, x, coords=xy, basis=case.basis, local=True)


@pytest.mark.slow
def test_it_removes_what_the_plain_fit_warns_of(case, medium):
    xy, x, y, fit = medium
    assert "local=True" in str(jesf.resf(y, x, coords=xy, basis=case.basis))
    assert "Local error" in str(fit)
    assert "remains" not in str(fit)
    assert fit.glance()["local_range"][0] == pytest.approx(0.3, rel=0.4)


def test_patches_change_nothing_that_matters(case, medium, monkeypatch):
    xy, x, y, fit = medium
    monkeypatch.setattr(neighbours, "BLOCK_ROWS", 400)
    monkeypatch.setattr(whitening, "CACHE_BYTES", 0)
    dense.assert_same_fit(jesf.resf(y, x, coords=xy, basis=case.basis, local=True), fit, 0.04)


def test_each_response_has_its_own_parameters_or_none(case, medium):
    xy, x, y, fit = medium
    smooth = x + np.sin(xy[:, 0] / 2) + np.random.default_rng(9).normal(size=len(y))
    gappy = np.where(np.arange(len(y)) % 10 == 0, np.nan, y)
    given = {"coords": xy, "basis": case.basis}
    with pytest.warns(jesf.JesfWarning):
        fits = jesf.resf(np.column_stack([smooth, y, gappy, x]), x, local=True, **given)
        alone = jesf.resf(gappy, x, local=True, **given)
    plain = jesf.resf(smooth, x, variance="reml", **given)
    for own, expected in zip(fits, (plain, fit, alone), strict=False):
        dense.assert_same_fit(own, expected, 1e-5)
        found, wanted = (f.predict(x[:9], coords=xy[:9] + 0.1, se=True) for f in (own, expected))
        assert_allclose(found, wanted, atol=1e-5)
    assert "No local dependence" in str(fits[0])
    assert fits.status[3] == "perfect fit"


def test_degrees_across_the_date_line_give_the_planar_fit(case, medium):
    xy, x, y, fit = medium

    def degrees(points):
        return (points / 100 + [179.95 + 180, 180]) % 360 - 180

    basis = jesf.moran_basis(degrees(xy), knots=degrees(case.basis.knots), lonlat=True)
    other = jesf.resf(y, x, coords=degrees(xy), basis=basis, local=True)
    assert_allclose(other.coef, fit.coef, atol=1e-3)
    ranges = [own.glance()["local_range"][0] for own in (other, fit)]
    assert ranges[0] == pytest.approx(ranges[1] * 1.11195, rel=0.01)


@given(st.integers(2, 300), st.integers(1, 20), st.integers(0, 99))
def test_neighbours_are_the_nearest_earlier_rows(n, count, seed):
    points, count = np.random.default_rng(seed).normal(size=(n, 2)), min(count, n - 1)
    found, order = (
        neighbours.earlier_neighbours(points, count),
        np.random.default_rng(0).permutation(n),
    )
    for place, row in enumerate(order):
        earlier = order[:place]
        nearest = earlier[np.argsort(np.linalg.norm(points[earlier] - points[row], axis=1))][:count]
        assert list(found[row][found[row] >= 0]) == list(nearest)


@pytest.mark.slow
def test_a_smooth_field_ends_on_a_bound_and_names_a_smoother_kernel(case):
    rng = np.random.default_rng(0)
    y = smooth_fields(case.xy, 1, rng, 1.2)[:, 0] + rng.normal(0, 0.02, 300)
    with pytest.warns(jesf.JesfWarning, match="on a bound for 'y'.*'matern32' or 'matern52'"):
        rough = jesf.resf(y, local=True, **case.given)
    assert (rough.status, rough.converged) == ("on a bound", True)
    assert "matern52" in str(rough)
    assert (
        jesf.resf(y, local=True, local_kernel="matern52", **case.given).loglik > rough.loglik + 30
    )
