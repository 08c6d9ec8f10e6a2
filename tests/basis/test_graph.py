import libpysal
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse

import jesf
from jesf.dependence.weights import nearest_neighbours
from tests import dense


@pytest.fixture(scope="module")
def graph(case):
    """Asymmetric, and area 0 is an island."""
    others = sparse.diags_array(1.0 * (np.arange(300) > 0))
    return others @ nearest_neighbours(case.xy, 5)[0] @ others


def moran_matrix(graph):
    centre = np.eye(graph.shape[0]) - 1 / graph.shape[0]
    return centre @ (graph + graph.T).toarray() / 2 @ centre


@pytest.mark.parametrize(
    ("sign", "picked"),
    [("positive", np.r_[:20]), ("negative", np.r_[-20:0]), ("both", np.r_[:10, -10:0])],
)
def test_against_the_dense_eigenpairs(graph, sign, picked):
    basis, matrix = jesf.graph_basis(graph, n_vectors=20, sign=sign), moran_matrix(graph)
    vectors = basis.vectors()
    assert_allclose(basis.eigenvalues, np.linalg.eigvalsh(matrix)[::-1][picked], rtol=1e-9)
    assert_allclose(matrix @ vectors, vectors * basis.eigenvalues, atol=1e-8)
    assert_allclose(vectors.T @ vectors, np.eye(20), atol=1e-9)
    assert "1 island" in repr(basis)


@pytest.mark.parametrize("count", [30, 200])
def test_a_lattice_from_libpysal_keeps_its_repeated_eigenvalues(count):
    lattice = libpysal.weights.lat2W(15, 15)
    values = np.linalg.eigvalsh(moran_matrix(lattice.sparse))[::-1][:count]
    for given in (lattice, libpysal.graph.Graph.from_W(lattice)):
        found = jesf.graph_basis(given, n_vectors=count).eigenvalues
        assert_allclose(found, values[values > 1e-8], rtol=1e-9)


def test_fits_need_no_coords_and_cannot_predict(case, graph):
    basis = jesf.graph_basis(graph, n_vectors=30)
    fit = jesf.resf("y ~ a + b", data=case.table, basis=basis)
    best = dense.best_loglik(case.y, case.design, basis.vectors(), basis.eigenvalues)
    assert fit.loglik == pytest.approx(best, abs=1e-3)
    assert fit.moran_test().statistic == pytest.approx(
        jesf.moran_test(fit.residuals, weights=graph).statistic
    )
    assert "graph's neighbours" in str(fit)
    with pytest.raises(ValueError, match="cannot predict at new sites"):
        fit.predict(data=case.table)
    with pytest.raises(ValueError, match="graph has"):
        jesf.resf("y ~ a", data=case.table[:100], basis=basis)


def test_esf_models_negative_dependence_and_resf_refuses_it(case, graph):
    basis = jesf.graph_basis(graph, n_vectors=30, sign="both")
    y = case.y + 30 * basis.vectors()[:, -1]
    fit = jesf.esf(y, case.x, basis=basis)
    expected = sm.OLS(y, np.hstack([case.design, basis.vectors()])).fit()
    assert_allclose(np.r_[fit.coef, fit.gamma], expected.params)
    assert jesf.esf(y, case.x, basis=basis, select="stepwise", criterion="bic").selected[-1]
    with pytest.raises(ValueError, match="negative"):
        jesf.resf(y, case.x, basis=basis)
