import anndata
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import jesf


@pytest.fixture(scope="module")
def adata(case):
    """Flat genes, under a library size that varies over the tissue."""
    rng = np.random.default_rng(0)
    sizes = np.exp(0.6 * np.sin(case.xy[:, :1] / 1.5) + 0.2 * rng.normal(size=(300, 1)))
    counts = rng.poisson(0.7 * sizes, (300, 60))
    totals = counts.sum(axis=1)
    obs = pd.DataFrame({"a": case.x[:, 1], "total": totals}).rename(index=str)
    logs = np.log1p(1e4 * counts / totals[:, None])
    layers = {"counts": sparse.csr_matrix(counts)}
    return anndata.AnnData(logs, obs, layers=layers, obsm={"spatial": case.xy})


def test_counts_take_it_as_the_offset_and_lose_empty_rows(case, adata, tmp_path):
    given = {"layer": "counts", "family": "poisson", "basis": case.basis}
    few = adata[:, :3].copy()
    few.obs["total"] = few.layers["counts"].toarray().sum(axis=1)
    n_empty = np.sum(few.obs["total"] == 0)
    with pytest.warns(jesf.JesfWarning, match=f"{n_empty} of 300 rows with a library size of zero"):
        fits = jesf.resf(few, library_size=True, **given)
    full = few[few.obs["total"] > 0]
    expected = jesf.resf(full, offset="log(total)", **given)
    assert_allclose(fits.coef, expected.coef, atol=1e-6)

    fits[1:].save(tmp_path / "fit.jesf")
    loaded = jesf.load(tmp_path / "fit.jesf")
    assert_allclose(loaded.predict(full), expected.fitted[:, 1:], rtol=1e-5)
    for other in ({"coords": case.xy}, {"data": adata}):
        with pytest.raises(ValueError, match="library_size=True, over 3 responses"):
            loaded.predict(**other)


def test_each_partition_has_its_own_totals(case, adata):
    table = case.table.assign(p=adata.obs["total"].to_numpy(), q=np.arange(300) % 3)
    table.loc[[0, 3], "p"] = 0
    given = {"coords": ["u", "v"], "basis": case.basis}
    with pytest.warns(jesf.JesfWarning, match="Dropped 2 of 300 rows with a library size of zero"):
        found = jesf.spatial_test(
            "p + q ~ 1", data=dd.from_pandas(table, 3), library_size=True, **given
        )
    expected = jesf.spatial_test("p + q ~ 1", data=table.drop([0, 3]), offset="log(p + q)", **given)
    pd.testing.assert_frame_equal(found, expected, atol=1e-4)


@pytest.mark.parametrize("x", ["~ a", ["a"], "values"])
def test_logs_take_it_as_a_covariate(case, adata, x):
    x = case.x[:, 1] if x == "values" else x
    fits = jesf.resf(adata, x, library_size=True, basis=case.basis)
    expected = jesf.resf(adata, "~ a + log(total)", basis=case.basis)
    assert fits.terms[-1] == "log_library_size"
    assert_allclose(fits.coef, expected.coef, atol=1e-8)
    assert (fits.glance()["spatial_q"] > 0.05).all()
    new = {"X": x[:5]} if isinstance(x, np.ndarray) else {}
    assert_allclose(fits.predict(data=adata[:5], **new), expected.fitted[:5])


def test_the_totals_may_be_in_raw_or_in_obs(case, adata):
    expected = jesf.spatial_test(adata, "~ log(total)", basis=case.basis)["spatial_z"]
    bare = anndata.AnnData(adata.X, obsm=dict(adata.obsm))
    with pytest.raises(ValueError, match="needs the counts behind these values"):
        jesf.spatial_test(bare, library_size=True, basis=case.basis)
    with_raw, with_column = bare.copy(), bare.copy()
    with_raw.raw = anndata.AnnData(adata.layers["counts"])
    with_column.obs["total_counts"] = adata.obs["total"].to_numpy()
    for own in (with_raw, with_column):
        found = jesf.spatial_test(own, library_size=True, basis=case.basis)
        assert_allclose(found["spatial_z"], expected, atol=1e-3)


def test_it_is_on_for_the_test_of_an_anndatas_counts(case, adata):
    found = jesf.spatial_test(adata, layer="counts", basis=case.basis)
    assert found.attrs["library_size"]
    assert (found["spatial_q"] > 0.05).all()
    without = jesf.spatial_test(adata, layer="counts", library_size=False, basis=case.basis)
    assert (without["spatial_q"] < 0.05).mean() > 0.9


def test_a_fit_that_needs_it_warns_once(case, adata):
    for given in ({}, {"X": "~ a"}, {"layer": "counts"}):
        with pytest.warns(jesf.JesfWarning, match="library size varies") as caught:
            jesf.resf(adata, basis=case.basis, **given)
        assert len(caught) == 1
    shuffled = np.random.default_rng(1).permutation(case.xy)
    for given in ({"X": "~ total"}, {"library_size": False}, {"coords": shuffled}):
        assert len(jesf.resf(adata, basis=case.basis, **given)) == 60


def test_the_total_of_a_few_genes_is_not_assumed_in_silence(case, adata):
    given = {"layer": "counts", "basis": case.basis}
    with pytest.warns(jesf.JesfWarning) as caught:
        jesf.spatial_test(adata[:, :15], **given)
    assert sum("the total of only 15 genes" in str(own.message) for own in caught) == 1
    assert len(jesf.spatial_test(adata[:, :15], offset="log(total)", **given)) == 15


def test_logs_warn_though_normalising_leaves_their_totals_almost_level(case):
    sizes = np.exp(0.3 * np.sin(case.xy[:, :1] / 1.5))
    counts = np.random.default_rng(2).poisson(2 * sizes, (300, 200))
    totals = counts.sum(axis=1, keepdims=True)
    logs = np.log1p(counts * np.median(totals) / totals)
    assert np.log(logs.sum(axis=1)).std() < 0.04
    with pytest.warns(jesf.JesfWarning, match="library size varies"):
        jesf.spatial_test(anndata.AnnData(logs, obsm={"spatial": case.xy}), basis=case.basis)
