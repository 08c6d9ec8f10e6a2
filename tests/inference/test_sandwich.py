"""cov_type="robust", against statsmodels and the dense sandwich."""

import dask.array as da
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jesf
from tests import dense
from tests.inference.test_groups import coverage

ROBUST = {"cov_type": "robust"}


def test_esf_has_the_hc2_of_statsmodels_for_each_response(case):
    rng = np.random.default_rng(0)
    weights, y = rng.uniform(0.5, 2, 300), dense.responses(case, [1, 2, 0]) * [1, 1e150, 0]
    y[:40, 0] = np.nan
    with pytest.warns(jesf.JesfWarning):
        fits = jesf.esf(y, case.x, weights=weights, **ROBUST, **case.given)
    z = np.hstack([case.design, case.vectors])
    for fit, own, unit in zip(fits, y.T, [1, 1e150], strict=False):
        expected = sm.WLS(own / unit, z, weights, missing="drop").fit(cov_type="HC2")
        assert_allclose(fit.vcov()[1:, 1:] / unit**2, expected.cov_params()[1:3, 1:3], rtol=1e-6)
    assert (fits[2].se == 0).all()
    assert "; robust" in str(fits)


@pytest.mark.parametrize(
    ("family", "lazy"), [("gaussian", False), ("gaussian", True), ("negative_binomial", False)]
)
@pytest.mark.slow
def test_resf_with_groups_against_the_dense_sandwich(case, family, lazy):
    rng, groups = np.random.default_rng(1), np.arange(300) % 12
    offset = rng.normal(0, 0.2, 300)
    y = rng.negative_binomial(2, 2 / (2 + np.exp(case.y / 4 + offset + np.sin(groups))))
    given = {"family": family, "groups": groups, "offset": offset, **ROBUST, **case.given}
    fit = jesf.resf(da.from_array(y, 100) if lazy else y, case.x, **given)
    prior = dense.prior(case.basis.eigenvalues, fit.alpha, fit.sigma_gamma)
    prior = np.r_[prior, np.full(12, fit.glance()["sigma[group]"].item() ** 2)]
    z = np.hstack([np.hstack([case.vectors, np.eye(12)[groups]]) * np.sqrt(prior), case.design])
    mean = fit.predict(case.x, coords=case.xy, groups=groups, offset=offset)
    if family == "gaussian":
        scores, weights = (y - mean) / fit.sigma**2, np.full(300, fit.sigma**-2)
    else:
        excess = 1 + mean / fit.size
        scores, weights = (y - mean) / excess, mean * (1 + y / fit.size) / excess**2
    ridge = np.diag(np.arange(45) < 42)
    inverse = np.linalg.inv(z.T * weights @ z + ridge)
    noise = scores**2 / (1 - weights * np.sum(z @ inverse * z, axis=1))
    expected = inverse @ (z.T * noise @ z + ridge) @ inverse
    assert_allclose(fit.vcov(), expected[-3:, -3:], rtol=1e-4)


def test_uneven_noise_is_covered(case):
    noise = np.abs(case.x[:, 1:]) * np.random.default_rng(2).normal(size=(300, 600))
    y = case.x[:, 1:] + np.sin(case.xy[:, :1] / 2) + noise
    assert coverage(jesf.resf(y, case.x, **case.given), "x1", 1) < 0.85
    assert 0.92 < coverage(jesf.resf(y, case.x, **ROBUST, **case.given), "x1", 1) < 0.97


def test_a_local_error_is_refused(case):
    with pytest.raises(ValueError, match="cov_type"):
        jesf.resf(case.y, local=True, **ROBUST, **case.given)
