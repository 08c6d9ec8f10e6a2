"""Absorbed blocks, against the same model with every column dense."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jesf.core.likelihood import System, expanded_loglik, solve
from jesf.core.posterior import Gram, posterior
from jesf.core.surrogate import Surrogate
from tests import dense

pytestmark = pytest.mark.usefixtures("x64")
N_RANDOM, N_DENSE = 4, 7


def model(case, n_blocks, size):
    """The columns [random, X, blocks], their System, and log variances."""
    rng = np.random.default_rng(n_blocks)
    columns = np.hstack([case.vectors[:, :N_RANDOM], case.design])
    levels = np.eye(n_blocks)[rng.integers(0, n_blocks, 300)]
    own = np.column_stack([rng.normal(1, 1, (300, size - 1)), np.ones(300)])
    absorbed = (levels[:, :, None] * own[:, None]).reshape(300, -1)
    stack = np.einsum("nj,nm,nk->jmk", levels, own, own)
    gram = Gram(columns.T @ columns, absorbed.T @ columns, stack)
    z = np.hstack([columns, absorbed])
    system = System(np.float64(300), gram, case.y @ z, case.y @ case.y)
    return z, system, rng.normal(size=N_RANDOM + n_blocks * size)


def precision(log_variances):
    return jnp.insert(jnp.exp(-log_variances), N_RANDOM, jnp.zeros(3))


def textbook(z, system, log_variances, reml):
    ridge = precision(log_variances)
    matrix, random = z.T @ z + jnp.diag(ridge), np.r_[:N_RANDOM, N_DENSE : z.shape[1]]
    squares = system.squares - jnp.linalg.solve(matrix, system.cross) @ system.cross
    log_det = jnp.linalg.slogdet(matrix if reml else matrix[np.ix_(random, random)])[1]
    dof = 297 if reml else 300
    return -(log_det + log_variances.sum() + dof * (1 + jnp.log(2 * np.pi * squares / dof))) / 2


@pytest.mark.parametrize(("size", "reml"), [(1, True), (3, False)])
def test_the_solution_and_the_posterior(case, size, reml):
    z, system, log_variances = model(case, 12, size)
    ridge, variances = np.asarray(precision(log_variances)), np.exp(log_variances)
    inverse = np.linalg.inv(z.T @ z + np.diag(ridge))
    found, of_blocks = jax.jit(solve, static_argnums=2)(system, np.sqrt(variances), reml)
    expected = dense.mixed(case.y, case.design, z[:, ridge > 0], variances, reml)
    assert_allclose(np.r_[found.gamma, found.coef, of_blocks], inverse @ system.cross)
    assert_allclose(found.loglik, expected.loglik)
    assert_allclose(found.residual_squares, np.sum(expected.weighted**2))

    @jax.jit
    def spreads():
        known = posterior(system.gram, variances)
        of_rows = jnp.sum(jax.vmap(known.root().times)(z) ** 2, axis=1)
        surrogate = Surrogate.of(system.gram, known, 3, system.cross, system.cross, True)
        return known.root().diagonal(), of_rows, known.edf(), surrogate.of_mode

    diagonal, of_rows, edf, (left, explained) = spreads()
    assert_allclose(np.concatenate(diagonal), np.diag(inverse))
    assert_allclose(of_rows, np.sum(z @ inverse * z, axis=1))
    assert_allclose(edf, np.trace(inverse @ z.T @ z))
    assert_allclose([left, 1 - explained], [np.diag(inverse)[ridge > 0] / variances] * 2)


@pytest.mark.parametrize(("size", "reml"), [(1, False), (3, True)])
def test_the_expansion_has_the_slopes_of_the_dense_formula(case, size, reml):
    z, system, centre = model(case, 5, size)
    directions = np.random.default_rng(0).normal(size=(len(centre), 3))
    directions[N_RANDOM:, 1] = 0

    def log_variances(params):
        return centre + jnp.sin(directions @ params)

    def expanded(params):
        return expanded_loglik(system, log_variances, params, np.array([0, 2]), reml)

    def slopes(function):
        both = jax.jit(lambda at: (*jax.value_and_grad(function)(at), jax.hessian(function)(at)))
        return both(np.array([0.3, -0.2, 0.1]))

    expected = slopes(lambda params: textbook(z, system, log_variances(params), reml))
    for found, own in zip(slopes(expanded), expected, strict=True):
        assert_allclose(found, own, rtol=1e-8, atol=1e-10)
