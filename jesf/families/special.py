"""The log of the gamma function in elementary terms.

Its derivatives then cost a few divisions, where JAX's trigamma function would take most of a fit.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

SHIFT = 6  # from here up, the series below is within 1e-11
SERIES = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


def _stirling_remainder(x: Array) -> Array:
    inverse = 1 / x
    total = jnp.zeros_like(x)
    for coefficient in SERIES:
        total = total * inverse**2 + coefficient
    return total * inverse


def log_gamma(x: Array) -> Array:
    """log Γ(x), for x > 0."""
    shifted = x + SHIFT
    product = x
    for step in range(1, SHIFT):
        product *= x + step
    stirling = (shifted - 0.5) * jnp.log(shifted) - shifted + float(np.log(2 * np.pi) / 2)
    return stirling + _stirling_remainder(shifted) - jnp.log(product)


def log_rising_ratio(x: Array, count: Array) -> Array:
    """log(Γ(x + count) / (Γ(x) x^count)), with no cancellation where x is large."""
    shifted = x + SHIFT
    product = jnp.ones_like(count)
    for step in range(SHIFT):
        product *= 1 + count * (1 / (x + step))
    stirling = (shifted + count - 0.5) * jnp.log1p(count / shifted) - count
    remainder = _stirling_remainder(shifted + count) - _stirling_remainder(shifted)
    return stirling + remainder + count * jnp.log1p(SHIFT / x) - jnp.log(product)
