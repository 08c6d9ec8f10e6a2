"""Draws of a field where the fit has no vectors for it: far from the data, or in a new sample.

It is taken as stationary, with an exponential kernel whose range is that of the fitted prior.
"""

import numpy as np
from scipy.spatial import KDTree

from jesf.basis.record import KernelBasis
from jesf.inputs.tables.values import row_blocks, sample_rows
from jesf.runtime.randomness import NormalDraws

N_WAVES = 256
N_PROBES = 50


def field_range(basis: KernelBasis, variances: np.ndarray) -> float:
    """A field's range over that of the basis's kernel, from its prior variances (L,), not all zero.

    The field has about as many independent patches as it has vectors that matter.
    """
    knots = np.asarray(basis._functions.knots)
    n_patches = variances.sum() ** 2 / np.sum(variances**2)
    n_within = int(np.clip(len(knots) / n_patches, 2, len(knots)))
    probes = knots[sample_rows(np.ones(len(knots), bool), N_PROBES)]
    radii, _ = KDTree(knots).query(probes, [n_within])
    # The squared kernel integrates to a disc of the radius range / √2.
    return float(np.sqrt(2) * np.median(radii))


def stationary_draws(points: np.ndarray, normals: NormalDraws) -> np.ndarray:
    """(n, draws) a stationary field with variance one and range one, as a sum of random waves."""
    directions = normals.rng.standard_normal((points.shape[1], N_WAVES))
    frequencies = directions / np.abs(normals.rng.standard_normal(N_WAVES))
    amplitudes = normals(2 * N_WAVES) / np.sqrt(N_WAVES)
    values = np.empty((len(points), normals.n_draws))
    for block in row_blocks(len(points), 2 * N_WAVES):
        phases = points[block] @ frequencies
        values[block] = np.hstack([np.cos(phases), np.sin(phases)]) @ amplitudes
    return values
