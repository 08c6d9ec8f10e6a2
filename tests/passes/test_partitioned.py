import os
import warnings

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from scipy import sparse

import jesf
from jesf.inputs.reading import survey
from tests.dense import assert_same_fit

UV = ["u", "v"]


@pytest.fixture(scope="module")
def table():
    """Sorted by place, with a level that only the last partition has."""
    rng, n = np.random.default_rng(0), 12_000
    u, v, a = np.sort(rng.uniform(0, 10, n)), rng.uniform(0, 10, n), rng.normal(size=n)
    kind = np.where(np.arange(n) >= n - 3, "rare", rng.choice(["p", "q"], n))
    y = 2 * a + np.sin(u) + (kind == "q") + rng.normal(size=n)
    return pd.DataFrame({"y": y, "a": a, "kind": kind, "u": u, "v": v, "w": rng.uniform(1, 2, n)})


@pytest.mark.parametrize("model", [jesf.resf, jesf.esf])
def test_a_dataframe_gives_the_in_memory_fit(case, table, model):
    table = table.assign(
        z=table["y"].mask(table["u"] < 2) ** 2, a=table["a"].mask(table.index % 50 == 0)
    )
    lazy, given = dd.from_pandas(table, 5), {"coords": UV, "basis": case.basis, "weights": "w"}
    with pytest.warns(jesf.JesfWarning, match="Dropped 240 of 12,000 rows") as caught:
        fit, expected = (model("y + z ~ scale(a) + kind", data=t, **given) for t in (lazy, table))
    assert len(caught) == 2
    assert (fit.terms, list(fit.n_obs)) == (expected.terms, list(expected.n_obs))
    assert_same_fit(fit, expected, 1e-8)


def test_a_filter_left_by_dasks_threads_hides_no_warning(case):
    def leak(block):
        warnings.simplefilter("ignore", UserWarning)  # as pandas does, when its threads race
        return block

    y = da.from_array(np.r_[np.nan, case.y[1:]], 100).map_blocks(leak, meta=np.empty(0))
    with pytest.warns(jesf.JesfWarning, match="Dropped 1 "):
        jesf.esf(y, case.x, **case.given)


def test_a_sample_spans_all_partitions_and_holds_every_level(table, monkeypatch):
    monkeypatch.setattr(survey, "SAMPLE_ROWS", (1500, 1500))
    lazy, formula = dd.from_pandas(table, 6), "y ~ bs(a, df=4) + kind + C(v > 5)"
    fit = jesf.resf(formula, data=lazy, coords=UV)
    assert np.histogram(fit.basis.knots[:, 0], 5, (0, 10))[0].min() > 30
    assert_allclose(
        jesf.moran_basis(table[UV], knots=fit.basis.knots).eigenvalues, fit.basis.eigenvalues
    )
    assert jesf.moran_basis(lazy[UV]).eigenvalues[0] == pytest.approx(
        fit.basis.eigenvalues[0], rel=0.3
    )
    # The spline's knots come from the sample, so the two fits are near but not equal.
    expected = jesf.resf(formula, data=table, coords=UV, basis=fit.basis)
    assert fit.terms == expected.terms
    assert_allclose(fit.predict(data=lazy).compute(), expected.fitted, atol=0.02)


def test_arrays_and_memmaps(case, table, tmp_path):
    arrays = [table[names].to_numpy() for names in (["y", "w"], "a", UV)]
    expected = jesf.resf(*arrays[:2], coords=arrays[2], basis=case.basis)
    for number, array in enumerate(arrays):
        np.save(tmp_path / f"{number}.npy", array)
    mapped = [np.load(tmp_path / f"{number}.npy", mmap_mode="r") for number in range(3)]
    lazy = da.from_array(arrays[0], (5000, 1)), da.from_array(arrays[1], 7000), arrays[2]
    for y, x, coords in (mapped, lazy):
        fit = jesf.resf(y, x, coords=coords, basis=case.basis)
        assert_same_fit(fit, expected, 1e-8)
    found = fit.predict(x, coords=coords, se=True)
    assert_allclose(dask.compute(*found), expected.predict(arrays[1], coords=coords, se=True))


def test_predict_is_lazy(case, table):
    def refuse(*arguments, **options):
        raise AssertionError("computed")

    fit, lazy = (
        jesf.resf("y ~ a + kind", data=table, coords=UV, basis=case.basis),
        dd.from_pandas(table, 3),
    )
    with dask.config.set(scheduler=refuse):
        mean, se = fit.predict(data=lazy, se=True)
    assert_allclose(
        lazy.assign(mean=mean, se=se).compute()[["mean", "se"]].T, fit.predict(data=table, se=True)
    )


def test_what_dask_cannot_do_is_named(table):
    with pytest.raises(ValueError, match="local=True is not supported together with Dask input"):
        jesf.resf("y ~ a", data=dd.from_pandas(table, 2), coords=UV, local=True)
    areas = jesf.graph_basis(np.eye(30, k=1), n_vectors=3)
    with pytest.raises(ValueError, match="Dask input is not supported together with a graph"):
        jesf.resf("y ~ a", data=dd.from_pandas(table[:30], 2), basis=areas)
    with pytest.raises(ValueError, match="one Dask DataFrame"):
        jesf.resf("y ~ a", data=dd.from_pandas(table, 2), coords=table[UV])


@pytest.mark.slow
def test_two_worker_processes_and_the_loss_of_one(case, table, tmp_path):
    given = {"coords": UV, "basis": case.basis}
    expected = jesf.resf("y ~ a + kind", data=table, **given)
    reads, ended = tmp_path / "reads", tmp_path / "ended"

    def end_a_worker_halfway(part):
        with reads.open("a") as log:
            print(os.getpid(), file=log)
        # Each of the 8 partitions is read for the survey, and then for the sums.
        if len(reads.read_text().split()) > 12 and not ended.exists():
            ended.touch()
            os._exit(1)
        return part

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    options |= {"n_workers": 2, "threads_per_worker": 1, "local_directory": str(tmp_path)}
    with LocalCluster(scheduler_kwargs={"dashboard": False}, **options) as cluster, Client(cluster):
        lazy = dd.from_pandas(table, 8)
        assert_same_fit(jesf.resf("y ~ a + kind", data=lazy, **given), expected, 1e-8)
        fragile = lazy.map_partitions(end_a_worker_halfway, meta=lazy._meta)
        assert_same_fit(jesf.resf("y ~ a + kind", data=fragile, **given), expected, 1e-8)
    assert ended.exists()
    assert str(os.getpid()) not in reads.read_text().split()


def test_empty_partitions_do_no_harm(case, table):
    lazy, given = dd.from_pandas(table, 4), {"coords": UV, "basis": case.basis}
    lazy, table = lazy[lazy["u"] > 6], table[table["u"] > 6]
    fit, expected = (jesf.resf("y ~ a + kind", data=own, **given) for own in (lazy, table))
    assert_same_fit(fit, expected)
    assert_allclose(fit.predict(data=lazy).compute(), expected.fitted)


def hide(values, rows):
    """The values with some rows masked over a fill value, and with NaN there."""
    masked = np.ma.array(values, copy=True)
    masked[rows] = 1e30
    masked[rows] = np.ma.masked
    return masked, masked.filled(np.nan)


@pytest.mark.parametrize("lazy", [("y", "coords"), ("X", "weights", "offset")])
def test_masked_values_are_missing_in_dask_arrays_and_beside_them(case, lazy):
    values = {"y": case.y, "X": case.x, "coords": case.xy}
    values |= {"weights": 1.0 + np.arange(300) % 3, "offset": case.xy[:, 0] / 10}
    masked, with_nan = {}, {}
    for number, name in enumerate(values):
        masked[name], with_nan[name] = hide(values[name], [number, 290 - number])
    masked |= {name: da.from_array(masked[name], 100) for name in lazy}
    with pytest.warns(jesf.JesfWarning, match="Dropped 10 of 300"):
        fit, expected = (jesf.resf(**given, basis=case.basis) for given in (masked, with_nan))
    assert_same_fit(fit, expected, 1e-8)

    with pytest.warns(jesf.JesfWarning, match="get NaN"):
        found = fit.predict(masked["X"], coords=masked["coords"], offset=masked["offset"]).compute()
        right = expected.predict(
            with_nan["X"], coords=with_nan["coords"], offset=with_nan["offset"]
        )
    assert list(np.flatnonzero(np.isnan(found))) == [1, 2, 4, 286, 288, 289]
    assert_allclose(found, right)


def test_masked_sites_stay_out_of_a_basis(case):
    masked, with_nan = hide(case.xy, [3, 200])
    with pytest.warns(jesf.JesfWarning, match="leaves out 2 rows"):
        found, right = map(jesf.moran_basis, (da.from_array(masked, 100), with_nan))
    assert_allclose(found.eigenvalues, right.eigenvalues)


@pytest.mark.parametrize("dtype", [np.int16, np.float32])
def test_a_mask_survives_where_a_dask_array_is_read_whole(case, dtype):
    counts = np.ma.masked_equal(
        np.where(np.arange(300) % 50, 10 * case.y, -999).astype(dtype), -999
    )
    lazy = da.from_array(counts, 100)
    cube = xr.DataArray(lazy, {"u": ("site", case.xy[:, 0]), "v": ("site", case.xy[:, 1])}, "site")
    seen = ~counts.mask
    expected = jesf.moran_test(counts.data[seen], case.xy[seen], weights="knn")
    for values, coords in ((lazy, case.xy), (cube, UV)):
        with pytest.warns(jesf.JesfWarning, match="Dropped 6 missing values"):
            assert jesf.moran_test(values, coords, weights="knn").z == pytest.approx(expected.z)


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array])
def test_sparse_chunks_give_the_dense_fit(case, kind):
    y = np.random.default_rng(0).poisson(np.exp(np.sin(case.xy)))
    expected = jesf.resf(y, case.x, **case.given)
    lazy_y, lazy_x = (da.from_array(kind(a), (100, 1), asarray=False) for a in (y, case.x))
    for given in ((lazy_y, case.x), (kind(y), lazy_x)):
        fit = jesf.resf(*given, **case.given)
        assert_same_fit(fit, expected, 1e-8)
    assert_allclose(fit.predict(lazy_x, coords=case.xy).compute(), expected.fitted)
