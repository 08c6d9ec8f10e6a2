import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from jesf import core
from tests import dense

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.slow
def test_under_jit_and_vmap_it_maximises_the_laplace_approximation(case):
    rng, values = np.random.default_rng(0), case.basis.eigenvalues
    offset = rng.normal(0, 0.3, (2, 300))
    mean = np.exp(np.sin(case.xy[:, 1] / 1.5) + 0.3 * case.x[:, 0] + offset)
    y = rng.negative_binomial(3, 3 / (3 + mean))

    def fit(y, offset):
        given = case.design, case.vectors, values
        return core.fit_family(y, *given, family="negative_binomial", offset=offset)

    fits = jax.device_get(jax.jit(jax.vmap(fit))(y, offset))
    assert fits.converged.all()

    def textbook(logs):
        alpha, sigma_gamma, size = np.exp(logs)
        given = y[1], case.design, case.vectors, dense.prior(values, alpha, sigma_gamma)
        return dense.laplace(*given, "negative_binomial", np.ones(300), offset[1], size=size)

    logs = np.log([fits.alpha[1], fits.sigma_gamma[1], fits.parameters[1, 0]])
    expected = textbook(logs)
    assert_allclose(np.r_[fits.gamma[1], fits.coef[1]], expected.effects, rtol=1e-5, atol=1e-8)
    assert_allclose(fits.covariance[1], expected.covariance[-3:, -3:], rtol=1e-5)
    assert fits.loglik[1] == pytest.approx(expected.loglik, abs=1e-7)
    assert (
        fits.loglik[1] > -optimize.minimize(lambda at: -textbook(at).loglik, logs + 0.3).fun - 1e-6
    )


def test_the_gaussian_family_is_refused(case):
    with pytest.raises(ValueError, match="family must be one of 'poisson'"):
        core.fit_family(case.y, case.design, case.vectors, np.ones(30), family="gaussian")


def test_float32_is_refused(case):
    home = jax if hasattr(jax, "enable_x64") else jax.experimental  # before JAX 0.8
    with home.enable_x64(False), pytest.raises(ValueError, match="needs float64"):
        core.fit_family(case.y > 0, case.design, case.vectors, np.ones(30), family="binomial")
