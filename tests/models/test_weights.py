import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose
from scipy import sparse, special

import jesf
from tests import dense

WEIGHTS = np.random.default_rng(0).gamma(2, size=300)


def test_esf_is_weighted_least_squares(case):
    fit = jesf.esf(case.y, case.x, weights=WEIGHTS, **case.given)
    vectors = case.vectors - np.average(case.vectors, axis=0, weights=WEIGHTS)
    expected = sm.WLS(case.y, np.hstack([case.design, vectors]), WEIGHTS).fit()
    assert_allclose(fit.coef, expected.params[:3])
    assert_allclose(fit.se, expected.bse[:3])
    assert fit.loglik == pytest.approx(expected.llf)


def test_resf_against_the_dense_formula_at_any_scale_of_the_weights(case):
    fit = jesf.resf(case.y, case.x, weights=WEIGHTS, **case.given)
    variances = dense.prior(case.basis.eigenvalues, fit.alpha, fit.sigma_gamma / fit.sigma)
    covariance = np.diag(1 / WEIGHTS) + case.vectors * variances @ case.vectors.T
    expected = dense.gls(case.y, case.design, covariance)
    assert fit.loglik == pytest.approx(expected.loglik)
    assert_allclose(fit.coef[1:], expected.coef[1:])
    scaled = jesf.resf(case.y, case.x, weights=WEIGHTS * 1e8, **case.given)
    assert_allclose([scaled.coef, scaled.se], [fit.coef, fit.se], rtol=1e-5)


@pytest.mark.parametrize("model", [jesf.esf, jesf.resf])
def test_zero_drops_a_row_and_negative_is_an_error(case, model):
    used = np.arange(300) % 7 > 0
    fit = model(case.y, case.x, weights=used, **case.given)
    dense.assert_same_fit(
        fit, model(case.y[used], case.x[used], coords=case.xy[used], basis=case.basis)
    )
    assert fit.n_obs == used.sum()
    with pytest.raises(ValueError, match="negative at rows 0, 7"):
        model(case.y, case.x, weights=used - 0.5, **case.given)


@pytest.mark.parametrize(("southmost", "unit"), [(-90, 1), (-90, 1e9), (-90, 1e-9), (88, 1)])
def test_area_weights_in_float32_are_zero_at_the_poles(case, southmost, unit):
    latitudes = np.linspace(southmost, 90, 300, dtype=np.float32)
    areas = unit * np.cos(np.deg2rad(latitudes))
    assert areas.min() < 0
    fit = jesf.esf(case.y, case.x, weights=areas, **case.given)
    exact = np.where(np.abs(latitudes) == 90, 0, areas)
    dense.assert_same_fit(fit, jesf.esf(case.y, case.x, weights=exact, **case.given))
    with pytest.raises(ValueError, match="negative at rows 299"):
        jesf.esf(case.y, weights=np.r_[exact[:-1], -1e-5 * unit], **case.given)


@pytest.mark.slow
def test_a_share_of_no_trials_is_dropped(case):
    rng = np.random.default_rng(1)
    trials = np.r_[np.zeros(100, int), rng.integers(0, 6, 200)]  # so a whole partition has none
    table = case.table.assign(n=trials, k=rng.binomial(trials, 0.4))
    given = {"coords": ["u", "v"], "basis": case.basis, "family": "binomial", "weights": "n"}
    expected = jesf.esf("k / n ~ a + b", data=table[trials > 0], **given)
    cube = table.to_xarray()
    for data in (table, dd.from_pandas(table, 3), cube.set_coords(["u", "v"])):
        dense.assert_same_fit(jesf.esf("k / n ~ a + b", data=data, **given), expected, 1e-4)
    with pytest.raises(ValueError, match="infinite or undefined at rows 0, 1"):
        jesf.esf("k / n ~ a + b", data=table.assign(k=1), **given)


@pytest.fixture(scope="module")
def batch(case):
    """Responses and their weights. The first and last share theirs, and one has some zeros."""
    weights = np.random.default_rng(2).gamma(4, 0.25, (300, 4))
    weights[:, 3] = weights[:, 0]
    weights[::9, 1] = 0
    return dense.responses(case, [1, 0.5, 1, 0.7]), weights


def test_weights_for_each_response_give_weighted_least_squares(case, batch):
    y, weights = batch
    fits = jesf.esf(y, case.x, weights=weights, **case.given)
    for fit, values, own in zip(fits, y.T, weights.T, strict=True):
        vectors = case.vectors - np.average(case.vectors, axis=0, weights=own)
        columns, used = np.hstack([case.design, vectors]), own > 0
        expected = sm.WLS(values[used], columns[used], own[used]).fit()
        assert_allclose([fit.coef, fit.se], [expected.params[:3], expected.bse[:3]])
        assert fit.loglik == pytest.approx(expected.llf)
    designs = fits._estimates.designs
    assert designs[0] is designs[3]


OPTIONS = {
    "plain": {},
    "robust": {"cov_type": "robust"},
    "likelihood ratio": {"spatial_test": "gaussian"},
    "groups": {"groups": np.arange(300) % 12},
    "smooth": {"smooth": "x0"},
}


@pytest.mark.parametrize(
    "option", ["plain", *(pytest.param(name, marks=pytest.mark.slow) for name in [*OPTIONS][1:])]
)
def test_each_response_is_fitted_as_if_alone_with_its_weights(case, batch, option):
    y, weights = batch
    offset = np.random.default_rng(3).normal(0, 0.2, y.shape)
    given = case.given | OPTIONS[option]
    fits = jesf.resf(y, case.x, weights=weights, offset=offset, **given)
    for k in (1, 3):
        alone = jesf.resf(y[:, k], case.x, weights=weights[:, k], offset=offset[:, k], **given)
        dense.assert_same_results(fits[k], alone, 1e-4)
        assert_allclose(fits.fitted[:, k], fits[k].fitted)
        assert_allclose(fits.glance()["spatial_p"][k], alone.glance()["spatial_p"][0], rtol=1e-3)


def test_a_power_is_found_with_the_weights_and_offset_of_its_response(case, batch):
    y, weights = np.exp(batch[0] / 5), batch[1]
    offset = np.random.default_rng(3).normal(0, 0.2, y.shape)
    fits = jesf.resf(y, case.x, weights=weights, offset=offset, transform="box-cox", **case.given)
    own = {"weights": weights[:, 1], "offset": offset[:, 1], **case.given}
    alone = jesf.resf(y[:, 1], case.x, transform="box-cox", **own)
    assert fits.loglik[1] == pytest.approx(alone.loglik, abs=0.01)  # where the search stops
    at_power = jesf.resf(special.boxcox(y[:, 1], fits.power[1]), case.x, **own)
    assert_allclose([fits.coef[1], fits.se[1]], [at_power.coef, at_power.se], rtol=1e-6)


def test_max_vif_is_checked_at_the_weights_of_each_response(case, batch):
    y, weights = batch[0], np.ones((300, 4))
    weights[:, 2] = np.abs(case.x[:, 0] - case.x[:, 1]) < 0.5  # where the columns nearly agree
    with pytest.raises(ValueError, match="X alone has variance inflation"):
        jesf.esf(y, case.x, weights=weights, select="stepwise", max_vif=2, **case.given)


@pytest.mark.slow
def test_plots_use_the_weights_of_their_response(case, batch):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    y, weights = batch
    fits = jesf.resf(y, case.x, weights=weights, **case.given)
    alone = jesf.resf(y[:, 1], case.x, weights=weights[:, 1], **case.given)
    surfaces = [jesf.plot.likelihood(fit).collections[0].get_paths() for fit in (fits[1], alone)]
    assert_allclose(*(np.vstack([path.vertices for path in own]) for own in surfaces), rtol=1e-5)
    # The draw behind the residuals goes by the response's name.
    named = jesf.resf(pd.Series(y[:, 1], name="y1"), case.x, weights=weights[:, 1], **case.given)
    points = [jesf.plot.diagnostics(fit).axes[0].lines[1].get_ydata() for fit in (fits[1], named)]
    assert_allclose(*points, atol=1e-5)
    pyplot.close("all")


def test_a_missing_weight_is_a_gap_with_a_warning_and_a_zero_has_none(case, batch):
    y, weights = (array.copy() for array in batch)
    y[9, 1] = np.nan  # whose weight is zero
    weights[5] = 0
    jesf.esf(y, case.x, weights=weights, missing="raise", **case.given)
    weights[[1, 2], 2] = weights[3] = np.nan
    message = r"1 of 300 rows with missing weights \(rows 3\) and 2 missing values of y or weights"
    with pytest.warns(jesf.JesfWarning, match=message):
        fits = jesf.esf(y, case.x, weights=weights, **case.given)
    assert fits.n_obs.tolist() == [298, 264, 296, 298]
    assert np.array_equal(np.isnan(fits.fitted), ~(weights > 0))
    assert np.isnan(y).sum() == 1  # the caller's array is as it was
    alone = jesf.esf(y[:, 2], case.x, weights=np.nan_to_num(weights[:, 2]), **case.given)
    dense.assert_same_results(fits[2], alone)
    with pytest.raises(ValueError, match=message):
        jesf.esf(y, case.x, weights=weights, missing="raise", **case.given)


def test_a_response_without_any_weight_has_no_data(case, batch):
    y, weights = batch
    with pytest.warns(jesf.JesfWarning, match="y2"):
        fits = jesf.esf(y, case.x, weights=weights * [1, 1, 0, 1], **case.given)
    assert fits.n_obs.tolist() == [300, 266, 0, 300]
    assert fits.glance()["spatial_p"].isna().tolist() == [False, False, True, False]


@pytest.mark.parametrize(
    "holder", ["sparse", "labels", "names", "Dask arrays", "Dask frame", "cube", "Dataset"]
)
def test_weights_for_each_response_in_any_holder(case, batch, holder):
    y, weights = batch
    names, of_weights = list("pqrs"), ["wp", "wq", "wr", "wp"]
    frame, named = pd.DataFrame(y, columns=names), pd.DataFrame(weights, columns=names)
    table = case.table.join(frame).join(named.add_prefix("w"))
    sites = {"u": ("site", case.xy[:, 0]), "v": ("site", case.xy[:, 1])}
    cube = xr.DataArray(y.T, sites | {"kind": names}, ["kind", "site"])
    by_name = {"coords": ["u", "v"], "basis": case.basis}
    given = {
        "sparse": {"y": sparse.csr_array(y), "weights": weights, **case.given},
        "labels": {"y": frame, "weights": named[names[::-1]], **case.given},
        "names": {"y": names, "data": table, "weights": of_weights, **by_name},
        "Dask arrays": {"y": da.from_array(y, (100, 2)), "weights": weights, **case.given},
        "Dask frame": {
            "y": names,
            "data": dd.from_pandas(table, 3),
            "weights": of_weights,
            **by_name,
        },
        "cube": {"y": cube, "weights": cube.T.copy(data=weights), **by_name},
        "Dataset": {
            "y": cube.to_dataset("kind"),
            "weights": cube.copy(data=weights.T).to_dataset("kind")[names[::-1]],
            **by_name,
        },
    }[holder]
    fits, tested = jesf.esf(**given), jesf.spatial_test(**given)
    for k in range(4):
        alone = jesf.esf(y[:, k], weights=weights[:, k], **case.given)
        dense.assert_same_fit(fits[k], alone)
        assert tested["n_obs"][k] == alone.n_obs
        assert tested["spatial_z"][k] == pytest.approx(alone.glance()["spatial_z"][0], abs=1e-3)


def test_one_column_of_weights_is_shared(case, batch):
    y, _ = batch
    fits = jesf.esf(y, case.x, weights=WEIGHTS[:, None], **case.given)
    dense.assert_same_fit(fits, jesf.esf(y, case.x, weights=WEIGHTS, **case.given))


def test_new_observations_have_their_own_weights(case, batch):
    y, weights = batch
    fits = jesf.esf(y, case.x, weights=weights, **case.given)
    new, at = np.array([[1, 2, 4, 8], [2, np.nan, 1, 1.0]]), {"coords": case.xy[:2], "se": True}
    _, of_mean = fits.predict(case.x[:2], interval="mean", **at)
    with pytest.warns(jesf.JesfWarning, match="NaN for 1 predicted value, whose own"):
        mean, se = fits.predict(case.x[:2], weights=new, **at)
    assert_allclose(se**2, of_mean**2 + fits.sigma**2 / new)
    assert np.array_equal(np.isnan(mean), np.isnan(new))


def test_bad_weights_for_each_response_are_named(case, batch):
    y, weights = batch
    one_cell = np.zeros(y.shape, bool)
    one_cell[7, 2] = True
    for wrong, message in (
        (weights[:, :3], r"a column for each response; got shape \(300, 3\) for 4 responses"),
        (weights[:299], r"weights has shape \(299, 4\)"),
        (np.where(one_cell, -1, weights), "weights of 'y2' is negative at rows 7"),
        (np.where(one_cell, np.inf, weights), "infinite in column 'y2', at rows 7"),
        (pd.DataFrame(weights, columns=["y1", "y0", "y2", "z"]), "names only some"),
    ):
        with pytest.raises(ValueError, match=message):
            jesf.resf(y, weights=wrong, **case.given)
    with pytest.raises(ValueError, match="local=True is not supported together with weights for"):
        jesf.resf(y, weights=weights, local=True, **case.given)


@pytest.fixture(scope="module")
def shares(case):
    """Of three species, each with its own trials, some of which are zero."""
    rng = np.random.default_rng(4)
    trials = rng.integers(0, 12, (300, 3))
    counts = rng.binomial(trials, 1 / (1 + np.exp(0.5 - 0.2 * dense.responses(case, [2, 2, 2]))))
    columns = ["k0", "k1", "k2", "n0", "n1", "n2"]
    table = case.table.join(pd.DataFrame(np.hstack([counts, trials]), columns=columns))
    return {"data": table, "coords": ["u", "v"], "basis": case.basis, "family": "binomial"}


SHARES = "I(k0 / n0) + I(k1 / n1) + I(k2 / n2) ~ a"
TRIALS = ["n0", "n1", "n2"]


def test_the_spatial_test_takes_trials_for_each_response(shares):
    table = jesf.spatial_test(SHARES, weights=TRIALS, **shares)
    for k in range(3):
        alone = jesf.spatial_test(f"k{k} / n{k} ~ a", weights=f"n{k}", **shares)
        assert table["n_obs"][k] == alone["n_obs"][0] < 300
        assert table["spatial_z"][k] == pytest.approx(alone["spatial_z"][0], abs=1e-3)


@pytest.mark.parametrize("model", [jesf.esf, pytest.param(jesf.resf, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:Overdispersed")
@pytest.mark.slow
def test_each_share_is_fitted_as_if_alone_with_its_trials(shares, model, tmp_path):
    fits = model(SHARES, weights=TRIALS, **shares)
    for k, fit in enumerate(fits):
        alone = model(f"k{k} / n{k} ~ a", weights=f"n{k}", **shares)
        dense.assert_same_results(fit, alone, 1e-4)
    fits.save(tmp_path / "fits.jesf")
    for last in (fits[2], jesf.load(tmp_path / "fits.jesf")[2]):
        assert jesf.compare(last, alone)["delta_aic"].max() < 1e-3
    doubled = model(SHARES, weights=shares["data"][TRIALS] * [1, 2, 1], **shares)
    with pytest.raises(ValueError, match=r"For 'I\(k1 / n1\)' the fits have different weights"):
        jesf.compare(fits, doubled)
