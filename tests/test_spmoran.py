"""Against the R package spmoran. tests/data/README.md says how its figures were made."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_less
from sklearn.neighbors import kneighbors_graph

import jesf

XY = ["x", "y"]


def assert_agrees(fit, expected):
    assert_array_less(np.abs(fit.coef - expected["coef"]), 0.01 * fit.se)
    assert_allclose(fit.se, expected["se"], rtol=1e-3)
    assert_allclose(fit.sigma, expected["sigma"], rtol=1e-3)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=0.002)


@pytest.mark.parametrize("kernel", ["exponential", "gaussian", "spherical"])
def test_basis_and_reml_on_boston(boston, spmoran, kernel):
    expected = spmoran["boston"][kernel]
    basis = jesf.moran_basis(boston[XY], kernel=kernel)
    assert basis.n_vectors == expected["n_vectors"]
    assert basis.kernel_range == pytest.approx(expected["range"], rel=1e-6)
    assert_allclose(basis.eigenvalues[:5], expected["first_eigenvalues"], rtol=1e-6)
    fit = jesf.resf(spmoran["boston"]["formula"], data=boston, coords=XY, basis=basis)
    assert_agrees(fit, expected["resf_reml"])
    assert fit.alpha == pytest.approx(expected["resf_reml"]["alpha"], rel=0.01)


def test_ml_on_boston(boston, spmoran):
    fit = jesf.resf(spmoran["boston"]["formula"], data=boston, coords=XY, method="ml")
    assert_agrees(fit, spmoran["boston"]["exponential"]["resf_ml"])


@pytest.mark.parametrize(
    ("entry", "options"),
    [
        ("esf_all", {}),
        ("esf_r2", {"select": "stepwise"}),
        ("esf_aic", {"select": "stepwise", "criterion": "aic"}),
        ("esf_bic", {"select": "stepwise", "criterion": "bic"}),
    ],
)
def test_esf_on_boston(boston, spmoran, entry, options):
    expected = spmoran["boston"]["exponential"][entry]
    fit = jesf.esf(spmoran["boston"]["formula"], data=boston, coords=XY, **options)
    assert list(np.flatnonzero(fit.selected) + 1) == expected.get("selected", list(range(1, 59)))
    for name in ("coef", "se", "sigma", "loglik"):
        assert_allclose(getattr(fit, name), expected[name], rtol=1e-6)
    assert_allclose(fit.glance()["adj_r2"], expected["adj_r2"], rtol=1e-6)


def test_lucas_county_on_the_same_knots(homes, spmoran):
    expected = spmoran["lucas"]
    knots = pd.read_csv(Path(__file__).parent / "data" / expected["knots"])
    basis = jesf.moran_basis(homes[XY], knots=knots)
    assert (basis.n_vectors, basis.method) == (200, "nystrom")
    assert basis.kernel_range == pytest.approx(expected["range"], rel=1e-6)
    given = {"data": homes, "coords": XY, "basis": basis}
    assert_agrees(jesf.resf(expected["formula"], **given), expected["resf_reml"])
    assert_agrees(jesf.esf(expected["formula"], **given), expected["esf_all"])


def test_prediction_on_boston(boston, spmoran):
    expected = spmoran["boston"]["exponential"]["predict_every_fifth_row"]
    held = np.arange(len(boston)) % 5 == 0
    fit = jesf.resf(spmoran["boston"]["formula"], data=boston[~held], coords=XY)
    mean, se = fit.predict(data=boston[held], se=True, widen=False)
    first = slice(len(expected["first"]))
    assert_array_less(np.abs(mean[first] - expected["first"]), 0.1 * se[first])
    assert_allclose(se[first], expected["first_se"], rtol=0.1)
    rmse = np.sqrt(np.mean((mean - boston["CMEDV"][held]) ** 2))
    assert rmse == pytest.approx(expected["rmse"], rel=0.01)


@pytest.fixture(scope="module")
def more():
    return json.loads((Path(__file__).parent / "data" / "spmoran_more.json").read_text())


@pytest.mark.filterwarnings("ignore:Not centred")
@pytest.mark.parametrize("kind", ["error", "lag"])
def test_lag_and_error_models_on_boston(boston, more, kind):
    nearest = kneighbors_graph(boston[XY], 4)
    model, expected = getattr(jesf, f"spatial_{kind}"), more[kind]
    fit = model(more["formula"], data=boston, neighbors=nearest.maximum(nearest.T))
    assert fit.basis.n_vectors == more["n_vectors"]
    assert_array_less(np.abs(fit.coef - expected["coef"]), 0.002 * fit.se)
    assert_allclose(fit.se, expected["se"], rtol=1e-3)
    assert_allclose([fit.rho, fit.loglik], [expected["rho"], expected["loglik"]], atol=1e-3)
    for name in ("direct", "indirect") if kind == "lag" else ():
        assert_array_less(np.abs(fit.impacts()[name] - expected[name]), 0.002 * fit.se[1:])


def test_quantiles_on_boston(boston, more):
    expected = more["quantile"]
    fit = jesf.quantile_resf(
        more["formula"], data=boston, coords=XY, quantiles=expected["quantiles"]
    )
    assert_array_less(np.abs(fit.coef - expected["coef"]), 0.02 * fit.se)


def test_box_cox_on_boston(boston, more):
    fit = jesf.resf(more["formula"], data=boston, coords=XY, transform="box-cox")
    assert fit.power == pytest.approx(more["box_cox"]["power"], abs=0.002)
