"""X's coefficients with the part of the terms that X spans, such as a smooth's straight line.

If a term's columns are S = X M + S', then Xβ + Sγ = X(β + Mγ) + S'γ. The fit is the same either
way, so only what is reported moves: β + Mγ, with its covariance. M is the *shift*.
"""

from dataclasses import replace

import numpy as np

from jesf.engine.estimates import Estimates
from jesf.engine.problem import Problem
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import on_host, sample_rows
from jesf.passes.designs import Design, to_triangle
from jesf.passes.sources import without
from jesf.terms.base import SAMPLE_ROWS, Term
from jesf.terms.layout import Layout

ROUNDING = 1e-8  # of a shift; the terms' columns and X's have unit size


def _shift(layout: Layout, rows: Rows) -> np.ndarray:
    """The shift M (K, N), with X in standard form."""
    shift = np.zeros((layout.n_terms, layout.n_random))
    x = layout.setting.standard.apply(on_host(rows.x))
    for number, term in enumerate(layout.terms):
        if (part := term.part_in_x(rows)) is not None:
            shift[:, layout.effects_of(number)] = np.linalg.lstsq(x, part, rcond=1e-8)[0]
    return shift


def _shifts(problem: Problem, responses: np.ndarray) -> np.ndarray:
    """(R,) for each of these responses its shift, or None. Those with the same rows share one."""
    rows, lacking = problem.source.sample
    patterns = problem.source.gap_pattern
    shifts = np.full(len(lacking), None)
    for pattern in np.unique(patterns[responses]):
        sample = sample_rows(without(rows.keep, lacking[pattern]), SAMPLE_ROWS)
        shift = _shift(problem.layout, rows.take(sample))
        if np.abs(shift).max() > ROUNDING:
            shifts[pattern] = shift
    return np.asarray(shifts[patterns])


def shifted_design(design: Design, shift: np.ndarray | None) -> Design:
    """The design of the columns [S', X]."""
    if shift is None:
        return design

    def less_part_in_x(sums: np.ndarray) -> np.ndarray:
        of_random, of_x = np.split(sums, [shift.shape[1]], axis=1)
        return np.hstack([of_random - of_x @ shift, of_x])

    gram = less_part_in_x(less_part_in_x(design.gram).T)
    return replace(design, triangle=to_triangle(gram), links=less_part_in_x(design.links))


def with_shifts(problem: Problem, estimates: Estimates) -> Estimates:
    layout = problem.layout
    standard = problem.layout.setting.standard
    if all(type(term).part_in_x is Term.part_in_x for term in layout.terms):  # then no row is read
        return estimates
    is_fitted = estimates.sigma > 0
    shifts = _shifts(problem, np.flatnonzero(is_fitted))
    moved = np.flatnonzero(is_fitted & [shift is not None for shift in shifts])
    if not moved.size:
        return estimates
    estimates = replace(estimates, shifts=shifts)
    posterior = estimates.posterior(layout, problem.placement).take(moved)
    assert estimates.correlation is not None
    coef, se, correlation = estimates.coef.copy(), estimates.se.copy(), estimates.correlation.copy()
    for response in moved:
        change = shifts[response] @ estimates.effects[response, : layout.n_random]
        coef[response] += standard.to_terms @ change
    spread, correlation[moved] = standard.spread_of_terms(posterior.coef_covariance())
    se[moved] = estimates.sigma[moved, None] * spread
    return replace(estimates, coef=coef, se=se, correlation=correlation)
