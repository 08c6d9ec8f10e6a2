"""The few matrix operations of the core, with what each device needs from them."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

STRIP = 200  # columns
DIRECT = 120  # the largest triangle that is inverted at once
Item = TypeVar("Item")
Result = TypeVar("Result")


def matmul(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    """A product in full precision: by default GPUs use TF32 and TPUs bfloat16."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def from_halves(top: Array, bottom: Array) -> Array:
    """A symmetric matrix, from its upper left block and its lower rows."""
    return jnp.concatenate([jnp.concatenate([top, bottom[:, : len(top)].T], axis=1), bottom])


def gram(columns: Array, weights: Array | None = None) -> Array:
    """The Gram matrix columns' diag(weights) columns, at 3/4 of the cost: XLA ignores symmetry."""
    half = columns.shape[1] // 2
    first, last = jnp.split(columns if weights is None else weights[:, None] * columns, [half], 1)
    return from_halves(matmul(first.T, columns[:, :half]), matmul(last.T, columns))


def gram_of_rows(rows: Array) -> Array:
    """The product rows @ rows.T, as `gram` would give it from the transpose."""
    first, last = jnp.split(rows, [len(rows) // 2])
    return from_halves(matmul(first, first.T), matmul(last, rows.T))


def gram_of_lower(lower: Array) -> Array:
    """The product lower.T @ lower, for a lower triangular matrix.

    For a large one, strips of columns skip its zeros and half of the result.
    """
    size = lower.shape[1]
    if size <= 2 * STRIP:
        return matmul(lower.T, lower)
    strips = []
    for start in range(0, size, STRIP):
        stop = min(start + STRIP, size)
        strip = matmul(lower[start:, start:stop].T, lower[start:, :stop])
        strips.append(jnp.pad(strip, ((0, 0), (0, size - stop))))
    half = jnp.vstack(strips)
    return jnp.where(jnp.tri(size, dtype=bool), half, half.T)


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix; NaN unless it is positive definite."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def solve_lower(factor: Array, right: Array, *, transpose: bool = False) -> Array:
    """factor⁻¹ right, or factor⁻ᵀ right, for a lower triangular factor."""
    return lax.linalg.triangular_solve(
        factor, right, left_side=True, lower=True, transpose_a=transpose
    )


def invert_lower(factor: Array) -> Array:
    """Invert a lower triangular matrix.

    A large one is inverted by halves: solving for the identity would work on all its zeros.
    """
    size = len(factor)
    half = len(factor) // 2
    if size <= DIRECT:
        return solve_lower(factor, jnp.eye(size, dtype=factor.dtype))
    first, last = invert_lower(factor[:half, :half]), invert_lower(factor[half:, half:])
    below = -matmul(last, matmul(factor[half:, :half], first))
    return jnp.block([[first, jnp.zeros_like(below.T)], [below, last]])


def map_batch(function: Callable[[Item], Result], batch: Item, vectorise: bool) -> Result:
    """Map a function over the leading axis of `batch`.

    Accelerators want it vectorised. On a CPU a loop stays in cache, and batched LAPACK
    calls can deadlock the thread pool of JAX 0.10.
    """
    results: Result
    if len(jax.tree.leaves(batch)[0]) == 1:  # either map would trace its loops again
        only = function(jax.tree.map(lambda leaf: leaf[0], batch))
        results = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), only)
    else:
        results = jax.vmap(function)(batch) if vectorise else lax.map(function, batch)
    return results


def tree_where(condition: Array, chosen: Item, other: Item) -> Item:
    """`jnp.where` over the leading axes of every array of two trees."""

    def of_arrays(first: Array, second: Array) -> Array:
        trailing = (1,) * (jnp.ndim(first) - condition.ndim)
        return jnp.where(condition.reshape(condition.shape + trailing), first, second)

    merged: Item = jax.tree.map(of_arrays, chosen, other)
    return merged


def zeros_of(
    function: Callable[[Item], Result], like: Item
) -> tuple[Callable[[Item], Result], Result]:
    """Trace a function once for arguments like these. Returns it, and zeros like its result."""
    traced = jax.jit(function, inline=True)
    shapes = traced.eval_shape(like)
    return traced, jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)


def map_active(
    function: Callable[..., Result], is_active: Array, batch: Sequence[object], vectorise: bool
) -> Result:
    """As `map_batch`, for several arguments. Items that are not active get zeros.

    A CPU skips them, so that a finished response costs nothing while others go on.
    """

    def of_item(number: Array) -> Result:
        return function(*jax.tree.map(lambda array: array[number], batch))

    if vectorise:
        results = jax.vmap(function)(*batch)
        return tree_where(is_active, results, jax.tree.map(jnp.zeros_like, results))
    active_first = jnp.argsort(~is_active)
    traced, item_zeros = zeros_of(of_item, active_first[0])

    def with_item(place: Array, results: Result) -> Result:
        number = active_first[place]

        def put(whole: Array, part: Array) -> Array:
            return jnp.asarray(lax.dynamic_update_index_in_dim(whole, part, number, 0))

        updated: Result = jax.tree.map(put, results, traced(number))
        return updated

    zeros = jax.tree.map(
        lambda zero: jnp.broadcast_to(zero, (len(is_active), *zero.shape)), item_zeros
    )
    mapped: Result = lax.fori_loop(0, is_active.sum(), with_item, zeros)
    return mapped
