"""Small groups and few groups."""

import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jesf
from jesf.terms.site import Site
from tests import dense


def coverage(fits, term, truth):
    table = fits.tidy().query("term == @term")
    return np.mean((table["conf_low"] < truth) & (truth < table["conf_high"]))


@pytest.mark.slow
def test_pairs_leave_sigma_and_the_intervals_right(case):
    rng, pairs = np.random.default_rng(0), np.arange(300) // 2
    y = case.x[:, 1:] + rng.normal(size=(150, 400))[pairs] + rng.normal(size=(300, 400))
    fits = jesf.resf(y, case.x, groups=pairs, **case.given)
    assert fits.sigma.mean() == pytest.approx(1, abs=0.02)
    assert 0.92 < coverage(fits, "x1", 1) < 0.97
    assert "Eq. 23" not in str(fits)
    paper = jesf.resf(y[:, 0], case.x, groups=pairs, variance="paper", **case.given)
    assert paper.sigma < 0.85 * fits.sigma[0]
    assert "Eq. 23" in str(paper)


@pytest.mark.slow
def test_a_covariate_of_few_groups_is_covered(case):
    rng, groups = np.random.default_rng(1), np.arange(300) % 6
    x = np.column_stack([rng.normal(size=6)[groups], case.x[:, 1]])
    y = x.sum(axis=1, keepdims=True) + rng.normal(size=(6, 400))[groups]
    fits = jesf.resf(y + rng.normal(size=y.shape), x, groups=groups, **case.given)
    assert 0.92 < coverage(fits, "x0", 1) < 0.97
    # Those of the analysis of variance, which is exact here.
    assert np.median(fits.wald_test("x0")["df_denom"]) == pytest.approx(4, abs=0.01)
    assert np.median(fits.wald_test("x1")["df_denom"]) > 280


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_satterthwaite_against_the_dense_formula(case, family, tmp_path):
    rng = np.random.default_rng(2)
    groups = np.column_stack([rng.integers(5, size=300), rng.integers(9, size=300)])
    x = np.column_stack([rng.normal(size=9)[groups[:, 1]], case.x[:, 0]])
    eta = np.sin(case.xy[:, 1]) + rng.normal(0, 0.6, 14)[groups + np.array([0, 5])].sum(axis=1)
    y = eta + rng.normal(size=300) if family == "gaussian" else rng.poisson(np.exp(eta))
    fit = jesf.resf(y, x, groups=groups, family=family, **case.given)
    row, design = fit.glance().iloc[0], np.column_stack([np.ones(300), x])

    prior = dense.prior(case.basis.eigenvalues, fit.alpha, fit.sigma_gamma)
    parts = [case.vectors * prior @ case.vectors.T]
    parts += [row[f"sigma[group{k}]"] ** 2 * (g == g[:, None]) for k, g in enumerate(groups.T)]
    noise = fit.sigma**2 * np.eye(300) if family == "gaussian" else np.diag(1 / fit.fitted)
    precision = np.linalg.inv(sum(parts) + noise)
    parts += [noise] * (family == "gaussian")
    covariance = np.linalg.inv(design.T @ precision @ design)
    estimator = covariance @ design.T @ precision
    projected = [(precision - precision @ design @ estimator) @ part for part in parts]
    information = [[np.sum(one * other.T) / 2 for one in projected] for other in projected]
    slopes = np.array([np.diag(estimator @ part @ estimator.T) for part in parts])
    spread = np.sum(slopes * np.linalg.solve(information, slopes), axis=0)
    expected = 2 * np.diag(covariance) ** 2 / spread

    fit.save(tmp_path / "fit.jesf")
    for own in (fit, jesf.load(tmp_path / "fit.jesf")):
        found = [own.wald_test(term)["df_denom"].item() for term in fit.terms]
        assert_allclose(found, expected, rtol=1e-4)


@pytest.fixture(scope="module")
def visits(case):
    """Five visits to each of 60 sites, with a covariate of the site."""
    rng, site = np.random.default_rng(3), np.arange(300) // 5
    x = case.x[site, 1:]
    y = x + rng.normal(size=(60, 400))[site] + rng.normal(size=(300, 400))
    return y, x, site, {"coords": case.xy[site], "basis": case.basis}


@pytest.mark.slow
def test_site_effects_cover_a_covariate_of_the_site(visits):
    y, x, _, given = visits
    assert 0.92 < coverage(jesf.resf(y, x, site_effects=True, **given), "x0", 1) < 0.97


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.slow
def test_site_effects_are_a_grouping_by_site(case, visits, lazy, tmp_path):
    y, x, site, given = visits
    grouped = jesf.resf(y[:, 0], x, groups=site, **given)
    own = da.from_array(y[:, 0], 98) if lazy else y[:, 0]
    jesf.resf(own, x, site_effects=True, **given).save(tmp_path / "fit.jesf")
    fit = jesf.load(tmp_path / "fit.jesf")
    dense.assert_same_fit(fit, grouped)
    assert fit.group_effects["level"][1] == tuple(case.xy[1])
    assert_allclose(fit.group_effects["estimate"], grouped.group_effects["estimate"], atol=1e-6)
    new = {"X": x[:10], "coords": case.xy[55:65], "se": True}  # the last five are unseen
    assert_allclose(fit.predict(**new), grouped.predict(groups=np.arange(55, 65), **new), 1e-6)


def test_visits_that_differ_by_rounding_are_to_one_site(case, visits):
    y, x, site, given = visits
    moved = given["coords"] + np.random.default_rng(0).normal(0, 1e-13, (len(y), 2))
    fit = jesf.resf(y[:, 0], x, coords=moved, basis=case.basis, site_effects=True)
    grouped = jesf.resf(y[:, 0], x, groups=site, **given)
    dense.assert_same_fit(fit, grouped)
    assert_allclose(fit.predict(x, coords=given["coords"]), grouped.fitted, atol=1e-6)


def test_threads_find_the_same_sites():
    """Dask's threads share a term, and all reach it first at once."""
    rng = np.random.default_rng(0)
    sites, visited = rng.normal(size=(500, 2)), rng.integers(500, size=200)
    sites[visited[0], 0] = 0.0
    rows = SimpleNamespace(sites=np.vstack([sites[visited], [[9.0, 9.0], [-9.0, -9.0]]]))
    rows.sites[0, 0] = -0.0
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(8) as pool:
            for _ in range(100):
                for levels in pool.map(Site(None, "site", sites).levels, [rows] * 8):
                    assert levels.tolist() == [*visited, -1, -1]
    finally:
        sys.setswitchinterval(interval)


def test_site_effects_need_repeats(case):
    with pytest.raises(ValueError, match="site_effects: 'site' has a level for every row"):
        jesf.resf(case.y, site_effects=True, **case.given)
