"""A response's loadings on some given fields, with all its other effects integrated out.

The fields are combinations of the model's columns, scaled so that the loadings have a standard
normal prior. Variances are relative to σ².
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jesf.core.algebra import cholesky, invert_lower, matmul
from jesf.core.posterior import Gram, eliminate, solve_eliminated


class Loadings(NamedTuple):
    mean: Array  # (F,)
    root: Array  # (F, P + Q) a root of what their uncertainty adds to the covariance of the effects
    log_det: Array  # of their posterior precision
    edf: Array  # what they add to the trace of the hat matrix


def unfitted_effects(gram: Gram, variances: Array, fields: Array) -> tuple[Array, Array]:
    """What a fit to each field (F, P + Q) leaves of its effects, and the fields' cross-products."""
    absorbed, factor = eliminate(gram, jnp.sqrt(variances))
    cross = gram.times(fields.T).T
    return fields - jax.vmap(partial(solve_eliminated, absorbed, factor))(cross), cross


def loadings(gram: Gram, variances: Array, fields: Array, cross: Array) -> Loadings:
    """The posterior of the loadings on the fields (F, P + Q).

    `variances` (N + Q,) are the priors', and `cross` (P + Q,) holds y's cross-products.
    """
    left, of_fields = unfitted_effects(gram, variances, fields)
    precision = jnp.eye(len(fields), dtype=fields.dtype) + matmul(left, of_fields.T)
    lower = cholesky(precision)
    inverse = invert_lower(lower)
    root = matmul(inverse, left)
    return Loadings(
        mean=matmul(matmul(root, cross), inverse),
        root=root,
        log_det=2 * jnp.log(jnp.diag(lower)).sum(),
        edf=jnp.sum(root.T * gram.times(root.T)),
    )
