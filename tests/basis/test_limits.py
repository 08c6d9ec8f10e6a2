"""A basis beyond the machine's memory is refused before the search for it."""

import numpy as np
import pytest
from scipy import sparse

import jesf


@pytest.fixture(autouse=True)
def machine_of_96_megabytes(monkeypatch):
    monkeypatch.setattr("jesf.basis.limits.values_in_memory", lambda: 12_000_000)


@pytest.fixture
def no_search(monkeypatch):
    def fail(*arguments, **options):
        raise AssertionError("The search began.")

    for name in ("build.kmeans_knots", "build.longest_edge", "graph.leading_eigenpairs"):
        monkeypatch.setattr(f"jesf.basis.{name}", fail)


def test_too_many_knots(no_search):
    sites = np.random.default_rng(0).uniform(size=(50_000, 2))
    with pytest.raises(ValueError, match=r"40,001 knots.*limit is 1,000 knots.*Lower n_vectors"):
        jesf.moran_basis(sites, n_vectors=40_000)
    with pytest.raises(ValueError, match=r"40,000 knots.*limit is 1,000 knots.*fewer knots"):
        jesf.moran_basis(sites, knots=sites[:40_000])


@pytest.mark.parametrize(("n_areas", "limit"), [(50_000, 48), (2000, 989)])
def test_too_many_vectors_of_a_graph(no_search, n_areas, limit):
    chain = sparse.eye_array(n_areas, k=1)
    y = np.random.default_rng(0).normal(size=n_areas)
    with pytest.raises(ValueError, match=rf"40,000 vectors.*the limit is {limit}\."):
        jesf.graph_basis(chain, n_vectors=40_000)
    with pytest.raises(ValueError, match=rf"40,000 vectors.*the limit is {limit}\."):
        jesf.spatial_lag(y, neighbors=chain, n_vectors=40_000)


def test_a_large_number_is_only_a_cap_where_sites_are_few(case):
    sites = case.xy[:70]
    assert len(jesf.moran_basis(sites, n_vectors=40_000, method="nystrom").knots) == 70
    assert jesf.graph_basis(sparse.eye_array(70, k=1), n_vectors=40_000).n_vectors == 34
