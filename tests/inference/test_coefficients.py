"""vcov, wald_test and the standard error of the mean, against statsmodels and dense formulas."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import jesf
from tests import dense
from tests.release.observing import plots

OLD = Path(__file__).parents[1] / "data" / "version-1" / "plots"


@pytest.fixture(scope="module")
def table(case):
    rng = np.random.default_rng(0)
    return case.table.assign(
        kind=rng.choice(["p", "q]:r", "s"], 300),
        crew=rng.choice(list("xyz"), 300),
        count=rng.poisson(np.exp(0.3 * case.x[:, 0])),
    )


@pytest.fixture(scope="module")
def given(case, table):
    return {"data": table, "coords": ["u", "v"], "basis": case.basis}


def test_vcov_is_that_of_generalised_least_squares(case):
    y = dense.responses(case, [0.5, 2])
    fits = jesf.resf(y, case.x, **case.given)
    assert_array_equal(np.einsum("rkk->rk", fits.vcov()), fits.se**2)
    for one, fit in zip(y.T, fits, strict=True):
        prior = dense.prior(case.basis.eigenvalues, fit.alpha, fit.sigma_gamma / fit.sigma)
        expected = dense.mixed(one, case.design, case.vectors, prior).unscaled * fit.sigma**2
        assert_allclose(fit.vcov(), expected, rtol=1e-7)


@pytest.mark.parametrize(("y", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_a_factor_is_tested_as_statsmodels_does(case, table, given, y, family):
    fit = jesf.esf(f"{y} ~ C(kind) + b", family=family, **given)
    dummies = pd.get_dummies(table["kind"], drop_first=True).to_numpy(float)
    z = np.column_stack([np.ones(300), dummies, table["b"], case.vectors])
    if family == "gaussian":
        other = sm.OLS(table[y].to_numpy(), z).fit()
    else:
        other = sm.GLM(table[y].to_numpy(), z, sm.families.Poisson()).fit(tol=1e-12)
    assert_allclose(fit.vcov(), other.cov_params()[:4, :4], rtol=1e-5)
    for terms, columns in [("kind", [1, 2]), (["C(kind)", "b"], [1, 2, 3])]:
        expected = other.wald_test(np.eye(z.shape[1])[columns], scalar=True)
        row = fit.wald_test(terms).iloc[0]
        statistic = row["statistic"] * (1 if family == "gaussian" else len(columns))
        assert_allclose([statistic, row["p_value"]], [expected.statistic, expected.pvalue], 1e-4)


@pytest.mark.parametrize(
    ("formula", "name", "n_columns"),
    [
        ("y ~ kind * crew", "kind", 2),
        ("y ~ kind * crew", "crew : kind", 4),
        ("y ~ a + kind:crew", "kind:crew", 8),
        ("y ~ poly(a, 3) + b", "a", 3),
        ("y ~ a + I(a**2)", "a", 1),
    ],
)
def test_a_name_stands_for_its_columns(given, formula, name, n_columns):
    assert jesf.esf(formula, **given).wald_test(name)["df_num"].item() == n_columns


def test_one_column_has_its_t_test_and_a_bad_response_none(case):
    y = np.column_stack([case.y, np.ones(300)])
    with pytest.warns(jesf.JesfWarning, match="constant"):
        fits = jesf.resf(y, case.x, **case.given)
    assert_allclose(fits.wald_test("x1")["p_value"], [fits[0].tidy()["p_value"][2], np.nan])
    assert_array_equal(fits[1].vcov(), 0)
    for terms, message in [("x9", "names 'x9'"), ([], "empty")]:
        with pytest.raises(ValueError, match=message):
            fits.wald_test(terms)


def test_a_file_of_the_first_release_has_a_covariance():
    old = jesf.load(OLD / "weights.jesf")
    given = {"data": plots(), "coords": ["u", "v"], "basis": old.basis}
    new = jesf.resf("y ~ a + b", weights="w", method="ml", **given)
    assert_allclose(old.vcov(), new.vcov(), rtol=1e-3, atol=1e-6)
