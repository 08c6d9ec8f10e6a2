"""Contrasts of levels, hypotheses as matrices, and q-values."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse, stats

import jesf

KINDS = ["clay", "loam", "sand", "silt"]
NUMBERS = ["estimate", "std_error", "p_value"]


@pytest.fixture(scope="module")
def table(case):
    rng = np.random.default_rng(0)
    codes = rng.integers(4, size=300)
    noise = rng.normal(size=(300, 2))
    return case.table.assign(
        kind=np.array(KINDS)[codes], p=0.3 * codes + noise[:, 0], q=noise[:, 1]
    )


@pytest.fixture(scope="module")
def given(case, table):
    return {"data": table, "coords": ["u", "v"], "basis": case.basis}


@pytest.fixture(scope="module")
def ols(case, table):
    """With a coefficient for each level, then a, then the vectors."""
    x = np.column_stack([pd.get_dummies(table["kind"]), table["a"], case.vectors])
    return sm.OLS(table["p"], x).fit()


def by_statsmodels(ols, weights):
    test = ols.t_test(np.pad(weights, ((0, 0), (0, len(ols.params) - 4))))
    return np.column_stack([test.effect, test.sd, test.pvalue])


@pytest.mark.parametrize(
    "side",
    ["kind + a", "0 + kind + a", "a + C(kind, contr.helmert)", "C(kind, Treatment('sand')) + a"],
)
def test_contrasts_are_statsmodels_in_any_coding(given, ols, side):
    fit, each = jesf.esf(f"p ~ {side}", **given), np.eye(4)
    rest = fit.contrasts("kind")
    assert list(rest) == list(fit.tidy())
    assert list(rest["term"]) == [f"{kind} - rest" for kind in KINDS]
    assert_allclose(rest[NUMBERS], by_statsmodels(ols, each - (1 - each) / 3), rtol=1e-6)
    of_loam = fit.contrasts("kind", against="loam")
    assert_allclose(of_loam[NUMBERS], by_statsmodels(ols, each[[0, 2, 3]] - each[1]), rtol=1e-6)
    pairs = fit.contrasts("kind", against="pairs").set_index("term")
    assert len(pairs) == 6
    assert_allclose(pairs.loc[["silt - sand"], NUMBERS], by_statsmodels(ols, each[3:] - each[2]))


def test_a_matrix_in_the_wald_test(given, ols):
    fit = jesf.esf("p ~ kind + a", **given)
    expected = ols.f_test("x3 = x2, x4 = x2")
    matrix = np.array([[0, -1, 1, 0, 0], [0, -1, 0, 1, 0], [0, 0, -1, 1, 0]])  # of rank two
    named = pd.DataFrame(matrix, columns=fit.terms).iloc[:, [3, 1, 2]]
    for own in (matrix, matrix.tolist(), named):
        found = fit.wald_test(own).iloc[0]
        assert found["df_num"] == 2
        assert_allclose(
            found[["statistic", "p_value"]].tolist(), [expected.fvalue, expected.pvalue]
        )
    with pytest.raises(ValueError, match="a column for each of the fit's 5 terms"):
        fit.wald_test(matrix[:, 1:])


def test_the_matrix_may_come_in_any_form(given, ols):
    fit, row = jesf.esf("p ~ kind + a", **given), [0, -1, 1, 0, 0]
    named = pl.DataFrame({fit.terms[2]: [1], fit.terms[1]: [-1]})
    for own in (row, np.array(row), (tuple(row),), sparse.csr_array([row]), named):
        assert_allclose(fit.wald_test(own)["p_value"], ols.f_test("x3 = x2").pvalue)
    with pytest.raises(ValueError, match="rows of numbers of one length"):
        fit.wald_test([row, row[1:]])


def test_q_values_are_adjusted_within_each_term(given):
    fits = jesf.esf("y + p + q ~ kind + a", **given)
    for table in (fits.tidy(), fits.contrasts("kind"), fits.wald_test("kind")):
        p, q = (table[name].to_numpy().reshape(3, -1) for name in ("p_value", "q_value"))
        assert table.columns[-1] == "q_value"
        assert_allclose(q, stats.false_discovery_control(p))
    assert "q_value" not in fits["p"].tidy()


@pytest.mark.filterwarnings("ignore::jesf.JesfWarning")
@pytest.mark.parametrize(("absent", "estimate"), [(0, -np.inf), (np.nan, np.nan)])
@pytest.mark.slow
def test_an_empty_or_lacking_reference_level_leaves_the_others(
    table, given, absent, estimate, tmp_path
):
    counts = np.random.default_rng(1).poisson(np.exp(table["p"] / 2))
    table = table.assign(full=counts, count=np.where(table["kind"] == "clay", absent, counts))
    given = given | {"family": "poisson"}
    jesf.esf("count + full ~ kind + a", **given | {"data": table}).save(tmp_path / "fit.jesf")
    found = jesf.load(tmp_path / "fit.jesf")["count"].contrasts("kind")
    others = jesf.esf("count ~ kind + a", **given | {"data": table[table["kind"] != "clay"]})
    assert_allclose(found["estimate"][0], estimate)
    assert_allclose(found[NUMBERS][1:], others.contrasts("kind")[NUMBERS], atol=1e-3)


def test_what_cannot_be_contrasted_is_said(given):
    fit = jesf.esf("p ~ kind + a", **given)
    with pytest.raises(ValueError, match=r"got 'a'\. The factors are 'kind'"):
        fit.contrasts("a")
    with pytest.raises(ValueError, match="against must be 'rest', 'pairs' or a level"):
        fit.contrasts("kind", against="peat")
    with pytest.warns(jesf.JesfWarning, match="also in 'kind:a'"):
        jesf.esf("p ~ kind * a", **given).contrasts("kind")
    with pytest.raises(ValueError, match=r"by='kind'.*'kind\[T.loam\]'"):
        jesf.resf("p ~ kind", varying="kind", **given)
