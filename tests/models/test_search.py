"""The search over θ for a Gaussian model: its shortcuts save work, and change no result."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_less

import jesf
from jesf.engine import search
from jesf.engine.steps import Algebra
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")


def with_own_gaps(case, count):
    """Responses that each lack another 30% of the rows."""
    y = dense.responses(case, np.ones(count))
    return np.where(np.random.default_rng(2).random(y.shape) < 0.3, np.nan, y)


@pytest.mark.parametrize("seed", [601, 1067, 2070])
def test_among_many_designs_a_response_ends_on_the_higher_of_two_hills(case, seed):
    """For these, the highest point of the coarse scan is on the lower hill."""
    y = dense.responses(case, [0.3], seed)[:, 0]
    fit = jesf.resf(np.column_stack([y, with_own_gaps(case, 8)]), case.x, **case.given)[0]
    best = dense.best_loglik(y, case.design, case.vectors, case.basis.eigenvalues)
    assert fit.loglik == pytest.approx(best, abs=1e-3)
    alone = jesf.resf(y, case.x, **case.given)
    assert_array_less(np.abs(fit.coef - alone.coef), 0.05 * alone.se)


@pytest.mark.parametrize(
    ("n_complete", "n_gappy", "expected"),
    [(1, 0, 1), (1, 2, 3), (1, 8, 0), (8, 8, 8)],
)
def test_of_many_designs_only_common_ones_are_decomposed(
    case, n_complete, n_gappy, expected, monkeypatch
):
    on_spectra, original = [], search.search_on_shared_spectra

    def spy(algebra, systems):
        on_spectra.extend(systems.responses)
        return original(algebra, systems)

    monkeypatch.setattr(search, "search_on_shared_spectra", spy)
    complete = dense.responses(case, np.ones(n_complete))
    gappy = with_own_gaps(case, 8)[:, :n_gappy]
    jesf.resf(np.hstack([complete, gappy]), case.x, **case.given)
    assert on_spectra == list(range(expected))


@pytest.mark.parametrize("threshold", ["MAY_SHARE", "MAY_REPLACE"])
def test_terms_that_are_unlike_save_a_climb(case, threshold, monkeypatch):
    """They need no second start, and a strong one needs no fit of the model without it."""
    climbs, original = [], Algebra.climb

    def spy(self, systems, start):
        climbs.append(start)
        return original(self, systems, start)

    monkeypatch.setattr(Algebra, "climb", spy)
    y = case.y + 2 * case.x[:, 1] * np.sin(case.xy[:, 1] / 2)
    given = {"varying": "x1", "varying_select": "bic", **case.given}
    fit = jesf.resf(y, case.x, **given)
    n_climbs = len(climbs)
    climbs.clear()
    monkeypatch.setattr(search, threshold, -1)  # so that all terms are alike
    thorough = jesf.resf(y, case.x, **given)
    assert n_climbs < len(climbs)
    assert fit.loglik == pytest.approx(thorough.loglik, abs=1e-5)
    assert_allclose(fit.coef, thorough.coef, rtol=1e-4)
