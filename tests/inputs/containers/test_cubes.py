"""A cube must give the fit of the table that xarray itself makes of it."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jesf
from jesf.inputs.containers import spooling

XY = ["x", "y"]
MONTHS = pd.date_range("2001-11-01", periods=3, freq="MS")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    coords = {"time": MONTHS, "y": np.linspace(6, 0, 15), "x": np.linspace(0, 8, 20)}
    data = xr.Dataset(coords=coords).assign_coords(season=("time", list("aww")))
    data["depth"] = ("y", "x"), rng.normal(size=(15, 20))
    for name in ("heat", "salt"):
        noise = xr.DataArray(rng.normal(size=(3, 15, 20)), dims=("time", "y", "x"))
        data[name] = 9 + 0.3 * noise + np.sin(data.x) + np.cos(data.y) + data.depth
        data[name].attrs = {"units": name}
    return data


@pytest.fixture(scope="module")
def on(data):
    sites = data.depth.to_dataframe().reset_index()[XY]
    return {"coords": XY, "basis": jesf.moran_basis(sites, n_vectors=20)}


def by_hand(cube, data, on, formula="~ depth", **more):
    """The fit, and its fitted values put back by pandas and xarray."""
    wide = cube.to_series().unstack("time")
    cells = data.depth.to_series().loc[wide.index.reorder_levels(data.depth.dims)]
    table = cells.reset_index()
    fits = jesf.resf(wide.to_numpy(), formula, data=table, **on, **more)
    fitted = pd.DataFrame(fits.fitted, wide.index, wide.columns).stack(future_stack=True)
    return fits, cube.copy(data=fitted.to_xarray().reindex_like(cube).transpose(*cube.dims).data)


def assert_same(found, expected):
    xr.testing.assert_allclose(found, expected)
    xr.testing.assert_identical(xr.zeros_like(found), xr.zeros_like(expected))


@given(order=st.permutations(["time", "y", "x"]), step=st.sampled_from([1, -1]))
def test_dimensions_in_any_order_and_direction(data, on, order, step):
    cube = data.heat.transpose(*order).isel(y=slice(None, None, step))
    expected, fitted = by_hand(cube, data, on)
    fits = jesf.resf(cube, data.depth.reindex_like(cube), **on)
    assert fits.responses == list(MONTHS)
    assert fits.terms == ["Intercept", "depth"]
    assert_allclose(fits.coef, expected.coef)
    assert_same(fits.fitted, fitted)
    xr.testing.assert_allclose(fits.residuals, cube - fitted)


@pytest.mark.parametrize("chunks", [{"time": 1}, {"y": 4, "x": 7}])
def test_chunks(data, on, chunks, monkeypatch):
    monkeypatch.setattr(spooling, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(spooling, "BLOCK_BYTES", 1000)
    fits = jesf.resf("heat ~ depth", data=data.chunk(chunks), **on)
    assert_same(fits.fitted, by_hand(data.heat, data, on)[1])


def test_land_is_dropped_once_and_clouds_from_their_own_month(data, on):
    cube = data.heat.where(data.x + data.y > 2)
    n_land = int(cube[0].isnull().sum())
    cube[1, 0, :5] = np.nan
    with pytest.warns(jesf.JesfWarning, match=f"{n_land} of 300 cells.* and 5 missing") as caught:
        fits = jesf.resf(cube, **on)
    assert len(caught) == 1
    assert list(fits.n_obs) == [300 - n_land, 295 - n_land, 300 - n_land]
    assert fits.loo_residuals.isnull().equals(cube.isnull())


def test_curvilinear_coordinates_in_degrees(data):
    lon = (178 + data.x + data.y / 5).assign_attrs(units="degrees_east")
    lat = (40 + data.y + data.x / 9).assign_attrs(units="degrees_north")
    cube = data.heat.assign_coords(lon=lon, lat=lat).drop_vars(XY)
    fits = jesf.resf(cube, coords=["lon", "lat"])
    table = cube[0].to_dataframe()
    expected = jesf.resf("heat ~ 1", data=table, coords=["lon", "lat"], lonlat=True)
    first = cube[0].drop_vars("season").transpose("y", "x")
    assert_same(fits[0].fitted, first.copy(data=expected.fitted.reshape(15, 20)))
    with pytest.raises(ValueError, match="longitude first"):
        jesf.resf(cube, coords=["lat", "lon"])


def test_stations_and_stacked_cells(data, on):
    expected = jesf.resf(data.heat, **on)
    stacked = data.heat.stack(station=["y", "x"])
    assert_same(jesf.resf(stacked, **on).fitted, expected.fitted.stack(station=["y", "x"]))
    stations = stacked.reset_index("station")
    assert_allclose(
        jesf.resf(stations, **on).predict(data=stations), expected.fitted.data.reshape(3, -1)
    )


def test_several_variables_and_their_selections(data, on):
    fits = jesf.resf(data, "~ depth", **on)
    assert fits.responses[:2] == [("heat", MONTHS[0]), ("heat", MONTHS[1])]
    fitted = xr.Dataset({name: by_hand(data[name], data, on)[1] for name in ("heat", "salt")})
    assert_same(fits.fitted, fitted)
    xr.testing.assert_allclose(fits["salt"].fitted, fitted[["salt"]].drop_vars("season"))
    xr.testing.assert_allclose(fits["salt", MONTHS[1]].fitted, fitted.salt[1].drop_vars("season"))
    apart = fits[[0, 4]].fitted
    assert list(apart["variable"].data) == ["heat", "salt"]
    assert_allclose(apart.isel(response=1), fitted.salt[1])


def test_formulas_weights_and_groups(data, on):
    zone = (data.x // 2).rename("zone")
    fits = jesf.resf("log(heat) ~ .", data=data, weights=1 + data.y, groups=zone, **on)
    cells = data.depth.to_series().reset_index()
    expected = jesf.resf(
        np.log(data.heat.data.reshape(3, -1).T),
        "~ depth",
        data=cells,
        weights=1 + cells["y"],
        groups=cells["x"] // 2,
        **on,
    )
    assert_allclose(fits.coef, expected.coef)
    assert fits.fitted.name == "log(heat)"


@pytest.mark.slow
def test_with_time_each_cell_at_each_time_is_a_row(data, on):
    fit = jesf.resf("heat ~ salt", data=data, time="time", **on)
    table = data[["heat", "salt"]].to_dataframe(["time", "y", "x"]).reset_index()
    expected = jesf.resf("heat ~ salt", data=table, time="time", **on)
    assert_same(fit.fitted, data.heat.copy(data=expected.fitted.reshape(3, 15, 20)))
    assert_allclose(fit.predict(data=data), fit.fitted)
    assert_allclose(fit.predict(data=data.isel(time=1, drop=True), time=MONTHS[1]), fit.fitted[1])
    ax = jesf.plot.residuals(fit)
    assert ax.get_title().endswith("(mean over time)")
    assert_allclose(ax.collections[0].get_array(), fit.residuals.mean("time"), atol=1e-12)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_saved_fit_predicts_on_a_new_grid(data, on, calendar, tmp_path):
    months = xr.date_range("2001-11-01", periods=3, freq="MS", calendar=calendar)
    fits = jesf.resf(data.heat.assign_coords(time=months).expand_dims(run=[4, 7]), "~ y", **on)
    fits.save(tmp_path / "fit.jesf")
    grid = xr.Dataset(coords={"x": [1.0, 2, 3], "y": [4.0, 2]})
    table = grid.coords.to_index(["y", "x"]).to_frame()
    expected = fits.predict(data=table, se=True)
    for fit in (fits, jesf.load(tmp_path / "fit.jesf"), pickle.loads(pickle.dumps(fits))):
        for found, values in zip(fit.predict(data=grid, se=True), expected, strict=True):
            coords = {"run": [4, 7], "time": months, "y": grid.y, "x": grid.x}
            assert_same(found, xr.DataArray(values.T.reshape(2, 3, 2, 3), coords, name="heat"))


def test_a_fit_of_a_table_predicts_on_a_grid(data, on):
    table = data.isel(time=0).to_dataframe(["y", "x"]).reset_index()
    fits = jesf.resf(["heat", "salt"], "~ depth", data=table, **on)
    found = fits.predict(data[["depth"]])
    assert found.dims == ("response", "y", "x")
    assert_allclose(found.sel(response="salt").data.ravel(), fits["salt"].fitted)


def test_quantiles_are_one_more_dimension(data, on):
    fits = jesf.quantile_resf(data[["heat", "salt"]], quantiles=[0.2, 0.7], n_boot=2, **on)
    one = jesf.quantile_resf(data.salt[1], quantiles=0.7, n_boot=2, **on)
    assert_allclose(fits.fitted.salt.sel(quantile=0.7)[1], one.fitted, rtol=1e-4)


def test_dates_find_their_responses(data, on):
    fits = jesf.resf(data.heat, **on)
    assert fits["2001"].responses == list(MONTHS[:2])
    for key in ("2001-12", "2001-12-01", data.time.data[1]):
        assert fits[key].loglik == fits.loglik[1]


def test_values_stay_values(data, on):
    stations = data.stack(station=["y", "x"]).reset_index("station")
    sites = np.column_stack([stations.x, stations.y])
    fits = jesf.resf(stations.heat.T, stations.depth, coords=sites, basis=on["basis"])
    assert type(fits.fitted) is np.ndarray
    assert fits.responses == ["y0", "y1", "y2"]
    columns = stations.isel(time=0).reset_coords()
    fit = jesf.resf("heat ~ depth", data=columns, **on)
    assert type(fit.fitted) is type(fit.predict(data=columns)) is np.ndarray


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": "heat ~ salt"}, "'salt', which varies along 'time'.*time= or replicates="),
        ({"groups": "season"}, "groups uses 'season'"),
        ({"y": ["heat", "depth"]}, "must have the same dimensions"),
        ({"y": "season"}, "y must span 'y', 'x'"),
        ({"y": "hat"}, "Did you mean 'heat'"),
        ({"coords": ["x", "lat"]}, "coords needs 'lat'"),
        ({"weights": np.ones(300)}, "weights must be a name or a DataArray"),
        ({"weights": xr.DataArray(np.ones(20), {"x": np.arange(20)})}, "not on the grid"),
    ],
)
def test_mistakes_are_named(data, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jesf.resf(**{"y": "heat", "data": data, "coords": XY, **change})


def test_covariates_along_a_dimension_of_their_own(data, on):
    x = xr.Dataset({"depth": data.depth, "square": data.depth**2})
    fits = jesf.resf(data.heat, x.to_dataarray("feature"), **on)
    assert fits.terms == ["Intercept", "depth", "square"]
    assert_allclose(fits.coef, jesf.resf("heat ~ depth + I(depth**2)", data=data, **on).coef)


def test_a_dataset_of_stations_as_responses_and_table(data, on):
    stations = data.isel(time=0).stack(station=["y", "x"]).reset_index("station").reset_coords()
    fits = jesf.resf(stations[["heat", "salt"]], data=stations, **on)
    assert_allclose(fits.coef, jesf.resf(["heat", "salt"], data=stations, **on).coef)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("months", [0, slice(None)])
def test_varying_coefficients_come_back_on_the_grid(months):
    grid = xr.Dataset(coords={"month": [1, 2], "v": np.arange(12.0), "u": np.arange(9.0)})
    sea = (np.sin(grid.month + grid.u / 2) + grid.v / 9).where(grid.u + grid.v > 2)
    sea = (sea + np.random.default_rng(0).normal(0, 0.3, sea.shape)).isel(month=months)
    fit = jesf.resf(sea, coords=["u", "v"])
    tables = fit.varying_coef([[4.0, 7.0]])
    for coords in (None, sea):
        for array, table in zip(fit.varying_coef(coords, on_grid=True), tables, strict=True):
            assert_allclose(array.sel(u=4, v=7).to_numpy().ravel(), table.iloc[0])
            assert array.sel(term="Intercept", u=1, v=1).isnull().all()
    with pytest.raises(ValueError, match="needs an xarray cube"):
        fit.varying_coef([[4.0, 7.0]], on_grid=True)


@pytest.mark.filterwarnings("ignore::jesf.JesfWarning")
def test_maps_of_a_fit_over_time_have_no_time():
    grid = xr.Dataset(coords={"year": [1, 2, 3], "v": np.arange(6.0), "u": np.arange(5.0)})
    sea = np.sin(grid.u / 2) + grid.v / 9 + 0 * grid.year
    sea += np.random.default_rng(0).normal(0, 0.3, sea.shape)
    sea[0, 0, 0] = np.nan
    fit = jesf.resf(sea.rename("sea"), coords=["u", "v"], replicates="year")
    by_default, of_cube = (fit.varying_coef(coords, on_grid=True)[0] for coords in (None, sea))
    assert by_default.dims == ("term", "u", "v")
    assert by_default.notnull().all()
    xr.testing.assert_allclose(by_default, of_cube)
