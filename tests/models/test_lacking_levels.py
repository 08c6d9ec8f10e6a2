"""A response that lacks a level gets in a batch all that it gets alone."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jesf
from jesf.inference.full_likelihood import full_loglik
from jesf.runtime.compilation import float64

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")
LACKS = {"no_clay": "clay", "no_silt": "silt"}  # clay is the reference
NUMBERS = ["estimate", "std_error", "p_value", "conf_low"]


@pytest.fixture(scope="module")
def table(case):
    rng, soil = np.random.default_rng(6), np.arange(300) % 3
    table = case.table.assign(
        soil=np.array(["clay", "sand", "silt"])[soil],
        team=np.arange(300) % 7,
        w=rng.uniform(1, 3, 300),
    )
    eta = 1 + 0.3 * table["a"] + np.sin(table["u"] / 2) + 0.3 * soil + 0.1 * table["team"]
    table["full"] = 1 + rng.negative_binomial(9, 9 / (9 + np.exp(eta)))
    for name, level in LACKS.items():
        table[name] = table["full"].mask(table["soil"] == level)
    return table


def in_batch(case, table, model=jesf.resf, **options):
    given = {"data": table, "coords": ["u", "v"], "basis": case.basis, **options}
    with pytest.warns(jesf.JesfWarning, match="collinear on the rows of 2 of 3 responses"):
        return model(["full", *LACKS], "~ a + soil", **given)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("model", "options", "tolerance"),
    [
        (jesf.resf, {}, 1e-4),
        (jesf.esf, {"spatial_test": "gaussian"}, 1e-7),
        slow(jesf.resf, {"method": "ml", "cov_type": "robust", "weights": "w"}, 1e-4),
        slow(jesf.resf, {"groups": "team", "varying": "a"}, 1e-3),
        slow(jesf.resf, {"family": "negative_binomial"}, 1e-3),
        slow(jesf.esf, {"family": "quasipoisson"}, 1e-4),
        slow(jesf.resf, {"local": True}, 1e-2),
    ],
    ids=lambda value: "-".join(map(str, value)) if isinstance(value, dict) else "",
)
def test_all_that_the_rows_determine_is_as_alone(case, table, model, options, tolerance):
    fits = in_batch(case, table, model, **options)
    close = {"rtol": tolerance, "atol": tolerance}
    for name, known in {"no_clay": [1], "no_silt": [0, 1, 2]}.items():
        fit, has = fits[name], table[name].notna().to_numpy()
        given = {"coords": ["u", "v"], "basis": case.basis, **options}
        alone = model(f"{name} ~ a + soil", data=table[has], **given)
        assert np.flatnonzero(~np.isnan(fit.coef)).tolist() == known
        assert_array_equal(np.isnan(fit.se), np.isnan(fit.coef))
        assert_allclose(fit.tidy()[NUMBERS].iloc[known], alone.tidy()[NUMBERS].iloc[known], **close)
        row, right = (own.glance().filter(regex="^(?!spatial_q)") for own in (fit, alone))
        if "family" not in options and options.keys() <= {"method", "cov_type", "weights"}:
            # This test is on cells of the batch's sites, and so only nearly the same.
            assert_allclose(row.pop("spatial_z"), right.pop("spatial_z"), rtol=0.02)
        pd.testing.assert_frame_equal(row, right, **close)
        test, right = (own.wald_test("soil") for own in (fit, alone))
        assert test["df_num"].item() == 1
        assert_allclose(test["statistic"], right["statistic"], **close)

        with pytest.warns(jesf.JesfWarning, match="NaN for 100 predicted values"):
            predicted = np.array(fit.predict(data=table, se=True))
        assert_allclose(predicted[:, has], alone.predict(data=table[has], se=True), **close)
        assert np.isnan(predicted[:, ~has]).all()
        assert_allclose(fit.loo_residuals[has], alone.loo_residuals, **close)


@pytest.mark.parametrize("options", [{"lazy": True}, {"precision": "float32"}], ids=str)
def test_other_sources_find_the_same_coefficients(case, table, options):
    data = dd.from_pandas(table, 2) if "lazy" in options else table
    fits = in_batch(case, data, precision=options.get("precision"))
    assert_allclose(fits.coef, in_batch(case, table).coef, rtol=1e-3)


def test_the_results_say_what_is_not_known(case, table):
    fits = in_batch(case, table)
    assert "Not estimable from the rows that this response has: 'soil" in str(fits["no_silt"])
    assert "nan" not in str(fits)
    assert fits.wald_test(fits.terms[-1])["df_num"].tolist() == [1, 0, 0]
    intercepts = fits.varying_coef(case.xy[:1])[0].iloc[0]
    assert intercepts.isna().tolist() == [False, True, False]


def test_criteria_count_only_the_coefficients_that_there_are(case, table):
    given = {"data": table.dropna(subset="no_clay"), "coords": ["u", "v"], "basis": case.basis}
    alone = jesf.resf("no_clay ~ a + soil", **given)
    with float64():
        found, right = (
            full_loglik(fit._model.spec, fit._estimates, fit._posterior())
            for fit in (in_batch(case, table)["no_clay"], alone)
        )
    assert_allclose(found, right, atol=1e-4)


def test_a_saved_fit_knows_what_is_lacking(case, table, tmp_path):
    fits = in_batch(case, table)
    fits.save(tmp_path / "fit.jesf")
    loaded = jesf.load(tmp_path / "fit.jesf")
    pd.testing.assert_frame_equal(loaded.wald_test("soil"), fits.wald_test("soil"))
    with pytest.warns(jesf.JesfWarning, match="NaN for 200 predicted values"):
        assert_allclose(loaded.predict(data=table), fits.fitted)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [(jesf.resf, {"transform": "box-cox"}), (jesf.quantile_resf, {"quantiles": [0.5]})],
)
def test_powers_and_quantiles_are_as_alone(case, table, model, options):
    data = table.assign(**{name: table[name] + table["w"] for name in ["full", *LACKS]})
    fit = in_batch(case, data, model, **options)[2:]
    given = {"coords": ["u", "v"], "basis": case.basis, **options}
    alone = model("no_silt ~ a + soil", data=data.dropna(subset="no_silt"), **given)
    assert_allclose(fit.coef[0, :3], np.ravel(alone.coef), rtol=1e-3)
    assert_allclose(fit.loglik, alone.loglik, atol=1e-3)
    assert np.isnan(fit.se[0]).tolist() == [False, False, False, True]
