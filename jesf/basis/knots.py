"""Choosing the knots: the distinct sites, or their k-means centres."""

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from jesf.inputs.roles.sites import to_space
from jesf.inputs.tables.columns import Matrix
from jesf.inputs.tables.values import row_blocks

SAMPLE_ROWS = 20_000
SAMPLE_PER_KNOT = 20
KMEANS_ITERATIONS = 30


def distinct(points: np.ndarray, counts: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Distinct points with their counts, in order of appearance, which rotation cannot change."""
    labels = np.zeros(len(points), np.int64)
    for axis in points.T:
        codes, values = pd.factorize(axis + 0.0)  # adding zero merges -0.0 with 0.0
        labels, _ = pd.factorize(labels * len(values) + codes)
    first = np.unique(labels, return_index=True)[1]
    return points[first], np.bincount(labels, counts).astype(np.float64)


def all_distinct(
    sites: Matrix, keep: np.ndarray, lonlat: bool, limit: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Every distinct kept site and its count, or None as soon as there are over `limit`."""
    points = to_space(sites[:0], lonlat)
    counts = np.zeros(0)
    for block in row_blocks(len(keep), 32):
        new = to_space(sites[block], lonlat)[keep[block]]
        points, counts = distinct(np.vstack([points, new]), np.r_[counts, np.ones(len(new))])
        if len(points) > limit:
            return None
    return points, counts


def kmeans_knots(points: np.ndarray, counts: np.ndarray, n_knots: int, seed: int) -> np.ndarray:
    if len(points) <= n_knots:
        return points
    from sklearn.cluster import KMeans  # slow to import, and exact bases never need it

    origin = points.mean(axis=0)
    extent = np.ptp(points, axis=0).max()
    # Threads add their parts in varying order, which would move the last digits.
    with threadpool_limits(1):
        kmeans = KMeans(n_knots, n_init=1, max_iter=KMEANS_ITERATIONS, random_state=seed)
        kmeans.fit((points - origin) / extent, sample_weight=counts)
    return np.asarray(origin + extent * kmeans.cluster_centers_)
