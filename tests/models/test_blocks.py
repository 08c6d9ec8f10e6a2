"""Samples and replicates, against dense formulas."""

from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_array_less

import jesf
from jesf.engine.laplace import compact, solver
from tests import blocks, dense
from tests.blocks import UV
from tests.models.test_combinations import assert_at_a_maximum

slow = pytest.mark.slow
TABLES = {
    "samples": blocks.table_of([150, 90, 40, 1, 70]),
    "replicates": blocks.table_of([100, 70, 90, 3, 80], seed=1, common=1),
}


@cache
def basis_for(kind):
    table = TABLES[kind]
    samples = table["level"] if kind == "samples" else None
    return jesf.moran_basis(table[UV], samples=samples, n_vectors=15, method="nystrom")


def fitted(kind, family="gaussian", data=None, **options):
    given = {"coords": UV, "basis": basis_for(kind), "family": family, kind: "level"} | options
    return jesf.resf(f"{family} ~ a + b", data=TABLES[kind] if data is None else data, **given)


@pytest.mark.parametrize(
    ("kind", "family", "options"),
    [
        ("samples", "gaussian", {}),
        pytest.param(
            "samples", "gaussian", {"weights": "w", "varying": "a", "groups": "crew"}, marks=slow
        ),
        pytest.param("replicates", "gaussian", {"varying": "a"}, marks=slow),
        pytest.param("samples", "negative_binomial", {}, marks=slow),
        pytest.param("replicates", "binomial", {}, marks=slow),
    ],
)
def test_against_the_dense_formulas(kind, family, options, tmp_path):
    table = TABLES[kind].assign(weights=TABLES[kind]["w"] if "weights" in options else 1)
    fit = fitted(kind, family, **options)
    new = table[::7].assign(u=table["u"][::7] * 0.9 + 0.5)
    if kind == "replicates":
        new = pd.concat([new, new.assign(level="new")])
    expected, row = blocks.textbook(fit, table, kind, new=new), fit.glance().iloc[0]
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-6)
    assert_allclose([fit.coef, fit.se], [expected.coef, expected.se], rtol=1e-5)
    assert row["edf"] == pytest.approx(expected.edf, rel=1e-5)
    assert_at_a_maximum(lambda at: blocks.textbook(fit, table, kind, at).loglik, row)

    link, rows = fit._model.spec.family.link, pd.concat([table, new])
    asked = {"data": rows, "se": True, "interval": "mean", "widen": False}
    predicted = fit.predict(**asked)
    in_y = link.mean(expected.eta), link.slope(expected.eta) * expected.eta_se
    assert_allclose(predicted, in_y, rtol=1e-4, atol=1e-7)

    fit.save(tmp_path / "fit.jesf")
    loaded = jesf.load(tmp_path / "fit.jesf")
    assert_array_equal(loaded.predict(**asked), predicted)
    assert str(loaded) == str(fit)


def test_each_sample_has_its_own_orthonormal_vectors():
    table, basis = TABLES["samples"], basis_for("samples")
    assert basis["s"] is None
    assert "4 samples of" in repr(basis) and "1 too small" in repr(basis)
    sites = table.loc[table["level"] == "p", UV]
    vectors, alone = (
        basis["p"].vectors(sites),
        jesf.moran_basis(sites, n_vectors=15, method="nystrom"),
    )
    assert_allclose(vectors.T @ vectors, np.eye(15), atol=1e-10)
    centred = alone.vectors(sites) - alone.vectors(sites).mean(axis=0)
    kernel = centred * alone.eigenvalues @ centred.T
    assert_allclose(vectors * basis["p"].eigenvalues @ vectors.T, kernel, atol=1e-10)
    assert fitted("samples")._estimates.designs[0].blocks is None  # so that none is factorised


def test_samples_may_lie_anywhere_and_have_any_unit():
    table = TABLES["samples"]
    moved = table.assign(
        **{axis: table[axis].mask(table["level"] == "q", 50 * table[axis] + 1e4) for axis in UV}
    )
    given = {"coords": UV, "samples": "level"}
    fits = [jesf.resf("gaussian ~ a + b", data=own, **given) for own in (table, moved)]
    dense.assert_same_results(*fits)


@slow
def test_one_sample_is_the_plain_model():
    table = TABLES["samples"].query("level == 'p'")
    plain = jesf.resf("gaussian ~ a + b", data=table, coords=UV, variance="reml")
    fit = jesf.resf("gaussian ~ a + b", data=table, coords=UV, samples="level")
    dense.assert_same_fit(fit, plain, 1e-3)
    assert_allclose(fit.glance()["spatial_z"], plain.glance()["spatial_z"], atol=1e-3)


def test_a_new_sample_has_no_field_and_the_variance_of_one():
    table, fit = TABLES["samples"], fitted("samples")
    new, row = table[:5].assign(level="new"), fit.glance().iloc[0]
    mean, se = fit.predict(data=new, se=True, interval="mean")
    x = np.column_stack([np.ones(5), new[["a", "b"]]])
    signal = blocks.textbook(fit, table.assign(weights=1), "samples").signal
    assert_allclose(mean, x @ fit.coef)
    of_level = np.diag(signal)[table["level"] != "s"].mean()
    assert of_level > row["sigma[level]"] ** 2
    assert_allclose(se**2, np.sum(x @ fit.vcov() * x, axis=1) + of_level)


def test_far_from_a_samples_own_sites_se_widens():
    table = TABLES["samples"]
    table = table.assign(u=table["u"] + 15 * (table["level"] == "q"))
    fit = jesf.resf("gaussian ~ a + b", data=table, coords=UV, samples="level")
    new = pd.DataFrame({"u": 13.0, "v": 5.0, "a": 0, "b": 0, "level": ["p", "q"]})
    new = pd.concat([new, new.assign(u=[5.0, 20.0])])
    wide, narrow = (fit.predict(data=new, se=True, widen=own)[1] for own in (True, False))
    assert (wide[:2] > narrow[:2]).all()
    assert_allclose(wide[2:], narrow[2:], rtol=0.01)


@slow
@pytest.mark.parametrize("kind", TABLES)
def test_surfaces_times_x_give_the_fit(kind):
    table, fit = TABLES[kind], fitted(kind, varying="a")
    surfaces, se = fit.varying_coef(table, widen=False)
    level = "new" if kind == "replicates" else table["level"]  # which has the common field
    mean, of_mean = fit.predict(
        data=table.assign(a=0, b=0, level=level), se=True, interval="mean", widen=False
    )
    assert_allclose(surfaces["Intercept"], mean, atol=1e-9)
    assert_allclose(surfaces["a"], fit.predict(data=table.assign(a=1, b=0, level=level)) - mean)
    assert_allclose(fit.varying_coef()[0], surfaces)
    if kind == "samples":
        assert_allclose(se["Intercept"], of_mean)
        assert_allclose(fit.varying_coef(table[UV].to_numpy(), samples=table["level"])[0], surfaces)
        with pytest.raises(ValueError, match="no map of the samples"):
            fit.varying_coef(table.assign(level="new"))


@slow
@pytest.mark.parametrize(
    ("kind", "family"), [("samples", "negative_binomial"), ("replicates", "gaussian")]
)
def test_gaps_and_partitions_change_nothing(kind, family):
    table = TABLES[kind]
    table = table.assign(gappy=table[family].mask((table["level"] == "q") | (table["u"] > 9)))
    given = {"coords": UV, "basis": basis_for(kind), "family": family, kind: "level"}
    with pytest.warns(jesf.JesfWarning, match="Dropped"):
        fits = jesf.resf(f"{family} + gappy ~ a + b", data=dd.from_pandas(table, 2), **given)
    alone = jesf.resf("gappy ~ a + b", data=table.dropna(), **given)
    dense.assert_same_fit(fits[family], fitted(kind, family), 1e-3)
    dense.assert_same_fit(fits["gappy"], alone, 1e-3)
    assert_allclose(fits.glance()["spatial_z"][1], alone.glance()["spatial_z"][0], atol=0.02)


@slow
def test_large_samples_take_cells_and_end_near_the_optimum(monkeypatch, tmp_path):
    table = blocks.table_of([1500, 900, 100, 1], seed=2)
    basis = jesf.moran_basis(table[UV], samples=table["level"], n_vectors=40, method="nystrom")
    rng, counts = np.random.default_rng(0), table["negative_binomial"].to_numpy()
    y = np.column_stack([counts, rng.binomial(counts, 0.05), rng.poisson(0.5, len(table))])
    given = {"data": table, "coords": UV, "basis": basis, "samples": "level", "family": "poisson"}
    asked = {"data": table, "se": True, "interval": "mean"}
    with pytest.warns(jesf.JesfWarning, match="Overdispersed"):
        monkeypatch.setattr(compact, "MAX_EXACT_BYTES", 0)
        monkeypatch.setattr(solver, "SMALL", 0)
        fits = jesf.resf(y, "~ a + b", **given)
    prior = [
        dense.prior(basis[own].eigenvalues, fits.alpha[0], fits.sigma_gamma[0]) for own in "pqr"
    ]
    is_own = pd.get_dummies(table["level"]).to_numpy(float)
    fields = [basis[own].vectors(table[UV]) * is_own[:, [k]] for k, own in enumerate("pqr")]
    variances = np.concatenate([*prior, [fits.glance()["sigma[level]"][0] ** 2] * 4])
    z = np.hstack([*fields, is_own, np.ones((len(table), 1)), table[["a", "b"]]])
    expected = dense.laplace(counts, z[:, -3:], z[:, :-3], variances, "poisson", 1)
    assert fits.converged.all()
    assert_array_less(np.abs(fits.coef[0] - expected.effects[-3:]), 0.05 * fits.se[0])
    assert_allclose(fits.se[0] ** 2, np.diag(expected.covariance)[-3:], rtol=0.04)
    assert fits.loglik[0] == pytest.approx(expected.loglik, abs=0.05)

    mean, se = fits.predict(**asked)
    of_eta = np.sqrt(np.sum(z @ expected.covariance * z, axis=1))
    assert np.median(np.abs(np.log(se[:, 0] / mean[:, 0] / of_eta))) < 0.02
    assert all(type(own.blocks).__name__ == "CoarseBlocks" for own in fits._estimates.designs)
    fits.save(tmp_path / "fits.jesf")
    assert_array_equal(jesf.load(tmp_path / "fits.jesf").predict(**asked), (mean, se))


@slow
def test_other_terms_and_options_go_with_samples():
    table = TABLES["samples"]
    fit = fitted("samples", smooth="b", time="day", cov_type="robust", transform="yeo-johnson")
    assert fit.converged
    assert_allclose(fit.predict(data=table), fit.fitted)
    known, later = (fit.predict(data=table.assign(day=day), se=True)[1] for day in (3, 3.5))
    assert np.isfinite([known, later]).all()


def test_samples_are_the_replicates_even_if_they_do_not_differ():
    table = TABLES["samples"]
    centred = table["gaussian"] - table.groupby("level")["gaussian"].transform("mean")
    noise = np.random.default_rng(0).normal(size=len(table))
    table = table.assign(gaussian=centred, a=table["level"].factorize()[0] % 2, b=noise)
    fit = fitted("samples", data=table)
    assert fit.glance()["sigma[level]"][0] == 0
    assert fit.wald_test("a")["df_denom"][0] < 4
    assert fit.wald_test("b")["df_denom"][0] > 100


def test_bad_labels_and_options_are_refused_by_name():
    table = TABLES["samples"]
    given = {"data": table, "coords": UV}

    def refusal(**options):
        with pytest.raises((ValueError, TypeError)) as error:
            jesf.resf("gaussian ~ a", **given | options)
        return str(error.value)

    assert "samples is not supported together with replicates" in refusal(
        samples="level", replicates="day"
    )
    assert "local=True is not supported together with samples" in refusal(
        samples="level", local=True
    )
    assert "one factor" in refusal(samples=["level", "crew"])
    assert "named twice" in refusal(samples="level", groups="level")
    assert "samples" in refusal(samples="slide")
    assert "samples" in refusal(samples=table["level"].to_numpy()[1:])
    assert "has one level" in refusal(replicates=np.zeros(len(table)))
    assert "moran_basis(coords, samples=" in refusal(samples="level", basis=basis_for("replicates"))
    assert "one for each sample" in refusal(basis=basis_for("samples"))
    assert "has no sample" in refusal(samples="crew", basis=basis_for("samples"))
    assert "site_effects" in refusal(samples="level", site_effects=True)
    assert "enough distinct sites" in refusal(samples=np.arange(len(table)) // 2)
    with pytest.raises(ValueError, match="has no replicates"):
        fitted("samples").predict(data=table, replicates="level")
    with pytest.raises(ValueError, match="samples must have a label for each row"):
        fitted("samples").predict(data=table, samples=1)
    with pytest.raises(ValueError, match="Each sample has vectors of its own"):
        jesf.plot.eigenvector(basis_for("samples"), table[UV])


def test_too_many_blocks_are_refused_at_once():
    sites, y = np.random.default_rng(0).random((12_000, 2)), np.arange(12_000.0)
    with pytest.raises(ValueError, match="6,000 levels, and the limit is 5,000"):
        jesf.resf(y, coords=sites, samples=y // 2)


def test_blocks_that_are_too_large_are_refused(monkeypatch):
    monkeypatch.setattr("jesf.models.memory.values_in_memory", lambda: 10 * 16 * 19 * 4)
    with pytest.raises(ValueError, match=r"5 samples of 16 columns each .* the limit is 4"):
        fitted("samples")
