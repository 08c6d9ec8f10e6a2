"""An AnnData must give the fit of its parts, passed by hand."""

import tracemalloc

import anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.neighbors import kneighbors_graph

import jesf
from jesf.inputs.containers import annotated, spooling

GENES = ["MBP", "HLA-A", "7SK"]


@pytest.fixture
def adata(case):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(np.sin(case.xy[:, :1]) + 0.3 * case.x[:, :1]), (300, 3))
    obs = pd.DataFrame(
        {
            "depth": case.x[:, 0],
            "log_total": rng.normal(0, 0.1, 300),
            "zone": pd.Categorical(rng.choice(list("abcd"), 300)),
        },
        [f"spot{k}" for k in range(300)],
    )
    layers = {"counts": sparse.csr_matrix(counts)}
    var = pd.DataFrame(index=GENES)
    return anndata.AnnData(np.log1p(counts), obs, var, obsm={"spatial": case.xy}, layers=layers)


@pytest.fixture
def basis(case):
    return case.given["basis"]


def by_hand(adata, values, basis, **more):
    coords = np.asarray(adata.obsm["spatial"])
    return jesf.resf(values, "~ depth", data=adata.obs, coords=coords, basis=basis, **more)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix, sparse.csc_array])
def test_x_and_its_views(adata, basis, kind):
    values = adata.X
    adata.X = kind(values)
    fits = jesf.resf(adata, "~ depth", basis=basis)
    assert fits.responses == GENES
    assert_allclose(fits.coef, by_hand(adata, values, basis).coef)

    rows = (adata.obs["zone"] != "a").to_numpy()
    view = adata[rows, ["7SK", "MBP"]]
    expected = by_hand(view, values[rows][:, [2, 0]], basis)
    assert_allclose(jesf.resf(view, "~ depth", basis=basis).coef, expected.coef)
    assert view.is_view


@pytest.mark.slow
def test_a_layer_with_an_offset_and_groups_leaves_the_object_alone(adata, basis):
    before = adata.copy()
    more = {"family": "poisson", "offset": "log_total", "groups": "zone"}
    fits = jesf.resf(adata, "~ depth", layer="counts", basis=basis, **more)
    expected = by_hand(adata, adata.layers["counts"].toarray(), basis, **more)
    assert_allclose(fits.coef, expected.coef)
    assert_allclose(fits.predict(data=adata[:5]), expected.fitted[:5])
    joined = adata.var.join(fits.glance().set_index("response"))
    assert_array_equal(joined["loglik"], fits.loglik)
    assert repr(adata) == repr(before)
    assert adata.obs.equals(before.obs)
    assert (adata.layers["counts"] != before.layers["counts"]).nnz == 0


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("how", ["backed", "lazy"])
def test_a_file_that_is_open_on_disk(adata, basis, kind, how, tmp_path, monkeypatch):
    if how == "lazy" and not hasattr(anndata.experimental, "read_lazy"):
        pytest.skip("It came with anndata 0.12.")
    monkeypatch.setattr(spooling, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(spooling, "BLOCK_BYTES", 1000)
    expected = by_hand(adata, adata.X, basis)
    adata.X = kind(adata.X)
    adata.write_h5ad(tmp_path / "a.h5ad")
    if how == "lazy":
        opened = anndata.experimental.read_lazy(tmp_path / "a.h5ad")
    else:
        opened = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    fits = jesf.resf(opened, "~ depth", basis=basis)
    assert_allclose(jesf.resf(opened[:, 1:], "~ depth", basis=basis).coef, expected.coef[1:])
    opened.file.close()
    assert_allclose(fits.residuals, expected.residuals)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix])
def test_a_file_is_never_dense_in_memory(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(spooling, "IN_MEMORY_BYTES", 2**20)
    monkeypatch.setattr(spooling, "BLOCK_BYTES", 2**20)
    anndata.AnnData(kind(np.eye(2000))).write_h5ad(tmp_path / "a.h5ad")
    opened = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    tracemalloc.start()
    values = annotated.responses(opened).values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert values.sum() == 2000
    assert peak < 8 * 2000**2 / 4


def test_other_places_for_sites_and_responses(adata, basis):
    expected = jesf.resf(adata, basis=basis)
    adata.obs[["u", "v"]] = adata.obsm["other"] = adata.obsm.pop("spatial")
    with pytest.raises(ValueError, match=r"no obsm\['spatial'\].*'other'"):
        jesf.resf(adata)
    for coords in ("other", ["u", "v"], adata.obsm["other"]):
        assert_allclose(jesf.resf(adata, coords=coords, basis=basis).coef, expected.coef)
    fit = jesf.resf("depth ~ zone", data=adata, coords="other", basis=basis)
    assert_allclose(fit.predict(adata), fit.fitted)


def test_the_other_models_and_the_test(adata, basis):
    counts, sites = adata.layers["counts"].toarray(), adata.obsm["spatial"]
    fits = jesf.esf(adata, layer="counts", basis=basis)
    assert_allclose(fits.coef, jesf.esf(counts, coords=sites, basis=basis).coef)
    graph = kneighbors_graph(sites, 5)
    fits = jesf.spatial_error(adata, layer="counts", neighbors=graph)
    assert_allclose(fits.rho, jesf.spatial_error(counts, neighbors=graph).rho)
    adata.X = adata.layers["counts"]
    assert_allclose(jesf.moran_test(adata).z, jesf.moran_test(counts, sites).z)


def test_mistakes_are_named(adata):
    with pytest.raises(ValueError, match=r"no layer 'raw'. It has 'counts'"):
        jesf.resf(adata, layer="raw")
    with pytest.raises(ValueError, match="y is not one"):
        jesf.resf(adata.X, coords=adata.obsm["spatial"], layer="counts")
    with pytest.raises(ValueError, match="leave data= out"):
        jesf.resf(adata, data=adata.obs)
    with pytest.raises(ValueError, match="Did you mean 'depth'"):
        jesf.resf(adata, "~ dept")
    adata.var_names = ["a", "a", "b"]
    with pytest.raises(ValueError, match="var_names_make_unique"):
        jesf.resf(adata)


@pytest.mark.parametrize("sign", ["library_id", "Sample", "uns", "uns alone", "barcodes"])
def test_slides_that_lie_over_each_other_are_noticed(adata, basis, sign):
    slides = np.repeat(["A", "B"], 150)
    if sign.startswith("uns"):
        adata.uns["spatial"] = {"A": {}, "B": {}}
    if sign == "barcodes":
        adata.obs.index = np.tile(adata.obs_names[:150], 2)
    elif sign != "uns alone":
        adata.obs[sign] = pd.Categorical(slides)
    with pytest.warns(jesf.JesfWarning, match="over each other. Pass samples="):
        jesf.resf(adata, basis=basis)
    jesf.resf(adata, coords=adata.obsm["spatial"], basis=basis)


def test_one_slide_or_slides_side_by_side_are_not(adata, basis):
    adata.uns["spatial"] = {"A": {}, "B": {}}
    across = adata.obsm["spatial"][:, 0]
    adata.obs["slide"] = pd.Categorical(np.where(across < np.median(across), "A", "B"))
    assert jesf.resf(adata, basis=basis).n_obs[0] == 300
    assert jesf.resf(adata[adata.obs["slide"] == "A"], basis=basis).n_obs[0] == 150


@pytest.mark.parametrize("sign", ["uns", "barcodes", "brain_section_label"])
def test_one_donor_may_have_several_slides(adata, basis, sign):
    adata.obs["donor"], adata.obs["image"] = "d1", [[1]] * 300
    if sign == "uns":
        adata.uns["spatial"] = {"A": {}, "B": {}}
    elif sign == "barcodes":
        adata.obs_names = [f"{'A' * (12 + k % 150)}-{k // 150}" for k in range(300)]
    else:
        adata.obs[sign] = np.repeat(["A", "B"], 150)
    with pytest.warns(jesf.JesfWarning, match="over each other"):
        jesf.resf(adata, basis=basis)


def test_named_columns_of_obsm_are_matched_by_name(adata, basis):
    sites = pd.DataFrame(adata.obsm["spatial"], adata.obs_names, ["x", "y"])
    adata.obsm["spatial"] = sites
    fits = jesf.resf(adata, basis=basis)
    adata.obsm["spatial"] = sites[["y", "x"]]
    assert_allclose(fits.predict(adata), fits.fitted)


def test_it_gives_its_sites_to_a_basis_and_to_a_map_of_areas(adata):
    sites = adata.obsm["spatial"]
    assert_array_equal(jesf.moran_basis(adata).knots, jesf.moran_basis(sites).knots)
    fits = jesf.spatial_error(adata, neighbors=kneighbors_graph(sites, 5))
    assert_allclose(jesf.plot.spatial(fits[0], adata).collections[0].get_offsets(), sites)
    with pytest.raises(ValueError, match=r"Pass adata\[:, 'MBP'\] as y"):
        jesf.resf("MBP ~ depth", data=adata)


@pytest.mark.skipif(not hasattr(anndata.experimental, "read_lazy"), reason="from anndata 0.12")
def test_frames_in_the_obsm_of_a_lazy_file(adata, basis, tmp_path):
    expected = by_hand(adata, adata.X, basis)
    adata.obsm["spatial"] = pd.DataFrame(adata.obsm["spatial"], adata.obs_names, ["y", "x"])
    adata.obsm["notes"] = adata.obs[["zone", "log_total"]]
    adata.obsm["scores"] = adata.layers["counts"]
    adata.write_h5ad(tmp_path / "a.h5ad")
    opened = anndata.experimental.read_lazy(tmp_path / "a.h5ad")
    fits = jesf.resf(opened, "~ depth", basis=basis)
    assert_allclose(fits.coef, expected.coef)
    assert_allclose(fits.predict(data=opened[10:20]), expected.fitted[10:20])
    assert_allclose(fits.predict(data=adata), expected.fitted)


@pytest.mark.parametrize("how", ["in memory", "backed"])
def test_raw_has_its_own_genes_and_the_rows_of_its_owner(adata, basis, how, tmp_path):
    counts = adata.layers["counts"]
    expected = by_hand(adata, counts.toarray(), basis)
    adata.raw = anndata.AnnData(counts, var=adata.var)
    adata = adata[:, :1].copy()
    if how == "backed":
        adata.write_h5ad(tmp_path / "a.h5ad")
        adata = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
        with pytest.raises(ValueError, match="before you pick the genes"):
            jesf.resf(adata.raw[:, GENES[1:]], basis=basis)
    fits = jesf.resf(adata.raw, "~ depth", basis=basis)
    assert fits.responses == GENES
    assert_allclose(fits.coef, expected.coef)
    assert_allclose(fits.predict(adata[::-1].raw), expected.fitted[::-1])
    part = jesf.moran_test(adata[50:].raw, weights="knn")
    assert_allclose(
        part.z, jesf.moran_test(counts[50:], adata.obsm["spatial"][50:], weights="knn").z
    )
    with pytest.raises(ValueError, match="raw has no layers"):
        jesf.resf(adata.raw, layer="counts")


def test_the_regions_of_a_spatialdata_table_are_slides(adata, basis):
    adata.obs["element"] = pd.Categorical(np.resize(["spots_1", "spots_2"], 300))
    jesf.resf(adata, basis=basis)
    adata.uns["spatialdata_attrs"] = {"region": ["spots_1", "spots_2"], "region_key": "element"}
    with pytest.warns(jesf.JesfWarning, match=r"obs\['element'\] shows 2 slides"):
        jesf.resf(adata, basis=basis)
    adata.obs["element"] = np.where(adata.obsm["spatial"][:, 0] < 5, "spots_1", "spots_2")
    jesf.resf(adata, basis=basis)
    adata.obs["element"] = "spots_1"
    adata.obs["sample"] = np.resize(["A", "B"], 300)
    with pytest.warns(jesf.JesfWarning, match=r"obs\['sample'\] shows 2 slides"):
        jesf.resf(adata, basis=basis)
