"""Geometry, reference systems and units."""

import geopandas
import numpy as np
import pandas as pd
import pyarrow
import pytest
import shapely
from numpy.testing import assert_allclose

import jesf
from jesf.inputs.reading.training import read_inputs
from jesf.inputs.roles.sites import decide_lonlat, read_sites
from jesf.inputs.rows import Arguments

PARIS = 2.5969213 * 0.9  # degrees east of Greenwich, from EPSG's grads
UTM = 32631


def points(xy, crs=None):
    return geopandas.GeoSeries(shapely.points(xy), crs=crs)


def in_units(name, radians):
    datum = 'DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]]'
    return f'GEOGCS["Angles",{datum},PRIMEM["Greenwich",0],UNIT["{name}",{radians!r}]]'


@pytest.fixture(scope="module")
def metres(case):
    return 1000 * case.xy + [450_000, 5_400_000]


@pytest.fixture(scope="module")
def degrees(metres):
    return points(metres, UTM).to_crs(4326).get_coordinates().to_numpy()


def basis_of(coords, **options):
    return jesf.moran_basis(coords, n_vectors=30, method="nystrom", **options)


@pytest.fixture(scope="module")
def projected(metres):
    return basis_of(points(metres, UTM))


BARE = {
    "GeometryArray": lambda series: series.array,
    "shapely array": lambda series: series.to_numpy(),
    "list": list,
    "pandas series": pd.Series,
    "objects": lambda series: pd.Series(series.to_numpy(), dtype=object).fillna(np.nan),
    "pandas frame": lambda series: pd.DataFrame({"shape": series}),
    "GeoDataFrame": lambda series: geopandas.GeoDataFrame({"n": 1}, series.index, geometry=series),
}


@pytest.mark.parametrize("kind", BARE)
def test_geometry_needs_no_wrapping(kind):
    shapes = [None, shapely.Point(1, 2), shapely.box(2, 2, 4, 6), shapely.Polygon()]
    sites = read_sites(BARE[kind](geopandas.GeoSeries(shapes, crs=UTM)))
    assert_allclose(sites.values, [[np.nan] * 2, [1, 2], [3, 4], [np.nan] * 2])
    assert list(sites.complete) == [False, True, True, False]
    assert (sites.crs is None) == (kind in ("shapely array", "list", "objects"))


def test_one_point_is_one_site_and_other_entries_are_named():
    assert_allclose(read_sites(shapely.Point(1, 2)).values, [[1, 2]])
    with pytest.raises(TypeError, match="something else at rows 1"):
        read_sites([shapely.Point(1, 2), "POINT (3 4)"])


def test_geometry_without_a_crs_is_not_taken_in_silence(projected, metres, degrees):
    for unlabelled in (points(degrees), shapely.points(degrees), points(metres)):
        with pytest.warns(jesf.JesfWarning, match="no CRS.*UTM zone 31N") as caught:
            found = projected.vectors(unlabelled)
        assert len(caught) == 1
    assert_allclose(found, projected.vectors(metres))
    with pytest.warns(jesf.JesfWarning, match="no CRS"):
        jesf.moran_basis(points(metres, UTM), knots=points(projected.knots))
    with pytest.raises(ValueError, match="knots are in degrees"):
        jesf.moran_basis(metres, knots=points(degrees[:31], 4326))


def test_sites_that_seem_to_be_in_another_system_warn(projected, metres, degrees):
    with pytest.warns(jesf.JesfWarning, match="far from the sites.*UTM zone 31N"):
        projected.vectors(degrees)
    plain = basis_of(metres)
    assert_allclose(plain.vectors(points(metres, UTM)), projected.vectors(metres))
    with pytest.warns(jesf.JesfWarning, match="Pseudo-Mercator, lies far"):
        plain.vectors(points(metres, UTM).to_crs(3857))


@pytest.mark.parametrize(
    ("unit", "size"), [("grad", np.pi / 200), ("radian", 1.0), ("arc-second", np.pi / 648_000)]
)
def test_every_angular_unit_becomes_degrees(projected, metres, degrees, unit, size):
    angles = points(np.deg2rad(degrees) / size, in_units(unit, size))
    sites = read_sites(angles)
    assert_allclose(sites.values, degrees)
    assert decide_lonlat(sites, None)
    assert_allclose(projected.vectors(angles), projected.vectors(metres), atol=1e-7)


def test_grads_from_paris(degrees):
    grads = points((degrees - [PARIS, 0]) / 0.9, 4807)
    basis = basis_of(grads)
    # The French datum is some 100 m from WGS 84.
    assert_allclose(read_sites(grads).values, degrees, atol=1e-3)
    assert basis.kernel_range == pytest.approx(basis_of(degrees, lonlat=True).kernel_range, 0.01)
    assert_allclose(basis.vectors(grads.to_crs(UTM)), basis.vectors(grads), atol=1e-5)
    wide = geopandas.GeoSeries([shapely.Polygon([(-95, 0), (95, 0), (95, 30)])], crs=4807)
    assert_allclose(read_sites(wide).values, [[0.9 * 95 / 3 + PARIS, 9]], atol=0.01)


def test_other_meridians_and_feet(degrees):
    greenwich = points(degrees, 4326)
    ferro = greenwich.to_crs(4805)
    basis = basis_of(ferro)
    assert_allclose(basis.vectors(greenwich), basis.vectors(ferro), atol=1e-6)
    with pytest.warns(jesf.JesfWarning, match="counts longitude from Ferro"):
        basis_of(degrees, lonlat=True).vectors(ferro)
    new_york = points(degrees + np.array([-76.3, -8]), 4326)
    feet, metres = new_york.to_crs(2263), new_york.to_crs(32118)
    assert_allclose(read_sites(feet, metres.crs.to_wkt()).values, metres.get_coordinates())


def test_a_z_that_varies_is_not_dropped_in_silence(case):
    with pytest.warns(jesf.JesfWarning, match="z, from 0 to 299, is ignored"):
        sites = read_sites(points(np.c_[case.xy, np.arange(300)]))
    assert_allclose(sites.values, case.xy)
    assert_allclose(read_sites(points(np.c_[case.xy, np.zeros(300)])).values, case.xy)


@pytest.mark.parametrize("convert", [lambda t: t, pd.DataFrame, dict, "arrow"])
def test_a_dot_leaves_out_every_geometry_column(case, convert):
    shapes = points(case.xy)
    table = geopandas.GeoDataFrame(case.table[["y", "a"]].assign(geom=shapes), geometry="geom")
    table["outline"] = shapes.buffer(1)
    if convert == "arrow":
        data = pyarrow.table(table.to_arrow())
    else:
        data = convert(table.assign(loose=pd.Series(list(shapes), dtype=object)))
    inputs = read_inputs(Arguments("y ~ .", data=data, coords=case.xy), read_sites)
    assert inputs.labels.covariates.labels == ("Intercept", "a")


def test_new_rows_use_the_geometry_column_that_the_fit_named(case):
    table = geopandas.GeoDataFrame(case.table, geometry=points(case.xy[::-1]))
    table["plot"] = points(case.xy)
    fit = jesf.esf("y ~ a + b", data=table, coords="plot", basis=case.basis)
    expected = jesf.esf(case.y, case.x, **case.given).fitted
    assert_allclose(fit.predict(data=table), expected)


@pytest.mark.parametrize(
    ("names", "deepest", "warns"),
    [
        (["lon", "lat", "depth"], 1, True),
        (["month", "Latitude", "Longitude"], 1, True),
        (["lat", "depth_m"], 1, True),
        ([0, 1, 2], 3000, True),
        (["x", "y", "z"], 10, False),
        (["long_axis", "across"], 1, False),
    ],
)
def test_degrees_beside_a_depth_warn(case, names, deepest, warns):
    values = np.c_[case.xy, np.linspace(0, deepest, 300)][:, -len(names) :]
    sites = read_sites(pd.DataFrame(values, columns=names))
    assert not decide_lonlat(sites, False)
    if warns:
        with pytest.warns(jesf.JesfWarning, match="degrees beside a depth"):
            decide_lonlat(sites, None)
    else:
        assert not decide_lonlat(sites, None)


def test_longitudes_past_a_full_turn_and_a_rounded_pole(degrees):
    basis = basis_of(degrees, lonlat=True)
    for turn in (360, -360):
        assert_allclose(
            basis.vectors(degrees + np.array([turn, 0])), basis.vectors(degrees), atol=1e-7
        )
    assert_allclose(basis.vectors([[7, np.nextafter(90, 91)]]), basis.vectors([[0, 90]]))
    for site in ([800, 10], [100, 90.1]):
        with pytest.raises(ValueError, match="must be in degrees"):
            basis.vectors([site])
