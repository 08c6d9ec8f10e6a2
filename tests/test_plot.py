import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jesf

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
    with pytest.raises(ValueError, match="needs a fit from quantile_resf"):
        jesf.plot.quantiles(fit, x.columns[1], ax=ax)
