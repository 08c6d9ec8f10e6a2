"""Tests over several samples, and the warning that levels have fields of their own."""

import anndata
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import jesf
import jesf.plot
from jesf.cli.commands import main
from jesf.inputs.containers import unpack
from jesf.inputs.rows import Arguments
from tests import blocks
from tests.blocks import UV


@pytest.fixture(scope="module")
def slides():
    """Eight of 60 rows, and one of two. Half are treated."""
    rng = np.random.default_rng(0)
    slide = np.repeat(np.arange(9), [60] * 8 + [2])
    table = pd.DataFrame(rng.uniform(0, 10, (len(slide), 2)), columns=UV)
    basis = jesf.moran_basis(table[UV], samples=slide, n_vectors=10, method="nystrom")
    table = table.assign(slide=slide, treated=slide % 2)
    return table, {"data": table, "coords": UV, "samples": "slide", "basis": basis}


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_slides_add_to_one_test_that_holds_its_level(slides, family):
    (table, given), rng = slides, np.random.default_rng(1)
    eta = rng.normal(size=(9, 1000))[table["slide"]]
    for _, own in table.groupby("slide"):
        eta[own.index, :200] += 0.5 * blocks.field(rng, own[UV].to_numpy(), 3, 200)
    y = eta + rng.normal(size=eta.shape) if family == "gaussian" else rng.poisson(np.exp(eta))
    rejects = jesf.spatial_test(y, "~ treated", **given)["spatial_p"] < 0.05
    assert 0.03 < rejects[200:].mean() < 0.08
    first = jesf.spatial_test(y[:60], coords=table[UV][:60], basis=given["basis"][0])
    assert rejects[:200].mean() > max(0.9, 1.5 * np.mean(first["spatial_p"][:200] < 0.05))


@pytest.mark.slow
def test_a_covariate_of_the_slide_has_the_slides_or_the_animals_as_replicates(slides):
    (table, given), rng = slides, np.random.default_rng(2)
    table = table[:480].assign(mouse=table["slide"] % 4)
    y = 2 * rng.normal(size=(4, 1))[table["mouse"]] + rng.normal(size=(8, 1))[table["slide"]] / 2
    y = y[:, 0] + rng.normal(size=480)
    by_slide = pd.Series(y).groupby(table["slide"]).mean().to_numpy()
    for groups, means in (None, by_slide), ("mouse", by_slide.reshape(2, 4).mean(axis=0)):
        fit = jesf.resf(y, "~ treated", groups=groups, **given | {"data": table})
        expected = stats.ttest_ind(means[1::2], means[::2])
        found = fit.wald_test("treated").iloc[0]
        assert_allclose(
            found[["df_denom", "p_value"]].astype(float), [expected.df, expected.pvalue], rtol=1e-3
        )


@pytest.fixture(scope="module")
def years(case):
    """Ten independent fields at the same 300 sites."""
    rng = np.random.default_rng(3)
    values = blocks.field(rng, case.xy, 2, 10) + rng.normal(0, 0.5, (300, 10))
    coords = {"u": ("site", case.xy[:, 0]), "v": ("site", case.xy[:, 1]), "t": np.arange(10) - 4.5}
    return xr.DataArray(values, coords, ("site", "t"), name="y")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Sites have about")  # the vectors miss some of a common wave
@pytest.mark.parametrize("options", [{"varying": "t"}, {"groups": "t"}], ids=["varying", "groups"])
def test_levels_with_fields_of_their_own_are_named(case, years, options):
    table = years.to_dataframe().reset_index()
    given = {"coords": UV, "basis": case.basis, **options}
    with pytest.warns(jesf.JesfWarning, match="at each level of 't'.* replicates='t'"):
        jesf.resf("y ~ t", data=table, **given)
    noise = np.random.default_rng(4).normal(size=len(table))
    jesf.resf("y ~ t", data=table.assign(y=noise + np.sin(table["u"])), **given)


@pytest.mark.slow
def test_a_cubes_trend_map_is_tested_against_its_years(case, years):
    trend = 0.4 * years["t"] * np.sign(years["u"] - 5)
    cube = xr.Dataset({"none": years, "real": years + trend})
    given = {"coords": UV, "basis": case.basis, "varying": "t", "replicates": "t"}
    fits = jesf.resf(cube, "~ t", **given)
    slopes, se = (own.xs("t", axis=1, level=1) for own in fits.varying_coef(case.xy))
    shares = (slopes.abs() > 1.96 * se).mean()
    assert shares["none"] < 0.1 < 0.6 < shares["real"]
    assert fits["none"].fitted.dims == years.dims
    titles = [text.get_text() for text in jesf.plot.spatial(fits["none"]).texts]
    assert titles == list(map(str, years["t"].to_numpy()))


def test_an_anndata_of_slides_is_mapped_in_panels(slides):
    table, given = slides
    obs = table[["slide"]].replace({0: "$a$"}).astype(str).rename(index=str)
    values = np.random.default_rng(5).normal(size=(len(table), 1000))
    adata = anndata.AnnData(values, obs, obsm={"spatial": table[UV].to_numpy()})
    with pytest.warns(jesf.JesfWarning, match="Pass samples='slide'"):
        unpack(Arguments(adata))
    basis = jesf.moran_basis(adata, samples="slide", n_vectors=10, method="nystrom")
    found = jesf.spatial_test(adata, samples="slide", basis=basis)
    assert_allclose(found["spatial_z"], jesf.spatial_test(values, **given)["spatial_z"], atol=1e-4)
    [ax] = jesf.plot.top(found, 1, data=adata).axes
    assert [text.get_text() for text in ax.texts] == sorted(set(obs["slide"]))
    assert not ax.texts[0].get_parse_math()


@pytest.mark.slow
def test_the_command_takes_samples(slides, tmp_path):
    table, given = slides
    table = table.assign(y=np.random.default_rng(6).normal(size=len(table)) + table["slide"] % 3)
    file, out = tmp_path / "slides.csv", tmp_path / "predicted.csv"
    table.to_csv(file, index=False)
    flags = ["--coords", "u", "v", "--samples", "slide"]
    flags += ["--n-vectors", "10", "--basis-method", "nystrom"]
    assert main(["fit", str(file), "y ~ treated", *flags, "--out", str(tmp_path)]) == 0
    assert main(["predict", str(tmp_path), str(file), "--out", str(out)]) == 0
    expected = jesf.resf("y ~ treated", **given | {"data": table})
    assert_allclose(pd.read_csv(out)["predicted_y"], expected.fitted, atol=1e-6)
