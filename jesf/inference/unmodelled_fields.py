"""A check for a field at each level of a factor or a covariate, which the model lacks."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from jesf.engine.estimates import Estimates
from jesf.engine.problem import Problem
from jesf.inference.checks import (
    NOTABLE_RATIO,
    SAMPLE_ROWS,
    agreement,
    cell_sums,
    flagged_responses,
    some_rows,
)
from jesf.inference.residuals import Predictors
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import on_host, sample_rows
from jesf.messages import warn, which
from jesf.passes.cells import N_AXES, NO_ROW, in_cells
from jesf.runtime.padding import power_of_two
from jesf.terms.group import Group
from jesf.terms.layout import Layout
from jesf.terms.varying import Varying

LEAST_LEVEL = 20  # rows in a typical one
ROWS_IN_A_REGION = 16  # of one level
MAX_REGIONS = 32
N_PROBES = 2000
MIXED = 0.7  # of the nearest neighbours in another level that random labels would give


def _candidates(layout: Layout, rows: Rows) -> Iterator[tuple[Hashable, np.ndarray]]:
    for term in layout.terms:
        if isinstance(term, Varying):
            yield term.name, pd.factorize(layout.setting.column(term.position, rows))[0]
        elif isinstance(term, Group):
            yield term.name, term.levels(rows)


def _are_interspersed(points: np.ndarray, levels: np.ndarray) -> bool:
    """Whether the levels are mixed over the map, and not each in a region.

    Levels that are regions, as towns are, would show any dependence finer than the basis.
    """
    probes = sample_rows(np.ones(len(points), bool), N_PROBES)
    first, second = KDTree(points, balanced_tree=False).query(points[probes], 2)[1].T
    nearest = np.where(first == probes, second, first)
    by_chance = 1 - np.sum((np.bincount(levels) / len(levels)) ** 2)
    return bool(np.mean(levels[nearest] != levels[probes]) > MIXED * by_chance)


def _regions(points: np.ndarray, count: int) -> np.ndarray:
    """(n,) a number for each row's part of the map."""
    places = in_cells(points, count)
    regions = np.empty(len(points), int)
    regions[places[places != NO_ROW]] = np.flatnonzero(places != NO_ROW) // (len(places) // count)
    return regions


def _p_values(
    predictors: Predictors, rows: Rows, points: np.ndarray, levels: np.ndarray, count: int
) -> np.ndarray:
    """(count,) p-values for residuals that agree in a region more within levels than between."""
    n_levels = int(levels.max()) + 1
    n_regions = np.clip(power_of_two(len(levels) // n_levels // ROWS_IN_A_REGION), 2, MAX_REGIONS)
    regions = _regions(points, int(n_regions))
    p = np.ones(count)
    cells = pd.factorize(regions * n_levels + levels)[0]
    by_region = cell_sums(regions)
    by_cell = cell_sums(cells)
    n_rows = np.bincount(cells)[cells].mean()
    for chunk in predictors.chunks(len(levels)):
        residuals = chunk.at_expected_weights(rows)
        is_used = residuals.weights > 0
        means = by_region @ residuals.pearson / np.maximum(by_region @ is_used.astype(float), 1)
        centred = residuals._replace(
            scores=(residuals.pearson - means[regions]) * is_used, weights=1.0 * is_used
        )
        with np.errstate(divide="ignore", invalid="ignore"):  # of responses without pairs
            correlation, of_pairs = agreement(centred, by_cell)
        p[chunk.columns] = np.where(1 + correlation * (n_rows - 1) > NOTABLE_RATIO, of_pairs, 1)
    return p


def check_fields_of_levels(problem: Problem, estimates: Estimates) -> None:
    layout = problem.layout
    rows = problem.source.sample.rows
    if layout.nested or not any(isinstance(term, Varying | Group) for term in layout.terms):
        return
    rows = some_rows(rows, sample_rows(rows.keep, SAMPLE_ROWS))
    predictors = Predictors.of(layout, problem.spec.family, estimates, problem.placement)
    points = on_host(layout.basis._recipe(defer=False).locate(rows.sites))[:, :N_AXES]
    for name, levels in _candidates(layout, rows):
        if not 1 < levels.max() + 1 <= len(levels) / LEAST_LEVEL or not _are_interspersed(
            points, levels
        ):
            continue
        flagged = flagged_responses(
            _p_values(predictors, rows, points, levels, len(estimates.status))
        )
        if flagged.any():
            warn(
                f"The residuals of {which(layout.setting.labels.responses, flagged)} have a "
                f"spatial pattern of their own at each level of {name!r}, so the standard errors "
                f"are too small. For years or sections on one map pass replicates={name!r}; for "
                f"slides with coordinates of their own, samples={name!r}."
            )
            return
