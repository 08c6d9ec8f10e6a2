"""One warning for each cause, and none on sound data: any other would fail these tests."""

from types import SimpleNamespace

import numpy as np
import pytest

import jesf
from jesf.inference.repeats import jitter_radius, same_sites
from jesf.inputs.rows import Rows


def only_warning(match, call, *arguments, **options):
    with pytest.warns(jesf.JesfWarning, match=match) as caught:
        result = call(*arguments, **options)
    assert len(caught) == 1
    return result


@pytest.mark.parametrize(
    ("family", "advice"), [("poisson", "negative_binomial"), ("binomial", "quasibinomial")]
)
def test_overdispersed_responses_are_counted(case, family, advice, tmp_path):
    rng = np.random.default_rng(0)
    eta = case.x[:, 1:] + np.linspace(-4, 0, 24)  # from very sparse on
    eta[:, -3:] += rng.normal(size=(300, 3)) * 1.5
    given = {"family": family, **case.given}
    y = rng.poisson(np.exp(eta))
    if family == "binomial":
        y, given["weights"] = rng.binomial(10, 1 / (1 + np.exp(-eta))) / 10, 10
    fits = only_warning(f"3 of 24 responses .*{advice}", jesf.resf, y, case.x, **given)
    assert (fits.glance()["dispersion"][-3:] > 1.5).all()
    fits.save(tmp_path / "fit.jesf")
    loaded = jesf.load(tmp_path / "fit.jesf")
    assert [advice in str(own) for own in (loaded, loaded[0], loaded[-1])] == [True, False, True]
    jesf.resf(y[:, :-3], case.x, **given)


def test_residuals_that_agree_within_sites(case):
    rng, site = np.random.default_rng(1), np.arange(300) // 4
    given = {"coords": case.xy[site], "basis": case.basis}
    y = np.sin(case.xy[site, :1] / 2) + rng.normal(size=(300, 50))
    y[:, 25:] = np.exp(y[:, 25:] - np.sin(case.xy[site, :1] / 2))
    jesf.resf(y, case.x, **given)
    y[:, :2] += 2 * rng.normal(size=(75, 2))[site]
    for model in (jesf.resf, jesf.esf):
        only_warning("2 of 50 responses.*site_effects=True", model, y, case.x, **given)
    jesf.resf(y[:, 0], case.x, site_effects=True, **given)
    jesf.resf(y[:, 0], case.x, groups=site, **given)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (jesf.resf, {"variance": "paper", "family": "quasipoisson"}),
        (jesf.resf, {"n_neighbors": 5}),
        (jesf.resf, {"center_varying": True}),
        (jesf.esf, {"spatial_test": "gaussian", "select": "stepwise"}),
        (jesf.esf, {"criterion": "bic"}),
        (jesf.esf, {"min_correlation": 0.2, "select": "stepwise"}),
    ],
)
def test_an_argument_without_effect_is_named(case, model, options):
    name = next(iter(options))
    only_warning(f"Ignored: {name}", model, np.abs(case.y), case.x, **options, **case.given)


@pytest.mark.parametrize("options", [{"interval": "mean"}, {"widen": False}, {"weights": 2}])
def test_so_is_one_of_predict(case, options):
    fit = jesf.resf(case.y, **case.given)
    only_warning(f"Ignored: {next(iter(options))}", fit.predict, coords=case.xy, **options)


def test_the_summary_says_what_the_method_gets_wrong(case):
    def printed(model, y=case.y, **options):
        return " ".join(str(model(y, case.x, **options, **case.given)).split())

    assert "use resf" in printed(jesf.esf, select="stepwise")
    assert "use resf" not in printed(jesf.esf)
    assert "variance='reml'" in printed(jesf.resf)
    assert "Eq. 23" not in printed(jesf.resf, variance="reml")
    assert "Eq. 23" not in printed(jesf.resf, np.random.default_rng(0).normal(size=300))
    assert "z = " in printed(jesf.resf)
    assert "z = " not in printed(jesf.resf, groups=np.arange(300) % 5)


@pytest.mark.parametrize("jitter", [1e-12, 1e-4, 3e-3])
def test_visits_that_differ_by_a_jitter(case, jitter):
    rng, site = np.random.default_rng(1), np.arange(300) // 4
    given = {"coords": case.xy[site] + rng.normal(0, jitter, (300, 2)), "basis": case.basis}
    y = np.sin(case.xy[site, :1] / 2) + rng.normal(size=(300, 50))
    jesf.resf(y, case.x, **given)
    y[:, :2] += 2 * rng.normal(size=(75, 2))[site]
    only_warning("clusters of about 4.* rows .*2 of 50 .*groups=", jesf.resf, y, case.x, **given)
    jesf.resf(y[:, 0], case.x, groups=site, **given)
    if jitter > 1e-9:
        with pytest.raises(ValueError, match=r"every row.*pass groups="):
            jesf.resf(y[:, 0], case.x, site_effects=True, **given)


def test_scattered_sites_grids_and_transects_have_no_clusters():
    rng = np.random.default_rng(0)
    grid, along = np.mgrid[:40, :50].reshape(2, -1).T * 1.0, rng.uniform(size=(2000, 1))
    for sites in (rng.uniform(size=(2000, 2)), grid, grid.repeat(3, axis=0), along * [1, 2]):
        assert jitter_radius(Rows.at(sites, np.ones(len(sites), bool))) is None


def test_sites_whose_own_effects_the_basis_hides(case):
    """With 30 vectors for 38 sites, the residuals of a site hardly agree."""
    rng, site = np.random.default_rng(2), np.arange(300) // 8
    given = {"coords": case.xy[site], "basis": case.basis}
    gamma = rng.normal(size=(30, 50)) * np.sqrt(case.basis.eigenvalues)[:, None]
    y = 3 * case.vectors[site] @ gamma + rng.normal(size=(300, 50))
    jesf.resf(y, case.x, **given)
    y += rng.normal(0, 0.9, (38, 50))[site]
    only_warning(r"of (2[5-9]|[345]\d) of 50 .*site_effects=True", jesf.resf, y, case.x, **given)


def test_crossed_groups_that_are_nested(case):
    rng, plot = np.random.default_rng(3), np.arange(300) % 30
    table = case.table.assign(block=plot // 5, plot=plot % 5)
    table["y"] += rng.normal(size=6)[plot // 5] + rng.normal(size=5)[plot % 5]
    given = {"data": table, **case.given}
    jesf.resf("y ~ a + b", groups=["block", "plot"], **given)
    table["y"] += rng.normal(size=30)[plot]
    message = "'block' and 'plot' are crossed.*'outer/inner'"
    only_warning(message, jesf.resf, "y ~ a + b", groups=["block", "plot"], **given)
    jesf.resf("y ~ a + b", groups="block/plot", **given)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["negative_binomial", "tweedie"])
def test_skewed_residuals_do_not_seem_to_agree_within_sites(case, family):
    rng, sites = np.random.default_rng(0), case.xy.repeat(3, axis=0)
    mean = 5 * np.exp(np.sin(sites[:, :1] / 2) + np.zeros(8))
    y = rng.negative_binomial(0.5, 0.5 / (0.5 + mean))
    y = y if family == "negative_binomial" else rng.gamma(rng.poisson(mean**0.5 / 3), mean**0.5)
    assert jesf.resf(y, coords=sites, basis=case.basis, family=family).converged.all()
    y[:, 0] = y[::3, 0].repeat(3)
    only_warning(
        "1 of 8 .*site_effects=True", jesf.resf, y, coords=sites, basis=case.basis, family=family
    )


@pytest.mark.parametrize("n_axes", [1, 2, 3])
def test_the_sites_of_a_grid_are_not_taken_for_repeated_visits(n_axes):
    grid = np.indices((10,) * n_axes).reshape(n_axes, -1).T.astype(float)

    def rows(sites):
        return SimpleNamespace(sites=sites, keep=np.ones(len(sites), bool))

    assert same_sites(rows(grid)) is None
    assert same_sites(rows(np.vstack([grid, np.where(grid == 0, -0.0, grid)]))).cells.min() == 0
