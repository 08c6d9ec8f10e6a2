"""Whether each term on the vectors has any variance: the columns of `glance` that say so."""

import numpy as np
from scipy import special

from jesf.core.priors import AUTOREGRESSIVE
from jesf.engine.estimates import Estimates
from jesf.engine.problem import Problem
from jesf.inference.gaussian import gaussian_p
from jesf.inference.on_cells import forms_on_cells
from jesf.inference.on_rows import forms_on_rows
from jesf.inference.residuals import Predictors
from jesf.inference.tails import log_p
from jesf.runtime.progress import tracking

Tests = dict[str, np.ndarray]


def false_discovery_rates(p: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's adjusted p-values, among those that are not NaN."""
    q = p.copy()
    known = ~np.isnan(p)
    if np.count_nonzero(known) > 1:
        from scipy.stats import false_discovery_control  # slow to import

        q[known] = false_discovery_control(p[known])
    return q


def gaussian_tests(problem: Problem, estimates: Estimates) -> Tests:
    """They read no row."""
    if estimates.spatial_statistic is None or AUTOREGRESSIVE in problem.layout.priors:
        return {}
    p = gaussian_p(problem, estimates)
    return {"spatial_p": p, "spatial_q": false_discovery_rates(p)}


def _robust_log_p(problem: Problem, estimates: Estimates, term: int) -> np.ndarray:
    layout, family, placement = problem.layout, problem.spec.family, problem.placement
    fitted = Predictors.of(layout, family, estimates, placement)
    found = np.full(len(estimates.status), np.nan)
    if not fitted.columns.size:
        return found
    if family.is_linear and len(layout.terms) == 1 and layout.lagged is None:
        chunks = forms_on_cells(fitted, problem.source)
    else:
        chunks = forms_on_rows(problem, fitted, term)
    with tracking(len(fitted.columns), "tests", placement.progress) as progress:
        for responses, forms in chunks:
            found[responses] = log_p(forms)
            progress.finished(len(responses))
    return found


def spatial_tests(problem: Problem, estimates: Estimates) -> Tests:
    if problem.spec.spatial_test == "gaussian" or problem.spec.local:
        return gaussian_tests(problem, estimates)
    tests: Tests = {}
    for term in problem.layout.spatial_terms:
        found = _robust_log_p(problem, estimates, term)
        label, p = f"[{problem.layout.terms[term].name}]" if term else "", np.exp(found)
        tests[f"spatial_z{label}"] = -special.ndtri_exp(found)
        tests[f"spatial_p{label}"] = p
        tests[f"spatial_q{label}"] = false_discovery_rates(p)
    return tests
