import tracemalloc

import anndata
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

import jesf
from jesf.basis.tree import longest_edge
from tests import dense

# From R's spdep 1.2.7, as (I, z, p), on Boston. For "kernel", W <- mat2listw(C) with the paper's
# C. For "knn", W <- nb2listw(knn2nb(knearneigh(xy, 8)), style = "B") on the sites below.
SPDEP = {
    # moran.test(CMEDV, W)
    ("kernel", "raw"): (0.128260432291, 51.3065382068, 0.0),
    ("knn", "raw"): (0.560688106477, 27.1723710197, 6.88956317753e-163),
    # lm.morantest(lm(CMEDV ~ CRIM + RM), W)
    ("kernel", None): (0.0506242765829, 23.5754519061, 3.44204041753e-123),
    ("knn", None): (0.452666723937, 22.1828943408, 2.51203330083e-109),
    # the same with weights = AGE
    ("kernel", "AGE"): (0.0530999623255, 26.0300911939, 1.1305371276e-149),
    ("knn", "AGE"): (0.490465484218, 24.015606613, 9.55287903043e-128),
}


@pytest.mark.parametrize(("weights", "model"), SPDEP)
def test_agrees_with_spdep(boston, weights, model):
    count = np.arange(1, 507)
    untied = 1e-4 * np.column_stack([np.sin(count), np.cos(count)]) * (weights == "knn")
    xy = boston[["x", "y"]].to_numpy() + untied
    if model == "raw":
        test = jesf.moran_test(boston["CMEDV"], xy, weights=weights)
    else:
        no_vectors = {"select": "correlation", "min_correlation": 0.99}
        fit = jesf.esf("CMEDV ~ CRIM + RM", data=boston, coords=xy, weights=model, **no_vectors)
        test = fit.moran_test(weights=weights)
    assert_allclose([test.statistic, test.z, test.p_value], SPDEP[weights, model], rtol=1e-6)


def test_tiles_and_ones_own_matrix_equal_equation_1():
    rng = np.random.default_rng(0)
    xy, values = rng.normal(size=(2100, 2)), rng.normal(size=(2100, 3))
    matrix = np.exp(-((dense.cdist(xy, xy) / 0.3) ** 2)) - np.eye(2100)
    centred = values - values.mean(axis=0)
    expected = 2100 / matrix.sum() * np.sum(centred * (matrix @ centred), 0) / np.sum(centred**2, 0)
    tiled = jesf.moran_test(values, xy, kernel="gaussian", kernel_range=0.3)
    own = jesf.moran_test(values, weights=sparse.csr_matrix(np.triu(matrix)), alternative="less")
    assert_allclose([tiled.statistic, own.statistic], [expected, expected])
    assert_allclose(tiled.p_value + own.p_value, 1)


@pytest.mark.parametrize("model", [jesf.esf, jesf.resf])
def test_residual_z_is_standard_normal_when_the_model_is_right(case, model, monkeypatch):
    monkeypatch.setattr("jesf.dependence.weights.SPARSE_BLOCK_ROWS", 100)
    fits = model(dense.responses(case, [2] * 256), case.x, **case.given)
    z = fits.moran_test(weights="knn").z
    assert abs(z.mean()) < 0.2 and 0.85 < z.std() < 1.15
    assert jesf.moran_test(fits.residuals, case.xy, weights="knn").z.mean() < -2


def test_nan_statistics_have_nan_p_values(case):
    values = np.column_stack([case.y, np.full(300, 0.1), np.full(300, np.nan), case.y])
    values[:10, 3] = np.nan
    with pytest.warns(jesf.JesfWarning):
        fits = jesf.resf(values, case.x, **case.given)
        raw = jesf.moran_test(values, case.xy)
    for test in (raw, fits.moran_test()):
        assert list(np.isnan(test.statistic)) == list(np.isnan(test.p_value)) == [0, 1, 1, 0]
    assert_allclose(raw.z[3], jesf.moran_test(case.y[10:], case.xy[10:]).z)


def test_repeated_sites_are_not_their_own_neighbours():
    values = np.random.default_rng(0).normal(size=2000)
    xy = np.repeat(np.arange(100.0), 20)
    assert abs(jesf.moran_test(values, xy, weights="knn").z) < 3


@pytest.mark.slow
def test_the_summary_speaks_of_dependence_only_where_it_remains(case, homes, monkeypatch):
    monkeypatch.setattr("jesf.results.diagnostics.SUMMARY_ROWS", 5000)
    text = " ".join(
        str(jesf.resf("log(price) ~ age + log(TLA)", data=homes, coords=["x", "y"])).split()
    )
    assert "on 5,000 rows" in text and "standard errors may be too small" in text
    text = str(jesf.resf(case.y, case.x, **case.given))
    assert "Residual Moran" in text and "finer" not in text


@given(seed=st.integers(0, 1000), dimensions=st.integers(1, 3), clusters=st.integers(1, 12))
def test_longest_edge_is_the_spanning_trees(seed, dimensions, clusters):
    rng = np.random.default_rng(seed)
    centres = 30 * rng.normal(size=(clusters, dimensions))
    points = centres[rng.integers(0, clusters, 200)] + rng.normal(size=(200, dimensions))
    between, gap = dense.cdist(points, points), longest_edge(points)
    assert_allclose(gap.length, minimum_spanning_tree(between).max())
    assert_allclose(between[gap.beyond][:, ~gap.beyond].min(), gap.length)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array, np.ma.masked_invalid])
def test_the_infinite_diagonal_of_inverse_distances_is_ignored(case, kind):
    with np.errstate(divide="ignore"):
        inverse = 1 / dense.cdist(case.xy, case.xy)
    matrix = np.where(np.eye(300), 0, inverse)
    centred = case.y - case.y.mean()
    expected = 300 / matrix.sum() * (centred @ matrix @ centred) / (centred @ centred)
    given = kind(inverse)
    assert jesf.moran_test(case.y, weights=given).statistic == pytest.approx(expected)
    assert given[0, 0] is np.ma.masked or given[0, 0] == np.inf
    inverse[2, 5] = np.inf
    with pytest.raises(ValueError, match="is inf between rows 2 and 5"):
        jesf.moran_test(case.y, weights=inverse)


@pytest.mark.parametrize("wrap", [sparse.coo_array, anndata.AnnData])
def test_sparse_values_are_made_dense_a_block_at_a_time(wrap, monkeypatch):
    monkeypatch.setattr("jesf.dependence.moran.BLOCK_VALUES", 2**15)
    counts = sparse.random(1000, 2000, density=0.02, format="csr", random_state=0)
    chain = sparse.eye_array(1000, k=1)
    centred = counts.toarray() - counts.toarray().mean(axis=0)
    expected = 1000 / 999 * np.sum(centred[1:] * centred[:-1], 0) / np.sum(centred**2, 0)
    values = wrap(counts)
    tracemalloc.start()
    test = jesf.moran_test(values, weights=chain)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(test.statistic, expected, atol=1e-12)
    assert peak < centred.nbytes / 3
