"""Residual checks for intervals that are too narrow. Each gives one warning for a batch.

A departure must be both large and significant, so that sound data rarely raise a warning.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import sparse, special

from jesf.engine.estimates import Estimates
from jesf.engine.problem import Problem
from jesf.inference.discoveries import false_discovery_rates
from jesf.inference.repeats import Repeats, combinations_of, jitter_radius, near_sites, same_sites
from jesf.inference.residuals import Predictors, Residuals
from jesf.inputs.roles.sites import set_apart
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import on_host, sample_rows
from jesf.messages import warn, which
from jesf.terms.group import Group
from jesf.terms.site import Site

NOTABLE_RATIO = 1.25  # of the true variance to the stated one: a 95% interval then covers 92%
FALSE_ALARMS = 1e-3  # for a whole batch
FALSELY_NAMED = 0.01  # the share of sound responses among those that a warning then names
SAMPLE_ROWS = 50_000


def _predictors(problem: Problem, estimates: Estimates) -> Predictors:
    return Predictors.of(problem.layout, problem.spec.family, estimates, problem.placement)


def some_rows(rows: Rows, chosen: np.ndarray) -> Rows:
    return rows if len(chosen) == len(rows.keep) else replace(rows.take(chosen), y=rows.y[chosen])


def _which(problem: Problem, flagged: np.ndarray) -> str:
    return which(problem.layout.setting.labels.responses, flagged)


def check_dispersion(problem: Problem, estimates: Estimates) -> Estimates:
    family = problem.spec.family
    rows = problem.source.sample.rows
    p = estimates.excess_p
    estimates = replace(estimates, excess_p=None)
    if not family.for_excess or estimates.dispersion is None or p is None:
        return estimates
    flagged = (estimates.dispersion > NOTABLE_RATIO) & (p < FALSE_ALARMS / len(p))
    flagged &= family.can_show_excess(rows.weights is not None)
    if flagged.any():
        typical = np.median(estimates.dispersion[flagged])
        warn(
            f"Overdispersed: {_which(problem, flagged)}, with a dispersion of about {typical:.3g}. "
            f"The standard errors are too small; {family.for_excess} allows for that."
        )
    return replace(estimates, is_overdispersed=flagged)


def cell_sums(cells: np.ndarray) -> sparse.csr_array:
    """(cells, n) the indicator matrix that sums rows by their cell."""
    return sparse.csr_array((np.ones(len(cells)), (cells, np.arange(len(cells)))))


def agreement(row_residuals: Residuals, by_cell: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The correlation of Pearson's residuals within cells, and its p-value."""
    residuals = row_residuals.pearson
    counts = by_cell @ (row_residuals.weights > 0).astype(float)
    squares = by_cell @ residuals**2
    of_pairs = np.sum((by_cell @ residuals) ** 2 - squares, axis=0)
    n_pairs = np.sum(counts * (counts - 1), axis=0)
    # Each cell's sum over pairs is much like a centred χ² variable of this size.
    sizes = np.sqrt(np.maximum(squares**2 - by_cell @ residuals**4, 0))
    correlation = of_pairs / n_pairs * counts.sum(axis=0) / squares.sum(axis=0)
    scale = sizes.sum(axis=0) / np.sum(sizes**2, axis=0)
    dof = scale * sizes.sum(axis=0)
    return correlation, special.chdtrc(dof, np.maximum(dof + scale * of_pairs, 0))


def _lack_of_fit(
    residuals: Residuals, by_cell: sparse.csr_array, leverage: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The F ratio of the cells' mean residuals to the spread within cells, and its p-value.

    A fit that follows the cells' means, with this `leverage` (R,) on each, leaves residuals that
    do not agree. What shows then is means that are too large for the few degrees of freedom left.
    """
    counts = by_cell @ (residuals.weights > 0).astype(float)
    is_repeated = counts > 1
    squares = np.where(is_repeated, by_cell @ residuals.pearson**2, 0)
    between = np.where(
        is_repeated, (by_cell @ residuals.scores) ** 2 / (by_cell @ residuals.weights), 0
    )
    within = (squares - between) / np.maximum(counts - 1, 1)
    ratio = between.sum(axis=0) / within.sum(axis=0) / (1 - leverage)
    # Where a few cells have most of the noise, only those count.
    noise = squares / np.maximum(counts, 1)
    n_cells = noise.sum(axis=0) ** 2 / np.sum(noise**2, axis=0)
    spare_rows = is_repeated.sum(axis=0) / np.sum(is_repeated / np.maximum(counts - 1, 1), axis=0)
    return ratio, special.fdtrc(n_cells * (1 - leverage), n_cells * spare_rows, ratio)


def _edf_of(problem: Problem, estimates: Estimates, terms: Sequence[int]) -> np.ndarray:
    """(R,) the edf of these terms, as their share of the penalty, which holds at the maximum."""
    layout = problem.layout
    variances = layout.spread(estimates.variances)
    deviations = estimates.posterior(layout, problem.placement).deviations()
    places = np.concatenate([layout.effects_of(term) for term in terms])
    n_fixed = np.isinf(variances[:, places]).sum(axis=1)  # as ESF's vectors are
    penalties = deviations**2 / np.where(variances > 0, variances, np.inf)
    share = np.nan_to_num(penalties[:, places].sum(axis=1) / penalties.sum(axis=1))
    return np.asarray(n_fixed + share * (estimates.edf - estimates.ranks))


def flagged_responses(p: np.ndarray) -> np.ndarray:
    """(R,) which responses a warning names: none unless Simes's test of the batch rejects."""
    q = false_discovery_rates(p)
    return np.asarray((q <= FALSELY_NAMED) & (q.min() <= FALSE_ALARMS))


def _agree_within(
    problem: Problem, estimates: Estimates, repeats: Repeats, terms: Sequence[int]
) -> np.ndarray:
    """(R,) whether the residuals are more alike within cells than the fit allows.

    `terms` are those that are constant within each cell.
    """
    rows = problem.source.sample.rows
    p = np.ones(len(estimates.status))
    if repeats.n_rows <= NOTABLE_RATIO:
        return p < 0
    chosen = sample_rows(repeats.cells >= 0, SAMPLE_ROWS)
    by_cell = cell_sums(repeats.cells[chosen])
    sample = some_rows(rows, chosen)
    # A sample has only some of a cell's rows, and so only that share of its leverage.
    sampled = len(chosen) / np.count_nonzero(repeats.cells >= 0)
    sampled *= np.count_nonzero(rows.keep) / problem.sums.complete.n_rows
    with np.errstate(divide="ignore", invalid="ignore"):  # of responses without fit or repeats
        leverage = sampled * _edf_of(problem, estimates, terms) / repeats.n_cells
        for chunk in _predictors(problem, estimates).chunks(len(chosen)):
            residuals = chunk.at_expected_weights(sample)
            correlation, of_pairs = agreement(residuals, by_cell)
            ratio, of_means = _lack_of_fit(residuals, by_cell, leverage[chunk.columns])
            of_pairs[~(1 + correlation * (repeats.n_rows - 1) > NOTABLE_RATIO)] = 1
            of_means[~(ratio > NOTABLE_RATIO)] = 1
            p[chunk.columns] = np.fmin(np.fmin(of_pairs, of_means), 1)
    return flagged_responses(p)


def check_repeated_sites(problem: Problem, estimates: Estimates) -> None:
    rows = problem.source.sample.rows
    remedy = "resf(..., site_effects=True)"
    if problem.layout.setting.labels.blocks == "samples":
        name = problem.layout.setting.labels.groups[-1].name
        remedy = f"With a column 'site' that labels them, groups='{name}:site'"
        rows = replace(rows, sites=set_apart(on_host(rows.sites), rows.blocks))
    has_site_effects = any(isinstance(term, Site) for term in problem.layout.terms)
    visits = None if has_site_effects else same_sites(rows)
    if visits and (flagged := _agree_within(problem, estimates, visits, [0])).any():
        warn(
            f"Sites have about {visits.n_rows:.3g} rows each, and the residuals of "
            f"{_which(problem, flagged)} agree within them, so the standard errors are too small. "
            f"{remedy} allows for that."
        )
        return
    if (radius := jitter_radius(rows)) is None:
        return
    visits = near_sites(rows, radius)
    if (flagged := _agree_within(problem, estimates, visits, [0])).any():
        warn(
            f"Sites come in clusters of about {visits.n_rows:.3g} rows within {radius:.2g} of each "
            f"other, and the residuals of {_which(problem, flagged)} agree within them, so the "
            "standard errors are too small. Pass groups= with a label for each cluster; or give "
            "its rows the same coords, and pass site_effects=True."
        )


def check_crossed_groups(problem: Problem, estimates: Estimates) -> None:
    """Warn if the residuals agree within the combinations of two crossed groupings.

    Labels that start again within each level of another factor look crossed, but are nested.
    """
    rows = problem.source.sample.rows
    terms = problem.layout.terms
    groups = {number: term for number, term in enumerate(terms) if isinstance(term, Group)}
    for numbers in combinations(groups, 2):
        first, second = (groups[number] for number in numbers)
        cells = combinations_of(first.levels(rows), second.levels(rows), rows.keep)
        if cells and (flagged := _agree_within(problem, estimates, cells, numbers)).any():
            warn(
                f"The groups {first.name!r} and {second.name!r} are crossed, but the residuals of "
                f"{_which(problem, flagged)} agree within their combinations, so the standard "
                f"errors are too small. If one is nested in the other, write 'outer/inner'; "
                f"otherwise add '{first.name}:{second.name}'."
            )
            return
