import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import jesf


def amounts(case, shape=3):
    mean = np.exp(np.sin(case.xy[:, 1] / 1.5) + 0.3 * case.x[:, 0])
    return np.random.default_rng(0).gamma(shape, mean / shape)


# From mgcv 1.8-41, with E the exact vectors times Λ(α)^½ at the α given here:
#   gam(CMEDV ~ RM + AGE + E, family = Gamma("log"), method = "REML",
#       paraPen = list(E = list(diag(ncol(E)))))
# The shape is 1 / reml.scale. Its standard errors come from the expected information.
@pytest.mark.slow
def test_against_mgcv(boston):
    fit = jesf.resf("CMEDV ~ RM + AGE", data=boston, coords=["x", "y"], family="gamma")
    assert_allclose([fit.alpha, fit.sigma_gamma, fit.shape], [0.575222, 0.277586, 22.97114], 1e-4)
    assert_allclose(fit.coef, [1.62514845, 0.26904786, -0.00381548], rtol=1e-5)
    assert fit.loglik == pytest.approx(-1530.74397, abs=1e-4)
    assert_allclose(fit.se, [0.12029111, 0.01696481, 0.00074192], rtol=0.05)


@pytest.mark.slow
def test_the_unit_of_y_moves_the_intercept_alone(case):
    y = amounts(case)[:, None] * [1e-9, 1, 1e9]
    fits = jesf.resf(y, case.x, family="gamma", **case.given)
    table = fits.glance()[["shape", "sigma_gamma", "spatial_share", "spatial_z"]]
    assert_allclose(table, table.iloc[[1] * 3], rtol=1e-3)
    assert_allclose(fits.coef[:, 0] - fits.coef[1, 0], np.log([1e-9, 1, 1e9]), atol=1e-5)
    assert abs(fits.shape[1] - 3) < 0.6
    assert "gamma family" in str(fits[1])
    assert "shape" in str(fits[1])
    assert "shape" in str(fits)


def test_it_compares_with_a_gaussian_fit_and_not_with_counts(case):
    y = np.ceil(20 * amounts(case))
    gamma, gaussian, counts = (
        jesf.resf(y, case.x, family=family, **case.given)
        for family in ("gamma", "gaussian", "negative_binomial")
    )
    assert jesf.compare(gamma, gaussian)["aic"].argmin() == 0
    with pytest.warns(jesf.JesfWarning, match="A density and the probability"):
        jesf.compare(gamma, counts)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("value", [0, -1])
def test_y_must_be_positive(case, container, value):
    y = np.column_stack([amounts(case)] * 2)
    y[7, 1] = value
    with pytest.raises(ValueError, match=f"positive numbers, but 'y1' is {value} at row 7"):
        jesf.resf(container(y), family="gamma", **case.given)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:overflow encountered")
def test_amounts_whose_squares_overflow_are_a_failure(case):
    y = np.random.default_rng(0).gamma(3, size=300)
    with pytest.warns(jesf.JesfWarning, match="1 numerical failure"):
        fits = jesf.resf(np.column_stack([y, 1e200 * y]), case.x, family="gamma", **case.given)
    assert fits.converged.tolist() == [True, False]
