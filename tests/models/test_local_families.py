"""A family's local process, against the dense Laplace approximation."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats
from scipy.spatial.distance import cdist

import jesf
from jesf.errors.local import ranges
from jesf.families.links import LOG, LOGIT
from tests import dense
from tests.blocks import UV

N_ROWS = 60  # one tile, so that the process is exact


@cache
def survey(n_rows):
    rng = np.random.default_rng(3)
    sites, a = rng.uniform(0, 10, (n_rows, 2)), rng.normal(size=n_rows)
    rough = np.linalg.cholesky(np.exp(-cdist(sites, sites) / 0.7)) @ rng.normal(size=n_rows)
    mean = np.exp(1.5 + 0.3 * a + np.sin(sites[:, 0] / 2))
    counts = {"rough": rng.poisson(mean * np.exp(0.8 * rough)), "smooth": rng.poisson(mean)}
    table = pd.DataFrame({"u": sites[:, 0], "v": sites[:, 1], "a": a, **counts})
    basis = jesf.moran_basis(sites, n_vectors=5, method="nystrom")
    return table, {"coords": UV, "basis": basis, "family": "poisson", "local": True}


def textbook(table, basis, row, new):
    """The Laplace approximation, and η's mode, variance and skew at the rows and the new ones."""
    rows, n = pd.concat([table, new]), len(table)
    vectors = basis.vectors(rows[UV]) - basis.vectors(table[UV]).mean(axis=0)
    values, axes = np.linalg.eigh(np.exp(-cdist(rows[UV], rows[UV]) / row["local_range"]))
    random = np.hstack([vectors, axes * np.sqrt(values)])
    of_vectors = dense.prior(basis.eigenvalues, row["alpha"], row["sigma_gamma"])
    variances = np.r_[of_vectors, np.full(len(rows), row["sigma_local"] ** 2)]
    x = np.column_stack([np.ones(len(rows)), rows["a"]])
    found = dense.laplace(table["rough"].to_numpy(), x[:n], random[:n], variances, "poisson", 1)
    z = np.hstack([random, x])
    covariance = z @ found.covariance @ z.T
    variance = np.diag(covariance)
    skew = -covariance[:, :n] @ (found.mean * variance[:n]) / 2
    return found, z @ found.effects, variance, skew


@pytest.mark.slow
def test_against_the_dense_laplace_approximation(tmp_path):
    table, options = survey(N_ROWS)
    fit = jesf.resf("rough ~ a", data=table, n_neighbors=N_ROWS, **options)
    row, new = fit.glance().iloc[0], table[:9].assign(u=table["u"][:9] * 0.9 + 0.4)
    expected, eta, variance, skew = textbook(table, fit.basis, row, new)
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-5)
    assert_allclose(fit.coef, expected.effects[-2:], rtol=1e-5)
    assert_allclose(fit.se**2, np.diag(expected.covariance)[-2:], rtol=1e-5)
    for name, factor in ("sigma_local", 1.03), ("local_range", np.exp(ranges.NODE)):
        for moved in (row[name] * factor, row[name] / factor):
            assert textbook(table, fit.basis, {**row, name: moved}, new)[0].loglik < fit.loglik

    asked = {"data": pd.concat([table, new]), "se": True, "interval": "mean", "widen": False}
    mean, se = fit.predict(**asked)
    assert_allclose(mean, np.exp(eta + skew + variance / 2), rtol=1e-4)
    assert_allclose(se, mean * np.sqrt(variance), rtol=1e-4)
    assert_allclose(fit.fitted, mean[:N_ROWS])

    # One step of Newton's from the fit, as for independent rows.
    leverages = expected.mean * variance[:N_ROWS]
    step = (table["rough"] - expected.mean) * variance[:N_ROWS] / (1 - leverages)
    assert_allclose(table["rough"] - fit.loo_residuals, np.exp(eta[:N_ROWS] - step), rtol=1e-3)
    assert row["spatial_p"] < 0.5
    assert "Local error" in str(fit)

    fit.save(tmp_path / "fit.jesf")
    assert_array_equal(jesf.load(tmp_path / "fit.jesf").predict(**asked), (mean, se))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Dropped")
def test_many_tiles_find_the_process_alike_in_any_batch():
    table, options = survey(1000)
    table = table.assign(gappy=table["rough"].mask(table["u"] > 7), empty=0)
    with pytest.warns(jesf.JesfWarning, match="1 constant"):
        fits = jesf.resf("rough + smooth + gappy + empty ~ a", data=table, **options)
    found = fits.glance().set_index("response")
    assert found.loc["rough", "sigma_local"] == pytest.approx(0.8, rel=0.15)
    assert found.loc["rough", "local_range"] == pytest.approx(0.7, rel=0.4)
    assert fits["rough"].fitted.sum() == pytest.approx(table["rough"].sum(), rel=0.015)
    for name in ("rough", "gappy"):
        alone = jesf.resf(f"{name} ~ a", data=table.dropna(subset=name), **options)
        dense.assert_same_fit(fits[name], alone, 1e-3)
    assert np.isfinite(fits[:3].predict(data=table, se=True)).all()


@pytest.mark.slow
def test_with_no_local_process_it_is_the_plain_fit():
    table, options = survey(N_ROWS)
    table = table.assign(flat=np.random.default_rng(0).poisson(5, N_ROWS))
    fit = jesf.resf("flat ~ a", data=table, **options)
    plain = jesf.resf("flat ~ a", data=table, **options | {"local": False})
    assert "this is the plain fit" in str(fit)
    dense.assert_same_fit(fit, plain)
    assert_allclose([fit.fitted, fit.loo_residuals], [plain.fitted, plain.loo_residuals])


@given(top=st.floats(-20, 16), width=st.floats(0.5, 10))
def test_the_search_ends_where_no_node_is_worth_a_trial(top, width):
    heights, node = {}, 0
    while node is not None:
        heights[node] = -(((node - top) / width) ** 2)
        node = ranges.next_node(heights)
    nearest = round(np.clip(top, *ranges.ENDS))
    assert max(heights.values()) > -(((nearest - top) / width) ** 2) - ranges.WORTH_A_TRIAL - 1e-9
    assert len(heights) <= 8


@pytest.mark.parametrize(("link", "mean"), [(LOG, np.exp), (LOGIT, special.expit)])
def test_a_mean_is_averaged_over_the_predictor(link, mean):
    eta, variance = np.array([-6.0, 0.5, 2]), np.array([4.0, 0, 1.5])
    expected = integrate.quad_vec(
        lambda z: mean(eta + z * variance**0.5) * stats.norm.pdf(z), -12, 12
    )
    assert_allclose(link.expected(eta, variance), expected[0], rtol=1e-5)


def test_too_many_rows_are_refused(monkeypatch):
    table, options = survey(N_ROWS)
    monkeypatch.setattr("jesf.models.memory.values_in_memory", lambda: 50 * 20 * 71)
    with pytest.raises(ValueError, match="the limit is 50 rows"):
        jesf.resf("rough ~ a", data=table, **options)
