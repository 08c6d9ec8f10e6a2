"""Products with the columns of a block of rows, in the columns' own precision."""

from math import gcd
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jesf.core.algebra import from_halves, gram_of_rows, matmul
from jesf.core.posterior import Gram, Root

STRIP_ROWS = 1024


def _to_model(sums: Array, centring: Array) -> Array:
    """From sums (..., P + 1) over a block's columns to (..., P) over one response's."""
    random, rest = jnp.split(sums, [centring.shape[1]], axis=-1)
    centred = random - matmul(rest, centring.astype(sums.dtype))
    return jnp.concatenate([centred, rest[..., :-1]], axis=-1)


def _to_block(effects: Array, centring: Array) -> Array:
    """The transpose of `_to_model`."""
    random, fixed = jnp.split(effects, [centring.shape[1]], axis=-1)
    with_ones = jnp.concatenate([fixed, jnp.zeros_like(fixed[..., :1])], axis=-1)
    rest = with_ones - matmul(random, centring.T.astype(effects.dtype))
    return jnp.concatenate([random, rest], axis=-1)


class Block(NamedTuple):
    """b rows. Padding and dropped rows have weight zero.

    With cells, each has as many rows, and they take turns: the first row of every cell, and so on.
    """

    columns: Array  # (P + 1, b) the model's, centred on all kept rows, and then ones
    cells: Array | None  # (L, C) a coarse copy of the first L columns
    levels: Array | None  # (b,) of the absorbed factor
    weights: Array  # (b,)
    offset: Array  # (b,)

    @property
    def n_dense(self) -> int:
        return len(self.columns) - 1

    def rounded(self, values: Array) -> Array:
        return values.astype(self.columns.dtype)

    def _by_level(self, values: Array, n_levels: int) -> Array:
        """Sums along the first axis."""
        if self.levels is None:
            return values[:0]
        return jax.ops.segment_sum(values, self.levels, n_levels)

    def times(self, effects: Array, centring: Array) -> Array:
        """Z @ effects, (R, b), for a batch of effects (R, P + Q)."""
        dense, of_levels = jnp.split(effects, [self.n_dense], axis=1)
        on_block = self.rounded(jax.vmap(_to_block)(dense, centring))
        linear = matmul(on_block, self.columns)
        return linear if self.levels is None else linear + self.rounded(of_levels)[:, self.levels]

    def transposed_times(self, values: Array, centring: Array, n_levels: int) -> Array:
        """Z' values, (R, m, P + Q), for a batch of values (R, m, b)."""
        flat = values.reshape(-1, values.shape[2])

        def with_strip(number: Array, total: Array) -> Array:
            part = matmul(self._strip(number, self.columns), self._strip(number, flat).T)
            return total + part.T.astype(total.dtype)

        zeros = jnp.zeros((len(flat), len(self.columns)), centring.dtype)
        sums = lax.fori_loop(0, self._n_strips, with_strip, zeros)
        dense = jax.vmap(_to_model)(sums.reshape(*values.shape[:2], -1), centring)
        of_levels = self._by_level(flat.T.astype(sums.dtype), n_levels).T.reshape(
            *values.shape[:2], n_levels
        )
        return jnp.concatenate([dense, of_levels], axis=2)

    def _centred_gram(self, gram: Array, links: Array, centring: Array) -> Gram:
        dense = _to_model(_to_model(gram, centring).T, centring)
        parts = dense, _to_model(links, centring), links[:, -1]
        return Gram._make(part.astype(centring.dtype) for part in parts)

    def _strip(self, number: Array, values: Array) -> Array:
        """Some rows, few enough to stay in cache and to be summed in float32."""
        size = len(self.weights) // self._n_strips
        return lax.dynamic_slice_in_dim(values, number * size, size, axis=values.ndim - 1)

    @property
    def _n_strips(self) -> int:
        size = gcd(len(self.weights), STRIP_ROWS)
        return len(self.weights) // size if 8 * size >= STRIP_ROWS else 1

    def gram(self, weights: Array, centring: Array, n_levels: int) -> Gram:
        """Z'WZ, for one response's weights (b,)."""
        rounded = self.rounded(weights)
        half, roots = len(self.columns) // 2, jnp.sqrt(rounded)

        def with_strip(number: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            rows = self._strip(number, self.columns) * self._strip(number, roots)
            return sums[0] + matmul(rows[:half], rows[:half].T), sums[1] + matmul(
                rows[half:], rows.T
            )

        zeros = jnp.zeros((len(self.columns),) * 2, rounded.dtype)
        top, bottom = lax.fori_loop(
            0, self._n_strips, with_strip, (zeros[:half, :half], zeros[half:])
        )
        links = self._by_level((self.columns * rounded).T, n_levels)
        return self._centred_gram(from_halves(top, bottom), links, centring)

    def leverages(self, root: Root, centring: Array) -> Array:
        """The variance (b,) of η under one response's covariance."""
        on_block = _to_block(self.rounded(root.dense), centring)
        offsets, half, n_random = (
            self.rounded(root.offsets),
            centring.shape[1] // 2,
            centring.shape[1],
        )
        # The root is lower triangular, but for the centring's part in the last columns.
        seen = np.r_[:half, n_random : len(self.columns)]
        top, bottom = on_block[:half, seen], on_block[half:]

        def of_strip(number: Array) -> Array:
            rows = self._strip(number, self.columns)
            upper = matmul(top, jnp.vstack([rows[:half], rows[n_random:]]))
            lower = matmul(bottom, rows)
            if self.levels is not None:
                of_levels = offsets[self._strip(number, self.levels)].T
                upper, lower = upper + of_levels[:half], lower + of_levels[half:]
            return jnp.sum(upper**2, axis=0) + jnp.sum(lower**2, axis=0)

        by_strip: Array = lax.map(of_strip, jnp.arange(self._n_strips))
        leverages = by_strip.ravel().astype(root.dense.dtype)
        return leverages if self.levels is None else leverages + root.own[self.levels]

    def by_cell(self, values: Array) -> Array:
        """From (..., b) to (..., rows in a cell, C)."""
        assert self.cells is not None
        return values.reshape(*values.shape[:-1], -1, self.cells.shape[1])

    def coarse_gram(self, weights: Array, centring: Array, n_levels: int) -> Gram:
        """As `gram`, were the first L columns level within each cell. No factor is absorbed."""
        assert self.cells is not None
        rounded, rest = self.rounded(weights), self.columns[len(self.cells) :]
        weighted = rest * rounded
        of_cells = gram_of_rows(self.cells * jnp.sqrt(self.by_cell(rounded).sum(axis=0)))
        between = matmul(self.cells, self.by_cell(weighted).sum(axis=1).T).T
        gram = jnp.block([[of_cells, between.T], [between, matmul(weighted, rest.T)]])
        return self._centred_gram(gram, gram[:0], centring)

    def coarse_leverages(self, root: Root, centring: Array) -> Array:
        assert self.cells is not None
        on_block = _to_block(self.rounded(root.dense), centring)
        on_cells, on_rest = jnp.split(on_block, [len(self.cells)], axis=1)
        rest, rotated = self.columns[len(self.cells) :], matmul(on_cells, self.cells)
        within = self.by_cell(matmul(matmul(on_rest.T, on_rest), rest))
        between = matmul(on_rest.T, rotated)[:, None]
        of_rest = jnp.sum(self.by_cell(rest) * (within + 2 * between), axis=0)
        leverages = jnp.sum(rotated**2, axis=0) + of_rest
        return leverages.ravel().astype(root.dense.dtype)
