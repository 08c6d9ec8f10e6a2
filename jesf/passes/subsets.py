"""The sums of many subsets of the rows, such as each response's gaps, from one reading."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jesf.core.algebra import gram
from jesf.inputs.rows import Rows
from jesf.passes.blocks import BlockReader
from jesf.passes.features import Features
from jesf.passes.levels import add_by_level
from jesf.runtime.mapping import Cost, Job, map_jobs
from jesf.runtime.placement import CPU_BLOCK_ROWS, Placement
from jesf.runtime.progress import Progress

LENGTH_STEP = 256  # subsets are padded to its multiples, so that few programs serve all


def _subset_gram(columns: Array, positions: Array) -> Array:
    chosen = columns.reshape(-1, columns.shape[-1])[positions]
    return gram(jnp.where(positions[:, None] >= 0, chosen, 0))


def _by_length(subsets: Sequence[np.ndarray], most: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Group the non-empty subsets by padded length, at most `most` in a group.

    Yields their numbers, and their positions padded with -1.
    """
    lengths = np.array([-(-len(subset) // LENGTH_STEP) * LENGTH_STEP for subset in subsets])
    for length in np.unique(lengths[lengths > 0]):
        alike = np.flatnonzero(lengths == length)
        for numbers in np.split(alike, np.arange(most, len(alike), most)):
            positions = np.full((len(numbers), length), -1, np.int32)
            for padded, number in zip(positions, numbers, strict=True):
                padded[: len(subsets[number])] = subsets[number]
            yield numbers, positions


def subset_sums(
    rows: Rows,
    subsets: Sequence[np.ndarray],
    features: Features,
    placement: Placement,
    progress: Progress,
) -> tuple[np.ndarray, np.ndarray]:
    """Z'Z (D, W, W) and G'Z (D, Q, W) for D sorted arrays of positions."""
    size = features.n_evaluated
    grams = np.zeros((len(subsets), size, size))
    links = np.zeros((len(subsets), features.n_levels, size))
    needed = np.unique(np.concatenate(subsets))
    if not needed.size:
        return grams, links
    # One block a piece, which bounds the length of a sum in float32.
    reader = BlockReader(features, placement, min(len(needed), CPU_BLOCK_ROWS))
    on_rows = replace(placement.quiet, algebra=placement.rows)
    at_once = max(placement.rows.budget // grams[0].nbytes, 1)
    for piece in reader.pieces(rows, needed):
        piece_rows = np.asarray(piece.rows)
        spans = (
            slice(*np.searchsorted(subset, (piece_rows[0], piece_rows[-1] + 1)))
            for subset in subsets
        )
        in_piece = [
            np.searchsorted(piece_rows, s[span]) for s, span in zip(subsets, spans, strict=True)
        ]
        columns = reader.columns_on_device(piece)
        for numbers, positions in _by_length(in_piece, at_once):
            cost = Cost(16 * size * (size + positions.shape[1]), recurs=True)
            parts = map_jobs(_subset_gram, [Job(columns, positions)], on_rows, cost)
            for number, part in zip(numbers, parts, strict=True):
                grams[number] += part
        if features.read_levels is not None:
            z = reader.unfold(columns, piece)
            levels = features.read_levels(rows.take(piece_rows))
            for totals, chosen in zip(links, in_piece, strict=True):
                roots = z[chosen, -1].astype(np.float64)
                add_by_level(totals, levels[chosen], roots, z[chosen])
        progress.finished(sum(map(len, in_piece)))
    return grams, links
