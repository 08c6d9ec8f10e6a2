import tracemalloc

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jesf
from tests import dense
from tests.dense import assert_same_fit


@pytest.fixture(scope="module")
def fit(case):
    return jesf.resf(case.y, case.x, **case.given)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("variance", ["paper", "reml"])
def test_equals_dense_gls_at_its_own_estimates(case, method, variance):
    fit = jesf.resf(case.y, case.x, method=method, variance=variance, **case.given)
    prior = dense.prior(case.basis.eigenvalues, fit.alpha, fit.sigma_gamma / fit.sigma)
    expected = dense.mixed(case.y, case.design, case.vectors, prior, method == "reml")
    squares = np.sum(expected.weighted**2) if variance == "paper" else expected.quadratic
    assert_allclose(fit.sigma**2, squares / 297)
    assert_allclose(fit.coef, expected.coef)
    assert_allclose(fit.se, fit.sigma * np.sqrt(np.diag(expected.unscaled)))
    assert_allclose(fit.loglik, expected.loglik)
    assert_allclose(fit.gamma, prior * (case.vectors.T @ expected.weighted), atol=1e-8)
    assert_allclose(fit.residuals, expected.weighted, atol=1e-9)
    weighted = expected.precision @ case.design
    leaves = expected.precision - weighted @ expected.unscaled @ weighted.T
    assert_allclose(fit.glance()["edf"], 300 - np.trace(leaves), atol=0.02)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_every_response_reaches_the_global_maximum(case, method):
    y = dense.responses(case, [0, 0, 0.03, 0.1, 0.3, 1, 10, 1000] * 6)
    fits = jesf.resf(y, case.x, method=method, **case.given)
    values, reml = case.basis.eigenvalues, method == "reml"
    best = [dense.best_loglik(one, case.design, case.vectors, values, reml) for one in y.T]
    assert fits.converged.all()
    assert_allclose(fits.loglik, best, atol=1e-3, rtol=0)
    boundary = fits.status == "no spatial variance"
    assert boundary.any() and not fits.sigma_gamma[boundary].any()


def test_a_batch_equals_a_loop(case):
    y = dense.responses(case, [0, 0.1, 1, 100] * 18)
    fits = jesf.resf(y, case.x, **case.given)
    for response in [0, 1, 2, 3, 63, 64, 70, 71]:
        assert_same_fit(fits[response], jesf.resf(y[:, response], case.x, **case.given))


@pytest.mark.parametrize("model", [jesf.resf, jesf.esf])
def test_bad_responses_do_not_stop_the_others(case, model):
    few = np.where(np.arange(300) < 4, case.y, np.nan)
    bad = [np.full(300, 0.1), np.zeros(300), np.full(300, np.nan), case.design @ [1e6, 2, 3], few]
    y = np.column_stack([case.y, *bad, case.vectors[:, 0] + case.x[:, 0]])
    with pytest.warns(jesf.JesfWarning) as caught:
        fits = model(y, case.x, **case.given)
    assert sum("No ordinary fit for 6 of 7" in str(w.message) for w in caught) == 1
    expected = ["constant", "constant", "no data", "perfect fit", "too few rows", "perfect fit"]
    assert list(fits.status) == ["converged", *expected]
    assert list(fits.converged) == [True] + [False] * 6
    assert_same_fit(fits[0], model(case.y, case.x, **case.given))
    assert_allclose(fits.coef[[1, 4]], [[0.1, 0, 0], [1e6, 2, 3]], atol=1e-8)
    assert all(fit.status in repr(fit) for fit in fits[1:]) and "2 constant" in repr(fits)


@pytest.mark.parametrize("model", [jesf.resf, jesf.esf])
def test_only_bad_responses(case, model):
    with pytest.warns(jesf.JesfWarning, match="1 constant"):
        fit = model(np.ones(300), case.x, **case.given)
    assert_allclose(fit.fitted, 1)


@given(angle=st.floats(0, 6.3), log_scale=st.floats(-6, 6), shift=st.sampled_from([0, -7.0, 5e6]))
def test_invariant_to_moving_the_sites(case, fit, angle, log_scale, shift):
    rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    xy = (case.xy @ rotation + shift) * 10**log_scale
    basis = jesf.moran_basis(xy, n_vectors=30, method="nystrom")
    assert_same_fit(jesf.resf(case.y, case.x, coords=xy, basis=basis), fit)


@given(
    y_unit=st.sampled_from([1e-100, 1e-9, 1, 1e9]),
    x_unit=st.sampled_from([1e-9, 1, 1e100]),
    y_shift=st.sampled_from([0, 1e9]),
    x_shift=st.sampled_from([0, 1e8]),
)
def test_invariant_to_the_units_of_x_and_y(case, fit, y_unit, x_unit, y_shift, x_shift):
    moved = jesf.resf((case.y + y_shift) * y_unit, (case.x + x_shift) * x_unit, **case.given)
    assert_allclose(moved.coef[1:] * x_unit / y_unit, fit.coef[1:], rtol=1e-6)
    assert_allclose(moved.se[1:] * x_unit / y_unit, fit.se[1:], rtol=1e-6)
    assert_allclose(moved.sigma_gamma / y_unit, fit.sigma_gamma, rtol=1e-5)
    assert_allclose(moved.loglik + 297 * np.log(y_unit) + 2 * np.log(x_unit), fit.loglik, atol=1e-4)
    assert_allclose(moved.glance()["adj_r2"], fit.glance()["adj_r2"], rtol=1e-6)


def test_intercepts(case, fit):
    own = jesf.resf(case.y, case.design[:, [1, 0, 2]], **case.given)
    assert own.terms == ["x0", "x1", "x2"]
    assert_allclose(own.coef[[1, 0, 2]], fit.coef)
    none = jesf.resf(case.y, case.x + 3, intercept=False, **case.given)
    prior = dense.prior(case.basis.eigenvalues, none.alpha, none.sigma_gamma / none.sigma)
    expected = dense.mixed(case.y, case.x + 3, case.vectors, prior)
    assert_allclose(none.coef, expected.coef)
    assert_allclose(none.loglik, expected.loglik)


def test_a_single_vector(case):
    basis = jesf.moran_basis(case.xy, n_vectors=1)
    fit = jesf.resf(case.y, case.x, coords=case.xy, basis=basis)
    best = dense.best_loglik(case.y, case.design, basis.vectors(case.xy), basis.eigenvalues)
    assert fit.converged and fit.loglik == pytest.approx(best, abs=1e-3)


def test_more_vectors_than_rows(case):
    rows = slice(20)
    fit = jesf.resf(case.y[rows], case.x[rows], coords=case.xy[rows], basis=case.basis)
    vectors = case.vectors[rows] - case.vectors[rows].mean(axis=0)
    best = dense.best_loglik(case.y[rows], case.design[rows], vectors, case.basis.eigenvalues)
    assert fit.loglik == pytest.approx(best, abs=1e-3)


def test_sparse_and_jax_responses_equal_dense_ones(case):
    y = np.float32(dense.responses(case, [1] * 5))
    y[y < 2] = 0
    expected = jesf.resf(y, case.x, **case.given)
    for kind in (sparse.csc_matrix, sparse.coo_array, jax.numpy.asarray):
        fits = jesf.resf(kind(y), case.x, **case.given)
        assert_same_fit(fits, expected)
        assert_allclose(fits.residuals, expected.residuals, atol=1e-6)


@pytest.mark.filterwarnings("ignore:No ordinary fit")
def test_glance_makes_only_the_tested_columns_of_a_sparse_y_dense(case):
    """All but two responses are constant, and so have no test."""
    empty = sparse.csr_array((300, 20_000))
    y = sparse.hstack([sparse.csr_array(dense.responses(case, [1, 1])), empty])
    fits = jesf.resf(y, case.x, **case.given)
    jesf.resf(y.tocsr()[:, :2], case.x, **case.given).glance()  # compiles
    tracemalloc.start()
    tested = fits.glance()["spatial_p"].count()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert tested == 2
    assert peak < 8 * np.prod(y.shape) / 4


def test_many_blocks_add_up_to_the_whole():
    big = dense.make_case(n=20_011)
    fit = jesf.esf(big.y, big.x, **big.given)
    expected = np.linalg.lstsq(np.hstack([big.vectors, big.design]), big.y)[0]
    assert_allclose(np.r_[fit.gamma, fit.coef], expected, rtol=1e-8)


def test_leaves_inputs_and_jax_settings_alone(case):
    y, x, x64 = case.y.copy(), case.x.copy(), jax.config.jax_enable_x64
    fit = jesf.resf(y, x, **case.given)
    assert_array_equal(y, case.y)
    y[:], x[:] = 0, 0
    assert_allclose(fit.fitted + fit.residuals, case.y)
    assert jax.config.jax_enable_x64 == x64 and fit.coef.dtype == np.float64
