"""The score test of the plain linear model, on a coarse copy of the vectors.

A Gram matrix of all rows for each response would take twenty times as long as the fit. So the
tested vectors are constant in each cell of neighbouring rows, and the rows are only summed.
"""

from dataclasses import dataclass, replace
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from jesf.basis.knots import distinct
from jesf.basis.record import Basis, KernelBasis
from jesf.core.cell_scores import CellSums, forms_on_cells
from jesf.core.scores import Form
from jesf.engine.problem import Problem
from jesf.engine.status import Status
from jesf.inference.tails import QuadraticForms, diagonal_shares
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import on_host, row_blocks, sample_rows
from jesf.passes.by_cell import CellPass
from jesf.passes.cells import CELLS_PER_VECTOR, NO_ROW, in_cells
from jesf.passes.designs import by_design
from jesf.passes.pilot import Pilot
from jesf.passes.products import evaluate_vectors
from jesf.runtime.mapping import Cost, Job, map_chunks
from jesf.runtime.padding import bucket, pad, power_of_two
from jesf.runtime.progress import tracking
from jesf.spec import ModelSpec

SAMPLE_ROWS = 20_000
MANY_RESPONSES = 256  # which repay an optimising compiler, with a fifth of their time


@dataclass(frozen=True)
class _Cells:
    """Cells that each hold the rows nearest to one site. In a graph each area is a cell."""

    basis: Basis
    sites: np.ndarray

    @staticmethod
    def of(basis: Basis, rows: Rows) -> "_Cells":
        if not isinstance(basis, KernelBasis):
            return _Cells(basis, np.arange(len(basis.vectors()))[:, None])
        sites, _ = distinct(on_host(rows.sites[sample_rows(rows.keep, SAMPLE_ROWS)]))
        n_cells = power_of_two(CELLS_PER_VECTOR * basis.n_vectors)
        points = basis._locate(sites)
        if len(sites) <= 2 * n_cells:
            return _Cells(basis, sites)
        places = in_cells(points, n_cells).reshape(n_cells, -1)
        is_real = (places != NO_ROW)[..., None]
        means = np.sum(points[places] * is_real, axis=1) / np.maximum(is_real.sum(axis=1), 1)
        return _Cells(basis, sites[np.unique(KDTree(points).query(means)[1])])

    def of_rows(self, rows: Rows) -> np.ndarray:
        """(n,) each row's cell. A dropped row gets an arbitrary one."""
        sites = np.where(rows.keep[:, None], on_host(rows.sites), self.sites[0])
        if not isinstance(self.basis, KernelBasis):
            return sites[:, 0].astype(int)
        tree = KDTree(self.basis._locate(self.sites))
        return np.asarray(tree.query(self.basis._locate(sites), workers=-1)[1])


def _of_chunk(
    shared: tuple[Array, Array], chunk: tuple[CellSums, Array], *, vectorise: bool
) -> tuple[Form, Array]:
    return forms_on_cells(*shared, *chunk, vectorise)


class LeastSquares(NamedTuple):
    """The null model of R responses: least squares on X alone, from a fit's moments."""

    fit: Pilot  # with the size of the residuals as the scale
    has_residuals: np.ndarray  # (R,)
    x_grams: np.ndarray  # (R, K, K)
    n_rows: np.ndarray  # (R,)
    ranks: np.ndarray  # (R,) of X

    @staticmethod
    def of(problem: Problem) -> "LeastSquares":
        sums = problem.sums
        screen = problem.screen
        layout = problem.layout
        has_residuals = screen.status == Status.CONVERGED
        squares = np.where(has_residuals, screen.residual_squares, 1)
        scale = sums.pilot.scale * np.sqrt(squares / max(sums.complete.n_rows, 1))
        coef = sums.pilot.coef + np.nan_to_num(screen.coef) * sums.pilot.scale[:, None]
        x_grams, n_rows = np.empty((*coef.shape, layout.n_terms)), np.empty(len(coef))
        for design, responses in by_design(sums.designs).items():
            x_grams[responses] = design.gram[layout.fixed, layout.fixed]
            n_rows[responses] = design.n_rows
        n_rows -= problem.aliasing.extra_rows
        return LeastSquares(Pilot(coef, scale), has_residuals, x_grams, n_rows, problem.ranks)


class _CellTest:
    def __init__(self, problem: Problem, null: LeastSquares) -> None:
        self._source = problem.source
        self._null = null
        self._placement = problem.placement.quiet
        basis = problem.layout.basis
        cells = _Cells.of(basis, problem.source.sample.rows)
        self.n_cells = power_of_two(len(cells.sites))
        self._n_vectors = bucket(basis.n_vectors)
        features = problem.layout.features(defer=True)
        self._features = replace(features, read_levels=cells.of_rows, n_levels=self.n_cells)
        vectors = evaluate_vectors(basis._recipe(defer=False), cells.sites, self._placement)
        vectors -= vectors.mean(axis=0)  # so that float32 keeps their variation
        vectors /= np.abs(vectors).max() or 1
        spectrum = np.abs(basis.eigenvalues) / np.abs(basis.eigenvalues).max()
        vectors = pad(pad(vectors, self.n_cells), self._n_vectors, axis=1)
        self._shared = self._placement.algebra.share((vectors, pad(spectrum, self._n_vectors)))

    def _forms(self, sums: CellSums, n_rows: np.ndarray) -> tuple[Form, Array]:
        is_cpu = self._placement.algebra.is_cpu
        n_terms = self._features.n_terms
        n_matrices = 1 if is_cpu else 12  # a CPU holds one response's products at a time
        bytes_each = 4 * self._n_vectors**2 * n_matrices + 48 * self.n_cells * (n_terms + 2)
        cost = Cost(bytes_each, (1, 8, 64), thorough=len(n_rows) >= MANY_RESPONSES)
        job = Job(self._shared, (sums, n_rows))
        return map_chunks(_of_chunk, job, self._placement, cost)

    def run(
        self,
        columns: np.ndarray,
    ) -> tuple[QuadraticForms, np.ndarray]:
        """The quadratic forms and spatial shares of some responses that have residuals."""
        null = jax.tree.map(itemgetter(columns), self._null)
        patterns, firsts, pattern = np.unique(
            self._source.gap_pattern[columns], return_index=True, return_inverse=True
        )
        add_up = CellPass(self._features, null.fit, columns, patterns, columns[firsts])
        totals = self._source.total(add_up, self._placement)

        n_rows = null.n_rows
        squares = totals.squares.T
        noise = squares * (n_rows / (n_rows - null.ranks))[:, None]
        x = totals.x[pattern] if len(patterns) > 1 else totals.x
        x = np.broadcast_to(x, (len(columns), *x.shape[1:]))
        sums = totals.scores.T, noise, x[..., -1], x[..., :-1], null.x_grams
        form, shares = self._forms(CellSums._make(sums), n_rows)
        of_rows = diagonal_shares(squares.sum(axis=1), totals.fourth_powers, n_rows)
        return QuadraticForms.of(form, of_rows), np.asarray(shares)


def statistics_on_cells(
    problem: Problem, null: LeastSquares | None = None
) -> tuple[QuadraticForms, np.ndarray]:
    """The score statistics and spatial shares of a linear model whose only term is spatial."""
    problem = replace(problem, spec=ModelSpec("resf"), layout=problem.layout.without(0))
    count = len(problem.source.gap_pattern)
    null = null or LeastSquares.of(problem)
    usable = np.flatnonzero(null.has_residuals)
    test = _CellTest(problem, null)
    forms = QuadraticForms.blank(count)
    shares = np.full(count, np.nan)
    with tracking(len(usable), "tests", problem.placement.progress) as progress:
        for chunk in row_blocks(len(usable), test.n_cells * (problem.layout.n_terms + 3) // 8):
            chunk_forms, shares[usable[chunk]] = test.run(usable[chunk])
            forms.put(usable[chunk], chunk_forms)
            progress.finished(len(usable[chunk]))
    return forms, shares
