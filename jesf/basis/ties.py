"""Values and points that are equal but for rounding, as 3 / 10 and 3 * 0.1 are."""

import numpy as np
from scipy.spatial import KDTree

# Relative differences that a few operations leave.
FLOAT64_ROUNDING = 64 * np.finfo(np.float64).eps
FLOAT32_ROUNDING = 2 * np.finfo(np.float32).eps
NEGLIGIBLE_WIDTH = 1e-3  # of a run of ties, against the least gap between runs


def _widest_run(ordered: np.ndarray, is_tie: np.ndarray) -> float:
    firsts = ordered[np.r_[True, ~is_tie]]
    lasts = ordered[np.r_[~is_tie, True]]
    return float(np.max(lasts - firsts))


def distinct_values(values: np.ndarray) -> np.ndarray:
    """The distinct values in order, with the least of each run of ties standing for it.

    Real differences can be as small as float32's rounding, as seconds are in a timestamp. So
    differences of that size count as ties only where all the others are far larger.
    """
    ordered = np.unique(values)
    gaps = np.diff(ordered)
    # A value near zero may be the difference of two typical ones, and have their rounding.
    sizes = np.maximum(np.abs(ordered[1:]), np.median(np.abs(ordered)))
    is_tie = gaps <= FLOAT32_ROUNDING * sizes
    if is_tie.all() or _widest_run(ordered, is_tie) > NEGLIGIBLE_WIDTH * gaps[~is_tie].min():
        is_tie = gaps <= FLOAT64_ROUNDING * sizes
    return np.asarray(ordered[np.r_[True, ~is_tie]])


def merge_near(points: np.ndarray, radius: float) -> np.ndarray:
    """Thin the points (n, D), keeping only the first of those within `radius` of each other."""
    tree = KDTree(points)
    to_nearest = tree.query(points, k=2)[0][:, 1]
    is_kept = np.ones(len(points), bool)
    for point in np.flatnonzero(to_nearest <= radius):
        if is_kept[point]:
            is_kept[tree.query_ball_point(points[point], radius)] = False
            is_kept[point] = True
    return points[is_kept]


def find_near(merged: KDTree, points: np.ndarray, radius: float) -> np.ndarray:
    """Each point's index (n,) among those that `merge_near` kept at that radius, or -1."""
    is_complete = np.isfinite(points).all(axis=1)
    # With room to spare, since the radius may have been worked out again from the kept points.
    distances, nearest = merged.query(points[is_complete], distance_upper_bound=1.5 * radius)
    numbers = np.full(len(points), -1)
    numbers[is_complete] = np.where(np.isfinite(distances), nearest, -1)
    return numbers
