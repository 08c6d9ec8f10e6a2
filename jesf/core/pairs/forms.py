"""The rows as the test arranges them, and the null cumulants of a sum over their pairs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jesf.core.algebra import gram, matmul


class CellSites(NamedTuple):
    """n places in C cells of equal size, one cell after the other. Some places hold no row."""

    is_row: Array  # (n,) one or zero
    vectors: Array  # (C, L) of the basis, taken as constant in each cell
    spectrum: Array  # (L,) its eigenvalues over the largest; zero for padding
    first: Array  # (M,) the places of M pairs of neighbours
    second: Array  # (M,)
    closeness: Array  # (M,) each pair's entry of the neighbours' kernel; zero for padding
    triangles: Array  # () the trace of that kernel's cube

    def astype(self, dtype: DTypeLike) -> "CellSites":
        """A copy with its real numbers in another precision."""
        pairs = {"first": self.first, "second": self.second}
        return CellSites._make(array.astype(dtype) for array in self)._replace(**pairs)

    def cell_sums(self, values: Array) -> Array:
        """Sum values (n, ...) within each cell, to (C, ...)."""
        return values.reshape(len(self.vectors), -1, *values.shape[1:]).sum(axis=1)

    def neighbour_sum(self, values: Array, power: int = 1) -> Array:
        """Σ Kᵢⱼ^power vᵢ vⱼ for the neighbours' kernel, and values (n,) or (n, R)."""
        return 2 * matmul(self.closeness**power, values[self.first] * values[self.second])

    def neighbour_gram(self, columns: Array, power: int = 1) -> Array:
        """The sums Σ Kᵢⱼ^power uᵢ vⱼ (k, k) over neighbours, for every two columns of (n, k)."""
        half = matmul(columns[self.first].T * self.closeness**power, columns[self.second])
        return half + half.T


class PairStatistics(NamedTuple):
    """For R responses, each of the A + 1 sums over pairs, and its cumulants under the null."""

    values: Array  # (R, A + 1) less their null means
    variances: Array  # (R, A + 1)
    third_cumulants: Array  # (R, A + 1)
    shares: Array  # (R,) as `spatial_share` gives them


def tested_values(sites: CellSites, y: Array) -> Array:
    """Counts (n, R) with each largest one lowered to the second largest, or to one.

    A single count forms no pair, and a huge one would only blur the null variance. A constant
    response, and a place without a row, get zeros.
    """
    is_row = sites.is_row[:, None] > 0
    y = jnp.where(is_row, y, 0).astype(sites.is_row.dtype)
    largest = y.max(axis=0)
    varies = jnp.any(is_row & (y < largest), axis=0)
    is_unique = jnp.sum(y == largest, axis=0) == 1
    second = jnp.where(is_unique, jnp.where(y < largest, y, 0).max(axis=0), largest)
    return jnp.minimum(y, jnp.where(varies, jnp.maximum(second, 1), 0))


def cubed_kernels(vectors: Array, variances: Array) -> Array:
    """The entrywise cubes (A, C, C) of F diag(variances) F', for the vectors F (C, L)."""
    cubes: Array = lax.map(lambda at_alpha: gram((vectors * jnp.sqrt(at_alpha)).T) ** 3, variances)
    return cubes


def triangles_off_diagonal(power_sums: Array, diagonal_squares: Array) -> Array:
    """The trace of a kernel's cube once its diagonal is set to zero.

    `power_sums` (..., 3) are the traces of its first three powers. It is exact for a projection
    with an even diagonal, and where the diagonal is negligible.
    """
    first, second, third = jnp.moveaxis(power_sums, -1, 0)
    return jnp.subtract(third, diagonal_squares * (3 * second - 2 * diagonal_squares) / first)
