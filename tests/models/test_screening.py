"""`spatial_test`: what it takes, and what it returns."""

import anndata
import dask.array as da
import dask.dataframe as dd
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse, stats
from sklearn.neighbors import kneighbors_graph

import jesf
from jesf.cli.commands import main
from jesf.engine import loop
from jesf.inputs.containers import spooling

NAMES = [f"g{k}" for k in range(6)]
UV = ["u", "v"]
COLUMNS = ["response", "n_obs", "spatial_share", "spatial_z", "spatial_p", "spatial_q"]


@pytest.fixture(scope="module")
def table(case):
    """The first gene is spatial in the kind "p" alone."""
    rng = np.random.default_rng(0)
    kind = rng.choice(["p", "q"], 300)
    eta = np.outer((kind == "p") * np.sin(case.xy[:, 0] / 2), np.arange(6) == 0) + 1
    genes = pd.DataFrame(rng.poisson(np.exp(eta)), columns=NAMES)
    return genes.join(case.table[["a", *UV]]).assign(kind=kind)


def assert_same(found, expected):
    assert list(found["n_obs"]) == list(expected["n_obs"])
    numbers = ["spatial_share", "spatial_z"]
    assert_allclose(found[numbers], expected[numbers], atol=2e-3)


@pytest.mark.parametrize(
    ("family", "values"),
    [("poisson", lambda y: y), ("binomial", lambda y: y > 2), ("gaussian", np.log1p)],
)
def test_the_family_is_found_and_nothing_is_fitted(case, table, family, values, monkeypatch):
    y = values(table[NAMES])
    glance = jesf.resf(y, family=family, **case.given).glance()
    monkeypatch.delattr(loop, "_fit_batch")
    found = jesf.spatial_test(y, **case.given)
    assert (list(found), list(found["response"])) == (COLUMNS, NAMES)
    assert (found.attrs["family"], found.attrs["library_size"]) == (family, False)
    assert list(found["spatial_q"] < 0.05) == [True] + [False] * 5
    shared = COLUMNS[3 if family == "gaussian" else 2 :]  # a Gaussian fit has a share of its own
    assert_allclose(found[shared], glance[shared], rtol=1e-5)


@pytest.mark.parametrize("values", [np.asarray, np.log1p])
def test_every_container_gives_the_same(case, table, values, tmp_path, monkeypatch):
    monkeypatch.setattr(spooling, "IN_MEMORY_BYTES", 100)
    monkeypatch.setattr(spooling, "SPARSE_BLOCK_CELLS", 500)
    y = values(table[NAMES].to_numpy(float))
    table = table.assign(**dict(zip(NAMES, y.T, strict=True)))
    expected = jesf.spatial_test(y, **case.given)
    adata = anndata.AnnData(sparse.csr_matrix(y), obsm={"spatial": case.xy})
    adata.write_h5ad(tmp_path / "a.h5ad")
    chunks = da.from_array(sparse.csr_array(y), (70, 6), asarray=False)
    for own in (sparse.csc_array(y), jnp.asarray(y), da.from_array(y, 70), chunks):
        assert_same(jesf.spatial_test(own, **case.given), expected)
    given = {"basis": case.basis, "library_size": False}
    for own in (adata, anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")):
        assert_same(jesf.spatial_test(own, **given), expected)
    for own in (table, pl.from_pandas(table), dd.from_pandas(table, 3)):
        assert_same(jesf.spatial_test(NAMES, data=own, coords=UV, **given), expected)
    cube = xr.DataArray(y, {name: ("site", table[name]) for name in UV}, ("site", "gene"))
    assert_same(jesf.spatial_test(cube, coords=UV, **given), expected)


@pytest.mark.parametrize("values", [np.asarray, np.log1p])
@pytest.mark.parametrize("source", [pd.DataFrame, lambda table: dd.from_pandas(table, 3)])
def test_by_tests_each_level_as_if_it_were_alone(case, table, values, source):
    table = table.assign(**{name: values(table[name]) for name in NAMES})
    given = {"coords": UV, "basis": case.basis}
    found = jesf.spatial_test(NAMES, "~ a + kind", data=source(table), by="kind", **given)
    assert list(found) == ["response", "kind", *COLUMNS[1:]]
    assert list(found["spatial_q"] < 0.05) == [True] + [False] * 11
    for kind, rows in table.groupby("kind"):
        alone = jesf.spatial_test(NAMES, "~ a", data=rows, **given)
        assert_same(found[found["kind"] == kind], alone)
        assert_allclose(found["spatial_q"][found["kind"] == kind], alone["spatial_q"], atol=1e-3)


@pytest.mark.parametrize("values", [np.asarray, np.log1p])
@pytest.mark.parametrize("x", [None, "~ a"])
def test_degenerate_responses_leave_the_others_alone(case, table, values, x):
    odd = table.assign(
        g1=0,
        g2=3,
        g3=np.nan,
        g4=table["g4"].where(table.index < 5),
        g5=table["g5"].where(table.index >= 20),
    )
    odd = odd.assign(**{name: values(odd[name]) for name in NAMES})
    given = {"X": x, "coords": UV, "basis": case.basis}
    with pytest.warns(jesf.JesfWarning) as caught:
        found = jesf.spatial_test(NAMES, data=odd, **given)
    assert "NaN, for 4 of 6 responses ('g1', 'g2', 'g3' and 1 more)" in str(caught[-1].message)
    assert list(found["n_obs"]) == [300, 300, 300, 0, 5, 280]
    assert found[COLUMNS[2:]][1:5].isna().all(axis=None)
    assert_same(found[:1], jesf.spatial_test("g0", data=odd, **given))
    assert_same(found[5:], jesf.spatial_test("g5", data=odd[20:], **given))


def test_on_a_graph_the_neighbours_are_its_own(table):
    basis = jesf.graph_basis(kneighbors_graph(table[UV], 6), n_vectors=30)
    found = jesf.spatial_test(table[NAMES].to_numpy(), basis=basis)
    assert list(found["spatial_q"] < 0.05) == [True] + [False] * 5


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"family": "counts"}, "family must be one of"),
        ({"family": "binomial"}, "must hold 0 or 1"),
        ({"by": "type"}, "by needs 'type', which the table lacks"),
        ({"by": ["type"]}, "by needs 'type', which the table lacks"),
        ({"by": np.arange(10)}, "by has shape"),
        ({"by": [None, *"p" * 299], "missing": "raise"}, "1 of 300 rows with missing by"),
        ({"by": ["kind", "g1"]}, "by takes one factor"),
        ({"library_size": True, "offset": "a"}, "leave one of the two out"),
        ({"library_size": True, "y": "g0"}, "y has only one"),
        ({"library_size": True, "family": "gaussian"}, "needs an AnnData"),
        ({"library_size": "total"}, "library_size must be one of"),
    ],
)
def test_bad_input_names_its_cause(case, table, given, message):
    with pytest.raises(ValueError, match=message):
        jesf.spatial_test(**{"y": NAMES, "data": table, "coords": UV, "basis": case.basis} | given)


def test_the_command(case, table, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table.to_csv("cells.csv", index=False)
    case.basis.save("basis.jesf")
    flags = ["--responses", "g*", "--coords", *UV, "--basis", "basis.jesf", "--out", "out.csv"]
    assert main(["test", "cells.csv", *flags, "--by", "kind", "--library-size"]) == 0
    assert "tested as poisson" in capsys.readouterr().err
    given = {"data": table, "coords": UV, "basis": case.basis}
    expected = jesf.spatial_test(NAMES, by="kind", library_size=True, **given)
    assert_frame_equal(pd.read_csv("out.csv"), expected, check_dtype=False)


def test_top_draws_counts_without_their_library_size(case, table):
    y = table[NAMES].to_numpy()
    adata = anndata.AnnData(np.log1p(y), table[["kind"]].rename(index=str), layers={"raw": y})
    adata.obsm["xy"] = case.xy
    given = {"coords": "xy", "basis": case.basis, "library_size": True}
    found = jesf.spatial_test(adata, layer="raw", by="kind", **given)
    figure = jesf.plot.top(found.sort_values("spatial_share"), 2, data=adata)
    assert figure.axes[0].get_title().startswith("0 in p\nspatial_z")
    totals = y.sum(axis=1)
    expected = (y[:, 0] * np.median(totals) / totals)[table["kind"] == "p"]
    assert_allclose(np.sort(figure.axes[0].collections[0].get_array()), np.sort(expected))
    with pytest.raises(ValueError, match="Pass what was tested as data="):
        jesf.plot.top(found)


def test_top_finds_the_values_in_a_table_or_a_matrix(case, table):
    of_table = jesf.spatial_test(NAMES, data=table, coords=UV, basis=case.basis)
    of_matrix = jesf.spatial_test(table[NAMES].to_numpy(), **case.given)
    for figure in (
        jesf.plot.top(of_table, 1, data=table),
        jesf.plot.top(pd.DataFrame(of_table.to_dict()), 1, data=table, coords=UV),
        jesf.plot.top(of_matrix, 1, data=table[NAMES].to_numpy(), coords=case.xy),
    ):
        assert sorted(figure.axes[0].collections[0].get_array()) == sorted(table["g0"])


def test_save_can_leave_the_tests_out(case, tmp_path):
    fit = jesf.resf(case.y, **case.given)
    for tests in (False, True):
        fit.save(tmp_path / "fit.jesf", tests=tests)
        assert ("spatial_p" in jesf.load(tmp_path / "fit.jesf").glance()) == tests


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array, jnp.asarray])
@pytest.mark.parametrize("offset", [None, np.zeros(300)])
def test_constant_columns_between_gaussian_ones_are_skipped(case, table, container, offset):
    y = np.log1p(table[NAMES].to_numpy()) * [1, 0, 1, 0, 0, 1]
    with pytest.warns(jesf.JesfWarning, match="NaN, for 3 of 6"):
        found = jesf.spatial_test(container(y), offset=offset, **case.given)
    assert_same(found.dropna(), jesf.spatial_test(y[:, [0, 2, 5]], **case.given))


@pytest.mark.parametrize("has_x", [False, True])
def test_the_gaussian_share_is_the_true_one(case, table, has_x):
    rng, shares = np.random.default_rng(2), np.array([0, 0.1, 0.3, 0.5, 0.7, 0.9])
    field = stats.zscore(np.sin(case.xy[:, :1] / 2))
    y = np.sqrt(shares) * field + np.sqrt(1 - shares) * stats.zscore(rng.normal(size=(300, 6)))
    x = table[["a"]].to_numpy() if has_x else None
    found = jesf.spatial_test(y + 3 * x if has_x else y, x, **case.given)
    assert_allclose(found["spatial_share"], shares, atol=0.08)


@pytest.mark.parametrize("unit", [1e-9, 1e7, 1e100])
def test_measurements_are_gaussian_in_any_unit(case, table, unit):
    y = np.log(table[NAMES] + 1.5)
    found = jesf.spatial_test(unit * y, **case.given)
    assert found.attrs["family"] == "gaussian"
    assert_same(found, jesf.spatial_test(y, **case.given))


def test_counts_that_were_logged_and_restored_are_counts(case, table):
    y = np.expm1(np.log1p(table[NAMES].to_numpy(np.float32) * 50))
    assert (y != np.rint(y)).any()
    assert jesf.spatial_test(y, **case.given).attrs["family"] == "poisson"


def test_top_draws_each_level_in_the_same_frame(case, table):
    table = table.assign(side=np.where(table["u"] < table["u"].median(), "left", "right"))
    given = {"data": table, "coords": UV, "basis": case.basis}
    found = jesf.spatial_test("g0", by=["side"], **given)
    first, second = jesf.plot.top(found, data=table).axes
    assert [len(ax.collections[0].get_array()) for ax in (first, second)] == [150, 150]
    assert first.get_xlim() == second.get_xlim()
    assert first.get_xlim()[0] <= table["u"].min() < table["u"].max() <= first.get_xlim()[1]
    with pytest.raises(ValueError, match="no rows where 'side' is 'right'"):
        jesf.plot.top(found, data=table.query("side == 'left'"))
    with pytest.raises(ValueError, match="lacks its column of levels, 'side'"):
        jesf.plot.top(found.drop(columns="side"), data=table)
    of_labels = jesf.spatial_test("g0", by=table["side"].to_numpy(), **given)
    with pytest.warns(jesf.JesfWarning, match="each map shows all of data"):
        jesf.plot.top(of_labels, data=table)
