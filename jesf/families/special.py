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


def scaled_polygammas(x: Array) -> tuple[Array, Array, Array]:
    """x ψ(x), x² ψ′(x) and x³ ψ″(x), which stay finite as x goes to zero."""
    shifted = x + SHIFT
    inverse = 1 / shifted
    orders = range(2 * len(SERIES) - 1, 0, -2)
    series = [(order, coef * inverse**order) for order, coef in zip(orders, SERIES, strict=True)]
    first = jnp.log(shifted) - inverse * (0.5 + sum(k * term for k, term in series))
    second = 1 + inverse * (0.5 + sum(k * (k + 1) * term for k, term in series))
    third = 1 + inverse * (1 + sum(k * (k + 1) * (k + 2) * term for k, term in series))
    ratios = [x / (x + step) for step in range(1, SHIFT)]
    return (
        x * first - 1 - sum(ratios),
        x**2 * inverse * second + 1 + sum(ratio**2 for ratio in ratios),
        -(x**3) * inverse**2 * third - 2 - 2 * sum(ratio**3 for ratio in ratios),
    )


def log_rising_ratio(x: Array, count: Array) -> Array:
    """log(Γ(x + count) / (Γ(x) x^count)), with no cancellation where x is large."""
    shifted = x + SHIFT
    product = jnp.ones_like(count)
    for step in range(SHIFT):
        product *= 1 + count * (1 / (x + step))
    stirling = (shifted + count - 0.5) * jnp.log1p(count / shifted) - count
    remainder = _stirling_remainder(shifted + count) - _stirling_remainder(shifted)
    return stirling + remainder + count * jnp.log1p(SHIFT / x) - jnp.log(product)
