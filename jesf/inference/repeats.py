"""Rows that may share an effect which the model lacks: visits to a site, or a pair of levels."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from jesf.basis.ties import find_near, merge_near
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import on_host, row_blocks, sample_rows

SAMPLE_ROWS = 50_000
SAMPLE_CELLS = 2000
# For clusters: some probes count their neighbours in a sample, at radii that double.
CLUSTER_ROWS = 20_000
N_PROBES = 300
LEAST_PAIRS = 30
MAX_NEIGHBOURS = 300
LEAST_CLUSTERS = 10
# Over two doublings the count grows 16-fold among scattered sites, and 4-fold along a transect.
LEVEL_GROWTH = 1.5


class Repeats(NamedTuple):
    """A grouping of the rows into cells that may share an effect."""

    cells: np.ndarray  # (n,) each row's number among a sample of the cells with several, or -1
    n_rows: float  # in a typical row's cell
    n_cells: float  # in all, with those of one row


def _repeats(cells: np.ndarray, keep: np.ndarray, sample: np.ndarray) -> Repeats:
    """Find the cells that have several rows, and estimate the cells' size and number.

    `cells` (n,) numbers those that the `sample` of rows is in, and has -1 for the others.
    """
    is_known = keep & (cells >= 0)
    counts = np.bincount(cells[is_known])
    sizes = counts[cells[sample]]
    n_cells = np.count_nonzero(keep) * np.mean(1 / sizes)
    return Repeats(np.where(is_known & (counts[cells] > 1), cells, -1), sizes.mean(), n_cells)


def _by_sites(rows: Rows, find: Callable[[np.ndarray], np.ndarray], sample: np.ndarray) -> Repeats:
    blocks = row_blocks(len(rows.keep), 8)
    cells = np.concatenate([find(on_host(rows.sites[block])) for block in blocks])
    return _repeats(cells, rows.keep, sample)


def _keys(sites: np.ndarray) -> np.ndarray:
    """A hash (n,) of each site's coordinates."""
    without_negative_zeros = pd.DataFrame(sites + 0.0)
    return np.asarray(pd.util.hash_pandas_object(without_negative_zeros, index=False))


def same_sites(rows: Rows) -> Repeats | None:
    """The rows grouped by identical sites.

    None if a sample has no site twice, which spares most fits a pass over all their sites.
    """
    if pd.Index(_keys(on_host(rows.sites[sample_rows(rows.keep, SAMPLE_ROWS)]))).is_unique:
        return None
    sample = sample_rows(rows.keep, SAMPLE_CELLS)
    known = pd.Index(_keys(on_host(rows.sites[sample]))).unique()
    return _by_sites(rows, lambda sites: known.get_indexer(_keys(sites)), sample)


def jitter_radius(rows: Rows) -> float | None:
    """The width of tight clusters of distinct sites, beyond which a site gains few neighbours."""
    sites = on_host(rows.sites[sample_rows(rows.keep, CLUSTER_ROWS)])
    sites = sites[~pd.Index(_keys(sites)).duplicated()]
    if len(sites) < LEAST_PAIRS:
        return None
    tree = KDTree(sites, balanced_tree=False)
    probes = sites[sample_rows(np.ones(len(sites), bool), N_PROBES)]
    most_pairs = len(probes) * min(len(sites) / LEAST_CLUSTERS, MAX_NEIGHBOURS)
    radius = np.sort(tree.query(probes, k=2)[0][:, 1])[LEAST_PAIRS - 1]
    pairs: list[int] = []
    while radius > 0 and (not pairs or pairs[-1] < most_pairs):
        pairs.append(tree.query_ball_point(probes, radius, return_length=True).sum() - len(probes))
        if len(pairs) > 2 and pairs[-1] < LEVEL_GROWTH * pairs[-3]:
            return float(radius / 2)
        radius *= 2
    return None


def near_sites(rows: Rows, radius: float) -> Repeats:
    sample = sample_rows(rows.keep, SAMPLE_CELLS)
    known = KDTree(merge_near(on_host(rows.sites[sample]), radius))
    return _by_sites(rows, lambda sites: find_near(known, sites, radius), sample)


def combinations_of(first: np.ndarray, second: np.ndarray, keep: np.ndarray) -> Repeats | None:
    """The pairs of two factors' levels (n,). None if one factor is nested in the other."""
    keys = first.astype(np.int64) * (second.max() + 1) + second
    n_levels = max(len(pd.unique(levels[keep])) for levels in (first, second))
    if len(pd.unique(keys[keep])) == n_levels:
        return None
    sample = sample_rows(keep, SAMPLE_CELLS)
    return _repeats(pd.Index(keys[sample]).unique().get_indexer(keys), keep, sample)
