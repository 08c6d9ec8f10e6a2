"""A species that is absent from one level of a factor."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_array_less
from scipy import special

import jesf

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:No ordinary fit")]


@pytest.fixture(scope="module")
def table(case):
    rng = np.random.default_rng(0)
    kind = rng.choice(list("pqr"), 300)
    eta = np.sin(case.xy[:, 1] / 1.5) * 1.5 + 0.5 * case.x[:, 1] - 0.5
    present, count = rng.binomial(1, special.expit(eta)), rng.poisson(np.exp(eta))
    return case.table.assign(
        kind=kind,
        ordinary=present,
        binomial=present * (kind != "r"),
        everywhere=np.maximum(present, kind == "r"),
        poisson=count * (kind != "r"),
        negative_binomial=count * rng.integers(3, size=300) * (kind != "r"),
        not_in_first=present * (kind != "p"),
    )


def fitted(case, table, y, model=jesf.resf, **options):
    given = {"data": table, "coords": ["u", "v"], "basis": case.basis, "family": "binomial"}
    return model(f"{y} ~ kind + b", **given | options)


@pytest.mark.parametrize(
    ("y", "options"),
    [
        ("binomial", {}),
        ("binomial", {"precision": "float32"}),
        ("everywhere", {"method": "ml"}),
        ("poisson", {"family": "poisson", "model": jesf.esf}),
        ("negative_binomial", {"family": "negative_binomial"}),
    ],
)
def test_the_other_terms_are_those_of_the_other_rows(case, table, y, options):
    fit = fitted(case, table, y, **options)
    rest = fitted(case, table[table["kind"] != "r"], y, **options)
    assert (fit.status, fit.converged, rest.status) == ("separation", False, "converged")
    assert (fit.coef[2], fit.se[2]) == (np.inf if y == "everywhere" else -np.inf, np.inf)
    # The intercepts differ, since each fit centres the vectors on its own rows.
    assert_array_less(np.abs(fit.coef[[1, 3]] - rest.coef[1:]), 2e-3 * rest.se[1:])
    assert_allclose(fit.se[[1, 3]], rest.se[1:], rtol=2e-3)
    assert_allclose(fit.fitted[table["kind"] == "r"], y == "everywhere", atol=1e-3)


@pytest.mark.parametrize("family", ["poisson", "quasipoisson"])
@pytest.mark.filterwarnings("ignore:Overdispersed")
def test_separated_rows_do_not_dilute_the_dispersion(case, table, family):
    fit = fitted(case, table, "negative_binomial", family=family)
    rest = fitted(case, table[table["kind"] != "r"], "negative_binomial", family=family)
    # The separated term takes one of about 180 degrees of freedom.
    assert fit.dispersion == pytest.approx(rest.dispersion, rel=0.015)
    assert_allclose(fit.se[[1, 3]], rest.se[1:], rtol=0.015)


def test_it_is_marked_and_saved(case, table, tmp_path):
    with pytest.warns(jesf.JesfWarning, match="1 separation"):
        fitted(case, table, "binomial").save(tmp_path / "fit.jesf")
    fit = jesf.load(tmp_path / "fit.jesf")
    assert "Separated: 'kind[T.r]'" in str(fit)
    assert_array_equal(fit.tidy()["p_value"].isna(), [False, False, True, False])
    assert np.isnan(fit.wald_test("kind")["p_value"].item())
    assert_array_equal(np.diag(fit.vcov()), fit.se**2)


def test_in_a_batch_and_from_the_first_level(case, table):
    fits = fitted(
        case,
        table.assign(**{f"c{k}": table["ordinary"] for k in range(6)}),
        "not_in_first + binomial + c0 + c1 + c2 + c3 + c4 + c5",
    )
    assert_array_equal(fits.coef[0, :3], [-np.inf, np.inf, np.inf])
    rest = fitted(case, table[table["kind"] != "p"], "not_in_first")
    assert abs(fits.coef[0, 3] - rest.coef[2]) < 0.05 * rest.se[2]
    assert_array_equal(np.isinf(fits.coef).sum(axis=1), [3, 1, 0, 0, 0, 0, 0, 0])
