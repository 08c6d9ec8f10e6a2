import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jesf import core
from jesf.core.newton import maximise
from tests import dense

pytestmark = pytest.mark.usefixtures("x64")


def fitter(case):
    def fit(y, x=case.design):
        return core.fit_resf(core.row_moments(y, x, case.vectors), case.basis.eigenvalues)

    return fit


@pytest.mark.slow
def test_under_jit_and_vmap_it_finds_the_maximum(case):
    y = dense.responses(case, [0, 0.1, 1, 10] * 2)
    x = np.stack([case.design * scale for scale in range(1, 9)])
    fits = jax.jit(jax.vmap(fitter(case), (1, 0)))(y, x)
    values = case.basis.eigenvalues
    best = [dense.best_loglik(*pair, case.vectors, values) for pair in zip(y.T, x, strict=True)]
    assert fits.converged.all()
    assert_allclose(fits.estimate.loglik, best, atol=1e-4, rtol=0)


@pytest.mark.slow
def test_gradient_follows_the_moving_maximum(case):
    def outputs(y):
        fit = fitter(case)(y)
        return fit.alpha + fit.sigma_gamma + fit.estimate.coef[1]

    both = jax.jit(jax.value_and_grad(outputs))
    direction = case.vectors[:, 3] + case.vectors[:, 20]
    slope = (both(case.y + 0.05 * direction)[0] - both(case.y - 0.05 * direction)[0]) / 0.1
    assert_allclose(both(case.y)[1] @ direction, slope, rtol=0.01)


def test_vectors_from_knots_follow_equations_14_and_17():
    rng = np.random.default_rng(0)
    knots, sites = rng.normal(size=(12, 2)), rng.normal(size=(40, 2))
    values, functions = jax.jit(core.nystrom_basis, static_argnums=(1, 2))(knots, 40, 5)
    own, axes = dense.moran_eigen(knots, 1.0)
    own, axes = own[np.abs(own) > 1e-12][:5], axes[:, np.abs(own) > 1e-12][:, :5]
    between, among = (np.exp(-dense.cdist(points, knots)) for points in (sites, knots))
    expected = (between - among.mean(axis=0)) @ axes / (own + 1) * np.sqrt(12 / 40)
    assert_allclose(values, 52 / 12 * (own + 1) - 1)
    assert_allclose(np.abs(core.eigenvectors(functions, sites)), np.abs(expected), atol=1e-10)


def test_newton_climbs_a_curved_valley_and_respects_bounds():
    def rosenbrock(p):
        return -((1 - p[0]) ** 2) - 100 * (p[1] - p[0] ** 2) ** 2

    climb = jax.jit(lambda upper: maximise(rosenbrock, jnp.array([-1.2, 1.0]), -5.0, upper))
    free, bounded = climb(jnp.array([5.0, 5.0])), climb(jnp.array([0.5, 5.0]))
    assert free.converged and bounded.converged
    assert_allclose(free.params, [1, 1], atol=1e-3)
    assert_allclose(bounded.params, [0.5, 0.25], atol=1e-4)
