import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import minimum_spanning_tree

import jesf
from tests import dense


@pytest.mark.parametrize("dimensions", [1, 2, 3])
@pytest.mark.parametrize("repeats", [0, 40])
def test_exact_basis_is_the_eigendecomposition(dimensions, repeats):
    rng = np.random.default_rng(dimensions)
    distinct = rng.uniform(size=(70, dimensions))
    xy = np.vstack([distinct, distinct[rng.integers(0, 30, repeats)]])
    basis = jesf.moran_basis(xy[:, 0] if dimensions == 1 else xy)
    assert_allclose(
        basis.kernel_range, minimum_spanning_tree(dense.cdist(distinct, distinct)).max()
    )
    values, axes = dense.moran_eigen(xy, basis.kernel_range)
    assert_allclose(basis.eigenvalues, values[values > 1e-9])
    assert_allclose(np.abs(basis.vectors(xy)), np.abs(axes[:, : basis.n_vectors]), atol=1e-9)


def test_a_kernel_of_ones_own(case):
    basis = jesf.moran_basis(case.xy[:70], kernel=lambda d: 1 / (1 + jnp.square(d)), kernel_range=2)
    values, _ = dense.moran_eigen(case.xy[:70], 2, lambda d: 1 / (1 + d**2))
    assert_allclose(basis.eigenvalues, values[values > 1e-9])


def test_nystrom_is_repeatable_and_has_near_unit_columns():
    xy = np.random.default_rng(0).uniform(size=(30_000, 2))
    first, again, other = (jesf.moran_basis(xy, n_vectors=30, seed=seed) for seed in (0, 0, 1))
    assert (first.method, first.n_vectors, len(first.knots)) == ("nystrom", 30, 31)
    assert_array_equal(first.vectors(xy[:50]), again.vectors(xy[:50]))
    assert not np.array_equal(first.knots, other.knots)
    assert_allclose(np.linalg.norm(first.vectors(xy)[:, :3], axis=0), 1, atol=0.15)
    assert_allclose(
        first.kernel_range, minimum_spanning_tree(dense.cdist(*[first.knots] * 2)).max()
    )


@pytest.mark.parametrize("method", ["auto", "nystrom"])
def test_few_distinct_sites_among_many_rows(method):
    rng = np.random.default_rng(0)
    xy = rng.uniform(size=(12, 2))[rng.integers(0, 12, 50_000)]
    basis = jesf.moran_basis(xy, n_vectors=200, method=method)
    assert (len(basis.knots), basis.n_vectors) == (12, 11)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "matern"}, "'exponential', 'gaussian', 'spherical'"),
        ({"kernel": lambda d: 2 + d}, "1 at distance 0"),
        ({"kernel": np.exp}, "jax.numpy"),
        ({"method": "fast"}, "'auto', 'exact', 'nystrom'"),
        ({"n_vectors": 0}, "at least 1"),
        ({"n_vectors": 2.5}, "whole number"),
        ({"kernel_range": -1}, "above 0"),
        ({"knots": np.eye(3)}, "2 columns"),
        ({"knots": np.eye(2), "method": "exact"}, "drop knots"),
        ({"kernel_range": 1e-9}, "no pattern"),
    ],
)
def test_bad_options(case, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jesf.moran_basis(case.xy, **options)


def test_an_exact_basis_beyond_memory_names_nystrom():
    with pytest.raises(ValueError, match="Nyström"):
        jesf.moran_basis(np.random.default_rng(0).uniform(size=(600_000, 2)), method="exact")


def test_a_basis_of_sorted_sites_frees_a_fit_from_the_order_of_its_rows(case):
    def fit(table):
        sites = table[["u", "v"]].sort_values(["u", "v"])
        basis = jesf.moran_basis(sites, n_vectors=30, method="nystrom")
        return jesf.resf("y ~ a + b", data=table, coords=["u", "v"], basis=basis)

    dense.assert_same_fit(fit(case.table[::-1]), fit(case.table))
