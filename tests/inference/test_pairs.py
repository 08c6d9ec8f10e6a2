"""The test of counts and presences: its formula, its level and its reach."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, special, stats
from scipy.spatial import KDTree
from sklearn.neighbors import kneighbors_graph

import jesf
from benchmarks.calibration.fields import smooth_fields
from benchmarks.screening import draw_counts, morans_i
from jesf.inference.discoveries import false_discovery_rates
from jesf.inference.pairs import running, slabs

N = 1500
pytestmark = pytest.mark.filterwarnings("ignore:No test")


@pytest.fixture(scope="module")
def slide(case):
    """With library sizes that vary over the tissue."""
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, 10, (N, 2))
    offset = 0.5 * np.sin(sites[:, 0]) + 0.5 * rng.normal(size=N)
    return {"coords": sites, "basis": case.basis, "offset": offset}


def dense_test(y, sites, basis):
    """p and the share on n × n matrices, for rows that are exchangeable."""
    n = len(y)
    y = np.minimum(y, max(np.sort(y)[-2], 1))
    s = stats.zscore(np.log1p(y / (2 + y.mean())))
    vectors = basis.vectors(sites) - basis.vectors(sites).mean(axis=0)
    kernels = [vectors * basis.eigenvalues**alpha @ vectors.T for alpha in (0.1, 0.6, 2.5)]
    near = kneighbors_graph(sites, 6).toarray()
    ps, excesses = [], []
    for kernel in (*kernels, near + near.T):
        pairs = kernel - np.diag(np.diag(kernel))
        excesses.append(s @ pairs @ s + pairs.sum() / (n - 1))
        variance = 2 * np.sum(pairs**2)
        third = 8 * np.trace(pairs @ pairs @ pairs) + 4 * np.mean(s**3) ** 2 * np.sum(pairs**3)
        z = excesses[-1] / variance**0.5
        ps.append(max(stats.pearson3.sf(z, third / variance**1.5), stats.norm.sf(z)))
    field = kernels[0] @ s
    slope = s @ field / (field @ field)
    share = slope * excesses[0] / (n - slope * np.trace(kernels[0]))
    return stats.cauchy.sf(np.mean(stats.cauchy.isf(ps))), share


@pytest.mark.parametrize("x", [None, "a covariate with no effect"])
def test_against_the_dense_formula(case, x):
    rng, sites = np.random.default_rng(1), case.xy[:256]  # a cell for each row
    y = rng.poisson(np.exp(np.sin(sites[:, :1] / 2) * np.linspace(0.25, 0.45, 8)))
    x = x and rng.normal(size=256)
    table = jesf.spatial_test(y, x, coords=sites, basis=case.basis)
    p, share = np.transpose([dense_test(own, sites, case.basis) for own in y.T])
    assert_allclose(table["spatial_z"], stats.norm.isf(p), atol=0.1 if x is None else 0.3)
    assert_allclose(table["spatial_share"], share, atol=0.002 if x is None else 0.015)


def null_responses(name, slide, rng, count=1000):
    sizes = np.exp(slide["offset"])[:, None].repeat(count, axis=1)
    x = smooth_fields(slide["coords"], 1, rng, 2)
    effects = x * rng.normal(size=count)
    if name == "presences":
        return rng.random(sizes.shape) < rng.uniform(0.01, 0.99, count), {"offset": None}
    if name == "presences with a range edge":
        eta = 4 * effects + rng.uniform(-4, 4, count)
        return rng.random(sizes.shape) < special.expit(eta), {"offset": None, "X": x}
    if name == "trials":
        trials = rng.integers(1, 5, N) * np.where(x[:, 0] > 0, 10, 1)
        y = rng.binomial(trials[:, None], rng.uniform(0.05, 0.9, count)) / trials[:, None]
        return y, {"offset": None, "weights": trials, "family": "binomial"}
    if name == "a steep covariate":
        return draw_counts(sizes * np.exp(effects), (5, 50_000), 2, rng), {"X": x}
    y = draw_counts(sizes, (5, 50) if name == "rare" else (50, 200_000), 2, rng)
    if name == "one huge count":
        y[rng.integers(N, size=count), np.arange(count)] = 10**6
    return y, {}


@pytest.mark.parametrize(
    "name",
    [
        *("rare", "abundant", "one huge count", "presences"),
        *("a steep covariate", "presences with a range edge", "trials"),
    ],
)
def test_the_level_holds(slide, name):
    y, more = null_responses(name, slide, np.random.default_rng(2))
    table = jesf.spatial_test(y, **slide | more).dropna()
    assert len(table) > 950
    assert 0.025 < (table["spatial_p"] < 0.05).mean() < 0.075
    assert (table["spatial_q"] < 0.05).sum() <= 1
    assert abs(table["spatial_share"].mean()) < 0.002


def test_hot_spots_are_found_as_by_morans_i_and_rank_by_their_height(slide):
    rng, sites = np.random.default_rng(3), slide["coords"]
    means = np.full((N, 3, 100), 0.2)
    spots = KDTree(sites).query(sites[:100], 7)[1]
    means[spots.T, :, np.arange(100)] *= [10, 25, 100]
    y = rng.poisson(means).reshape(N, -1)
    table = jesf.spatial_test(y, **slide | {"offset": None})
    of_moran = morans_i(np.log1p(y), sites, 6)[1]
    assert (table["spatial_p"] < 1e-3).sum() >= 0.9 * np.sum(of_moran < 1e-3) > 150
    assert (np.diff(np.median(table["spatial_z"].to_numpy().reshape(3, -1), axis=1)) > 1).all()


@pytest.fixture(scope="module")
def genes(slide):
    """From a few reads to many."""
    rng = np.random.default_rng(4)
    shapes = np.exp(slide["offset"][:, None] + 0.3 * smooth_fields(slide["coords"], 100, rng, 2))
    return draw_counts(shapes, (3, 3000), 2, rng)


@given(seed=st.integers(0, 99))
def test_a_response_gets_the_same_in_any_batch_and_storage(slide, genes, seed):
    order = np.random.default_rng(seed).permutation(100)
    expected = jesf.spatial_test(genes, **slide).iloc[order, 2:4]
    halves = sparse.coo_array(np.vstack([genes // 2, genes - genes // 2])[:, order])
    rows = np.argsort(halves.row % N, kind="stable")
    starts = np.r_[0, np.cumsum(np.bincount(halves.row % N, minlength=N))]
    with_duplicates = sparse.csr_array((halves.data[rows], halves.col[rows], starts), (N, 100))
    assert_allclose(jesf.spatial_test(with_duplicates, **slide).iloc[:, 2:4], expected, atol=2e-3)


def test_rare_genes_are_never_made_dense(slide, genes, monkeypatch):
    rare = genes[:, np.mean(genes > 0, axis=0) < running.SPARSE_ENOUGH]
    expected = jesf.spatial_test(rare, **slide)
    monkeypatch.delattr(running._PairTest, "_of_dense")
    monkeypatch.setattr(slabs, "SLAB_VALUES", 200)
    monkeypatch.setattr(running, "STORED_VALUES", 1000)
    found = jesf.spatial_test(sparse.csr_array(rare), **slide)
    assert_allclose(found["spatial_z"], expected["spatial_z"], atol=2e-3)


@given(p=st.lists(st.sampled_from([np.nan, 0, 1e-5, 0.01, 0.3, 1]), max_size=20))
def test_q_values_are_scipys(p):
    p = np.array(p, float)
    q, known = false_discovery_rates(p), ~np.isnan(p)
    assert np.isnan(q[~known]).all()
    assert_allclose(q[known], stats.false_discovery_control(p[known]) if known.any() else [])
