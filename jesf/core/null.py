"""The likelihood-ratio statistic of pure noise, drawn without any rows.

With no spatial term, E'y is S^½ g for standard normal g, and y'y is g'g plus a χ² variable.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jesf.core.algebra import matmul
from jesf.core.moments import Moments, project_out_terms
from jesf.core.priors import POWER
from jesf.core.selection import DEPENDENT
from jesf.core.spectra import PriorGrid, crest, gain_over_null, shared_spectra


class NullModel(NamedTuple):
    """The arrays of a design that turn normal draws into likelihood ratios under the null.

    They are in float32: every entry is of order one, and the draws are the larger error.
    """

    rotations: Array  # (L, A, L) from g to standard normal z
    shrinkage: Array  # (A, L, T) τ d / (1 + τ d)
    log_dets: Array  # (A, T)
    span: Array  # (L, L) projects g on what the vectors can see
    dof: Array


def null_model(moments: Moments, spectrum: Array, reml: bool) -> NullModel:
    spectra = shared_spectra(moments, spectrum, reml, PriorGrid.coarse(POWER))
    values, axes = jnp.linalg.eigh(project_out_terms(moments, len(spectrum)).gram)
    spanned = values > DEPENDENT * values.max()
    # The symmetric root ties the first entries of g to the first vectors, which matter most.
    root = matmul(axes * jnp.sqrt(jnp.where(spanned, values, 0)), axes.T)
    rotations = matmul(root, spectra.rotations.reshape(len(root), -1))
    norms = jnp.linalg.norm(rotations, axis=0)
    rotations = (rotations / jnp.where(norms > 0, norms, 1)).reshape(spectra.rotations.shape)
    shrinkage = spectra.gains * norms.reshape(-1, len(spectrum), 1) ** 2
    span = matmul(jnp.where(spanned, axes, 0), axes.T)
    parts = rotations, jnp.minimum(shrinkage, 1), spectra.log_dets, span, spectra.dof
    return NullModel(*(part.astype(jnp.float32) for part in parts))


def null_statistic(model: NullModel, draw: tuple[Array, Array]) -> Array:
    """Twice the highest gain, for a draw of g (L,) and of the rest of y'y."""
    normal, rest = draw
    squares = rest + jnp.sum(matmul(normal, model.span) * normal)
    z = matmul(normal, model.rotations.reshape(len(normal), -1)).reshape(-1, 1, len(normal))
    explained = jnp.minimum(matmul(z**2, model.shrinkage)[:, 0] / squares, 1 - 1e-6)
    profile, _ = crest(gain_over_null(model.log_dets, explained, model.dof))
    return 2 * jnp.maximum(profile.max(), 0)
