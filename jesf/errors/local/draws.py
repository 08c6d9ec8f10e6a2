"""Joint draws of a local process's kriging errors.

The process is simulated at the anchors (training rows) and the new rows together. The kriging
error in that simulation has the same distribution as in the data.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from jesf.errors.local.kriging import Kriging
from jesf.errors.local.neighbours import Process, make_patches, random_order
from jesf.inputs.rows import Rows
from jesf.runtime.placement import Placement
from jesf.runtime.randomness import NormalDraws

JITTER = 1e-10  # of the process's variance, as a nugget that keeps a smooth one's matrices regular


class ProcessDraws:
    """Simulates the process at distinct points, each given its nearest earlier ones."""

    def __init__(
        self, process: Process, params: np.ndarray, n_neighbors: int, placement: Placement
    ) -> None:
        n_points = len(process.points)
        self._ranks = np.argsort(random_order(n_points))
        self._spreads = np.empty(n_points)
        whitener = sparse.eye_array(n_points, format="csc")
        for patch in make_patches(process.points, n_neighbors):
            given = process.condition(params, patch, placement)
            ranks = self._ranks[patch.rows]
            neighbours = self._ranks[patch.needed[patch.places[:, :-1]]]
            places = ranks.repeat(neighbours.shape[1]), neighbours.ravel()
            whitener -= sparse.csc_array((given.weights.ravel(), places), whitener.shape)
            self._spreads[ranks] = np.exp(given.log_variance / 2)
        # In that order it is triangular, and its own factor.
        self._factor = splu(whitener, permc_spec="NATURAL", diag_pivot_thresh=0)

    def __call__(self, normals: NormalDraws) -> np.ndarray:
        """Draw the process, (points, draws)."""
        innovations = self._spreads[:, None] * normals(len(self._spreads))
        return np.asarray(self._factor.solve(innovations)[self._ranks])


class KrigingErrors:
    """Draws one response's kriging errors, at rows that are all kept."""

    def __init__(self, kriging: Kriging, rows: Rows, count: int, placement: Placement) -> None:
        self._kriging = kriging
        points = kriging.locate(rows.sites)
        self._weights = kriging.weights(points, count)
        together = np.vstack([kriging.process.points, points])
        distinct, self._places = np.unique(together, axis=0, return_inverse=True)
        nuggets = np.full(len(distinct), JITTER * np.exp(kriging.params[0]))
        process = kriging.process._replace(points=distinct, nuggets=nuggets)
        self._process = ProcessDraws(process, kriging.params, count, placement)

    def taken_up(self, change_at: Callable[[Rows], np.ndarray]) -> np.ndarray:
        return np.asarray(self._weights @ change_at(self._kriging.anchors))

    def draw(self, normals: NormalDraws) -> np.ndarray:
        nuggets = self._kriging.process.nuggets
        at_anchors, at_rows = np.split(self._process(normals)[self._places.ravel()], [len(nuggets)])
        at_anchors += np.sqrt(nuggets)[:, None] * normals(len(nuggets))
        return np.asarray(at_rows - self._weights @ at_anchors)
