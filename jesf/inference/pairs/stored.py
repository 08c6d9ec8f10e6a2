"""The sums of `core.pairs.shared.dense_sums`, from the stored values of a sparse y alone.

A score is z - m, where z is zero wherever y is, and the null mean m is constant in each stratum.
So a sum over all rows is that of -m, by strata, and a correction at the stored values.
"""

import numpy as np
from scipy import sparse

from jesf.core.pairs.forms import CellSites
from jesf.core.pairs.shared import Exposure, ScoreSums, bounded


def _cap_largest_counts(y: sparse.csc_array, columns: np.ndarray) -> np.ndarray:
    """The stored values, each column's largest lowered to its second, as in `tested_values`."""
    largest = y.max(axis=0).toarray().ravel()
    is_peak = y.data == largest[columns]
    is_lone = is_peak & (np.bincount(columns[is_peak], minlength=len(largest)) == 1)[columns]
    others = sparse.csc_array((np.where(is_lone, 0, y.data), y.indices, y.indptr), y.shape)
    limits = np.maximum(others.max(axis=0).toarray().ravel(), 1)
    return np.asarray(np.minimum(y.data, limits[columns]))


class StoredSums:
    """Sums the scores of a sparse y over the places of `sites`, whose arrays are on the host.

    `strata` has each place's stratum.
    """

    def __init__(
        self, sites: CellSites, exposure: Exposure, diagonals: np.ndarray, strata: np.ndarray
    ) -> None:
        is_row = np.asarray(sites.is_row, np.float64)
        places = np.arange(len(is_row))
        cells = places // (len(places) // len(sites.vectors))
        is_pair = np.asarray(sites.closeness) > 0
        self._first, self._second, self._closeness = (
            np.asarray(array)[is_pair] for array in (sites.first, sites.second, sites.closeness)
        )
        half = sparse.csr_array((self._closeness, (self._first, self._second)), (len(places),) * 2)
        in_strata = sparse.csr_array((is_row, (strata, places)))

        self._shares = np.asarray(exposure.shares)
        self._strata = strata
        self._in_cells = sparse.csr_array((is_row, (cells, places)))
        self._spline = np.asarray(exposure.spline, np.float64)
        self._spline_nearby = (half + half.T) @ self._spline
        self._spline_by_stratum = in_strata @ self._spline / in_strata.sum(axis=1)[:, None]
        self._bins = np.asarray(exposure.bins, np.float64)
        self._diagonals = np.asarray(diagonals, np.float64)
        self._cells_by_stratum = (self._in_cells @ in_strata.T).toarray()
        self._bins_by_stratum = (in_strata @ self._bins).T
        self._diagonals_by_stratum = (in_strata @ self._diagonals).T
        self._spline_pairs = self._spline.T @ self._spline_nearby

    def __call__(self, y: sparse.csc_array) -> ScoreSums:
        """The sums of y (n, R), which has no duplicate entries, and none where there is no row."""
        columns = np.arange(y.shape[1]).repeat(np.diff(y.indptr))

        def like_y(values: np.ndarray) -> sparse.csc_array:
            return sparse.csc_array((values, y.indices, y.indptr), y.shape)

        counts = _cap_largest_counts(y, columns)
        totals = np.bincount(columns, counts, y.shape[1])
        z = like_y(bounded(counts, self._shares[y.indices] * totals[columns]))
        coef = (z.T @ self._spline).T
        means = self._spline_by_stratum @ coef
        at_zero = -means[self._strata[y.indices], columns]
        scores = z.data + at_zero
        squares = like_y(scores * scores - at_zero * at_zero).T
        cubes = like_y(scores * scores * scores - at_zero * at_zero * at_zero).T

        by_row = z.tocsr()
        of_stored = 2 * self._closeness @ (by_row[self._first] * by_row[self._second])
        of_means = self._spline_pairs @ coef - 2 * (z.T @ self._spline_nearby).T
        sums = (
            (self._in_cells @ by_row).toarray() - self._cells_by_stratum @ means,
            (squares @ self._diagonals).T + self._diagonals_by_stratum @ means**2,
            (squares @ self._bins).T + self._bins_by_stratum @ means**2,
            (cubes @ self._bins).T - self._bins_by_stratum @ means**3,
            of_stored + np.sum(coef * of_means, axis=0),
        )
        return ScoreSums._make(part.astype(np.float32) for part in sums)
