"""Passes over the absorbed columns: a factor's indicators, and any terms nested in it.

A factor's sums are sparse, and in float64 on the host. With nested terms each level takes an
ordinary pass over its own rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import on_host, row_blocks
from jesf.passes.blocks import BlockReader
from jesf.passes.features import Features, Level
from jesf.passes.pilot import Pilot
from jesf.passes.products import Roots, multiply, row_variances
from jesf.runtime.placement import Placement


def add_by_level(
    totals: np.ndarray, levels: np.ndarray, weights: np.ndarray, values: np.ndarray
) -> None:
    """Add weighted rows (n, d) to their levels' totals (Q, d)."""
    present, places = np.unique(np.maximum(levels, 0), return_inverse=True)
    entries = weights, places, np.arange(len(levels) + 1)
    totals[present] += sparse.csc_array(entries, (len(present), len(levels))) @ values


def level_links(rows: Rows, features: Features, placement: Placement) -> np.ndarray:
    """G'Z, (Q, W): the weighted sums of the evaluated columns in each level of a factor."""
    links = np.zeros((features.n_levels, features.n_evaluated))
    if features.read_levels is None or not len(rows.keep):
        return links
    reader = BlockReader(features, placement, len(rows.keep))
    for piece in reader.pieces(rows.unweighted):
        part = rows.take(piece.rows)
        add_by_level(links, features.read_levels(part), part.kept_weights, reader.columns(piece))
    return links


def level_totals(rows: Rows, features: Features, pilot: Pilot) -> np.ndarray:
    """r'G, (R, Q): the weighted sums of r = (y - X pilot) / scale in each level of a factor."""
    totals = np.zeros((features.n_levels, len(pilot.scale)))
    if features.read_levels is None:
        return totals.T
    for block in row_blocks(len(rows.keep), len(pilot.scale)):
        part = rows.take(block)
        fitted = features.standard.apply(on_host(part.x)) @ pilot.coef.T
        residuals = np.nan_to_num((on_host(rows.y[block, :]) - fitted) / pilot.scale)
        add_by_level(totals, features.read_levels(part), part.kept_weights, residuals)
    return totals.T


def rows_by_level(levels: np.ndarray, keep: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each level that has kept rows, and their positions in order."""
    kept = np.flatnonzero(keep)
    order = kept[np.argsort(levels[kept], kind="stable")]
    present, starts = np.unique(levels[order], return_index=True)
    return zip(present.tolist(), np.split(order, starts[1:]), strict=False)


def nested_levels(rows: Rows, features: Features) -> Iterator[tuple[int, Level, np.ndarray]]:
    """Yield each level's number, `Level` and kept rows. Rows of an unseen level are left out."""
    assert features.read_levels is not None
    levels = features.read_levels(rows)
    for number, positions in rows_by_level(levels, rows.keep & (levels >= 0)):
        yield number, features.nested[number], positions


class BlockGrams:
    """D Gram matrices over the dense evaluated columns and the blocks, filled level by level."""

    def __init__(self, features: Features, count: int) -> None:
        width = features.n_evaluated
        size = features.block_size
        self.dense = np.zeros((count, width, width))
        self.links = np.zeros((count, features.n_levels * size, width))
        self.blocks = np.zeros((count, features.n_levels, size, size))

    def add(self, number: int, level: Level, grams: np.ndarray) -> None:
        """Add one level's Gram matrices, which are over its evaluated columns."""
        with_dense, with_block = level.split(grams)
        self.dense += level.split(with_dense.mT)[0]
        links, self.blocks[:, number] = level.split(with_block.mT)
        self.links[:, level.span(number)] = links


def absorbed_products(
    rows: Rows, features: Features, placement: Placement, effects: np.ndarray
) -> np.ndarray:
    """G @ effects.T, (n, R), for the absorbed effects (R, Q). It is zero at an unseen level."""
    assert features.read_levels is not None
    if not features.nested:
        return np.asarray(np.pad(effects.T, ((0, 1), (0, 0)))[features.read_levels(rows)])
    values = np.zeros((len(rows.keep), len(effects)))
    no_dense = np.zeros(features.n_evaluated)
    for number, level, positions in nested_levels(rows, features):
        weights = level.join(no_dense, effects[:, level.span(number)])
        values[positions] = multiply(rows.take(positions), level.features, placement.quiet, weights)
    return values


def root_of_level(roots: Roots, number: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of a covariance root that one level's effects need.

    Returns their dense columns (R, P + M, ...) and their columns of its block (R, P + M, M).
    """
    offsets = roots.offsets[:, number * size : (number + 1) * size].mT
    return np.pad(roots.dense, ((0, 0), (0, size), (0, 0))), np.hstack(
        [offsets, roots.within_blocks[:, number]]
    )


def _of_level(roots: Roots, number: int, level: Level, chunk: slice) -> Roots:
    return Roots.of(level.join(*root_of_level(roots.take(chunk), number, level.size)))


def nested_variances(
    rows: Rows, features: Features, placement: Placement, roots: Roots
) -> np.ndarray:
    """As `row_variances`, where terms are nested. An unseen level has its dense columns alone."""
    assert features.read_levels is not None
    count = len(roots.dense)
    values = np.full((len(rows.keep), count), np.nan)
    for number, positions in rows_by_level(features.read_levels(rows), rows.keep):
        roots_of: Callable[[slice], Roots]
        if number < 0:
            columns = replace(features, read_levels=None, n_levels=0, nested=())
            roots_of = Roots.of(roots.dense).take
        else:
            columns = features.nested[number].features
            roots_of = partial(_of_level, roots, number, features.nested[number])
        values[positions] = row_variances(
            rows.take(positions), columns, placement.quiet, roots_of, count
        )
    return values
