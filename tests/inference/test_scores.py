"""The robust test of a term's variance."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, sparse, special, stats

import jesf
from benchmarks.calibration.fields import smooth_fields
from jesf.inference.tails import normal_scores
from jesf.results import training
from tests import dense

GROUPS = np.arange(300) % 40


def imhof(value, eigenvalues):
    """P(Σ λ χ²₁ > value), by inverting the characteristic function."""

    def integrand(u):
        angle = (np.arctan(eigenvalues * u).sum() - value * u) / 2
        return np.sin(angle) / u * np.exp(-np.log1p((eigenvalues * u) ** 2).sum() / 4)

    return 0.5 + integrate.quad(integrand, 0, 200 / eigenvalues.max(), limit=5000)[0] / np.pi


@given(decay=st.floats(0, 1.5), z=st.floats(-1.5, 8))
def test_the_tail_is_near_imhofs(decay, z):
    values = np.arange(1.0, 41) ** -decay
    value = values.sum() + z * np.sqrt(2 * values @ values) / (1 if z > 0 else 2)
    sums = np.array([np.sum(values**power) for power in (1, 2, 3, 4)])
    found = special.ndtr(-normal_scores(np.array([value]), sums[None]))
    assert_allclose(found, imhof(value, values), rtol=0.15, atol=1e-8)


def dense_p(scores, weights, tested, null_columns, null_ridge, eigenvalues):
    """The test on n × n matrices, with its tail by Imhof's formula."""
    inverse = np.linalg.inv(null_columns.T * weights @ null_columns + np.diag(null_ridge))
    noise = scores**2 / (1 - weights * np.sum(null_columns @ inverse * null_columns, axis=1))
    explained = inverse @ (null_columns.T * weights @ tested)
    left = tested - null_columns @ explained
    of_rows = left.T * noise @ left
    covariance = of_rows + explained.T * null_ridge @ explained
    own = min(noise @ noise / noise.sum() ** 2, 3 / len(noise))
    own *= (np.trace(of_rows) / np.trace(covariance)) ** 2
    ps = []
    for alpha in (0.1, 0.6, 2.5):
        roots = eigenvalues ** (alpha / 2)
        values = np.linalg.eigvalsh(roots[:, None] * covariance * roots)
        excess = np.sum((roots * (scores @ tested)) ** 2) - values.sum()
        stretch = (1 - own * values.sum() ** 2 / (values @ values)) ** -0.5
        ps.append(imhof(values.sum() + stretch * excess, values))
    return stats.cauchy.sf(np.mean(stats.cauchy.isf(ps)))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.slow
def test_against_the_dense_test_with_weights_and_gaps(case, family):
    rng = np.random.default_rng(0)
    weights, offset = rng.uniform(0.5, 2, 300), rng.normal(0, 0.3, 300)
    y = rng.poisson(np.exp(offset + 0.25 * np.sin(case.xy[:, 1] / 2))).astype(float)
    y = np.column_stack([y, np.where(np.arange(300) < 50, np.nan, y), np.zeros(300)])
    y[:, 2] += offset * (family == "gaussian")
    with pytest.warns(jesf.JesfWarning):
        given = {"weights": weights, "offset": offset, "family": family, **case.given}
        fits = jesf.resf(y, case.x, spatial_test="robust", **given)
    found = fits.glance()["spatial_p"]
    for column, rows in enumerate([slice(None), slice(50, None)]):
        x, own, w = case.design[rows], y[rows, column], weights[rows]
        if family == "gaussian":
            left = own - offset[rows]
            mean = offset[rows] + x @ dense.gls(left, x, np.diag(1 / w)).coef
        else:
            mean = dense.laplace(own, x, x[:, :0], np.zeros(0), family, w, offset[rows]).mean
        working = w * mean if family == "poisson" else w
        tested, values = case.vectors[rows], case.basis.eigenvalues
        expected = dense_p(w * (own - mean), working, tested, x, np.zeros(3), values)
        assert found[column] == pytest.approx(expected, rel=0.15)
    assert np.isnan(found[2])


@pytest.mark.slow
def test_a_varying_surface_is_tested_given_the_other_terms(case):
    rng = np.random.default_rng(1)
    y = case.y + rng.normal(size=40)[GROUPS] + 0.3 * case.x[:, 1] * np.sin(case.xy[:, 0] / 2)
    fit = jesf.resf(y, case.x, groups=GROUPS, varying="x1", **case.given)
    null = jesf.resf(y, case.x, groups=GROUPS, **case.given)
    values, of_groups = case.basis.eigenvalues, null.glance()["sigma[group]"].item()
    prior = np.r_[dense.prior(values, null.alpha, null.sigma_gamma), np.full(40, of_groups**2)]
    columns = np.hstack([case.vectors, np.eye(40)[GROUPS], case.design])
    scores, tested = null.residuals / null.sigma, case.vectors * case.x[:, 1:]
    ridge = np.r_[null.sigma**2 / prior, 0, 0, 0]
    expected = dense_p(scores, np.ones(300), tested, columns, ridge, values)
    assert fit.glance()["spatial_p[x1]"].item() == pytest.approx(expected, rel=0.15)
    assert "p (constant)" in str(fit)


@pytest.fixture(scope="module")
def many_sites(case):
    """More than the cells of the test."""
    sites = np.random.default_rng(2).uniform(0, 10, (1500, 2))
    return {"coords": sites, "basis": case.basis}


@pytest.mark.parametrize("noise", ["sparse", "lognormal", "uneven"])
def test_real_noise_gives_no_discoveries(many_sites, noise):
    rng, sites = np.random.default_rng(3), many_sites["coords"]
    sizes = np.exp(rng.normal(size=(1500, 1)))
    y = {
        "sparse": lambda: rng.poisson(0.02 * sizes, (1500, 1000)) / sizes,
        "lognormal": lambda: np.exp(2 * rng.normal(size=(1500, 1000))),
        "uneven": lambda: rng.normal(size=(1500, 1000)) * np.exp(sites[:, :1] / 2),
    }[noise]()
    table = jesf.esf(y, **many_sites).glance()
    assert (table["spatial_q"] < 0.05).sum() <= 1
    assert (table["spatial_p"] < 0.05).mean() < 0.07


@pytest.mark.slow
def test_gaussian_noise_keeps_its_level_and_its_discoveries(many_sites):
    rng = np.random.default_rng(4)
    y = rng.normal(size=(1500, 3000))
    y[:, :500] += smooth_fields(many_sites["coords"], 500, rng, 2) * np.linspace(0.1, 0.4, 500)
    robust, gaussian = (
        jesf.resf(y, spatial_test=test, **many_sites).glance() for test in ("robust", "gaussian")
    )
    assert 0.04 < (robust["spatial_p"][500:] < 0.05).mean() < 0.065
    found = [(table["spatial_q"][:500] < 0.05).sum() for table in (robust, gaussian)]
    assert found[0] >= 0.95 * found[1] > 250


@pytest.mark.parametrize("model", ["counts", "groups", "varying"])
@pytest.mark.slow
def test_other_models_keep_their_level(case, model):
    rng, name = np.random.default_rng(5), "spatial_p"
    if model == "counts":  # and overdispersed ones
        y, options = (
            rng.negative_binomial(0.5, 0.3, (300, 200)),
            {"family": "quasipoisson", "spatial_test": "robust"},
        )
    elif model == "groups":
        y = rng.normal(size=(40, 200))[GROUPS] + rng.normal(size=(300, 200))
        options = {"groups": GROUPS}
    else:
        y, options, name = dense.responses(case, [1] * 200), {"varying": "x0"}, "spatial_p[x0]"
    p = jesf.resf(y, case.x, **options, **case.given).glance()[name]
    # On skewed counts the far tail is cautious, at about 3%: too few of 200 for a lower bound.
    assert (p < 0.05).mean() <= 0.09
    assert 0.12 <= (p < 0.2).mean() <= 0.28


def test_the_batch_the_source_and_the_units_do_not_matter(many_sites):
    rng = np.random.default_rng(6)
    y = rng.poisson(np.exp(0.1 * smooth_fields(many_sites["coords"], 9, rng, 2))).astype(float)
    expected = jesf.resf(y, **many_sites).glance()["spatial_z"]
    for own in (sparse.csr_array(y), da.from_array(y, 700), 1e9 - y, 1e-200 * y, y[:, 0]):
        found = jesf.resf(own, **many_sites).glance()["spatial_z"]
        assert_allclose(found, expected[: len(found)], atol=1e-3)


def test_z_ranks_where_p_underflows(case):
    sites = np.random.default_rng(7).uniform(0, 10, (20_000, 2))
    y = np.sin(sites[:, :1] / 2) * [1, 2, 4] + np.random.default_rng(8).normal(size=(20_000, 1))
    table = jesf.resf(y, coords=sites, basis=case.basis).glance()
    assert_array_equal(table["spatial_p"], 0)
    assert (np.diff(table["spatial_z"]) > 0).all()


def test_arrays_that_changed_fall_back_on_the_gaussian_test(case, monkeypatch):
    monkeypatch.setattr(training, "MAX_COPY_BYTES", 0)
    y = dense.responses(case, [0, 0.1])
    fits, gaussian = (jesf.resf(y, spatial_test=t, **case.given) for t in ("robust", "gaussian"))
    y[:] = 0
    with pytest.warns(jesf.JesfWarning, match="were changed"):
        assert fits.glance().equals(gaussian.glance())
