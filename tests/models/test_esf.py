import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import lars_path

import jesf
from tests import dense


def ols(case, y, chosen):
    return sm.OLS(y, np.hstack([case.design, case.vectors[:, chosen]])).fit()


def badness(fit, criterion):
    return -fit.rsquared_adj if criterion == "adj_r2" else getattr(fit, criterion)


def highest_vif(case, chosen):
    columns = np.hstack([case.x, case.vectors[:, chosen]])
    return np.diag(np.linalg.inv(np.corrcoef(columns.T))).max()


@pytest.mark.parametrize("select", ["all", "correlation", "stepwise", "lasso"])
def test_is_ols_on_the_selected_vectors(case, select):
    fit = jesf.esf(case.y, case.x, select=select, **case.given)
    expected, table, row = ols(case, case.y, fit.selected), fit.tidy(), fit.glance().iloc[0]
    assert_allclose(np.r_[fit.coef, fit.gamma[fit.selected]], expected.params)
    assert not fit.gamma[~fit.selected].any()
    assert_allclose(fit.se, expected.bse[:3])
    assert_allclose(table["p_value"], expected.pvalues[:3], rtol=1e-6)
    assert_allclose(table[["conf_low", "conf_high"]], expected.conf_int()[:3])
    # statsmodels does not count σ as a parameter; R does.
    assert_allclose([row.loglik, row.aic - 2], [expected.llf, expected.aic])
    assert_allclose(row.adj_r2, expected.rsquared_adj)
    mean, se = fit.predict(case.x, coords=case.xy, se=True)
    assert_allclose(mean, expected.fittedvalues, atol=1e-9)
    assert_allclose(se, expected.get_prediction().se_obs)


def test_correlation_screening(case):
    y = dense.responses(case, [0, 1, 3]) + 1e6
    fits = jesf.esf(y, case.x, select="correlation", min_correlation=0.05, **case.given)
    assert_array_equal(fits.selected, np.abs(np.corrcoef(y.T, case.vectors.T)[:3, 3:]) > 0.05)


@pytest.mark.parametrize(("criterion", "cap"), [("adj_r2", None), ("bic", None), ("aic", 1.2)])
def test_stepwise_equals_refitting_the_rows(case, criterion, cap):
    y = dense.responses(case, [0.2, 2])
    fits = jesf.esf(y, case.x, select="stepwise", criterion=criterion, max_vif=cap, **case.given)
    for response, selected in zip(y.T, fits.selected, strict=True):
        chosen = []
        while True:
            options = [chosen] + [[*chosen, j] for j in range(30) if j not in chosen]
            options = [s for s in options if cap is None or highest_vif(case, s) <= cap]
            best = min(options, key=lambda s, y=response: badness(ols(case, y, s), criterion))
            if best is chosen:
                break
            chosen = best
        assert sorted(chosen) == list(np.flatnonzero(selected))


@pytest.mark.parametrize("criterion", ["adj_r2", "bic"])
def test_lasso_picks_the_best_set_on_the_lars_path(case, criterion):
    y = dense.responses(case, [0, 0.3, 1, 5])
    fits = jesf.esf(y, case.x, select="lasso", criterion=criterion, **case.given)
    leave = np.eye(300) - case.design @ np.linalg.pinv(case.design)
    unit = leave @ case.vectors / np.linalg.norm(case.vectors, axis=0)
    for response, selected in zip(y.T, fits.selected, strict=True):
        path = lars_path(unit, leave @ response, method="lasso")[2].T
        sets = [np.zeros(30, bool), *(np.abs(path[1:] + path[:-1]) > 1e-12)]
        best = min(sets, key=lambda s, y=response: badness(ols(case, y, s), criterion))
        assert_array_equal(selected, best)


@pytest.mark.parametrize("select", ["stepwise", "lasso"])
def test_zero_and_one_vector_are_ordinary(case, select):
    columns = np.hstack([case.design, case.vectors])
    noise = case.y - columns @ np.linalg.lstsq(columns, case.y)[0]
    y = np.column_stack([noise, noise + 20 * case.vectors[:, 4]])
    fits = jesf.esf(y, case.x, select=select, **case.given)
    assert [list(np.flatnonzero(row)) for row in fits.selected] == [[], [4]]
    assert fits.converged.all()
    assert_allclose(fits.se[0], ols(case, noise, []).bse)


@pytest.mark.parametrize("select", ["all", "stepwise", "lasso"])
def test_a_vector_that_x_already_holds_is_left_out(case, select):
    fit = jesf.esf(case.y, case.vectors[:, :2], select=select, **case.given)
    assert fit.converged and not fit.selected[:2].any()
