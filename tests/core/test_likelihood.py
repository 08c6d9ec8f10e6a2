import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jesf import core
from jesf.core.algebra import gram_of_lower, invert_lower
from jesf.core.likelihood import System, expanded_loglik
from tests import dense

pytestmark = pytest.mark.usefixtures("x64")
estimate = jax.jit(core.estimate, static_argnames="reml")


@pytest.mark.parametrize("reml", [True, False])
@given(alpha=st.floats(0.05, 10), log_sigma=st.floats(-5, 3))
def test_equals_dense_gls(case, reml, alpha, log_sigma):
    values, sigma = case.basis.eigenvalues, np.exp(log_sigma)
    moments = core.row_moments(case.y, case.design, case.vectors)
    found = estimate(moments, core.prior_scales(values, alpha, sigma), reml=reml)
    variances = dense.prior(values, alpha, sigma)
    expected = dense.mixed(case.y, case.design, case.vectors, variances, reml)
    assert_allclose(found.loglik, expected.loglik, rtol=1e-10)
    assert_allclose(found.coef, expected.coef, rtol=1e-8)
    assert_allclose(found.covariance, expected.unscaled, rtol=1e-7, atol=1e-12)
    assert_allclose(found.gamma, variances * (case.vectors.T @ expected.weighted), atol=1e-7)
    assert_allclose(found.residual_squares, np.sum(expected.weighted**2), rtol=1e-8)


@given(split=st.sampled_from([1, 150]))
def test_moments_add_across_blocks(case, split):
    parts = [
        core.row_moments(case.y[rows], case.design[rows], case.vectors[rows])
        for rows in (slice(split), slice(split, None))
    ]
    total = jax.tree.map(jnp.add, *parts)
    columns = np.hstack([case.vectors, case.design])
    assert total.n_rows == len(case.y)
    assert_allclose(total.gram, columns.T @ columns, atol=1e-10)
    assert_allclose(total.cross, case.y @ columns)
    assert_allclose(total.squares, case.y @ case.y)


@pytest.mark.parametrize("reml", [True, False])
def test_derivatives_match_finite_differences_of_the_dense_formula(case, reml):
    values = case.basis.eigenvalues
    moments = core.row_moments(case.y, case.design, case.vectors)

    def textbook(theta):
        variances = dense.prior(values, *np.exp(theta))
        return dense.mixed(case.y, case.design, case.vectors, variances, reml).loglik

    def direct(theta):
        return core.estimate(moments, core.prior_scales(values, *jnp.exp(theta)), reml=reml).loglik

    def log_variances(theta):
        return 2 * jnp.log(core.prior_scales(values, *jnp.exp(theta)))

    def expanded(theta):
        return expanded_loglik(System.of(moments), log_variances, theta, np.zeros(0, int), reml)

    def differences(function, theta):
        return (
            np.array([function(theta + h) - function(theta - h) for h in 1e-3 * np.eye(2)]) / 2e-3
        )

    theta = np.array([0.4, -0.5])
    hessian = differences(lambda at: differences(textbook, at), theta)
    for loglik in (direct, expanded):
        assert_allclose(jax.jit(jax.grad(loglik))(theta), differences(textbook, theta), rtol=1e-5)
    assert_allclose(jax.jit(jax.hessian(expanded))(theta), hessian, rtol=1e-4)


@pytest.mark.parametrize("size", [30, 405, 623])
def test_large_triangles_go_by_parts_to_the_same_result(x64, size):
    columns = np.random.default_rng(0).normal(size=(2 * size, size))
    gram = columns.T @ columns
    covariance = jax.jit(lambda lower: gram_of_lower(invert_lower(lower)[:, :-3]))
    expected = np.linalg.inv(gram)[:-3, :-3]
    np.testing.assert_allclose(covariance(np.linalg.cholesky(gram)), expected, atol=1e-14)
