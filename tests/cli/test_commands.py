import gzip
import io
import json
import subprocess
import sys
from pathlib import Path

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.io import mmwrite

import jesf
from jesf.cli.commands import main
from tests.release.observing import DATA, UV, plots, small_basis

FORMULA = "log(price) ~ age + log(größe)"
XY = ("--coords", "x", "y")


@pytest.fixture(scope="module")
def table(homes):
    table = homes[::100].reset_index(drop=True).rename(columns={"TLA": "größe"})
    table.loc[5, "age"] = np.nan
    return table[["price", "age", "größe", "rooms", "x", "y"]]


@pytest.fixture(scope="module")
def expected(table):
    return jesf.resf(FORMULA, data=table.dropna(), coords=["x", "y"])


@pytest.fixture
def run(capsys, tmp_path, monkeypatch, table):
    monkeypatch.chdir(tmp_path)
    table.to_csv("homes.csv", index=False)

    def run(*arguments):
        try:
            code = main(arguments)
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


def estimates(outcome):
    code, out, err = outcome
    assert code == 0, err
    return [row["estimate"] for row in json.loads(out)["tidy"]]


def text(table, **options):
    return table.to_csv(index=False, lineterminator="\n", **options)


TEXT_FORMS = {
    "bom": lambda t: text(t).encode("utf-8-sig"),
    "utf-16 tabs": lambda t: text(t, sep="\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda t: text(t).encode("utf-16-be"),
    "german": lambda t: text(t, sep=";", decimal=",").encode("cp1252"),
    "declared": lambda t: ("sep=|\n" + text(t, sep="|")).encode(),
    "title": lambda t: ("Sales, by price\n,,,,,\n\n" + text(t) + "\nSource: auditor\n").encode(),
    "blank rows": lambda t: text(t).replace("\n", "\n\n").encode(),
    "padded": lambda t: text(t.rename(columns=str.title)).replace(",", " , ").encode(),
    "missing": lambda t: text(t, na_rep="#N/A").encode(),
    "dots": lambda t: text(t, na_rep=".", sep=" ").encode(),
    "money": lambda t: text(t.assign(price=t["price"].map("${:,}".format))).encode(),
    "trailing": lambda t: text(t).replace("\n", ",\n").replace(",\n", "\n", 1).encode(),
    "gzip": lambda t: gzip.compress(text(t).encode()),
}


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_text_as_people_save_it(run, tmp_path, table, expected, form):
    (tmp_path / "saved.txt").write_bytes(TEXT_FORMS[form](table))
    outcome = run("fit", "saved.txt", FORMULA, *XY, "--json")
    assert_allclose(estimates(outcome), expected.coef, rtol=1e-9)
    assert "warning: Dropped 1 of 254 rows" in outcome[2]


@pytest.mark.parametrize("suffix", ["parquet", "xlsx", "gpkg", "geojson", "shp"])
def test_other_formats(run, table, expected, suffix):
    name, points = f"homes.{suffix}", geopandas.points_from_xy(table.x, table.y)
    if suffix == "parquet":
        table.to_parquet(name)
    elif suffix == "xlsx":
        table.to_excel(name, startrow=2, startcol=1)
    else:
        geopandas.GeoDataFrame(table, geometry=points, crs=2834).to_file(name)
    coords = XY if suffix in ("parquet", "xlsx") else ()
    assert_allclose(
        estimates(run("fit", name, FORMULA, *coords, "--json", "--out", "o")), expected.coef
    )
    predicted = pd.read_csv(io.StringIO(run("predict", "o", name)[1]))
    assert_allclose(predicted["predicted_log(price)"].dropna(), expected.fitted)


def test_many_responses_to_a_folder_and_predictions(run, table):
    data = table.assign(**{"=cmd 1": table["price"], "=cmd 2": table["rooms"], "note": "@me"})
    data.to_csv("many.csv", index=False)
    options = "--responses", "=CMD*", "--model", "esf", "--select", "lasso", "--n-vectors", "12"
    code, out, _ = run("fit", "many.csv", "~ größe", *XY, *options, "--out", "fits")
    basis, names = jesf.moran_basis(data[["x", "y"]], n_vectors=12), ["=cmd 1", "=cmd 2"]
    fits = jesf.esf(names, "~ größe", data=data, coords=["x", "y"], basis=basis, select="lasso")
    assert (code, out) == (0, f"{fits}\n")
    assert list(pd.read_csv("fits/glance.csv")["response"]) == ["'=cmd 1", "'=cmd 2"]
    assert_allclose(pd.read_csv("fits/tidy.csv")["estimate"], fits.coef.ravel())

    assert run("predict", "fits/fit.jesf", "many.csv", "--se", "--out", "new.csv")[0] == 0
    written = pd.read_csv("new.csv")
    assert_allclose(written.iloc[:, -4:], np.hstack(fits.predict(data=data, se=True)))
    assert list(written.columns[6:8]) == ["'=cmd 1", "'=cmd 2"]
    assert written["note"][0] == "'@me"


@pytest.mark.slow
def test_smooths_and_dates_from_file_to_prediction(run):
    data = plots().assign(day=lambda rows: pd.to_datetime(rows["block"] % 3 * 40, unit="D"))
    data.to_csv("plots.csv", index=False)
    small_basis(data, n_vectors=8).save("basis.jesf")
    flags = "--coords", *UV, "--basis", "basis.jesf", "--smooth", "a", "--time", "day", "--out", "o"
    outcome = run("fit", "plots.csv", "y ~ a", *flags, "--json")
    given = {"data": data, "coords": UV, "basis": jesf.load("basis.jesf")}
    fit = jesf.resf("y ~ a", smooth="a", time="day", **given)
    assert_allclose(estimates(outcome), fit.coef)
    curve = pd.read_csv("o/smooth_effects.csv")
    assert_allclose(curve["estimate"], fit.smooth_effect("a")["estimate"])
    predicted = pd.read_csv(io.StringIO(run("predict", "o", "plots.csv")[1]))
    assert_allclose(predicted["predicted_y"], fit.fitted)


def test_quantiles_from_file_to_prediction(run, table):
    flags = "--model", "quantile_resf", "--quantiles", "0.25", "0.5", "--n-boot", "20"
    assert run("fit", "homes.csv", FORMULA, *XY, *flags, "--out", "o")[0] == 0
    given = {"data": table.dropna(), "coords": ["x", "y"], "quantiles": [0.25, 0.5], "n_boot": 20}
    fit = jesf.quantile_resf(FORMULA, **given)
    assert_allclose(pd.read_csv("o/tidy.csv")["estimate"], fit.coef.ravel())
    predicted = pd.read_csv(io.StringIO(run("predict", "o", "homes.csv")[1]))
    assert_allclose(predicted["predicted_0.5"].dropna(), fit[0.5].fitted)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["w.npz", "w.mtx", "w.gal"])
def test_a_lag_model_with_each_file_of_neighbours(run, name):
    data, weights = plots(), libpysal.weights.lat2W(15, 20)
    data.to_csv("plots.csv", index=False)
    sparse.save_npz("w.npz", weights.sparse)
    mmwrite("w.mtx", weights.sparse)
    weights.to_file("w.gal")
    flags = "--model", "spatial_lag", "--neighbors", name, "--out", "o"
    assert run("fit", "plots.csv", "y ~ a", *flags)[0] == 0
    fit = jesf.spatial_lag("y ~ a", data=data, neighbors=weights.sparse)
    assert_allclose(pd.read_csv("o/impacts.csv")["total"], fit.impacts()["total"], rtol=1e-6)


def test_areas_out_of_the_order_of_their_ids_are_noticed(run):
    plots().to_csv("plots.csv", index=False)
    libpysal.weights.lat2W(15, 20).to_file("w.gal")
    count, *lines = Path("w.gal").read_text().splitlines()
    flags = "y ~ a", "--model", "spatial_error", "--neighbors", "w.gal"
    assert run("fit", "plots.csv", *flags)[2] == ""
    Path("w.gal").write_text("\n".join([count, *lines[2:], *lines[:2]]))
    assert "not in the order of their ids" in run("fit", "plots.csv", *flags)[2]


def test_codes_and_labels_from_file_to_prediction(run, table):
    data = table.dropna().reset_index(drop=True)
    data["zone"] = np.resize(["03", "3.1", "3.10"], len(data))
    data["use"] = np.resize(["town house", "farm"], len(data))
    data.to_parquet("coded.parquet")
    formula = "log(price) ~ zone + use"
    fit = jesf.esf(formula, data=data.astype({"zone": "category"}), coords=["x", "y"])
    outcome = run("fit", "coded.parquet", formula, *XY, "--model", "esf", "--json", "--out", "o")
    assert_allclose(estimates(outcome), fit.coef)
    assert outcome[2] == ""

    # Alone, these rows would be a number and a level that the fit has not seen.
    data.loc[[2, 8]].assign(use="town\u00a0 house").to_csv("new.csv", index=False)
    predicted = pd.read_csv(io.StringIO(run("predict", "o", "new.csv")[1]))
    assert_allclose(predicted["predicted_log(price)"], fit.fitted[[2, 8]])

    data.assign(use="").to_csv("new.csv", index=False)
    assert "has no values in 'use'" in run("predict", "o", "new.csv")[2]


def test_one_new_row_with_its_groups_under_other_names(run):
    file = DATA / "version-1" / "plots" / "grouped-gaps.jesf"
    fit, row = jesf.load(file), plots().head(1)
    groups = fit.group_effects["group"].unique()
    row.rename(columns={name: f"new_{name}" for name in groups}).to_csv("new.csv", index=False)
    flags = "--groups", *(f"new_{name}" for name in groups), "--weights", "w", "--se"
    written = pd.read_csv(io.StringIO(run("predict", str(file), "new.csv", *flags)[1]))
    expected = np.hstack(fit.predict(data=row, weights="w", se=True))
    assert_allclose(written.iloc[:, row.shape[1] :], expected)


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        (None, ("fit", "absent.csv", "price ~ 1", *XY), "no file absent.csv"),
        (None, ("fit", "homes.csv", "prize ~ 1", *XY), "Did you mean 'price'"),
        (None, ("fit", "homes.csv", "price ~ 1"), "--coords X Y"),
        (None, ("fit", "homes.csv", "price ~ (", *XY), "Cannot read the formula"),
        (None, ("fit", "homes.csv", "price ~ 1", *XY, "--select", "lasso"), "needs --model esf"),
        (None, ("fit", "homes.csv", "price ~ 1", "--basis", "b", "--seed", "1"), "with --basis"),
        (None, ("fit", "homes.csv", "~ 1", *XY, "--responses", "z*"), "matches none"),
        (None, ("fit", "homes.csv"), "required: FORMULA"),
        (None, ("predict", "homes.csv", "homes.csv"), "not a file that jesf saved"),
        ("", (), "no rows"),
        ("p,x,y\n1,2,3\n4,5\n", (), "Line 3 has 2 fields"),
        ("p,x,y\n1,2,3\n4,5,5,6\n7,8,9\n", (), "Line 3 has 4 fields"),
        ("p,x,y\n1,2,3\n4,5,6\nsee note,8,9\n", (), "Line 4: 'see note' in column 'p'"),
        ("p;x;y\n1.200;2;3\n4.500;5;6\n", (), "--decimal"),
    ],
)
def test_an_error_is_one_line(run, tmp_path, content, arguments, message):
    (tmp_path / "bad.csv").write_text(content or "")
    code, out, err = run(*(arguments or ("fit", "bad.csv", "p ~ 1", *XY)))
    assert code != 0
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


@pytest.mark.slow
def test_info_from_a_new_process():
    done = subprocess.run([sys.executable, "-m", "jesf", "info"], capture_output=True, text=True)
    assert f"jesf {jesf.__version__}" in done.stdout
    assert "algebra: float64 on" in done.stdout


@pytest.mark.slow
def test_factors_and_correlations_are_written(run, case):
    names = [f"=gene{k}" for k in range(12)]
    values = np.random.default_rng(0).normal(np.outer(np.sin(case.xy[:, 0] / 2), range(-6, 6)))
    rows = case.table.assign(**dict(zip(names, values.T, strict=True)))
    rows.to_csv("genes.csv", index=False)
    command = "fit", "genes.csv", "~ 1", "--responses", "=gene*", "--coords", *UV, "--out", "out"
    assert run(*command, "--factors", "2", "--correlations")[0] == 0
    fits = jesf.resf(names, data=rows, coords=UV, factors=2)
    written = {name: pd.read_csv(f"out/{name}.csv") for name in ("loadings", "factor_scores")}
    assert_allclose(written["loadings"]["factor1"], fits.loadings["factor1"], rtol=1e-6)
    assert_allclose(written["factor_scores"], np.hstack([case.xy, fits.factor_scores()]), atol=1e-8)
    pairs = pd.read_csv("out/correlations.csv")
    assert_allclose(pairs["statistic"], fits.correlations()["statistic"], rtol=1e-4)
    assert pairs["second"][0] == "'=gene1"
