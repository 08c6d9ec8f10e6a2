"""Signs in the residuals that the intervals are too narrow. Each gives one warning for a batch.

A sign must be both large and beyond chance, so that sound data are left in peace.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse, special

from jesf.engine.estimates import Estimates
from jesf.engine.problem import Problem
from jesf.inference.residuals import Predictors
from jesf.inputs.rows import Rows
from jesf.inputs.values import on_host, row_blocks, sample_rows
from jesf.messages import warn, which

NOTABLE_RATIO = 1.25  # of the true variance to the stated one: a 95% interval then covers 92%
FALSE_ALARMS = 1e-3  # for a whole batch
SAMPLE_ROWS = 50_000
SAMPLE_SITES = 2000


def _predictors(problem: Problem, estimates: Estimates) -> Predictors:
    return Predictors.of(problem.layout, problem.spec.family, estimates, problem.placement)


def _some_rows(rows: Rows, chosen: np.ndarray) -> Rows:
    return rows if len(chosen) == len(rows.keep) else replace(rows.take(chosen), y=rows.y[chosen])


def _which(problem: Problem, flagged: np.ndarray) -> str:
    return which(problem.layout.setting.labels.responses, flagged)


def _excess_p(predictors: Predictors, rows: Rows) -> np.ndarray:
    """From the raw squares. Pearson's would let one count at a tiny mean decide."""
    _, _, scores, weights = predictors.residuals(rows)
    total = weights.sum(axis=0)
    variance = np.sum(weights + 2 * weights**2, axis=0)  # Poisson's; the binomial's is less
    scale = 2 * total / np.maximum(variance, np.finfo(float).tiny)
    return np.asarray(special.chdtrc(scale * total, scale * np.sum(scores**2, axis=0)))


def check_dispersion(problem: Problem, estimates: Estimates) -> Estimates:
    family, rows = problem.spec.family, problem.source.sample.rows
    if not family.for_excess or estimates.dispersion is None:
        return estimates
    flagged = np.zeros(len(estimates.status), bool)
    predictors = _predictors(problem, estimates)
    suspects = predictors.take(estimates.dispersion[predictors.columns] > NOTABLE_RATIO)
    if suspects.columns.size and family.can_show_excess(rows.weights is not None):
        rows = _some_rows(rows, sample_rows(rows.keep, SAMPLE_ROWS))
        for chunk in suspects.chunks(len(rows.keep)):
            flagged[chunk.columns] = _excess_p(chunk, rows) < FALSE_ALARMS / len(flagged)
    if flagged.any():
        typical = np.median(estimates.dispersion[flagged])
        warn(
            f"Overdispersed: {_which(problem, flagged)}, with a dispersion of about {typical:.3g}. "
            f"The standard errors are too small; {family.for_excess} allows for that."
        )
    return replace(estimates, is_overdispersed=flagged)


def _keys(sites: np.ndarray) -> np.ndarray:
    """One number for each site. The square root keeps the sites of a grid apart."""
    keys = np.zeros(len(sites))
    for axis in sites.T:
        keys = keys * 2**0.5 + axis
    return keys


def _has_repeats(rows: Rows) -> bool:
    """In a sample, which spares most fits a pass over all their sites."""
    keys = _keys(on_host(rows.sites[sample_rows(rows.keep, SAMPLE_ROWS)]))
    return not pd.Index(keys).is_unique


def _visits(rows: Rows) -> tuple[np.ndarray, float]:
    """Each row's number among a sample of repeated sites, or -1; and a typical row's visits."""
    sample = _keys(on_host(rows.sites[sample_rows(rows.keep, SAMPLE_SITES)]))
    numbers, known = pd.factorize(sample)
    blocks = row_blocks(len(rows.keep), 8)
    index = pd.Index(known)
    sites = np.concatenate([index.get_indexer(_keys(on_host(rows.sites[b]))) for b in blocks])
    counts = np.bincount(sites[rows.keep & (sites >= 0)], minlength=len(known))
    is_repeated = rows.keep & (sites >= 0) & (counts[sites] > 1)
    return np.where(is_repeated, sites, -1), float(counts[numbers].mean())


def _agreement(
    predictors: Predictors, rows: Rows, by_site: sparse.csr_array
) -> tuple[np.ndarray, np.ndarray]:
    """The correlation of Pearson's residuals within sites, and its p-value."""
    _, _, scores, weights = predictors.residuals(rows)
    residuals = scores / np.sqrt(np.where(weights > 0, weights, 1))
    counts, squares = by_site @ (weights > 0).astype(float), by_site @ residuals**2
    of_pairs = np.sum((by_site @ residuals) ** 2 - squares, axis=0)
    n_pairs = np.sum(counts * (counts - 1), axis=0)
    # Each site's sum over pairs is much like a centred χ² variable of this size.
    sizes = np.sqrt(np.maximum(squares**2 - by_site @ residuals**4, 0))
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = of_pairs / n_pairs * counts.sum(axis=0) / squares.sum(axis=0)
        scale = sizes.sum(axis=0) / np.sum(sizes**2, axis=0)
        dof = scale * sizes.sum(axis=0)
        return correlation, special.chdtrc(dof, np.maximum(dof + scale * of_pairs, 0))


def check_repeated_sites(problem: Problem, estimates: Estimates) -> None:
    rows = problem.source.sample.rows
    if not _has_repeats(rows):
        return
    sites, n_visits = _visits(rows)
    if n_visits <= NOTABLE_RATIO:
        return
    chosen = sample_rows(sites >= 0, SAMPLE_ROWS)
    by_site = sparse.csr_array((np.ones(len(chosen)), (sites[chosen], np.arange(len(chosen)))))
    rows, flagged = _some_rows(rows, chosen), np.zeros(len(estimates.status), bool)
    for chunk in _predictors(problem, estimates).chunks(len(chosen)):
        correlation, p = _agreement(chunk, rows, by_site)
        is_large = 1 + correlation * (n_visits - 1) > NOTABLE_RATIO
        flagged[chunk.columns] = is_large & (p < FALSE_ALARMS / len(flagged))
    if flagged.any():
        warn(
            f"Sites have about {n_visits:.3g} rows each, and the residuals of "
            f"{_which(problem, flagged)} agree within them, so the standard errors are too small. "
            "resf(..., site_effects=True) allows for that."
        )
