"""The sums through which the rows enter every estimate (section 4.3, step 1)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jesf.core.algebra import cholesky, matmul, solve_lower


class Moments(NamedTuple):
    """Sums over rows, with Z = [E, X]. Blocks combine by `jax.tree.map(jnp.add, a, b)`."""

    n_rows: Array  # () n
    gram: Array  # (L + K, L + K) Z'Z
    cross: Array  # (L + K,) or (R, L + K) y'Z
    squares: Array  # () or (R,) y'y


class Reduced(NamedTuple):
    """The moments of the residuals of E and y after regression on X."""

    gram: Array  # (L, L)
    cross: Array  # (L,) or (R, L)
    squares: Array  # () or (R,)


def row_moments(y: Array, x: Array, vectors: Array) -> Moments:
    """Sum the cross-products of one block of rows. Those of several blocks add.

    Args:
        y: (n,) or (n, R).
        x: (n, K), with any intercept.
        vectors: (n, L).

    Returns:
        The `Moments`, whose Gram matrix is (L + K, L + K).

    Examples:
        >>> import jax.numpy as jnp
        >>> sites = jnp.linspace(0, 10, 50)[:, None]
        >>> eigenvalues, functions = jesf.core.nystrom_basis(sites[::5], 50, 4)
        >>> vectors = jesf.core.eigenvectors(functions, sites)
        >>> moments = jesf.core.row_moments(jnp.sin(sites[:, 0]), jnp.ones((50, 1)), vectors)
        >>> moments.gram.shape
        (5, 5)
    """
    columns = jnp.concatenate([vectors, x], axis=1)
    return Moments(
        n_rows=jnp.asarray(len(y), columns.dtype),
        gram=matmul(columns.T, columns),
        cross=matmul(y.T, columns),
        squares=jnp.sum(y**2, axis=0),
    )


def project_out_terms(moments: Moments, n_vectors: int) -> Reduced:
    """Regress the vectors and the responses on X, and keep the residuals' moments."""
    gram, cross = moments.gram, moments.cross
    factor = cholesky(gram[n_vectors:, n_vectors:])
    of_vectors = solve_lower(factor, gram[n_vectors:, :n_vectors])
    of_responses = solve_lower(factor, cross[..., n_vectors:].T).T
    return Reduced(
        gram=gram[:n_vectors, :n_vectors] - matmul(of_vectors.T, of_vectors),
        cross=cross[..., :n_vectors] - matmul(of_responses, of_vectors),
        squares=moments.squares - jnp.sum(of_responses**2, axis=-1),
    )
