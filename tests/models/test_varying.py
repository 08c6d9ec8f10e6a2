import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jesf
from tests import dense


@pytest.fixture(scope="module")
def table(case):
    table = case.table.assign(a=case.table["a"] + 2)
    return table.assign(y=table["y"] + table["a"] * np.cos(table["v"] / 2))


def dense_fit(case, table, alphas, sigmas, reml):
    z = np.hstack([case.vectors, *(case.vectors * table[[name]].to_numpy() for name in "ab")])
    priors = [dense.prior(case.basis.eigenvalues, *own) for own in zip(alphas, sigmas, strict=True)]
    x = np.column_stack([np.ones(300), table[["a", "b"]]])
    return (
        dense.mixed(table["y"].to_numpy(), x, z, np.concatenate(priors), reml),
        z,
        np.concatenate(priors),
        x,
    )


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.slow
def test_against_the_dense_formulas_and_another_optimiser(case, table, method):
    fit = jesf.resf("y ~ a + b", data=table, varying=["a", "b"], method=method, **case.given)
    row, reml = fit.glance().iloc[0], method == "reml"
    alphas, sigmas = (row.filter(like=name).to_numpy(float) for name in ("alpha", "sigma_gamma"))
    expected, z, priors, x = dense_fit(case, table, alphas, sigmas / fit.sigma, reml)
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-8)
    assert_allclose(fit.coef, expected.coef, rtol=1e-8)
    assert_allclose(fit.fitted, table["y"] - expected.weighted, atol=1e-8)

    other = optimize.minimize(
        lambda theta: -dense_fit(case, table, *np.exp(theta).reshape(2, 3), reml)[0].loglik,
        np.zeros(6),
        bounds=[(np.log(0.05), np.log(10))] * 3 + [(-9, 4)] * 3,
    )
    assert fit.loglik > -other.fun - 1e-5

    scales = np.r_[np.sqrt(priors), 1, 1, 1]
    columns = np.hstack([z, x]) * scales
    inverse = (
        scales[:, None] * np.linalg.inv(columns.T @ columns + np.diag(np.arange(93) < 90)) * scales
    )
    picks = np.zeros((300, 93))
    picks[:, 30:60], picks[:, 91] = case.vectors, 1
    coef, se = fit.varying_coef(case.xy)
    assert list(coef) == ["Intercept", "a", "b"]
    assert_allclose(coef["a"], picks @ inverse @ np.hstack([z, x]).T @ table["y"], atol=1e-8)
    assert_allclose(se["a"], fit.sigma * np.sqrt(np.sum(picks @ inverse * picks, 1)), rtol=1e-8)
    assert_allclose(np.sum(coef * x, axis=1), fit.fitted, atol=1e-8)


def test_known_surfaces_are_recovered(case):
    rng = np.random.default_rng(0)
    xy, x = rng.uniform(0, 10, (4000, 2)), rng.normal(size=(4000, 2))
    truth = np.column_stack([np.sin(xy[:, 0] / 2), 2 + np.cos(xy[:, 1] / 2), xy[:, 0] / 5])
    y = truth[:, 0] + np.sum(x * truth[:, 1:], axis=1) + rng.normal(size=4000)
    fit = jesf.resf(y, x, coords=xy, basis=case.basis, varying=["x0", "x1"])
    coef, _ = fit.varying_coef()
    assert (np.mean((coef - truth) ** 2, axis=0) < 0.05 * truth.var(axis=0)).all()


def test_a_coefficient_that_does_not_vary_is_constant(case, table):
    # Noise with nothing in the direction of b ∘ E.
    products = case.vectors * table[["b"]].to_numpy()
    noise = np.random.default_rng(0).normal(size=300)
    noise -= products @ np.linalg.lstsq(products, noise)[0]
    data = table.assign(y=table["a"] * np.cos(table["v"] / 2) + 3 * table["b"] + noise)
    fit = jesf.resf("y ~ a + b", data=data, varying=["a", "b"], **case.given)
    assert fit.converged
    assert fit.glance()["sigma_gamma[b]"][0] == 0
    assert_allclose(fit.varying_coef()[0]["b"], fit.coef[2])
    rows = map(str.split, str(fit).splitlines())
    assert [cells[0] for cells in rows if "constant" in cells] == ["b"]


@pytest.mark.slow
def test_units_many_responses_and_groups(case, table):
    given = {"varying": ["a"], "groups": np.arange(300) % 7, **case.given}
    table = table.assign(y=table["y"] + np.arange(300) % 7)
    one = jesf.resf("y ~ a + b", data=table, **given)
    scaled = table.assign(a=table["a"] * 1e6, twice=2 * table["y"])
    both = jesf.resf(["y", "twice"], "~ a + b", data=scaled, **given)
    for found, expected in zip(both.varying_coef(), one.varying_coef(), strict=True):
        assert_allclose(found["twice", "a"] * 1e6 / 2, expected["a"], atol=1e-4)


@pytest.mark.slow
def test_boston_against_spmoran(boston, spmoran):
    expected = spmoran["boston"]["exponential"]["resf_varying_RM_AGE"]
    formula = spmoran["boston"]["formula"]
    fit = jesf.resf(
        formula, data=boston, coords=["x", "y"], varying=["RM", "AGE"], center_varying=False
    )
    assert fit.loglik > expected["loglik"]
    assert fit.coef[6] == pytest.approx(expected["RM_mean"], abs=fit.se[6])


def test_an_unknown_term_is_named(case, table):
    with pytest.raises(ValueError, match="'c', but the terms are 'Intercept', 'a'"):
        jesf.resf("y ~ a", data=table, varying=["c"], **case.given)


@pytest.mark.slow
@pytest.mark.parametrize("intercept", [True, False])
def test_a_centred_map_does_not_depend_on_the_origin(case, intercept, tmp_path):
    x = case.x[:, 1] - case.x[:, 1].mean()
    y, given = case.y + x * np.sin(case.xy[:, 0] / 2), {"varying": "x0", **case.given}
    with pytest.warns(jesf.JesfWarning, match="'x0', far from zero.*center_varying=True"):
        warned = jesf.resf(y, x + 50, intercept=intercept, **given)
    kept = jesf.resf(y, x + 50, intercept=intercept, center_varying=False, **given)
    assert (warned.loglik, *warned.coef) == (kept.loglik, *kept.coef)

    fit = jesf.resf(y, x + 50, intercept=intercept, center_varying=True, **given)
    row, design = fit.glance().iloc[0], np.c_[np.ones(300), x + 50][:, 1 - intercept :]
    priors = [
        dense.prior(
            case.basis.eigenvalues, row[f"alpha{own}"], row[f"sigma_gamma{own}"] / fit.sigma
        )
        for own in ("", "[x0]")
    ]
    random = np.hstack([case.vectors, x[:, None] * case.vectors])
    assert fit.loglik == pytest.approx(dense.mixed(y, design, random, np.hstack(priors)).loglik)
    if intercept:
        fit.save(tmp_path / "fit.jesf")
        surfaces, _ = jesf.load(tmp_path / "fit.jesf").varying_coef(case.xy)
        assert_allclose(surfaces["x0"], jesf.resf(y, x, **given).varying_coef()[0]["x0"], atol=1e-4)
        assert_allclose(np.sum(surfaces.to_numpy() * design, axis=1), fit.fitted, atol=1e-8)


@pytest.mark.slow
def test_bic_finds_which_coefficients_vary(case):
    rng, slope = np.random.default_rng(4), np.sin(case.xy[:, :1] / 2) + np.cos(case.xy[:, 1:] / 2)
    varies = np.array([[0, 0], [0, 1], [1, 0], [1, 1]] * 10)
    y = np.sin(case.xy[:, 1:]) + 0.7 * slope * (case.x @ varies.T) + rng.normal(size=(300, 40))
    table = jesf.resf(y, case.x, varying=["x0", "x1"], varying_select="bic", **case.given).glance()
    found = table[["sigma_gamma[x0]", "sigma_gamma[x1]"]].to_numpy() > 0
    assert np.mean((found == varies).all(axis=1)) >= 0.95


@pytest.mark.slow
def test_the_selection_is_the_subset_with_the_least_bic(case):
    """Signals on either side of the threshold."""
    rng, slope = np.random.default_rng(5), np.sin(case.xy[:, :1] / 2)
    y = slope * case.x[:, 1:] * np.linspace(0.15, 0.55, 7) + rng.normal(size=(300, 7))
    given = {"variance": "reml", **case.given}
    each = [jesf.resf(y, case.x, varying=own, **given).glance()["bic"] for own in (None, "x1")]
    chosen = jesf.resf(y, case.x, varying="x1", varying_select="bic", **given).glance()
    assert set(np.argmin(each, axis=0)) == {0, 1}
    assert_allclose(chosen["bic"], np.min(each, axis=0), atol=1e-4)


@pytest.mark.slow
def test_the_selection_of_counts(case):
    rng, slope = np.random.default_rng(6), 0.5 * np.sin(case.xy[:, :1] / 2)
    y = rng.poisson(np.exp(1 + slope * case.x[:, 1:] * [0, 0, 1, 1]))
    given = {"family": "poisson", "varying": "x1", **case.given}
    chosen, full = (jesf.resf(y, case.x, varying_select=own, **given) for own in ("bic", None))
    assert list(chosen.glance()["sigma_gamma[x1]"] > 0) == [False, False, True, True]
    assert_allclose(chosen.loglik[2:], full.loglik[2:], atol=1e-5)
