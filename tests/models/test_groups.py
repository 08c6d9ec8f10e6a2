import tracemalloc
from itertools import product

import anndata
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_less
from scipy import optimize

import jesf
from jesf.cli.commands import main
from jesf.inputs.roles.groups import read_factors
from tests import dense


@pytest.fixture(scope="module")
def grouped(case):
    rng = np.random.default_rng(3)
    table = case.table.assign(
        school=rng.integers(0, 25, 300),
        team=rng.choice(list("abcdef"), 300),
        w=rng.uniform(1, 3, 300),
    )
    indicators = [pd.get_dummies(table[name]).to_numpy(float) for name in ("school", "team")]
    table["y"] += indicators[0] @ rng.normal(size=25) + indicators[1] @ rng.normal(size=6)
    return table, indicators


def random_part(case, indicators, alpha, sigma_gamma, *sigmas):
    """The columns, and their prior variances relative to σ²."""
    variances = [dense.prior(case.basis.eigenvalues, alpha, sigma_gamma)]
    variances += [
        np.full(g.shape[1], sigma**2) for g, sigma in zip(indicators, sigmas, strict=True)
    ]
    return np.hstack([case.vectors, *indicators]), np.concatenate(variances)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_crossed_groups_against_the_dense_formulas(case, grouped, method):
    (table, indicators), reml = grouped, method == "reml"
    options = {"groups": ["school", "team"], "method": method, "variance": "reml"}
    fit = jesf.resf("y ~ a + b", data=table, **options, **case.given)
    row, y = fit.glance().iloc[0], table["y"].to_numpy()
    sigmas = row[["sigma_gamma", "sigma[school]", "sigma[team]"]].to_numpy(float) / fit.sigma
    z, variances = random_part(case, indicators, fit.alpha, *sigmas)
    expected = dense.mixed(y, case.design, z, variances, reml)
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-8)
    assert_allclose(fit.coef, expected.coef, rtol=1e-8)
    assert_allclose(fit.se, fit.sigma * np.sqrt(np.diag(expected.unscaled)), rtol=1e-8)

    def minus_loglik(theta):
        return -dense.mixed(
            y, case.design, *random_part(case, indicators, *np.exp(theta)), reml
        ).loglik

    assert fit.loglik > -optimize.minimize(minus_loglik, np.zeros(4), tol=1e-3).fun - 1e-5

    columns = np.hstack([z, case.design])
    inverse = np.linalg.inv(columns.T @ columns + np.diag(np.r_[1 / variances, 0, 0, 0]))
    effects = fit.group_effects
    assert list(effects["level"]) == [*range(25), *"abcdef"]
    assert_allclose(effects["estimate"], (variances * (expected.weighted @ z))[30:], atol=1e-8)
    assert_allclose(effects["std_error"], fit.sigma * np.sqrt(np.diag(inverse))[30:-3], rtol=1e-8)
    assert row["edf"] == pytest.approx(np.trace(inverse @ columns.T @ columns))
    assert_allclose(fit.fitted, y - expected.weighted, atol=1e-8)

    # An unseen school has effect zero, and brings its whole variance.
    for school, unseen in ((table["school"], 0), (99, 1)):
        columns[:, 30:55] *= 1 - unseen
        mean, se = fit.predict(data=table.assign(school=school), coords=case.xy, se=True)
        spread = np.sum(columns @ inverse * columns, axis=1) + 1 + unseen * sigmas[1] ** 2
        assert_allclose(mean, columns @ inverse @ np.hstack([z, case.design]).T @ y, atol=1e-8)
        assert_allclose(se, fit.sigma * np.sqrt(spread), rtol=1e-8)


@pytest.mark.slow
def test_boston_towns_against_spmoran(boston, spmoran):
    expected = spmoran["boston"]["exponential"]["resf_groups_TOWN"]
    fit = jesf.resf(spmoran["boston"]["formula"], data=boston, coords=["x", "y"], groups="TOWN")
    row, y = fit.glance().iloc[0], boston["CMEDV"].to_numpy()
    x, towns = boston.assign(Intercept=1)[fit.terms].to_numpy(), pd.get_dummies(boston["TOWN"])

    def with_towns(indicators, alpha, sigma_gamma, group_sd, sigma):
        z = np.hstack([fit.basis.vectors(boston[["x", "y"]]), indicators])
        of_vectors = dense.prior(fit.basis.eigenvalues, alpha, sigma_gamma)
        return dense.mixed(
            y, x, z, np.r_[of_vectors, [group_sd**2] * indicators.shape[1]] / sigma**2
        )

    ours = with_towns(towns, *row[["alpha", "sigma_gamma", "sigma[TOWN]", "sigma"]])
    assert_allclose(np.r_[fit.coef, fit.loglik], np.r_[ours.coef, ours.loglik])
    # spmoran holds the effect of the most frequent level at zero; otherwise it is this model.
    theta = [expected[name] for name in ("alpha", "sigma_gamma", "group_sd", "sigma")]
    theirs = with_towns(towns.drop(columns="Cambridge"), *theta)
    assert_array_less(np.abs(theirs.coef - expected["coef"])[1:], 0.01 * fit.se[1:])
    assert theirs.loglik == pytest.approx(expected["loglik"], abs=0.01)
    assert fit.loglik > with_towns(towns, *theta).loglik > expected["loglik"]
    assert "TOWN" in str(fit)


@pytest.mark.slow
def test_many_responses_with_weights_and_gaps_equal_single_fits(case, grouped):
    table = grouped[0].assign(gappy=lambda t: t["y"].mask(t["school"] < 3), flat=1.0)
    given = {"data": table, "groups": "school", "weights": "w", **case.given}
    with pytest.warns(jesf.JesfWarning):
        fits = jesf.resf(["y", "gappy", "flat"], "~ a + b", **given)
        alone = jesf.resf("gappy ~ a + b", **given)
    dense.assert_same_fit(fits["gappy"], alone, 1e-4)
    assert list(fits.status) == ["converged", "converged", "constant"]
    assert_allclose(fits.predict(data=table, coords=case.xy)[:, 2], 1)

    row, roots = fits.glance().iloc[0], np.sqrt(table["w"].to_numpy())
    sigmas = row[["sigma_gamma", "sigma[school]"]].to_numpy(float) / row["sigma"]
    z, variances = random_part(case, grouped[1][:1], row["alpha"], *sigmas)
    covariance = np.diag(roots**-2) + z * variances @ z.T
    assert row["loglik"] == pytest.approx(dense.gls(table["y"], case.design, covariance).loglik)


def test_groups_that_do_not_differ_give_the_plain_fit(case):
    plain = jesf.resf(case.y, case.x, variance="reml", **case.given)
    labels = np.argsort(np.argsort(plain.residuals)) % 5  # each has its share of every residual
    fit = jesf.resf(case.y, case.x, groups=labels, **case.given)
    assert fit.glance()["sigma[group]"][0] == 0
    assert not fit.group_effects["estimate"].any()
    dense.assert_same_fit(fit, plain, 1e-3)


@pytest.mark.slow
def test_five_thousand_levels_need_no_dense_indicators(case):
    rng, n = np.random.default_rng(0), 30_000
    xy, labels, effects = rng.uniform(0, 10, (n, 2)), np.arange(n) % 5000, rng.normal(0, 2, 5000)
    y = np.sin(xy[:, 0]) + effects[labels] + rng.normal(size=n)
    tracemalloc.start()
    fit = jesf.resf(y, coords=xy, basis=case.basis, groups=labels, variance="reml")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * 5000 / 2
    assert fit.glance()["sigma[group]"][0] == pytest.approx(2, rel=0.05)


def test_bad_groups(case, grouped):
    for labels, message in (
        (np.ones(300), "one level"),
        (np.arange(300), "every row"),
        ([1, 2], "shape"),
    ):
        with pytest.raises(ValueError, match=message):
            jesf.resf(case.y, groups=labels, **case.given)
    fit = jesf.resf(case.y, groups=grouped[0]["school"], **case.given)
    with pytest.raises(ValueError, match="pass groups="):
        fit.predict(coords=case.xy)
    with pytest.raises(TypeError, match="Convert them"):
        fit.predict(coords=case.xy[:2], groups=["1", "2"])


@pytest.mark.parametrize(("family", "precision"), [("gaussian", "float64"), ("poisson", "float32")])
@pytest.mark.slow
def test_groups_that_the_covariates_span_have_no_variance(case, grouped, family, precision):
    table = grouped[0].assign(count=np.random.default_rng(0).poisson(np.exp(case.y / 4)))
    given = {"data": table, "coords": ["u", "v"], "basis": case.basis, "family": family}
    fit = jesf.resf("count ~ a + team", groups="team", precision=precision, **given)
    assert fit.glance()["sigma[team]"].item() == 0
    given |= {"variance": "reml"} if family == "gaussian" else {}
    dense.assert_same_fit(fit, jesf.resf("count ~ a + team", **given), 1e-3)


@pytest.mark.slow
def test_a_response_that_its_groups_fit_exactly_gets_no_local_error(case):
    groups = np.arange(300) % 7
    with pytest.warns(jesf.JesfWarning, match="perfect fit"):
        fit = jesf.resf(np.sin(groups), groups=groups, local=True, **case.given)
    assert fit.glance()["local_range"].isna().all()


@pytest.fixture(scope="module")
def nested(case):
    """Plots 0 to 4 in each of six blocks, and a column that tells all thirty apart."""
    rng, plot = np.random.default_rng(4), np.arange(300) % 30
    table = case.table.assign(block=np.array(list("abcdef"))[plot // 5], plot=plot % 5, each=plot)
    table["y"] += rng.normal(size=6)[plot // 5] + rng.normal(size=30)[plot]
    given = {"coords": ["u", "v"], "basis": case.basis}
    return table, given, jesf.resf("y ~ a + b", data=table, groups=["block", "each"], **given)


@pytest.mark.parametrize(
    ("groups", "container"),
    [
        ("block/plot", pd.DataFrame),
        (["block/plot", "plot:block", "block : plot"], pd.DataFrame),
        (["block", "block:plot"], lambda table: table.to_dict("list")),
        (["block", "block / plot"], lambda table: dd.from_pandas(table, 3)),
        ("block/plot", lambda table: anndata.AnnData(obs=table.rename(index=str))),
    ],
)
def test_nested_groups_are_those_with_a_label_for_each_plot(nested, groups, container):
    table, given, expected = nested
    fit = jesf.resf("y ~ a + b", data=container(table), groups=groups, **given)
    dense.assert_same_fit(fit, expected)
    effects = fit.group_effects.iloc[6:]
    assert set(effects["group"]) == {"block:plot"}
    assert list(effects["level"]) == list(product("abcdef", range(5)))
    assert_allclose(effects["estimate"], expected.group_effects["estimate"][6:], atol=1e-6)


@pytest.mark.filterwarnings("error::FutureWarning")
def test_dates_as_labels(nested):
    table, given, expected = nested
    table = table.assign(each=pd.to_datetime(table["each"], unit="D"))
    fit = jesf.resf("y ~ a + b", data=table, groups=["block", "each"], **given)
    assert_allclose(fit.predict(data=table), expected.fitted, atol=1e-6)


def test_nested_groups_of_new_rows(nested, tmp_path):
    table, given, expected = nested
    jesf.resf("y ~ a + b", data=table, groups="block/plot", **given).save(tmp_path / "fit.jesf")
    fit = jesf.load(tmp_path / "fit.jesf")
    new = table[:4].assign(plot=[0.0, 1, 2, 9], each=[0, 1, 2, 99])  # the last is unseen
    right = expected.predict(data=new, se=True)
    for groups in (None, "block/plot", ["block", "plot"], new[["plot", "block"]]):
        assert_allclose(fit.predict(data=new, groups=groups, se=True), right, rtol=1e-6)
    for labels in (new[["block", "plot"]].to_numpy(), new.astype({"plot": str})):
        with pytest.raises(TypeError, match="'block:plot' has labels such as"):
            fit.predict(data=new, groups=labels)


def test_nested_groups_of_a_cube_and_of_lazy_rows(nested):
    table, given, expected = nested
    cube = table.set_axis(pd.MultiIndex.from_product([range(20), range(15)])).to_xarray()
    fit = jesf.resf("y ~ a + b", data=cube, groups="block/plot", **given)
    assert_allclose(np.ravel(fit.predict(data=cube)), expected.fitted, atol=1e-6)
    assert_allclose(fit.predict(data=dd.from_pandas(table, 2)), expected.fitted, atol=1e-6)


def test_nested_groups_on_the_command_line(nested, tmp_path, monkeypatch):
    table, given, expected = nested
    monkeypatch.chdir(tmp_path)
    given["basis"].save("basis.jesf")
    table.to_csv("plots.csv", index=False)
    table.rename(columns={"block": "field"})[:2].to_csv("new.csv", index=False)
    flags = ["--coords", "u", "v", "--basis", "basis.jesf", "--groups", "block/plot"]
    assert main(["fit", "plots.csv", "y ~ a + b", *flags, "--out", "fit"]) == 0
    for source in (["plots.csv"], ["new.csv", "--groups", "field/plot"]):
        assert main(["predict", "fit", *source, "--out", "out.csv"]) == 0
        assert_allclose(pd.read_csv("out.csv")["predicted_y"][:2], expected.fitted[:2], atol=1e-6)


def test_what_the_names_of_groups_stand_for():
    frame = pd.DataFrame({"a": [1, 1, 2], "b": ["x", None, "x"], "c": 0, "kg/ha": 5, "b:c": 7})
    assert list(read_factors(["a/b/c", "a"], frame)) == ["a", "a:b", "a:b:c"]
    assert read_factors(["kg/ha", "b:c"], frame).iloc[0].tolist() == [5, 7]
    combined = read_factors(["a:b"], frame)["a:b"]
    assert combined.isna().tolist() == [False, True, False]
    assert combined.dropna().tolist() == [(1, "x"), (2, "x")]
    with pytest.raises(ValueError, match="groups needs 'd', which the table lacks"):
        read_factors(["a/d"], frame)


def test_columns_beyond_memory_are_refused_with_the_limit(case, monkeypatch):
    monkeypatch.setattr("jesf.models.memory.values_in_memory", lambda: 2**31)  # 16 GiB
    rows = np.arange(40_000)
    groups = pd.DataFrame({"pupil": rows % 20_001, "tutor": rows // 2})
    given = {"coords": case.xy[rows % 300], "basis": case.basis}
    with pytest.raises(ValueError, match=r"20,000 of them for 'tutor'.* the limit is 7,7\d\d\."):
        jesf.resf(np.sin(rows), groups=groups, **given)
    monkeypatch.setattr("jesf.models.memory.values_in_memory", lambda: 1000)
    with pytest.raises(ValueError, match=r"X has 31 columns.* the limit is 10\."):
        jesf.resf(case.y, case.vectors, **case.given)
