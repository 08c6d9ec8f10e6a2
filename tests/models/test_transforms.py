"""Box-Cox and Yeo-Johnson powers of y."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, sparse, special, stats

import jesf
from jesf.families.transforms import TRANSFORMS
from tests import dense

SCIPY = {"box-cox": stats.boxcox, "yeo-johnson": stats.yeojohnson}


@pytest.fixture(scope="module")
def y(case):
    """Normal at the powers 0 and 1/2."""
    return np.column_stack([np.exp(case.y / 4), (case.y / 4 + 3) ** 2])


@given(st.sampled_from(list(SCIPY)), st.floats(-2, 2), st.floats(0.05, 20), st.booleans())
def test_each_is_scipys_and_has_its_inverse_and_slope(name, power, size, is_negative):
    transform, powers = TRANSFORMS[name], np.array([power])
    y = np.array([-size if is_negative and name == "yeo-johnson" else size])
    assert transform.forward(y, powers) == pytest.approx(SCIPY[name](y, power))
    assert transform.inverse(transform.forward(y, powers), powers) == pytest.approx(y)
    slope = (SCIPY[name](y + 1e-6, power) - SCIPY[name](y - 1e-6, power)) / 2e-6
    assert np.exp((power - 1) * transform.log_jacobian_factor(y)) == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("name", SCIPY)
def test_the_power_maximises_the_dense_likelihood_of_y(case, y, name):
    y = y[:, 0] - 2 * (name == "yeo-johnson")

    def loglik(power):
        values, eigenvalues = SCIPY[name](y, power), case.basis.eigenvalues
        slopes = (SCIPY[name](y + 1e-6, power) - SCIPY[name](y - 1e-6, power)) / 2e-6
        found = dense.best_loglik(values, case.design, case.vectors, eigenvalues, reml=False)
        return found + np.log(slopes).sum()

    fit = jesf.resf(y, case.x, transform=name, method="ml", **case.given)
    best = optimize.minimize_scalar(lambda power: -loglik(power), (-0.5, 1), tol=1e-3)
    assert fit.power == pytest.approx(best.x, abs=0.003)
    assert fit.loglik == pytest.approx(-best.fun, abs=0.01)
    by_reml = jesf.resf(y, case.x, transform=name, **case.given)
    assert np.ptp(jesf.compare(fit, by_reml)["loglik"]) < 0.05


def test_all_else_is_the_fit_of_the_transformed_values(case, y, tmp_path):
    fit = jesf.resf(y[:, 1], case.x, transform="box-cox", **case.given)
    plain = jesf.resf(special.boxcox(y[:, 1], fit.power), case.x, **case.given)
    assert_allclose(fit.tidy().iloc[:, 2:], plain.tidy().iloc[:, 2:])
    assert fit.glance()["spatial_z"].item() == pytest.approx(plain.glance()["spatial_z"].item())
    assert fit.moran_test().z == pytest.approx(plain.moran_test().z)

    mean, se = plain.predict(case.x, coords=case.xy, se=True)
    median = special.inv_boxcox(mean, fit.power)
    fit.save(tmp_path / "fit.jesf")
    loaded = jesf.load(tmp_path / "fit.jesf")
    expected = median, se * median ** (1 - fit.power)
    assert_allclose(loaded.predict(case.x, coords=case.xy, se=True), expected)
    assert_allclose(fit.residuals, y[:, 1] - median)
    left_out = special.inv_boxcox(plain.fitted + plain.residuals - plain.loo_residuals, fit.power)
    assert_allclose(fit.loo_residuals, y[:, 1] - left_out)
    assert str(loaded) == str(fit)


def test_each_response_has_its_own_power_whatever_its_units_or_batch(case, y):
    gappy = np.where(np.arange(300) % 7, y[:, 1], np.nan)
    many = np.column_stack([y, 1e3 * y[:, 0], gappy, np.full(300, 2.0), np.full(300, np.nan)])
    with pytest.warns(jesf.JesfWarning):
        fits = jesf.resf(many, case.x, transform="box-cox", **case.given)
        alone = jesf.resf(gappy, case.x, transform="box-cox", **case.given)
    assert_allclose(fits.power[:2], [0, 0.5], atol=0.1)
    assert_allclose(fits.power[2:4], [fits.power[0], alone.power], atol=0.003)
    assert list(fits.status[3:]) == ["converged", "constant", "no data"]


def test_sparse_and_partitioned_values(case, y):
    y = np.floor(y)
    given = {"transform": "yeo-johnson", **case.given}
    expected = jesf.resf(y, case.x, **given)
    rows, columns = np.nonzero(y)
    halves = np.repeat(y[rows, columns] / 2, 2), np.repeat(columns, 2)
    in_halves = sparse.csr_array((*halves, 2 * np.searchsorted(rows, np.arange(301))), y.shape)
    for own in (sparse.csr_array(y), in_halves, da.from_array(y, (150, 2))):
        found = jesf.resf(own, case.x, **given)
        assert_allclose(found.power, expected.power, atol=1e-6)
        assert_allclose(found.loglik, expected.loglik)


@pytest.mark.parametrize(
    "more", [{"groups": np.arange(300) % 7}, {"local": True}], ids=["groups", "local"]
)
def test_with_other_parts(case, y, more):
    y = y[:, 0] * np.exp(np.arange(300) % 7 / 5 if "groups" in more else np.sin(3 * case.xy[:, 0]))
    fit = jesf.resf(y, case.x, transform="box-cox", **more, **case.given)
    assert fit.power == pytest.approx(0, abs=0.06)
    plain = jesf.resf(special.boxcox(y, fit.power), case.x, **more, **case.given)
    assert_allclose(
        fit.predict(case.x, coords=case.xy, groups=more.get("groups")),
        special.inv_boxcox(plain.fitted, fit.power),
    )


def test_what_it_cannot_take_is_named(case, y):
    with pytest.raises(ValueError, match=r"must be positive, but 'y1' is 0 at row 3.*yeo-johnson"):
        jesf.resf(y * (np.arange(600) != 7).reshape(300, 2), transform="box-cox", **case.given)
    with pytest.raises(ValueError, match="family='poisson'"):
        jesf.resf(y, transform="box-cox", family="poisson", **case.given)
    with pytest.warns(jesf.JesfWarning, match="power ends on a bound"):
        assert jesf.resf(100 - y[:, 0], transform="box-cox", **case.given).power == 3


@pytest.mark.parametrize(
    ("power", "level", "noise", "offset_size"),
    [(0.5, 40, 0.5, 1), (1, 1e4, 50, 500), (0, 0.01, 0.04, 0.4), (0, 2e5, 0.0005, 0)],
    ids=["even", "large y", "small y", "no offset and hardly any noise"],
)
def test_a_narrow_peak_is_found(case, power, level, noise, offset_size):
    rng = np.random.default_rng(4)
    offset = offset_size * rng.normal(size=300)
    slope = noise if offset_size else 0.5
    values = special.boxcox(level, power) + slope * case.x[:, 0] + noise * rng.normal(size=300)
    y = special.inv_boxcox(values + offset, power)
    given = {"offset": offset if offset_size else None, "method": "ml", **case.given}
    fit = jesf.resf(y, case.x, transform="box-cox", **given)

    def loglik(power):
        transformed = special.boxcox(y, power) - offset
        found = dense.best_loglik(
            transformed, case.design, case.vectors, case.basis.eigenvalues, reml=False
        )
        return found + (power - 1) * np.log(y).sum()

    best = optimize.minimize_scalar(lambda own: -loglik(own), bounds=(power - 0.03, power + 0.03))
    assert fit.converged and fit.power == pytest.approx(power, abs=0.03)
    assert fit.loglik == pytest.approx(-best.fun, abs=0.1)


def test_the_power_of_minus_y_is_two_less_that_of_y(case, y):
    both_signs = np.sign(case.y - 1) * np.abs(case.y - 1) ** 1.5
    y = np.column_stack([1e7 * y[:, 0], 50 * (1 - stats.zscore(case.y) / 5) ** -0.5, both_signs])
    fits = jesf.resf(np.c_[y, -y], case.x, transform="yeo-johnson", **case.given)
    assert fits.power[0] == pytest.approx(0, abs=0.1)
    assert_allclose(fits.power[3:], 2 - fits.power[:3], atol=1e-5)
    assert_allclose(fits.loglik[3:], fits.loglik[:3])


@pytest.mark.parametrize(("power", "end"), [(-1, np.inf), (1, 0)])
def test_predictions_beyond_the_range_of_y_are_named(case, power, end):
    x = case.x.copy()
    x[0, 0] = -5
    noise = np.random.default_rng(0).normal(0, 0.2, 300)
    y = np.maximum(4 + x[:, 0] + noise, 0.2) ** power
    fit = jesf.resf(y, x, transform="box-cox", **case.given)
    new = {"X": x[:2], "coords": case.xy[:2]}
    for find, expected in [
        (lambda: fit.predict(**new), end),
        (lambda: fit.predict(**new, se=True)[0], end),
        (lambda: fit.fitted, end),
        (lambda: fit.loo_residuals, y[0] - end),
    ]:
        with pytest.warns(jesf.JesfWarning, match="predicted values? the model goes beyond"):
            first, second, *_ = find()
        assert first == pytest.approx(expected) and np.isfinite(second)
    with pytest.warns(jesf.JesfWarning, match="goes beyond"):
        assert np.isinf(jesf.compare(fit, fit)["loo_rmse"]).all() == np.isinf(end)
