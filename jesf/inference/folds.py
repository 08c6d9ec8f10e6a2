"""Folds for cross-validation: which rows are held out together."""

import numpy as np
from scipy.spatial import KDTree

from jesf.basis.knots import SAMPLE_ROWS, distinct, kmeans_knots
from jesf.basis.record import GraphBasis
from jesf.inputs.roles.sites import to_space
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import on_host, sample_rows
from jesf.passes.cells import N_AXES
from jesf.passes.levels import rows_by_level
from jesf.terms.layout import Layout


def _points(layout: Layout, rows: Rows) -> np.ndarray:
    basis = layout.basis
    if isinstance(basis, GraphBasis):
        return on_host(basis._locate(rows.sites))[:, :N_AXES]
    return on_host(to_space(rows.sites, basis.lonlat))


def rows_of_maps(layout: Layout, rows: Rows) -> list[np.ndarray]:
    """The kept rows of each sample, or else all of them together."""
    if layout.setting.labels.blocks != "samples":
        return [np.flatnonzero(rows.keep)]
    return [map_rows for _, map_rows in rows_by_level(rows.blocks, rows.keep)]


def spatial_blocks(layout: Layout, rows: Rows, count: int, seed: int) -> np.ndarray:
    """(n,) each row's spatial block, or -1. A map has `count` blocks, numbered at random.

    They are k-means clusters of the sites, so all visits to a site are in one.
    """
    blocks = np.full(len(rows.keep), -1)
    rng = np.random.default_rng(seed)
    n_blocks = 0
    for map_rows in rows_of_maps(layout, rows):
        points = _points(layout, rows.take(map_rows))
        sample = points[sample_rows(np.ones(len(map_rows), bool), SAMPLE_ROWS, seed)]
        centres = kmeans_knots(*distinct(sample), count, seed)
        blocks[map_rows] = n_blocks + KDTree(rng.permutation(centres)).query(points)[1]
        n_blocks += len(centres)
    return blocks


def scattered(keep: np.ndarray, seed: int) -> np.ndarray:
    """(n,) a block for each kept row, numbered at random, and -1 for the others."""
    blocks = np.full(len(keep), -1)
    blocks[keep] = np.random.default_rng(seed).permutation(np.count_nonzero(keep))
    return blocks


def rows_of_folds(folds: np.ndarray, keep: np.ndarray) -> list[np.ndarray]:
    held = [fold_rows for _, fold_rows in rows_by_level(folds, keep)]
    if len(held) < 2:
        raise ValueError("folds has only one level on the rows used, so none is left to fit.")
    return held
