"""Products with the columns of a block of rows, in the columns' own precision."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jesf.core.algebra import gram_of_rows, matmul
from jesf.core.posterior import Gram, Root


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

    def _rounded(self, values: Array) -> Array:
        return values.astype(self.columns.dtype)

    def _by_level(self, values: Array, n_levels: int) -> Array:
        """Sums along the first axis."""
        if self.levels is None:
            return values[:0]
        return jax.ops.segment_sum(values, self.levels, n_levels)

    def times(self, effects: Array, centring: Array) -> Array:
        """Z @ effects, (R, b), for a batch of effects (R, P + Q)."""
        dense, of_levels = jnp.split(effects, [self.n_dense], axis=1)
        on_block = self._rounded(jax.vmap(_to_block)(dense, centring))
        linear = matmul(on_block, self.columns).astype(effects.dtype)
        return linear if self.levels is None else linear + of_levels[:, self.levels]

    def transposed_times(self, values: Array, centring: Array, n_levels: int) -> Array:
        """Z' values, (R, m, P + Q), for a batch of values (R, m, b)."""
        flat = values.reshape(-1, values.shape[2])
        sums = matmul(self.columns, self._rounded(flat).T).T.astype(values.dtype)
        dense = jax.vmap(_to_model)(sums.reshape(*values.shape[:2], -1), centring)
        of_levels = self._by_level(flat.T, n_levels).T.reshape(*values.shape[:2], n_levels)
        return jnp.concatenate([dense, of_levels], axis=2)

    def _centred_gram(self, gram: Array, links: Array, centring: Array) -> Gram:
        dense = _to_model(_to_model(gram, centring).T, centring)
        parts = dense, _to_model(links, centring), links[:, -1]
        return Gram._make(part.astype(centring.dtype) for part in parts)

    def gram(self, weights: Array, centring: Array, n_levels: int) -> Gram:
        """Z'WZ, for one response's weights (b,)."""
        rounded = self._rounded(weights)
        links = self._by_level((self.columns * rounded).T, n_levels)
        return self._centred_gram(gram_of_rows(self.columns * jnp.sqrt(rounded)), links, centring)

    def leverages(self, root: Root, centring: Array) -> Array:
        """The variance (b,) of η under one response's covariance."""
        rotated = matmul(_to_block(self._rounded(root.dense), centring), self.columns)
        if self.levels is None:
            return jnp.sum(rotated**2, axis=0).astype(root.dense.dtype)
        rotated += self._rounded(root.offsets).T[:, self.levels]
        return jnp.sum(rotated**2, axis=0).astype(root.dense.dtype) + root.own[self.levels]

    def by_cell(self, values: Array) -> Array:
        """From (..., b) to (..., rows in a cell, C)."""
        assert self.cells is not None
        return values.reshape(*values.shape[:-1], -1, self.cells.shape[1])

    def coarse_gram(self, weights: Array, centring: Array, n_levels: int) -> Gram:
        """As `gram`, were the first L columns level within each cell. No factor is absorbed."""
        assert self.cells is not None
        rounded, rest = self._rounded(weights), self.columns[len(self.cells) :]
        weighted = rest * rounded
        of_cells = gram_of_rows(self.cells * jnp.sqrt(self.by_cell(rounded).sum(axis=0)))
        between = matmul(self.cells, self.by_cell(weighted).sum(axis=1).T).T
        gram = jnp.block([[of_cells, between.T], [between, matmul(weighted, rest.T)]])
        return self._centred_gram(gram, gram[:0], centring)

    def coarse_leverages(self, root: Root, centring: Array) -> Array:
        assert self.cells is not None
        on_block = _to_block(self._rounded(root.dense), centring)
        on_cells, on_rest = jnp.split(on_block, [len(self.cells)], axis=1)
        rest, rotated = self.columns[len(self.cells) :], matmul(on_cells, self.cells)
        within = self.by_cell(matmul(matmul(on_rest.T, on_rest), rest))
        between = matmul(on_rest.T, rotated)[:, None]
        of_rest = jnp.sum(self.by_cell(rest) * (within + 2 * between), axis=0)
        leverages = jnp.sum(rotated**2, axis=0) + of_rest
        return leverages.ravel().astype(root.dense.dtype)
