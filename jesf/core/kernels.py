"""Connectivity between sites, as a function of distance / range (section 2.1)."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

Kernel = Callable[[Array], Array]


def exponential(distance: Array) -> Array:
    """The exponential kernel exp(-d), which is the paper's.

    Args:
        distance: d, in units of the kernel's range, of any shape.

    Returns:
        The connectivity, of the same shape.

    Examples:
        >>> import jax.numpy as jnp
        >>> round(float(jesf.core.exponential(jnp.array(0.5))), 2)
        0.61
    """
    return jnp.exp(-distance)


def gaussian(distance: Array) -> Array:
    """The Gaussian kernel exp(-d²).

    Args:
        distance: d, in units of the kernel's range, of any shape.

    Returns:
        The connectivity, of the same shape.

    Examples:
        >>> import jax.numpy as jnp
        >>> round(float(jesf.core.gaussian(jnp.array(0.5))), 2)
        0.78
    """
    return jnp.exp(-(distance**2))


def spherical(distance: Array) -> Array:
    """The spherical kernel: 1 - 1.5 d + 0.5 d³ up to d = 1, and zero beyond.

    Args:
        distance: d, in units of the kernel's range, of any shape.

    Returns:
        The connectivity, of the same shape.

    Examples:
        >>> import jax.numpy as jnp
        >>> round(float(jesf.core.spherical(jnp.array(0.5))), 2)
        0.31
    """
    within = jnp.minimum(distance, 1.0)
    return (1 - within) ** 2 * (1 + within / 2)


KERNELS: dict[str, Kernel] = {
    "exponential": exponential,
    "gaussian": gaussian,
    "spherical": spherical,
}


def distances(sites: Array, others: Array) -> Array:
    """Euclidean distances (..., n, m) from sites (..., n, D) to others (..., m, D)."""
    # Differences, not |a|² + |b|² - 2ab, which cancels for close sites.
    squared = jnp.zeros((), sites.dtype)
    for axis in range(sites.shape[-1]):
        squared += (sites[..., :, None, axis] - others[..., None, :, axis]) ** 2
    # The floor keeps the gradient finite where two sites coincide.
    return jnp.sqrt(jnp.maximum(squared, np.finfo(squared.dtype).tiny))
