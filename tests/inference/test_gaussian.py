import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jesf
from tests import dense

GAUSSIAN = {"spatial_test": "gaussian"}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_pure_noise_is_rejected_at_the_stated_rate(case, method):
    noise = np.random.default_rng(7).normal(size=(300, 10_000))
    p = jesf.resf(noise, case.x, method=method, **GAUSSIAN, **case.given).glance()["spatial_p"]
    assert 0.04 < np.mean(p < 0.05) < 0.06
    assert 0.005 < np.mean(p < 0.01) < 0.015


def test_statistic_share_and_q(case):
    y = dense.responses(case, [0, 0, 0.1, 0.3, 1, 100, 1000])
    fits = jesf.resf(y, case.x, **GAUSSIAN, **case.given)
    table = fits.glance()
    nulls = [dense.gls(one, case.design, np.eye(300)) for one in y.T]
    ratio = 2 * (fits.loglik - [null.loglik for null in nulls])
    assert_allclose(table["spatial_statistic"], ratio, atol=1e-3, rtol=1e-5)
    assert_allclose(table["spatial_q"], stats.false_discovery_control(table["spatial_p"]))
    assert (
        table["spatial_p"].iloc[-1] == 0 and table["spatial_statistic"][4:].is_monotonic_increasing
    )
    assert fits[3].glance()["spatial_q"].item() == table["spatial_q"][3]
    left = np.array([null.quadratic for null in nulls]) / 297
    assert_allclose(table["spatial_share"], 1 - 1 / left, atol=0.2)


def test_esf_on_all_vectors_has_the_f_test(case):
    y = dense.responses(case, [0.1])[:, 0]
    full = sm.OLS(y, np.hstack([case.design, case.vectors])).fit()
    row = jesf.esf(y, case.x, **GAUSSIAN, **case.given).glance().iloc[0]
    expected = full.compare_f_test(sm.OLS(y, case.design).fit())[:2]
    assert_allclose([row.spatial_statistic, row.spatial_p], expected)
