"""Standard errors of the mean, and away from the data."""

from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal, assert_array_less

import jesf
from benchmarks.calibration.fields import smooth_fields
from tests.release.observing import plots

OLD = Path(__file__).parents[1] / "data" / "version-1" / "plots"


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_mean_has_the_standard_error_of_statsmodels(case, family):
    y = np.random.default_rng(0).poisson(np.exp(1 + 0.3 * case.x[:, 0]))
    fit = jesf.esf(y, case.x, family=family, **case.given)
    kind = sm.families.Poisson() if family == "poisson" else sm.families.Gaussian()
    other = sm.GLM(y, np.hstack([case.design, case.vectors]), kind).fit(tol=1e-12)
    _, se = fit.predict(case.x, coords=case.xy, se=True, interval="mean")
    assert_allclose(se, other.get_prediction().se_mean, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Far from the data")
def test_a_gap_and_the_edge_are_covered():
    rng, covered = np.random.default_rng(0), {}
    sites = rng.uniform(0, 1, (2500, 2))
    y = smooth_fields(sites, 100, rng) + rng.normal(0, 0.3, (2500, 100))
    held = {"gap": np.abs(sites[:, 0] - 0.4) < 0.12, "edge": sites[:, 0] > 0.8}
    known = ~(held["gap"] | held["edge"])
    basis = jesf.moran_basis(sites[known], n_vectors=80, method="nystrom")
    fits = jesf.resf(y[known], coords=sites[known], basis=basis)
    for widen in (True, False):
        mean, se = fits.predict(coords=sites, se=True, widen=widen)
        covered[widen] = [np.mean((np.abs(y - mean) < 1.96 * se)[rows]) for rows in held.values()]
        covered[widen].append(se[known])
    assert_array_less(0.9, covered[True][:2])
    assert_array_less(covered[False][:2], 0.85)
    assert_array_equal(covered[True][2], covered[False][2])


def test_far_away_each_field_adds_its_variance(case, tmp_path):
    y = case.y + 2 * case.x[:, 1] * np.sin(case.xy[:, 0] / 2)
    fit = jesf.resf(y, case.x, varying="x1", **case.given)
    fit.save(tmp_path / "fit.jesf")
    x, sites = np.array([[0, 0], [0, 3], [0, 3]]), np.array([[200, 5], [200, 5], [5, 5]])
    with pytest.warns(jesf.JesfWarning, match=r"2 sites \(rows 0, 1\)") as caught:
        _, wide = jesf.load(tmp_path / "fit.jesf").predict(x, coords=sites, se=True)
    assert len(caught) == 1
    with pytest.warns(jesf.JesfWarning, match="Far from the data"):
        _, narrow = fit.predict(x, coords=sites, se=True, widen=False)
    of_intercept, of_slope = fit.varying_coef(case.basis.knots)[0].var(ddof=0)
    assert_allclose(
        wide**2 - narrow**2, 1.5 * np.array([of_intercept, of_intercept + 9 * of_slope, 0])
    )


def test_a_fit_of_the_first_release_keeps_its_standard_errors():
    fit, far = jesf.load(OLD / "weights.jesf"), plots().assign(u=50.0)
    assert_array_equal(fit.predict(data=far, se=True), fit.predict(data=far, se=True, widen=False))


def test_chance_holes_among_scattered_sites_are_not_widened(case):
    fit = jesf.resf(case.y, coords=case.xy)
    inner = np.random.default_rng(0).uniform(*np.quantile(case.xy, [0.15, 0.85], axis=0), (500, 2))
    given = {"coords": inner, "se": True, "interval": "mean"}
    assert fit.basis.method == "exact"
    assert np.mean(fit.predict(**given)[1] > fit.predict(**given, widen=False)[1]) < 0.1


@pytest.mark.filterwarnings("ignore:Sites have about 20 rows")
@pytest.mark.parametrize("visits", [1, 20])
def test_nothing_is_added_between_the_cells_of_a_grid(visits):
    rng = np.random.default_rng(0)
    cells = np.tile(np.indices((30, 20)).reshape(2, -1).T, (visits, 1))
    y = np.sin(cells[:, 0] / 4) + rng.normal(0, 0.3, len(cells))
    basis = jesf.moran_basis(cells, n_vectors=60, method="nystrom")
    fit = jesf.resf(y, coords=cells, basis=basis)
    between = rng.uniform(0, [29, 19], (2000, 2))
    given = {"coords": between, "se": True, "interval": "mean"}
    assert_array_equal(fit.predict(**given)[1], fit.predict(**given, widen=False)[1])


def test_a_real_hole_and_the_far_side_of_a_stray_are_widened():
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, 10, (3000, 2))
    sites = sites[np.linalg.norm(sites - 5, axis=1) > 1.5]
    basis = jesf.moran_basis(sites, n_vectors=60, method="nystrom")
    sites = np.vstack([sites, [16, 5]])
    y = np.sin(sites[:, 0] / 2) + rng.normal(0, 0.3, len(sites))
    fit = jesf.resf(y, coords=sites, basis=basis)
    away = np.vstack([rng.uniform(4.5, 5.5, (100, 2)), [17.5, 5]])
    given = {"coords": away, "se": True, "interval": "mean"}
    assert_array_less(fit.predict(**given, widen=False)[1], fit.predict(**given)[1])


def test_far_away_a_surface_is_uncertain_by_its_own_variance(case):
    y = case.y + 2 * case.x[:, 1] * np.sin(case.xy[:, 0] / 2)
    fit, far = jesf.resf(y, case.x, varying="x1", **case.given), [[200, 5]]
    with pytest.warns(jesf.JesfWarning, match="Far from the data"):
        wide, narrow = (fit.varying_coef(far, widen=widen)[1] for widen in (True, False))
    expected = 1.5 * fit.varying_coef(case.basis.knots)[0].var(ddof=0)
    assert_allclose((wide**2 - narrow**2).iloc[0], expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Far from the data")
@pytest.mark.parametrize("n_lone", [0, 1])
def test_a_round_hole_is_covered_even_with_a_lone_site_in_it(n_lone):
    rng = np.random.default_rng(0)
    sites = np.vstack([[0.5, 0.5], rng.uniform(0, 1, (2500, 2))])
    y = smooth_fields(sites, 100, rng, 0.07) + rng.normal(0, 0.3, (len(sites), 100))
    is_held = np.linalg.norm(sites - 0.5, axis=1) < 0.2
    is_held[:n_lone] = False
    basis = jesf.moran_basis(sites[~is_held], n_vectors=80, method="nystrom")
    fits = jesf.resf(y[~is_held], coords=sites[~is_held], basis=basis)

    def coverage(widen):
        _, low, high = fits.predict(coords=sites[is_held], level=0.95, widen=widen)
        return np.mean((low < y[is_held]) & (y[is_held] < high))

    assert coverage(widen=True) > 0.92
    assert coverage(widen=False) < 0.85


def test_a_response_is_widened_in_its_own_gap_as_it_is_alone(case, tmp_path):
    in_gap = case.xy[:, 0] > 7
    y = np.column_stack([case.y, np.where(in_gap, np.nan, case.y)])
    with pytest.warns(jesf.JesfWarning, match="Dropped"):
        jesf.resf(y, **case.given).save(tmp_path / "both.jesf", tests=False)
    both, alone = (
        jesf.load(tmp_path / "both.jesf"),
        jesf.resf(case.y[~in_gap], coords=case.xy[~in_gap], basis=case.basis),
    )
    given = {"coords": case.xy[in_gap], "se": True, "interval": "mean"}
    wide, narrow = (both.predict(**given, widen=widen)[1] for widen in (True, False))
    assert_array_equal(wide[:, 0], narrow[:, 0])
    assert wide[:, 1].mean() > 1.2 * narrow[:, 1].mean()
    assert_allclose(wide[:, 1], alone.predict(**given)[1], rtol=1e-4)
    assert_allclose(both[1].draws(3000, coords=case.xy[in_gap]).std(axis=0), wide[:, 1], rtol=0.07)
