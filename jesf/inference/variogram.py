"""The anisotropy that the responses' pooled variogram shows, at the scale of the basis."""

import numpy as np
from scipy import optimize
from scipy.spatial import KDTree

from jesf.basis.anisotropy import Anisotropy, compass
from jesf.basis.knots import distinct
from jesf.inputs.tables.values import row_blocks

N_PAIRS = 100_000
SHARES = 1 / 2000, 1 / 20  # the shares of the sites within the shortest and the longest lag
N_PROBES = 200
N_ANGLES, N_LAGS = 12, 8
LEAST_PAIRS = 20  # in a bin
MAX_RATIO = 10.0


def _pairs(
    points: np.ndarray, count: int, lonlat: bool, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Random pairs of rows, and their displacements (pairs, 2) in units of the longest lag."""
    east, north = compass(points, lonlat)
    sites, _ = distinct(points)
    ranks = np.clip(np.multiply(SHARES, len(sites)), (2, 30), None).clip(max=len(sites))
    probes = rng.choice(sites, N_PROBES)
    shortest, longest = np.median(KDTree(sites).query(probes, ranks.astype(int))[0], axis=0)
    first = rng.integers(len(points), size=count)
    if lonlat:  # the compass is carried along the parallels of its own equator
        up = points[first] / np.linalg.norm(points[first], axis=1, keepdims=True)
        east = np.cross(north, up)
        east /= np.linalg.norm(east, axis=1, keepdims=True).clip(min=1e-12)
        north = np.cross(up, east)
    lags = np.exp(rng.uniform(np.log(shortest), np.log(longest), (count, 1)))
    angles = rng.uniform(0, 2 * np.pi, (count, 1))
    targets = points[first] + lags * (np.cos(angles) * east + np.sin(angles) * north)
    second = KDTree(points).query(targets, workers=-1)[1]
    way = points[second] - points[first]
    ways = np.column_stack([np.sum(way * east, axis=1), np.sum(way * north, axis=1)]) / longest
    is_used = np.any(ways != 0, axis=1) & (np.linalg.norm(ways, axis=1) < 1)
    return first[is_used], second[is_used], ways[is_used]


def _semivariances(values: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(2, pairs) the semivariances summed over the responses with both rows, and their number."""
    totals = np.empty((2, len(first)))
    for block in row_blocks(len(first), values.shape[1]):
        halves = (values[first[block]] - values[second[block]]) ** 2 / 2
        totals[:, block] = np.nansum(halves, axis=1), np.sum(~np.isnan(halves), axis=1)
    return totals


def _bins(ways: np.ndarray) -> np.ndarray:
    angles = np.arctan2(ways[:, 1], ways[:, 0]) / np.pi * N_ANGLES
    lags = np.linalg.norm(ways, axis=1)
    edges = np.quantile(lags, np.arange(1, N_LAGS) / N_LAGS)
    return np.asarray(np.searchsorted(edges, lags) * N_ANGLES + np.rint(angles) % N_ANGLES, int)


def _stable_model(params: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """An anisotropic stable variogram, from the bins' means (3, bins) of x² + y², x² - y² and 2xy.

    The first two parameters are the log of the ratio, times the cosine and sine of twice the angle.
    """
    direction = params[:2]
    nugget, log_slope, levelling, power = params[2:]
    log_ratio = np.hypot(*direction) + 1e-12
    distances = (
        np.cosh(log_ratio) * squares[0] - np.sinh(log_ratio) / log_ratio * direction @ squares[1:]
    )
    rise = -np.expm1(-levelling * distances ** (power / 2)) / levelling
    return np.asarray(nugget + np.exp(log_slope) * rise)


def directional_range(
    maps: list[tuple[np.ndarray, np.ndarray]], lonlat: bool, seed: int = 0
) -> Anisotropy:
    """Fit one anisotropy to the maps' points (n, D) and standardised residuals (n, R).

    The residuals may have gaps.
    """
    rng = np.random.default_rng(seed)
    parts = []
    for points, values in maps:
        first, second, ways = _pairs(points, N_PAIRS // len(maps), lonlat, rng)
        parts.append(np.vstack([ways.T, _semivariances(values, first, second)]))
    x, y, sums, counts = np.hstack(parts)
    bins = _bins(np.column_stack([x, y]))
    sizes = np.bincount(bins, counts)
    is_used = (np.bincount(bins, counts > 0) >= LEAST_PAIRS) & (np.bincount(bins, sums) > 0)
    totals = sums, counts * (x**2 + y**2), counts * (x**2 - y**2), counts * 2 * x * y
    means = np.array([np.bincount(bins, total)[is_used] for total in totals]) / sizes[is_used]
    if not is_used.any():
        return Anisotropy(1.0, 0.0)
    weights = np.sqrt(sizes[is_used] / sizes.mean())
    most = np.log(MAX_RATIO)

    def misfits(params: np.ndarray) -> np.ndarray:
        return np.asarray(weights * np.log(_stable_model(params, means[1:]) / means[0]))

    start = [0, 0, means[0].min() / 2, np.log(means[0].max()), 1, 1]
    bounds = [-most, -most, 0, -30, 1e-3, 0.3], [most, most, np.inf, 10, 100, 2]
    along, across = optimize.least_squares(misfits, start, bounds=bounds).x[:2]
    ratio = min(np.exp(np.hypot(along, across)), MAX_RATIO)
    return Anisotropy(float(ratio), float(np.rad2deg(np.arctan2(across, along)) / 2 % 180))
