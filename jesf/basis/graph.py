"""Moran eigenvectors of a neighbour graph."""

from typing import Any, Literal

import numpy as np
from scipy import sparse

from jesf.basis.lanczos import leading_eigenpairs
from jesf.basis.limits import check_graph_vectors
from jesf.basis.record import Basis, GraphBasis
from jesf.inputs.roles.graphs import Graph, read_graph
from jesf.messages import check_choice, check_count, counted, warn

LEAST_SHARE = 0.25  # of the largest eigenvalue
LEAST_COVER = 0.5  # of the areas with neighbours; see docs/areas.md


def graph_basis(
    W: Any, *, n_vectors: int = 200, sign: Literal["positive", "negative", "both"] = "positive"
) -> Basis:
    """Compute the Moran eigenvectors of a neighbour graph, for data on areas.

    A fit's rows are matched to libpysal's ids by their pandas index; otherwise row i is area i.

    Args:
        W: Neighbour weights (n, n), as a SciPy sparse matrix or from libpysal. The diagonal is
            ignored, and an asymmetric W counts as (W + W') / 2, as in Moran's coefficient.
        n_vectors: At most this many, those of the strongest dependence.
        sign: That of the eigenvalues: "positive", "negative", or "both" with half of each. `resf`
            needs positive ones.

    Returns:
        A `Basis` of L vectors, which exist only at these areas. `basis.vectors()` gives them, (n,
        L).

    Raises:
        ValueError: If W is not a square matrix of weights, or has no pattern of that sign.

    Examples:
        >>> tracts = jesf.datasets.boston()
        >>> from sklearn.neighbors import kneighbors_graph
        >>> W = kneighbors_graph(tracts[["x", "y"]], 5)
        >>> jesf.graph_basis(W, n_vectors=20).vectors().shape
        (506, 20)
    """
    check_count("n_vectors", n_vectors)
    check_choice("sign", sign, ("positive", "negative", "both"))
    given = read_graph(W, "W")
    check_graph_vectors(n_vectors, given.matrix.shape[0])
    graph = _symmetric(given)
    n_negative = {"positive": 0, "negative": n_vectors, "both": n_vectors // 2}[sign]
    high, above = leading_eigenpairs(graph, n_vectors - n_negative)
    low, below = leading_eigenpairs(-graph, n_negative)
    if not len(high) + len(low):
        raise ValueError(f"W has no pattern of {sign} dependence among its {graph.shape[0]} areas.")
    return _basis(given, np.r_[high, -low[::-1]], np.hstack([above, below[:, ::-1]]), centred=True)


def uncentred_basis(given: Graph, n_vectors: int) -> GraphBasis:
    """The eigenvectors of W itself, for the lag and error models."""
    check_graph_vectors(n_vectors, given.matrix.shape[0])
    values, vectors = leading_eigenpairs(_symmetric(given), n_vectors, centre=False)
    kept = values >= LEAST_SHARE * values[0]
    basis = _basis(given, values[kept], vectors[:, kept], centred=False)
    if basis.n_vectors < n_vectors:  # the eigenvalues set the number, and not the user
        _warn_if_localised(basis)
    return basis


def _warn_if_localised(basis: GraphBasis) -> None:
    """Warn where the vectors are close to zero on most of the map."""
    leverages = np.sum(basis._vectors**2, axis=1)
    # Kish's effective number: m, if m areas have one leverage and the rest have none.
    n_covered = leverages.sum() ** 2 / np.sum(leverages**2)
    n_linked = np.count_nonzero(basis._neighbours.matrix.sum(axis=1))
    if n_covered < LEAST_COVER * n_linked:
        warn(
            f"neighbors leaves only {counted(basis.n_vectors, 'vector')} with a quarter of the "
            f"largest eigenvalue, covering about {n_covered:,.0f} of {n_linked:,} linked areas. "
            "The model sees no dependence among the others, so rho and the impacts mislead. A few "
            "areas have far more weight than the rest, as the closest pairs do with inverse "
            "distances. Scale each row to sum to one, or use binary nearest neighbours."
        )


def _symmetric(given: Graph) -> sparse.csr_array:
    return sparse.csr_array((given.matrix + given.matrix.T) / 2)


def _basis(
    given: Graph, eigenvalues: np.ndarray, vectors: np.ndarray, *, centred: bool
) -> GraphBasis:
    # The sign is the solver's choice. Fix it on the first large entry.
    first = (np.abs(vectors) > 0.499 * np.abs(vectors).max(axis=0)).argmax(axis=0)
    vectors *= np.sign(vectors[first, np.arange(len(first))])
    return GraphBasis(
        eigenvalues=eigenvalues,
        method="graph",
        _vectors=vectors,
        _graph=_symmetric(given),
        _ids=given.ids,
        _numbered=given.numbered,
        _centred=centred,
    )
