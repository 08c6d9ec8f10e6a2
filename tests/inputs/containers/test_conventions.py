"""What a file's attributes say of its values and its coordinates."""

import h5netcdf.legacyapi
import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jesf
from jesf.inputs.containers import has_values, unpack
from jesf.inputs.reading.training import read_inputs
from jesf.inputs.roles.sites import decide_lonlat, read_sites
from jesf.inputs.rows import Arguments

XY = ["x", "y"]
GRID = xr.Dataset(coords={"y": np.linspace(66, 60, 15), "x": np.linspace(0, 8, 20)})
WHOLE = np.random.default_rng(0).integers(1, 100, (15, 20))
GAPS = WHOLE % 17 == 0
EXPECTED = np.where(GAPS, np.nan, WHOLE).ravel()
NETCDF_FLOAT = 9.9692099683868690e36  # NC_FILL_FLOAT and NC_FILL_DOUBLE of netcdf.h


def raster(values, **attrs):
    return xr.DataArray(values, GRID.coords, ("y", "x"), "v", attrs)


def filled(dtype, fill, **attrs):
    return raster(np.where(GAPS, fill, WHOLE).astype(dtype), **attrs)


def read(y, **given):
    arguments = unpack(Arguments(y, **{"coords": XY, **given}))
    return read_inputs(arguments, read_sites, report=False)


@pytest.fixture(scope="module")
def on():
    sites = GRID.coords.to_index(["y", "x"]).to_frame()[XY]
    return {"coords": XY, "basis": jesf.moran_basis(sites, n_vectors=20)}


@pytest.mark.parametrize(
    "cube",
    [
        filled("f8", -999, _FillValue=-999),
        filled("f4", 1e20, missing_value=np.float64(1e20)),
        filled("f4", -99.9, missing_value="-99.9"),
        filled("f4", -np.inf, _FillValue=-np.inf),
        filled("i4", -8, missing_value=[-9, -8]),
        filled("u1", 0, nodata=0, scale_factor=1.0, add_offset=0.0),
        filled("i1", -1, _FillValue=-1, _Unsigned="true"),
        filled("f4", NETCDF_FLOAT),
        filled("f8", NETCDF_FLOAT, _FillValue=np.nan),
        filled("i2", -32767),
    ],
)
def test_fill_values_are_missing(cube):
    before = cube.copy(deep=True)
    for own in (cube, cube.chunk(x=7)):
        assert_array_equal(read(own).rows.y[:, 0], EXPECTED)
    xr.testing.assert_identical(cube, before)


@pytest.mark.parametrize(
    "cube", [filled("u1", 255), filled("u2", 65535), filled("i2", -32767, _FillValue=-32768)]
)
def test_extreme_values_that_are_no_fill_stay_and_are_not_copied(cube):
    rows = read(cube).rows
    assert rows.keep.all()
    assert np.shares_memory(rows.y, cube.data)


@pytest.mark.parametrize("mask_and_scale", [True, False])
@pytest.mark.parametrize(("dtype", "fill"), [("i2", -32767), ("u2", 65535)])
def test_a_packed_file_with_the_default_fill(tmp_path, mask_and_scale, dtype, fill):
    with h5netcdf.legacyapi.Dataset(tmp_path / "packed.nc", "w") as file:
        for name, size in GRID.sizes.items():
            file.createDimension(name, size)
        variable = file.createVariable("v", dtype, ("y", "x"))
        variable[:] = filled(dtype, fill).data
        variable.scale_factor = np.float32(0.01)
        variable.add_offset = np.float32(273.15)
    data = xr.load_dataset(tmp_path / "packed.nc", engine="h5netcdf", mask_and_scale=mask_and_scale)
    for own in (data, data.chunk(x=7)):
        assert_allclose(read("v", data=own).rows.y[:, 0], 273.15 + EXPECTED / 100, rtol=1e-6)


def test_floats_that_may_be_unpacked_already_are_not_scaled():
    with pytest.warns(jesf.JesfWarning, match="'v' has a scale_factor"):
        rows = read(raster(WHOLE / 10, scale_factor=0.1)).rows
    assert_array_equal(rows.y[:, 0], WHOLE.ravel() / 10)


@pytest.mark.parametrize("argument", ["y", "x", "weights", "offset", "groups", "time"])
def test_a_fill_drops_its_row_from_any_argument(argument):
    data = xr.Dataset({"full": raster(WHOLE), "v": filled("i2", -5, _FillValue=-5)})
    cells = data.stack(cell=["y", "x"]).reset_index("cell").reset_coords()
    sites = np.column_stack([cells.x, cells.y])
    for given in (
        {"y": "full", argument: "v", "data": data},
        {"y": data.full, argument: data.v},
        {"y": "full", argument: "v", "data": cells},
        {"y": cells.full, argument: cells.v, "coords": sites},
    ):
        assert_array_equal(read(**given).rows.keep, ~GAPS.ravel())


def test_fills_in_formulas_new_rows_and_maps(on):
    data = xr.Dataset({"full": raster(np.sqrt(WHOLE)), "v": filled("i2", -5, _FillValue=-5)})
    assert_allclose(read("log(v) ~ 1", data=data).rows.y[:, 0], np.log(EXPECTED))
    assert_array_equal(has_values(data, read(data.full).grid), ~GAPS.ravel())
    fit = jesf.resf("full ~ v", data=data.assign(v=raster(WHOLE)), **on)
    with pytest.warns(jesf.JesfWarning, match="missing values get NaN"):
        assert_allclose(fit.predict(data=data), fit.fitted.where(~GAPS))


def test_results_inherit_nothing_that_would_mask_or_pack_them(on):
    limits = {"valid_range": [1, 99], "valid_min": 1, "actual_range": [1, 99], "_FillValue": -5}
    cube = raster(WHOLE, units="K", add_offset=200.0, **limits)
    cube.encoding = {"dtype": "int16"}
    fit = jesf.resf(cube, **on)
    assert_allclose(fit.fitted + fit.residuals, WHOLE + 200)
    for result in (fit.fitted, fit.residuals, fit.loo_residuals):
        assert (result.attrs, result.encoding) == ({"units": "K"}, {})
    for result in fit.predict(data=cube, se=True):
        assert (result.attrs, result.encoding) == ({}, {})


def crs(code):
    return xr.DataArray(0, attrs=pyproj.CRS(code).to_cf())


def is_spherical(data, coords=XY, lonlat=None):
    return decide_lonlat(read("v ~ 1", data=data, coords=coords).sites, lonlat)


@pytest.mark.parametrize(("code", "expected"), [(4326, True), (4269, True), (32631, False)])
def test_a_geographic_crs_means_degrees(code, expected):
    wkt_alone = xr.DataArray(0, attrs={"spatial_ref": pyproj.CRS(code).to_wkt("WKT1_GDAL")})
    for mapping in (crs(code), wkt_alone):
        assert is_spherical(raster(WHOLE).assign_coords(spatial_ref=mapping)) is expected
    named = xr.Dataset({"v": raster(WHOLE, grid_mapping="own"), "own": crs(code), "b": crs(3857)})
    assert is_spherical(named) is expected


def test_a_crs_speaks_only_of_its_own_axes_and_gives_way_to_lonlat():
    cube = raster(WHOLE).assign_coords(spatial_ref=crs(4326), east=GRID.x * 55, north=GRID.y * 111)
    assert not is_spherical(cube, ["east", "north"])
    assert not is_spherical(cube, ["y", "x"], lonlat=False)
    assert not is_spherical(cube.assign_coords(spatial_ref=crs(4807)))  # in grads
    with pytest.raises(ValueError, match="longitude first"):
        is_spherical(cube, ["y", "x"])


def test_morans_test_leaves_fills_out(case):
    is_fill = np.arange(300) % 50 == 0
    values = xr.DataArray(np.where(is_fill, -9999, case.y), attrs={"_FillValue": -9999})
    with pytest.warns(jesf.JesfWarning, match="Dropped 6 missing"):
        found = jesf.moran_test(values, case.xy, weights="knn")
    expected = jesf.moran_test(case.y[~is_fill], case.xy[~is_fill], weights="knn")
    assert found.statistic == pytest.approx(expected.statistic)
