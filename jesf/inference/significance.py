"""Tests that each term on the vectors has any variance, as columns of `glance`."""

import numpy as np
from scipy import special

from jesf.core.priors import AUTOREGRESSIVE
from jesf.engine.estimates import Estimates
from jesf.engine.problem import Problem
from jesf.inference.discoveries import false_discovery_rates
from jesf.inference.gaussian import gaussian_p
from jesf.inference.null_model import against_x_alone
from jesf.inference.on_cells import LeastSquares, statistics_on_cells
from jesf.inference.on_rows import log_p_on_rows
from jesf.inference.tails import Tested
from jesf.terms.layout import Layout

Tests = dict[str, np.ndarray]
MAX_PAIRED_ROWS = 2_000_000  # in a fit; the neighbours of as many take over a gigabyte


def columns_of(log_p: np.ndarray, label: str = "") -> Tests:
    p = np.exp(log_p)
    return {
        f"spatial_z{label}": -special.ndtri_exp(log_p),
        f"spatial_p{label}": p,
        f"spatial_q{label}": false_discovery_rates(p),
    }


def gaussian_tests(problem: Problem, estimates: Estimates) -> Tests:
    """The spatial term's p- and q-values under Gaussian noise, which need no pass over the rows."""
    if estimates.spatial_statistic is None or AUTOREGRESSIVE in problem.layout.priors:
        return {}
    p = gaussian_p(problem, estimates)
    return {"spatial_p": p, "spatial_q": false_discovery_rates(p)}


def _has_one_term(layout: Layout) -> bool:
    return len(layout.terms) == 1 and not layout.has_lag


def null_model(problem: Problem) -> LeastSquares | None:
    """A plain model's fit on X alone, from its moments. It spares the test a pass over the rows."""
    is_plain = problem.spec.family.is_linear and _has_one_term(problem.layout)
    return LeastSquares.of(problem) if is_plain else None


def spatial_tests(problem: Problem, estimates: Estimates, null: LeastSquares | None) -> Tests:
    spec, layout = problem.spec, problem.layout
    if spec.spatial_test == "gaussian":
        return gaussian_tests(problem, estimates)
    if null is not None:  # the share then comes from the fit
        return columns_of(Tested.of(*statistics_on_cells(problem, null)).log_p)
    is_paired = spec.spatial_test is None and estimates.n_obs.max() <= MAX_PAIRED_ROWS
    if (is_paired and _has_one_term(layout)) or 0 in layout.nested:
        tested = against_x_alone(problem)
        return {"spatial_share": tested.shares, **columns_of(tested.log_p)}
    tests: Tests = {}
    # With a local process only the first term has a null model whose rows are independent.
    for term in [0] if spec.local else sorted(set(layout.spatial_terms) - set(layout.nested)):
        label = f"[{layout.terms[term].name}]" if term else ""
        tests |= columns_of(log_p_on_rows(problem, term), label)
    return tests
