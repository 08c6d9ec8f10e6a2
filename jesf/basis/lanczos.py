"""The leading eigenpairs of a neighbour graph, centred or not, by a sparse eigensolver.

Lanczos's method sees one direction of each eigenspace, that of its starting vector, and further
ones only by the luck of rounding. So it is run again from fresh starts, on what is orthogonal to
the vectors in hand, until nothing there belongs among them.
"""

import inspect
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, SuperLU, eigsh, splu

from jesf.runtime.progress import Progress, tracking

# In units of the largest weight:
NOT_ZERO = 1e-8  # a smaller eigenvalue is rounding
TIED = 1e-10  # eigenvalues closer than this count as equal

SHIFT_TOLERANCE = 1e-3
TOLERANCE = 1e-11
MIN_KRYLOV_VECTORS = 40
MAX_RESTARTS = 300
QUICKER_WHEN_DENSE = 1000  # areas


class Eigenpairs(NamedTuple):
    values: np.ndarray  # (L,)
    vectors: np.ndarray  # (n, L)

    def leading(self, count: int) -> "Eigenpairs":
        """Up to `count` leading eigenpairs: the positive ones, largest first."""
        n_positive = np.count_nonzero(self.values > NOT_ZERO)
        order = np.argsort(-self.values)[: min(count, n_positive)]
        return Eigenpairs(self.values[order], self.vectors[:, order])

    def joined(self, other: "Eigenpairs") -> "Eigenpairs":
        return Eigenpairs(
            np.r_[self.values, other.values], np.hstack([self.vectors, other.vectors])
        )


def most_by_lanczos(size: int) -> int:
    """The most eigenpairs that Lanczos's method can find without a Krylov vector for every area."""
    return (size - 21) // 2


def leading_eigenpairs(
    graph: sparse.csr_array, count: int, *, centre: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` leading eigenpairs of M W M, or of W: the positive ones, largest first."""
    size = graph.shape[0]
    unit = np.abs(graph.data).max()
    if count == 0:
        return np.zeros(0), np.zeros((size, 0))
    if not centre and (size <= QUICKER_WHEN_DENSE or count > most_by_lanczos(size)):
        pairs = Eigenpairs(*np.linalg.eigh(graph.toarray() / unit)).leading(count)
    elif count > most_by_lanczos(size):
        centred = graph @ (np.eye(size) - 1 / size) / unit
        pairs = Eigenpairs(*np.linalg.eigh(centred - centred.mean(axis=0))).leading(count)
    else:
        with tracking(None, "solves", None) as progress:
            pairs = _with_every_tie(_ShiftInvert(graph / unit, progress, centre), count)
    return unit * pairs.values, pairs.vectors


def _with_every_tie(solver: "_ShiftInvert", count: int) -> Eigenpairs:
    """The leading eigenpairs, restarting until no copy of a repeated eigenvalue is missed."""
    pairs = solver.search(count, outside=np.zeros((solver.size, 0))).leading(count)
    while True:
        best_left = solver.search(1, outside=pairs.vectors)
        value = best_left.values[0]
        n_ahead = int(np.count_nonzero(pairs.values >= value - TIED))
        if value <= NOT_ZERO or n_ahead == count:
            return pairs
        pairs = pairs.joined(best_left).leading(count)
        # Where one was missed there are often more, and they could take every place behind it.
        if n_behind := count - n_ahead - 1:
            pairs = pairs.joined(solver.search(n_behind, outside=pairs.vectors)).leading(count)


class _ShiftInvert:
    """Lanczos's method in shift-invert mode.

    A map's leading eigenvalues crowd together. Inverting just above them spreads them out.
    """

    def __init__(self, graph: sparse.csr_array, progress: Progress, centre: bool) -> None:
        self._centre = centre
        self.size = graph.shape[0]
        self._progress = progress
        self._rng = np.random.default_rng(0)
        self._shift, self._factor = self._factorise_above(graph)
        self._of_ones = self._factor.solve(np.ones(self.size))

    def search(self, count: int, outside: np.ndarray) -> Eigenpairs:
        """Find `count` high eigenpairs orthogonal to `outside`. The highest is always included."""

        invert = self._solve_centred if self._centre else self._factor.solve

        def project(vector: np.ndarray) -> np.ndarray:
            return np.asarray(vector - outside @ (outside.T @ vector))

        def solve(vector: np.ndarray) -> np.ndarray:
            self._progress.finished(1)
            return project(invert(vector.ravel()))

        operator = LinearOperator((self.size, self.size), solve, dtype=np.float64)
        start = self._rng.standard_normal(self.size)
        inverted, vectors = self._lanczos(
            operator, count, project(start - self._centre * start.mean()), TOLERANCE
        )
        return Eigenpairs(self._shift - 1 / inverted, vectors)

    def _solve_centred(self, vector: np.ndarray) -> np.ndarray:
        """Apply the inverse of shift - M W M, on the subspace of vectors that sum to zero."""
        solution = self._factor.solve(vector - vector.mean())
        return np.asarray(solution - self._of_ones * solution.sum() / self._of_ones.sum())

    def _factorise_above(self, graph: sparse.csr_array) -> tuple[float, SuperLU]:
        """A shift just above every eigenvalue of W, and the LU factors of shift - W."""
        start = self._rng.standard_normal(self.size)
        [top], _ = self._lanczos(graph, 1, start, SHIFT_TOLERANCE)
        margin = 2 * SHIFT_TOLERANCE
        while True:
            shift = top * (1 + margin)
            factor = splu(
                sparse.csc_array(shift * sparse.eye_array(self.size) - graph),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )
            # `top` can miss an eigenvalue that the start barely touches. A pivot is then negative.
            if (factor.U.diagonal() > 0).all():
                return shift, factor
            margin *= 4

    def _lanczos(
        self,
        operator: sparse.csr_array | LinearOperator,
        count: int,
        start: np.ndarray,
        tolerance: float,
    ) -> Eigenpairs:
        options = {"which": "LA", "v0": start, "tol": tolerance, "maxiter": MAX_RESTARTS}
        # ARPACK draws a new start when it has exhausted one. From SciPy 1.17 that can be seeded.
        if "rng" in inspect.signature(eigsh).parameters:
            options["rng"] = self._rng
        width = max(2 * count + 1, MIN_KRYLOV_VECTORS)
        while width < self.size:
            try:
                return Eigenpairs(*eigsh(operator, count, ncv=width, **options))
            except ArpackError:  # it stalls on a cluster of eigenvalues that it has no room for
                width *= 2
        return Eigenpairs(*eigsh(operator, count, ncv=self.size, **options))
