"""Moran eigenvectors of a neighbour graph, by a sparse eigensolver."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from jesf.basis.record import Basis, GraphBasis
from jesf.inputs.graphs import read_graph
from jesf.inputs.messages import check_choice, check_count
from jesf.passes.progress import paced

NOT_ZERO = 1e-8  # of the largest weight; a smaller eigenvalue is rounding
SHIFT_TOLERANCE = 1e-3


def graph_basis(W: Any, *, n_vectors: int = 200, sign: str = "positive") -> Basis:
    """Eigenvectors of M W M, for areal data. Row i of a fit is area i of W.

    Args:
        W: Neighbour weights, as a SciPy sparse matrix or from libpysal. The diagonal is
            ignored, and an asymmetric W counts as (W + W') / 2, as in Moran's coefficient.
        n_vectors: At most this many, those of the strongest dependence.
        sign: Of the eigenvalues: "positive", "negative", or "both" with half of each.
            `resf` needs positive ones.
    """
    check_count("n_vectors", n_vectors)
    check_choice("sign", sign, ("positive", "negative", "both"))
    given = read_graph(W, "W")
    graph = sparse.csr_array((given + given.T) / 2)
    n_negative = {"positive": 0, "negative": n_vectors, "both": n_vectors // 2}[sign]
    high, above = _leading(graph, n_vectors - n_negative)
    low, below = _leading(-graph, n_negative)
    if not len(high) + len(low):
        raise ValueError(f"W has no pattern of {sign} dependence among its {graph.shape[0]} areas.")
    vectors = np.hstack([above, below[:, ::-1]])
    # The sign is the solver's choice. Fix it on the first large entry.
    first = (np.abs(vectors) > 0.499 * np.abs(vectors).max(axis=0)).argmax(axis=0)
    vectors *= np.sign(vectors[first, np.arange(len(first))])
    eigenvalues = np.r_[high, -low[::-1]]
    return GraphBasis(eigenvalues=eigenvalues, method="graph", _vectors=vectors, _graph=graph)


def _leading(graph: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The positive ones among the `count` largest eigenpairs of M W M, largest first."""
    size, unit = graph.shape[0], np.abs(graph.data).max()
    if count == 0:
        return np.zeros(0), np.zeros((size, 0))
    if size <= 2 * count + 20:  # Lanczos would need a vector for every area
        centred = graph @ (np.eye(size) - 1 / size) / unit
        values, vectors = np.linalg.eigh(centred - centred.mean(axis=0))
    else:
        values, vectors = _shift_and_invert(graph / unit, count)
    order = np.argsort(-values)[: min(count, np.count_nonzero(values > NOT_ZERO))]
    return unit * values[order], vectors[:, order]


def _shift_and_invert(graph: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A map's leading eigenvalues crowd together. Inverting just above them spreads them out."""
    size = graph.shape[0]
    start = np.random.default_rng(0).standard_normal(size)
    top = eigsh(graph, 1, which="LA", v0=start, tol=SHIFT_TOLERANCE, return_eigenvectors=False)[0]
    shift = top * (1 + 2 * SHIFT_TOLERANCE)
    factor = splu(
        sparse.csc_array(shift * sparse.eye_array(size) - graph),
        permc_spec="MMD_AT_PLUS_A",
        options={"SymmetricMode": True},
    )
    of_ones = factor.solve(np.ones(size))

    def solve_centred(vector: np.ndarray) -> np.ndarray:
        pace.finished(1)
        solution = factor.solve(vector.ravel() - vector.mean())
        return np.asarray(solution - of_ones * solution.sum() / of_ones.sum())

    operator = LinearOperator((size, size), solve_centred, dtype=np.float64)
    with paced(None, "solves", None) as pace:
        inverted, vectors = eigsh(operator, count, v0=start - start.mean(), tol=1e-11)
    return shift - 1 / inverted, vectors
