import geopandas
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose

import jesf
from tests.dense import assert_same_fit

FORMULA = "y ~ center(`größe m2`) + flag + count + kind"
UV = ["u", "v"]


@pytest.fixture(scope="module")
def table(case):
    rng = np.random.default_rng(0)
    return case.table.rename(columns={"a": "größe m2"}).assign(
        flag=rng.random(300) < 0.5, count=rng.integers(0, 9, 300), kind=rng.choice(list("pqr"), 300)
    )


@pytest.fixture(scope="module")
def fit(case, table):
    return jesf.resf(FORMULA, data=table, coords=UV, basis=case.basis)


def as_points(table, crs=None):
    return geopandas.GeoDataFrame(
        table, geometry=geopandas.points_from_xy(table.u, table.v), crs=crs
    )


KINDS = {
    "nullable": lambda t: t.convert_dtypes(),
    "arrow-backed": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda t: t.astype({"kind": pd.CategoricalDtype(list("pqrs"))}),
    "objects": lambda t: t.astype(object),
    "repeated index": lambda t: t.set_index(["kind", "count"], drop=False),
    "polars": polars.from_pandas,
    "arrow": pyarrow.table,
    "dict": lambda t: t.to_dict("list"),
    "points": as_points,
    "polygons": lambda t: as_points(t).set_geometry(as_points(t).buffer(0.2)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_table_gives_the_same_fit(case, table, fit, kind):
    data = KINDS[kind](table)
    other = jesf.resf(
        FORMULA, data=data, coords=None if hasattr(data, "crs") else UV, basis=case.basis
    )
    assert other.terms == fit.terms
    assert_same_fit(other, fit)
    assert_allclose(other.predict(data=data), fit.fitted)
    assert_allclose(fit.predict(data=data), fit.fitted)


def test_indexes_that_disagree_are_refused(case, table):
    with pytest.raises(ValueError, match="different pandas indexes"):
        jesf.resf(table["y"].sort_values(), table[["b"]], **case.given)


def test_new_rows_use_the_fits_levels_transforms_and_names(case, table, fit):
    some = table["kind"] == "r"
    assert_allclose(fit.predict(data=table[some].iloc[:, ::-1]), fit.fitted[some])
    with pytest.raises(ValueError, match="never saw: 'new'"):
        fit.predict(data=table.assign(kind="new"))
    plain = jesf.resf(table["y"], table[["b", "count"]], coords=table[UV], basis=case.basis)
    assert_allclose(plain.predict(table[["count", "b"]], coords=table[UV[::-1]]), plain.fitted)


@pytest.mark.parametrize("form", ["{:.2f}", "${:,.0f}"])
def test_numbers_stored_as_text_are_no_factor(case, table, form):
    with pytest.raises(TypeError, match="numbers stored as text"):
        jesf.resf("y ~ b", data=table.assign(b=(table["b"] * 1e4).map(form.format)), **case.given)


def degrees(centre, seed=0):
    """The same 12° cap of sites, turned so that its middle is at (longitude, latitude)."""
    offsets = np.random.default_rng(seed).uniform(-0.1, 0.1, (300, 2))
    x, y, z = np.ones(300), *offsets.T
    tilt = np.deg2rad(centre[1])
    x, z = x * np.cos(tilt) - z * np.sin(tilt), x * np.sin(tilt) + z * np.cos(tilt)
    lon, lat = np.rad2deg([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return np.column_stack([(lon + centre[0] + 180) % 360 - 180, lat])


def test_the_sphere_has_no_special_places(case):
    sites = [degrees(centre) for centre in ((0, 0), (180, 0), (30, 90), (-100, -60))]
    sites.append(np.column_stack([sites[0][:, 0] % 360, sites[0][:, 1]]))
    y = case.y + np.sin(sites[0][:, 0])
    fits = [jesf.resf(y, case.x, coords=own, lonlat=True) for own in sites]
    for other in fits[1:]:
        assert_same_fit(other, fits[0], 1e-5)
    equator = np.column_stack([np.arange(30.0), np.zeros(30)])
    assert jesf.moran_basis(equator, lonlat=True).kernel_range == pytest.approx(111.19, rel=1e-4)


def test_a_geographic_crs_turns_it_on_and_new_data_is_reprojected(table):
    points = as_points(table, "EPSG:4326")
    fit = jesf.resf("y ~ b", data=points)
    assert_same_fit(fit, jesf.resf("y ~ b", data=table, coords=UV, lonlat=True))
    assert_allclose(fit.predict(data=points.to_crs(3857)), fit.fitted, atol=1e-7)


def test_degrees_by_name_warn_once_and_swapped_ones_are_refused(case):
    table = pd.DataFrame(degrees((120, 30)), columns=["Longitude", "lat"])
    with pytest.warns(jesf.JesfWarning, match="lonlat=True") as caught:
        jesf.resf(case.y, coords=table)
    assert len(caught) == 1
    with pytest.raises(ValueError, match="swapped"):
        jesf.resf(case.y, coords=table.to_numpy()[:, ::-1], lonlat=True)


@pytest.mark.parametrize("term", ["I(b - b.mean())", "I(b / b.max())", "pd.qcut(b, 3)"])
def test_a_term_that_pools_rows_fits_but_does_not_predict(case, table, term):
    fit = jesf.esf(f"y ~ {term}", data=table, coords=UV, basis=case.basis)
    assert np.isfinite(fit.fitted).all()
    with pytest.raises(ValueError, match="depends on other rows"):
        fit.predict(data=table[:9])
