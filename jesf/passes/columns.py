"""The model's columns in blocks, as a family's rounds take them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jesf.core.algebra import map_batch, matmul
from jesf.core.laplace.absorbed import Indicators
from jesf.core.laplace.products import STRIP_ROWS, RowBlock
from jesf.core.laplace.sums import ResponseColumns
from jesf.families import Family
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import on_host
from jesf.passes import features as evaluated
from jesf.passes.blocks import BlockReader, DeviceConstants, aligned
from jesf.passes.cells import CELLS_PER_VECTOR, N_AXES, NO_ROW, coarse_copy, in_cells
from jesf.passes.features import Evaluator, Features
from jesf.runtime.padding import Padding, coarse_size, power_of_two
from jesf.runtime.placement import Placement

LEAST_CELL = 2  # rows; with no more, cells save nothing


def _model_columns(
    shared: tuple[DeviceConstants, Array],
    blocks: evaluated.Block,
    *,
    evaluate: Evaluator,
    vectorise: bool,
    dtype: str,
) -> Array:
    constants, to_model = shared

    def of_block(block: evaluated.Block) -> Array:
        return matmul(to_model, evaluate(constants, block).T).astype(dtype)

    return map_batch(of_block, blocks, vectorise)


def _is_shared(values: np.ndarray | None) -> bool:
    return values is not None and values.ndim == 1


@dataclass(frozen=True)
class _InPlaces:
    """A lazy array (R, blocks, b) of the responses' values, in the order of the blocks.

    A chunk of responses is gathered while the devices work on another.
    """

    values: np.ndarray  # (n, R)
    responses: np.ndarray
    places: np.ndarray

    def __len__(self) -> int:
        return len(self.responses)

    def __getitem__(self, items: np.ndarray) -> np.ndarray:
        return on_host(self.values.T[self.responses[items]]).take(self.places, axis=1)


class Arranged(NamedTuple):
    """Some rows of a table, in blocks."""

    blocks: RowBlock  # with a leading axis of blocks
    order: np.ndarray  # (blocks, b) each place's row, or NO_ROW

    def columns(self, rows: Rows, responses: np.ndarray) -> ResponseColumns:
        """The y, weights and offset (R, blocks, b) of some responses; None if shared or absent."""
        first = self.order.min(initial=len(rows.keep), where=self.order >= 0)
        last = self.order.max()
        places = np.maximum(self.order - first, 0)

        def in_order(values: np.ndarray | None) -> _InPlaces | None:
            if values is None or _is_shared(values):
                return None
            spanned = values if last - first + 1 == len(rows.keep) else values[first : last + 1]
            if isinstance(spanned, np.ndarray):
                return _InPlaces(spanned, responses, places)
            return _InPlaces(on_host(spanned[:, responses]), np.arange(len(responses)), places)

        return ResponseColumns._make(map(in_order, (rows.y, rows.weights, rows.offset)))


@dataclass(frozen=True)
class Arranger:
    """Arranges rows as blocks of the model's columns, padded, and centred by `centre` (L,)."""

    features: Features
    centre: np.ndarray
    dtype: str
    placement: Placement

    @cached_property
    def to_model(self) -> np.ndarray:
        """(P + 1, W) the map from the evaluated columns to the model's and a column of ones."""
        identity = np.eye(self.features.n_evaluated)
        model = Padding(self.features.n_random).add(
            self.features.to_model(identity, self.centre), 1
        )
        return np.vstack([model.T, identity[-1]]).astype(self.placement.precision)

    def _evaluated(self, rows: Rows, order: np.ndarray) -> Iterator[tuple[np.ndarray, Array]]:
        """Each piece's part of the order, and its columns (blocks, P + 1, b)."""
        reader = BlockReader(self.features, self.placement, len(order))
        dtype = min(self.dtype, self.placement.precision)
        program = reader.heavy(_model_columns, evaluate=self.features.evaluator, dtype=dtype)
        shared = reader.constants, self.placement.rows.share(self.to_model)
        for piece in reader.pieces(replace(rows, weights=None, offset=None), order):
            yield np.asarray(piece.rows), program(shared, piece.blocks)

    def blocks(self, rows: Rows, order: np.ndarray, columns: Array | np.ndarray) -> RowBlock:
        is_used = (order != NO_ROW) & rows.keep[order]
        read_levels = self.features.read_levels

        def in_order(values: np.ndarray | None, default: float) -> np.ndarray:
            return np.where(is_used, values[order] if _is_shared(values) else default, 0.0)  # type: ignore[index]

        indicators = None
        if read_levels is not None:
            of_rows = read_levels(rows.take(order.ravel())).reshape(order.shape)
            indicators = Indicators._make([np.where(is_used, of_rows, 0).astype(np.int32)])
        by_row = indicators, in_order(rows.weights, 1), in_order(rows.offset, 0)
        return RowBlock._make((columns, None, *by_row))

    def pieces(self, rows: Rows) -> Iterator[Arranged]:
        """Yield the arranged rows a piece at a time, in their original order."""
        for order, columns in self._evaluated(rows, np.arange(len(rows.keep))):
            count, _, size = columns.shape
            padded = np.append(order, np.full(count * size - len(order), NO_ROW))
            in_blocks = padded.reshape(count, size)
            on_devices = self.placement.algebra.share(columns)
            yield Arranged(self.blocks(rows, in_blocks, on_devices.astype(self.dtype)), in_blocks)

    def at_once(self, rows: Rows, order: np.ndarray) -> np.ndarray:
        """(P + 1, n) the model's columns and ones at the rows in `order`, on the host."""
        columns = aligned((len(self.to_model), len(order)), self.dtype)
        start = 0
        for _, piece in self._evaluated(rows, order):
            for block in jax.device_get(piece):
                span = columns[:, start : start + block.shape[1]]
                span[:] = block[:, : span.shape[1]]
                start += span.shape[1]
        return columns

    def whole(self, rows: Rows, family: Family, n_coarse: int) -> Arranged:
        """Arrange all rows as one block. The first `n_coarse` columns are vectors, for cells."""
        kept = np.flatnonzero(rows.keep)
        n_cells = power_of_two(CELLS_PER_VECTOR * n_coarse)
        has_cells = n_coarse > 0 and len(kept) > LEAST_CELL * n_cells
        places: np.ndarray
        if has_cells:
            points = on_host(self.features.vectors.locate(rows.sites[kept]))[:, :N_AXES]
            places = in_cells(points, n_cells).reshape(n_cells, -1).T
        else:
            places = np.append(
                np.arange(len(kept)), np.full(_padded(len(kept)) - len(kept), NO_ROW)
            )
        order = np.where(places == NO_ROW, NO_ROW, kept[places]).reshape(1, -1)
        columns = self.at_once(rows, order[0])
        blocks = self.blocks(rows, order, columns[None])
        if has_cells:
            weights = typical_weights(family, np.asarray(blocks.weights), np.asarray(blocks.offset))
            vectors = columns[:n_coarse].reshape(n_coarse, *places.shape)
            cells = coarse_copy(vectors, weights.reshape(places.shape))
            blocks = RowBlock._make((blocks.columns, cells[None], *blocks[2:]))
        return Arranged(self.placement.algebra.share(blocks), order)


def _padded(n_rows: int) -> int:
    """The padded number of rows: a multiple of a strip, if there are more than four."""
    size = coarse_size(n_rows)
    return size if size <= 4 * STRIP_ROWS else -(-n_rows // STRIP_ROWS) * STRIP_ROWS


def typical_weights(family: Family, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The working weights, up to a factor, of a response with no signal."""
    if not family.is_discrete:
        return weights
    centred = np.clip(offset - np.average(offset, weights=weights), -20, 20)
    return np.asarray(weights / weights.max() * family.link.slope(centred))
