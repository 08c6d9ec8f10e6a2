import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jesf
from tests import dense


def test_follows_equation_25(case):
    data = jesf.simulate(case.xy, sigma_gamma=[2] * 1000, alpha=0.5, basis=case.basis)
    gamma = np.linalg.lstsq(case.vectors, data.spatial)[0]
    assert_allclose(gamma.var(axis=1), dense.prior(case.basis.eigenvalues, 0.5, 2), rtol=0.2)
    noise = data.y - data.spatial - (1 + data.X @ [2, -0.5])[:, None]
    assert_allclose([noise.mean(), noise.std()], [0, 1], atol=0.01)


def test_covariates_have_the_spatial_share_asked_for(case):
    exact = jesf.moran_basis(case.xy)
    draws = [jesf.simulate(case.xy, x_spatial_share=0.6, basis=exact, seed=s) for s in range(40)]
    x, vectors = np.hstack([draw.X for draw in draws]), exact.vectors(case.xy)
    noise = np.sum((x - vectors @ (vectors.T @ x)) ** 2, axis=0) / (300 - exact.n_vectors)
    assert_allclose([x.var(), noise.mean()], [1, 0.4], rtol=0.06)


def test_is_repeatable_and_checks_its_input():
    assert_array_equal(jesf.simulate(300, seed=3).y, jesf.simulate(300, seed=3).y)
    with pytest.raises(ValueError, match="none negative"):
        jesf.simulate(300, sigma_gamma=-1)
