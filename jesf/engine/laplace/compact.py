"""What a large batch keeps of each response's Gram matrix: its weights by cell."""

from dataclasses import replace

import numpy as np

from jesf.core.laplace.records import Accuracy
from jesf.core.laplace.sums import Sums
from jesf.engine.laplace.solver import Fits, Solver
from jesf.engine.laplace.suppliers import OnDevices
from jesf.passes.designs import CoarseGram

MAX_EXACT_BYTES = 2**27  # of all responses' triangles in float32


class Compactor:
    """The estimates stay as they are. The variances of predictions then come from the cells."""

    def __init__(self, solver: Solver, rows: OnDevices) -> None:
        centre = solver.problem.sums.complete.centre
        cells = np.asarray(rows.arranged.blocks.cells)[0]
        self._solver, self._rows = solver, rows
        self._vectors = cells[: len(centre)] + centre[:, None]

    @staticmethod
    def if_needed(solver: Solver) -> "Compactor | None":
        problem = solver.problem
        size = 2 * problem.layout.n_dense**2 * len(problem.source.gap_pattern)
        has_few_others = 4 * len(problem.sums.complete.centre) > 3 * problem.layout.n_dense
        if size > MAX_EXACT_BYTES and has_few_others and solver.first_accuracy == Accuracy.COARSE:
            assert isinstance(solver.rounded, OnDevices)
            return Compactor(solver, solver.rounded)
        return None

    def designs(self, fits: Fits) -> np.ndarray:
        """A response that needed float64 keeps its whole matrix."""
        launcher = self._solver.launcher(fits.columns, Accuracy.COARSE)
        weights, rest = self._rows.total(launcher, Sums.coarse_parts, fits.response)
        random, designs = self._solver.problem.algebra.random, fits.designs.copy()
        n_padded = rest.shape[2]
        real = random.strip(np.arange(n_padded), 0)
        others = np.asarray(rest, np.float32)[:, real[len(self._vectors) :] - n_padded][..., real]
        for place in np.flatnonzero(fits.response.at.accuracy < Accuracy.FLOAT64):
            gram = CoarseGram(self._vectors, np.asarray(weights[place], np.float32), others[place])
            designs[place] = replace(designs[place], triangle=gram)
        return designs
