"""What a local error adds to a prediction: the kriged residuals of the nearest training rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from jesf.engine.posterior import Posterior
from jesf.errors.local.neighbours import Conditionals, Process, conditionals
from jesf.inputs.rows import Rows
from jesf.inputs.tables.columns import Matrix
from jesf.passes.blocks import BlockReader

BLOCK_ROWS = 4096


class Kriged(NamedTuple):
    """The kriging shift and variances at some new rows."""

    rows: np.ndarray
    shift: np.ndarray  # of the mean
    of_effects: np.ndarray | None  # the variance that the coefficients give the shifted mean
    of_process: np.ndarray  # and that of the local process, given its neighbours


class Kriging:
    """Kriges one response's `residuals` from the training rows, or `anchors`.

    The residuals are NaN where the response has no value.
    """

    def __init__(
        self,
        posterior: Posterior,
        anchors: Rows,
        residuals: np.ndarray,
        params: np.ndarray,
        kernel: str,
    ) -> None:
        known = np.flatnonzero(~np.isnan(residuals))
        self.anchors = anchors.take(known)
        self._residuals = residuals[known]
        self.params = params
        self._known = known
        self._posterior = posterior
        self.process = Process.of(self.anchors, posterior.layout.basis, kernel)
        self._tree = KDTree(self.process.points, balanced_tree=False)

    def locate(self, sites: Matrix) -> np.ndarray:
        return self._posterior.layout.basis._points(sites)

    def _nearest(self, points: np.ndarray, count: int, excluded: np.ndarray | None) -> np.ndarray:
        """The `count` nearest anchors of each point.

        `excluded` holds an anchor to skip for each point. It may share its site with others.
        """
        count = min(count + (excluded is not None), len(self._residuals))
        nearest: np.ndarray = self._tree.query(points, range(1, count + 1), workers=-1)[1]
        if excluded is None:
            return nearest
        others_first = np.argsort(nearest == excluded[:, None], axis=1, kind="stable")
        return np.take_along_axis(nearest, others_first[:, :-1], axis=1)

    def _condition(self, points: np.ndarray, nearest: np.ndarray) -> Conditionals:
        offsets = self.process.points[nearest] - points[:, None]
        nuggets = np.pad(self.process.nuggets[nearest], ((0, 0), (0, 1)))
        around = offsets, nearest >= 0, nuggets
        placement = self._posterior.placement
        return conditionals(self.process.kernel, self.params, *around, placement)

    def weights(self, points: np.ndarray, count: int) -> sparse.csr_array:
        """The kriging weights (points, anchors), from the `count` nearest anchors."""
        parts = []
        for block in np.split(points, range(BLOCK_ROWS, len(points), BLOCK_ROWS)):
            nearest = self._nearest(block, count, None)
            starts = np.arange(len(block) + 1) * nearest.shape[1]
            entries = self._condition(block, nearest).weights.ravel(), nearest.ravel(), starts
            parts.append(sparse.csr_array(entries, (len(block), len(self._residuals))))
        return sparse.vstack(parts, format="csr")

    def at(
        self, rows: Rows, count: int, *, with_variance: bool, leave_out: bool = False
    ) -> Iterator[Kriged]:
        """Krige the kept rows from their `count` nearest anchors, a block at a time.

        With `leave_out` the rows are the anchors, and none is predicted from itself.
        """
        features = self._posterior.features
        kept = np.flatnonzero(rows.keep)
        reader = BlockReader(features, self._posterior.placement, 2 * BLOCK_ROWS)
        root = self._posterior.roots(features).dense[0] if with_variance else None
        for start in range(0, len(kept), BLOCK_ROWS):
            block = kept[start : start + BLOCK_ROWS]
            of_effects = None
            points = self.locate(rows.sites[block])
            nearest = self._nearest(points, count, block if leave_out else None)
            given = self._condition(points, nearest)
            if root is not None:
                needed, places = np.unique(nearest.ravel(), return_inverse=True)
                starts = np.arange(len(block) + 1) * nearest.shape[1]
                weights = sparse.csr_array((given.weights.ravel(), places, starts))
                left = reader.gather(rows.unweighted, block)
                left = left - weights @ reader.gather(self.anchors.unweighted, needed)
                of_effects = np.sum((left @ root.T) ** 2, axis=1)
                of_effects += np.ravel(self._posterior.unmodelled_variance(rows.take(block)))
            shift = np.sum(given.weights * self._residuals[nearest], axis=1)
            yield Kriged(block, shift, of_effects, np.exp(given.log_variance))

    def left_out(self, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield blocks of leave-one-out residuals, after their positions among the given anchors.

        They are exact if `count` takes in all anchors.
        """
        for kriged in self.at(self.anchors, count, with_variance=True, leave_out=True):
            leverages = kriged.of_effects / (kriged.of_process + self.process.nuggets[kriged.rows])
            residuals = self._residuals[kriged.rows] - kriged.shift
            divisors = np.where(leverages < 1, 1 - leverages, np.nan)
            yield self._known[kriged.rows], residuals / divisors
