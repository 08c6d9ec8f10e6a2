"""The low-rank spatial error and lag models."""

import tracemalloc

import libpysal
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.neighbors import kneighbors_graph

import jesf
from jesf.basis.graph import uncentred_basis
from jesf.inputs.roles.graphs import read_graph
from tests import dense

MODELS = {"error": jesf.spatial_error, "lag": jesf.spatial_lag}


class Areas:
    def __init__(self, case):
        nearest = kneighbors_graph(case.xy, 4)
        self.matrix, self.design = nearest.maximum(nearest.T), case.design
        values, vectors = np.linalg.eigh(self.matrix.toarray())
        kept = values >= values[-1] / 4
        self.values, self.vectors = values[kept] / values[-1], vectors[:, kept]

    def spread(self, rho):
        """(n, n) what the lag does to a covariate."""
        factors = rho * self.values / (1 - rho * self.values)
        return np.eye(300) + self.vectors * factors @ self.vectors.T

    def draw(self, rho, count, seed=0):
        rng = np.random.default_rng(seed)
        gamma = rng.normal(size=(len(self.values), count)) / (1 - rho * self.values[:, None])
        mean = 1 + self.spread(rho) @ self.design[:, 1:] @ [[1], [-0.5]]
        return mean + self.vectors @ gamma + rng.normal(size=(300, count))

    def at(self, kind, rho, sigma_gamma):
        """X, and the covariance of the spatial term."""
        x = self.design.copy()
        if kind == "lag":
            x[:, 1:] = self.spread(rho) @ x[:, 1:]
        return x, self.vectors * (sigma_gamma / (1 - rho * self.values)) ** 2 @ self.vectors.T


@pytest.fixture(scope="module")
def areas(case):
    return Areas(case)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(("kind", "is_plain"), [("error", True), ("lag", True), ("lag", False)])
def test_against_the_dense_model(case, areas, kind, is_plain, tmp_path):
    """The other case has weights, areas with no y, and ML."""
    y, used = areas.draw(0.6, 1)[:, 0], is_plain | (np.arange(300) % 9 > 0)
    weights = np.ones(300) if is_plain else 1 + np.arange(300) % 3
    table = case.table.assign(y=np.where(used, y, np.nan))
    given = {"method": "reml" if is_plain else "ml", "weights": weights, "neighbors": areas.matrix}
    fit = MODELS[kind]("y ~ a + b", data=table, **given)
    sigma_gamma = fit.sigma_gamma / fit.sigma

    def gls(rho, sigma_gamma, reml=is_plain):
        x, spatial = areas.at(kind, rho, sigma_gamma)
        return dense.gls(y[used], x[used], (spatial + np.diag(1 / weights))[used][:, used], reml)

    expected = gls(fit.rho, sigma_gamma)
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-7)
    assert_allclose(fit.coef, expected.coef, rtol=1e-7)
    assert_allclose(fit.se, fit.sigma * np.sqrt(np.diag(expected.unscaled)), rtol=1e-7)
    for move, factor in [(0.005, 1), (-0.005, 1), (0, 1.02), (0, 0.98)]:
        assert gls(fit.rho + move, sigma_gamma * factor).loglik < fit.loglik
    assert_allclose(fit.residuals[used], expected.weighted / weights[used], atol=1e-8)

    x = areas.at(kind, fit.rho, 1)[0][used]
    left = (
        expected.precision - expected.precision @ x @ expected.unscaled @ x.T @ expected.precision
    )
    assert_allclose(fit.loo_residuals[used], expected.weighted / np.diag(left), atol=1e-8)
    full = gls(fit.rho, sigma_gamma, reml=False).loglik
    assert jesf.compare(fit, fit)["loglik"][0] == pytest.approx(full, abs=1e-6)

    fit.save(tmp_path / "fit.jesf")
    loaded, spread = jesf.load(tmp_path / "fit.jesf"), areas.spread(fit.rho * (kind == "lag"))
    direct, total = np.trace(spread) / 300, spread.sum() / 300
    found = loaded.impacts()[["direct", "indirect", "total"]]
    assert_allclose(found, np.outer(fit.coef[1:], [direct, total - direct, total]), atol=1e-10)
    assert str(loaded) == str(fit)


@pytest.mark.slow
def test_the_intervals_of_impacts_cover(case, areas):
    fits = jesf.spatial_lag(areas.draw(0.6, 300), case.x, neighbors=areas.matrix, variance="reml")
    table, spread = fits.impacts(), areas.spread(0.6)
    direct, total = np.trace(spread) / 300, spread.sum() / 300
    for kind, factor in {"direct": direct, "indirect": total - direct, "total": total}.items():
        truth = factor * table["term"].map({"x0": 1, "x1": -0.5})
        covered = (table[f"{kind}_low"] < truth) & (truth < table[f"{kind}_high"])
        assert 0.92 < covered.mean() < 0.975, kind
    assert fits.glance()["rho_se"].mean() == pytest.approx(fits.rho.std(), rel=0.15)


@pytest.mark.slow
def test_an_error_model_of_counts(case, areas):
    y = np.random.default_rng(0).poisson(np.exp(areas.draw(0.6, 1)[:, 0] / 3))
    fit = jesf.spatial_error(y, case.x, neighbors=areas.matrix, family="poisson")
    variances = (fit.sigma_gamma / (1 - fit.rho * areas.values)) ** 2
    expected = dense.laplace(y, case.design, areas.vectors, variances, "poisson", 1)
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-6)
    assert_allclose(fit.coef, expected.effects[-3:], rtol=1e-6)


def test_libpysal_weights_by_id_and_a_basis_used_again(case, areas):
    table = case.table.assign(y=areas.draw(0.6, 1)).rename(index="area {}".format)
    expected = jesf.spatial_lag("y ~ a + b", data=table, neighbors=areas.matrix)
    weights = libpysal.graph.Graph.from_sparse(areas.matrix, ids=table.index)
    shuffled = table.sample(frac=1, random_state=0)
    fit = jesf.spatial_lag("y ~ a + b", data=shuffled, neighbors=weights)
    for own in (fit, jesf.spatial_lag("y ~ a + b", data=table, neighbors=fit.basis)):
        assert_allclose(own.coef, expected.coef, rtol=1e-5)


def test_a_centred_lag_does_not_depend_on_the_origin(case, areas):
    y, given = areas.draw(0.6, 1), {"neighbors": areas.matrix}
    expected = jesf.spatial_lag(y, case.x - case.x.mean(axis=0), **given).impacts()
    found = jesf.spatial_lag(y, case.x + 10, center_lag=True, **given).impacts()
    assert_allclose(found["total"], expected["total"], rtol=1e-5)
    with pytest.warns(jesf.JesfWarning, match="Not centred: 'x1'.*center_lag=True"):
        jesf.spatial_lag(y, case.x - case.x.mean(axis=0) + [0, 1], **given)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Dropped")
def test_areas_that_lack_part_of_x_count_as_the_mean(case, areas):
    table = case.table.assign(y=areas.draw(0.6, 1), kind=np.resize(["p", "q"], 300))
    table.loc[3, "a"] = np.nan
    table.loc[7, ["y", "kind"]] = np.nan, "only here"
    x = table[["a", "b"]].assign(q=table["kind"].map({"p": 0, "q": 1}))
    given = {"neighbors": areas.matrix, "center_lag": True}
    fit = jesf.spatial_lag("y ~ a + b + C(kind)", data=table, **given)
    assert_allclose(fit.coef, jesf.spatial_lag(table["y"], x, **given).coef, rtol=1e-6)


@pytest.mark.slow
def test_many_areas_need_no_dense_matrix():
    path = sparse.eye_array(80, k=1) + sparse.eye_array(80, k=-1)
    grid, y = sparse.kronsum(path, path), np.random.default_rng(0).normal(size=6400)
    tracemalloc.start()
    fit = jesf.spatial_error(y, neighbors=grid, n_vectors=6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6400**2
    waves = 2 * np.cos(np.pi * np.arange(1, 81) / 81)
    assert_allclose(fit.basis.eigenvalues, np.sort(waves + waves[:, None], axis=None)[:-7:-1])


@pytest.mark.parametrize("kind", MODELS)
def test_weights_whose_vectors_lie_on_a_few_areas_warn(case, areas, kind):
    strong_pair = areas.matrix.tolil()
    strong_pair[0, 1] = strong_pair[1, 0] = 1000
    with pytest.warns(jesf.JesfWarning, match="only 1 vector .* about 2 of 300 linked areas"):
        MODELS[kind](case.y, neighbors=strong_pair)


def test_even_weights_islands_and_a_cap_of_ones_own_do_not_warn(case):
    distances = kneighbors_graph(case.xy, 6, mode="distance")
    inverse = distances.maximum(distances.T).power(-2)
    by_row = inverse.multiply(1 / inverse.sum(axis=1))
    with_islands = sparse.block_diag([kneighbors_graph(case.xy[:100], 4), np.zeros((200, 200))])
    for matrix in (by_row, with_islands, kneighbors_graph(case.xy, 100)):
        assert uncentred_basis(read_graph(matrix, "W"), 200).n_vectors < 200
    assert uncentred_basis(read_graph(inverse, "W"), 1).n_vectors == 1
    with pytest.warns(jesf.JesfWarning, match="Scale each row"):
        uncentred_basis(read_graph(inverse, "W"), 200)


def test_bad_neighbours_are_named(case, areas):
    with pytest.raises(ValueError, match=r"y has shape \(299,\), but neighbors has 300 rows"):
        jesf.spatial_lag(case.y[1:], neighbors=areas.matrix)
    with pytest.raises(ValueError, match=r"data has shape \(299, 5\), but neighbors has 300 rows"):
        jesf.spatial_lag("y ~ a", data=case.table[1:], neighbors=areas.matrix)
    with pytest.raises(ValueError, match="neighbors must be square"):
        jesf.spatial_error(case.y, neighbors=areas.matrix[:, 1:])
    with pytest.raises(ValueError, match="not Moran eigenvectors"):
        jesf.spatial_error(case.y, neighbors=case.basis)
    with pytest.raises(ValueError, match="needs a fit from spatial_lag"):
        jesf.resf(case.y, **case.given).impacts()
