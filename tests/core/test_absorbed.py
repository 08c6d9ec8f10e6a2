"""An absorbed factor, against the same model with every column dense."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jesf.core.likelihood import System, expanded_loglik, solve
from jesf.core.posterior import Gram, posterior
from tests import dense

pytestmark = pytest.mark.usefixtures("x64")
N_RANDOM, N_DENSE = 4, 7


def model(case, n_levels):
    """The columns [random, X, levels], their System, and log variances."""
    rng = np.random.default_rng(n_levels)
    columns = np.hstack([case.vectors[:, :N_RANDOM], case.design])
    levels = np.eye(n_levels)[rng.integers(0, n_levels, 300)]
    gram = Gram(columns.T @ columns, levels.T @ columns, levels.sum(axis=0))
    z = np.hstack([columns, levels])
    return z, System(np.float64(300), gram, case.y @ z, case.y @ case.y), rng.normal(size=5)


def precision(z, log_variances):
    of_levels = jnp.full(z.shape[1] - N_DENSE, log_variances[-1])
    return jnp.concatenate([jnp.exp(-log_variances[:-1]), jnp.zeros(3), jnp.exp(-of_levels)])


@pytest.mark.parametrize("reml", [True, False])
def test_the_solution_and_the_posterior(case, reml):
    z, system, log_variances = model(case, 12)
    ridge, variances = np.asarray(precision(z, log_variances)), np.exp(log_variances)
    inverse = np.linalg.inv(z.T @ z + np.diag(ridge))
    found, of_levels = jax.jit(solve, static_argnums=2)(system, np.sqrt(variances), reml)
    expected = dense.mixed(case.y, case.design, z[:, ridge > 0], 1 / ridge[ridge > 0], reml)
    assert_allclose(np.r_[found.gamma, found.coef, of_levels], inverse @ system.cross)
    assert_allclose(found.loglik, expected.loglik)
    assert_allclose(found.residual_squares, np.sum(expected.weighted**2))

    @jax.jit
    def spreads():
        known, levels = posterior(system.gram, variances), z[:, N_DENSE:].argmax(axis=1)
        return known.root().diagonal(), known.root().of_rows(z[:, :N_DENSE], levels), known.edf()

    diagonal, of_rows, edf = spreads()
    assert_allclose(np.concatenate(diagonal), np.diag(inverse))
    assert_allclose(of_rows, np.sum(z @ inverse * z, axis=1))
    assert_allclose(edf, np.trace(inverse @ z.T @ z))


@pytest.mark.parametrize(("n_levels", "reml"), [(3, True), (12, False)])
def test_the_expansion_has_the_slopes_of_the_dense_formula(case, n_levels, reml):
    z, system, log_variances = model(case, n_levels)

    def textbook(log_variances):
        ridge = precision(z, log_variances)
        matrix, random = z.T @ z + jnp.diag(ridge), np.r_[:N_RANDOM, N_DENSE : z.shape[1]]
        effects = jnp.linalg.solve(matrix, system.cross)
        squares = system.squares - effects @ system.cross
        log_det = jnp.linalg.slogdet(matrix if reml else matrix[np.ix_(random, random)])[1]
        log_det -= jnp.log(ridge[random]).sum()
        dof = 297 if reml else 300
        return -(log_det + dof * (1 + jnp.log(2 * np.pi * squares / dof))) / 2

    def expanded(log_variances):
        return expanded_loglik(system, log_variances, reml)

    def slopes(function):
        return jax.jit(lambda at: (*jax.value_and_grad(function)(at), jax.hessian(function)(at)))

    for found, expected in zip(
        *(slopes(f)(log_variances) for f in (expanded, textbook)), strict=True
    ):
        assert_allclose(found, expected, rtol=1e-8, atol=1e-10)
