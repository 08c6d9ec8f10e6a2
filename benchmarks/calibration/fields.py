"""Spatial fields that owe nothing to jesf's own vectors."""

import numpy as np

N_WAVES = 400


def smooth_fields(sites, count, rng, length=0.15):
    """(n, count) with unit variance and a Gaussian covariance, as sums of random waves."""
    phases = sites @ rng.normal(0, 1 / length, (sites.shape[1], N_WAVES))
    waves = np.hstack([np.cos(phases), np.sin(phases)])
    return waves @ rng.normal(size=(2 * N_WAVES, count)) / N_WAVES**0.5
