import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import jesf
from jesf.plot._diagnostics import _correlogram

NAME = r"$\undefined$ 5_$"  # which fails to draw if it is read as TeX


@pytest.fixture(scope="module")
def fit(case):
    return jesf.resf(
        case.table["y"].rename(NAME), case.table[["a", "b"]].add_suffix(NAME), **case.given
    )


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


def test_maps_show_the_fits_values(case, fit, ax):
    assert jesf.plot.spatial(fit, ax=ax) is ax
    jesf.plot.residuals(fit, ax=ax)
    jesf.plot.eigenvector(fit.basis, case.xy, 3, ax=ax)
    jesf.plot.varying(fit, "Intercept", ax=ax)
    spatial = case.vectors @ fit.gamma
    expected = spatial, fit.residuals, fit.basis.vectors(case.xy)[:, 3], spatial + fit.coef[0]
    for drawn, values in zip(ax.collections, expected, strict=True):
        assert_allclose(drawn.get_offsets(), case.xy)
        assert_allclose(drawn.get_array(), values, atol=1e-10)
    assert_allclose(
        jesf.plot.knots(fit.basis, case.xy, ax=ax).lines[0].get_xydata(), fit.basis.knots
    )


def test_many_sites_become_an_image(fit, ax):
    sites = np.random.default_rng(0).uniform(0, 10, (200_000, 2))
    [image] = jesf.plot.spatial(fit, sites, ax=ax).images
    corner = fit.varying_coef([[10, 0]])[0].iloc[0, 0] - fit.coef[0]
    assert image.get_array()[:4, -4:].mean() == pytest.approx(corner, abs=0.05)


@pytest.mark.parametrize("visits", [40, 200])
def test_a_panel_is_drawn_as_with_one_row_a_site(case, fit, visits):
    sites = np.tile(case.xy, (visits, 1))
    for draw, of in ((jesf.plot.spatial, fit), (jesf.plot.knots, fit.basis)):
        once, panel = (draw(of, own, ax=Figure().subplots()) for own in (case.xy, sites))
        assert panel.get_title() == once.get_title()
        assert_allclose(panel.collections[0].get_offsets(), case.xy)
        assert_allclose(panel.collections[0].get_sizes(), once.collections[0].get_sizes())
        assert_allclose(panel.collections[0].get_array(), once.collections[0].get_array())


def test_visits_that_differ_by_a_jitter_keep_large_markers(case, fit, ax):
    sites = np.tile(case.xy, (100, 1)) + np.random.default_rng(0).normal(0, 1e-4, (30_000, 2))
    jesf.plot.spatial(fit, case.xy, ax=ax)
    once, jittered = jesf.plot.spatial(fit, sites, ax=ax).collections
    assert_allclose(jittered.get_sizes(), once.get_sizes())


@pytest.mark.filterwarnings("ignore::jesf.JesfWarning")
def test_the_residuals_of_a_site_are_averaged(case, ax):
    fit = jesf.resf(case.y, case.x, coords=np.tile(case.xy[:100], (3, 1)), basis=case.basis)
    [markers] = jesf.plot.residuals(fit, ax=ax).collections
    assert_allclose(markers.get_array(), fit.residuals.reshape(3, 100).mean(axis=0))
    assert ax.get_title().endswith("(mean at each site)")


def test_coefficients(fit, ax):
    intervals = jesf.plot.coefficients(fit, level=0.8, ax=ax).collections[0].get_segments()
    assert_allclose(np.array(intervals)[::-1, :, 0], fit.tidy(0.8)[["conf_low", "conf_high"]][1:])


def test_the_likelihoods_top_contour_holds_the_estimate(fit, ax):
    top = jesf.plot.likelihood(fit, ax=ax).collections[0].get_paths()[-1]
    assert top.contains_point((fit.alpha, fit.sigma_gamma / fit.sigma))


def test_many_responses(case, ax):
    fits = jesf.resf(np.column_stack([case.y, case.x[:, 1]]), **case.given)
    rest, spatial = jesf.plot.overview(fits, ax=ax).collections
    assert (len(rest.get_offsets()), spatial.get_offsets()[0, 0]) == (1, fits.alpha[0])
    with pytest.raises(ValueError, match=r"pass fit\[name\]"):
        jesf.plot.spatial(fits, ax=ax)


def test_a_smooth_is_drawn_within_its_band(case, ax):
    x = case.table[["a", "b"]].add_suffix(NAME)
    fit = jesf.resf(
        (case.table["y"] + x.iloc[:, 0] ** 2).rename(NAME), x, smooth=x.columns[0], **case.given
    )
    curve = fit.smooth_effect(x.columns[0], level=0.8)
    jesf.plot.smooth(fit, x.columns[0], level=0.8, ax=ax)
    assert_allclose(ax.lines[-1].get_xydata(), curve[["value", "estimate"]])
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (curve["conf_low"].min(), curve["conf_high"].max())


def test_a_coefficient_is_drawn_over_its_quantiles(case, fit, ax):
    x = case.table[["a", "b"]].add_suffix(NAME)
    fits = jesf.quantile_resf(case.y, x, quantiles=[0.7, 0.2], n_boot=20, **case.given)
    jesf.plot.quantiles(fits, x.columns[1], ax=ax)
    assert_allclose(ax.lines[-1].get_xydata(), [[0.2, fits.coef[1, 2]], [0.7, fits.coef[0, 2]]])
    assert len(jesf.plot.diagnostics(fits[0.2], figure=Figure()).axes) == 2
    with pytest.raises(ValueError, match="needs a fit from quantile_resf"):
        jesf.plot.quantiles(fit, x.columns[1], ax=ax)


@pytest.fixture
def figure():
    figure = Figure()
    yield figure
    figure.draw_without_rendering()


@pytest.fixture(scope="module")
def cube():
    coords = {"month": [1, 2], "lat": np.linspace(65, 55, 15), "lon": np.linspace(170, 189, 20)}
    grid = xr.Dataset(coords=coords)
    grid.lat.attrs = {"units": "degrees_north", "long_name": NAME}
    grid["lon"] = ((grid.lon + 180) % 360 - 180).assign_attrs(units="degrees_east")
    noise = np.random.default_rng(0).normal(0, 0.2, (2, 15, 20))
    return (grid.month * np.sin(grid.lat) + np.cos(np.deg2rad(20 * grid.lon)) + noise).where(
        grid.lat < 64
    )


def test_the_top_responses_come_in_order(case, figure):
    y = pd.DataFrame({"noise": case.x[:, 1], "empty": np.nan, 30 * NAME: case.y})
    with pytest.warns(jesf.JesfWarning, match="1 no data"):
        fits = jesf.resf(y, **case.given)
    first, second = jesf.plot.top(fits, figure=figure).axes
    assert_allclose(first.collections[0].get_array(), case.vectors @ fits.gamma[2], atol=1e-10)
    assert len(first.get_title()) < 70 and second.get_title().startswith("noise")
    [ax] = jesf.plot.top(fits, 1, by="loglik", show="observed", figure=Figure()).axes
    assert_allclose(ax.collections[0].get_array(), y[fits.responses[np.nanargmax(fits.loglik)]])
    with pytest.raises(ValueError, match="numeric column of glance"):
        jesf.plot.top(fits, by="status")


def test_predictions_stand_beside_their_se(case, fit, figure):
    given = {
        "X": case.table[["a", "b"]].add_suffix(NAME)[:50],
        "coords": case.table[["u", "v"]][:50],
    }
    panels = jesf.plot.prediction(fit, figure=figure, **given).axes
    for ax, values in zip(panels, fit.predict(se=True, interval="mean", **given), strict=True):
        assert_allclose(ax.collections[0].get_array(), values)
    assert (panels[0].get_xlabel(), panels[0].get_ylabel()) == ("u", "v")
    at_training = jesf.plot.prediction(fit, figure=Figure()).axes[0]
    assert_allclose(at_training.collections[0].get_array(), fit.fitted)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_cube_is_drawn_in_cells_across_the_date_line(cube, ax, figure):
    sites = cube.to_dataset(name="y").to_dataframe().reset_index()[["lon", "lat"]]
    basis = jesf.moran_basis(sites, n_vectors=20, lonlat=True)
    fit = jesf.resf(cube, coords=["lon", "lat"], basis=basis)[2]
    [mesh] = jesf.plot.residuals(fit, ax=ax).collections
    assert_allclose(mesh.get_array().filled(np.nan), fit.residuals)
    assert_allclose(mesh.get_coordinates()[0, :, 0], np.arange(169.5, 190))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon [degrees_east]", f"{NAME} [degrees_north]")
    assert ax.get_aspect() == pytest.approx(2)
    [other] = jesf.plot.residuals(fit, cube.sortby("lat").T, ax=Figure().subplots()).collections
    assert_allclose(other.get_array().filled(np.nan), fit.residuals)
    cut = jesf.resf(cube.sortby("lon"), coords=["lon", "lat"], basis=basis)[2]
    [joined] = jesf.plot.residuals(cut, ax=Figure().subplots()).collections
    assert_allclose(joined.get_array().filled(np.nan), fit.residuals, atol=1e-6)
    assert_allclose(joined.get_coordinates(), mesh.get_coordinates())
    [whole] = jesf.plot.spatial(fit, cube.coords, ax=Figure().subplots()).collections
    assert not whole.get_array().mask.any()
    [of_mean] = jesf.plot.prediction(fit, data=cube, figure=figure).axes[0].collections
    assert_allclose(of_mean.get_array().filled(np.nan), fit.predict(data=cube).where(cube.lat < 64))


def test_a_crs_gives_its_unit(case, ax):
    points = geopandas.GeoSeries.from_xy(*case.xy.T, crs=2263)
    basis = jesf.moran_basis(points, n_vectors=30)
    assert jesf.plot.eigenvector(basis, points, ax=ax).get_xlabel() == "x [US survey foot]"


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_diagnostics_show_quantile_residuals(case, family, figure):
    y = np.random.default_rng(0).poisson(np.exp(1 + np.sin(case.xy[:, 0])))
    fit = jesf.resf(y, family=family, **case.given)
    expected = stats.norm.ppf(fit.quantile_residuals)
    of_mean, _, of_map, of_distance = jesf.plot.diagnostics(fit, figure=figure).axes
    assert_allclose(of_mean.lines[1].get_xydata(), np.column_stack([fit.fitted, expected]))
    assert_allclose(of_map.collections[0].get_array(), expected)
    distances = cdist(case.xy, case.xy) + np.diag(np.full(300, np.inf))
    standard = stats.zscore(expected)
    nearest = distances.min(axis=1).mean(), np.mean(standard * standard[distances.argmin(axis=1)])
    assert_allclose(of_distance.lines[1].get_xydata()[0], nearest)


@pytest.mark.filterwarnings("ignore:Overdispersed")
@pytest.mark.parametrize(("strength", "scale"), [(0.5, "linear"), (4, "log")])
def test_only_widely_spread_means_get_a_log_scale(case, figure, strength, scale):
    y = np.random.default_rng(0).poisson(np.exp(2 + strength * np.sin(case.xy[:, 0] / 1.5)))
    fit = jesf.resf(y, family="poisson", **case.given)
    [of_mean] = jesf.plot.prediction(fit, figure=figure).axes[0].collections
    assert of_mean.colorbar.ax.get_yscale() == scale


def test_diagnostics_of_a_batch_count_its_statuses(case, figure):
    with pytest.warns(jesf.JesfWarning, match="1 constant"):
        fits = jesf.resf(np.column_stack([case.y, -case.y, np.ones(300)]), **case.given)
    of_status = jesf.plot.diagnostics(fits, figure=figure).axes[0]
    assert [bar.get_width() for bar in of_status.patches] == [1, 2]


@pytest.mark.parametrize("west", [-180, 0])
def test_a_global_grid_with_both_ends_keeps_its_cells(west, ax):
    grid = xr.Dataset(coords={"lat": np.linspace(-60, 60, 15), "lon": west + np.arange(0, 361, 18)})
    sites = grid.coords.to_index().to_frame()[["lon", "lat"]]
    basis = jesf.moran_basis(sites, n_vectors=20, lonlat=True)
    noise = np.random.default_rng(0).normal(0, 0.2, (15, 21))
    cube = grid.lat / 60 + np.cos(np.deg2rad(grid.lon)) + noise
    [mesh] = jesf.plot.spatial(
        jesf.resf(cube, coords=["lon", "lat"], basis=basis), ax=ax
    ).collections
    assert_allclose(mesh.get_coordinates()[0, :, 0], west + np.arange(-9, 370, 18))


def test_a_coefficient_is_mapped_with_its_uncertainty(fit, ax):
    estimate, se = (table["Intercept"] for table in fit.varying_coef())
    jesf.plot.varying(fit, "Intercept", show="se", ax=ax)
    jesf.plot.varying(fit, "Intercept", show="z", ax=ax)
    assert_allclose([drawn.get_array() for drawn in ax.collections], [se, estimate / se])


def test_the_correlogram_pairs_rows_within_every_level(ax):
    """Neighbours agree in the larger level, and disagree in the other, on the same sites."""
    sites = np.r_[np.arange(300), np.arange(100)][:, None].astype(float)
    residuals = np.r_[np.repeat([1.0, -1.0], 150), np.tile([1.0, -1.0], 50)]
    _correlogram(ax, sites, residuals, np.repeat([0, 1], [300, 100]), False)
    assert ax.lines[1].get_xydata()[0] == pytest.approx([1, (300 - 100) / 400], abs=0.011)
