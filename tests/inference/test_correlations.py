"""Correlations between the responses' fields."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jesf
from benchmarks.calibration.fields import independent_fields
from benchmarks.correlations import DRAWS
from jesf.inference import correlations
from jesf.results import correlations as table_of_correlations
from tests import dense


@pytest.fixture(scope="module")
def y(case):
    """The first three share a field, with different signs. The last has none."""
    rng = np.random.default_rng(0)
    fields = independent_fields(case.xy, 6, rng, 1.0)
    fields[:, 1:3] = 0.4 * fields[:, 1:3] + fields[:, :1] * [1, -1]
    return rng.normal(2 * fields * [1, 1, 1, 1, 1, 0])


@pytest.fixture(scope="module")
def fits(case, y):
    return jesf.resf(y, case.x, **case.given)


def test_the_table(fits):
    table = fits.correlations().set_index(["first", "second"])
    assert list(table) == ["correlation", "statistic", "p_value", "q_value"]
    assert len(table) == 15
    related = table.loc[[("y0", "y1"), ("y0", "y2"), ("y1", "y2")]]
    assert (related["correlation"] * [1, -1, -1] > 0.6).all()
    assert (related["p_value"] < 0.02).all()
    assert table.xs("y5", level="second").isna().all(axis=None)
    assert table.drop("y5", level="second").notna().all(axis=None)


def test_the_estimate_is_the_dense_one(case, fits, monkeypatch):
    monkeypatch.setattr(fits._notes, "noise", np.eye(6))
    vectors = case.vectors - case.design @ np.linalg.lstsq(case.design, case.vectors)[0]
    parts = []
    for fit in fits[[0, 3]]:
        spread = np.sqrt(dense.prior(case.basis.eigenvalues, fit.alpha, fit.sigma_gamma))
        scaled = vectors * spread / fit.sigma
        known = np.eye(30) - np.linalg.inv(np.eye(30) + scaled.T @ scaled)
        u = fit.gamma / spread
        parts.append(
            (u * np.sqrt(np.trace(known) / (u @ u)), known, spread / np.linalg.norm(spread))
        )
    scores, information, overlap = (np.sum(a * b) for a, b in zip(*parts, strict=True))
    found = fits[[0, 3]].correlations()["correlation"].item()
    assert found == pytest.approx(overlap * scores / information, rel=1e-5)


def test_a_pair_is_the_same_in_any_subset_and_from_a_file(fits, tmp_path):
    whole = fits.correlations().set_index(["first", "second"]).loc[("y1", "y3")]
    fits[1:].save(tmp_path / "fit.jesf")
    for part in (fits[["y3", "y1"]], jesf.load(tmp_path / "fit.jesf")[["y1", "y3"]]):
        assert_allclose(part.correlations().iloc[0, 2:5].astype(float), whole[:3], rtol=1e-4)


def test_a_file_without_the_noise_says_so(case, y, tmp_path):
    jesf.resf(y, case.x, **case.given).save(tmp_path / "fit.jesf", tests=False)
    with pytest.warns(jesf.JesfWarning, match="noise is taken as independent"):
        assert jesf.load(tmp_path / "fit.jesf").correlations()["correlation"][0] > 0.6


def test_factors_leave_them_as_they_are(case, y):
    wider = np.hstack([y, np.random.default_rng(1).normal(y[:, [0] * 6], 2)])
    together, alone = (
        jesf.resf(wider, factors=n, variance="reml", **case.given) for n in (2, None)
    )
    assert together.factor_shares.iloc[0] > 0
    found, expected = (fits.correlations()["correlation"] for fits in (together, alone))
    assert_allclose(found, expected, atol=0.03)


def p_values(fields, family, noise=0.0):
    rng = np.random.default_rng(1)
    sites = rng.random((1000, 2))
    eta = fields(sites, rng) + noise * rng.normal(size=(1000, 30)).repeat(4, axis=1)
    y = DRAWS[family](rng, eta + 0.5 * rng.normal(size=eta.shape) * (family == "gaussian"))
    basis = jesf.moran_basis(sites, n_vectors=80, method="nystrom")
    return jesf.resf(y, coords=sites, basis=basis, family=family).correlations()["p_value"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "length"),
    [("gaussian", 0.05), ("gaussian", 0.3), ("poisson", 0.1), ("binomial", 0.1)],
)
def test_independent_fields_are_rejected_at_the_level(family, length):
    p = p_values(lambda sites, rng: independent_fields(sites, 120, rng, length), family)
    assert 0.03 < np.mean(p.dropna() < 0.05) < 0.07


@pytest.mark.slow
def test_without_the_broad_patterns_smooth_fields_would_seem_correlated(monkeypatch):
    monkeypatch.setattr(correlations, "BROAD_SPREAD", 1e-6)
    p = p_values(lambda sites, rng: independent_fields(sites, 120, rng, 0.3), "gaussian")
    assert np.mean(p < 0.05) > 0.1


@pytest.mark.slow
def test_noise_within_a_row_is_not_taken_for_a_field(monkeypatch):
    first, second = np.triu_indices(120, 1)

    def rejected():
        p = p_values(
            lambda sites, rng: 0.4 * independent_fields(sites, 120, rng, 0.06), "gaussian", 1
        )
        return np.mean(p[first // 4 == second // 4].dropna() < 0.05)

    assert rejected() < 0.09
    monkeypatch.setattr(jesf.Fit, "_noise_covariances", lambda fit: np.eye(len(fit)))
    assert rejected() > 0.3


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"samples": np.arange(1200) % 2}])
def test_a_correlation_is_corrected_for_shrinkage(options):
    rng = np.random.default_rng(0)
    sites = rng.random((1200, 2))
    fields = 0.5 * independent_fields(sites, 60, rng, 0.08)
    fields[:, 1::2] = 0.5 * fields[:, ::2] + 0.75**0.5 * fields[:, 1::2]
    table = jesf.resf(rng.normal(fields), coords=sites, **options).correlations()
    first, second = np.triu_indices(60, 1)
    assert table["correlation"][first // 2 == second // 2].mean() == pytest.approx(0.5, abs=0.07)


def test_too_few_and_too_many_are_refused(case, y, fits, monkeypatch):
    with pytest.raises(ValueError, match="at least two responses"):
        fits[0].correlations()
    with pytest.raises(ValueError, match="those of esf are fixed"):
        jesf.esf(y, **case.given).correlations()
    monkeypatch.setattr(table_of_correlations, "MAX_RESPONSES", 5)
    with pytest.raises(ValueError, match=r"15 pairs.* at most 10\. Pick a subset"):
        fits.correlations()


def test_the_heat_map_puts_alike_responses_together():
    names = [r"$\a$", "b", "c", "d"]
    first, second = np.triu_indices(4, 1)
    values = np.where((second - first) == 2, 0.9, -0.1)
    table = pd.DataFrame({"first": np.take(names, first), "second": np.take(names, second)})
    ax = jesf.plot.correlations(table.assign(correlation=values), ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    shown = [label.get_text() for label in ax.get_xticklabels()]
    assert abs(shown.index("b") - shown.index("d")) == 1
    assert_allclose(ax.images[0].get_array()[0], [1, 0.9, -0.1, -0.1])
