"""Rows are matched to the ids of libpysal's weights."""

import io

import anndata
import geopandas
import libpysal
import numpy as np
import pandas as pd
import polars
import pytest
import shapely
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import sparse

import jesf
from tests.dense import assert_same_fit

ROWS, COLUMNS = 15, 20
ORDER = np.random.default_rng(0).permutation(ROWS * COLUMNS)


def path(size):
    return sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(size, size))


ROOK = sparse.csr_array(sparse.kronsum(path(COLUMNS), path(ROWS)))


def coefficient(values, matrix=ROOK):
    centred = np.asarray(values - values.mean())
    return len(centred) / matrix.sum() * (centred @ matrix @ centred) / (centred @ centred)


@pytest.fixture(scope="module")
def cells(case):
    """In the order of ROOK, under names that sort in another."""
    row, column = np.divmod(np.arange(ROWS * COLUMNS), COLUMNS)
    table = case.table.assign(y=np.sin(column / 3) + row / 5 + 0.1 * case.y)
    boxes = shapely.box(column, row, column + 1, row + 1)
    return geopandas.GeoDataFrame(table, geometry=boxes).rename("cell {}".format)


def rook(cells, use_index=True):
    return libpysal.weights.Rook.from_dataframe(cells, use_index=use_index)


def through_parquet(cells):
    file = io.BytesIO()
    libpysal.graph.Graph.build_contiguity(cells, rook=True).to_parquet(file)
    return libpysal.graph.read_parquet(file)


WEIGHTS = {
    "W": rook,
    "W that sorts its ids": lambda cells: libpysal.weights.W(rook(cells).neighbors),
    "WSP": lambda cells: rook(cells).to_WSP(),
    "Graph": lambda cells: libpysal.graph.Graph.build_contiguity(cells, rook=True),
    "Graph from Parquet": through_parquet,
}


@pytest.mark.parametrize("kind", WEIGHTS)
def test_values_are_matched_by_their_index(cells, kind):
    weights, y = WEIGHTS[kind](cells), cells["y"]
    by_level = cells.set_index("a", append=True)["y"]
    for values in (y, y.iloc[ORDER], by_level.iloc[ORDER]):
        assert jesf.moran_test(values, weights=weights).statistic == pytest.approx(coefficient(y))


def test_a_graph_from_parquet_gives_the_bases_of_its_matrix(cells):
    weights = through_parquet(cells)
    found, expected = (jesf.graph_basis(own, n_vectors=30) for own in (weights, ROOK))
    assert_allclose(found.vectors(), expected.vectors(), atol=1e-8)
    fit = jesf.spatial_error("y ~ a + b", data=cells, neighbors=weights)
    assert_same_fit(fit, jesf.spatial_error("y ~ a + b", data=cells, neighbors=ROOK))
    by_position = jesf.moran_test(cells["y"].to_numpy(), weights=weights.to_W().sparse)
    assert by_position.statistic == pytest.approx(coefficient(cells["y"]))


def test_an_anndata_is_matched_by_its_obs_names(cells):
    adata = anndata.AnnData(pd.DataFrame(cells[["y"]]).iloc[ORDER])
    test = jesf.moran_test(adata, weights=rook(cells))
    assert_allclose(test.statistic, [coefficient(cells["y"])])


def test_ids_that_the_data_does_not_show_warn(cells):
    weights, y = rook(cells), cells["y"]
    for values in (y.to_numpy(), y.reset_index(drop=True), y.rename({"cell 1": "cell 0"})):
        with pytest.warns(jesf.JesfWarning, match="have ids .'cell 0'.*matched by position"):
            assert jesf.moran_test(values, weights=weights).statistic == pytest.approx(
                coefficient(y)
            )


def test_weights_that_only_count_their_rows(cells):
    y, lattice = cells["y"].reset_index(drop=True), libpysal.weights.lat2W(ROWS, COLUMNS)
    expected = pytest.approx(coefficient(y))
    for values in (y, y.to_numpy(), cells["y"]):
        assert jesf.moran_test(values, weights=lattice).statistic == expected
    with pytest.warns(jesf.JesfWarning, match="by the data's index.*counts from zero"):
        assert jesf.moran_test(y.iloc[ORDER], weights=lattice).statistic == expected


def test_weights_made_without_ids_go_by_position(cells):
    shuffled = cells.reset_index(drop=True).iloc[ORDER]
    nearest = libpysal.weights.KNN.from_array(shuffled[["u", "v"]].to_numpy(), k=6)
    for weights in (rook(shuffled, use_index=False), nearest):
        expected = coefficient(shuffled["y"], weights.sparse.toarray())
        with pytest.warns(jesf.JesfWarning, match="no ids, so rows are matched by position"):
            assert_allclose(jesf.moran_test(shuffled["y"], weights=weights).statistic, expected)


def test_the_count_of_a_polars_table_is_no_index(cells):
    shuffled = cells.reset_index(drop=True).iloc[ORDER]
    with pytest.warns(jesf.JesfWarning, match="no pandas index"):
        test = jesf.moran_test(polars.Series(shuffled["y"].to_numpy()), weights=rook(shuffled))
    assert test.statistic == pytest.approx(coefficient(cells["y"]))


def test_residuals_are_matched_by_the_index_of_the_fit(case, cells):
    table = cells.assign(a=cells["a"].mask(np.arange(300) == 7)).iloc[ORDER]
    with pytest.warns(jesf.JesfWarning, match="Dropped 1"):
        fit = jesf.esf("y ~ a + b", data=table, coords=["u", "v"], basis=case.basis)
    kept = ORDER != 7
    expected = coefficient(fit.residuals[kept], ROOK[ORDER[kept]][:, ORDER[kept]])
    assert fit.moran_test(weights=rook(cells)).statistic == pytest.approx(expected)


def test_a_graph_basis_keeps_its_ids_in_fits_maps_and_files(cells, tmp_path):
    plain = jesf.graph_basis(ROOK, n_vectors=30)
    expected = jesf.esf("y ~ a + b", data=cells, basis=plain)
    jesf.graph_basis(rook(cells), n_vectors=30).save(tmp_path / "basis.jesf")
    basis, shuffled = jesf.load(tmp_path / "basis.jesf"), cells.iloc[ORDER]
    fit = jesf.esf("y ~ a + b", data=shuffled, basis=basis)
    assert_same_fit(fit, expected)
    assert_allclose(fit.fitted, expected.fitted[ORDER])
    assert fit.moran_test().statistic == pytest.approx(coefficient(expected.residuals))

    fit.save(tmp_path / "fit.jesf")
    ax, spatial = Figure().subplots(), plain.vectors() @ expected.gamma
    jesf.plot.spatial(fit, shuffled, ax=ax)
    jesf.plot.spatial(jesf.load(tmp_path / "fit.jesf"), shuffled, ax=ax)
    jesf.plot.eigenvector(basis, shuffled, ax=ax)
    for drawn, values in zip(
        ax.collections, (spatial, spatial, plain.vectors()[:, 0]), strict=True
    ):
        assert_allclose(drawn.get_array(), values[ORDER], atol=1e-8)

    with pytest.warns(jesf.JesfWarning, match="matched by position"):
        jesf.esf("y ~ a + b", data=pd.DataFrame(shuffled).reset_index(), basis=basis)
