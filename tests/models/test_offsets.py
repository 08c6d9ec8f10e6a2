"""An offset as an expression of columns, rows without exposure, and an offset for each response."""

import anndata
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import sparse

import jesf
from jesf.cli.commands import main
from tests import dense

UV = ["u", "v"]
EFFORT = "log(hooks * `soak time`)"


@pytest.fixture(scope="module")
def sets(case):
    """Of a longline, with the log of their effort."""
    rng = np.random.default_rng(0)
    table = case.table.drop(columns="y").assign(hooks=rng.integers(1, 9, 300))
    table["soak time"] = rng.uniform(1, 2, 300)
    effort = (table["hooks"] * table["soak time"]).to_numpy()
    return table.assign(fish=rng.poisson(effort * np.exp(0.3 * table["a"]))), np.log(effort)


@pytest.fixture(scope="module")
def on(case):
    return {"coords": UV, "basis": case.basis, "family": "poisson"}


@pytest.fixture(scope="module")
def expected(sets, on):
    return jesf.esf("fish ~ a + b", data=sets[0], offset=sets[1], **on)


HOLDERS = {
    "pandas": lambda table: table,
    "dict": lambda table: table.to_dict("list"),
    "Dask": lambda table: dd.from_pandas(table, 3),
    "AnnData": lambda table: anndata.AnnData(obs=table.rename(index=str)),
    "xarray": lambda table: table.to_xarray().set_coords(UV),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_an_expression_is_its_values(sets, on, expected, holder, tmp_path):
    data = HOLDERS[holder](sets[0])
    fit = jesf.esf("fish ~ .", data=data, offset=EFFORT, **on)
    assert fit.terms == ["Intercept", "a", "b"]
    dense.assert_same_fit(fit, expected, 1e-4)
    fit.save(tmp_path / "fit.jesf")
    loaded = jesf.load(tmp_path / "fit.jesf")
    assert_allclose(np.asarray(loaded.predict(data=data)), expected.fitted, rtol=1e-5)
    doubled = loaded.predict(data=data, offset=f"{EFFORT} + log(2)")
    assert_allclose(np.asarray(doubled), 2 * expected.fitted, rtol=1e-5)


def test_the_command_takes_an_expression(sets, case, expected, tmp_path):
    file, basis, out = (str(tmp_path / name) for name in ("sets.csv", "basis.jesf", "new.csv"))
    sets[0].to_csv(file, index=False)
    case.basis.save(basis)
    flags = ["--model", "esf", "--family", "poisson", "--basis", basis, "--coords", *UV]
    assert main(["fit", file, "fish ~ .", *flags, "--offset", EFFORT, "--out", str(tmp_path)]) == 0
    assert main(["predict", str(tmp_path), file, "--out", out]) == 0
    assert_allclose(pd.read_csv(out)["predicted_fish"], expected.fitted, rtol=1e-5)


def test_a_column_of_that_very_name_wins(sets, on, expected):
    table = sets[0].assign(**{"log(hooks)": sets[1]})
    dense.assert_same_fit(jesf.esf("fish ~ a + b", data=table, offset="log(hooks)", **on), expected)


@pytest.mark.parametrize(
    ("offset", "message"),
    [
        ("hoks", "Did you mean 'hooks'"),
        ("soak tim", "Did you mean 'soak time'"),
        ("log(hoks)", "Did you mean 'hooks'"),
        ("log(hooks - 20)", "undefined at rows 0, 1"),
        ("exp(1000 * hooks)", "offset is infinite"),
        ("log(hooks / hooks.mean())", "depends on other rows"),
        ("scale(hooks)", "depends on other rows"),
        ("hooks.cumsum()", "may use only arithmetic"),
        ("hooks.__class__ + 1", "may use only arithmetic"),
        ("len(hooks)", "may use only arithmetic"),
        ("C(hooks)", "one number for each row"),
    ],
)
def test_bad_expressions_are_named(sets, on, offset, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jesf.esf("fish ~ a + b", data=sets[0], offset=offset, **on)


def test_rows_without_exposure_are_dropped(sets, on):
    table = sets[0].copy()
    table.loc[:2, ["hooks", "fish"]] = 0
    expected = jesf.esf("fish ~ a + b", data=table[3:], offset=sets[1][3:], **on)
    counts = sparse.csr_array(table[["fish"]].to_numpy(float))
    for y, data in ("fish", dd.from_pandas(table, 3)), (counts, table), ("fish", table):
        with pytest.warns(jesf.JesfWarning, match="3 of 300 rows with missing exposure"):
            fit = jesf.esf(y, "~ a + b", data=data, offset=EFFORT, **on)
        assert_allclose(fit.coef.ravel(), expected.coef, atol=1e-6)
    with pytest.warns(jesf.JesfWarning, match="3 rows with missing values get NaN"):
        assert_allclose(fit.predict(data=table), np.r_[[np.nan] * 3, expected.fitted])


@pytest.mark.filterwarnings("ignore:Dropped")  # Dask counts its rows before it computes y
def test_a_count_without_exposure_is_an_error(sets, on):
    table = sets[0].copy()
    table.loc[7, ["hooks", "fish"]] = 0, 4
    for data in (table, dd.from_pandas(table, 3)):
        with pytest.raises(ValueError, match="row 7, which means no exposure, but 'fish' is 4"):
            jesf.esf("fish ~ a + b", data=data, offset=EFFORT, **on)
    with pytest.raises(ValueError, match="offset is infinite"):
        jesf.esf("fish ~ a + b", data=table, offset=EFFORT, **on | {"family": "gaussian"})


SPECIES = ["cod", "eel", "ray"]
EFFORTS = [f"log({name}_hours)" for name in SPECIES]


@pytest.fixture(scope="module")
def survey(case):
    """Counts of three species, each with its own hours, and the logs of those hours."""
    rng = np.random.default_rng(1)
    hours = rng.uniform(1, 9, (300, 3))
    hours[:, 2] = hours[:, 0]
    counts = rng.poisson(hours * np.exp(0.3 * case.x[:, :1] + 0.2 * np.sin(case.xy[:, 1:])))
    columns = [*SPECIES, *(f"{name}_hours" for name in SPECIES)]
    table = case.table.join(pd.DataFrame(np.hstack([counts, hours]), columns=columns))
    return table, np.log(hours)


@pytest.mark.parametrize(
    ("model", "family"),
    [
        (jesf.resf, "gaussian"),
        (jesf.esf, "poisson"),
        pytest.param(jesf.resf, "poisson", marks=pytest.mark.slow),
        pytest.param(jesf.resf, "negative_binomial", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_each_response_is_fitted_as_if_alone_with_its_offset(survey, on, model, family):
    table, offset = survey[0], survey[1].copy()
    offset[:4, 1] = np.nan
    given = on | {"data": table, "family": family}
    with pytest.warns(jesf.JesfWarning, match="Dropped 4 missing values of y or offset, each"):
        fits = model(SPECIES, "~ a + b", offset=offset, **given)
    with pytest.warns(jesf.JesfWarning, match="4 of 300 rows with missing offset"):
        eel = model("eel ~ a + b", offset=offset[:, 1], **given)
    ray = model("ray ~ a + b", offset=offset[:, 2], **given)
    dense.assert_same_results(fits["eel"], eel, 1e-4)
    dense.assert_same_results(fits["ray"], ray, 1e-4)
    assert_allclose(fits.fitted[:, 1:], np.c_[fits["eel"].fitted, fits["ray"].fitted])
    assert_allclose(*jesf.compare(fits["eel"], eel)["loo_rmse"], rtol=1e-4)


@pytest.mark.slow
def test_a_local_error_takes_an_offset_for_each_response(case, survey):
    y, offset = dense.responses(case, [1, 1, 1]), survey[1]
    fits = jesf.resf(y + offset, case.x, offset=offset, local=True, **case.given)
    expected = jesf.resf(y, case.x, local=True, **case.given)
    dense.assert_same_fit(fits, expected, 1e-4)
    assert_allclose(fits[1].fitted, expected[1].fitted + offset[:, 1], atol=1e-4)


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_list_of_offsets_is_found_again_for_new_rows(survey, on, holder, tmp_path):
    table, offset = survey
    given, data = on | {"family": "gaussian"}, HOLDERS[holder](table)
    fits = jesf.esf(SPECIES, "~ a + b", data=data, offset=EFFORTS, **given)
    expected = jesf.esf(table[SPECIES] - offset, "~ a + b", data=table, **given)
    dense.assert_same_fit(fits, expected)
    means = expected.fitted + offset
    assert_allclose(fits.predict(data=table), means)
    assert_allclose(np.asarray(fits["eel"].predict(data=data)), means[:, 1])
    fits[["eel", "cod"]].save(tmp_path / "fit.jesf")
    loaded = jesf.load(tmp_path / "fit.jesf")
    assert_allclose(loaded.predict(data=table.drop(columns="ray_hours")), means[:, [1, 0]])


def test_new_rows_take_an_offset_for_each_response_or_one_for_all(case, survey):
    y, offset = survey[0][SPECIES], survey[1]
    fits = jesf.esf(y, case.x, offset=offset, **case.given)
    new = {"X": case.x, "coords": case.xy}
    assert_allclose(fits.predict(offset=0, **new), fits.fitted - offset)
    assert_allclose(fits.predict(offset=da.from_array(offset, 100), **new), fits.fitted)
    named = pd.DataFrame(offset, columns=SPECIES, copy=True)
    assert_allclose(fits["eel"].predict(offset=named, **new), fits.fitted[:, 1])
    with pytest.raises(ValueError, match=r"got shape \(300, 3\) for 1 response"):
        fits["eel"].predict(offset=offset, **new)
    named.loc[4, "eel"] = -np.inf
    with pytest.warns(jesf.JesfWarning, match="NaN for 1 predicted value, whose own offset"):
        found = fits.predict(offset=named, se=True, **new)
    assert np.argwhere(np.isnan(found)).tolist() == [[0, 4, 1], [1, 4, 1]]


def test_the_command_predicts_with_a_list_of_offsets(survey, on, tmp_path):
    file, saved, out = (str(tmp_path / name) for name in ("survey.csv", "fit.jesf", "new.csv"))
    survey[0].to_csv(file, index=False)
    fits = jesf.esf(SPECIES, data=survey[0], offset=EFFORTS, **on | {"family": "gaussian"})
    fits.save(saved)
    assert main(["predict", saved, file, "--out", out]) == 0
    assert_allclose(pd.read_csv(out)["predicted_eel"], fits.fitted[:, 1], rtol=1e-5)


def test_dask_matches_a_table_of_offsets_by_name(survey, on):
    table = survey[0].copy()
    table.loc[[5, 250], "cod_hours"] = np.nan
    lazy, given = dd.from_pandas(table, 3), on | {"family": "gaussian"}
    offset = lazy[["eel_hours", "cod_hours"]].rename(columns=lambda name: name[:3])
    with pytest.warns(jesf.JesfWarning, match="2 missing values of y or offset"):
        fits = jesf.esf("cod + eel ~ a", data=lazy, offset=offset, **given)
    alone = jesf.esf("cod ~ a", data=table.dropna(), offset="cod_hours", **given)
    dense.assert_same_fit(fits["cod"], alone)
    assert fits.n_obs.tolist() == [298, 300]


def test_a_cube_has_an_offset_that_varies_along_its_responses(case, survey):
    table, offset = survey
    cube = table[UV].to_xarray().set_coords(UV).assign_coords(species=SPECIES)
    cube["caught"] = ("species", "index"), table[SPECIES].T
    cube["hours"] = ("index", "species"), np.exp(offset)
    given = {"data": cube, "coords": UV, "basis": case.basis}
    expected = jesf.esf(table[SPECIES] - offset, **case.given)
    means = expected.fitted + offset
    for own in (np.log(cube["hours"]).chunk(), "log(hours)"):
        fits = jesf.esf("caught", offset=own, **given)
        dense.assert_same_fit(fits, expected)
    assert_allclose(fits.predict(cube.isel(species=[2, 0, 1])), means.T)
    assert_allclose(fits["eel"].predict(cube), means[:, 1])
    with pytest.raises(ValueError, match="offset lacks 'ray' along 'species'"):
        fits.predict(cube.isel(species=[0, 1]))
    with pytest.raises(ValueError, match="offset varies along 'gear', but neither"):
        jesf.esf("caught", offset=cube["hours"].expand_dims(gear=2), **given)
    levels = xr.DataArray([1, 2, 3], {"species": SPECIES})
    shifted = jesf.esf(table[SPECIES] - [1, 2, 3], **case.given)
    dense.assert_same_fit(jesf.esf("caught", offset=levels, **given), shifted)


@pytest.mark.parametrize("holder", ["pandas", "sparse", "Dask"])
def test_no_exposure_is_a_gap_in_the_test_of_that_response_alone(survey, on, holder):
    table = survey[0].copy()
    table.loc[:2, ["eel", "eel_hours"]] = 0

    def tested(table):
        y = sparse.csr_array(table[SPECIES].to_numpy(int)) if holder == "sparse" else SPECIES
        data = dd.from_pandas(table, 3) if holder == "Dask" else table
        return jesf.spatial_test(y, data=data, offset=EFFORTS, **on)

    with pytest.warns(jesf.JesfWarning, match="Dropped 3 missing values of y or exposure"):
        found = tested(table)
    assert found["n_obs"].tolist() == [300, 297, 300]
    for k, name in enumerate(SPECIES):
        exposed = table[table[f"{name}_hours"] > 0]
        alone = jesf.spatial_test(name, data=exposed, offset=EFFORTS[k], **on)
        assert found["spatial_z"][k] == pytest.approx(alone["spatial_z"][0], abs=1e-3)
    table.loc[1, "eel"] = 4
    with pytest.raises(ValueError, match=r"row 1, which means no exposure, but '(eel|y1)' is 4"):
        tested(table)
