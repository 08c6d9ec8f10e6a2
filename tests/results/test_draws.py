"""Joint draws, totals, limits, new responses and quantile residuals."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal, assert_array_less
from scipy import special, stats
from scipy.spatial.distance import cdist

import jesf
from jesf.inference import draws
from tests import dense
from tests.models.test_local import rough

UV = ["u", "v"]
pytestmark = pytest.mark.filterwarnings("ignore:Far from the data")


@pytest.fixture(scope="module")
def table(case):
    rng = np.random.default_rng(0)
    eta = np.sin(case.xy[:, 1] / 1.5) + 0.3 * case.x[:, 0]
    level, day = np.arange(300) % 4, np.arange(300) // 75
    return case.table.assign(
        level=level,
        day=day,
        y=case.y + np.array([-1, 0, 2, 1])[level] + day * np.cos(case.xy[:, 0] / 2),
        waves=case.y + 2 * np.sin(case.xy[:, 0] / 2 + 2 * level) + level,
        rough=case.y + 2 * rough(case.xy, 0.5, 0),
        counts=rng.poisson(np.exp(eta - 0.5)),
        spread=rng.negative_binomial(0.5, 0.5 / (0.5 + np.exp(eta + 1))),
        rare=rng.binomial(1, special.expit(2 * eta - 4)),
    )


@pytest.fixture(scope="module")
def fit_of(case, table):
    def fit(formula, **options):
        basis = None if "samples" in options else case.basis
        return jesf.resf(formula, data=table, coords=UV, basis=basis, **options)

    return fit


@pytest.fixture(scope="module")
def plain(fit_of):
    return fit_of("y + rough ~ a + b")


@pytest.fixture(scope="module")
def counts(fit_of):
    return fit_of("counts ~ a + b", family="poisson")


def covariance_of_the_mean(case, fit):
    z = np.hstack([case.vectors, case.design])
    prior = dense.prior(case.basis.eigenvalues, fit.alpha, fit.sigma_gamma)
    return z @ np.linalg.inv(z.T @ z / fit.sigma**2 + np.diag(np.r_[1 / prior, 0, 0, 0])) @ z.T


def test_draws_and_totals_have_the_dense_posterior(case, table, plain):
    fit, areas = plain["y"], np.linspace(1, 3, 300)
    covariance, found = covariance_of_the_mean(case, fit), fit.draws(4000, data=table)
    assert_allclose(np.cov(found.T), covariance, atol=0.1 * covariance.max())
    totals = fit.total(data=table, area=areas, by="day")
    by_day = pd.get_dummies(table["day"]).to_numpy().T * areas
    assert_allclose(totals["estimate"], by_day @ fit.fitted)
    assert_allclose(totals["std_error"] ** 2, np.diag(by_day @ covariance @ by_day.T), rtol=1e-3)
    assert_allclose(totals["conf_high"] - totals["estimate"], 1.96 * totals["std_error"], rtol=0.1)
    assert list(totals) == ["response", "day", "estimate", "std_error", "conf_low", "conf_high"]


MODELS = {
    "plain": ("y ~ a + b", {}),
    "groups": ("y ~ a + b", {"groups": "level"}),
    "time": ("y ~ a + b", {"time": "day"}),
    "replicates": ("waves ~ a + b", {"replicates": "level"}),
    "samples": ("waves ~ a + b", {"samples": "level"}),
    "local": ("rough ~ a + b", {"local": True}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The residuals of")
@pytest.mark.parametrize("name", MODELS)
def test_their_spread_is_the_standard_error(table, fit_of, name, tmp_path):
    formula, options = MODELS[name]
    fit_of(formula, **options).save(tmp_path / "fit.jesf", tests=False)
    fit, some = jesf.load(tmp_path / "fit.jesf"), table[::20]
    unseen = some.assign(level=7, day=np.resize([1.5, 4, 6], len(some)))
    new = pd.concat([some, unseen, some.assign(u=some["u"] + 6), unseen.assign(u=14.0)])
    mean, se = fit.predict(data=new, se=True, interval="mean")
    found = fit.draws(3000, data=new)
    assert_array_less(np.abs(found.mean(axis=0) - mean), 0.1 * se)
    assert_allclose(found.std(axis=0), se, rtol=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("argument", ["groups", "replicates", "samples"])
def test_rows_of_a_new_level_share_its_effects(table, fit_of, argument):
    formula, options = MODELS[argument]
    new = table.iloc[[0, 0, 0]].assign(level=[7, 7, 8])
    first, same, other = fit_of(formula, **options).draws(500, data=new).T
    assert_allclose(first, same)
    assert np.corrcoef(first, other)[0, 1] < 0.6


@pytest.mark.slow
def test_a_local_process_has_the_dense_covariance_given_all_rows(case, table):
    some, new = table[:150], np.random.default_rng(0).uniform(4, 6, (12, 2))
    fit = jesf.resf("rough ~ 1", data=some, coords=UV, basis=case.basis, local=True)
    row, sites = fit.glance().iloc[0], np.vstack([some[UV], new])
    vectors = case.basis.vectors(sites)
    field = vectors * dense.prior(case.basis.eigenvalues, fit.alpha, fit.sigma_gamma) @ vectors.T
    prior = (
        1e6 + field + row["sigma_local"] ** 2 * np.exp(-cdist(sites, sites) / row["local_range"])
    )
    seen = np.linalg.solve(prior[:150, :150] + fit.sigma**2 * np.eye(150), prior[:150, 150:])
    expected = prior[150:, 150:] - prior[150:, :150] @ seen
    found = np.cov(fit.draws(4000, coords=new, widen=False).T)
    assert_allclose(found, expected, atol=0.1 * expected.max())


def test_draws_of_esf_are_widened_too(case, table):
    fit, away = jesf.esf("y ~ a", data=table, coords=UV, basis=case.basis), table[:9].assign(u=13)
    _, se = fit.predict(data=away, se=True, interval="mean")
    assert_allclose(fit.draws(3000, data=away).std(axis=0), se, rtol=0.07)


def test_a_total_of_counts_allows_for_the_link(table, counts):
    """The posterior mean of the score is zero, so over the training rows it is the sum of y."""
    _, se = counts.predict(data=table, se=True, scale="link")
    observed = table["counts"].sum()
    assert np.sum(counts.fitted * np.exp(se**2 / 2)) > 1.025 * observed
    total = counts.total(data=table).iloc[0]
    assert total["estimate"] == pytest.approx(observed, rel=0.005)
    assert total["std_error"] == pytest.approx(observed**0.5, rel=0.05)


def test_a_response_has_its_own_draws_in_any_batch_and_any_parts(table, plain, monkeypatch):
    both = plain.draws(200, data=table[:5], seed=3)
    assert_allclose(both[..., 1], plain["rough"].draws(200, data=table[:5], seed=3))
    assert abs(np.corrcoef(both[:, 0].T)[0, 1]) < 0.25
    whole = plain.total(data=table)
    monkeypatch.setattr(draws, "MAX_VALUES", 300 * 64)
    parts = plain.total(data=table)
    assert_allclose(parts["estimate"], whole["estimate"])
    assert_allclose(parts["std_error"], whole["std_error"], rtol=1e-6)


def test_limits_stay_in_the_range(table, fit_of, counts):
    fit = fit_of("rare ~ a + b", family="binomial")
    eta, se = fit.predict(data=table, scale="link", se=True)
    expected = special.expit(eta + se * stats.norm.ppf([[0.5], [0.05], [0.95]]))
    assert_allclose(fit.predict(data=table, level=0.9), expected)
    _, low, high = counts.predict(data=table, level=0.9, interval="observation")
    simulated = np.quantile(counts.simulate(4000), [0.05, 0.95], axis=0, method="inverted_cdf")
    assert np.mean(simulated == [low, high]) > 0.9


def test_gaussian_limits_are_those_of_the_standard_error(table, plain):
    mean, se = plain.predict(data=table, se=True)
    expected = mean + se * stats.norm.ppf([0.5, 0.025, 0.975])[:, None, None]
    assert_allclose(plain.predict(data=table, level=0.95), expected)


@pytest.mark.filterwarnings("ignore:Overdispersed")
def test_quantile_residuals_are_uniform_only_under_the_right_family(fit_of):
    def p_value(family):
        residuals = fit_of("spread ~ a + b", family=family).quantile_residuals
        return stats.kstest(residuals, "uniform").pvalue

    assert p_value("negative_binomial") > 0.05
    assert max(p_value("poisson"), p_value("gaussian")) < 1e-4


def test_gaps_and_failed_responses_give_nan(case):
    y = np.column_stack([case.y, case.y, np.full(300, np.nan)])
    y[:5, 1] = np.nan
    with pytest.warns(jesf.JesfWarning):
        fits = jesf.resf(y, case.x, **case.given)
    assert_array_equal(np.isnan(fits.simulate(2)[1]), np.isnan(y))
    assert_array_equal(np.isnan(fits.quantile_residuals), np.isnan(y))
    assert fits.total(case.x, coords=case.xy)["estimate"].isna().tolist() == [False, False, True]


def test_a_missing_row_spoils_its_total_unless_it_has_no_area(table, plain):
    new = table.assign(a=table["a"].mask(table.index == 0), size=1.0 * (table.index > 0))
    with pytest.warns(jesf.JesfWarning, match="1 row with missing"):
        spoilt, kept = (plain["y"].total(data=new, by="day", area=area) for area in (1, "size"))
    assert spoilt["estimate"].isna().tolist() == [True, False, False, False]
    assert kept["estimate"][0] == pytest.approx(plain["y"].fitted[1:75].sum())


def test_a_cube_has_its_areas_and_regions_spread_over_it(case, table):
    fit = jesf.resf("y ~ 1", data=table, coords=UV, basis=case.basis)
    cube = xr.Dataset(coords={"u": [2.0, 4, 6], "v": [3.0, 5]})
    found = fit.total(data=cube, area=cube["v"] ** 2, by="u")
    assert_allclose(found["estimate"], (fit.predict(data=cube) * cube["v"] ** 2).sum("v"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"area": -1}, "area is negative or missing"),
        ({"area": [1, 2]}, "one row per observation"),
        ({"by": "estimate"}, "as the result does"),
        ({"by": np.where(np.arange(300), 1, np.nan)}, r"by is missing at rows 0\."),
        ({"level": 95}, "level must be"),
    ],
)
def test_bad_regions_are_refused(table, plain, options, message):
    with pytest.raises(ValueError, match=message):
        plain.total(data=table.assign(estimate=1), **options)


def test_draws_beyond_the_memory_are_refused(table, plain):
    with pytest.raises(ValueError, match="use total"):
        plain.draws(10**12, data=table)


@pytest.mark.slow
def test_a_total_that_does_not_exist_is_explained(homes):
    fit = jesf.resf("lotsize ~ 1", data=homes[::50], coords=["x", "y"], transform="box-cox")
    with pytest.warns(jesf.JesfWarning, match="negative power y has no mean"):
        assert fit.total(data=homes[::50])["estimate"].item() == np.inf


@pytest.mark.slow
def test_weights_that_repeat_rows_leave_their_distribution(table, fit_of):
    fit = fit_of("spread ~ a", family="negative_binomial", weights=3)
    assert stats.kstest(fit.quantile_residuals, "uniform").pvalue > 0.01
    assert not (fit.simulate(5) % 1).any()


def test_fits_of_other_values_have_independent_draws(case, table):
    fits = (jesf.resf(table[name].to_numpy(), **case.given) for name in ("y", "rough"))
    first, second = (fit.draws(500, coords=case.xy).sum(axis=1) for fit in fits)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.15


def test_regions_may_be_a_list_of_columns(table, plain):
    by_names = plain.total(data=table, by=["day", "level"])
    assert by_names.equals(plain.total(data=table, by=[table["day"], table["level"]]))
