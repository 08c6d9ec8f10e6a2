"""The tested rows in cells of neighbours, and the pairs of rows that are nearest to each other."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from jesf.basis.record import Basis, GraphBasis
from jesf.core.pairs.forms import CellSites
from jesf.inputs.tables.values import on_host
from jesf.passes.cells import CELLS_PER_VECTOR, N_AXES, NO_ROW, in_cells
from jesf.passes.products import evaluate_vectors
from jesf.runtime.padding import bucket, coarse_size, pad, power_of_two
from jesf.runtime.placement import Placement

N_NEIGHBOURS = 6  # as on a hexagonal grid
PAIRS_EACH = 4  # for each place: scattered sites have about 3.5


def _nearest(points: np.ndarray) -> sparse.csr_array:
    """The nearest-neighbour matrix: a row for each point, with ones for its nearest others."""
    count = min(N_NEIGHBOURS, len(points) - 1)
    neighbours = KDTree(points).query(points, count + 1, workers=-1)[1]
    # Among equal points a point need not come first, or at all.
    is_self = neighbours == np.arange(len(points))[:, None]
    is_self[:, -1] |= ~is_self.any(axis=1)
    starts = count * np.arange(len(points) + 1)
    return sparse.csr_array((np.ones(starts[-1]), neighbours[~is_self], starts), (len(points),) * 2)


def _neighbour_kernel(basis: Basis, sites: np.ndarray, points: np.ndarray) -> sparse.csr_array:
    """The neighbours' kernel: symmetric, with a zero diagonal and one as its largest entry."""
    if isinstance(basis, GraphBasis):
        kernel = basis._neighbours.among(sites[:, 0])
    else:
        kernel = _nearest(points)
    kernel = sparse.csr_array(kernel + kernel.T)
    return kernel / kernel.max() if kernel.nnz else kernel


def _central_rows(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(C,) the row nearest to the middle of each cell. An empty cell gets any."""
    is_row = (cells != NO_ROW)[..., None]
    cell_points = points[cells]
    middles = np.sum(cell_points * is_row, axis=1) / np.maximum(is_row.sum(axis=1), 1)
    distances = np.sum((cell_points - middles[:, None]) ** 2, axis=2, where=is_row)
    nearest = np.where(is_row[..., 0], distances, np.inf).argmin(axis=1)
    return np.asarray(cells[np.arange(len(cells)), nearest])


def arrange(basis: Basis, sites: np.ndarray, placement: Placement) -> tuple[np.ndarray, CellSites]:
    """Arrange the rows in cells of equal size, whose slots are called places.

    It gives each place's position among `sites`, or NO_ROW, and the cells' vectors and neighbours.
    """
    vectors = basis._recipe(defer=False)
    points = on_host(vectors.locate(sites))[:, :N_AXES]
    n_cells = min(power_of_two(CELLS_PER_VECTOR * basis.n_vectors), power_of_two(len(sites)))
    cells = in_cells(points, n_cells).reshape(n_cells, -1)
    at_cells = evaluate_vectors(vectors, sites[_central_rows(cells, points)], placement)
    at_cells /= np.sqrt(len(sites) * np.mean(at_cells**2))  # to about unit length, for float32

    spare = coarse_size(cells.shape[1]) - cells.shape[1]
    order = np.pad(cells, ((0, 0), (0, spare)), constant_values=NO_ROW).ravel()
    places = np.flatnonzero(order != NO_ROW).astype(np.int32)
    kernel = _neighbour_kernel(basis, sites[order[places]], points[order[places]])
    pairs = sparse.triu(kernel, 1, "coo")
    n_pairs = max(PAIRS_EACH * len(order), coarse_size(pairs.nnz))
    n_vectors = bucket(basis.n_vectors)
    spectrum = np.abs(basis.eigenvalues)
    arranged = (
        (order != NO_ROW).astype(np.float32),
        pad(at_cells, n_vectors, axis=1).astype(np.float32),
        pad(spectrum / spectrum.max(), n_vectors).astype(np.float32),
        pad(places[pairs.row], n_pairs),
        pad(places[pairs.col], n_pairs),
        pad(pairs.data, n_pairs).astype(np.float32),
        np.float32((kernel @ kernel * kernel).sum()),
    )
    return order, CellSites._make(arranged)
