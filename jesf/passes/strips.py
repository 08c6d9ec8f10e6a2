"""The columns of a model with nested terms, as a family's rounds take them: a level at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jesf.core.laplace.absorbed import Strips
from jesf.core.laplace.products import STRIP_ROWS
from jesf.families import Family
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import on_host
from jesf.passes.cells import CELLS_PER_VECTOR, N_AXES, NO_ROW, coarse_copy, in_cells
from jesf.passes.columns import LEAST_CELL, Arranged, Arranger, typical_weights
from jesf.passes.features import Level
from jesf.passes.levels import nested_levels
from jesf.runtime.padding import power_of_two

LEAST_STRIP = 64  # rows
PIECE_ROWS = 2**15  # of a source that is read anew for each sum


class _Order(NamedTuple):
    """The rows and the level of each of S strips of s rows."""

    rows: np.ndarray  # (S, s) or NO_ROW
    levels: np.ndarray  # (S,)

    def padded(self, multiple: int) -> "_Order":
        """Append empty strips, up to a multiple of `multiple`."""
        extra = -len(self.levels) % multiple
        rows = np.pad(self.rows, ((0, extra), (0, 0)), constant_values=NO_ROW)
        return _Order(rows, np.pad(self.levels, (0, extra), mode="edge"))


@dataclass(frozen=True)
class _OfLevel(Arranger):
    """An `Arranger` for one level, which gives its absorbed columns below the dense ones."""

    matrix: np.ndarray

    @property
    def to_model(self) -> np.ndarray:
        return self.matrix


@dataclass(frozen=True)
class StripArranger(Arranger):
    def _order(self, rows: Rows, size: int, *, by_cell: bool) -> _Order:
        strips, levels = [np.zeros((0, size), int)], [np.zeros(0, np.int32)]
        for number, level, positions in nested_levels(rows, self.features):
            places = np.append(np.arange(len(positions)), np.full(-len(positions) % size, NO_ROW))
            places = places.reshape(-1, size)
            if by_cell and len(places) > 1 and level.features.vectors.width:
                points = on_host(level.features.vectors.locate(rows.sites[positions]))[:, :N_AXES]
                places = in_cells(points, size).reshape(size, -1).T
            strips.append(np.where(places == NO_ROW, NO_ROW, positions[places]))
            levels.append(np.full(len(places), number, np.int32))
        return _Order(np.vstack(strips), np.concatenate(levels))

    def _typical_rows(self, rows: Rows) -> int:
        return int(rows.keep.sum()) // self.features.n_levels

    def _strip_rows(self, rows: Rows) -> int:
        """The rows in a strip, such that a typical level has a few strips and little padding."""
        return int(np.clip(power_of_two(self._typical_rows(rows) // 4), LEAST_STRIP, STRIP_ROWS))

    def _of_level(self, level: Level) -> _OfLevel:
        of_dense = level.join(self.to_model, np.zeros((len(self.to_model), level.size)))
        matrix = np.vstack([of_dense, level.to_block.T]).astype(self.placement.precision)
        return _OfLevel(level.features, self.centre, self.dtype, self.placement, matrix)

    def _arranged(self, rows: Rows, order: _Order) -> Arranged:
        count, size = order.rows.shape
        n_dense = len(self.to_model)
        dense = np.empty((n_dense, count, size), self.dtype)
        absorbed = np.empty((count, self.features.block_size, size), self.dtype)
        for number in np.unique(order.levels):
            in_level = np.flatnonzero(order.levels == number)
            arranger = self._of_level(self.features.nested[number])
            columns = arranger.at_once(rows, order.rows[in_level].ravel())
            columns = columns.reshape(-1, len(in_level), size)
            dense[:, in_level] = columns[:n_dense]
            absorbed[in_level] = columns[n_dense:].swapaxes(0, 1)
        flat = order.rows.reshape(1, -1)
        blocks = self.blocks(rows, flat, dense.reshape(1, n_dense, -1))
        strips = Strips._make((absorbed[None], order.levels[None], None))
        return Arranged(blocks._replace(absorbed=strips), flat)

    def pieces(self, rows: Rows) -> Iterator[Arranged]:
        size = self._strip_rows(rows)
        order = self._order(rows, size, by_cell=False)
        count = min(PIECE_ROWS // size, power_of_two(len(order.levels)))
        for start in range(0, len(order.levels), count):
            piece = _Order._make(part[start : start + count] for part in order)
            yield self._arranged(rows, piece.padded(count))

    def _cells(self, strips: Strips, weights: np.ndarray) -> np.ndarray:
        """(J, M, C) each level's absorbed columns by cell, from the weights (S, C)."""
        columns, levels = np.asarray(strips.columns)[0], np.asarray(strips.levels)[0]
        cells = np.zeros((self.features.n_levels, *columns.shape[1:]), columns.dtype)
        cells[:, -1] = 1
        for number in np.unique(levels):
            in_level = levels == number
            n_vectors = len(self.features.nested[number].features.vectors.eigenvalues)
            vectors = columns[in_level, :n_vectors].swapaxes(0, 1)
            if in_level.sum() == 1:  # each row is a cell
                cells[number, :n_vectors] = vectors[:, 0]
            elif n_vectors:
                cells[number, :n_vectors] = coarse_copy(vectors, weights[in_level])
        return cells

    def whole(self, rows: Rows, family: Family, n_coarse: int) -> Arranged:
        """Arrange all rows as one block of strips.

        If `n_coarse` > 0, each level has that many vectors and no other term, and may get cells.
        """
        n_cells = power_of_two(CELLS_PER_VECTOR * n_coarse)
        has_cells = n_coarse > 0 and self._typical_rows(rows) > LEAST_CELL * n_cells
        size = n_cells if has_cells else self._strip_rows(rows)
        order = self._order(rows, size, by_cell=has_cells)
        blocks, flat = self._arranged(rows, order.padded(max(STRIP_ROWS // size, 1)))
        if has_cells:
            assert isinstance(blocks.absorbed, Strips)
            weights = typical_weights(family, np.asarray(blocks.weights), np.asarray(blocks.offset))
            cells = self._cells(blocks.absorbed, weights.reshape(-1, size))
            blocks = blocks._replace(absorbed=Strips._make((*blocks.absorbed[:2], cells[None])))
        return Arranged(self.placement.algebra.share(blocks), flat)
