"""Compact Gram matrices for a large batch: each response keeps its weights by cell."""

from dataclasses import replace

import numpy as np

from jesf.core.laplace.absorbed import Strips
from jesf.core.laplace.records import Accuracy
from jesf.core.laplace.sums import RowSums
from jesf.core.posterior import Gram
from jesf.engine.laplace.solver import Fits, Solver
from jesf.engine.laplace.suppliers import OnDevices
from jesf.engine.records import take
from jesf.passes.designs import CoarseBlocks, CoarseGram, Design, to_triangle

MAX_EXACT_BYTES = 2**27  # of all responses' triangles in float32


class Compactor:
    """Replaces each response's Gram matrix by its approximation from cells, to save memory.

    The estimates stay as they are. The variances of predictions then come from the cells.
    """

    def __init__(self, solver: Solver, rows: OnDevices) -> None:
        blocks = rows.arranged.blocks
        centre = solver.problem.sums.complete.centre
        self._solver = solver
        self._rows = rows
        if isinstance(blocks.absorbed, Strips):
            self._cells = np.asarray(blocks.absorbed.cells)[0]
        else:
            self._cells = np.asarray(blocks.cells)[0, : len(centre)] + centre[:, None]

    @staticmethod
    def if_needed(solver: Solver) -> "Compactor | None":
        layout = solver.problem.layout
        count = len(solver.problem.source.gap_pattern)
        size = 2 * (layout.n_dense**2 + layout.n_absorbed * layout.block_size) * count
        has_few_others = bool(layout.nested) or 4 * layout.n_centred > 3 * layout.n_dense
        if size > MAX_EXACT_BYTES and has_few_others and solver.first_accuracy == Accuracy.COARSE:
            assert isinstance(solver.rounded, OnDevices)
            return Compactor(solver, solver.rounded)
        return None

    def _design(self, design: Design, weights: np.ndarray, rest: Gram) -> Design:
        """One compact design, from cell weights and `rest` as `RowSums.coarse_parts` gives them."""
        dense, links, counts = map(np.asarray, rest)
        real = self._solver.problem.algebra.random.strip(np.arange(dense.shape[1]), 0)
        if self._solver.problem.layout.nested:
            triangle = to_triangle(dense[real][:, real])
            blocks = CoarseBlocks(self._cells, weights)
            return Design(design.n_rows, design.centre, triangle, links[:, real], counts, blocks)
        others = dense.astype(np.float32)[real[len(self._cells) :] - dense.shape[1]][:, real]
        return replace(design, triangle=CoarseGram(self._cells, weights, others))

    def designs(self, fits: Fits) -> np.ndarray:
        """The compact designs of these fits. One that needed float64 keeps its whole matrix."""
        launcher = self._solver.launcher(fits.columns, Accuracy.COARSE)
        weights, rest = self._rows.total(launcher, RowSums.coarse_parts, fits.response)
        designs = fits.designs.copy()
        for place in np.flatnonzero(fits.response.at.accuracy < Accuracy.FLOAT64).tolist():
            cell_weights = np.asarray(weights[place], np.float32)
            designs[place] = self._design(designs[place], cell_weights, take(rest, place))
        return designs
