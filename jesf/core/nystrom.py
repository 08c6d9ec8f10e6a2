"""Moran eigenvectors as a function of coordinates (section 3)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jesf.core.algebra import matmul
from jesf.core.kernels import Kernel, distances, exponential


class Eigenfunctions(NamedTuple):
    """Eq. 14, ready to evaluate: E(s) = (c(s, knots) - means) @ projection."""

    knots: Array  # (m, D), in units of the kernel's range
    means: Array  # (m,) mean connectivity of each knot
    projection: Array  # (m, L)


def decompose(knots: Array, counts: Array, kernel: Kernel) -> tuple[Array, Eigenfunctions]:
    """All eigenpairs of M C⁺ M, largest first, for `counts` (m,) sites at each knot.

    Repeated sites enter as weights, which gives the eigenpairs of the full matrix at
    the cost of the distinct sites. A knot with count zero has no effect.
    """
    connectivity = kernel(distances(knots, knots))
    shares = counts / counts.sum()
    means = matmul(connectivity, shares)
    centred = connectivity - means - means[:, None] + jnp.sum(means * shares)
    roots = jnp.sqrt(counts)[:, None]
    values, axes = jnp.linalg.eigh(roots * centred * roots.T)
    values, axes = values[::-1], axes[:, ::-1]
    # The sign is LAPACK's choice. Fix it on the first large entry, since symmetric
    # layouts tie for the largest.
    large = jnp.abs(axes) > 0.499 * jnp.abs(axes).max(axis=0)
    signs = jnp.sign(jnp.take_along_axis(axes, large.argmax(axis=0)[None], axis=0))
    projection = roots * axes * signs / jnp.where(values > 0, values, 1)
    return values, Eigenfunctions(knots, means, projection)


def extend(values: Array, n_knots: int, n_sites: int) -> tuple[Array, float]:
    """The eigenvalues of Eq. 17, and the factor that brings Eq. 14's columns near unit length."""
    return (n_knots + n_sites) / n_knots * values - 1, (n_knots / n_sites) ** 0.5


def nystrom_basis(
    knots: Array, n_sites: int, n_vectors: int, kernel: Kernel = exponential
) -> tuple[Array, Eigenfunctions]:
    """Approximate the leading Moran eigenpairs from some knots (Eqs. 14 and 17).

    Args:
        knots: (m, D), divided by the kernel's range.
        n_sites: The number of sites that the vectors stand for.
        n_vectors: L, which is static and below m.
        kernel: A function of distance / range.

    Returns:
        The eigenvalues (L,), and the `Eigenfunctions` that `eigenvectors` evaluates.

    Examples:
        >>> import jax.numpy as jnp
        >>> sites = jnp.linspace(0, 10, 50)[:, None]
        >>> eigenvalues, functions = jesf.core.nystrom_basis(sites[::5], 50, 4)
        >>> eigenvalues.shape
        (4,)
    """
    values, functions = decompose(knots, jnp.ones(len(knots), knots.dtype), kernel)
    eigenvalues, length = extend(values[:n_vectors], len(knots), n_sites)
    return eigenvalues, functions._replace(projection=length * functions.projection[:, :n_vectors])


def centred_kernel(functions: Eigenfunctions, sites: Array, kernel: Kernel) -> Array:
    """The kernel (..., n, m) from sites to knots, less the knots' means: Eq. 14's bracket."""
    return kernel(distances(sites, functions.knots)) - functions.means


def eigenvectors(functions: Eigenfunctions, sites: Array, kernel: Kernel = exponential) -> Array:
    """Evaluate the vectors at any sites (Eq. 14).

    Args:
        functions: From `nystrom_basis`.
        sites: (n, D), divided by the kernel's range.
        kernel: The one that `functions` were made with.

    Returns:
        An array (n, L).

    Examples:
        >>> import jax.numpy as jnp
        >>> sites = jnp.linspace(0, 10, 50)[:, None]
        >>> eigenvalues, functions = jesf.core.nystrom_basis(sites[::5], 50, 4)
        >>> jesf.core.eigenvectors(functions, sites).shape
        (50, 4)
    """
    return matmul(centred_kernel(functions, sites, kernel), functions.projection)
