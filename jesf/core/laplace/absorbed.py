"""Products with the absorbed columns G of b rows, which are zero outside each row's own block."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jesf.core import blocks
from jesf.core.algebra import gram_of_rows, matmul
from jesf.core.posterior import Root


class Indicators(NamedTuple):
    """The indicator columns of a factor, whose blocks have one column."""

    levels: Array  # (b,)

    def times(self, effects: Array) -> Array:
        """G times each response's effects (R, Q), as (R, b)."""
        return effects[:, self.levels]

    def transposed_times(self, values: Array, n_absorbed: int) -> Array:
        """G' times each response's values (R, b), as (R, Q) in float64."""
        return jax.ops.segment_sum(values.T.astype(float), self.levels, n_absorbed).T

    def gram(
        self, dense: Array, weights: Array, signs: Array | None, n_absorbed: int
    ) -> tuple[Array, Array]:
        """G'WZ (Q, P + 1) and G'WG (J, M, M), for columns (P + 1, b) that end in ones."""
        links = jax.ops.segment_sum((dense * weights).T, self.levels, n_absorbed)
        return links, links[:, -1:, None]

    def rotated(self, root: Root, start: Array, size: int) -> tuple[Array, Array]:
        """Apply a covariance root to `size` rows g of G, for their leverages.

        Returns offsets' g (P, size), and the squared length (size,) of within_blocks g.
        """
        levels = lax.dynamic_slice_in_dim(self.levels, start, size)
        return root.offsets[levels].T, root.within_blocks[levels, 0, 0] ** 2


class Strips(NamedTuple):
    """G as S strips of s rows, each in one block. With cells, a strip has a row of each cell."""

    columns: Array  # (S, M, s)
    levels: Array  # (S,)
    cells: Array | None  # (J, M, s) a coarse copy of each block's columns

    @property
    def size(self) -> int:
        return self.columns.shape[1]

    def _in_strips(self, values: Array) -> Array:
        """Reshape values (R, b) by strip, to (S, R, s)."""
        return values.reshape(len(values), len(self.levels), -1).swapaxes(0, 1)

    def times(self, effects: Array) -> Array:
        by_strip = effects.reshape(len(effects), -1, self.size).swapaxes(0, 1)[self.levels]
        return matmul(by_strip, self.columns).swapaxes(0, 1).reshape(len(effects), -1)

    def transposed_times(self, values: Array, n_absorbed: int) -> Array:
        by_strip = matmul(self.columns, self._in_strips(values).mT).astype(float)
        by_block = jax.ops.segment_sum(by_strip, self.levels, n_absorbed // self.size)
        return by_block.reshape(n_absorbed, -1).T

    def gram(
        self, dense: Array, weights: Array, signs: Array | None, n_absorbed: int
    ) -> tuple[Array, Array]:
        n_rows = self.columns.shape[2]

        def with_strip(number: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            others, strip_weights = (
                lax.dynamic_slice_in_dim(values, number * n_rows, n_rows, values.ndim - 1)
                for values in (dense, weights)
            )
            columns, level = self.columns[number], self.levels[number]
            links = sums[0].at[level].add(matmul(columns, (others * strip_weights).T))
            if signs is None:
                within = gram_of_rows(columns * jnp.sqrt(strip_weights))
            else:
                within = matmul(columns * strip_weights, columns.T)
            return links, sums[1].at[level].add(within)

        shape = n_absorbed // self.size, self.size
        zeros = tuple(jnp.zeros((*shape, width), dense.dtype) for width in (len(dense), self.size))
        links, stack = lax.fori_loop(0, len(self.levels), with_strip, zeros)
        return links.reshape(n_absorbed, -1), stack

    def rotated(self, root: Root, start: Array, size: int) -> tuple[Array, Array]:
        columns, level = self.columns[start // size], self.levels[start // size]
        offsets = blocks.in_blocks(root.within_blocks, root.offsets)[level]
        return matmul(offsets.T, columns), _squared_lengths(root.within_blocks[level], columns)

    def by_cell(self, values: Array) -> Array:
        """Sum values (R, b) within each cell of each block, to (J, R, s)."""
        assert self.cells is not None
        return jax.ops.segment_sum(self._in_strips(values), self.levels, len(self.cells))

    def coarse_gram(self, dense: Array, weights: Array) -> tuple[Array, Array]:
        """G'WZ and G'WG, with G taken as constant within each cell."""
        assert self.cells is not None
        sums = self.by_cell(dense * weights)
        stack = lax.map(
            lambda block: gram_of_rows(block[0] * jnp.sqrt(block[1])), (self.cells, sums[:, -1])
        )
        return matmul(self.cells, sums.mT).reshape(-1, len(dense)), stack

    def coarse_rotated(self, root: Root) -> tuple[Array, Array]:
        """As `Indicators.rotated`, for all rows, with G taken as constant within each cell."""
        assert self.cells is not None
        through_dense = matmul(blocks.in_blocks(root.within_blocks, root.offsets).mT, self.cells)
        within = lax.map(lambda block: _squared_lengths(*block), (root.within_blocks, self.cells))
        by_row = through_dense[self.levels].swapaxes(0, 1).reshape(len(root.dense), -1)
        return by_row, within[self.levels].ravel()


def _squared_lengths(lower: Array, columns: Array) -> Array:
    """The squared length of each column of lower @ columns, at three quarters of the cost."""
    half = len(lower) // 2
    top, bottom = matmul(lower[:half, :half], columns[:half]), matmul(lower[half:], columns)
    return jnp.sum(top**2, axis=0) + jnp.sum(bottom**2, axis=0)
