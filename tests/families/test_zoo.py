"""Hard responses converge, to the optimum, in any batch; and each short cut earns its place."""

from contextlib import contextmanager
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_array_less
from scipy import optimize
from scipy.spatial.distance import cdist

import jesf
from jesf.core.laplace.records import Accuracy
from jesf.engine.laplace import compact, search, solver
from jesf.families import FAMILIES
from tests import dense, zoo

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jesf.JesfWarning")]
NAMES = [name for name, family in FAMILIES.items() if not family.is_linear]
survey = cache(zoo.survey)


def fitted(sites, y, family):
    given = {"coords": sites.xy, "basis": sites.basis, "offset": sites.offset}
    return jesf.resf(y, sites.x, family=family, **given)


@contextmanager
def last_iterates():
    """Of the first call of the solver, which takes every response."""
    found, solve = [], solver.Solver.solve

    def spy(*arguments):
        fits = solve(*arguments)
        found.append((fits.response.at.accuracy.copy(), fits.response.at.n_rounds.copy()))
        return fits

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solver.Solver, "solve", spy)
        yield found


def is_near(fits, other):
    """(R,)"""
    of_terms = (np.abs(fits.coef - other.coef) < 0.05 * other.se) & np.isclose(
        fits.se, other.se, 0.02, 0
    )
    return of_terms.all(axis=-1) & ~(np.abs(fits.loglik - other.loglik) > 0.05)


def is_separated(y, x, is_binary):
    """Whether some combination of X raises the likelihood of a row, and lowers that of none."""
    x, y = np.column_stack([np.ones(len(x)), x])[~np.isnan(y)], y[~np.isnan(y)]
    signed = x * np.where(y > 0, 1, -1)[:, None]
    level = {} if is_binary else {"A_eq": x[y > 0], "b_eq": 0 * y[y > 0]}
    return (
        optimize.linprog(-signed.sum(axis=0), -signed, 0 * y, bounds=(-1, 1), **level).fun < -1e-6
    )


@pytest.mark.parametrize("family", NAMES)
def test_hard_responses_end_at_the_optimum_in_any_batch(family, monkeypatch):
    monkeypatch.setattr(solver, "BRIEF", 0)  # so that single fits take the batch's program
    n_failures = 0
    for sites in map(survey, (False, True)):
        y = zoo.responses(sites, family)
        fits = fitted(sites, y, family)
        for own in np.flatnonzero(fits.status == "separation"):
            assert is_separated(y[:, own], sites.x, FAMILIES[family].weights_are_trials)
        for own in np.flatnonzero(fits.converged)[::9]:
            assert is_near(fits[int(own)], fitted(sites, y[:, own], family)), own
        with monkeypatch.context() as patch:
            patch.setattr(solver, "SMALL", np.inf)  # float64, no cells, and tight tolerances
            exact = fitted(sites, y, family)
        is_lost = ~fits.converged | ~is_near(fits, exact)
        n_failures += np.count_nonzero(is_lost & (fits.status != "separation"))
    assert n_failures <= 1


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
def test_against_the_dense_laplace_approximation(family):
    sites = survey(True)
    y = zoo.responses(sites, family)
    fits, vectors = fitted(sites, y, family), sites.basis.vectors(sites.xy)
    table, design = fits.glance(), np.column_stack([np.ones(len(y)), sites.x])
    for own in (2, 5, 6, 7, 8):
        row, used = table.iloc[own], ~np.isnan(y[:, own])
        prior = dense.prior(sites.basis.eigenvalues, row["alpha"], row["sigma_gamma"])
        random = vectors[used] - vectors[used].mean(axis=0)
        given = y[used, own], design[used], random, prior, family, np.ones(used.sum())
        expected = dense.laplace(*given, sites.offset[used], size=row.get("size", np.inf))
        assert_array_less(np.abs(fits.coef[own] - expected.effects[-3:]), 0.05 * fits.se[own])
        assert_allclose(fits.se[own] ** 2, np.diag(expected.covariance)[-3:], rtol=0.04)
        assert abs(fits.loglik[own] - expected.loglik) < 0.05


def test_each_response_pays_for_the_accuracy_and_the_rounds_that_it_needs():
    sites = survey(True)
    y = zoo.responses(sites, "poisson")
    with last_iterates() as found:
        fitted(sites, y, "poisson")
    accuracy, n_rounds = found[0]
    kinds = np.resize(zoo.KINDS, 100)
    assert set(accuracy) == set(Accuracy)
    assert np.median(accuracy[kinds == "no field"]) == Accuracy.COARSE
    assert n_rounds[kinds == "no field"].mean() < 4.5
    assert n_rounds.mean() < 9

    is_easy = n_rounds < 8
    with last_iterates() as found:
        fitted(sites, y[:, is_easy], "poisson")
    assert_array_equal(found[0][1], n_rounds[is_easy])


def test_the_higher_of_two_hills_is_found(monkeypatch):
    sites, rng = survey(False), np.random.default_rng(0)
    vectors = sites.basis.vectors(sites.xy)
    field = 2.5 * vectors[:, :1] + 0.5 * vectors @ rng.normal(size=(60, 300))
    y = rng.poisson(np.exp(field + sites.offset[:, None]))
    fits = fitted(sites, y, "poisson")
    monkeypatch.setattr(search.Search, "try_other_maxima", lambda self: None)
    rises = fits.loglik - fitted(sites, y, "poisson").loglik
    assert rises.min() >= 0
    assert rises.max() > 0.02


@pytest.mark.parametrize("family", ["negative_binomial", "quasipoisson"])
def test_a_rare_response_is_overdispersed_only_on_evidence(family):
    sites, y = survey(False), np.zeros((2500, 100))
    y[:12] = 1
    y[:2, 0], y[:4, 1] = 2, 15
    fits, plain = fitted(sites, y, family), fitted(sites, y, "poisson")
    assert is_near(fits[0], plain[0])
    assert (fits.se[1] > 1.5 * plain.se[1]).any() or fits.loglik[1] > plain.loglik[1] + 2


def test_a_large_batch_keeps_weights_by_cell(monkeypatch, tmp_path):
    sites = survey(False)
    y = zoo.responses(sites, "negative_binomial")
    exact = fitted(sites, y, "negative_binomial")
    monkeypatch.setattr(compact, "MAX_EXACT_BYTES", 0)
    fits = fitted(sites, y, "negative_binomial")
    assert_array_equal(fits.tidy(), exact.tidy())

    new = {"X": sites.x, "coords": sites.xy, "offset": 0, "se": True, "interval": "mean"}
    errors = np.abs(np.log(fits.predict(**new)[1] / exact.predict(**new)[1]))
    assert np.nanmedian(errors) < 0.01
    sizes = []
    for own in (exact, fits):
        own.save(tmp_path / "fits.jesf", tests=False)
        sizes.append((tmp_path / "fits.jesf").stat().st_size)
    # Each response keeps 512 cells and 3 rows for a triangle of 63, and all share the cells' means.
    assert sizes[0] - sizes[1] > 0.9 * (100 * 4 * (63 * 32 - 512 - 3 * 63) - 8 * 60 * 512)
    assert_array_equal(jesf.load(tmp_path / "fits.jesf").predict(**new), fits.predict(**new))


@pytest.mark.parametrize("is_absent", [False, True])
def test_a_range_that_the_field_separates_is_never_lost(is_absent, monkeypatch):
    """Certain presence in a disc, with a rare level that it may be absent from."""
    monkeypatch.setattr(solver, "BRIEF", 0)
    sites, rng = zoo.survey(False, n_rows=600, n_vectors=25), np.random.default_rng(0)
    x = np.column_stack([sites.x[:, 0], rng.random(600) < 0.1])
    y = cdist(sites.xy, rng.uniform(1, 9, (40, 2))) < rng.uniform(0.7, 2.5, 40)
    y = (y & ~(is_absent & (x[:, 1:] > 0))).astype(float)
    fits = jesf.resf(y, x, coords=sites.xy, basis=sites.basis, family="binomial")
    separated = np.array([is_separated(own, x, is_binary=True) for own in y.T])
    assert_array_equal(fits.status == "separation", separated)
    assert_array_equal(fits.converged, ~separated)
    assert np.isfinite(fits.coef[:, 1]).all()
    assert_array_equal(np.isinf(fits.coef[:, 2]), separated)
