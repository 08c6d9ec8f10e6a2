"""Block-diagonal matrices, as stacks (J, M, M). Vectors have Q = J M entries, block after block.

Blocks of one entry are plain arithmetic, with no product and no call of LAPACK.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jesf.core.algebra import cholesky, invert_lower, map_batch, matmul


def diagonal(stack: Array) -> Array:
    """The diagonal (Q,) of the whole matrix."""
    return jnp.ravel(jnp.diagonal(stack, axis1=1, axis2=2))


def in_blocks(stack: Array, values: Array) -> Array:
    """Reshape values (Q,) or (Q, d) to the stack's blocks, (J, M, d)."""
    return values.reshape(*stack.shape[:2], values.shape[1] if values.ndim > 1 else 1)


def times(stack: Array, values: Array) -> Array:
    """The matrix times values (Q,) or (Q, d)."""
    parts = in_blocks(stack, values)
    product = stack * parts if stack.shape[1] == 1 else matmul(stack, parts)
    return product.reshape(values.shape)


def transposed_times(stack: Array, values: Array) -> Array:
    return times(stack.mT, values)


def outer_products(parts: Array) -> Array:
    """Each of the parts (J, M, d) times its transpose."""
    if parts.shape[1] == 1:
        return jnp.sum(parts**2, axis=2, keepdims=True)
    return matmul(parts, parts.mT)


def _factor_and_inverse(matrix: Array) -> tuple[Array, Array]:
    lower = cholesky(matrix)
    return lower, invert_lower(lower)


def factors_and_inverses(stack: Array) -> tuple[Array, Array]:
    """The lower Cholesky factor of each block, and the inverse of that."""
    if stack.shape[1] == 1:
        return jnp.sqrt(stack), lax.rsqrt(stack)
    factors: tuple[Array, Array] = lax.platform_dependent(
        stack,
        cpu=partial(map_batch, _factor_and_inverse, vectorise=False),
        default=jax.vmap(_factor_and_inverse),
    )
    return factors


def widened(stack: Array, size: int) -> Array:
    """The same matrix in blocks of `size`, from blocks of one entry or already of that size."""
    if stack.shape[1] == size:
        return stack
    return stack.reshape(-1, size, 1) * jnp.eye(size, dtype=stack.dtype)
