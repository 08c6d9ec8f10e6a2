"""Latent factors: what they find, and the fit given them against dense formulas."""

from types import SimpleNamespace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jesf
from benchmarks.calibration.fields import independent_fields
from jesf.runtime.compilation import float64
from tests import dense

UV = ["u", "v"]


@pytest.fixture(scope="module")
def shared(case):
    """24 responses on two shared fields, each with a weak one of its own."""
    rng = np.random.default_rng(0)
    fields = np.column_stack([np.sin(case.xy[:, 0] / 1.5), np.cos(case.xy[:, 1] / 1.2)])
    loadings = rng.normal(size=(24, 2)) * [0.9, 0.5]
    truth = fields @ loadings.T + 0.15 * independent_fields(case.xy, 24, rng, 1.5)
    truth += 0.3 * case.x[:, :1]
    y, counts = rng.normal(truth), rng.poisson(np.exp(truth))
    return SimpleNamespace(fields=fields, truth=truth, y=y, counts=counts)


@pytest.fixture(scope="module")
def fits(case, shared):
    return jesf.resf(shared.y, case.x, factors=4, **case.given)


def error(found, truth):
    return np.sqrt(np.mean((found - truth) ** 2))


def test_the_shared_fields_are_found_and_help(case, shared, fits):
    scores = fits.factor_scores().to_numpy()
    assert_array_equal(fits.factor_shares > 0, [True, True, False, False])
    assert not scores[:, 2:].any()
    assert not fits.loadings.iloc[:, 2:].any(axis=None)
    centred = shared.fields - shared.fields.mean(axis=0)
    left = np.linalg.lstsq(scores[:, :2], centred)[1] / np.sum(centred**2, axis=0)
    assert (left < 0.15).all()
    alone = jesf.resf(shared.y, case.x, **case.given)
    assert error(fits.fitted, shared.truth) < 0.9 * error(alone.fitted, shared.truth)
    assert "support 2 of 4 factors" in str(fits)


def test_scores_are_principal_axes(case, fits):
    scores, shares = fits.factor_scores(case.xy).to_numpy(), fits.factor_shares
    assert_allclose(scores.T @ scores / 300, np.diag(shares), atol=1e-10)
    assert_allclose(scores.mean(axis=0), 0, atol=1e-10)
    assert shares.is_monotonic_decreasing
    assert 0.8 < shares.sum() < 1
    fields = case.vectors @ fits.gamma.T
    assert error(scores @ fits.loadings.to_numpy().T, fields) < 0.3 * fields.std()


def test_the_order_and_the_units_of_the_responses_do_not_matter(case, shared, fits):
    units = 10.0 ** np.linspace(-4, 4, 24)
    other = jesf.resf((shared.y * units)[:, ::-1], case.x, factors=4, **case.given)
    assert_allclose(other.factor_scores(), fits.factor_scores(), atol=1e-5)
    assert_allclose(other.loadings[::-1] / units[:, None], fits.loadings, atol=1e-5)


def test_a_few_responses_give_up_fields_that_are_wholly_shared(case, shared):
    rng = np.random.default_rng(0)
    y = rng.normal(shared.fields @ rng.normal(size=(2, 6)), 0.3)
    assert jesf.resf(y, case.x, factors=4, **case.given).factor_shares.sum() > 0.95


def test_noise_that_responses_share_is_no_factor(case):
    rng = np.random.default_rng(0)
    y = rng.normal(np.outer(rng.normal(size=300), rng.normal(size=100)))
    assert not jesf.resf(y, case.x, factors=4, **case.given).factor_shares.any()


@pytest.mark.parametrize(("count", "length"), [(24, 1.5), (200, 1.5), (200, 3.0)])
def test_responses_that_share_nothing_get_their_own_fits(case, count, length):
    rng = np.random.default_rng(0)
    y = rng.normal(independent_fields(case.xy, count, rng, length))
    fits, alone = (
        jesf.resf(y, case.x, factors=n, variance="reml", **case.given) for n in (4, None)
    )
    assert not fits.loadings.any(axis=None)
    assert_allclose(
        fits.predict(case.x, coords=case.xy, se=True)[1],
        alone.predict(case.x, coords=case.xy, se=True)[1],
    )
    with pytest.raises(ValueError, match="share no factor"):
        jesf.plot.factors(fits)


def test_the_errors_include_those_of_the_loadings(case, fits):
    fit, estimates = fits[3], fits._estimates
    spread = fit.sigma * estimates.loading_scales[3] * estimates.latent.prior_root
    prior = np.diag(dense.prior(case.basis.eigenvalues, fit.alpha, fit.sigma_gamma))
    noise = case.vectors @ (prior + spread.T @ spread) @ case.vectors.T + fit.sigma**2 * np.eye(300)
    weighted = np.linalg.solve(noise, case.design)
    of_coef = np.linalg.inv(case.design.T @ weighted)
    assert_allclose(fit.vcov(), of_coef, rtol=1e-6)
    hat = np.eye(300) - fit.sigma**2 * (np.linalg.inv(noise) - weighted @ of_coef @ weighted.T)
    _, se = fit.predict(case.x, coords=case.xy, se=True, interval="mean", widen=False)
    assert_allclose(se**2, fit.sigma**2 * np.diag(hat), rtol=1e-6)
    # The edf takes the search to have ended on the very maximum.
    assert fit.glance()["edf"].item() == pytest.approx(np.trace(hat), abs=0.01)
    assert_allclose(fit.draws(3000, case.x, coords=case.xy, widen=False).std(axis=0), se, rtol=0.07)


MODELS = {
    "gaussian": {},
    "poisson": {"family": "poisson"},
    "groups": {"groups": np.arange(300) % 7},
    "samples": {"samples": np.arange(300) % 2, "basis": None},
    "counts in samples": {"family": "poisson", "samples": np.arange(300) % 2, "basis": None},
    "local": {"local": True},
    "local counts": {"family": "poisson", "local": True},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_given_the_factors_a_fit_is_that_with_their_part_as_an_offset(case, shared, name, tmp_path):
    options, rng = case.given | MODELS[name], np.random.default_rng(1)
    rough = independent_fields(case.xy, 24, rng, 0.4) * ("local" in options)
    truth = shared.truth + 0.8 * rough
    y = rng.poisson(np.exp(truth)) if "family" in options else rng.normal(truth, 0.5)
    fits = jesf.resf(y, case.x, factors=3, **options)
    assert fits.factor_shares.iloc[0] > 0.3
    with float64():
        offset = fits._posterior().products(fits._estimates.prior_means, fits._training.rows)[:, :4]
    given = jesf.resf(y[:, :4], case.x, offset=offset, **options)
    assert_allclose(fits[:4].fitted, given.fitted, rtol=0.02, atol=0.02)
    assert_allclose(fits.sigma_gamma[:4], given.sigma_gamma, rtol=0.02, atol=0.02)

    new = {"coords": case.xy, "se": True} | {
        k: options[k] for k in ("groups", "samples") if k in options
    }
    fits[2:5].save(tmp_path / "fit.jesf")
    loaded, where = jesf.load(tmp_path / "fit.jesf"), {"samples": options.get("samples")}
    assert_allclose(loaded.predict(case.x, **new), fits[2:5].predict(case.x, **new))
    assert_allclose(loaded.factor_scores(case.xy, **where), fits.factor_scores(), atol=1e-10)
    assert loaded.loadings.equals(fits.loadings[2:5])


@pytest.mark.slow
@pytest.mark.parametrize("family", ["negative_binomial", "binomial", "tweedie"])
def test_a_family_gains_too(case, shared, family):
    y = shared.counts > 0 if family == "binomial" else shared.counts
    truth = -np.expm1(-np.exp(shared.truth)) if family == "binomial" else np.exp(shared.truth)
    together, alone = (
        jesf.resf(1.0 * y, case.x, family=family, factors=n, **case.given) for n in (3, None)
    )
    assert error(*np.log([together.fitted, truth])) < 0.9 * error(*np.log([alone.fitted, truth]))


def test_a_bad_response_stops_no_other(case, shared, fits):
    y = np.column_stack([shared.y, np.ones(300), np.full(300, np.nan)])
    with pytest.warns(jesf.JesfWarning):
        found = jesf.resf(y, case.x, factors=4, **case.given)
    assert found.status[-2:].tolist() == ["constant", "no data"]
    assert found.loadings[-2:].isna().all(axis=None)
    assert_allclose(found.loadings[:-2], fits.loadings, atol=1e-6)
    assert_allclose(found.fitted[:, -2], 1)


@pytest.mark.slow
def test_cross_validation_finds_the_factors_again_in_each_fold(case, shared, fits):
    folds, errors = np.arange(300) % 2, np.empty_like(shared.y)
    for held in (folds == 0, folds == 1):
        given = {"coords": case.xy[~held], "basis": case.basis, "factors": 4}
        fold = jesf.resf(shared.y[~held], case.x[~held], **given)
        errors[held] = fold.predict(case.x[held], coords=case.xy[held]) - shared.y[held]
    found = fits[[5, 2]].cross_validate(folds)
    assert found["response"].tolist() == ["y5", "y2"]
    assert_allclose(found["rmse"], np.sqrt(np.mean(errors**2, axis=0))[[5, 2]], rtol=1e-3)


@pytest.mark.slow
def test_dask_gives_the_same(case, shared, fits):
    table = case.table.join(pd.DataFrame(shared.y, columns=fits.responses))
    lazy = dd.from_pandas(table, npartitions=3)
    found = jesf.resf(fits.responses, ["a", "b"], data=lazy, coords=UV, basis=case.basis, factors=4)
    assert_allclose(found.loadings, fits.loadings, atol=1e-5)
    assert_allclose(found.correlations()["statistic"], fits.correlations()["statistic"], atol=1e-3)


@pytest.mark.slow
def test_the_scores_of_a_cube_lie_on_its_grid():
    rng, (u, v) = np.random.default_rng(0), np.meshgrid(range(20), range(15))
    values = rng.normal(rng.normal(size=(24, 1, 1)) * np.sin(u / 3) * np.cos(v / 4), 0.3)
    values[:, 0, 0] = np.nan
    cube = xr.DataArray(values, {"month": range(24), "v": range(15), "u": range(20)})
    with pytest.warns(jesf.JesfWarning, match="Dropped"):
        fits = jesf.resf(cube, coords=UV, factors=2)
    scores = fits.factor_scores()
    assert scores.sizes == {"factor": 2, "v": 15, "u": 20}
    assert scores.isnull().sum() == 2
    assert (
        abs(
            xr.corr(
                scores.sel(factor="factor1"),
                cube.std("month") * np.sign(np.sin(u / 3) * np.cos(v / 4)),
            )
        )
        > 0.9
    )
    xr.testing.assert_allclose(fits.factor_scores(cube.transpose()).transpose(*scores.dims), scores)


def test_the_figure_shows_each_map_beside_its_leaders(fits):
    figure = jesf.plot.factors(fits, 3, figure=Figure())
    figure.draw_without_rendering()
    first_map, first_bars, second_map, _ = figure.axes
    assert_allclose(first_map.collections[0].get_array(), fits.factor_scores()["factor1"])
    assert_allclose(second_map.collections[0].get_array(), fits.factor_scores()["factor2"])
    leaders = fits.loadings["factor1"].abs().nlargest(3).index
    assert {label.get_text() for label in first_bars.get_yticklabels()} == set(leaders)


@pytest.mark.parametrize(
    ("n_responses", "options", "message"),
    [
        (1, {"factors": 1}, "only one response"),
        (3, {"factors": 4}, "more than the 3 responses"),
        (40, {"factors": 31}, "more than the 30 vectors"),
        (3, {"factors": -1}, "factors must be at least 0"),
        (3, {"factors": 2, "cov_type": "robust"}, "not supported together"),
    ],
)
def test_impossible_factors_are_refused(case, n_responses, options, message):
    with pytest.raises(ValueError, match=message):
        jesf.resf(np.tile(case.y, (n_responses, 1)).T, **options, **case.given)


def test_a_fit_without_factors_says_so(case):
    fit = jesf.resf(case.y, case.x, **case.given)
    assert not hasattr(fit, "loadings")
    with pytest.raises(ValueError, match="without factors="):
        fit.factor_scores()
