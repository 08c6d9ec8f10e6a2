"""Products with the columns of a block of rows, in the columns' own precision."""

from math import gcd
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jesf.core.algebra import from_halves, gram_of_rows, matmul
from jesf.core.laplace.absorbed import Indicators, Strips
from jesf.core.posterior import Gram, Root

STRIP_ROWS = 1024


def _to_model(sums: Array, centring: Array) -> Array:
    """Centre sums (..., P + 1) over a block's columns, to (..., P) over one response's columns."""
    random, rest = jnp.split(sums, [centring.shape[1]], axis=-1)
    centred = random - matmul(rest, centring.astype(sums.dtype))
    return jnp.concatenate([centred, rest[..., :-1]], axis=-1)


def _to_block(effects: Array, centring: Array) -> Array:
    """The transpose of `_to_model`."""
    random, fixed = jnp.split(effects, [centring.shape[1]], axis=-1)
    with_ones = jnp.concatenate([fixed, jnp.zeros_like(fixed[..., :1])], axis=-1)
    rest = with_ones - matmul(random, centring.T.astype(effects.dtype))
    return jnp.concatenate([random, rest], axis=-1)


class RowBlock(NamedTuple):
    """The columns, weights and offset of b rows. Padding and dropped rows have weight zero.

    Any cells have equally many rows, interleaved: the first row of every cell, then the second.
    """

    columns: Array  # (P + 1, b) the model's, centred on all kept rows, and then ones
    cells: Array | None  # (L, C) a coarse copy of the first L columns
    absorbed: Indicators | Strips | None
    weights: Array  # (b,)
    offset: Array  # (b,)

    @property
    def n_dense(self) -> int:
        return len(self.columns) - 1

    def rounded(self, values: Array) -> Array:
        return values.astype(self.columns.dtype)

    @property
    def has_cells(self) -> bool:
        of_blocks = isinstance(self.absorbed, Strips) and self.absorbed.cells is not None
        return of_blocks or self.cells is not None

    def times(self, effects: Array, centring: Array) -> Array:
        """Z @ effects, (R, b), for a batch of effects (R, P + Q)."""
        dense, of_blocks = jnp.split(effects, [self.n_dense], axis=1)
        on_block = self.rounded(jax.vmap(_to_block)(dense, centring))
        linear = matmul(on_block, self.columns)
        if self.absorbed is None:
            return linear
        return linear + self.absorbed.times(self.rounded(of_blocks))

    def transposed_times(self, values: Array, centring: Array, n_absorbed: int) -> Array:
        """Z' values, (R, m, P + Q), for a batch of values (R, m, b)."""
        flat = values.reshape(-1, values.shape[2])

        def with_strip(number: Array, total: Array) -> Array:
            part = matmul(self._strip(number, self.columns), self._strip(number, flat).T)
            return total + part.T.astype(total.dtype)

        zeros = jnp.zeros((len(flat), len(self.columns)), centring.dtype)
        sums = lax.fori_loop(0, self._n_strips, with_strip, zeros)
        dense = jax.vmap(_to_model)(sums.reshape(*values.shape[:2], -1), centring)
        if self.absorbed is None:
            return dense
        of_blocks = self.absorbed.transposed_times(flat, n_absorbed)
        return jnp.concatenate([dense, of_blocks.reshape(*values.shape[:2], -1)], axis=2)

    def _centred_gram(self, gram: Gram, centring: Array) -> Gram:
        dense = _to_model(_to_model(gram.dense, centring).T, centring)
        parts = dense, _to_model(gram.links, centring), gram.blocks
        return Gram._make(part.astype(centring.dtype) for part in parts)

    def _strip(self, number: Array, values: Array) -> Array:
        """One strip of rows, short enough to stay in cache and to be summed in float32."""
        size = len(self.weights) // self._n_strips
        return lax.dynamic_slice_in_dim(values, number * size, size, axis=values.ndim - 1)

    @property
    def _n_strips(self) -> int:
        size = gcd(len(self.weights), STRIP_ROWS)
        return len(self.weights) // size if 8 * size >= STRIP_ROWS else 1

    def _dense_gram(self, weights: Array, signs: Array | None = None) -> Array:
        half = len(self.columns) // 2
        roots = jnp.sqrt(jnp.abs(weights))

        def with_strip(number: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            rows = self._strip(number, self.columns) * self._strip(number, roots)
            signed = rows if signs is None else rows * self._strip(number, signs)
            top, bottom = matmul(signed[:half], rows[:half].T), matmul(signed[half:], rows.T)
            return sums[0] + top, sums[1] + bottom

        zeros = jnp.zeros((len(self.columns),) * 2, weights.dtype)
        start = zeros[:half, :half], zeros[half:]
        return from_halves(*lax.fori_loop(0, self._n_strips, with_strip, start))

    def gram(self, weights: Array, signs: Array | None, centring: Array, n_absorbed: int) -> Gram:
        """Z'WZ, for one response's weights (b,). It needs their `signs` if some are negative."""
        rounded = self.rounded(weights)
        gram = Gram.of(self._dense_gram(rounded, signs))
        if self.absorbed is not None:
            gram = Gram(gram.dense, *self.absorbed.gram(self.columns, rounded, signs, n_absorbed))
        return self._centred_gram(gram, centring)

    def _on_block(self, root: Root, centring: Array) -> Root:
        rounded = Root._make(map(self.rounded, root))
        return rounded._replace(dense=_to_block(rounded.dense, centring))

    def leverages(self, root: Root, centring: Array) -> Array:
        """The variance (b,) of η under one response's covariance."""
        rounded = self._on_block(root, centring)
        n_random = centring.shape[1]
        # The root is lower triangular, but for the centring's part in the last columns.
        half = n_random // 2
        top = rounded.dense[:half, np.r_[:half, n_random : len(self.columns)]]
        bottom = rounded.dense[half:]
        count = len(self.absorbed.levels) if isinstance(self.absorbed, Strips) else self._n_strips
        size = len(self.weights) // count

        def of_strip(start: Array) -> Array:
            rows = lax.dynamic_slice_in_dim(self.columns, start, size, axis=1)
            upper = matmul(top, jnp.vstack([rows[:half], rows[n_random:]]))
            lower = matmul(bottom, rows)
            within = jnp.zeros((), rows.dtype)
            if self.absorbed is not None:
                through_dense, within = self.absorbed.rotated(rounded, start, size)
                upper, lower = upper + through_dense[:half], lower + through_dense[half:]
            return jnp.sum(upper**2, axis=0) + jnp.sum(lower**2, axis=0) + within

        by_strip: Array = lax.map(of_strip, size * jnp.arange(count))
        return by_strip.ravel().astype(root.dense.dtype)

    def by_cell(self, values: Array) -> Array:
        """Reshape values (..., b) to (..., rows in a cell, C)."""
        assert self.cells is not None
        return values.reshape(*values.shape[:-1], -1, self.cells.shape[1])

    def cell_weights(self, weights: Array) -> Array:
        """Each cell's total weight, clipped at zero: (C,), or with blocks (J, C)."""
        if isinstance(self.absorbed, Strips):
            return self.absorbed.by_cell(weights[None])[:, 0].clip(min=0)
        return self.by_cell(weights).sum(axis=0).clip(min=0)

    def coarse_gram(self, weights: Array, centring: Array) -> Gram:
        """Z'WZ, with the vectors (the blocks', if any) taken as constant within each cell."""
        rounded = self.rounded(weights)
        if isinstance(self.absorbed, Strips):
            rounded = rounded.clip(min=0)
            of_blocks = self.absorbed.coarse_gram(self.columns, rounded)
            return self._centred_gram(Gram(self._dense_gram(rounded), *of_blocks), centring)
        assert self.cells is not None
        rest = self.columns[len(self.cells) :]
        weighted = rest * rounded
        of_cells = gram_of_rows(self.cells * jnp.sqrt(self.cell_weights(rounded)))
        between = matmul(self.cells, self.by_cell(weighted).sum(axis=1).T).T
        gram = jnp.block([[of_cells, between.T], [between, matmul(weighted, rest.T)]])
        return self._centred_gram(Gram.of(gram), centring)

    def coarse_leverages(self, root: Root, centring: Array) -> Array:
        rounded = self._on_block(root, centring)
        if isinstance(self.absorbed, Strips):
            through_dense, within = self.absorbed.coarse_rotated(rounded)
            rotated = matmul(rounded.dense, self.columns) + through_dense
            return (jnp.sum(rotated**2, axis=0) + within).astype(root.dense.dtype)
        assert self.cells is not None
        on_cells, on_rest = jnp.split(rounded.dense, [len(self.cells)], axis=1)
        rest = self.columns[len(self.cells) :]
        rotated = matmul(on_cells, self.cells)
        within = self.by_cell(matmul(matmul(on_rest.T, on_rest), rest))
        between = matmul(on_rest.T, rotated)[:, None]
        of_rest = jnp.sum(self.by_cell(rest) * (within + 2 * between), axis=0)
        leverages = jnp.sum(rotated**2, axis=0) + of_rest
        return leverages.ravel().astype(root.dense.dtype)
