"""The score test of the plain linear model, on a coarse copy of the vectors.

A Gram matrix of all rows for each response would take twenty times as long as the fit. So the
tested vectors are constant in each cell of neighbouring rows, and the rows are only summed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from jesf.basis.knots import distinct
from jesf.basis.record import Basis, KernelBasis
from jesf.core.scores import CellSums, form_on_cells
from jesf.inference.residuals import Predictors
from jesf.inference.tails import Forms, own_shares
from jesf.inputs.rows import Rows
from jesf.inputs.values import on_host, row_blocks, sample_rows
from jesf.passes.cells import CELLS_PER_VECTOR, NO_ROW, in_cells
from jesf.passes.designs import by_design
from jesf.passes.products import evaluate_vectors
from jesf.passes.sources import Partition, Source
from jesf.runtime.mapping import Cost, Job, map_jobs
from jesf.runtime.padding import bucket, pad, power_of_two
from jesf.runtime.placement import Placement

SAMPLE_ROWS = 20_000


@dataclass(frozen=True)
class _Cells:
    """Each holds the rows that are nearest to one site. In a graph each area is a cell."""

    basis: Basis
    sites: np.ndarray

    @staticmethod
    def of(basis: Basis, rows: Rows) -> "_Cells":
        if not isinstance(basis, KernelBasis):
            return _Cells(basis, np.arange(len(basis.vectors()))[:, None])
        sites, _ = distinct(on_host(rows.sites[sample_rows(rows.keep, SAMPLE_ROWS)]))
        n_cells, points = power_of_two(CELLS_PER_VECTOR * basis.n_vectors), basis._locate(sites)
        if len(sites) <= 2 * n_cells:
            return _Cells(basis, sites)
        places = in_cells(points, n_cells).reshape(n_cells, -1)
        is_real = (places != NO_ROW)[..., None]
        means = np.sum(points[places] * is_real, axis=1) / np.maximum(is_real.sum(axis=1), 1)
        return _Cells(basis, sites[np.unique(KDTree(points).query(means)[1])])

    def of_rows(self, rows: Rows) -> np.ndarray:
        """(n,) any cell for a dropped row."""
        sites = np.where(rows.keep[:, None], on_host(rows.sites), self.sites[0])
        if not isinstance(self.basis, KernelBasis):
            return sites[:, 0].astype(int)
        tree = KDTree(self.basis._locate(self.sites))
        return np.asarray(tree.query(self.basis._locate(sites), workers=-1)[1])


class _Totals(NamedTuple):
    """Over the rows, for R responses."""

    scores: np.ndarray  # (C, R)
    squares: np.ndarray  # (C, R)
    fourth_powers: np.ndarray  # (R,)
    x: np.ndarray  # (D, C, K + 1) of [X, 1], for each distinct gap pattern among them


def _coef_on_x(predictors: Predictors) -> tuple[np.ndarray, np.ndarray]:
    """Least squares on X alone (R, K), which the fit's normal equations give; and X'X."""
    posterior, layout = predictors.posterior, predictors.posterior.layout
    coef = np.empty((len(posterior.designs), layout.n_terms))
    x_grams = np.empty((*coef.shape, layout.n_terms))
    for design, own in by_design(posterior.designs).items():
        of_x = design.gram[layout.fixed]
        x_grams[own] = of_x[:, layout.fixed]
        coef[own] = posterior.effects[own] @ np.linalg.solve(of_x[:, layout.fixed], of_x).T
    return coef, x_grams


def _add_up(
    cells: _Cells,
    predictors: Predictors,
    coef: np.ndarray,
    examples: np.ndarray,
    partition: Partition,
    placement: Placement,
) -> _Totals:
    """`examples` holds a position among the responses for each gap pattern."""
    rows, standard = partition.rows, predictors.posterior.layout.setting.standard
    n_cells, (count, n_terms) = len(cells.sites), coef.shape
    scores, squares = np.zeros((2, n_cells, count))
    totals = _Totals(
        scores, squares, np.zeros(count), np.zeros((len(examples), n_cells, n_terms + 1))
    )
    for block in row_blocks(len(rows.keep), max(count, 8)):
        part = rows.take(block)
        weights, x = part.kept_weights, standard.apply(on_host(part.x))
        by_cell = sparse.csc_array(
            (weights, cells.of_rows(part), np.arange(len(x) + 1)), (n_cells, len(x))
        )
        residuals = on_host(rows.y[block][:, predictors.columns])
        residuals -= x @ coef.T if part.offset is None else x @ coef.T + part.offset[:, None]
        is_used = part.keep[:, None] & ~np.isnan(residuals)
        residuals[~is_used] = 0
        residuals /= predictors.sigma
        totals.scores[:] += by_cell @ residuals
        residuals *= residuals * weights[:, None]
        totals.squares[:] += by_cell @ residuals
        totals.fourth_powers[:] += np.einsum("n,nr,nr->r", weights**2, residuals, residuals)
        with_ones = np.column_stack([x, np.ones(len(x))])
        for own, example in zip(totals.x, examples, strict=True):
            own += by_cell @ np.where(is_used[:, [example]], with_ones, 0)
    return totals


def forms_on_cells(predictors: Predictors, source: Source) -> Iterator[tuple[np.ndarray, Forms]]:
    """Some of the responses, and their forms."""
    layout, placement = predictors.posterior.layout, predictors.posterior.placement
    cells = _Cells.of(layout.basis, source.sample.rows)
    n_cells, n_vectors = power_of_two(len(cells.sites)), bucket(layout.basis.n_vectors)
    vectors = evaluate_vectors(layout.basis._recipe(defer=False), cells.sites, placement)
    shared = pad(pad(vectors, n_cells), n_vectors, axis=1), pad(layout.spectrum[:-1], n_vectors)
    cost = Cost(8 * n_vectors * (4 * n_cells + 8 * n_vectors), (1, 8))
    for chunk in predictors.chunks(n_cells * (layout.n_terms + 3) // 8):
        coef, x_grams = _coef_on_x(chunk)
        patterns = source.gap_pattern[chunk.columns]
        _, examples, pattern = np.unique(patterns, return_index=True, return_inverse=True)
        totals = source.total(partial(_add_up, cells, chunk, coef, examples), placement)
        noise = totals.squares * chunk.n_obs / (chunk.n_obs - chunk.ranks)
        x = totals.x[pattern]
        by_cell = (
            pad(own, n_cells, 1) for own in (totals.scores.T, noise.T, x[..., -1], x[..., :-1])
        )
        job = Job(shared, CellSums._make((*by_cell, x_grams)))
        values, power_sums = map_jobs(form_on_cells, [job], placement, cost)
        shares = own_shares(totals.squares.sum(axis=0), totals.fourth_powers, chunk.n_obs)
        yield chunk.columns, Forms(values, power_sums, shares)
