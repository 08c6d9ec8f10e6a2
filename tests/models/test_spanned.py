"""Terms of which X spans all or a part. What X spans belongs to its coefficients."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jesf


@pytest.fixture(scope="module")
def survey(case):
    """Four summers. The map does not change, but its level does."""
    rng, year = np.random.default_rng(2), np.arange(300) % 4
    season = rng.uniform(0, 0.2, 300)
    eta = np.sin(case.xy[:, 0] / 2) + np.array([0, 0.6, -0.4, 0.3])[year]
    return case.table.assign(
        year=year,
        date=year + season,
        gaussian=eta + rng.normal(0, 0.5, 300),
        poisson=rng.poisson(np.exp(1 + eta)),
        seasonal=eta + np.sin(np.pi * season / 0.2) + rng.normal(0, 0.5, 300),
    )


@pytest.mark.parametrize("family", ["gaussian", pytest.param("poisson", marks=pytest.mark.slow)])
def test_a_factor_of_the_times_leaves_no_trend(case, survey, family):
    given = {"data": survey, "family": family, **case.given}
    fit = jesf.resf(f"{family} ~ C(year)", time="year", **given)
    without_time = jesf.resf(f"{family} ~ C(year)", **given)
    assert fit.glance()["sigma_time"].item() == 0
    assert_allclose(fit.se, without_time.se, rtol=0.1)
