"""The Tweedie and beta families beside mgcv, and the advice for a y outside a support."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jesf


# From mgcv 1.8-41, with E the exact vectors times Λ(α)^½ at the α given here:
#   gam(y ~ RM + AGE + E, family = tw(), method = "REML", paraPen = list(E = list(diag(ncol(E)))))
# and the same with betar(). Its standard errors come from the expected information.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "family", "expected", "slope", "se"),
    [
        (
            "ZN",
            "tweedie",
            {
                "alpha": 1.136565,
                "loglik": -722.267216,
                "dispersion": 18.20158,
                "tweedie_power": 1.057871,
            },
            0.3584348,
            0.1303623,
        ),
        (
            "NOX",
            "beta",
            {"alpha": 0.853276, "loglik": 810.238339, "precision": 138.83108},
            -0.0890390,
            0.0143502,
        ),
    ],
)
def test_against_mgcv(boston, y, family, expected, slope, se):
    fit = jesf.resf(f"{y} ~ RM + AGE", data=boston, coords=["x", "y"], family=family)
    assert_allclose([getattr(fit, name) for name in expected], list(expected.values()), rtol=1e-5)
    assert fit.coef[1] == pytest.approx(slope, rel=1e-5)
    assert fit.se[1] == pytest.approx(se, rel=0.01)


@pytest.mark.parametrize(
    ("family", "values", "taken_by"),
    [
        ("gamma", [0, 2.5], "tweedie"),
        ("beta", [0, 0.5], "quasibinomial"),
        ("beta", [0.5, 2.5], "gamma"),
        ("tweedie", [-1, 2.5], "gaussian"),
        ("binomial", [0, 3], "poisson"),
    ],
)
def test_a_y_outside_the_support_is_told_a_family_that_takes_it(case, family, values, taken_by):
    with pytest.raises(ValueError, match=f"It is taken by family=.*'{taken_by}'"):
        jesf.resf(np.resize(values, 300), family=family, **case.given)
