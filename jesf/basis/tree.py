"""The longest edge of the minimum spanning tree, without all pairwise distances."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

NEIGHBOURS = 8


class Gap(NamedTuple):
    length: float
    beyond: np.ndarray  # (m,) the points that cutting it parts from the largest group


def _components(edges: np.ndarray, size: int) -> tuple[int, np.ndarray]:
    graph = sparse.coo_array((np.ones(edges.shape[1]), tuple(edges)), shape=(size, size))
    count, labels = connected_components(graph, directed=False)
    return int(count), labels


def _nearest_outside(points: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each component but the largest, the shortest edge that leaves it, and its length."""
    lengths = np.full(len(points), np.inf)
    partners = np.zeros(len(points), np.int64)
    is_queried = labels != np.bincount(labels).argmax()
    # Two labels differ in some bit, so one search for each bit and side sees every pair.
    for bit in range(int(labels.max()).bit_length()):
        for side in (0, 1):
            on_side = (labels >> bit) & 1 == side
            queried = np.flatnonzero(on_side & is_queried)
            others = np.flatnonzero(~on_side)
            distances, nearest = KDTree(points[others]).query(points[queried])
            closer = distances < lengths[queried]
            lengths[queried[closer]] = distances[closer]
            partners[queried[closer]] = others[nearest[closer]]
    order = np.flatnonzero(is_queried)[np.argsort(lengths[is_queried])]
    best = order[np.unique(labels[order], return_index=True)[1]]
    return np.stack([best, partners[best]]), lengths[best]


def longest_edge(points: np.ndarray) -> Gap:
    """The longest edge of the minimum spanning tree of distinct points (m, D).

    It is exact, by Borůvka's rounds begun on a nearest-neighbour graph. The shortest edge out of
    any set is a lower bound, and is the answer once edges no longer than it connect all points.
    """
    size = len(points)
    extent = np.ptp(points, axis=0).max()
    points = (points - points.mean(axis=0)) / extent
    distances, neighbours = KDTree(points).query(points, min(NEIGHBOURS, size))
    edges = np.stack([np.repeat(np.arange(size), distances.shape[1]), neighbours.ravel()])
    lengths = distances.ravel()
    bound = distances[:, 1].max()
    while (parts := _components(edges[:, lengths <= bound], size))[0] > 1:
        bridges, spans = _nearest_outside(points, parts[1])
        edges = np.hstack([edges, bridges])
        lengths = np.r_[lengths, spans]
        bound = max(bound, spans.max())
    labels = _components(edges[:, lengths < bound], size)[1]
    return Gap(float(bound * extent), labels != np.bincount(labels).argmax())
