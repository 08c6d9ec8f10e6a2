"""The way back into an AnnData."""

import anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.neighbors import kneighbors_graph

import jesf


@pytest.fixture(scope="module")
def original(case):
    rng = np.random.default_rng(0)
    pattern = np.outer(np.sin(case.xy[:, 0] / 1.5), rng.normal(size=24))
    counts = rng.poisson(rng.lognormal(1, 0.4, (300, 1)) * np.exp(0.7 * pattern))
    adata = anndata.AnnData(counts.astype("f4"), obsm={"spatial": case.xy})
    adata.var_names = [f"gene{k}" for k in range(24)]
    adata.var["jesf_mine"] = 1
    return adata


@pytest.fixture
def adata(original):
    return original.copy()


@pytest.fixture(scope="module")
def fits(case, original):
    return jesf.resf(original, basis=case.basis, family="poisson", library_size=True, factors=2)


def test_results_are_matched_by_name_and_survive_a_file(adata, fits, tmp_path):
    other = adata[::-2, ::-1].copy()
    fits[:20].annotate(other, layer="smooth")
    other.write_h5ad(tmp_path / "genes.h5ad")
    read, names = anndata.read_h5ad(tmp_path / "genes.h5ad"), fits.responses[:20]
    assert_array_equal(read.var["jesf_spatial_z"][names], fits.glance()["spatial_z"][:20])
    assert read.var["jesf_status"][names].tolist() == fits.status[:20].tolist()
    assert_allclose(read.obsm["X_jesf"], fits.factor_scores()[::-2], atol=1e-10)
    assert_array_equal(read[:, names].varm["jesf_loadings"], fits.loadings[:20])
    per_count = fits.fitted[::-2, :20] / adata.X.sum(axis=1, keepdims=True)[::-2]
    assert_allclose(read[:, names].layers["smooth"], 1e4 * per_count, rtol=1e-5)
    assert read.var.filter(like="jesf_s")[:4].isna().all(axis=None)
    assert np.isnan(read.layers["smooth"][:, :4]).all()


def test_a_second_call_replaces_just_what_the_first_wrote(case, adata, fits, tmp_path):
    fits.annotate(adata, layer="smooth")
    fits.annotate(adata, key="counts")
    adata.write_h5ad(tmp_path / "genes.h5ad")
    adata = anndata.read_h5ad(tmp_path / "genes.h5ad")
    jesf.resf(adata, basis=case.basis, library_size=False).annotate(adata)
    assert {"jesf_mine", "jesf_sigma", "counts_dispersion"} <= set(adata.var)
    assert "jesf_dispersion" not in adata.var
    assert set(adata.obsm) == {"spatial", "X_counts"}
    assert "smooth" not in adata.layers


@pytest.mark.slow
def test_the_layer_of_logs_is_at_one_library_size(case, adata):
    adata.layers["counts"], adata.X = adata.X, np.log1p(adata.X)
    fits = jesf.resf(adata, basis=case.basis, library_size=True)
    fits.annotate(adata, layer="smooth")
    sizes = np.log(adata.layers["counts"].sum(axis=1))
    expected = fits.fitted - np.outer(sizes - sizes.mean(), fits.coef[:, 1])
    assert_allclose(adata.layers["smooth"], expected, atol=1e-5)


@pytest.mark.slow
def test_a_graph_basis_matches_rows_by_name(case, adata):
    basis = jesf.graph_basis(kneighbors_graph(case.xy, 6), n_vectors=30)
    fits, other = jesf.resf(adata, basis=basis, library_size=False, factors=2), adata[::-1].copy()
    fits.annotate(other)
    assert other.obsm["X_jesf"].any()
    assert_array_equal(other.obsm["X_jesf"], fits.factor_scores()[::-1])


def test_a_call_that_fails_writes_nothing(adata, fits):
    adata.layers["counts"] = adata.X
    with pytest.raises(ValueError, match=r"already has layers..counts"):
        fits.annotate(adata, layer="counts")
    adata.obsm["X_pca"] = adata.X
    with pytest.raises(ValueError, match=r"already has obsm..X_pca"):
        fits.annotate(adata, key="pca")
    with pytest.raises(ValueError, match="is a view"):
        fits.annotate(adata[:, :5])
    with pytest.raises(TypeError, match="writes into an AnnData"):
        fits.annotate(pd.DataFrame())
    del adata.obsm["spatial"]
    with pytest.raises(ValueError, match="coords"):
        fits.annotate(adata)
    adata.var_names = adata.var_names.str.upper()
    with pytest.raises(ValueError, match="No response is in var_names"):
        fits.annotate(adata)
    assert list(adata.var) == ["jesf_mine"]
    assert not adata.uns


def test_genes_that_the_object_lacks_are_counted(adata, fits):
    with pytest.warns(jesf.JesfWarning, match="lacks 4 of 24 responses"):
        fits.annotate(adata[:, :20].copy())


@pytest.mark.slow
def test_scanpy_takes_it_from_there(case, adata, fits):
    import scanpy

    fits.annotate(adata, layer="smooth")
    scanpy.pp.neighbors(adata, use_rep="X_jesf", transformer="sklearn", method="gauss")
    first, second = adata.obsp["distances"].nonzero()
    pattern = np.sin(case.xy[:, 0] / 1.5)
    assert np.corrcoef(pattern[first], pattern[second])[0, 1] > 0.9
    ax = scanpy.pl.embedding(adata, "spatial", color="gene3", layer="smooth", show=False)
    assert_allclose(np.sort(ax.collections[0].get_array()), np.sort(adata.layers["smooth"][:, 3]))
    ax = scanpy.pl.embedding(adata, "jesf", show=False)
    assert_allclose(ax.collections[0].get_offsets(), adata.obsm["X_jesf"])


@pytest.mark.slow
def test_sites_that_were_given_as_values_are_found_by_the_names_of_rows(case, adata):
    adata.obs["total_counts"] = adata.X.sum(axis=1)
    adata.obsm["spatial"], adata.X = 100 * case.xy[:, ::-1], np.log1p(adata.X)
    fits = jesf.resf(adata, "~ log(total_counts)", factors=2, **case.given)
    other = adata[::-1].copy()
    fits.annotate(other, layer="smooth")
    assert other.obsm["X_jesf"].any()
    assert_allclose(other.obsm["X_jesf"][::-1], fits.factor_scores())
    sizes = np.log(adata.obs["total_counts"])
    expected = fits.fitted - np.outer(sizes - sizes.mean(), fits.coef[:, 1])
    assert_allclose(other.layers["smooth"][::-1], expected, atol=1e-5)
